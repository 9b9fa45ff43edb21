"""Warn of scores that point to a data-entry error, or to other units than the table's.

Scores alone do not show which column is at fault: infants weighed in pounds look like older
children, and starving ones like younger children. So a warning gives the ranges of both columns,
and a factor only for ages that the table does not cover as they stand.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats
from bayes_srgca.design.columns import row_name
from bayes_srgca.errors import DataWarning, warn
from bayes_srgca.files.dates import UNITS
from bayes_srgca.lms.boxcox import BoxCox

if TYPE_CHECKING:
    from bayes_srgca.lms.published import Places, Published

# WHO's software flags most of its indicators beyond this z-score.
_MAX_PLAUSIBLE_Z = 5.0
# Cole's formula bounds z on one side, at −1/(L·S), however far out the measurement is. So CDC flags
# by a modified z-score, whose unit is half the distance from the median to z = ±2. A table of an
# unknown measure gets the widest of its limits, which are those of weight.
_MODIFIED_Z_LIMITS = (-5.0, 8.0)
# The usual limit of the normal range.
_NORMAL_Z = 2.0
# Whole samples are seldom twice or half the median. A kilogram is 2.2 pounds, an inch 2.54 cm.
_MAX_MEDIAN_RATIO = 2.0
# Fewer rows than this are individuals, and say nothing as a sample.
_MIN_SAMPLE = 5
# Years taken for months fill a twelfth of a table, and months taken for days less.
_START_SHARE = 0.1
# Above z = 2 lie 2% of a matching sample, and 16% of one that is a whole SD larger.
_MAX_HIGH_SHARE = 0.2
# Ages end where a table does if they come within this share of its last age.
_END_TOLERANCE = 0.02
# One or two ages are a look-up, and have no span to compare.
_MIN_DISTINCT_AGES = 3

_CONVERSION = (
    "adapt() converts other units, with per for the time and response_per for the measure."
)


def warn_of_scores(
    table: "Published", index: pd.Index, places: "Places", y: Floats, z: Floats
) -> None:
    """Warn once, of all that is odd about the scores `z` of the measurements `y`."""
    usable = places.complete & (y > 0)
    if not usable.any():
        return
    findings = [
        _implausible_rows(table, index, places, y, z),
        _far_from_median(table, places, y, z),
        _high_at_the_start(table, places.times[usable], z),
    ]
    unit = _likely_unit(table, places, y, z, usable)
    if not any(findings) and unit is None:
        return
    findings.append(_age_ranges(table, places.times[usable]))
    if unit is not None:
        findings.append(_unit_advice(table, unit))
    else:
        findings += [_response_ranges(table, places, y, z), f"Check the rows; {_CONVERSION}"]
    warn(" ".join(filter(None, findings)), DataWarning)


def warn_of_times(table: "Published", times: Floats) -> None:
    """Warn of ages, with no measurements, that would span the table if their unit were larger."""
    if not len(times) or not _at_the_start(table, times):
        return
    present = UNITS.values() if table.unit is None else [UNITS[table.unit] * table.per]
    ends = np.array([times.max() * larger / days for larger in UNITS.values() for days in present])
    spans = np.isclose(ends, table.span[1], rtol=_END_TOLERANCE, atol=0).any()
    if spans and len(np.unique(times)) >= _MIN_DISTINCT_AGES:
        warn(
            f"{_age_ranges(table, times)} In a larger unit, these ages would end just where the "
            "table does. Check that the unit is the same; adapt(per=...) converts another.",
            DataWarning,
        )


def _implausible_rows(
    table: "Published", index: pd.Index, places: "Places", y: Floats, z: Floats
) -> str:
    flagged = np.abs(z) > (np.inf if table.cdc_limits else _MAX_PLAUSIBLE_Z)
    limits = table.cdc_limits or _MODIFIED_Z_LIMITS
    for limit in limits if table.distribution.family == "LMS" else ():
        side = np.sign(limit)
        rows = np.flatnonzero(side * z > _NORMAL_Z)
        values = table.parameters(places.take(rows))
        # By Cole's formula, also where CDC's extended BMI has another centile at z = 2.
        half_distance = np.abs(BoxCox().quantiles(2 * side, values) - values[1]) / 2
        flagged[rows] |= np.abs(y[rows] - values[1]) > abs(limit) * half_distance
    if not flagged.any():
        return ""
    first = int(flagged.argmax())
    median = table.parameters(places.take(slice(first, first + 1)))[1, 0]
    return (
        f"{table.response!r} is implausible for {table.name} in {flagged.sum():,} of {len(y):,} "
        f"rows (first: {y[first]:g} in {row_name(index, first)}, where the median is {median:.4g} "
        f"and z is {z[first]:,.1f})."
    )


def _far_from_median(table: "Published", places: "Places", y: Floats, z: Floats) -> str:
    if _mostly_normal(z) or len(scored := np.flatnonzero(~np.isnan(z))) < _MIN_SAMPLE:
        return ""
    ratio = np.median(y[scored] / table.parameters(places.take(scored))[1])
    if 1 / _MAX_MEDIAN_RATIO <= ratio <= _MAX_MEDIAN_RATIO:
        return ""
    return f"{table.response!r} is typically {ratio:.3g} times the table's median."


def _high_at_the_start(table: "Published", times: Floats, z: Floats) -> str:
    """Describe the sign that ages in too large a unit leave on a measure as flat as BMI."""
    if not _at_the_start(table, times):
        return ""
    high, scored = (z > _NORMAL_Z).sum(), (~np.isnan(z)).sum()
    if high < _MIN_SAMPLE or high <= _MAX_HIGH_SHARE * scored:
        return ""
    return (
        f"All ages lie at the start of the table, and {high:,} of {scored:,} z-scores are above "
        f"{_NORMAL_Z:g}."
    )


def _likely_unit(
    table: "Published", places: "Places", y: Floats, z: Floats, usable: Bools
) -> str | None:
    """Return the unit in which the table covers the ages, if it covers few of them as given.

    The scores only veto: rows may simply be of other ages than the table's.
    """
    half = usable.sum() / 2
    if table.unit is None or (~np.isnan(z)).sum() >= half:
        return None
    if _mostly_normal(z[places.times != 0]):  # birth is 0 in any unit
        return None
    scores = {
        unit: table.scores(places._replace(times=places.times * _per(table, unit) / table.per), y)
        for unit in UNITS
    }
    covered = {unit: (~np.isnan(each)).sum() for unit, each in scores.items()}
    best, second = sorted(covered, key=covered.__getitem__, reverse=True)[:2]
    clear = covered[best] > max(half, covered[second]) and _mostly_normal(scores[best])
    return best if clear else None


def _unit_advice(table: "Published", unit: str) -> str:
    given = "" if table.per == 1 else f", in place of per={table.per:.6g}"
    return (
        f"Most rows lie outside it, and read as {unit} they lie within. If {table.time!r} is in "
        f"{unit}, adapt the table with per={_per(table, unit):.6g}{given}."
    )


def _per(table: "Published", unit: str) -> float:
    """Return how many of the table's units make one `unit`."""
    assert table.unit is not None
    return UNITS[unit] / UNITS[table.unit]


def _mostly_normal(z: Floats) -> bool:
    size = np.abs(z)
    return bool(np.count_nonzero(size <= _NORMAL_Z) > np.count_nonzero(size > _NORMAL_Z))


def _at_the_start(table: "Published", times: Floats) -> bool:
    low, high = table.span
    return bool(times.max() <= low + _START_SHARE * (high - low))


def _age_ranges(table: "Published", times: Floats) -> str:
    span = table.describe_span(*table.span)
    return f"{table.time!r} is {_range(times)}, and the table runs {span}."


def _response_ranges(table: "Published", places: "Places", y: Floats, z: Floats) -> str:
    scored = np.flatnonzero(~np.isnan(z))
    medians = table.parameters(places.take(scored))[1]
    return (
        f"{table.response!r} is {_range(y[scored])}, and the table's median for those rows "
        f"{_range(medians, digits=4)}."
    )


def _range(values: Floats, digits: int = 6) -> str:
    return " to ".join(dict.fromkeys(f"{end:.{digits}g}" for end in (values.min(), values.max())))
