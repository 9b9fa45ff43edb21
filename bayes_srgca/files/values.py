"""Give each column its type: numbers, true and false, or text."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Ints
from bayes_srgca.design.spelling import (
    MISSING,
    OTHER_MARK,
    in_ascii,
    is_missing,
    is_number,
    marks_that_read,
    plain,
)
from bayes_srgca.errors import DataWarning, InputError, listing, warn
from bayes_srgca.files.cells import Cell, Padded, tidy
from bayes_srgca.files.words import FORMULA_ERROR, names_a_measure, names_an_id, unsigned

# Programs write an exponent with a sign or a fraction. Without, it is an id, such as the well 1E2.
_BARE_EXPONENT = re.compile(r"\d+[eE]\d+")
# A float keeps this many decimal digits, so a longer whole number has to be an id.
_FLOAT_DIGITS = 15


@dataclass(frozen=True)
class _DistinctCells:
    """A column as its distinct cells, so that each is examined once."""

    name: str
    codes: Ints  # for each row, its place in `cells`
    cells: list[Cell | None]  # None is missing
    spellings: dict[str, str]  # each text that would have to be a number, and its ASCII form
    marks: str  # the decimal marks under which all of those are numbers
    signs: dict[str, str]  # what stands before the number in each censored value, such as <0.15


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
    distinct = [
        _distinct(name, _unpadded(name, cells, first=not at), missing, index)
        for at, (name, cells) in enumerate(columns.items())
    ]
    shown = {mark for column in distinct for mark in _shown_mark(column)}
    if separator != ";" and not shown:  # semicolons are how Excel makes room for decimal commas
        shown = {"."}
    typed = {}
    for column in distinct:
        if only is None or column.name in only:
            mark = _given_mark(column, decimal) or _decimal_mark(column, shown, index, separator)
            if mark not in column.marks or (not column.signs and _are_ids(column, mark)):
                values = _words(column)
            else:
                values = (_censored if column.signs else _numbers)(column, mark, missing)
        else:
            values = pd.Series(_each(column, str))
        typed[column.name] = values.take(column.codes).array
    return pd.DataFrame(typed, index=index)


def _unpadded(name: str, cells: Sequence[Cell], first: bool) -> Sequence[Cell]:
    """Drop the zeros that a workbook's format puts before numbers, unless these are ids."""
    if Padded not in set(map(type, cells)) or names_an_id(name):
        return cells
    padded = {cell for cell in cells if isinstance(cell, Padded)}
    typed = (cell for cell in cells if type(cell) is str)
    if any(re.match(r"0\d", cell) for cell in typed):
        return cells
    whole = not any(isinstance(cell, float) for cell in cells)
    if first and whole and min(map(len, padded)) > 2 and not names_a_measure(name):
        return cells
    return [int(cell) if isinstance(cell, Padded) else cell for cell in cells]


def _distinct(
    name: str, raw: Sequence[Cell], missing: Collection[Cell], index: pd.Index
) -> _DistinctCells:
    # Not pandas.factorize: it compares strings only as far as their first NUL.
    places: dict[Cell, int] = {}
    codes = np.array([places.setdefault(cell, len(places)) for cell in raw])
    absent = {*MISSING, *missing, *map(str, missing)}
    cells = [None if cell in absent else cell for cell in map(tidy, places)]
    failed = [
        at
        for at, cell in enumerate(cells)
        if isinstance(cell, str) and FORMULA_ERROR.fullmatch(cell)
    ]
    if failed:
        errors, rows = [cells[at] for at in failed], np.isin(codes, failed)
        warn(
            f"Column {name!r} has {rows.sum():,} failed formula(s), {listing(errors)}, first on "
            f"{index.name} {index[rows.argmax()]}. They are read as missing. Mend them, or "
            f"confirm this with the option missing={errors}.",
            DataWarning,
        )
        for at in failed:
            cells[at] = None
    spellings = {
        cell: in_ascii(cell) for cell in cells if isinstance(cell, str) and not is_missing(cell)
    }
    signs = {
        cell: text.removesuffix(number)
        for cell, text in spellings.items()
        if (number := unsigned(text)) != text
    }
    if len(signs) == len(spellings) and not any(isinstance(cell, int | float) for cell in cells):
        signs = {}  # with no plain number beside them, they are labels such as <5 and ≥5
    spellings |= {cell: unsigned(cell) for cell in signs}
    return _DistinctCells(name, codes, cells, spellings, marks_that_read(spellings.values()), signs)


def _given_mark(column: _DistinctCells, decimal: str | None) -> str | None:
    """Return the user's mark, unless the column lacks it and can only have the other."""
    if decimal is None or column.marks != OTHER_MARK[decimal]:
        return decimal
    return decimal if any(decimal in text for text in column.spellings.values()) else column.marks


def _suggests_thousands(column: _DistinctCells, mark: str, separator: str | None) -> bool:
    """Tell whether the numbers without `mark` are nearer to 3450 than to 3.450."""
    texts = column.spellings.values()
    marked = [text for text in texts if mark in text]
    if separator == "," and mark == "." and not any(text.endswith("0") for text in marked):
        return False  # a program wrote it: those drop last zeros, and group no digits
    bare = [float(plain(text, mark)) for text in texts if mark not in text]
    bare += [cell for cell in column.cells if isinstance(cell, int | float)]
    if not any(bare):
        return False
    small = np.median([abs(float(plain(text, mark))) for text in marked])
    # √1000 is halfway between the two readings, on a log scale.
    return bool(np.median([abs(value) for value in bare if value]) > np.sqrt(1000) * small)


