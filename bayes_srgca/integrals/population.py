"""The distribution of one measurement of a new subject, when σ follows the conditional mean.

With m = μ + τu and u ~ N(0, 1), the measurement is m + σ(m)·e. Writing w = (y − m)/σ(m) and Q for
the normal upper tail,

    P(Y ≤ y) = Φ((y − μ)/τ) + ∫ φ(u) Q(|w|) sign(m − y) du.

The integrand is exp(−(u² + w²)/2) times a slowly varying factor. So it matters only where the
path (u, w(u)) passes near the origin, and is smooth on the scale of one unit of that path's
length. Gauss–Legendre panels are cut by that length, and at σ's knots. This holds however small
σ is beside τ, where Gauss–Hermite nodes in u would step over the rise of Φ(w).
"""

import math

import numpy as np
from scipy.special import erfcx

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.sigma import locate, sigma_and_slope

_NODES, _WEIGHTS = (tuple(each) for each in np.polynomial.legendre.leggauss(8))
_PANEL_LENGTH = 3.5
_REACH = 40.0  # in u² + w², beyond the path's nearest point: the rest is below exp(−20) of it
_UNDERFLOW = 36.0**2
_STACK = 256
_ROOT_2PI = math.sqrt(2 * math.pi)

# Q(w)·exp(w²/2) = t·p(t) with t = 4/(4 + w), to 1e-10. The tail and the density then share one
# exponential a node, which makes the integral three times as fast as with erfc.
_MILLS = tuple(
    np.polynomial.Chebyshev.interpolate(
        lambda t: erfcx(4 * (1 / t - 1) / math.sqrt(2)) / (2 * t), 13, domain=[0, 1]
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)


@kernel
def _horner(poly: Floats, interval: int, offset: float) -> float:
    value = 0.0
    for power in range(poly.shape[1] - 1, -1, -1):
        value = value * offset + poly[interval, power]
    return value


@kernel
def _nearest(y: float, mu: float, tau: float, breaks: Floats, poly: Floats) -> float:
    """Return an upper bound, close where it matters, on the least u² + w² of the path."""
    sigma = sigma_and_slope(mu, breaks, poly)[0]
    best = ((y - mu) / max(tau, sigma)) ** 2
    u = (y - mu) * tau / (tau * tau + sigma * sigma)
    best = min(
        best, u * u + ((y - mu - tau * u) / sigma_and_slope(mu + tau * u, breaks, poly)[0]) ** 2
    )
    if best > 64:
        radius = math.sqrt(best)
        for step in range(-200, 201):
            u = radius * step / 200
            w = (y - mu - tau * u) / sigma_and_slope(mu + tau * u, breaks, poly)[0]
            best = min(best, u * u + w * w)
    return best


@kernel
def _tail(
    y: float, side: float, mu: float, tau: float, breaks: Floats, poly: Floats, stack: Floats
) -> tuple[float, float, float]:
    """Return log P(side·Y ≥ side·y), and the density and its slope as shares of that tail."""
    best = _nearest(y, mu, tau, breaks, poly)
    if best > _UNDERFLOW:
        return (-best / 2 if side * (y - mu) > 0 else 0.0), 0.0, 0.0
    limit, crossing = best + _REACH, (y - mu) / tau
    radius = math.sqrt(limit)
    signed = density = bend = 0.0
    start, knot = -radius, 0
    while start < radius:
        # The next stretch that lies in one piece of σ and on one side of y
        while knot < len(breaks) and (breaks[knot] - mu) / tau <= start:
            knot += 1
        end = min(radius, (breaks[knot] - mu) / tau) if knot < len(breaks) else radius
        if start < crossing < end:
            end = crossing
        interval, offset = locate(mu + tau * (start + end) / 2, breaks)
        rate = tau if 0 < knot < len(breaks) else 0.0
        origin = offset - rate * (start + end) / 2
        sign = 1.0 if start >= crossing else -1.0
        stack[0], top = end, 0
        left = _horner(poly, interval, origin + rate * start)
        while top >= 0:
            end = stack[top]
            half, middle = (end - start) / 2, (start + end) / 2
            centre = _horner(poly, interval, origin + rate * middle)
            right = _horner(poly, interval, origin + rate * end)
            most, least = max(left, centre, right), min(left, centre, right)
            gap = tau * min(abs(crossing - start), abs(crossing - end)) / most
            if max(start, -end, 0.0) ** 2 + gap * gap < limit:
                w = tau * (crossing - middle) / centre
                rise = 2 * max(
                    abs(tau * (crossing - start) / left - w),
                    abs(tau * (crossing - end) / right - w),
                )
                coarse = 4 * half * half + rise * rise > _PANEL_LENGTH**2 or most > 2.5 * least
                if coarse and top < _STACK - 1 and half > 1e-13:
                    top += 1
                    stack[top] = middle
                    continue
                for node in range(len(_NODES)):
                    u = middle + half * _NODES[node]
                    inverse = 1 / _horner(poly, interval, origin + rate * u)
                    w = tau * (crossing - u) * inverse
                    mass = half * _WEIGHTS[node] * math.exp(-(u * u + w * w) / 2)
                    t = 4 / (4 + abs(w))
                    mills = 0.0
                    for coefficient in _MILLS:
                        mills = mills * t + coefficient
                    signed += sign * mass * mills * t
                    density += mass * inverse
                    bend -= mass * w * inverse * inverse
            start, left, top = end, right, top - 1
    tail = math.erfc(side * crossing / math.sqrt(2)) / 2 - side * signed / _ROOT_2PI
    tail = min(max(tail, 1e-300), 1.0)
    return math.log(tail), density / (2 * math.pi * tail), bend / (2 * math.pi * tail)


@kernel
def log_tails(
    y: Floats, mu: Floats, tau: Floats, breaks: Floats, polys: Floats, level: Ints, out: Floats
) -> None:
    """Fill `out` (rows, draws) with the log of the tail from y on, away from μ."""
    stack = np.empty(_STACK)
    for row in range(mu.shape[0]):
        for draw in range(mu.shape[1]):
            side = 1.0 if y[row] > mu[row, draw] else -1.0
            poly = polys[draw, level[row]]
            out[row, draw] = _tail(
                y[row], side, mu[row, draw], tau[row, draw], breaks, poly, stack
            )[0]


@kernel
def roots(
    z: float, mu: Floats, tau: Floats, breaks: Floats, polys: Floats, level: Ints, out: Floats
) -> None:
    """Fill `out` (rows, draws) with the quantile at normal score z, by Halley's method."""
    stack = np.empty(_STACK)
    side = 1.0 if z > 0 else -1.0
    target = math.log(math.erfc(abs(z) / math.sqrt(2)) / 2)
    for row in range(mu.shape[0]):
        score = z  # one draw's answer, in SDs, starts the next
        for draw in range(mu.shape[1]):
            centre, poly = mu[row, draw], polys[draw, level[row]]
            spread = math.hypot(tau[row, draw], sigma_and_slope(centre, breaks, poly)[0])
            y, low, high, reach = centre + score * spread, -np.inf, np.inf, spread
            for _ in range(200):
                value, ratio, bend = _tail(y, side, centre, tau[row, draw], breaks, poly, stack)
                excess = side * (value - target)
                if excess > 0:
                    low = y
                else:
                    high = y
                step = excess / ratio
                correction = step * (bend / ratio + side * ratio) / 2
                if abs(correction) < 0.5:
                    step /= 1 + correction
                if abs(excess) < 2e-3 and abs(correction) < 2e-3:  # the error is about their cube
                    y += step
                    break
                if abs(step) < reach and low < y + step < high:
                    y += step
                elif high - low < np.inf:
                    y = (low + high) / 2
                    if not low < y < high:
                        break
                else:
                    y += reach if excess > 0 else -reach
                    reach *= 2
            out[row, draw] = y
            score = (y - centre) / spread
