"""Wild values of an age or another numeric predictor."""

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.wild.responses import resolution

#: A predictor with fewer distinct values is an indicator, or the levels of a design.
_MIN_DISTINCT = 4
#: A greater share of the rows is a part of the study.
_MAX_SHARE = 0.25
#: A gap is wide if it exceeds this many times the spread of so many values next to it. A skewed
#: predictor thins out by degrees, and has no such gap.
_GAP_RATIO, _NEAREST = 4, 10
#: The least gaps, as shares of the others' range: before any value, and before one whose responses
#: are like the whole table's.
_WIDE_GAP, _NARROW_GAP = 1.0, 0.15
#: A design has at most this many times. As many distinct values beyond a gap are a cohort.
_DESIGN_LEVELS = 15
_REPEATS = 3
#: A thin stretch at an end has this many times the spacing of the values before it.
_THIN = 10


def wild_predictors(x: Floats, y: Floats, subject: Ints | None) -> Bools:
    """Return the rows whose `x` lies beyond a gap, or has no bearing on their response `y`."""
    wild = np.full(len(x), False)
    if len(np.unique(x)) < _MIN_DISTINCT:
        return wild
    for sign in (1, -1):
        rows = np.flatnonzero(~wild)
        ids = None if subject is None else subject[rows]
        wild[rows] = _upper_end(sign * x[rows], y[rows], ids)
    values, counts = np.unique(x[~wild], return_counts=True)
    for at in {0, len(values) - 1, int(counts.argmax())}:
        if _REPEATS <= counts[at] <= _MAX_SHARE * len(x):
            rows = np.flatnonzero(~wild)
            wild[rows] = _strays(x[rows], y[rows], x[rows] == values[at])
    return wild


def _upper_end(x: Floats, y: Floats, subject: Ints | None) -> Bools:
    ordered = np.sort(x)[::-1]
    most = max(int(_MAX_SHARE * len(x)), 1)
    gaps, edges = ordered[:most] - ordered[1 : most + 1], ordered[1 : most + 1]
    ranges = edges - ordered[-1 - most // 2]  # which wild values at the other end do not stretch
    nearest = ordered[np.minimum(np.arange(1, most + 1) + _NEAREST, len(x) // 2)]
    wide = (gaps > _GAP_RATIO * (edges - nearest)) & (gaps > _NARROW_GAP * ranges)
    wide = (wide | (gaps > _GAP_RATIO * ranges)) & (ranges > 0)
    # Whole weeks or years are tied, and a step between them is no gap.
    for at in np.flatnonzero(wide & (gaps > _GAP_RATIO * resolution(x)))[::-1]:
        beyond = x > edges[at]
        if _is_wild(x, y, subject, beyond, gaps[at] > _WIDE_GAP * ranges[at]):
            return beyond
    # Ages in months among ages in years leave no gap, only a thin stretch.
    counts = np.arange(1, most + 1)
    outer = (ordered[0] - edges) / counts
    inner = (edges - ordered[2 * most]) / (2 * most - counts)
    thin = (counts >= _REPEATS) & (inner > 0) & (outer > _THIN * inner)
    if thin.any():
        cost = counts[thin] * np.log(outer[thin]) + (2 * most - counts[thin]) * np.log(inner[thin])
        beyond = x > edges[thin][cost.argmin()]
        return beyond & (_table_like(y, beyond) and _strays(x, y, beyond).any())
    return np.full(len(x), False)


def _is_wild(x: Floats, y: Floats, subject: Ints | None, beyond: Bools, far: bool) -> bool:
    """Tell values `beyond` a gap from a late visit or an older cohort."""
    count, distinct = int(beyond.sum()), len(np.unique(x[beyond]))
    levels = np.unique(x[~beyond], return_counts=True)[1]
    if len(levels) < _MIN_DISTINCT - 1:
        return False
    if _strays(x, y, beyond).any():
        return True
    planned = len(levels) <= _DESIGN_LEVELS and count >= distinct * float(np.median(levels)) / 4
    if subject is not None and distinct == 1:
        planned |= 2 * len(np.unique(subject[beyond])) > len(np.unique(subject))
    ranks, table_like = _ranks(y, beyond)[beyond], _table_like(y, beyond)
    if planned or (distinct >= _DESIGN_LEVELS and not (far and table_like)):
        return False
    # A response beyond all the others bears out a value that is beyond all the others.
    borne_out = np.median(np.abs(ranks - 0.5)) == 0.5
    return not borne_out and (far or (table_like and count >= _REPEATS * distinct))


def _table_like(y: Floats, suspect: Bools) -> bool:
    """Whether the responses of the `suspect` rows could be a sample of all, by their mean rank."""
    return bool(
        abs(_ranks(y, suspect)[suspect].mean() - 0.5) < max(2.5 / np.sqrt(12 * suspect.sum()), 0.1)
    )


def _strays(x: Floats, y: Floats, suspect: Bools) -> Bools:
    """Return the `suspect` rows, if their responses scatter over the table's range.

    That says something only where their neighbours' responses do not. If some of them are like
    their neighbours, and more than chance would give, those stay.
    """
    ranks, none = _ranks(y, suspect), np.full(len(x), False)
    others = np.flatnonzero(~suspect)
    distance = np.abs(x[others] - np.median(x[suspect]))
    count = min(max(_NEAREST, int(np.sqrt(len(others)))), len(others) - 1)
    near = ranks[others[distance <= np.partition(distance, count)[count]]]
    low, middle, high = np.quantile(near, [0.25, 0.5, 0.75])
    reach = 2 * (high - low) + 0.03
    covered = min(middle + reach, 1) - max(middle - reach, 0)
    strays = suspect & (np.abs(ranks - middle) > reach)
    if covered > 0.6 or strays.sum() < max(_REPEATS, suspect.sum() / 4):
        return none
    if np.ptp(np.quantile(ranks[strays], [0.1, 0.9])) < (1 - covered) / 5:
        return none
    expected = strays.sum() * covered / (1 - covered)
    return suspect if suspect.sum() - strays.sum() <= 2 * expected + 2 else strays


def _ranks(y: Floats, suspect: Bools) -> Floats:
    """Return the share of the other rows' responses that lie below each response."""
    others = np.sort(y[~suspect])
    return (np.searchsorted(others, y) + np.searchsorted(others, y, side="right")) / 2 / len(others)
