"""The integral of `population` for many draws side by side, to about 10⁻⁵ in z.

The draws of one row share σ's knots. So each piece of σ, on each side of y, is integrated for
`LANES` draws at once: each draw has its own range, and all have the Gauss–Legendre rule that the
longest path needs. These loops have no branch and no search, and vectorise. A draw whose path is
too long for any rule gets NaN, and is left to the adaptive integral.

Single precision makes them twice as fast. To lose no digits by it, means are taken in units of
σ's boundary, and u as the step v from a point near the path's nearest.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from bayes_srgca._runtime.jit import inlined, kernel, subroutine
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.sigma import LEFT, LOGGED, POLY
from bayes_srgca.integrals.tails import ROOT_2PI, horner, mills_factor, powers_of

#: Inside a kernel a single stands wherever a float does.
single: Any = np.float32

LANES = 128
#: The highest power in σ's pieces.
DEGREE = 3
#: The largest u² + w² that the path can be followed to.
MAX_LIMIT = 64.0

# A path's length is in u and w, and counts a doubling of σ as `_SWING`.
_MIN_NODES, _NODES_PER_LENGTH, _SWING, _MAX_LENGTH = 2.5, 1.15, single(1.5), 30.0
_MAX_NODES = int(_MIN_NODES + _NODES_PER_LENGTH * _MAX_LENGTH)
_RULES = np.zeros((_MAX_NODES + 1, 2, _MAX_NODES), dtype=single)
for _count in range(1, _MAX_NODES + 1):
    _RULES[_count, :, :_count] = (np.array(legendre.leggauss(_count)) + np.c_[[1, 0]]) / 2

# One flat array holds all the lanes' values, so that the compiler sees that they do not overlap.
_SIZE = 25 * LANES
_ORIGIN, _MEAN, _TAU, _PER_TAU, _CROSSING, _LIMIT = range(0, 6 * LANES, LANES)
_SIGNED, _DENSITY, _SLOPE, _CURVATURE, _C0, _C1, _C2, _C3, _MOST = range(
    6 * LANES, 15 * LANES, LANES
)
_LOW, _HIGH, _LENGTH, _OFFSET, _V, _SIGMA, _INVERSE, _T, _W, _MASS = range(15 * LANES, _SIZE, LANES)

# A plain number would raise the arithmetic to double precision.
_ZERO, _HALF, _ONE, _FOUR, _CAP = map(single, (0, 0.5, 1, 4, MAX_LIMIT + 8))
_MILLS = tuple(map(single, powers_of(mills_factor, 7, [0.3, 1])))
_BELL = tuple(map(single, powers_of(lambda square: np.exp(-square / 64), 6, [0, float(_CAP)])))
_GROWTH = tuple(map(single, powers_of(lambda x: np.exp(x / 32), 6, [-8, 8])))


def lane_table(curves: Floats) -> Floats:
    """Rearrange `sigma_curves` to (levels, pieces, 5, draws): a cubic, then σ's largest value.

    With a log link, the cubic's constant is σ at the left end. The draws are padded to whole lanes.
    """
    lefts, logged, order = curves[0, 0, :, LEFT], curves[0, 0, 0, LOGGED], np.arange(DEGREE + 1)
    unit, poly = lefts[-1] - lefts[0], curves[..., POLY:].transpose(1, 2, 3, 0)
    table = np.zeros((*poly.shape[:2], DEGREE + 2, -(-len(curves) // LANES) * LANES))
    table[:, :, : poly.shape[2], : len(curves)] = poly
    table[..., len(curves) :] = table[..., len(curves) - 1, None]
    offsets = np.diff(lefts, append=lefts[-1])[:, None] * np.linspace(0, 1, 5)
    values = offsets[..., None] ** order @ table[:, :, :-1]
    table[:, :, -1] = values.max(axis=2)
    if logged:
        table[:, :, 1] = np.where(np.ptp(values, axis=2) < 8, table[:, :, 1], np.nan)
        table[:, :, [0, -1]] = np.exp(table[:, :, [0, -1]])
    table *= unit ** np.c_[[-1.0, *(order[1:] - (not logged)), -1.0]]
    return table.astype(single)


@kernel
def lane_tails(
    rows: Ints,
    y: Floats,
    mu: Floats,
    tau: Floats,
    typical: Floats,
    limit: Floats,
    levels: Ints,
    lefts: Floats,
    table: Floats,
    logged: bool,
    out: Floats,
) -> None:
    """Fill `out` (`rows`, 2 or 5, draws): P(Y ≤ y), P(Y ≥ y), the density and two derivatives.

    `y`, `mu` and `tau` are (all rows, draws). Each row has a `typical` σ, and a `limit` on u² + w².
    """
    work, draws, unit = np.zeros(_SIZE, single), y.shape[1], lefts[-1] - lefts[0]
    for at, row in enumerate(rows):
        for first in range(0, draws, LANES):
            for i in range(LANES):
                d = min(first + i, draws - 1)
                gap, between = y[row, d] - mu[row, d], tau[row, d]
                per_variance = 1 / (between**2 + typical[row] ** 2)
                origin = gap * between * per_variance
                work[_ORIGIN + i], work[_TAU + i] = origin, between * (1 / unit)
                work[_MEAN + i] = (mu[row, d] + between * origin - lefts[0]) * (1 / unit)
                work[_CROSSING + i] = gap * per_variance * typical[row] ** 2 * (1 / unit)
            _begin(work, single(limit[row]))
            for piece in range(len(lefts)):
                left = single((lefts[piece] - lefts[0]) / unit)
                start, end = left if piece else single(-np.inf), single(np.inf)
                if piece + 1 < len(lefts):
                    end = single((lefts[piece + 1] - lefts[0]) / unit)
                cubic = table[levels[row], piece]
                if not _touches(work, start, end, cubic[DEGREE + 1, first:]):
                    continue
                for sign in (-_ONE, _ONE):
                    if _narrow(work, start, end, left, sign, cubic, first, logged):
                        _add_nodes(work, sign, logged)
            _finish(work, unit, out[at], first)


@inlined
def _to_32nd_power(x: float) -> float:
    for _ in range(5):
        x *= x
    return x


@inlined
def _bell(square: float) -> float:
    """Return exp(−`square`/2), or the least that the polynomial holds."""
    return _to_32nd_power(horner(_BELL, min(square, _CAP)))


@inlined
def _sigma(work: Floats, i: int, v: float, logged: bool) -> float:
    x = work[_OFFSET + i] + work[_TAU + i] * v
    rise = ((work[_C3 + i] * x + work[_C2 + i]) * x + work[_C1 + i]) * x
    return work[_C0 + i] * _to_32nd_power(horner(_GROWTH, rise)) if logged else work[_C0 + i] + rise


@subroutine
def _begin(work: Floats, limit: float) -> None:
    for i in range(LANES):
        work[_PER_TAU + i], work[_LIMIT + i] = _ONE / work[_TAU + i], limit
        work[_CROSSING + i] *= work[_PER_TAU + i]
        work[_SIGNED + i] = work[_DENSITY + i] = work[_SLOPE + i] = work[_CURVATURE + i] = _ZERO


@inlined
def _span(work: Floats, i: int, start: float, end: float) -> tuple[float, float]:
    """Return the range of v in which a lane's mean lies in a piece."""
    mean, per_tau = work[_MEAN + i], work[_PER_TAU + i]
    return (start - mean) * per_tau, (end - mean) * per_tau


