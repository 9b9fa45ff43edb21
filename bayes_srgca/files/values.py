"""Give each column its type: numbers, true and false, or text."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Ints
from bayes_srgca.errors import InputError
from bayes_srgca.files.cells import Cell, tidy

_MISSING = {"", "NA", ".", "n/a", "N/A", "#N/A", "#NULL!", "<NA>", "NaN"}
# Among words these may be meant: Nan is a name, and null a genotype.
_MISSING_AMONG_NUMBERS = {"na", "n/a", "n.a.", "nan", "null"}
# The typographic minus, full-width digits, and the spaces and apostrophe that group digits.
_ASCII = str.maketrans("−０１２３４５６７８９．－\u00a0\u202f\u2009’", "-0123456789.-   '")
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(mark: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]} ']\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d{{1,3}})?"
    return re.compile(rf"[+-]?(?:{digits}|inf|infinity)", re.ASCII | re.IGNORECASE)


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def is_missing(cell: Cell) -> bool:
    """Tell whether a tidy cell would be a missing value in a column of numbers."""
    return cell in _MISSING or str(cell).lower() in _MISSING_AMONG_NUMBERS


def is_number(cell: Cell) -> bool:
    """Tell whether a tidy cell is a number with either decimal mark."""
    return not isinstance(cell, str) or bool(_marks_that_read([cell.translate(_ASCII)]))


@dataclass(frozen=True)
class _Column:
    """A column as its distinct cells, so that each is examined once."""

    name: str
    codes: Ints  # for each row, its place in `cells`
    cells: list[Cell | None]  # None is missing
    spellings: dict[str, str]  # each text that would have to be a number, and its ASCII form
    marks: str  # the decimal marks under which all of those are numbers


def type_columns(
    columns: dict[str, tuple[Cell, ...]],
    index: pd.Index,
    separator: str | None,
    decimal: str | None,
    missing: Collection[Cell],
    only: Collection[str] | None,
) -> pd.DataFrame:
    """Return the frame of `columns`; those outside `only`, if it is given, stay text.

    `index` names the rows, also in messages.
    """
    distinct = [_distinct(name, cells, missing) for name, cells in columns.items()]
    shown = {mark for column in distinct for mark in _shown_mark(column)}
    if separator == "," and not shown:
        shown = {"."}
    typed = {}
    for column in distinct:
        if only is None or column.name in only:
            mark = decimal or _decimal_mark(column, shown, index)
            numeric = mark in column.marks and not _are_ids(column, mark)
            values = _numbers(column, mark, missing) if numeric else _words(column)
        else:
            values = pd.Series(_each(column, str))
        typed[column.name] = values.take(column.codes).array
    return pd.DataFrame(typed, index=index)


def _distinct(name: str, raw: Sequence[Cell], missing: Collection[Cell]) -> _Column:
    # Not pandas.factorize: it compares strings only as far as their first NUL.
    places: dict[Cell, int] = {}
    codes = np.array([places.setdefault(cell, len(places)) for cell in raw])
    absent = {*_MISSING, *missing, *map(str, missing)}
    cells = [None if cell in absent else cell for cell in map(tidy, places)]
    spellings = {
        cell: cell if cell.isascii() else cell.translate(_ASCII)
        for cell in cells
        if isinstance(cell, str) and cell.lower() not in _MISSING_AMONG_NUMBERS
    }
    return _Column(name, codes, cells, spellings, _marks_that_read(spellings.values()))


def _marks_that_read(texts: Collection[str]) -> str:
    return "".join(mark for mark, number in _NUMBER.items() if all(map(number.fullmatch, texts)))


def _shown_mark(column: _Column) -> str:
    """Return the decimal mark that a column proves, or nothing."""
    return column.marks if len(column.marks) == 1 else ""


def _decimal_mark(column: _Column, shown: set[str], index: pd.Index) -> str:
    """Choose a column's mark, given those that the file shows; stop if 1,234 stays in doubt."""
    texts = column.spellings.values()
    if not column.marks:
        return "."
    if len(column.marks) == 1:
        mark = column.marks
        grouped = [text for text in texts if _OTHER_MARK[mark] in text]
        # 1,234 beside 12.5 may be a slip of the finger; 1,234.5 and 1,234,567 cannot be.
        if not grouped or any(text.count(".") + text.count(",") > 1 for text in grouped):
            return mark
        doubtful = grouped[0]
    else:
        used = {mark for mark in ".," if any(mark in text for text in texts)}
        if not used:
            return "."
        if len(used) == 1 and used == shown:
            return used.pop()
        doubtful = next(text for text in texts if "." in text or "," in text)
    cell = next(cell for cell, text in column.spellings.items() if text == doubtful)
    line = index[np.argmax(column.codes == column.cells.index(cell))]
    raise InputError(
        f"Column {column.name!r} has {cell!r} on {index.name} {line}, which is "
        f"{_plain(doubtful, '.')} if the decimal mark is a point and {_plain(doubtful, ',')} if it "
        'is a comma. Say which with the option decimal="." or decimal=",".'
    )


def _plain(text: str, mark: str) -> str:
    """Respell a number as Python writes it."""
    return text.replace(_OTHER_MARK[mark], "").replace(" ", "").replace("'", "").replace(",", ".")


def _are_ids(column: _Column, mark: str) -> bool:
    """Tell whether reading the column as numbers would lose digits or merge two labels."""
    texts = [_plain(text, mark) for text in column.spellings.values()]
    if any(
        text.isdigit() and (len(text) > 15 or (text[0] == "0" and text != "0")) for text in texts
    ):
        return True
    # Litter.pup labels 1.1 and 1.10 differ. No such label has a sign or a part like .05 or .0,
    # so with one of those, 3.5 and 3.50 are one measurement typed in two ways.
    if any(".0" in text or "-" in text or "+" in text for text in texts):
        return False
    return len(set(map(float, texts))) < len(set(texts))


def _numbers(column: _Column, mark: str, missing: Collection[Cell]) -> pd.Series:
    read = {cell: float(_plain(text, mark)) for cell, text in column.spellings.items()}
    values = np.array(
        [read.get(cell) if isinstance(cell, str) else cell for cell in column.cells], dtype=float
    )
    values[np.isin(values, [code for code in missing if not isinstance(code, str)])] = np.nan
    whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values))
    if whole and not any(mark in text for text in column.spellings.values()):
        return pd.Series(values.astype(np.int64))
    return pd.Series(values)


def _each(column: _Column, convert: Callable[[str], Any]) -> list[Any]:
    return [np.nan if cell is None else convert(str(cell)) for cell in column.cells]


def _words(column: _Column) -> pd.Series:
    if {str(cell).lower() for cell in column.cells if cell is not None} <= {"true", "false"}:
        flags = _each(column, lambda text: text.lower() == "true")
        return pd.Series(flags, dtype="boolean" if None in column.cells else bool)
    # With the commas of 12,5 left in, a later message would blame it and not the stray "12 kg".
    marks = [_marks_that_read([text]) for text in column.spellings.values()]
    if "," in marks and "." not in marks and marks.count("") < len(marks) / 2:
        return pd.Series(_each(column, lambda text: _plain(text, ",") if is_number(text) else text))
    return pd.Series(_each(column, str))
