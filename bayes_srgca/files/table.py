"""Read a table from a file, and bring it into the shape that a model needs."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_srgca.design.columns import as_frame, get_column
from bayes_srgca.errors import InputError
from bayes_srgca.files.dates import with_age
from bayes_srgca.files.delimited import split_text
from bayes_srgca.files.encoding import decode
from bayes_srgca.files.gestation import gestational_days
from bayes_srgca.files.layout import find_table
from bayes_srgca.files.options import OPTIONS, ReadOptions
from bayes_srgca.files.programs import PROGRAM_STARTS, read_program_file
from bayes_srgca.files.source import MAX_BYTES, as_path, read_bytes
from bayes_srgca.files.summaries import check_summary_rows
from bayes_srgca.files.typed import read_parquet, without_codes
from bayes_srgca.files.values import type_columns
from bayes_srgca.files.wide import lengthen, visit_columns
from bayes_srgca.files.workbook import read_sheet
from bayes_srgca.files.xls import XLS_STARTS, read_xls

_FILE_OPTIONS = ("sheet", "encoding", "separator", "decimal", "header", "skip", "codes")
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed with gzip, as R's rds and RData files are",
    b"\x89HDF": "a netCDF or HDF5 file, such as a saved fit",
    b"%PDF": "a PDF document",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "a SAS data set (sas7bdat), not a transport file",
    b"**COMPRESSED**": "a SAS file from PROC CPORT, not a transport file",
    (b"<?xml", b"<html", b"<HTML", b"<!DOCTYPE", b"<table"): "a web page or XML",
}


def read_table(
    path: str | os.PathLike[str] | Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    skip: Sequence[int] = (),
    missing: Sequence[str | float] = (),
    codes: Sequence[str] = (),
    wide: Mapping[str, str] | None = None,
    gestational: Sequence[str] = (),
    age_from: Sequence[str] = (),
    age_unit: str = "days",
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a table from text, Excel, SPSS, Stata, SAS transport or Parquet.

    The format, the separator and the decimal mark are found from the content. Titles above the
    header, empty rows, row numbers and spaces around values are dropped. Where a file can be read
    in two ways, the error names the line and the option that settles it. SPSS, Stata, SAS and
    xls files need the extra ``formats``.

    Parameters
    ----------
    path : str, path or DataFrame
        A file of at most 250 MB, 2,000 columns and 30 million cells. Or a pandas or Polars frame,
        to apply `missing`, `wide`, `gestational` or `age_from` to a copy of it.
    sheet : str, optional
        A workbook's sheet, or a SAS transport file's data set. Needed if several hold data.
    encoding : str, optional
        The code page of text that is not UTF-8 or UTF-16. By default ``"cp1252"``, with a warning.
    separator : str, optional
        The character between fields. Comma, semicolon, tab, bar and space are found without it.
    decimal : {".", ","}, optional
        The decimal mark; the other one then groups thousands.
    header : int, optional
        The line of the column names, or the lowest if names are stacked.
    skip : sequence of int
        Lines to leave out, counted from 1 as an editor or a spreadsheet does.
    missing : sequence of str or numbers
        Codes for a missing value, such as ``-99``, besides an empty cell, ``NA``, ``.`` and
        ``n/a``. They hold for every column.
    codes : sequence of str
        Columns of an SPSS or Stata file that keep their numbers in place of their value labels.
    wide : dict, optional
        For a table with a column for each visit: each measure's name, and the pattern of its
        columns. ``{"weight": "day{age}"}`` turns ``day0``, ``day2``, ... into a row for each
        visit, with the columns ``age`` and ``weight``.
    gestational : sequence of str
        Columns of weeks and days, such as ``32+4``, to convert to days with `gestational_days`.
    age_from : pair of str
        The columns with the dates of birth and of visit, from which to add a column ``age``.
        It counts calendar days, unless both have a time of day.
    age_unit : {"days", "weeks", "months", "years"}
        A month is 30.4375 days, and a year 365.25.
    date_order : {"dmy", "mdy", "ymd"}, optional
        Needed if the dates themselves do not tell day and month apart.

    Returns
    -------
    DataFrame
        A row for each row of data, indexed from 0; a frame keeps its index unless `wide` is
        given. A column of text is numeric if every value in it is a number and none is an id that
        a number would change, such as ``007``.

    Raises
    ------
    InputError
        If the file cannot be read, is ambiguous or is over a limit.
    """
    arguments = locals()
    options = ReadOptions(**{name: arguments[name] for name in OPTIONS})
    converts = options.missing or options.measures or options.gestational or options.age_from
    if converts and not isinstance(path, str | os.PathLike):
        if given := [name for name in _FILE_OPTIONS if getattr(options, name)]:
            raise InputError(f"{given[0]} is an option for files, and this table is in memory.")
        frame = as_frame(path)
        if options.measures and any(frame.index.names):  # it holds the ids
            frame = frame.reset_index([n for n in frame.index.names if n and n not in frame])
        frame = _convert(without_codes(frame, options.missing), options)
        return frame.reset_index(drop=True) if options.measures else frame
    # Line numbers would misalign, in silence, any column that the user assigns from another frame.
    return _read(as_path(path), options, None).reset_index(drop=True)


def read_numbered(
    path: str | os.PathLike[str], *, typed: Collection[str] | None = None, **options: Any
) -> pd.DataFrame:
    """Do as `read_table`, but index the rows by line, so that messages point into the file.

    If `typed` is given, the columns that it does not name stay text, as the file spells them.
    """
    return _read(as_path(path), ReadOptions(**options), typed)


def _read(path: Path, options: ReadOptions, typed: Collection[str] | None) -> pd.DataFrame:
    try:
        content = read_bytes(path, MAX_BYTES)
        if content.startswith(b"PAR1") and b"\0" in content:
            frame = read_parquet(content)
        elif content.startswith(PROGRAM_STARTS):
            frame = read_program_file(content, options, path.name)
        else:
            return _convert(_read_cells(path, content, options, typed), options)
        for name in options.codes:
            get_column(frame, name)
        frame = without_codes(frame, options.missing).drop(index=options.skip, errors="ignore")
        return _convert(frame, options)
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from error.__cause__


def _read_cells(
    path: Path, content: bytes, options: ReadOptions, typed: Collection[str] | None
) -> pd.DataFrame:
    """Read a format in which the header and the columns' types have to be found."""
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):  # type: ignore[arg-type]
            raise InputError(f"It is {kind}. Save the table as CSV or xlsx.")
    skip = set(options.skip)
    if content.startswith(b"PK\x03\x04"):
        grid = read_sheet(content, options.sheet, skip)
    elif content.startswith(XLS_STARTS):
        grid = read_xls(content, options.sheet, options.encoding, skip, path.name)
    else:
        grid = split_text(decode(content, options.encoding, path.name), options.separator, skip)
    table = find_table(grid, options.header, options.missing)
    if typed is not None:
        measures = [measure for measure in options.measures if measure.name in typed]
        typed = [*typed, *visit_columns(measures, table.columns)]
    index = pd.Index(table.lines, name=grid.unit)
    frame = type_columns(
        table.columns, index, grid.separator, options.decimal, options.missing, typed
    )
    check_summary_rows(table, frame)
    return frame


def _convert(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    if options.measures:
        frame = lengthen(frame, options.measures)
    for name in options.gestational:
        frame[name] = gestational_days(get_column(frame, name)).array
    if options.age_from:
        frame = with_age(frame, options.age_from, options.age_unit, options.date_order)
    return frame
