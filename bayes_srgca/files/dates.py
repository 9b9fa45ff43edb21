"""Ages from dates of birth and of visit."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import get_column, label, row_name
from bayes_srgca.design.spelling import is_missing
from bayes_srgca.errors import DataWarning, InputError, warn

#: Days in each unit of age. The month and the year are those of WHO's standards.
UNITS = {"days": 1.0, "weeks": 7.0, "months": 30.4375, "years": 365.25}
ORDERS = ("dmy", "mdy", "ymd")

# How the months' names start in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei",
    "jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out", "nov",
    "dec|dez|déc|dic",
)  # fmt: skip
_CLOCK = re.compile(
    r"[t ,:]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|([+-])(\d\d):?(\d\d)?)?$"
)
# Excel's count of days from 1970 to 2064. Until 2030, those of Stata, SAS and R are lower.
_EXCEL_DAYS = (25569, 60000)
# Year-first is a rare reading of 03/04/05, and is dropped if it makes anybody older than this.
_MAX_AGE_DAYS = 60 * 365
# With fewer dates of each spelling, their split at the 12th may be chance.
_MIN_SWAPPED = 3


def with_age(
    frame: pd.DataFrame, names: Sequence[str], unit: str, order: str | None
) -> pd.DataFrame:
    """Return `frame` with the time from the first to the second column of `names` as ``age``."""
    columns = [get_column(frame, name) for name in names]
    age = _days_between(*_read_dates(columns, order)) / UNITS[unit]
    if (age < 0).any():
        warn(
            f"In {(age < 0).sum():,} row(s), {names[1]!r} is before {names[0]!r}, so the age is "
            f"negative (first: {row_name(frame.index, int((age < 0).argmax()))}). Check the "
            "dates, and that age_from names the birth first.",
            DataWarning,
        )
    name = "age"
    if name in frame:
        name = f"age_{unit}"
        if name in frame:
            raise InputError(f"The table has columns 'age' and {name!r} already. Rename one.")
        warn(f"The table has a column 'age', so the age from dates is {name!r}.", DataWarning)
    return frame.assign(**{name: age.astype(np.int64) if (age % 1 == 0).all() else age})


class _Moments(NamedTuple):
    """Dates and times as written, and each one's offset from UTC; NaT where there is none."""

    written: np.ndarray
    offsets: np.ndarray


def _days_between(birth: _Moments, visit: _Moments) -> np.ndarray:
    """Return the time that passed where both have a time of day, and otherwise calendar days.

    Midnight counts as no time of day, since frames and workbooks store a plain date so. Time zones
    count only where both have one.
    """
    born, seen = (each.written.astype("datetime64[D]") for each in (birth, visit))
    timed = (birth.written != born) & (visit.written != seen)
    shift = visit.offsets - birth.offsets
    elapsed = (
        visit.written - birth.written - np.where(np.isnat(shift), np.timedelta64(0, "s"), shift)
    )
    return np.where(timed, elapsed, seen - born) / np.timedelta64(1, "D")


class _Dates:
    """A column's distinct values, and the dates that they are under each order."""

    def __init__(self, column: pd.Series, orders: Sequence[str]) -> None:
        self.column = column
        self._codes, distinct = pd.factorize(column)
        self.texts = [label(value).strip().lower() for value in distinct]
        self.readings = {order: [_date(text, order) for text in self.texts] for order in orders}

    def failures(self, order: str) -> list[int]:
        pairs = enumerate(zip(self.texts, self.readings[order], strict=True))
        return [at for at, (text, date) in pairs if date is None and not is_missing(text)]

    def values(self, order: str) -> _Moments:
        dates = [*self.readings[order], None]  # a missing value has the code −1
        written = np.array([date and date.replace(tzinfo=None) for date in dates], "datetime64[s]")
        offsets = np.array([date and date.utcoffset() for date in dates], "timedelta64[s]")
        return _Moments(written[self._codes], offsets[self._codes])

    def place(self, at: int) -> str:
        row = int(np.argmax(self._codes == at))
        where = row_name(self.column.index, row)
        return f"Column {self.column.name!r} has {label(self.column.iloc[row])!r} on {where}"


