"""Equal values that a continuous model cannot give: repeated rows, heaps and coarse rounding.

Rows that are declared censored, or lie on a bound, are left out: the model expects their ties.
"""

import numpy as np
import pandas as pd
from scipy.special import bdtrc, pdtrc

from bayes_srgca._types import Floats, Ints
from bayes_srgca.checks.groups import bins, group_codes
from bayes_srgca.core.scale import Scale
from bayes_srgca.design.columns import row_name
from bayes_srgca.design.specification import Specification

#: The significance level. Every fit runs these tests, so clean data must almost never fail one.
_ALPHA = 1e-4
#: The chance of a tie is estimated from rows up to so many places apart, which are of like age.
_LAGS = 20
#: Among so many distinct rows, chance does not give each the same number of copies.
_MIN_DISTINCT = 20
#: Replicate measurements mostly differ. If visits with differing rows are fewer than this share of
#: those with equal rows, the equal rows are copies.
_MAX_REPLICATE_RATIO = 0.25
#: The expected number of ties is a rough estimate, so duplicates must exceed it by this factor.
_MIN_TIE_RATIO = 2
#: The share of the commonest value where normal data are rounded to 0.8 SDs.
_HEAP_SHARE = 0.3
#: Heaps are sought in age groups that are narrow, but have rows enough for a binomial test.
_HEAP_GROUP_ROWS, _MAX_HEAP_GROUPS = 40, 10
#: Clean data are far from `_HEAP_SHARE`, so this test can afford a laxer level.
_HEAP_ALPHA = 1e-3
#: Fewer values at one visit can be equal by rounding.
_MIN_TIES = 8
#: As few values as a rating scale has, with rows enough for each that the table is not just small.
_FEW_VALUES, _ROWS_PER_VALUE = 7, 4
#: Rounding makes the counts fall towards an end. A limit has over twice the rows of any of the next
#: five values, and enough of all rows to reach a centile that is drawn.
_LIMIT_RATIO, _LIMIT_NEIGHBOURS, _LIMIT_SHARE = 2, 5, 0.005


def repeated_rows(spec: Specification, data: pd.DataFrame) -> list[str]:
    """Return a message if more rows equal an earlier one than rounding explains."""
    name, measured = spec.response.column, _measured(spec, data)
    keys = [each for each in data if each != name]
    y, cell = data[name].to_numpy()[measured], group_codes(data, keys)[measured]
    order = np.lexsort((y, cell))
    is_copy = np.append(False, (np.diff(cell[order]) == 0) & (np.diff(y[order]) == 0))
    if not is_copy.any() or not np.ptp(y):
        return []
    distinct = order[~is_copy]
    copies = np.diff(np.append(np.flatnonzero(~is_copy), len(y)))
    visits = len(np.unique(cell[distinct[copies > 1]]))
    # A subject that is measured twice at a visit does not get the same value every time.
    replicates = len(distinct) - cell.max() - 1
    copied_visits = spec.subject and spec.time and replicates < _MAX_REPLICATE_RATIO * visits
    copied_table = len(distinct) >= _MIN_DISTINCT and np.gcd.reduce(copies) > 1
    time = data[spec.time].to_numpy()[measured] if spec.time else np.zeros(len(y))
    rest = y[distinct], cell[distinct], time[distinct], copies
    if not (copied_visits or copied_table or (not spec.response.step and _beyond_chance(*rest))):
        return []
    first = int(np.flatnonzero(is_copy)[order[is_copy].argmin()])
    pair = [row_name(data.index, measured[order[at]]) for at in (first, first - 1)]
    return [
        f"{is_copy.sum():,} of {len(data):,} rows are duplicates: they repeat an earlier row in "
        f"every column of the model, as {pair[0]} repeats {pair[1]}. Nothing was dropped. "
        "Duplicates make bands too narrow, and within a subject they shrink σ. If a merge made "
        "them, use data.drop_duplicates()."
    ]


def _beyond_chance(y: Floats, cell: Ints, time: Floats, copies: Ints) -> bool:
    """Whether too many distinct rows, sorted by their cell of equal predictors, have copies."""
    repeated = int(((copies > 1) & (y > y.min()) & (y < y.max())).sum())  # a limit collects ties
    # Chance gives a difference of zero no more often than some other difference within a cell.
    gaps = np.concatenate([(y[k:] - y[:-k])[cell[k:] == cell[:-k]] for k in range(1, _LAGS)])
    commonest_gap = np.unique(np.round(gaps / np.ptp(y), 9), return_counts=True)[1].max(initial=1)
    # Where cells are small, rows of neighbouring cells show how often two values are equal.
    order = np.lexsort((np.random.default_rng(0).random(len(y)), time))
    near, other = y[order], cell[order]
    pairs = [(near[k:] == near[:-k])[other[k:] != other[:-k]] for k in range(1, _LAGS)]
    rate = sum(each.sum() for each in pairs) / max(sum(map(len, pairs)), 1)
    sizes = np.bincount(cell, copies)
    expected = max(commonest_gap, rate * (sizes * (sizes - 1) / 2).sum())
    return bool(repeated > _MIN_TIE_RATIO * expected and pdtrc(repeated - 1, expected) < _ALPHA)