def _shown_mark(column: _DistinctCells) -> str:
    """Return the decimal mark that a column proves, or nothing."""
    return column.marks if len(column.marks) == 1 else ""


def _decimal_mark(
    column: _DistinctCells, shown: set[str], index: pd.Index, separator: str | None
) -> str:
    """Choose a column's mark, given those that the file shows; stop if 1,234 stays in doubt."""
    texts = column.spellings.values()
    if not column.marks:
        return "."
    if len(column.marks) == 1:
        mark = column.marks
        grouped = [text for text in texts if OTHER_MARK[mark] in text]
        # 1,234 beside 12.5 may be a typing error; 1,234.5 and 1,234,567 cannot be.
        if not grouped or any(text.count(".") + text.count(",") > 1 for text in grouped):
            return mark
        doubtful = grouped[0]
    else:
        used = {mark for mark in ".," if any(mark in text for text in texts)}
        if not used:
            return "."
        if len(used) == 1 and used == shown:
            mark = used.pop()
            if not _suggests_thousands(column, mark, separator):
                return mark
        doubtful = next(text for text in texts if "." in text or "," in text)
    cell = next(cell for cell, text in column.spellings.items() if text == doubtful)
    line = index[np.argmax(column.codes == column.cells.index(cell))]
    raise InputError(
        f"Column {column.name!r} has {cell!r} on {index.name} {line}, which is "
        f"{plain(doubtful, '.')} if the decimal mark is a point and {plain(doubtful, ',')} if it "
        'is a comma. Say which with the option decimal="." or decimal=",".'
    )


def _are_ids(column: _DistinctCells, mark: str) -> bool:
    """Tell whether reading the column as numbers would lose digits or merge two labels."""
    texts = [plain(text, mark) for text in column.spellings.values()]
    long = [
        str(cell)
        for cell in column.cells
        if isinstance(cell, int) and abs(cell) >= 10**_FLOAT_DIGITS
    ]
    if long or any(len(text) > _FLOAT_DIGITS and text.lstrip("+-").isdigit() for text in texts):
        return True
    if any(text.isdigit() and text[0] == "0" and text != "0" for text in texts):
        return True
    if any(map(_BARE_EXPONENT.fullmatch, texts)) and not any("." in text for text in texts):
        return True
    if names_an_id(column.name) and not all(map(_survives_as_number, column.spellings.values())):
        return True
    # Litter.pup labels 1.1 and 1.10 differ. No such label has a sign or a part like .05 or .0,
    # so with one of those, 3.5 and 3.50 are one measurement typed in two ways.
    if any(".0" in text or "-" in text or "+" in text for text in texts):
        return False
    return len(set(map(float, texts))) < len(set(texts))


def _survives_as_number(text: str) -> bool:
    """Tell whether an id is the same as a number. pandas writes 7 as 7.0, and R 100000 as 1e+05."""
    return text.isdigit() or bool(
        re.fullmatch(r"-?\d+(?:[.,]0+|[.,]\d*[1-9])?|\d(?:[.,]\d+)?e\+\d\d", text)
    )


def _numbers(column: _DistinctCells, mark: str, missing: Collection[Cell]) -> pd.Series:
    read = {cell: float(plain(text, mark)) for cell, text in column.spellings.items()}
    values = np.array(
        [read.get(cell) if isinstance(cell, str) else cell for cell in column.cells], dtype=float
    )
    values[np.isin(values, [code for code in missing if not isinstance(code, str)])] = np.nan
    whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values))
    if whole and not any(mark in text for text in column.spellings.values()):
        return pd.Series(values.astype(np.int64))
    return pd.Series(values)


def _censored(column: _DistinctCells, mark: str, missing: Collection[Cell]) -> pd.Series:
    """Return numbers of which some are censored as texts, with a decimal point and no grouping."""
    texts = {
        cell: column.signs.get(cell, "") + plain(text, mark)
        for cell, text in column.spellings.items()
    }
    plain_number = np.array([cell not in column.signs for cell in column.cells])
    absent = _numbers(column, mark, missing).isna() & plain_number
    return pd.Series(_each(column, lambda text: texts.get(text, text))).mask(absent)


def _each(column: _DistinctCells, convert: Callable[[str], Any]) -> list[Any]:
    return [np.nan if cell is None else convert(str(cell)) for cell in column.cells]


def _words(column: _DistinctCells) -> pd.Series:
    if {str(cell).lower() for cell in column.cells if cell is not None} <= {"true", "false"}:
        flags = _each(column, lambda text: text.lower() == "true")
        return pd.Series(flags, dtype="boolean" if None in column.cells else bool)
    # With the commas of 12,5 left in, a later message would blame it and not the stray "12 kg".
    marks = [marks_that_read([text]) for text in column.spellings.values()]
    if "," in marks and "." not in marks and marks.count("") < len(marks) / 2:
        return pd.Series(
            _each(column, lambda text: plain(in_ascii(text), ",") if is_number(text) else text)
        )
    return pd.Series(_each(column, str))
