"""Add z-scores and centiles to a table of measurements."""

import argparse
import signal
import sys
from pathlib import Path
from zipfile import BadZipFile

import pandas as pd

from bayes_srgca.cli.console import FORMATS, Log, print_table, say
from bayes_srgca.cli.output import check_targets, handling, write_files
from bayes_srgca.cli.published import add_table_flags, open_table
from bayes_srgca.cli.reading import add_reading_flags, reading_options
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import DataWarning, InputError, warn
from bayes_srgca.files.source import as_path
from bayes_srgca.files.table import read_numbered
from bayes_srgca.files.writing import csv_bytes, workbook_bytes
from bayes_srgca.fits.loading import load
from bayes_srgca.fits.measures import Measures
from bayes_srgca.lms.table import LmsTable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``srgca score``."""
    parser.add_argument(
        "fit",
        type=as_path,
        metavar="REFERENCE",
        help="a saved fit, an LMS table, or a CDC table such as cdc:weight",
    )
    parser.add_argument("file", type=as_path, metavar="FILE", help=FORMATS)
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
    parser.add_argument(
        "--controls",
        type=as_path,
        metavar="FILE",
        help="healthy subjects of sites that the fit lacks, from which to estimate those sites",
    )
    add_table_flags(parser)
    add_reading_flags(parser)


def run(parsed: argparse.Namespace, _: Log) -> None:
    """Score the table, and write it."""
    inputs = parsed.fit, parsed.file, parsed.history, parsed.controls
    if parsed.out:
        check_targets([parsed.out], filter(None, inputs))
        if parsed.out.exists() and not _holds_scores(parsed.out):
            raise InputError(
                f"{parsed.out} is there already, and is not a table of scores as srgca writes "
                "them. Move or delete it, or give another --out."
            )
    fit = open_table(parsed.fit, parsed) or load(parsed.fit)

    def read(path: Path) -> pd.DataFrame:
        options = reading_options(parsed)
        if isinstance(fit, LmsTable):
            return read_numbered(path, typed=_table_columns(fit), **options)
        fits = fit.values() if isinstance(fit, Measures) else [fit]
        typed = {name: 0 for each in fits for name in _typed_columns(each.spec)}
        return read_numbered(path, typed=list(typed), **options)

    if parsed.controls:
        if isinstance(fit, LmsTable):
            raise InputError("--controls needs a saved fit with sites. An LMS table has none.")
        fit = fit.with_sites(read(parsed.controls))
    scores = fit.zscores(read(parsed.file), read(parsed.history) if parsed.history else None)
    unscored = scores["n_scored"] == 0 if isinstance(fit, Measures) else scores["z"].isna()
    if len(empty := scores.index[unscored]):
        outside = (
            "or lie outside the table" if isinstance(fit, LmsTable) else "that the model needs"
        )
        cause = f"lack a value {outside}"
        warn(
            f"{len(empty):,} of {len(scores):,} rows {cause}, and have no score "
            f"(first: {empty.name} {empty[0]}).",
            DataWarning,
        )
    if parsed.out is None:
        print_table(scores)
        return
    as_bytes = workbook_bytes if parsed.out.suffix.lower() == ".xlsx" else csv_bytes
    # openpyxl keeps the rows in a temporary file, which it deletes if Python exits in order.
    with handling([signal.SIGTERM], lambda number, _: sys.exit(128 + number)):
        content = as_bytes(scores)
    write_files({parsed.out: content})
    say(f"Wrote {parsed.out}")


def _holds_scores(path: Path) -> bool:
    """Tell whether a file is empty, or is one table that ends in the columns of scores."""
    try:
        if not path.stat().st_size:
            return True
        if path.suffix.lower() == ".xlsx":
            (table,) = pd.read_excel(path, sheet_name=None, nrows=0, engine="openpyxl").values()
        else:
            table = pd.read_csv(path, nrows=0)
    except (OSError, ValueError, LookupError, BadZipFile):
        return False
    last = [name for name in table if name not in ("p_main", "censored")][-2:]
    return last in (["centile_lower", "centile_upper"], ["n_scored", "n_extreme"])


def _typed_columns(spec: Specification) -> list[str]:
    """Return the columns that were not text in the fit. The others keep their spelling."""
    levels = {each.column: each.levels for each in spec.categories}
    levels |= {spec.site.column: spec.site.levels} if spec.site else {}
    coded = [name for name, codes in levels.items() if not any(isinstance(c, str) for c in codes)]
    numeric = filter(None, map(spec.options.columns.get, ("censored", "limit", "weights")))
    return [*spec.predictors[0], spec.response.column, *numeric, *coded]


def _table_columns(table: LmsTable) -> list[str]:
    """Do as `_typed_columns` for a table, which finds its columns in any letter case."""
    coded = [table.group] if not any(isinstance(code, str) for code in table.curves) else []
    names = [name for name in (table.time, table.response, *coded) if name]
    return [spelt for name in names for spelt in (name, name.lower(), name.upper(), name.title())]
