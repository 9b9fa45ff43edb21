"""Add z-scores and centiles to a table of measurements."""

import argparse
from pathlib import Path

import pandas as pd

from bayes_srgca.cli.console import Log, print_table, say
from bayes_srgca.cli.output import check_targets, staged
from bayes_srgca.cli.reading import add_reading_flags, reading_options
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import DataWarning, warn
from bayes_srgca.files.source import as_path
from bayes_srgca.files.table import read_numbered
from bayes_srgca.files.writing import write_table
from bayes_srgca.fits.base import state_of
from bayes_srgca.fits.loading import load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``srgca score``."""
    parser.add_argument("fit", type=as_path, metavar="FIT.nc", help="a saved fit")
    parser.add_argument("file", type=as_path, metavar="FILE", help="a CSV, TSV or xlsx table")
    parser.add_argument(
        "--out", type=as_path, metavar="FILE", help="a CSV or xlsx file (default: print CSV)"
    )
    parser.add_argument(
        "--history",
        type=as_path,
        metavar="FILE",
        help="score each row given its subject's earlier visits in this table, which may be the "
        "scored one",
    )
    add_reading_flags(parser)


def run(parsed: argparse.Namespace, _: Log) -> None:
    """Score the table, and write it."""
    if parsed.out:
        check_targets([parsed.out], filter(None, [parsed.fit, parsed.file, parsed.history]))
    fit = load(parsed.fit)

    def read(path: Path) -> pd.DataFrame:
        return read_numbered(
            path, typed=_typed_columns(state_of(fit).spec), **reading_options(parsed)
        )

    scores = fit.zscores(read(parsed.file), read(parsed.history) if parsed.history else None)
    if len(empty := scores.index[scores["z"].isna()]):
        warn(
            f"{len(empty):,} of {len(scores):,} rows lack a value that the model needs, and have "
            f"no score (first: {empty.name} {empty[0]}).",
            DataWarning,
        )
    if parsed.out is None:
        print_table(scores)
        return
    with staged(parsed.out.parent) as scratch:
        write_table(scores, scratch / parsed.out.name)
    say(f"Wrote {parsed.out}")


def _typed_columns(spec: Specification) -> list[str]:
    """Return the columns that were not text in the fit. The others keep their spelling."""
    coded = [
        factor.column
        for factor in spec.categories
        if not any(isinstance(each, str) for each in factor.levels)
    ]
    return [*spec.predictors[0], spec.response.column, *coded]