def _read_dates(columns: list[pd.Series], order: str | None) -> list[_Moments]:
    """Read two columns in the one order of day, month and year that suits both."""
    orders = [order] if order else list(ORDERS)
    both = [_Dates(column, orders) for column in columns]
    failures = {each: sum(len(dates.failures(each)) for dates in both) for each in orders}
    best = min(orders, key=failures.__getitem__)
    for dates in both:
        if failed := dates.failures(best):
            assumed = f" in the order {best}" if order or len(set(failures.values())) > 1 else ""
            raise InputError(
                f"{dates.place(failed[0])}, which is no date{assumed}. Write it as the others or "
                "as 2024-03-31 (in a workbook, format the cell as a date), or list it in the "
                "option missing."
            )
    for other in (each for each in orders if each != best and not failures[each]):
        if other == "ymd" and not _could_be_meant(both, other):
            continue
        for dates in both:
            pairs = enumerate(zip(dates.readings[best], dates.readings[other], strict=True))
            for at, (one, two) in pairs:
                if one != two:
                    raise InputError(
                        f"{dates.place(at)}, which may be {one:%d %B %Y} or {two:%d %B %Y}, and "
                        "no other date tells day, month and year apart. Say which with the option "
                        f'date_order="{best}" or date_order="{other}".'
                    )
    for dates in both:
        _warn_of_swaps(dates)
    return [dates.values(best) for dates in both]


def _could_be_meant(both: list[_Dates], order: str) -> bool:
    """Tell whether an order puts every visit after its birth, and none decades after."""
    days = _days_between(*(dates.values(order) for dates in both))
    return not ((days < 0) | (days > _MAX_AGE_DAYS)).any()


def _warn_of_swaps(dates: _Dates) -> None:
    """Warn where a spreadsheet of another country converted only the dates that it misread."""
    converted = [text for text in dates.texts if re.match(r"\d{4}-\d\d-\d\d", text)]
    left = [re.match(r"(\d\d?)[-/.](\d\d?)[-/.]", text) for text in dates.texts]
    largest = [max(int(found[1]), int(found[2])) for found in left if found]
    days = [int(text[8:10]) for text in converted]
    if min(len(days), len(largest)) >= _MIN_SWAPPED and max(days) <= 12 < min(largest):
        warn(
            f"In column {dates.column.name!r}, just the dates with a day above 12 are spelt "
            "otherwise than the rest. A spreadsheet leaves that when it has swapped day and "
            "month in the rest. Check them against the source.",
            DataWarning,
        )


def _date(text: str, order: str) -> datetime.datetime | None:
    """Read a date in lower case. `order` holds only where the text itself leaves it open."""
    if re.fullmatch(r"\d{5}(\.\d+)?", text) and _EXCEL_DAYS[0] <= float(text) < _EXCEL_DAYS[1]:
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(days=float(text))
    time, offset = datetime.timedelta(), None
    if clock := _CLOCK.search(text):
        hour, minute, second, half, zone, sign, zone_hours, zone_minutes = clock.groups()
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        time = datetime.timedelta(hours=hours, minutes=int(minute), seconds=float(second or 0))
        if zone:
            offset = datetime.timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
            offset = -offset if sign == "-" else offset
        text = text[: clock.start()]
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not parts[0].isdigit():
        order = "mdy"
    elif not parts[1].isdigit():
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    number = next((at for at, name in enumerate(_MONTHS, 1) if re.match(name, month)), month)
    if len(year) not in (2, 4) or len(day) > 2 or len(month) > 12:
        return None
    try:
        full = int(year)
        if len(year) == 2:  # the latest such year up to the next, as a due date may be in it
            latest = datetime.date.today().year + 1
            full = latest - (latest - full) % 100
        tzinfo = None if offset is None else datetime.timezone(offset)
        return datetime.datetime(full, int(number), int(day), tzinfo=tzinfo) + time
    except (ValueError, OverflowError):
        return None
