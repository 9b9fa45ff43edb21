"""The integral of `population` for many draws side by side, to about 10⁻⁵ in z.

The draws of one row share σ's knots. So each piece of σ, on each side of y, is integrated for
`LANES` draws at once: each draw has its own range, and all have the Gauss–Legendre rule that the
longest path needs. These loops have no branch and no search, and vectorise. A draw whose path is
too long for any rule gets NaN, and is left to the adaptive integral.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from bayes_srgca._jit import inlined, kernel, subroutine
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.sigma import LEFT, LOGGED, POLY
from bayes_srgca.integrals.tails import ROOT_2PI, horner, mills_factor, powers_of

LANES = 128
#: The highest power in σ's pieces.
DEGREE = 3
#: The largest u² + w² that the polynomial exponential holds.
MOST_LIMIT = 64.0

# A path's length is in u and w, and counts a doubling of σ as `_SWING`.
_LEAST_NODES, _NODES_PER_LENGTH, _SWING, _LONGEST = 2.5, 1.15, 1.5, 30.0
_MOST_NODES = int(_LEAST_NODES + _NODES_PER_LENGTH * _LONGEST)
_RULES = np.array(
    [
        np.pad(legendre.leggauss(n), ((0, 0), (0, _MOST_NODES - n)))
        for n in range(1, _MOST_NODES + 1)
    ]
)

# One flat array holds all the lanes' values, so that the compiler sees that they do not overlap.
_SIZE = 23 * LANES
_MU, _TAU, _CROSSING, _LIMIT, _SIGNED, _DENSITY, _BEND = range(0, 7 * LANES, LANES)
_LOW, _HIGH, _MOST, _LENGTH, _ORIGIN, _ROOM = range(7 * LANES, 13 * LANES, LANES)
_C0, _C1, _C2, _C3 = range(13 * LANES, 17 * LANES, LANES)
_U, _SIGMA, _INVERSE, _T, _W, _MASS = range(17 * LANES, _SIZE, LANES)


_MILLS = powers_of(mills_factor, 7, [0.3, 1])
_GAUSS = powers_of(lambda square: np.exp(-square / 128), 5, [0, MOST_LIMIT + 8])
_GROWTH = powers_of(lambda x: np.exp(x / 64), 7, [-16, 16])


@inlined
def _power_64(x: float) -> float:
    for _ in range(6):
        x *= x
    return x


@inlined
def _sigma(work: Floats, i: int, u: float, logged: bool) -> float:
    x = work[_ORIGIN + i] + work[_TAU + i] * u
    rise = ((work[_C3 + i] * x + work[_C2 + i]) * x + work[_C1 + i]) * x
    return work[_C0 + i] * _power_64(horner(_GROWTH, rise)) if logged else work[_C0 + i] + rise


def lane_table(curves: Floats) -> Floats:
    """Rearrange `sigma_curves` to (levels, pieces, 5, draws): a cubic, then σ's largest value.

    With a log link, the cubic's constant is σ at the left end. The draws are padded to whole lanes.
    """
    poly = curves[..., POLY:].transpose(1, 2, 3, 0)
    table = np.zeros((*poly.shape[:2], DEGREE + 2, -(-len(curves) // LANES) * LANES))
    table[:, :, : poly.shape[2], : len(curves)] = poly
    table[..., len(curves) :] = table[..., len(curves) - 1, None]
    lefts = curves[0, 0, :, LEFT]
    offsets = np.diff(lefts, append=lefts[-1])[:, None] * np.linspace(0, 1, 5)
    values = offsets[..., None] ** np.arange(DEGREE + 1) @ table[:, :, :-1]
    table[:, :, -1] = values.max(axis=2)
    if curves[0, 0, 0, LOGGED]:
        table[:, :, 1] = np.where(np.ptp(values, axis=2) < 16, table[:, :, 1], np.nan)
        table[:, :, [0, -1]] = np.exp(table[:, :, [0, -1]])
    return table


@kernel
def lane_tails(
    y: Floats,
    mu: Floats,
    tau: Floats,
    limit: Floats,
    levels: Ints,
    lefts: Floats,
    table: Floats,
    logged: bool,
    out: Floats,
) -> None:
    """Fill `out` (4, rows, draws) with P(Y ≤ y), P(Y ≥ y), the density at y and its slope.

    `y`, `mu`, `tau` and `limit` are (rows, draws). The path is followed while u² + w² ≤ `limit`.
    """
    work, draws = np.zeros(_SIZE), y.shape[1]
    for row in range(len(y)):
        for first in range(0, draws, LANES):
            for i in range(LANES):
                d = min(first + i, draws - 1)
                work[_MU + i], work[_TAU + i] = mu[row, d], tau[row, d]
                work[_CROSSING + i], work[_LIMIT + i] = y[row, d], limit[row, d]
            _begin(work)
            for piece in range(len(lefts)):
                start = lefts[piece] if piece else -np.inf
                end = lefts[piece + 1] if piece + 1 < len(lefts) else np.inf
                own = table[levels[row], piece]
                if not _touches(work, start, end, own[DEGREE + 1, first:]):
                    continue
                for power in range(DEGREE + 1):
                    values = own[power, first:]
                    for i in range(LANES):
                        work[_C0 + power * LANES + i] = values[i]
                for sign in (-1.0, 1.0):
                    if _narrow(
                        work, start, end, lefts[piece], sign, own[DEGREE + 1, first:], logged
                    ):
                        _add_nodes(work, sign, logged)
            _finish(work)
            for k in range(4):
                for i in range(min(LANES, draws - first)):
                    out[k, row, first + i] = work[_C0 + k * LANES + i]


@subroutine
def _begin(work: Floats) -> None:
    for i in range(LANES):
        work[_ROOM + i] = 1 / work[_TAU + i]
        work[_CROSSING + i] = (work[_CROSSING + i] - work[_MU + i]) * work[_ROOM + i]
        work[_SIGNED + i] = work[_DENSITY + i] = work[_BEND + i] = 0.0


@subroutine
def _touches(work: Floats, start: float, end: float, most: Floats) -> bool:
    """Say whether any lane's path may come within its limit in this piece."""
    count = 0
    for i in range(LANES):
        low = (start - work[_MU + i]) * work[_ROOM + i]
        high = (end - work[_MU + i]) * work[_ROOM + i]
        crossing = work[_CROSSING + i]
        u, gap = max(max(low, -high), 0.0), max(max(low - crossing, crossing - high), 0.0)
        count += not (gap * work[_TAU + i]) ** 2 > (work[_LIMIT + i] - u * u) * most[i] ** 2
    return count > 0


