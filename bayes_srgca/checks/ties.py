"""Equal values that a continuous model cannot give: repeated rows, and coarse rounding."""

import numpy as np
import pandas as pd
from scipy.special import bdtrc, pdtrc

from bayes_srgca._types import Floats, Ints
from bayes_srgca.checks.groups import bins, group_codes
from bayes_srgca.design.columns import row_name
from bayes_srgca.design.specification import Specification

_FALSE_ALARMS = 1e-4
_LAGS = 20
_LEAST_DISTINCT = 20
#: The share of the commonest value where normal data are rounded to 0.8 SDs.
_HEAP = 0.3
_FEW_VALUES = 7


def repeated_rows(spec: Specification, data: pd.DataFrame) -> list[str]:
    """Return a message if more rows equal an earlier one than rounding explains."""
    name = spec.response.column
    keys = [each for each in data if each != name]
    y, cell = data[name].to_numpy(), group_codes(data, keys)
    order = np.lexsort((y, cell))
    again = np.append(False, (np.diff(cell[order]) == 0) & (np.diff(y[order]) == 0))
    if not again.any():
        return []
    distinct = order[~again]
    copies = np.diff(np.append(np.flatnonzero(~again), len(y)))
    visits = len(np.unique(cell[distinct[copies > 1]]))
    # A subject that is measured twice at a visit does not get the same value every time.
    by_visit = spec.subject and spec.time and len(distinct) - cell.max() - 1 < visits / 4
    all_alike = len(distinct) >= _LEAST_DISTINCT and np.gcd.reduce(copies) > 1
    time = data[spec.time].to_numpy() if spec.time else np.zeros(len(y))
    if not (
        by_visit or all_alike or _beyond_chance(y[distinct], cell[distinct], time[distinct], copies)
    ):
        return []
    first = int(np.flatnonzero(again)[order[again].argmin()])
    pair = [row_name(data.index, order[at]) for at in (first, first - 1)]
    return [
        f"{again.sum():,} of {len(y):,} rows are duplicates: they repeat an earlier row in every "
        f"column of the model, as {pair[0]} repeats {pair[1]}. Nothing was dropped. Duplicates "
        "make bands too narrow, and within a subject they shrink σ. If a merge made them, use "
        "data.drop_duplicates()."
    ]


def _beyond_chance(y: Floats, cell: Ints, time: Floats, copies: Ints) -> bool:
    """Whether too many distinct rows, sorted by their cell of equal predictors, have copies."""
    repeated = int(((copies > 1) & (y > y.min()) & (y < y.max())).sum())  # a limit collects ties
    # Chance gives a difference of zero no more often than some other difference within a cell.
    gaps = np.concatenate([(y[k:] - y[:-k])[cell[k:] == cell[:-k]] for k in range(1, _LAGS)])
    rival = np.unique(np.round(gaps / np.ptp(y), 9), return_counts=True)[1].max(initial=1)
    # Where cells are small, rows of neighbouring cells show how often two values are equal.
    order = np.lexsort((np.random.default_rng(0).random(len(y)), time))
    near, other = y[order], cell[order]
    pairs = [(near[k:] == near[:-k])[other[k:] != other[:-k]] for k in range(1, _LAGS)]
    rate = sum(each.sum() for each in pairs) / max(sum(map(len, pairs)), 1)
    sizes = np.bincount(cell, copies)
    expected = max(rival, rate * (sizes * (sizes - 1) / 2).sum())
    return bool(repeated > 2 * expected and pdtrc(repeated - 1, expected) < _FALSE_ALARMS)


def coarse_response(spec: Specification, data: pd.DataFrame) -> list[str]:
    """Return a message if the response has few values, or one value takes much of an age group."""
    name = spec.response.column
    y = data[name].to_numpy()
    harm = (
        "The model is for a continuous response: its centiles fall between the recorded values, "
        "the shares below them are off, and σ can shrink onto the ties. Use unrounded values if "
        "there are any."
    )
    if (count := len(np.unique(y))) <= min(_FEW_VALUES, len(y) / 4):
        return [f"{name!r} is rounded or coded to only {count} distinct values. {harm}"]
    groups = {"the data as a whole": np.arange(len(y))}
    if spec.time:
        time = data[spec.time].to_numpy()
        if np.ptp(y[time == time.min()]) == 0:  # a fixed baseline has a message of its own
            y, time = y[time > time.min()], time[time > time.min()]
        groups = bins(time, spec.time, min(max(len(y) // 40, 1), 10)) if len(y) else {}
    for where, rows in groups.items():
        values, counts = np.unique(y[rows], return_counts=True)
        if bdtrc(counts.max() - 1, len(rows), _HEAP) < 10 * _FALSE_ALARMS:
            return [
                f"{name!r} is coarsely rounded, or heaped at a limit: for {where} it has "
                f"{len(values):,} distinct values, and {counts.max() / len(rows):.0%} of the rows "
                f"have {values[counts.argmax()]:g}. {harm}"
            ]
    return []
