"""Read the cells of one sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

from bayes_srgca.errors import InputError
from bayes_srgca.files.cells import Cell, Grid
from bayes_srgca.files.sheets import as_cell, choose_sheet, sheet_grid
from bayes_srgca.files.source import MAX_BYTES, check_size, refusing_damage

MAX_ROWS = 1_048_576  # Excel's own limit
# Sheets of data compress 5 to 30 times. Small parts may compress better, and do no harm.
_MAX_COMPRESSION = 100
_SMALL_PART_BYTES = 5_000_000
# openpyxl warns of what it would lose on saving; nothing is saved here.
_LOST_ON_SAVING = r".*(extension is not supported|contains no (default style|stylesheet))"
# What XlsxWriter and its like set, as they store 0 for the result of every formula.
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"')
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)")
_ESCAPED_CONTROL = re.compile(r"_x(00[01][0-9A-Fa-f])_")
# From here on a whole number has more digits than a workbook keeps, so it is an id.
_LONG_NUMBER = 1e15


def read_sheet(content: bytes, sheet: str | None, skip: Collection[int]) -> Grid:
    """Return the cells of the named sheet, or of the only visible one that holds a table."""
    with refusing_damage("xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _LOST_ON_SAVING, UserWarning)
        return _read(_unpack(content), sheet, skip)


def _unpack(content: bytes) -> io.BytesIO:
    """Copy the archive without compression, so that no part can outgrow its stated size."""
    plain = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(plain, "w") as copy:
        parts = archive.infolist()
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError("It is a zip archive but no xlsx workbook. Save it as xlsx or CSV.")
        if sum(part.file_size for part in parts) > MAX_BYTES or any(
            part.file_size > max(_SMALL_PART_BYTES, _MAX_COMPRESSION * part.compress_size)
            for part in parts
        ):
            raise InputError(
                f"It unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB, or of "
                f"{_MAX_COMPRESSION} times its size. Save the sheet as CSV."
            )
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("a kind of compression that Excel does not use")
            with archive.open(part) as file:
                copy.writestr(part.filename, file.read(part.file_size))
    return plain


def _read(archive: io.BytesIO, sheet: str | None, skip: Collection[int]) -> Grid:
    # Slow to import, and most tables are text.
    from openpyxl import load_workbook
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.utils import range_boundaries

    reader = ExcelReader(archive, read_only=True, data_only=True, keep_links=False)
    reader.read()
    book = reader.wb
    title = choose_sheet(
        {each.title: each.sheet_state == "visible" for each in book.worksheets},
        lambda title: (list(map(_value, cells)) for _, cells in _rows(book[title])),
        sheet,
    )
    # In the mode that reads large sheets, openpyxl reports no merged cells.
    part = next(link.target for each, link in reader.parser.find_sheets() if each.name == title)
    xml = reader.archive.read(part)
    ranges = (range_boundaries(found[1].decode()) for found in _MERGE.finditer(xml))
    grid = sheet_grid(
        ((at, list(map(_value, cells))) for at, cells in _rows(book[title]) if at not in skip),
        ((top, bottom, left - 1, right - 1) for left, top, right, bottom in ranges),
    )
    if _FORMULA.search(xml):
        formulas = load_workbook(archive, read_only=True, keep_links=False)
        zeros = _NEVER_CALCULATED.search(reader.archive.read(reader.parser.workbook_part_name))
        _check_calculated(book[title], formulas[title], skip, bool(zeros))
    return grid


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    count = 0
    for number, cells in enumerate(sheet.iter_rows(), start=1):
        count += len(cells)
        check_size(count)
        if number > MAX_ROWS:
            raise InputError(f"It has more than the limit of {MAX_ROWS:,} rows.")
        yield number, cells


def _value(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, str):
        value = _ESCAPED_CONTROL.sub(lambda found: chr(int(found[1], 16)), value)
    elif isinstance(value, float) and value.is_integer() and abs(value) >= _LONG_NUMBER:
        value = int(value)
    return as_cell(value, cell.number_format if isinstance(value, int | float) else "")


def _check_calculated(values: Any, formulas: Any, skip: Collection[int], zeros: bool) -> None:
    """Refuse a formula with no result. If `zeros`, a column of them that gives only 0 has none."""
    doubtful: dict[int, Any] = {}
    calculated: set[int] = set()
    for (number, results), (_, cells) in zip(_rows(values), _rows(formulas), strict=True):
        for result, cell in zip(results, cells, strict=True):
            if cell.data_type != "f" or number in skip:
                continue
            if result.value is None and result.data_type == "n":
                raise _uncalculated(cell)
            if zeros and result.value == 0 and result.data_type == "n":
                doubtful.setdefault(cell.column, cell)
            else:
                calculated.add(cell.column)
    for column, cell in doubtful.items():
        if column not in calculated:
            raise _uncalculated(cell)


def _uncalculated(cell: Any) -> InputError:
    return InputError(
        f"Cell {cell.coordinate} holds a formula whose result was never stored. Open the workbook "
        "in a spreadsheet program, recalculate it (Ctrl+Shift+F9 in LibreOffice) and save it "
        f"again. If the row is no measurement, leave it out with the option skip=[{cell.row}]."
    )