@subroutine
def _narrow(
    work: Floats, start: float, end: float, left: float, sign: float, most: Floats, logged: bool
) -> bool:
    """Find each lane's range of u on one side of y, and its path's length; say if there is any."""
    count = 0
    for i in range(LANES):
        low = (start - work[_MU + i]) * work[_ROOM + i]
        high = (end - work[_MU + i]) * work[_ROOM + i]
        low = max(low, work[_CROSSING + i]) if sign > 0 else low
        high = high if sign > 0 else min(high, work[_CROSSING + i])
        work[_LOW + i], work[_HIGH + i] = low, high
        work[_ORIGIN + i] = work[_MU + i] - left
        count += not low >= high
    for i in range(LANES):
        work[_MOST + i] = most[i]
    for _ in range(2):
        if not count:
            return False
        count = 0
        for i in range(LANES):
            # The path lies outside the ellipse u² + (c − u)²/s² = limit, where s = max σ/τ.
            crossing, s = work[_CROSSING + i], work[_MOST + i] * work[_ROOM + i]
            share = 1 / (1 + s * s)
            half = s * math.sqrt(max(work[_LIMIT + i] - crossing**2 * share, 0.0) * share)
            low = max(work[_LOW + i], crossing * share - half)
            high = max(min(work[_HIGH + i], crossing * share + half), low)
            work[_LOW + i], work[_HIGH + i] = low, high
            count += high > low
        for i in range(LANES if count else 0):
            low, high, crossing = work[_LOW + i], work[_HIGH + i], work[_CROSSING + i]
            first, last = _sigma(work, i, low, logged), _sigma(work, i, high, logged)
            middle = _sigma(work, i, (low + high) / 2, logged)
            most_here, least = max(max(first, last), middle), min(min(first, last), middle)
            work[_MOST + i] = most_here + abs(middle - (first + last) / 2)  # it may peak between
            inverse = 1 / (first * middle * last)
            w = (crossing - (low + high) / 2) * first * last
            rise = max(
                abs((crossing - low) * middle * last - w),
                abs((crossing - high) * first * middle - w),
            )
            rise *= 2 * inverse * work[_TAU + i]
            length = (high - low) ** 2 + rise**2 + (_SWING * (most_here / least - 1)) ** 2
            work[_LENGTH + i] = length if high > low else 0.0
    return count > 0


