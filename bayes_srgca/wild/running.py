"""A running centre and spread of like rows, which wild values do not move.

A fitted chart cannot be asked which values are wild: it widens σ, thickens its tails or bends its
curve until they look ordinary. So medians of bins give a first answer, and running lines through
the rows that then look sound give a sharper one.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Bools, Floats, Ints

#: A bin's median survives five wild values among eleven rows; a spread needs more rows, and
#: a skew more still.
_CENTRE_ROWS, _SPREAD_ROWS, SKEW_ROWS = 11, 30, 70
#: A group with this many rows has a curve of its own. Smaller ones share one, and have a shift.
_OWN_CURVE_ROWS = 20
#: More bins would add time, and no detail that a growth curve has.
_MAX_BINS = 200
#: A straight line misses a bend by about this share of its rise from the nearest point that it
#: rests on. That is added to the SD, so that a steep end does not look wild.
_BEND = 0.25
#: A running line has at least this many rows on each side, or on one side at an end.
_MIN_REACH = 5
#: A wide line is used only where it is within this many SEs of the narrow one.
_AGREE = 2.5
#: A residual adds at most this many SDs to a running spread.
_CLIP = 3.0
#: The SD of the age at a spurt, as a share of that age: about a year, for puberty.
_TIMING = 0.1
_SHIFT_PASSES = 6

#: From sorted x and y: the curve, its error from bends, and its variance over that of a row.
Smoother = Callable[..., tuple[Floats, Floats, Floats]]


class LikeRows:
    """Which rows are alike: those near in `numbers`, of which time is the first, and in `groups`.

    Each combination of `groups` has its own curve and spread along time. The further `numbers`
    and the `shifts`, such as sites, add their effects.
    """

    def __init__(
        self, count: int, numbers: Sequence[Floats], groups: Sequence[Ints], shifts: Sequence[Ints]
    ) -> None:
        self.time = numbers[0] if numbers else np.zeros(count)
        cell = np.zeros(count, dtype=np.int64)
        for codes in groups:
            cell = pd.factorize(cell * (codes.max() + 1) + codes)[0]
        small = np.bincount(cell)[cell] < _OWN_CURVE_ROWS
        part = np.where(small, -1, cell)
        order = np.lexsort((self.time, part))
        self._parts = np.split(order, np.flatnonzero(np.diff(part[order])) + 1)
        self._curves = [(self.time, rows) for rows in self._parts]
        self._curves += [(x, np.argsort(x, kind="stable")) for x in numbers[1:]]
        self._shifts = [*shifts, *(np.where(small, codes, -1) for codes in groups if small.any())]

    def by_medians(self, y: Floats, usable: Bools) -> tuple[Floats, Floats]:
        """Return each row's typical value and SD, from medians over the `usable` rows."""
        residual, bend, _ = self._residuals(y, usable, _median_curve, 2, self._shifts)
        sd = self._spread(np.abs(residual), usable, partial(_binned_median, least=_SPREAD_ROWS))
        return y - residual, np.hypot(sd / ndtri(0.75), bend)

    def by_lines(self, y: Floats, sound: Bools, sd: Floats) -> tuple[Floats, Floats]:
        """Return the same from the `sound` rows, given a first `sd`. No row predicts itself."""
        residual, bend, variance = self._residuals(y, sound, _running_line, 1, self._shifts)
        sizes = np.minimum(np.abs(residual) / np.sqrt(1 + variance), _CLIP * sd)
        sd = self._spread(sizes, sound, _running_mean) * np.sqrt(np.pi / 2 * (1 + variance))
        return y - residual, np.hypot(sd, bend)

    def skew(self, scores: Floats, sound: Bools) -> Floats:
        """Return the k for which like rows' `scores` are about (exp(kz) − 1)/k, with z normal."""
        clipped = scores.clip(-_CLIP, _CLIP)
        reach = max(SKEW_ROWS // 2, int(2 * np.sqrt(len(scores))))
        return self._spread(clipped**3 / 3 - clipped, sound, partial(_running_mean, reach=reach))

    def shifts(self, y: Floats, usable: Bools) -> tuple[Floats, float]:
        """Return each row's residual with the first of the shifts left in, and the SD without."""
        codes, shift = self._shifts[0], np.zeros(len(y))
        for _ in range(_SHIFT_PASSES):  # sites of different ages trade their shifts with the curve
            residual = self._residuals(y - shift, usable, _median_curve, 1, self._shifts[1:])[0]
            step = _level_medians(residual, usable, codes)
            shift += step
        sd = np.median(np.abs(residual - step)[usable]) / ndtri(0.75)
        return shift, float(sd or np.inf)

    def _residuals(
        self, y: Floats, used: Bools, smoother: Smoother, passes: int, shifts: Sequence[Ints]
    ) -> tuple[Floats, Floats, Floats]:
        """Fit each effect in turn to what the others leave."""
        residual, (bend, variance) = y.copy(), np.zeros((2, len(y)))
        several = bool(shifts) or len(self._curves) > len(self._parts)
        fitted = [np.zeros(len(rows)) for _, rows in self._curves]
        for _ in range(passes + 2 * several):
            bend[:], variance[:] = 0, 0
            for at, (x, rows) in enumerate(self._curves):
                if used[rows].sum() < 2:
                    variance[rows], bend[rows] = 0, np.inf
                    continue
                # Medians are refined by those of what is left; a line is fitted anew.
                residual[rows] += fitted[at]
                curve, error, share = smoother(x[rows], residual[rows], used[rows])
                residual[rows] -= curve
                fitted[at] = curve * (smoother is _running_line)
                bend[rows], variance[rows] = np.hypot(bend[rows], error), variance[rows] + share
            for codes in shifts:
                residual -= _level_medians(residual, used, codes)
        for codes in shifts:  # two rows cannot say which of them is wild
            bend[np.bincount(codes + 1)[codes + 1] < 3] = np.inf
        return residual, bend, variance

    def _spread(self, sizes: Floats, used: Bools, average: Callable[..., Floats]) -> Floats:
        """Average the `sizes` along time, in each group that is large enough."""
        found = np.empty(len(sizes))
        for rows in self._parts:
            source = rows[used[rows]]
            if len(source) < _OWN_CURVE_ROWS:
                source = np.flatnonzero(used)
                source = source[np.argsort(self.time[source], kind="stable")]
            found[rows] = average(self.time[source], sizes[source], self.time[rows])
        return found


def running_median(x: Floats, y: Floats) -> Floats:
    """Return the median of `y` among rows of like `x`."""
    order = np.argsort(x, kind="stable")
    return _binned_median(x[order], y[order], x, 2 * _SPREAD_ROWS)


def running_average(x: Floats, y: Floats, share: float) -> Floats:
    """Return the mean of `y` over about that `share` of the rows, those of like `x`."""
    order = np.argsort(x, kind="stable")
    return _running_mean(x[order], y[order], x, int(share * len(x) / 2) + 1)


def _level_medians(y: Floats, used: Bools, codes: Ints) -> Floats:
    medians = pd.Series(y[used]).groupby(codes[used]).median()
    return medians.reindex(codes, fill_value=0.0).to_numpy()


def _median_curve(x: Floats, y: Floats, used: Bools) -> tuple[Floats, Floats, Floats]:
    """Join the medians of bins."""
    at, medians = _bins(x[used], y[used], max(_CENTRE_ROWS, int(np.sqrt(used.sum()))))
    none = np.zeros(len(x))
    if len(at) == 1:
        return none + medians[0], none, none
    left = np.clip(np.searchsorted(at, x) - 1, 0, len(at) - 2)
    slope = (np.diff(medians) / np.diff(at))[left]
    nearest = np.minimum(np.abs(x - at[left]), np.abs(x - at[left + 1]))
    return medians[left] + slope * (x - at[left]), _BEND * np.abs(slope) * nearest, none


def _running_line(x: Floats, y: Floats, used: Bools) -> tuple[Floats, Floats, Floats]:
    """Fit a line to each row's neighbours, without it: to many, where the curve allows that."""
    count = int(used.sum())
    narrow = _line(x, y, used, _MIN_REACH, int(0.7 * np.sqrt(count)))
    wide = _line(x, y, used, count // 4, count // 4)
    squares = [np.mean((y - each[0])[used] ** 2) for each in (narrow, wide)]
    agree = (wide[0] - narrow[0]) ** 2 < _AGREE**2 * squares[0] * narrow[2]
    agree &= count // 4 > _MIN_REACH and squares[0] >= squares[1]
    curve, error, variance = np.where(agree, wide, narrow)
    return curve, np.hypot(error, _timing_spread(x, curve)), variance


def _timing_spread(x: Floats, curve: Floats) -> Floats:
    """Return the SD that early and late subjects add at a spurt, which a running spread misses."""
    reach = 2 * _TIMING * (x - x[0])
    early, late = (_running_mean(x, curve, x + shift, 1) for shift in (-reach, reach))
    rise = np.abs(late - early)
    usual = np.median(rise / np.maximum(reach, 1e-300)) * reach
    return np.maximum(rise - usual, 0) / 4


def _line(
    x: Floats, y: Floats, used: Bools, least: int, most: int
) -> tuple[Floats, Floats, Floats]:
    """Take `most` rows on each side, narrowing towards the ends to `least`."""
    level, span = np.median(y[used]), np.ptp(x[used]) or 1.0
    x, y = (x - np.median(x[used])) / span, np.where(used, y - level, 0.0)
    known, count = x[used], int(used.sum())
    first, last = np.searchsorted(known, x), np.searchsorted(known, x, side="right")
    middle = (first + last) // 2
    reach = np.minimum(np.minimum(middle, count - middle), most)
    reach = np.maximum(reach, max(least, _MIN_REACH))
    low, high = _whole_ties(known, middle - reach, middle + reach + 1)
    terms = np.stack([np.ones(len(x)), x, y, x * x, x * y])
    sums = np.c_[np.zeros(5), terms[:, used].cumsum(axis=1)]
    size, *totals = sums[:, high] - sums[:, low] - terms * used
    mean_x, mean_y, xx, xy = (each / size for each in totals)
    spread = np.maximum(xx - mean_x**2, 0) + 1e-10
    slope, offset = (xy - mean_x * mean_y) / spread, x - mean_x
    padded = np.r_[-np.inf, known, np.inf]
    nearest = np.minimum(x - padded[first], padded[last + 1] - x)
    nearest = np.where(last - first <= used, nearest, 0.0)
    variance = (1 + offset**2 / spread) / size
    return level + mean_y + slope * offset, _BEND * np.abs(slope) * nearest, variance


def _running_mean(x: Floats, y: Floats, at: Floats, reach: int = 0) -> Floats:
    reach = reach or max(_SPREAD_ROWS // 2, int(2 * np.sqrt(len(x))))
    middle = (np.searchsorted(x, at) + np.searchsorted(x, at, side="right")) // 2
    low, high = _whole_ties(x, middle - reach, middle + reach + 1)
    sums = np.r_[0.0, y.cumsum()]
    return (sums[high] - sums[low]) / (high - low)


def _whole_ties(x: Floats, low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """Widen windows of sorted `x` to hold equal values whole, so that no order of rows counts."""
    starts, stops = np.searchsorted(x, x), np.searchsorted(x, x, side="right")
    return starts[np.clip(low, 0, len(x) - 1)], stops[np.clip(high - 1, 0, len(x) - 1)]


def _binned_median(x: Floats, y: Floats, at: Floats, least: int) -> Floats:
    return np.interp(at, *_bins(x, y, max(least, int(3 * np.sqrt(len(x))))))


def _bins(x: Floats, y: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the medians of x and y in bins of sorted x; equal x stay together."""
    size, cuts = max(size, len(x) // _MAX_BINS), [0]
    while cuts[-1] + size < len(x):
        cut = int(np.searchsorted(x, x[cuts[-1] + size - 1], side="right"))
        if len(x) - cut < 0.7 * size:
            break
        cuts.append(cut)
    starts, counts = np.array(cuts), np.diff([*cuts, len(x)])
    ordered = y[np.lexsort((y, np.repeat(starts, counts)))]
    below, above = starts + (counts - 1) // 2, starts + counts // 2
    return (x[below] + x[above]) / 2, (ordered[below] + ordered[above]) / 2
