"""Read a table from a CSV, TSV or xlsx file."""

import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import pandas as pd

from bayes_srgca.errors import InputError, check_choice, check_count, suggest
from bayes_srgca.files.cells import Cell, Grid
from bayes_srgca.files.delimited import split_text
from bayes_srgca.files.gestation import gestational_days
from bayes_srgca.files.layout import find_table
from bayes_srgca.files.source import MAX_BYTES, MAX_CELLS, as_path, decode, read_bytes
from bayes_srgca.files.summaries import check_summary_rows
from bayes_srgca.files.values import type_columns
from bayes_srgca.files.workbook import read_sheet

#: The options of `read_table`, which model files and the command offer under the same names.
OPTIONS = ("sheet", "encoding", "separator", "decimal", "skip", "missing", "gestational")

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected Excel workbook",
    b"$FL2": "an SPSS data file",
    b"$FL3": "an SPSS data file",
    b"<stata_dta>": "a Stata data file",
    b"\x1f\x8b": "compressed with gzip, as R's rds and RData files are",
    b"\x89HDF": "a netCDF or HDF5 file, such as a saved fit",
    b"%PDF": "a PDF document",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    skip: Sequence[int] = (),
    missing: Sequence[str | float] = (),
    gestational: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as Excel, R or SPSS saved it.

    The format, the separator and the decimal mark are found from the content. Titles above the
    header, empty rows, row numbers and spaces around values are dropped. Where a file can be read
    in two ways, the error names the line and the option that settles it.

    Parameters
    ----------
    path : str or path
        A file of at most 250 MB, 2,000 columns and 30 million cells.
    sheet : str, optional
        The name of a workbook's sheet. Needed if several hold data.
    encoding : str, optional
        The code page, such as ``"cp1252"``. Needed for text that is not UTF-8 or UTF-16.
    separator : str, optional
        The character between fields. Comma, semicolon, tab, bar and space are found without it.
    decimal : {".", ","}, optional
        The decimal mark; the other one then groups thousands.
    skip : sequence of int
        Lines to leave out, counted from 1 as an editor or a spreadsheet does.
    missing : sequence of str or numbers
        Codes for a missing value, such as ``-99``, besides an empty cell, ``NA``, ``.`` and
        ``n/a``. They hold for every column.
    gestational : sequence of str
        Columns of weeks and days, such as ``32+4``, to convert to days with `gestational_days`.

    Returns
    -------
    DataFrame
        A row for each row of data, indexed from 0. A column is numeric if every value in it is a
        number and none is an id that a number would change, such as ``007``.

    Raises
    ------
    InputError
        If the file cannot be read, is ambiguous or is over a limit.
    """
    numbered = read_numbered(
        path,
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        skip=skip,
        missing=missing,
        gestational=gestational,
    )
    # Line numbers would misalign, in silence, any column that the user assigns from another frame.
    return numbered.reset_index(drop=True)


def read_numbered(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    skip: Sequence[int] = (),
    missing: Sequence[str | float] = (),
    gestational: Sequence[str] = (),
    typed: Collection[str] | None = None,
) -> pd.DataFrame:
    """Do as `read_table`, but index the rows by line, so that messages point into the file.

    If `typed` is given, the columns that it does not name stay text, as the file spells them.
    """
    path = as_path(path)
    for name, text in {"sheet": sheet, "encoding": encoding, "separator": separator}.items():
        if text is not None and not isinstance(text, str):
            raise InputError(f"{name} must be text, not {text!r}.")
    if decimal is not None:
        check_choice("decimal", decimal, [".", ","])
    skipped = {check_count("A line in skip", line, 1, MAX_CELLS) for line in _listed("skip", skip)}
    codes = _listed("missing", missing)
    if not all(isinstance(code, Cell) for code in codes):
        raise InputError(f"missing must list texts and numbers, not {missing!r}.")
    ages = _listed("gestational", gestational)
    try:
        grid = _read_grid(path, sheet, encoding, separator, skipped)
        table = find_table(grid, None, codes)
        index = pd.Index(table.lines, name=grid.unit)
        frame = type_columns(table.columns, index, grid.separator, decimal, codes, typed)
        check_summary_rows(table, frame)
        for name in dict.fromkeys(map(str, ages)):
            if name not in frame:
                raise InputError(f"It has no column {name!r} to convert. {suggest(name, frame)}")
            frame[name] = gestational_days(frame[name])
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from error.__cause__
    return frame


def _listed(name: str, values: object) -> list:
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, such as [{values!r}], not {values!r}.")
    return list(values)


def _read_grid(
    path: Path, sheet: str | None, encoding: str | None, separator: str | None, skip: set[int]
) -> Grid:
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return read_sheet(content, sheet, skip)
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise InputError(f"It is {kind}. Save the table as CSV or xlsx.")
    return split_text(decode(content, encoding), separator, skip)
