"""Fit a model file with both engines, and write the chart, the tables and a report."""

import argparse
from pathlib import Path

from bayes_srgca.cli.console import Log, say
from bayes_srgca.cli.output import check_targets, staged
from bayes_srgca.cli.reading import add_reading_flags, reading_options
from bayes_srgca.cli.report import Run, render
from bayes_srgca.errors import InputError
from bayes_srgca.files.source import as_path
from bayes_srgca.files.writing import write_table
from bayes_srgca.fits.pairs import compare
from bayes_srgca.modelfile import read_model_file

_TABLES = ("summary.csv", "quantiles.csv", "comparison.csv", "lms.csv")
_FILES = ("report.html", "chart.png", "chart.pdf", *_TABLES, "fit.nc", "bootstrap.nc")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``srgca fit``."""
    parser.add_argument("model", type=as_path, metavar="MODEL.toml", help="a model file")
    parser.add_argument(
        "--out", type=as_path, required=True, metavar="DIR", help="the folder for the results"
    )
    parser.add_argument(
        "--data", type=as_path, metavar="FILE", help="a table to use in place of the model file's"
    )
    add_reading_flags(parser)


def run(parsed: argparse.Namespace, log: Log) -> None:
    """Fit, and only then touch the folder."""
    log.begin("Data", "Reading the model and its data")
    file = read_model_file(parsed.model)
    source = file.source(parsed.data)
    inputs = [path for path in (file.path, source) if isinstance(path, Path)]
    check_targets([parsed.out / name for name in _FILES], inputs)
    table = file.table(source, reading_options(parsed))
    model = file.model(table)
    rows = f"{len(model.data):,} of {len(table):,} rows are used{file.exclusion_note}"
    say(f"{rows}.")
    spec = model._problem.spec
    if spec.time is None or not spec.extent.groups:
        raise InputError(
            "A chart needs a numeric predictor, and at most 100 groups. Change the formula, or "
            "fit this model in Python with sg.read_model."
        )

    log.begin("Posterior", "Sampling the posterior")
    posterior = model.sample(seed=file.seed, **file.sampling)
    log.begin("Estimate", "Fitting the point estimate")
    estimate = model.fit(file.method)
    log.begin(estimate.method.upper(), f"Bootstrapping the {estimate.method.upper()} estimate")
    bootstrap = estimate.bootstrap(file.replicates, file.seed, n_jobs=-1)
    log.begin("Comparison", "Comparing the two")
    comparison = compare(posterior, bootstrap, probs=file.probs)
    log.begin("Checks", "Checking the fit and drawing the charts")
    checks = posterior.check()
    if len(failed := checks.index[~checks["passed"]]):
        log.show(
            f"The fit fails {len(failed)} of {len(checks)} checks against its data: "
            f"{', '.join(failed)}. The report's Diagnostics say what that means for the centiles."
        )
    tables = (
        posterior.summary().reset_index(),
        posterior.quantiles(probs=file.probs),
        comparison,
        posterior.lms_table(),
    )
    chart = posterior.plot_quantiles(probs=file.probs, xlabel=file.xlabel, ylabel=file.ylabel)
    results = Run(
        file, source, rows, posterior, estimate, bootstrap, comparison, checks, chart, _FILES
    )
    report = render(results, log.warnings)

    with staged(parsed.out) as scratch:
        (scratch / "report.html").write_text(report, encoding="utf-8")
        chart.savefig(scratch / "chart.png", dpi=200)
        chart.savefig(scratch / "chart.pdf", dpi=300)
        for name, result in zip(_TABLES, tables, strict=True):
            write_table(result, scratch / name)
        posterior.save(scratch / "fit.nc")
        bootstrap.save(scratch / "bootstrap.nc")
    warned = f", with {len(log.warnings)} warning(s)" if log.warnings else ""
    say(f"Done{warned}. Open {parsed.out / 'report.html'}; the chart and tables are beside it.")
