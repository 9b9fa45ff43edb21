"""What old and new workbooks share: choosing a sheet, and making a grid of its cells."""

import datetime
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any

from bayes_srgca.errors import InputError, listing, suggest
from bayes_srgca.files.cells import Cell, Grid, Padded, tidy
from bayes_srgca.files.source import check_size
from bayes_srgca.files.words import kind

#: A merged range's first and last row, counted from 1, and first and last column, from 0.
Merge = tuple[int, int, int, int]

# Enough rows to tell a sheet of numbers from one of notes.
_SAMPLE_ROWS = 200
# A number format such as "<"0.00, with which a laboratory shows a limit and keeps a number.
_SIGNED_FORMAT = re.compile(r'["\\]?([<>]=?|[≤≥])[^;]*$')
_NOTES = re.compile(
    r"\b(notes?|read ?me|info\w*|about|legend\w*|code ?book|codes|dictionary|variables|cover|key"
    r"|meta ?data|instructions|comments|description|hinweise|notizen|notas|lisez.?moi)\b",
    re.IGNORECASE,
)


def choose_sheet(
    visible: Mapping[str, bool], rows: Callable[[str], Iterable[list[Cell]]], name: str | None
) -> str:
    """Return `name`, or else the only visible sheet that holds a table of numbers.

    `visible` has every sheet's title, and `rows` gives the cells of the sheet with a title.
    """
    if name is not None:
        if name not in visible:
            raise InputError(f"It has no sheet {name!r}. {suggest(name, visible)}")
        return name
    shown = [title for title in visible if visible[title]]
    if len(shown) < 2:
        return (shown or list(visible))[0]
    filled = {title: (row for row in rows(title) if set(row) - {""}) for title in shown}
    samples = {title: list(islice(each, _SAMPLE_ROWS)) for title, each in filled.items()}
    numbers = {title: _count_numbers(sample) for title, sample in samples.items() if sample}
    tables = [title for title in numbers if numbers[title]]
    data = [title for title in tables if not _NOTES.search(title.replace("_", " "))]
    choices = data or tables or list(numbers) or shown[:1]
    if len(choices) > 1:
        raise InputError(
            f"It has several sheets: {listing(numbers)}. Choose one with an option, such as "
            f'sheet="{max(choices, key=numbers.__getitem__)}", which has the most numbers.'
        )
    return choices[0]


def _count_numbers(rows: list[list[Cell]]) -> int:
    """Count a sheet's numbers, if they fill a table; notes have only a year or a version."""
    counts = [sum(kind(cell) == "number" for cell in row) for row in rows]
    several = sum(count > 1 for count in counts)
    labelled = sum(n > 0 and len(set(row) - {""}) > 1 for n, row in zip(counts, rows, strict=True))
    return sum(counts) if several > 1 or labelled >= len(rows) / 2 else 0


def as_cell(value: Any, number_format: str) -> Cell:
    """Return a workbook's value as a cell."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and value >= 0 and re.fullmatch("00+", number_format):
        return Padded(str(value).zfill(len(number_format)))
    if isinstance(value, int | float):
        sign = _SIGNED_FORMAT.match(number_format)
        return f"{sign[1]}{value}" if sign else value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return tidy(str(value).replace("\r\n", "\n").replace("\r", "\n"))


def sheet_grid(rows: Iterable[tuple[int, list[Cell]]], merges: Iterable[Merge]) -> Grid:
    """Return the grid of numbered rows, with a merged cell's value in each row that it covers."""
    grid = Grid([], [], None)
    for number, row in rows:
        while row and row[-1] == "":
            row.pop()
        check_size(columns=len(row))
        if row:
            grid.rows.append(row)
            grid.lines.append(number)
    width = max(map(len, grid.rows), default=0)
    check_size(width * len(grid.rows))
    for row in grid.rows:
        row.extend([""] * (width - len(row)))
    covered = 0
    for top, bottom, left, right in merges:
        first, stop = bisect_left(grid.lines, top), bisect_right(grid.lines, bottom)
        if first >= stop or grid.lines[first] != top or left >= width:
            continue
        check_size(covered := covered + (stop - first) * (min(right + 1, width) - left))
        # A title or the name of a group is merged sideways too, and is no value of its columns.
        among_values = right > left and any(kind(cell) == "number" for cell in grid.rows[first])
        end = min(right + 1, width) if among_values else left + 1
        value = grid.rows[first][left]
        for row in grid.rows[first:stop]:
            row[left:end] = [value] * (end - left)
    return grid
