"""Write tables so that a spreadsheet shows their text and runs none of it."""

import re
from io import BytesIO
from numbers import Integral
from typing import Any

import pandas as pd

from bayes_srgca.errors import InputError
from bayes_srgca.files.workbook import MAX_ROWS

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# Where the list separator is a semicolon or a tab, a spreadsheet starts a cell after it.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[ \"]*[=+\-@])")
_UNCHANGED_NUMBER = re.compile(r"0|-?[1-9]\d{0,9}|-?(0|[1-9]\d{0,7})\.\d{0,6}[1-9]", re.ASCII)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def csv_text(table: pd.DataFrame) -> str:
    """Return `table` as CSV, with an apostrophe before text that would be taken for a formula."""
    safe = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_inert))
    return safe.to_csv(
        index=False, header=list(map(_inert, table)), lineterminator="\n", float_format="%.15g"
    )


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Return the content of a CSV file."""
    text = csv_text(table)
    # Excel takes a file with no byte-order mark for the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _inert(value: Any) -> Any:
    if not isinstance(value, str) or _PLAIN_NUMBER.fullmatch(value):
        return value
    return _FORMULA_START.sub(r"\1'", value)


def workbook_bytes(table: pd.DataFrame) -> bytes:
    """Return the content of an xlsx file."""
    import openpyxl  # slow to import, and most tables are text

    if len(table) >= MAX_ROWS:
        raise InputError(f"A workbook cannot hold {len(table):,} rows. Write a CSV file.")

    def cell(value: Any) -> Any:
        # A workbook keeps 15 digits of a number, and no time zone.
        if getattr(value, "tzinfo", None) or (isinstance(value, Integral) and len(str(value)) > 15):
            value = str(value)
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        if _UNCHANGED_NUMBER.fullmatch(value):
            return float(value)
        text = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", value))
        text.data_type = "s"  # or openpyxl stores "=1+1" as a formula
        return text

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(list(map(cell, table)))
    for row in table.itertuples(index=False, name=None):
        sheet.append(list(map(cell, row)))
    book.save(content := BytesIO())
    return content.getvalue()