@subroutine
def _touches(work: Floats, start: float, end: float, most: Floats) -> bool:
    """Say whether any lane's path may come within its limit in this piece."""
    found = False
    for i in range(LANES):
        (low, high), crossing = _span(work, i, start, end), work[_CROSSING + i]
        u = max(max(low + work[_ORIGIN + i], -high - work[_ORIGIN + i]), _ZERO)
        gap = max(max(low - crossing, crossing - high), _ZERO) * work[_TAU + i]
        found |= not gap * gap > (work[_LIMIT + i] - u * u) * most[i] * most[i]
    return found


@subroutine
def _narrow(
    work: Floats,
    start: float,
    end: float,
    left: float,
    sign: float,
    cubic: Floats,
    draw: int,
    logged: bool,
) -> bool:
    """Find each lane's range of v on one side of y, and its path's length; say if there is any."""
    found = False
    for i in range(LANES):
        low, high = _span(work, i, start, end)
        low = max(low, work[_CROSSING + i]) if sign > 0 else low
        high = high if sign > 0 else min(high, work[_CROSSING + i])
        work[_LOW + i], work[_HIGH + i], work[_OFFSET + i] = low, high, work[_MEAN + i] - left
        found |= not low >= high
    for k in range(DEGREE + 2 if found else 0):
        values = cubic[k, draw:]
        for i in range(LANES):
            work[_C0 + k * LANES + i] = values[i]
    for _ in range(2):
        if not (found and _clip_to_ellipse(work)):
            return False
        for i in range(LANES):
            low, high, crossing = work[_LOW + i], work[_HIGH + i], work[_CROSSING + i]
            first, last = _sigma(work, i, low, logged), _sigma(work, i, high, logged)
            middle = _sigma(work, i, (low + high) * _HALF, logged)
            most, least = max(max(first, last), middle), min(min(first, last), middle)
            work[_MOST + i] = most + abs(middle - (first + last) * _HALF)  # it may peak between
            w = (crossing - (low + high) * _HALF) / middle
            rise = max(abs((crossing - low) / first - w), abs((crossing - high) / last - w))
            rise, swing = (rise + rise) * work[_TAU + i], _SWING * (most / least - _ONE)
            length = (high - low) * (high - low) + rise * rise + swing * swing
            work[_LENGTH + i] = length if high > low else _ZERO
    return True


