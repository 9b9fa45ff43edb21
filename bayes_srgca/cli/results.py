"""From a model to a folder with its chart, tables and report: the work of ``fit`` and ``chart``."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_srgca.checks.comparison import compare
from bayes_srgca.cli.console import Log, say
from bayes_srgca.cli.output import check_folder, earlier_files, file_stem, image, write_folder
from bayes_srgca.cli.report import Run, render
from bayes_srgca.cli.report.excluded import excluded_table
from bayes_srgca.cli.report.groups import GROUP_FILES, compare_groups, compared_columns
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import InputError
from bayes_srgca.files.source import as_path
from bayes_srgca.files.writing import csv_bytes
from bayes_srgca.fits.posterior import Posterior
from bayes_srgca.model import GrowthModel, problem_of
from bayes_srgca.modelfile import ModelFile, read_chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALWAYS = ("report.html", "chart.png", "chart.pdf", "summary.csv", "quantiles.csv", "lms.csv")
_UNLESS_QUICK = ("comparison.csv", "bootstrap.nc")
# On fewer rows, an ML refit of a chart is mostly Python, and threads only wait for each other.
_ROWS_FOR_THREADS = 10_000


def add_result_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say where the results go, and what they hold."""
    parser.add_argument(
        "--out", type=as_path, required=True, metavar="DIR", help="the folder for the results"
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="approximate the posterior, with short chains and no bootstrap: for a first look or a "
        "large table",
    )
    parser.add_argument(
        "--include-data",
        action="store_true",
        help="keep the fitted rows, with their ids, in fit.nc and bootstrap.nc",
    )
    parser.add_argument(
        "--probs", nargs="+", metavar="P", help="such as 0.025 0.5 0.975; or who, cdc or uk90"
    )
    parser.add_argument(
        "--level", type=float, metavar="P", help="of the centiles' bands (default: 0.95)"
    )
    parser.add_argument(
        "--ages", nargs="+", metavar="AGE", help="of the tables; or FIRST:LAST:STEP, as in 22:42:1"
    )