@subroutine
def _add_nodes(work: Floats, sign: float, logged: bool) -> None:
    longest = 0.0
    for i in range(LANES):
        length = work[_LENGTH + i]
        if not length < _LONGEST**2:
            work[_SIGNED + i] = np.nan
        elif length > longest:
            longest = length
    count = int(_LEAST_NODES + _NODES_PER_LENGTH * math.sqrt(longest))
    for node in range(count):
        place, weight = (1 + _RULES[count - 1, 0, node]) / 2, _RULES[count - 1, 1, node] / 2
        # The processor overlaps the turns of short loops, but not those of one long one.
        for i in range(LANES):
            u = work[_LOW + i] + (work[_HIGH + i] - work[_LOW + i]) * place
            work[_U + i], work[_SIGMA + i] = u, _sigma(work, i, u, logged)
        for i in range(LANES):
            u, sigma = work[_U + i], work[_SIGMA + i] if work[_HIGH + i] > work[_LOW + i] else 1.0
            gap = work[_TAU + i] * (work[_CROSSING + i] - u)
            total = 4 * sigma + abs(gap)
            both = 1 / (sigma * total)
            work[_INVERSE + i], work[_T + i] = both * total, 4 * sigma * sigma * both
            work[_W + i] = gap * total * both
        for i in range(LANES):
            work[_MASS + i] = _bell(work[_U + i] ** 2 + work[_W + i] ** 2)
        for i in range(LANES):
            mass, t = work[_MASS + i] * weight * (work[_HIGH + i] - work[_LOW + i]), work[_T + i]
            work[_SIGNED + i] += sign * mass * t * horner(_MILLS, t)
            work[_DENSITY + i] += mass * work[_INVERSE + i]
            work[_BEND + i] -= mass * work[_INVERSE + i] ** 2 * work[_W + i]


@inlined
def _bell(square: float) -> float:
    """Return exp(−`square`/2), or the least that the polynomial holds."""
    return _power_64(horner(_GAUSS, min(square, MOST_LIMIT + 8)))


@subroutine
def _finish(work: Floats) -> None:
    for i in range(LANES):
        crossing, signed = work[_CROSSING + i], work[_SIGNED + i] / ROOT_2PI
        t = 4 / (4 + abs(crossing))
        small = _bell(crossing**2) * t * horner(_MILLS, t)
        work[_C0 + i] = (1 - small if crossing > 0 else small) + signed
        work[_C1 + i] = (small if crossing > 0 else 1 - small) - signed
        work[_C2 + i] = work[_DENSITY + i] / (2 * math.pi)
        work[_C3 + i] = work[_BEND + i] / (2 * math.pi)
