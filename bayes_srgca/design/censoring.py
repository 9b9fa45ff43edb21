"""Read which responses are censored: from cells such as ``<0.15``, or from a column of flags."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats
from bayes_srgca.design.columns import label, read_numbers, row_name
from bayes_srgca.design.spelling import in_ascii, is_missing, marks_that_read, plain, split_limit
from bayes_srgca.errors import DataWarning, InputError, warn

#: The words for the sides −1, 0 and 1, in tables.
SIDES = np.array(["left", "none", "right"])
_FLAGS = {"-1": -1, "left": -1, "<": -1, "0": 0, "none": 0, "": 0, "1": 1, "right": 1, ">": 1}
_FLAGS |= {"=": 0, "+1": 1, "-1.0": -1, "0.0": 0, "1.0": 1}


class Cells(NamedTuple):
    """A column's numbers, the `side` of each, and whether its sign allows equality, as ≤ does."""

    values: Floats
    side: Floats
    inclusive: Bools


def read_cells(column: pd.Series) -> Cells:
    """Read a column of numbers, in which a cell may have a sign before its number."""
    side, inclusive = np.zeros(len(column)), np.full(len(column), False)
    if column.dtype.kind in "biufcmM":
        return Cells(read_numbers(column), side, inclusive)
    cells = column.to_numpy(dtype=object, copy=True)
    texts = {at: in_ascii(cell.strip()) for at, cell in enumerate(cells) if isinstance(cell, str)}
    limits = {at: found for at, text in texts.items() if (found := split_limit(text))}
    if not limits:
        return Cells(read_numbers(column), side, inclusive)
    texts |= {at: number for at, (_, number) in limits.items()}
    numbers = {text for text in texts.values() if not is_missing(text) and marks_that_read([text])}
    marks = marks_that_read(numbers)
    if not marks or (len(marks) == 2 and any("," in text for text in numbers)):
        at = next(at for at, text in texts.items() if "," in text and text in numbers)
        raise InputError(
            f"Column {column.name!r} has {cells[at]!r} in {row_name(column.index, at)}, and its "
            "other cells do not show whether that comma is a decimal mark. Write the numbers with "
            "a decimal point and no other mark."
        )
    for at, text in texts.items():
        cells[at] = plain(text, marks[0]) if text in numbers else cells[at]
    for at, (sign, _) in limits.items():
        side[at], inclusive[at] = -1 if sign[0] in "<≤" else 1, sign not in ("<", ">")
    return Cells(read_numbers(pd.Series(cells, column.index, name=column.name)), side, inclusive)


def read_flags(column: pd.Series) -> Floats:
    """Return −1, 0 or 1 for each flag; an empty one is 0."""
    codes, distinct = pd.factorize(column)
    words = [in_ascii(label(each).strip()).lower() for each in distinct]
    flags = np.array([*(_FLAGS.get(word, np.nan) for word in words), 0.0])[codes]
    if (unknown := np.isnan(flags)).any():
        at = int(unknown.argmax())
        raise InputError(
            f"Column {column.name!r} has {label(column.iloc[at])!r} in {row_name(column.index, at)}"
            ", which does not say on which side the row is censored. Use −1, 0 and 1, or 'left', "
            "'none' and 'right', or '<', an empty cell and '>'. A value below its limit is −1."
        )
    return flags


def warn_if_miscoded(column: pd.Series, values: Floats, side: Floats) -> None:
    """Warn of a `column` of zeros and ones whose ones do not look like upper limits.

    Laboratories often write 1 for a value below the limit, and R's ``Surv`` for a measured one.
    """
    above, measured = values[side > 0], values[side == 0]
    coded = "1" in map(label, column.dropna().unique()) and not (side < 0).any()
    if not (coded and len(above) and len(measured)):
        return
    distinct = len(np.unique(measured))
    # Limits repeat, and measurements seldom do.
    if 2 * distinct < min(len(measured), len(np.unique(above))):
        seen = f"The rows with 0 have only {distinct:,} distinct value(s), as limits would"
    elif np.median(above) < np.quantile(measured, 0.25) or (above == values.min()).sum() > 1:
        seen = "They are among the lowest values"
    else:
        return
    warn(
        f"In {column.name!r}, 1 is read as above an upper limit, in {len(above):,} rows. {seen}. "
        "If 1 means something else, the centiles are wrong: write −1 for a value below its limit, "
        "0 for a measured one, and 1 for one above.",
        DataWarning,
    )


def side_words(side: Floats) -> pd.Categorical:
    """Name each side; a missing one stays missing."""
    return pd.Categorical.from_codes(np.nan_to_num(side + 1, nan=-1).astype(int), SIDES)
