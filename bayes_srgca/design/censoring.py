"""Read which responses are censored: from cells such as ``<0.15``, or from a column of flags."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats
from bayes_srgca.design.columns import label, read_numbers, row_name
from bayes_srgca.design.spelling import in_ascii, is_missing, marks_that_read, plain, split_limit
from bayes_srgca.errors import InputError

#: The words for the sides −1, 0 and 1, in tables.
SIDES = np.array(["left", "none", "right"])
#: How the true value compares with the recorded one. A row's flag is read as one of these.
SIGNS = ("<", "<=", "=", ">=", ">")
#: For each value of ``censoring=``, the signs of a flag of 1, of a left flag and of a right one.
#: The words follow R's ``Surv``, whose intervals are open on the left and closed on the right.
CENSORING = {
    "left": ("<=", "<=", ">"),
    "right": (">", "<=", ">"),
    "<": ("<", "<", ">"),
    ">": (">", "<", ">"),
    ">=": (">=", "<=", ">="),
}
_ONES = {"1", "1.0", "true", "yes"}
_SPELT = dict(zip(SIGNS, SIGNS, strict=True)) | {"≤": "<=", "≥": ">="}
_SPELT |= dict.fromkeys(["0", "0.0", "false", "no", "none", ""], "=")


class Flags(NamedTuple):
    """Each row's `side`, −1, 0 or 1, and whether its sign allows equality, as ≤ does."""

    side: Floats
    inclusive: Bools

    @classmethod
    def none(cls, rows: int) -> "Flags":
        """Return the flags of rows that were all measured."""
        return cls(np.zeros(rows), np.full(rows, False))

    @property
    def signs(self) -> pd.Categorical:
        """The flags as `SIGNS`, which mean the same whatever the model's arguments."""
        return pd.Categorical.from_codes((2 + self.side * (2 - self.inclusive)).astype(int), SIGNS)


def holds_signs(column: pd.Series) -> bool:
    """Whether a column is `Flags.signs`, and so belongs to rows that have been read before."""
    return isinstance(column.dtype, pd.CategoricalDtype) and tuple(column.cat.categories) == SIGNS


def read_cells(column: pd.Series, unused: Bools) -> tuple[Floats, Flags]:
    """Read a column of numbers, in which a cell may have a sign before its number.

    An `unused` cell may hold anything, and is missing unless it has a sign and a number.
    """
    flags = Flags.none(len(column))
    if column.dtype.kind in "biufcmM":
        return np.where(unused, np.nan, read_numbers(column)), flags
    cells = column.to_numpy(dtype=object, copy=True)
    texts = {at: in_ascii(cell.strip()) for at, cell in enumerate(cells) if isinstance(cell, str)}
    limits = {at: found for at, text in texts.items() if (found := split_limit(text))}
    if not limits:
        return read_numbers(column.mask(unused)), flags
    cells[unused] = None
    texts = {at: text for at, text in texts.items() if not unused[at]}
    texts |= {at: number for at, (_, number) in limits.items()}
    numbers = {text for text in texts.values() if not is_missing(text) and marks_that_read([text])}
    marks = marks_that_read(numbers)
    if not marks or (len(marks) == 2 and any("," in text for text in numbers)):
        at = next(at for at, text in texts.items() if "," in text and text in numbers)
        raise InputError(
            f"Column {column.name!r} has {column.iloc[at]!r} in {row_name(column.index, at)}, and "
            "its other cells do not show whether that comma is a decimal mark. Write the numbers "
            "with a decimal point and no other mark."
        )
    for at, text in texts.items():
        cells[at] = plain(text, marks[0]) if text in numbers else cells[at]
    for at, (sign, _) in limits.items():
        flags.side[at], flags.inclusive[at] = -1 if sign[0] in "<≤" else 1, sign not in ("<", ">")
    return read_numbers(pd.Series(cells, column.index, name=column.name)), flags


def read_flags(column: pd.Series, censoring: str | None) -> Flags:
    """Read a column of flags; an empty one marks a measured value."""
    one, left, right = CENSORING[censoring or "right"]
    meanings = _SPELT | dict.fromkeys(_ONES, one) | {"right": right, "+1": right}
    meanings |= dict.fromkeys(["-1", "-1.0", "left"], left)
    codes, words = _words(column)
    places = [SIGNS.index(meanings[word]) - 2 if word in meanings else np.nan for word in words]
    flags = np.array([*places, 0.0])[codes]
    if (unknown := np.isnan(flags)).any():
        at = int(unknown.argmax())
        raise InputError(
            f"Column {column.name!r} has {label(column.iloc[at])!r} in {row_name(column.index, at)}"
            ", which does not say on which side the row is censored. Use −1, 0 and 1, or 'left', "
            "'none' and 'right', or '<', an empty cell and '>'; or 0 and 1 with censoring=."
        )
    if one == left and _ONES.intersection(words) and {"-1", "-1.0"}.intersection(words):
        raise InputError(
            f"Column {column.name!r} has both −1 and 1, but censoring={censoring!r} makes 1 a "
            "value below its limit too. Leave censoring= out."
        )
    return Flags(np.sign(flags), np.abs(flags) == 1)


def is_binary(column: pd.Series) -> bool:
    """Whether flags say that some rows are censored, but not on which side."""
    words = set(_words(column)[1])
    return bool(words & _ONES) and not words & {"-1", "-1.0"}


def _words(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    codes, distinct = pd.factorize(column)
    return codes, [in_ascii(label(each).strip()).lower() for each in distinct]


def side_words(side: Floats) -> pd.Categorical:
    """Name each side; a missing one stays missing."""
    return pd.Categorical.from_codes(np.nan_to_num(side + 1, nan=-1).astype(int), SIDES)
