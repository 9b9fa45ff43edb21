"""Convert gestational ages from weeks and days to days."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca.errors import InputError

_WEEKS = r"(?:weeks?|wks?|w)"
_DAYS = r"(?:/ ?7|days?|d)"
_AGE = re.compile(
    rf"(?P<weeks>\d\d?) ?(?:{_WEEKS}|"
    rf"(?:\+|{_WEEKS} ?[+,]?| (?=\d ?/)) ?(?P<days>[0-6]) ?{_DAYS}?(?: ?{_WEEKS})?)",
    re.ASCII | re.IGNORECASE,
)


def gestational_days(ages: Any) -> Any:
    """Convert gestational ages written as weeks and days to days.

    ``"32+4"``, ``"32w4d"``, ``"32 weeks 4 days"`` and ``"32 4/7"`` are all 228, and ``"32w"`` is
    224. A bare number is refused: 32 may be weeks or days, and 32.4 may be 32+4 or 32+3.

    Parameters
    ----------
    ages : str, Series or sequence of str
        Missing values stay missing.

    Returns
    -------
    int, Series or ndarray
        Days: a number for one text, a Series with the same index for a Series, else an array.
        They are integers unless a value is missing.

    Raises
    ------
    InputError
        If a value has another form, or more than 6 days.
    """
    if isinstance(ages, pd.DataFrame):
        raise InputError("gestational_days takes one column, not a table: give data['column'].")
    if isinstance(ages, str) or not isinstance(ages, Iterable):
        return _days(ages, "")
    if not isinstance(ages, pd.Series):
        return np.array([_days(age, f" at position {at}") for at, age in enumerate(ages)])
    column = "" if ages.name is None else f" in column {ages.name!r}"
    days = [_days(age, f"{column} on {ages.index.name or 'row'} {at}") for at, age in ages.items()]
    return pd.Series(np.array(days), index=ages.index, name=ages.name)


def _days(age: object, where: str) -> float:
    if isinstance(age, str):
        # NFKC turns the superscripts of 32⁺⁴ into 32+4.
        text = " ".join(unicodedata.normalize("NFKC", age).split())
        if not text:
            return np.nan
        if match := _AGE.fullmatch(text):
            return 7 * int(match["weeks"]) + int(match["days"] or 0)
    elif pd.isna(age) is True:
        return np.nan
    raise InputError(
        f"{age!r}{where} is not a gestational age. Write weeks and 0 to 6 days, as in '32+4' or "
        "'32w4d'; whole weeks are '32+0' or '32w'."
    )
