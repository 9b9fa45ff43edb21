"""Add z-scores and centiles to a table of measurements."""

import argparse
import os
import signal
import sys
from pathlib import Path
from zipfile import BadZipFile

import h5py
import pandas as pd

from bayes_srgca.cli.console import Log, print_table, say
from bayes_srgca.cli.flags import FORMATS, add_reading_flags, flag_adder, reading_options
from bayes_srgca.cli.output import check_targets, handling, write_files
from bayes_srgca.datasets import cdc
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import DataWarning, InputError, warn
from bayes_srgca.files.source import as_path
from bayes_srgca.files.table import read_numbered
from bayes_srgca.files.writing import csv_bytes, workbook_bytes
from bayes_srgca.fits.loading import load
from bayes_srgca.fits.measures import AnyFit, Measures
from bayes_srgca.lms.reading import read_lms
from bayes_srgca.lms.table import LmsTable

_ADAPTING = ("time", "per", "response_per", "group", "only")
_TABLE_FLAGS = ("response", "restrict", "family", "code", *_ADAPTING)
_SHIPPED = "cdc:"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of ``srgca score``."""
    add = flag_adder(parser)
    add("fit REFERENCE", "a saved fit, an LMS table, or one such as cdc:weight", type=as_path)
    add("file FILE", FORMATS)
    add("--out FILE", "a CSV or xlsx file (default: print CSV)")
    add("--history FILE", "score each row given its subject's earlier visits in this table")
    add("--controls FILE", "healthy subjects, from which to estimate sites that the fit lacks")
    add = flag_adder(parser, "scoring against an LMS table")
    add("--response COLUMN", "FILE's column of measurements")
    add("--restrict", "apply WHO's rule beyond z = ±3", action="store_const", const=True)
    add("--family NAME", "BCT or BCPE, for a table with tau")
    add("--time COLUMN", "FILE's ages, if the table's name differs")
    add("--per NUMBER", "the table's units of time in one of FILE's: 12 for months and years")
    add("--response-per NUMBER", "the same for the measurement: 0.001 for kg and grams")
    add("--group COLUMN", "FILE's groups, if the name differs")
    add("--code THEIRS=YOURS ...", "FILE's code for one of the table's")
    add("--only CODE", "the table's group for every row of FILE")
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
    fit = _open_reference(parsed.fit, parsed)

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


def _open_reference(path: Path, parsed: argparse.Namespace) -> AnyFit | Measures | LmsTable:
    """Return the saved fit or the LMS table that `path` names."""
    given = {name: value for name in _TABLE_FLAGS if (value := getattr(parsed, name)) is not None}
    if path.suffix.lower() == ".nc" or (os.access(path, os.R_OK) and h5py.is_hdf5(path)):
        for name in given:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} is for an LMS table, and {path} is a saved fit.")
        return load(path)
    if str(path).startswith(_SHIPPED):
        if parsed.restrict or parsed.family:
            raise InputError("CDC's tables take neither --restrict nor --family.")
        table = cdc(str(path).removeprefix(_SHIPPED), parsed.response)
    elif parsed.response is None:
        raise InputError(
            f"{path} is not a saved fit. If it is an LMS table, name the column of measurements "
            "to score, as in --response weight."
        )
    else:
        table = read_lms(path, parsed.response, family=parsed.family, restrict="restrict" in given)
    return table.adapt(codes=parsed.code, **{n: given[n] for n in _ADAPTING if n in given})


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