def chart_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Return the keys of ``[chart]`` that those flags set."""
    given: dict[str, Any] = {} if parsed.level is None else {"level": parsed.level}
    for name in ("probs", "ages"):
        if words := getattr(parsed, name):
            try:
                given[name] = [float(each) for word in words for each in word.split(",")]
            except ValueError:
                given[name] = " ".join(words)
    read_chart(given)
    return given


def result_names(quick: bool) -> list[str]:
    """Return the names of the files that a run writes, whatever its model."""
    return [*_ALWAYS, "fit.nc", *(() if quick else _UNLESS_QUICK)]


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
    from bayes_srgca.fits.storage import require_anonymous, state_bytes

    problem = problem_of(model)
    rows = f"{len(problem.data):,} of {rows_read:,} rows are used"
    log.say(f"{rows}{file.exclusion_note}.")
    if file.exclude:  # its values are often ids, which the report leaves out
        rows += f" (the model file excludes some values of {' and '.join(file.exclude)})"
    if not problem.spec.extent.groups:
        raise InputError(
            "A chart has at most 100 groups. Change the formula, or fit this model in Python with "
            "sg.read_model."
        )
    at = None if file.ages is None else problem.spec.extent.asked_rows(file.ages)
    problem.require_checkable()
    if not parsed.include_data:
        require_anonymous(problem.spec)
    spec, covariates = problem.spec, _covariate_files(problem.spec)
    refused = bool(spec.site and spec.survey)  # as by `Estimate.bootstrap`
    names = [*result_names(parsed.quick or refused), *covariates.values(), *others]
    norms = bool(spec.response.step) and not spec.contaminated  # whose steps reach far out
    names += ["contamination.csv", "parts.png"] * spec.contaminated
    names += ["norms.csv"] * norms + ["sites.csv", "sites.png"] * bool(spec.site)
    names += ["excluded.csv"] * bool(problem.exclusion)
    names += GROUP_FILES * bool(compared_columns(spec))
    check_folder(parsed.out, names, [source] if isinstance(source, Path) else [])

    estimate = bootstrap = comparison = None
    tables: dict[str, pd.DataFrame] = {}
    if parsed.quick:
        log.begin("Posterior", "Approximating the posterior")
        posterior = model.approximate(seed=file.seed)
    else:
        log.begin("Posterior", "Sampling the posterior")
        posterior = model.sample(seed=file.seed, **file.sampling)
    if refused and not parsed.quick:
        log.show("A survey with sites has no bootstrap, so no second method confirms the bands.")
    elif not parsed.quick:
        log.begin("Estimate", "Fitting the point estimate")
        estimate = model.fit(file.method)
        log.begin(estimate.method.upper(), f"Bootstrapping the {estimate.method.upper()} estimate")
        jobs = 1 if spec.extended and len(problem.data) < _ROWS_FOR_THREADS else -1
        bootstrap = estimate.bootstrap(file.replicates, file.seed, n_jobs=jobs)
        bootstrap = bootstrap.with_interval("conservative")
        log.begin("Comparison", "Comparing the two")
        comparison = tables["comparison.csv"] = compare(posterior, bootstrap, probs=file.probs)
    log.begin("Checks", "Checking the fit and drawing the charts")
    checks = posterior.check()
    if len(failed := checks.index[~checks["passed"]]):
        log.show(
            f"The fit fails {len(failed)} of {len(checks)} checks against its data: "
            f"{', '.join(failed)}. The report's Diagnostics say what that means for the centiles."
        )
    tables["summary.csv"] = posterior.summary().reset_index()
    tables["quantiles.csv"] = posterior.quantiles(at, file.probs, file.level)
    chart = posterior.plot_quantiles(
        probs=file.probs,
        level=file.level,
        yscale=file.yscale,
        checks=checks,
        xlabel=file.xlabel,
        ylabel=file.ylabel,
    )
    along = {name: _along(posterior, name, file) for name in covariates}
    figures = {covariates[name]: figure for name, figure in along.items()}
    if spec.site:
        tables["sites.csv"], figures["sites.png"] = posterior.site_effects(), posterior.plot_sites()
    if problem.exclusion:
        tables["excluded.csv"] = excluded_table(posterior.state, parsed.include_data)
    if spec.contaminated:
        tables["contamination.csv"] = posterior.contamination(at, file.level)
        figures["parts.png"] = posterior.plot_parts()
    if norms:
        log.begin("norms.csv", "Making the norm table")
        tables["norms.csv"] = posterior.norm_table(at, file.level)
    if compared_columns(spec):
        log.begin("Groups", "Comparing the groups")
    groups = compare_groups(posterior, file.level, file.xlabel)
    tables |= groups.tables
    names = [name for name in names if name in tables or name not in GROUP_FILES]
    log.begin("lms.csv", "Making the LMS table")
    tables["lms.csv"] = posterior.lms_table(at)
    log.begin("Report", "Writing the report")
    if stale := sorted(earlier_files(parsed.out).keys() - {*names, "model.toml"}):
        log.show(f"An earlier run left {' and '.join(stale)} in the folder: not of this chart.")
    shown = comparison, checks, chart, names, along, figures.get("sites.png"), parsed.include_data
    run = Run(file, source, rows, posterior, estimate, bootstrap, *shown, groups=groups.section)
    report = render(run, log.warnings)

    # All is made in memory first, so that a run that is killed leaves nothing behind.
    contents = {"report.html": report.encode(), "chart.pdf": image(chart, "pdf", 300)}
    contents |= {name: image(figure) for name, figure in {"chart.png": chart, **figures}.items()}
    contents |= {name: csv_bytes(table) for name, table in tables.items()}
    for name, fit in {"fit.nc": posterior, "bootstrap.nc": bootstrap}.items():
        if fit is not None:
            contents[name] = state_bytes(fit.state, parsed.include_data)
    return run, contents


def write_results(folder: Path, contents: dict[str, bytes], log: Log) -> None:
    """Write the files of `make_results`, and say so."""
    write_folder(folder, contents)
    warned = f", with {len(log.warnings)} warning(s)" if log.warnings else ""
    say(f"Done{warned}. Open {folder / 'report.html'}; the chart and tables are beside it.")


def _covariate_files(spec: Specification) -> dict[str, str]:
    """Name a picture for each numeric covariate. No two names differ only in case."""
    files: dict[str, str] = {}
    for name in spec.extent.typical:
        stem = f"covariate_{file_stem(name)}"
        while f"{stem}.png" in files.values():
            stem += "_"
        files[name] = f"{stem}.png"
    return files


def _along(posterior: Posterior, covariate: str, file: ModelFile) -> "Figure":
    return posterior.plot_covariate(
        covariate, probs=file.probs, level=file.level, yscale=file.yscale, ylabel=file.ylabel
    )
