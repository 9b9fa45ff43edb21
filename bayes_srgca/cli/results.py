"""From a model to a folder with its chart, tables and report: the work of ``fit`` and ``chart``."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bayes_srgca.checks.comparison import compare
from bayes_srgca.checks.verdicts import require_rows
from bayes_srgca.cli.console import Log, say
from bayes_srgca.cli.output import check_folder, earlier_files, image, write_folder
from bayes_srgca.cli.report import Run
from bayes_srgca.cli.report.centiles import covariate_files, excluded_table
from bayes_srgca.cli.report.groups import GROUP_FILES, compare_groups, compared_columns
from bayes_srgca.cli.report.page import render
from bayes_srgca.errors import InputError, listing
from bayes_srgca.files.writing import csv_bytes
from bayes_srgca.fits.problem import Problem
from bayes_srgca.model import GrowthModel, problem_of
from bayes_srgca.modelfile import ModelFile

# On fewer rows, an ML refit of a chart is mostly Python, and threads only wait for each other.
_ROWS_FOR_THREADS = 10_000


def make_results(
    model: GrowthModel,
    file: ModelFile,
    source: Path | str,
    rows_read: int,
    parsed: argparse.Namespace,
    log: Log,
    others: Sequence[str] = (),
) -> tuple[Run, dict[str, bytes]]:
    """Fit with the settings of `file`, and return the folder's files; it will get `others` too."""
    from bayes_srgca.fits.storage import require_anonymous

    problem = problem_of(model)
    spec, rows = problem.spec, f"{len(problem.data):,} of {rows_read:,} rows are used"
    rules = "; ".join(f"{name} {listing(values)}" for name, values in file.exclude.items())
    log.say(f"{rows} (the model file excludes {rules})." if rules else f"{rows}.")
    if file.exclude:  # its values are often ids, which the report leaves out
        rows += f" (the model file excludes some values of {' and '.join(file.exclude)})"
    if not spec.extent.groups:
        raise InputError(
            "A chart has at most 100 groups. Change the formula, or fit this model in Python with "
            "sg.read_model."
        )
    require_rows(len(problem.data))
    if not parsed.include_data:
        require_anonymous(spec)
    refitted = not (parsed.quick or (spec.site and spec.survey))  # `Estimate.bootstrap` refuses
    recipes = _recipes(problem, file, refitted)
    names = ["report.html", *recipes, *GROUP_FILES * bool(compared_columns(spec)), *others]
    check_folder(parsed.out, names, [source] if isinstance(source, Path) else [])

    if parsed.quick:
        log.begin("Posterior", "Approximating the posterior")
        posterior = model.approximate(seed=file.seed)
    else:
        log.begin("Posterior", "Sampling the posterior")
        posterior = model.sample(seed=file.seed, **file.sampling)
    log.begin("Checks", "Checking the fit")
    run = Run(file, source, rows, posterior, posterior.check(), parsed.include_data)
    if len(failed := run.checks.index[~run.checks["passed"]]):
        log.show(
            f"The fit fails {len(failed)} of {len(run.checks)} checks against its data: "
            f"{', '.join(failed)}. The report's Diagnostics say what that means for the centiles."
        )
    if refitted:
        log.begin("Estimate", "Fitting the point estimate")
        run.estimate = estimate = model.fit(file.method)
        log.begin(estimate.method.upper(), f"Bootstrapping the {estimate.method.upper()} estimate")
        jobs = 1 if problem.extended and len(problem.data) < _ROWS_FOR_THREADS else -1
        refits = estimate.bootstrap(file.replicates, file.seed, n_jobs=jobs)
        run.bootstrap = refits.with_interval("conservative")
    elif not parsed.quick:
        log.show("A survey with sites has no bootstrap, so no second method confirms the bands.")
    log.say("Making the tables and charts ...")
    for log.step, make in recipes.items():
        run.made[log.step] = make(run)
    log.step = "Groups"
    run.groups, tables = compare_groups(posterior, file.level, file.xlabel)
    run.made |= tables
    log.begin("Report", "Writing the report")
    written = {"report.html", "model.toml", *run.made, *others}
    if stale := sorted(earlier_files(parsed.out).keys() - written):
        log.show(f"An earlier run left {' and '.join(stale)} in the folder: not of this chart.")
    # All is made in memory first, so that a run that is killed leaves nothing behind.
    contents = {"report.html": render(run, log.warnings, others).encode()}
    return run, contents | {name: _content(name, run) for name in run.made}


def _recipes(problem: Problem, file: ModelFile, refitted: bool) -> dict[str, Callable[[Run], Any]]:
    """Return how to make the table, figure or fit in each of a model's files."""
    spec, level = problem.spec, file.level
    at = None if file.ages is None else spec.extent.asked_rows(file.ages)
    found: dict[str, Callable[..., Any]] = {
        "summary.csv": lambda run: run.posterior.summary().reset_index(),
        "quantiles.csv": lambda run: run.posterior.quantiles(at, file.probs, level),
        "chart.png": lambda run: run.posterior.plot_quantiles(
            checks=run.checks, xlabel=file.xlabel, **file.look
        ),
        "chart.pdf": lambda run: run.made["chart.png"],
        "lms.csv": lambda run: run.posterior.lms_table(at),
        "fit.nc": lambda run: run.posterior,
    }
    for column, name in covariate_files(spec).items():
        found[name] = lambda run, x=column: run.posterior.plot_covariate(x, **file.look)
    if refitted:
        found["comparison.csv"] = lambda run: compare(
            run.posterior, run.bootstrap, None, file.probs
        )
        found["bootstrap.nc"] = lambda run: run.bootstrap
    if spec.site:
        found["sites.csv"] = lambda run: run.posterior.site_effects()
        found["sites.png"] = lambda run: run.posterior.plot_sites()
    if problem.exclusion:
        found["excluded.csv"] = lambda run: excluded_table(run.posterior.state, run.include_data)
    if spec.contaminated:
        found["contamination.csv"] = lambda run: run.posterior.contamination(at, level)
        found["parts.png"] = lambda run: run.posterior.plot_parts()
    elif spec.response.step:  # those of a contaminated fit reach far out
        found["norms.csv"] = lambda run: run.posterior.norm_table(at, level)
    return found


def _content(name: str, run: Run) -> bytes:
    from bayes_srgca.fits.storage import state_bytes

    made = run.made[name]
    if name.endswith(".nc"):
        return state_bytes(made.state, run.include_data)
    if name.endswith(".csv"):
        return csv_bytes(made)
    return image(made, "pdf", 300) if name.endswith(".pdf") else image(made)


def write_results(folder: Path, contents: dict[str, bytes], log: Log) -> None:
    """Write the files of `make_results`, and say so."""
    write_folder(folder, contents)
    warned = f", with {len(log.warnings)} warning(s)" if log.warnings else ""
    say(f"Done{warned}. Open {folder / 'report.html'}; the chart and tables are beside it.")
