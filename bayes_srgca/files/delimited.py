"""Split delimited text into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from typing import cast

from bayes_srgca.errors import InputError
from bayes_srgca.files.cells import Cell, Grid, tidy
from bayes_srgca.files.source import check_size

# In order of preference: commas are often inside the values of a file with another separator.
_SEPARATORS = "\t;|,"
# Enough of a file to outweigh its titles when the separator is sought.
_SAMPLE_CHARACTERS = 500_000
_SAMPLE_ROWS = 200
# Spaces also stand within values, so they separate only if nothing else splits this share of rows.
_MIN_REGULAR_SHARE = 0.5
# A binary file shows a control character within so many of its first.
_BINARY_CHECK_CHARACTERS = 2000


def split_text(text: str, separator: str | None, skip: Collection[int]) -> Grid:
    """Return the cells of `text`, without empty lines and those numbered in `skip`."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, flags=re.IGNORECASE):  # Excel's hint
        separator, skip = separator or declared[1], {1, *skip}
    if re.search(r"[\x01-\x08]", text[:_BINARY_CHECK_CHARACTERS]):
        raise InputError("It is neither text nor an xlsx workbook. Export the table as CSV.")
    check_size(text.count("\n"))
    if skip:
        lines = enumerate(text.split("\n"), start=1)
        text = "\n".join("" if number in skip else line for number, line in lines)
    separator = separator or _detect_separator(text.lstrip("\n")[:_SAMPLE_CHARACTERS])
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
    check_size(text.count(separator) + text.count("\n"))

    grid = Grid([], [], separator)
    for first, last, row in _records(text, separator):
        if last > first:
            _check_line_breaks(row, separator, first, last)
        grid.rows.append(cast(list[Cell], row))
        grid.lines.append(first)
    return grid


def _records(text: str, separator: str) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the first line, last line and fields of each record that holds anything."""
    lines = io.StringIO(text)
    reader = csv.reader(
        (line.strip(" \n") + "\n" for line in lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )
    first = 1
    try:
        for row in reader:
            check_size(columns=len(row))
            if tidy("".join(row)):
                yield first, reader.line_num, row
            first = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"A value that starts on line {first} is over {csv.field_size_limit():,} characters "
            "long. Look there for a quotation mark that is never closed."
        ) from None


def _detect_separator(sample: str) -> str:
    """Return the separator that splits the most rows into one number of fields."""
    shares = {separator: _regular_share(sample, separator) for separator in _SEPARATORS}
    best = max(shares, key=shares.__getitem__)
    if shares[best] < _MIN_REGULAR_SHARE <= _regular_share(sample, " "):  # R's write.table
        return " "
    if shares[best] > 0:
        return best
    # The reading failed or there is one column; the likeliest separator gives the best message.
    return max(reversed(_SEPARATORS), key=sample.count)


def _regular_share(sample: str, separator: str) -> float:
    try:
        widths = [len(row) for _, _, row in islice(_records(sample, separator), _SAMPLE_ROWS)]
    except InputError:
        return 0.0
    counts = Counter(width for width in widths if width > 1)
    if not counts:
        return 0.0
    # Rows may leave off empty last fields. Commas and spaces also vary within values.
    regular = counts.total() if separator in "\t;" else max(counts.values())
    return regular / len(widths)


def _check_line_breaks(row: list[str], separator: str, first: int, last: int) -> None:
    """Refuse a quoted value that holds whole rows, as a stray quote or ditto marks cause."""
    inner_lines = (line for cell in row for line in cell.split("\n")[1:])
    if any(line.count(separator) == len(row) - 1 for line in inner_lines):
        raise InputError(
            f"A quotation mark on line {first} makes one value of everything up to line {last}, "
            "where there seem to be more rows. Remove the mark, or the line breaks in the value."
        )
