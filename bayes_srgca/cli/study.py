"""Run or resume a simulation study, and write how each method fared."""

import argparse
import inspect
from typing import Any

from bayes_srgca import study
from bayes_srgca.cli.console import Log, say
from bayes_srgca.cli.flags import flag_adder
from bayes_srgca.cli.output import check_folder, check_targets, image, write_folder
from bayes_srgca.files.source import as_path
from bayes_srgca.files.writing import csv_bytes

_COUNTS = {
    "datasets": "data sets for each setting",
    "refits": "bootstrap refits for each IRLS estimate",
    "ml_refits": "bootstrap refits for each ML estimate",
    "draws": "draws in each chain of a posterior",
    "tune": "warm-up draws in each chain",
    "chains": "chains of each posterior",
    "seed": "the study's seed",
    "n_jobs": "processes; -1 is one for each core",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``srgca study``. Their defaults are those of `study.run`."""
    add = flag_adder(parser)
    add("settings SETTING", "a TOML file, or a folder", type=as_path, nargs="+")
    add("--out DIR", "the study's folder", required=True)
    add("--methods NAME", "naive, irls, ml, posterior, approximate", nargs="+")
    for name, purpose in _COUNTS.items():
        add(f"--{name.replace('_', '-')} N", purpose)
    parser.set_defaults(datasets=inspect.signature(study.run).parameters["datasets"].default)


def run(parsed: argparse.Namespace, _: Log) -> None:
    """Make the fits that the study's file lacks, and write the tables and figures."""
    file = parsed.out / "study.sqlite"
    check_targets([file], [])
    check_folder(parsed.out, ["summary.csv", "points.csv"])
    given: dict[str, Any] = {name: getattr(parsed, name) for name in ("methods", *_COUNTS)}
    options = {name: value for name, value in given.items() if value is not None}
    parsed.out.mkdir(parents=True, exist_ok=True)
    summary = study.run(parsed.settings, file, **options)
    points = study.summarize(file, datasets=parsed.datasets, points=True)
    contents = {"summary.csv": csv_bytes(summary), "points.csv": csv_bytes(points)}
    for method in points["method"].unique():
        contents[f"sigma_{method}.png"] = image(study.plot_sigma(points, method))
    write_folder(parsed.out, contents)
    say(f"Wrote {parsed.out / 'summary.csv'}, points.csv and a figure of σ for each method.")
