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
from scipy.special import erfcx, ndtri_exp

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import LEFT, sigma_at, sigma_curves, sigma_draws, sigma_in_piece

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


def population_quantiles(
    design: Design, draws: Draws, mean: Floats, between: Floats, z: Floats
) -> Floats:
    """Return the quantiles at the normal scores `z`; shape (draws, rows, len(z)).

    `mean` is x·β and `between` the SD of z·b, both of shape (draws, rows).
    """
    out, arguments = np.empty((len(z), *mean.T.shape)), _arguments(design, draws, mean, between)
    for score, block in zip(z, out, strict=True):
        _roots(float(score), *arguments, block)
    return out.T


def population_zscores(
    design: Design, draws: Draws, mean: Floats, between: Floats, response: Floats
) -> Floats:
    """Return the normal score of each `response`; all arrays have shape (draws, rows)."""
    out = np.empty(mean.T.shape)
    _log_tails(np.array(response.T, order="C"), *_arguments(design, draws, mean, between), out)
    return np.where(response > mean, -1.0, 1.0) * ndtri_exp(out.T)


def _arguments(
    design: Design, draws: Draws, mean: Floats, between: Floats
) -> tuple[Floats, Floats, Floats, Ints]:
    # A variance of zero is an ordinary answer, but the integral divides by it.
    between = np.maximum(between, 1e-9 * sigma_draws(design.sigma, draws.theta, mean, design.level))
    by_row = np.array(mean.T, order="C"), np.array(between.T, order="C")
    return *by_row, sigma_curves(design.sigma, draws.theta), np.array(design.level)


@kernel
def _nearest(y: float, mu: float, tau: float, curve: Floats, level: int) -> float:
    """Return an upper bound, close where it matters, on the least u² + w² of the path."""
    sigma = sigma_at(mu, curve, level)[0]
    best = ((y - mu) / max(tau, sigma)) ** 2
    u = (y - mu) * tau / (tau * tau + sigma * sigma)
    best = min(best, u * u + ((y - mu - tau * u) / sigma_at(mu + tau * u, curve, level)[0]) ** 2)
    if best > 64:
        radius = math.sqrt(best)
        for step in range(-200, 201):
            u = radius * step / 200
            w = (y - mu - tau * u) / sigma_at(mu + tau * u, curve, level)[0]
            best = min(best, u * u + w * w)
    return best


@kernel
def _tail(
    y: float, side: float, mu: float, tau: float, curve: Floats, level: int, stack: Floats
) -> tuple[float, float, float]:
    """Return log P(side·Y ≥ side·y), and the density and its slope as shares of that tail."""
    best = _nearest(y, mu, tau, curve, level)
    if best > _UNDERFLOW:
        return (-best / 2 if side * (y - mu) > 0 else 0.0), 0.0, 0.0
    limit, crossing = best + _REACH, (y - mu) / tau
    radius = math.sqrt(limit)
    signed = density = bend = 0.0
    start, piece, last = -radius, 0, curve.shape[1] - 1
    while start < radius:
        # The next stretch that lies in one piece of σ and on one side of y
        while piece < last and (curve[level, piece + 1, LEFT] - mu) / tau <= start:
            piece += 1
        end = min(radius, (curve[level, piece + 1, LEFT] - mu) / tau) if piece < last else radius
        if start < crossing < end:
            end = crossing
        sign = 1.0 if start >= crossing else -1.0
        stack[0], top = end, 0
        left = sigma_in_piece(mu + tau * start, curve, level, piece)[0]
        while top >= 0:
            end = stack[top]
            half, middle = (end - start) / 2, (start + end) / 2
            centre = sigma_in_piece(mu + tau * middle, curve, level, piece)[0]
            right = sigma_in_piece(mu + tau * end, curve, level, piece)[0]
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
                    inverse = 1 / sigma_in_piece(mu + tau * u, curve, level, piece)[0]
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
def _log_tails(
    y: Floats, mu: Floats, tau: Floats, curves: Floats, levels: Ints, out: Floats
) -> None:
    """Fill `out` (rows, draws) with the log of the tail from y on, away from μ."""
    stack = np.empty(_STACK)
    for row in range(mu.shape[0]):
        for draw in range(mu.shape[1]):
            side = 1.0 if y[row, draw] > mu[row, draw] else -1.0
            curve, level = curves[draw], levels[row]
            out[row, draw] = _tail(
                y[row, draw], side, mu[row, draw], tau[row, draw], curve, level, stack
            )[0]


@kernel
def _roots(z: float, mu: Floats, tau: Floats, curves: Floats, levels: Ints, out: Floats) -> None:
    """Fill `out` (rows, draws) with the quantile at normal score z, by Halley's method."""
    stack = np.empty(_STACK)
    side = 1.0 if z > 0 else -1.0
    target = math.log(math.erfc(abs(z) / math.sqrt(2)) / 2)
    for row in range(mu.shape[0]):
        score = z  # one draw's answer, in SDs, starts the next
        for draw in range(mu.shape[1]):
            centre, curve, level = mu[row, draw], curves[draw], levels[row]
            spread = math.hypot(tau[row, draw], sigma_at(centre, curve, level)[0])
            y, low, high, reach = centre + score * spread, -np.inf, np.inf, spread
            for _ in range(200):
                value, ratio, bend = _tail(y, side, centre, tau[row, draw], curve, level, stack)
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
