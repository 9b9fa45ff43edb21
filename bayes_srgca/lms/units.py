"""The unit of a table's time, where the table itself shows it."""

import re

import numpy as np

from bayes_srgca._types import Floats

_SPELLINGS = {
    "days": "days?",
    "weeks": "weeks?|wks?",
    "months": "months?|mos?",
    "years": "years?|yrs?",
}
# Two years of days. Tables by week or by month do not have so many rows.
_MIN_DAILY_SPAN = 730


def named_unit(heading: str) -> str | None:
    """Return the one unit of time in a heading such as ``Agemos``, ``Day`` or ``Age (years)``."""
    named = [
        unit
        for unit, spelling in _SPELLINGS.items()
        if re.search(rf"(^|[^a-z]|age|in)({spelling})($|[^a-z])", heading.lower())
    ]
    return named[0] if len(named) == 1 else None


def is_daily(heading: str, times: Floats) -> bool:
    """Tell whether a curve has a row for each day of age, as WHO's have."""
    unit = named_unit(heading)
    if unit != "days" and (unit is not None or "age" not in heading.lower()):
        return False
    consecutive = times[0] % 1 == 0 and np.isin(np.diff(times), (0, 1)).all()
    return bool(consecutive and np.ptp(times) >= _MIN_DAILY_SPAN)
