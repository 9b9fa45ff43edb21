"""Dates in SPSS, Stata and SAS files: numbers that only their display format marks as dates.

pyreadstat knows just some of the formats, and fails on a whole file for one date out of range.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import label, row_name
from bayes_srgca.errors import DataWarning, warn
from bayes_srgca.files.cells import Cell

_DAY = 86_400  # seconds
_FIRST, _END = np.datetime64("0001-01-01", "s"), np.datetime64("10000-01-01", "s")
_MAX_DURATION = (_END - _FIRST).astype(float)


class Calendar(NamedTuple):
    """How a program stores time. The patterns match a display format without its width.

    Attributes
    ----------
    origin : str
    dates : dict
        For each pattern of a date's format, the seconds in one stored unit.
    times : str
        The pattern of a time of day or a duration.
    time_unit : float
        The seconds in one stored unit of those.
    """

    origin: str
    dates: dict[str, float]
    times: str
    time_unit: float = 1.0


SPSS = Calendar("1582-10-14", {"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": 1}, "D?TIME")
STATA = Calendar("1960-01-01", {"%-?t?d.*": _DAY, "%-?t[cC].*": 0.001}, "%tcHH:MM(:SS)?", 0.001)
SAS = Calendar(
    "1960-01-01",
    {
        "(?i)DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON"
        "|JULIAN|(IS|E|B)8601DA|NLDATEW?|EURDF(DD|DE|MY|WDX|WKX)": _DAY,
        "(?i)DATETIME|DT(DATE|MONYY|WKDATX)|(DATE|MDY)AMPM|(IS|E|B)8601D[TNZ]|NLDATM|EURDFDT": 1,
    },
    "(?i)TIME|HHMM|TOD|TIMEAMPM|(IS|E|B)8601TM",
)


def as_dates(
    column: pd.Series, display: str | None, calendar: Calendar, missing: Collection[Cell]
) -> pd.Series:
    """Return a column as dates, times or durations, if its `display` format shows it so.

    A value outside the years 1 to 9999 is missing, with a warning unless it is among `missing`.
    """
    if column.dtype.kind not in "iuf":
        return column
    name = re.sub(r"[\d.]*$", "", display or "")
    units = [unit for pattern, unit in calendar.dates.items() if re.fullmatch(pattern, name)]
    if re.fullmatch(calendar.times, name):
        seconds = column * calendar.time_unit
        if seconds.dropna().between(0, _DAY, inclusive="left").all():
            return pd.to_datetime(seconds, unit="s").dt.time
        if not units:
            return _offsets(column, calendar.time_unit, (-_MAX_DURATION, _MAX_DURATION), missing)
    if not units:
        return column
    origin = np.datetime64(calendar.origin, "s")
    limits = (_FIRST - origin).astype(float), (_END - origin).astype(float)
    offsets = _offsets(column, units[0], limits, missing)
    return pd.Series(origin + offsets.to_numpy(), index=column.index, name=column.name)


def _offsets(
    column: pd.Series, unit: float, limits: tuple[float, float], missing: Collection[Cell]
) -> pd.Series:
    """Return the durations that a column counts, to the millisecond; `limits` are in seconds."""
    seconds = column.to_numpy(float) * unit
    beyond = (seconds < limits[0]) | (seconds >= limits[1])
    if (unknown := beyond & ~column.isin(list(missing)).to_numpy()).any():
        first = int(unknown.argmax())
        value = label(column.iloc[first])
        warn(
            f"Column {column.name!r} has {unknown.sum():,} value(s) outside the calendar, first "
            f"{value} on {row_name(column.index, first)}. They are read as missing. Correct them, "
            f"or confirm this with the option missing=[{value}].",
            DataWarning,
        )
    offsets = np.round(1000 * np.where(beyond, np.nan, seconds)).astype("timedelta64[ms]")
    return pd.Series(offsets, index=column.index, name=column.name)