def coarse_response(spec: Specification, data: pd.DataFrame) -> list[str]:
    """Return a message if the response is coarsely rounded, or heaped at a limit."""
    data = data.iloc[_measured(spec, data)]
    y = data[spec.response.column].to_numpy()
    time = data[spec.time].to_numpy() if spec.time else np.zeros(len(y))
    if spec.time and is_tied_baseline(y, time):  # that gets a separate message
        y, time = y[time > time.min()], time[time > time.min()]
    if not len(y):
        return []
    return _few_values(spec, y) or _heaps_at_limits(spec, y) or _heap_by_age(spec, y, time)


def is_tied_baseline(y: Floats, time: Floats) -> bool:
    """Whether the first time has many rows, and all have the same value."""
    values = y[time == time.min(initial=np.inf)]
    return len(values) >= _MIN_TIES and not np.ptp(values)


def _measured(spec: Specification, data: pd.DataFrame) -> Ints:
    return np.flatnonzero(spec.response.observations(data).censored == 0)


def _few_values(spec: Specification, y: Floats) -> list[str]:
    count, name = len(np.unique(y)), spec.response.column
    if spec.response.step or count > min(_FEW_VALUES, len(y) / _ROWS_PER_VALUE):
        return []
    return [f"{name!r} is rounded or coded to only {count} distinct values. {_rounding_advice(y)}"]


def _heaps_at_limits(spec: Specification, y: Floats) -> list[str]:
    (values, counts), messages = np.unique(y, return_counts=True), []
    for bound, inward in zip(spec.response.bounds, (1, -1), strict=True):
        value, (count, *inner) = values[::inward][0], counts[::inward][: 1 + _LIMIT_NEIGHBOURS]
        # Scores that fall steeply from a bound leave the next value with the look of a heap.
        next_to_bound = abs(value - bound) < 1.5 * spec.response.step  # one step, but not two
        if next_to_bound or count < _LIMIT_SHARE * len(y):
            continue
        nearby = max(inner, default=count)
        if count > _LIMIT_RATIO * nearby and bdtrc(count - 1, count + nearby, 0.5) < _ALPHA:
            end, beyond = ("least", "lower") if inward > 0 else ("greatest", "higher")
            bounds = ", ".join([f"{value:g}", "None"][::inward])
            step = "" if spec.response.step else _step_argument(y)
            messages.append(
                f"{spec.response.column!r} is heaped at a limit: {count:,} rows have its {end} "
                f"value, {value:g}, and the next few values have at most {nearby:,} each. They are "
                "taken as exact, which distorts the centiles. If it is a limit of measurement, "
                f"flag those rows in a column and name it in censored=. If no value can be "
                f"{beyond}, give bounds=({bounds}){step and f', with {step} for a score'}."
            )
    return messages


def _heap_by_age(spec: Specification, y: Floats, time: Floats) -> list[str]:
    if spec.response.step:
        return []
    groups = {"the data as a whole": np.arange(len(y))}
    if spec.time:
        groups = bins(time, spec.time, min(max(len(y) // _HEAP_GROUP_ROWS, 1), _MAX_HEAP_GROUPS))
    for where, rows in groups.items():
        values, counts = np.unique(y[rows], return_counts=True)
        if bdtrc(counts.max() - 1, len(rows), _HEAP_SHARE) < _HEAP_ALPHA:
            return [
                f"{spec.response.column!r} is coarsely rounded or heaped: for {where} it has "
                f"{len(values):,} distinct values, and {counts.max() / len(rows):.0%} of the rows "
                f"have {values[counts.argmax()]:g}. {_rounding_advice(y)}"
            ]
    return []


def _rounding_advice(y: Floats) -> str:
    step = _step_argument(y)
    return (
        "The model is for a continuous response: its centiles fall between the recorded values, "
        "the shares below them are off, and σ can shrink onto the ties. "
        + (f"Give {step}." if step else "Give step= for rounding, or censored= for a limit.")
    )


def _step_argument(y: Floats) -> str:
    """Return words such as ``step=1`` if most values are tied, and all are multiples of a step."""
    values = np.unique(y)
    if not 1 < len(values) < len(y) / 2:
        return ""
    step = float(f"{np.diff(values).min():.6g}")
    return "" if Scale(step=step).off_grid(values).any() else f"step={step:g}"
