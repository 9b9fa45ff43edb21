"""Where the knots of a curve with estimated smoothness lie.

The penalty counts knots and not time. So where knots crowd within one round of visits, or between
two whole weeks, a curve is free to wiggle with no row to hold it.
"""

import numpy as np

from bayes_srgca._types import Floats, Ints

#: Knots lie at this share of the quantiles plus the rest of an even spacing.
_QUANTILE_SHARE = 0.75
# The even part of the knots leaves out this share of the values at each end, so that an outlier
# draws no knot away.
_TRIMMED = 0.002
#: A round spans at most this share of the gap on either side, and this share of all the values.
_ROUND_OF_GAP, _ROUND_OF_RANGE = 0.75, 0.05
#: Rounds are sought between this many of the widest gaps, which is far more than there are knots.
_WIDEST_GAPS = 200
#: Values are heaped if one round holds this share of the rows between two knots, and this many.
_HEAP_SHARE, _HEAP_ROWS = 0.5, 5


def blended_knots(values: Floats, count: int, boundary: tuple[float, float]) -> tuple[float, ...]:
    """Return knots that follow the data, but never meet, however heaped the values are."""
    shares = np.linspace(0, 1, count + 2)[1:-1]
    low = float(np.quantile(values, _TRIMMED, method="higher"))
    high = float(np.quantile(values, 1 - _TRIMMED, method="lower"))
    low, high = (low, high) if low < high else boundary
    even = low + shares * (high - low)
    mixed = _QUANTILE_SHARE * np.quantile(values, shares) + (1 - _QUANTILE_SHARE) * even
    return tuple(mixed.tolist())


def learnt_knots(
    values: Floats, count: int, degree: int, boundary: tuple[float, float]
) -> tuple[float, ...]:
    """Return up to `count` knots, so that a curve has no more coefficients than there are rounds.

    Where values are heaped, the knots are among the running means of `degree` rounds. With those a
    spline is fixed by its values at the rounds (de Boor's knot averaging).
    """
    knots, (centres, sizes) = blended_knots(values, count, boundary), rounds(values)
    if sizes.max() < max(_HEAP_SHARE * len(values) / (count + 1), _HEAP_ROWS):
        return knots
    if len(centres) <= degree + 1:
        return ()
    allowed = np.convolve(centres[1:-1], np.ones(degree) / degree, "valid")
    if len(allowed) > count:
        allowed = allowed[np.searchsorted((allowed[1:] + allowed[:-1]) / 2, knots)]
    return tuple(np.unique(allowed).tolist())


def rounds(values: Floats) -> tuple[Floats, Ints]:
    """Return the mean and the size of each round: values that are tied, or nearly so.

    The first and the last round have a gap on one side only, which is also true of a dense start
    to a schedule. So they must be about as narrow as a round between them.
    """
    distinct, counts = np.unique(values, return_counts=True)
    gaps = np.diff(distinct)
    edges = np.sort(np.argsort(gaps)[-_WIDEST_GAPS:])
    # A run starts after one of these gaps or at the first value, and stops likewise.
    starts, stops = np.append(0, edges + 1), np.append(edges, len(gaps))
    widths = distinct[stops] - distinct[starts, None]
    room = np.minimum.outer(np.append(np.inf, gaps[edges]), np.append(gaps[edges], np.inf))
    narrow = widths <= np.minimum(_ROUND_OF_GAP * room, _ROUND_OF_RANGE * np.ptp(distinct))
    narrow &= widths <= 2 * widths[1:, :-1][narrow[1:, :-1]].max(initial=0.0)
    opens = np.full(len(distinct), True)
    for first, last in np.argwhere(narrow & (widths > 0)):
        opens[starts[first] + 1 : stops[last] + 1] = False
    sizes = np.add.reduceat(counts, np.flatnonzero(opens))
    return np.add.reduceat(distinct * counts, np.flatnonzero(opens)) / sizes, sizes
