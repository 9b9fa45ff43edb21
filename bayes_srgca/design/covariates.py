"""How numeric predictors go together: a covariate's typical value at each age, and its range."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_smoothing_spline
from scipy.special import chdtrc

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.formula.spline_call import blended_knots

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
    inside = np.clip(dense, at[0], at[-1])
    found = np.interp(inside, at, medians)
    if len(parts) >= 5:  # SciPy's least for a smoothing spline
        sizes = np.array([len(part) for part in parts]) * len(parts) / len(times)
        places = np.arange(
            len(at), dtype=float
        )  # as the bins are, it is finest where rows are many
        found = make_smoothing_spline(places, medians, sizes)(np.interp(inside, at, places))
    slopes = np.diff(medians) / np.diff(at)
    found += (dense - inside) * np.where(dense < inside, slopes[0], slopes[-1])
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
