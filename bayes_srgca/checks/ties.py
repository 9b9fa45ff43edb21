"""Equal values that a continuous model cannot give: repeated rows, heaps and coarse rounding.

Rows that are declared censored, or lie on a bound, are left out: the model expects their ties.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc, pdtrc

from bayes_srgca._types import Floats, Ints
from bayes_srgca.checks.groups import bins, group_codes
from bayes_srgca.core.scale import Scale
from bayes_srgca.design.columns import row_name
from bayes_srgca.design.flagged import OFF_GRID_SHARE, stands_apart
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
#: On a grid, the counts end at a limit if their trend gives the next, empty step so many rows.
_MISSING_ROWS = 20
#: A table has at most so many codes at one end, as for "refused" and "not known". The gap
#: before them is wider than so many further ones together, which chance gives once in 2¹⁰ tables.
_MAX_CODES, _CODE_GAPS = 3, 10
#: A step is sought among the distances from the commonest value to so many of its neighbours.
_STEPS_TRIED = 30


class Heap(NamedTuple):
    """The `count` of rows that have an extreme `value`, and the most at any `nearby` value.

    `inward` is 1 for the least value and −1 for the greatest. One that stands `apart` from all the
    others is no limit: it is a code, or stands in for values beyond a limit.
    """

    value: float
    inward: int
    count: int  # type: ignore[assignment]
    nearby: int
    apart: bool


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


def heaped_ends(y: Floats, scale: Scale) -> list[Heap]:
    """Return the ends at which measured values stop, where they should thin out."""
    (values, counts), heaps = np.unique(y, return_counts=True), []
    for bound, inward in zip(scale.bounds, (1, -1), strict=True):
        value, (count, *inner) = values[::inward][0], counts[::inward][: 1 + _LIMIT_NEIGHBOURS]
        # Scores that fall steeply from a bound leave the next value with the look of a heap.
        next_to_bound = abs(value - bound) < 1.5 * scale.step  # one step, but not two
        if next_to_bound or count < _LIMIT_SHARE * len(y) or not inner:
            continue
        nearby = max(inner)
        heaped = count > _LIMIT_RATIO * nearby and bdtrc(count - 1, count + nearby, 0.5) < _ALPHA
        if scale.step and len(inner) > 1:
            # A normal tail's log counts lie on a parabola.
            fall = min(count / inner[0], 1.0)
            heaped |= count * fall * min(fall * inner[1] / inner[0], 1.0) > _MISSING_ROWS
        if heaped:
            heaps.append(Heap(float(value), inward, int(count), int(nearby), _is_apart(y, inward)))
    return heaps


def _is_apart(y: Floats, inward: int) -> bool:
    """Whether the others stop short of an end, or of a few codes there, such as 98 and 99."""
    ends = np.unique(y)[::inward]
    negative, gaps = ends[ends < 0], np.abs(np.diff(ends))
    # Zero is a likelier floor than −1 or −2, but for a scale that runs as far to either side.
    codes = inward > 0 and 0 < len(negative) <= _MAX_CODES and not (negative % 1).any()
    if codes and ends[-1] > -2 * ends[0]:
        return True
    for at in range(1, min(_MAX_CODES, len(gaps) - _LIMIT_NEIGHBOURS + 1)):
        if gaps[at] > gaps[at + 1 :][:_CODE_GAPS].sum():
            return True
    heap = y == ends[0]
    return stands_apart(inward * ends[0], int(heap.sum()), inward * y[~heap], _ALPHA)


def _heaps_at_limits(spec: Specification, y: Floats) -> list[str]:
    response, messages = spec.response, []
    side = dict(zip((1, -1), np.isfinite(response.limits), strict=True))
    for value, inward, count, nearby, apart in heaped_ends(y, response):
        end, beyond = ("least", "lower") if inward > 0 else ("greatest", "higher")
        seen = f"{count:,} rows have its {end} value, {value:g}"
        if apart:
            messages.append(
                f"{response.column!r} is heaped on a value that stands apart from all the others: "
                f"{seen}. They are taken as exact, which distorts the centiles. If it is a code "
                "for a missing value, empty those cells. If it stands in for values beyond a "
                "limit, flag those rows in a column, and give censored= and limit=."
            )
        elif not side[inward] or count > _LIMIT_RATIO * nearby:  # flagged rows carry the trend on
            bounds = ", ".join([f"{value:g}", "None"][::inward])
            step = "" if response.step else _step_argument(y)
            shape = (
                f"is heaped at a limit: {seen}, and the next few have at most {nearby:,} each"
                if count > _LIMIT_RATIO * nearby
                else f"stops at a limit, where it should thin out: {seen}"
            )
            messages.append(
                f"{response.column!r} {shape}. The model does not know that, which distorts the "
                "centiles. If it is a limit of measurement, flag those rows in a column and name "
                f"it in censored=. If no value can be {beyond}, give bounds=({bounds})"
                f"{step and f', with {step} for a score'}."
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
    return f"step={step:g}" if (step := grid_step(y)) else ""


def grid_step(y: Floats, bounds: tuple[float, float] = (-np.inf, np.inf)) -> float:
    """Return the step of which nearly all values are multiples, if most are tied; else zero."""
    values, counts = np.unique(y, return_counts=True)
    if not 1 < len(values) < len(y) / 2:
        return 0.0
    allowed = OFF_GRID_SHARE / 2 * len(y)
    # The commonest value has a neighbour on the grid, though there may be strays in between.
    gaps = np.abs(values - values[counts.argmax()])
    for gap in np.sort(gaps[gaps > 1e-6 * np.ptp(values)])[:_STEPS_TRIED][::-1]:
        step = float(f"{gap:.6g}")
        scale = Scale(step=step, bounds=bounds)
        ends = np.array([end for end in bounds if np.isfinite(end)])
        if counts[scale.off_grid(values)].sum() <= allowed and not scale.off_grid(ends).any():
            return step
    return 0.0
