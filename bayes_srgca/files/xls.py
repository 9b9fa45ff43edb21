"""Read the cells of one sheet of an old Excel workbook."""

import io
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from bayes_srgca.files.cells import Cell, Grid
from bayes_srgca.files.encoding import respellings
from bayes_srgca.files.sheets import as_cell, choose_sheet, sheet_grid
from bayes_srgca.files.source import check_size, import_extra, refusing_damage

#: The first bytes of an OLE container, and of the bare records of Excel 2, 3, 4, 5 and 97.
XLS_STARTS = (
    b"\xd0\xcf\x11\xe0",
    b"\x09\x00\x04\x00",
    b"\x09\x02\x06\x00",
    b"\x09\x04\x06\x00",
    b"\x09\x08\x08\x00",
    b"\x09\x08\x10\x00",
)
_FIRST_UNICODE_VERSION = 80  # xlrd's number for Excel 97


def read_xls(
    content: bytes, sheet: str | None, encoding: str | None, skip: Collection[int], file: str
) -> Grid:
    """Return the cells of the named sheet, or of the only visible one that holds a table."""
    xlrd = import_extra("xlrd", "xls workbook")
    with refusing_damage("xls workbook, or has a password"):
        book = xlrd.open_workbook(
            file_contents=content,
            encoding_override=encoding,
            formatting_info=True,
            ragged_rows=True,
            logfile=io.StringIO(),
        )
        check_size(sum(each.row_len(at) for each in book.sheets() for at in range(each.nrows)))

        def rows(title: str) -> Iterator[list[Cell]]:
            for row in book.sheet_by_name(title).get_rows():
                yield [_cell(cell, book, xlrd) for cell in row]

        title = choose_sheet(
            {each.name: not each.visibility for each in book.sheets()}, rows, sheet
        )
        merged = book.sheet_by_name(title).merged_cells
        grid = sheet_grid(
            ((number, row) for number, row in enumerate(rows(title), 1) if number not in skip),
            [(top + 1, bottom, left, right - 1) for top, bottom, left, right in merged],
        )
    if not encoding and book.codepage is None and book.biff_version < _FIRST_UNICODE_VERSION:
        spellings = respellings((cell for row in grid.rows for cell in row), None, file)
        grid.rows[:] = [[spellings.get(cell, cell) for cell in row] for row in grid.rows]
    return grid


def _cell(cell: Any, book: Any, xlrd: Any) -> Cell:
    value = cell.value
    if cell.ctype == xlrd.XL_CELL_NUMBER:
        key = book.xf_list[cell.xf_index].format_key
        number_format = getattr(book.format_map.get(key), "format_str", "") or ""
        return as_cell(int(value) if value.is_integer() else value, number_format)
    if cell.ctype == xlrd.XL_CELL_DATE:
        with suppress(OverflowError):  # outside the calendar, it stays a number
            value = xlrd.xldate_as_datetime(value, book.datemode)
    elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
        value = bool(value)
    elif cell.ctype == xlrd.XL_CELL_ERROR:
        value = xlrd.error_text_from_code[value]
    return as_cell(value, "")