@inlined
def _clip_to_ellipse(work: Floats) -> bool:
    """Keep the v at which u² + w² could be within its limit, were σ at its largest."""
    found = False
    for i in range(LANES):
        s, crossing = work[_MOST + i] * work[_PER_TAU + i], work[_CROSSING + i]
        share, whole = _ONE / (_ONE + s * s), crossing + work[_ORIGIN + i]
        half = s * np.sqrt(max(work[_LIMIT + i] - whole * share * whole, _ZERO) * share)
        centre = (crossing - work[_ORIGIN + i] * s * s) * share
        low = max(work[_LOW + i], centre - half)
        high = max(min(work[_HIGH + i], centre + half), low)
        work[_LOW + i], work[_HIGH + i] = low, high
        found |= high > low
    return found


@subroutine
def _add_nodes(work: Floats, sign: float, logged: bool) -> None:
    longest = _ZERO
    for i in range(LANES):
        if not work[_LENGTH + i] <= longest:
            if work[_LENGTH + i] < _MAX_LENGTH**2:
                longest = work[_LENGTH + i]
            else:
                work[_SIGNED + i] = np.nan
    count = int(_MIN_NODES + _NODES_PER_LENGTH * math.sqrt(longest))
    for node in range(count):
        place, weight = _RULES[count, 0, node], _RULES[count, 1, node]
        # The processor overlaps the turns of short loops, but not those of one long one.
        for i in range(LANES):
            v = work[_LOW + i] + (work[_HIGH + i] - work[_LOW + i]) * place
            work[_V + i], work[_SIGMA + i] = v, _sigma(work, i, v, logged)
        for i in range(LANES):
            sigma = work[_SIGMA + i] if work[_HIGH + i] > work[_LOW + i] else _ONE
            w = work[_TAU + i] * (work[_CROSSING + i] - work[_V + i]) * (_ONE / sigma)
            work[_INVERSE + i], work[_W + i] = _ONE / sigma, w
            work[_T + i] = _FOUR / (_FOUR + abs(w))
        for i in range(LANES):
            u, w = work[_ORIGIN + i] + work[_V + i], work[_W + i]
            work[_MASS + i] = _bell(u * u + w * w) * weight * (work[_HIGH + i] - work[_LOW + i])
        for i in range(LANES):
            mass, t, inverse, w = work[_MASS + i], work[_T + i], work[_INVERSE + i], work[_W + i]
            work[_SIGNED + i] += sign * mass * t * horner(_MILLS, t)
            density = mass * inverse
            work[_DENSITY + i] += density
            work[_SLOPE + i] -= density * inverse * w
            work[_CURVATURE + i] += density * inverse * inverse * (w * w - _ONE)


@subroutine
def _finish(work: Floats, unit: float, out: Floats, first: int) -> None:
    for i in range(LANES):
        crossing = work[_CROSSING + i] + work[_ORIGIN + i]
        signed, t = work[_SIGNED + i] * single(1 / ROOT_2PI), _FOUR / (_FOUR + abs(crossing))
        small = _bell(crossing * crossing) * t * horner(_MILLS, t)
        work[_MASS + i] = (_ONE - small if crossing > 0 else small) + signed
        work[_SIGNED + i] = (small if crossing > 0 else _ONE - small) - signed
    for k in range(len(out)):
        slot, values = _SIGNED + (k - 1) * LANES if k else _MASS, out[k, first:]
        factor = unit ** (1 - k) / (2 * math.pi) if k > 1 else 1.0
        for i in range(min(LANES, len(values))):
            values[i] = work[np.uint64(slot + i)] * factor
