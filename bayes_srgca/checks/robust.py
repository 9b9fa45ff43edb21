"""A centre and a spread from medians of neighbouring rows, found without a fit.

A fit cannot be asked which values are wild: it widens σ, thickens its tails or bends its curve
until they look ordinary.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Floats, Ints

#: A bin's median survives four wild values among nine rows; a spread needs more rows.
_CENTRE_ROWS, _SCALE_ROWS = 9, 30
#: Bins grow as the root of the rows, and those of the spread are this much wider, as it is noisier.
_SCALE_BIN_FACTOR = 3
#: More bins would add time, and no detail that a growth curve has.
_MAX_BINS = 200
#: The quantile of |residuals| that measures their spread. Ties make a median zero too readily.
_SCALE_QUANTILE = 0.75
#: Straight lines between medians miss a bend. Their error is taken as this share of the rise from
#: the nearest median, and is added to the SD, so that a steep end does not look wild.
_INTERPOLATION_ERROR = 0.25
#: Where most values are tied, so many others give a median that two wild ones cannot set.
_MIN_UNTIED = 5


def robust_scale(y: Floats, numbers: Sequence[Floats], group: Ints) -> tuple[Floats, Floats]:
    """Return each row's typical value, and the robust SD about it.

    Each large group has a separate curve and spread along the first of `numbers`, and the small
    groups share one. Further `numbers` and the groups add their effects.
    """
    counts = np.bincount(group)
    pooled = np.where(counts[group] >= _SCALE_ROWS, group, -1)
    time = numbers[0] if numbers else np.zeros(len(y))
    parts = [
        rows[np.argsort(time[rows], kind="stable")]
        for rows in pd.Series(pooled).groupby(pooled).indices.values()
    ]
    residual, curve_error = y.copy(), np.zeros(len(y))
    orders = [np.argsort(x, kind="stable") for x in numbers[1:]]
    for _ in range(2):  # the second pass takes up the bends that the first cut across
        for x, rows in [*((time, part) for part in parts), *zip(numbers[1:], orders, strict=True)]:
            curve, rise = _median_curve(x[rows], residual[rows])
            residual[rows] -= curve
            curve_error[rows] = np.hypot(curve_error[rows], _INTERPOLATION_ERROR * rise)
        if (small := pooled < 0).any():
            residual[small] -= pd.Series(residual[small]).groupby(group[small]).transform("median")
    scale = np.empty(len(y))
    for rows in parts:
        distances = np.abs(residual[rows if len(rows) >= _SCALE_ROWS else slice(None)])
        if len(distances) > len(rows):
            scale[rows] = np.quantile(distances, _SCALE_QUANTILE)
        else:
            size = max(_SCALE_ROWS, int(_SCALE_BIN_FACTOR * np.sqrt(len(rows))))
            at, sizes = _binned(time[rows], distances, size, _SCALE_QUANTILE)
            scale[rows] = np.interp(time[rows], at, sizes)
    scale /= ndtri((1 + _SCALE_QUANTILE) / 2)
    # Where most values are equal, the step to the next one is all that is known of the spread.
    distinct = np.unique(y)
    gaps = np.diff(distinct, prepend=distinct[0], append=distinct[-1])
    step = np.minimum(gaps[1:-2], gaps[2:-1]) if len(distinct) > 2 else gaps.max(keepdims=True)
    floor = max(np.median(step) / 2, 1e-12 * np.abs(y).max())
    tied = scale < floor
    untied = np.abs(residual[tied & (np.abs(residual) > floor)])
    if len(untied) >= _MIN_UNTIED:
        scale[tied] = np.median(untied)
    return y - residual, np.hypot(np.maximum(scale, floor), curve_error)


def _median_curve(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Join the medians of bins of sorted x; also return the rise from the nearest of them."""
    at, medians = _binned(x, y, max(_CENTRE_ROWS, int(np.sqrt(len(x)))), 0.5)
    if len(at) == 1:
        return np.full(len(x), medians[0]), np.zeros(len(x))
    left = np.clip(np.searchsorted(at, x) - 1, 0, len(at) - 2)
    slope = (np.diff(medians) / np.diff(at))[left]
    nearest = np.minimum(np.abs(x - at[left]), np.abs(x - at[left + 1]))
    return medians[left] + slope * (x - at[left]), np.abs(slope) * nearest


def _binned(x: Floats, y: Floats, size: int, share: float) -> tuple[Floats, Floats]:
    """Return the median x and a quantile of y in bins of sorted x; equal x stay together."""
    size, cuts = max(size, len(x) // _MAX_BINS), [0]
    while cuts[-1] + size < len(x):
        cut = int(np.searchsorted(x, x[cuts[-1] + size - 1], side="right"))
        if len(x) - cut < size / 2:
            break
        cuts.append(cut)
    starts, counts = np.array(cuts), np.diff([*cuts, len(x)])
    ordered = y[np.lexsort((y, np.repeat(starts, counts)))]
    middle, place = starts + (counts - 1) / 2, starts + (counts - 1) * share
    return np.interp(middle, np.arange(len(x)), x), np.interp(place, np.arange(len(x)), ordered)
