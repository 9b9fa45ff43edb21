"""Read the cells of one sheet of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

from bayes_srgca.errors import InputError, listing, suggest
from bayes_srgca.files.cells import Cell, Grid, tidy
from bayes_srgca.files.source import MAX_BYTES, MAX_COLUMNS, check_cells

MAX_ROWS = 1_048_576  # Excel's own limit
# Sheets of data pack 5 to 30 times. Small parts may pack better, and do no harm.
_MAX_PACKING = 100
_SMALL_PART = 5_000_000
# openpyxl warns of what it would lose on saving; nothing is saved here.
_LOST_ON_SAVING = r".*(extension is not supported|contains no (default style|stylesheet))"


def read_sheet(content: bytes, sheet: str | None, skip: Collection[int]) -> Grid:
    """Return the cells of the named sheet, or of the only visible one that holds any."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _LOST_ON_SAVING, UserWarning)
            return _read(_unpack(content), sheet, skip)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl share no class of error
        raise InputError(
            f"It is damaged, or no xlsx workbook ({type(error).__name__}: {str(error)[:100]}). "
            "Save it again as xlsx or CSV."
        ) from error


def _unpack(content: bytes) -> io.BytesIO:
    """Copy the archive without compression, so that no part can outgrow its stated size."""
    plain = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(plain, "w") as copy:
        parts = archive.infolist()
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError("It is a zip archive but no xlsx workbook. Save it as xlsx or CSV.")
        if sum(part.file_size for part in parts) > MAX_BYTES or any(
            part.file_size > max(_SMALL_PART, _MAX_PACKING * part.compress_size) for part in parts
        ):
            raise InputError(
                f"It unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB, or of "
                f"{_MAX_PACKING} times its size. Save the sheet as CSV."
            )
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("a kind of compression that Excel does not use")
            with archive.open(part) as file:
                copy.writestr(part.filename, file.read(part.file_size))
    return plain


def _read(archive: io.BytesIO, sheet: str | None, skip: Collection[int]) -> Grid:
    import openpyxl  # slow to import, and most tables are text

    book = openpyxl.load_workbook(archive, read_only=True, data_only=True, keep_links=False)
    chosen = _choose_sheet(book.worksheets, sheet)
    grid, valueless = Grid([], [], None), set()
    for number, cells in _rows(chosen):
        if number in skip:
            continue
        row = [_value(cell) for cell in cells]
        valueless |= {cell.coordinate for cell in cells if _may_be_uncalculated(cell)}
        while row and row[-1] == "":
            row.pop()
        if len(row) > MAX_COLUMNS:
            raise InputError(f"Row {number} has more than the limit of {MAX_COLUMNS:,} columns.")
        if row:
            grid.rows.append(row)
            grid.lines.append(number)
    if valueless:
        formulas = openpyxl.load_workbook(archive, read_only=True, keep_links=False)
        _check_calculated(formulas[chosen.title], valueless)
    width = max(map(len, grid.rows), default=0)
    check_cells(width * len(grid.rows))
    for row in grid.rows:
        row.extend([""] * (width - len(row)))
    return grid


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    by_title = {sheet.title: sheet for sheet in sheets}
    if name is not None:
        if name not in by_title:
            raise InputError(f"It has no sheet {name!r}. {suggest(name, by_title)}")
        return by_title[name]
    used = [
        sheet.title
        for sheet in sheets
        if sheet.sheet_state == "visible"
        and any(cell.value is not None for _, cells in _rows(sheet) for cell in cells)
    ]
    if len(used) > 1:
        raise InputError(
            f"It has several sheets: {listing(used)}. Choose one with an option, such as "
            f'sheet="{used[0]}".'
        )
    return by_title[used[0]] if used else sheets[0]


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    count = 0
    for number, cells in enumerate(sheet.iter_rows(), start=1):
        count += len(cells)
        check_cells(count)
        if number > MAX_ROWS:
            raise InputError(f"It has more than the limit of {MAX_ROWS:,} rows.")
        yield number, cells


def _value(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # the id that the user sees: 007
    if isinstance(value, int | float):
        return value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return tidy(str(value))


def _may_be_uncalculated(cell: Any) -> bool:
    """Tell whether a cell is in the file without a value. The gaps between cells have no place."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _check_calculated(formulas: Any, valueless: set[str]) -> None:
    for _, cells in _rows(formulas):
        for cell in cells:
            if cell.data_type == "f" and cell.coordinate in valueless:
                raise InputError(
                    f"Cell {cell.coordinate} holds a formula whose result was never stored. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
