"""How numeric predictors go together: a covariate's typical value at each age, and its range."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import splev, splrep
from scipy.special import chdtrc

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.splines.placement import blended_knots

_MOST_BINS = 30
#: A bin has at least this many rows for its median, and this many for its range.
_MEDIAN_ROWS, _RANGE_ROWS = 8, 30
#: A covariate follows time if the ranks in its bins differ at this level.
_TREND_LEVEL = 1e-3
#: A bin's range is widened by this share at each end. Under 1 in 500 new rows then fall outside.
_MARGIN = 0.3
_TREND_POINTS = 80


class Trend(NamedTuple):
    """A covariate's typical `values` at some `times`, with straight lines between."""

    times: tuple[float, ...]
    values: tuple[float, ...]


class Envelope(NamedTuple):
    """The `lows` and `highs` of `column` in the bins of `along` that `cuts` separate."""

    along: str
    column: str
    cuts: tuple[float, ...]
    lows: tuple[float, ...]
    highs: tuple[float, ...]

    def outside(self, along: Floats, values: Floats) -> Bools:
        """Return which pairs of values lie outside."""
        at = np.searchsorted(self.cuts, along)
        return (values < np.take(self.lows, at)) | (values > np.take(self.highs, at))


def measure_trend(times: Floats, values: Floats) -> Trend | None:
    """Smooth the medians of bins of time; None if the covariate does not follow time."""
    from scipy.stats import rankdata

    parts = _bins(times, _MEDIAN_ROWS)[1]
    if len(parts) < 2 or not np.ptp(values):
        return None
    ranks = rankdata(values) - (len(values) + 1) / 2
    kruskal_wallis = sum(ranks[part].sum() ** 2 / len(part) for part in parts) / ranks.var(ddof=1)
    if chdtrc(len(parts) - 1, kruskal_wallis) > _TREND_LEVEL:
        return None
    at, medians = np.array([[np.median(times[p]), np.median(values[p])] for p in parts]).T
    low, high = float(times.min()), float(times.max())
    dense = np.array([low, *blended_knots(times, _TREND_POINTS, (low, high)), high])
    # Successive values give each bin's SD, free of the trend within it.
    variances = np.array([np.mean(np.diff(values[part]) ** 2) / 2 for part in parts])
    variances = np.convolve(np.pad(variances, 1, "edge"), np.ones(3) / 3, "valid")
    errors = np.sqrt(np.pi / 2 * (variances + 1e-6 * values.var()) / list(map(len, parts)))
    # The simplest spline whose misfit to the medians is within two SDs of its χ² distribution
    allowed, degree = len(at) + 2 * np.sqrt(2 * len(at)), min(len(at) - 1, 2)
    spline = splrep(at, medians, 1 / errors, low, high, degree, s=allowed, full_output=True)[0]
    found = splev(dense, spline)
    return Trend(tuple(dense.tolist()), tuple(np.clip(found, values.min(), values.max()).tolist()))


def measure_envelope(names: tuple[str, str], along: Floats, values: Floats) -> Envelope:
    """Return the widened range of `values` in each bin of `along`."""
    cuts, parts = _bins(along, _RANGE_ROWS)
    lows, highs = np.array([[values[part].min(), values[part].max()] for part in parts]).T
    margins = _MARGIN * np.maximum(highs - lows, np.median(highs - lows))
    ends = cuts, lows - margins, highs + margins
    return Envelope(*names, *(tuple(each.tolist()) for each in ends))


def _bins(values: Floats, least: int) -> tuple[Floats, list[Ints]]:
    """Cut rows into bins of about equal size; equal values stay together."""
    order = np.argsort(values, kind="stable")
    ordered, size, ends = values[order], max(least, len(values) // _MOST_BINS), [0]
    while ends[-1] + size <= len(values):
        end = int(np.searchsorted(ordered, ordered[ends[-1] + size - 1], side="right"))
        if len(values) - end < size:
            break
        ends.append(end)
    inner = np.array(ends[1:], dtype=np.int64)
    return (ordered[inner - 1] + ordered[inner]) / 2, np.split(order, inner)
