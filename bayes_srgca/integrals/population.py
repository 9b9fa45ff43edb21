"""The distribution of one measurement of a new subject, when σ follows the conditional mean.

With m = μ + τu and u ~ N(0, 1), the measurement is m + σ(m)·e. Writing w = (y − m)/σ(m) and Q for
the normal upper tail,

    P(Y ≤ y) = Φ((y − μ)/τ) + ∫ φ(u) Q(|w|) sign(m − y) du.

The integrand is exp(−(u² + w²)/2) times a slowly varying factor. So it matters only where the
path (u, w(u)) passes near the origin, and is smooth on the scale of one unit of that path's
length. Gauss–Legendre panels are cut by that length, and at σ's knots. This holds however small
σ is beside τ, where Gauss–Hermite nodes in u would step over the rise of Φ(w).

Many draws go through `lanes` first, and only those that it leaves empty are integrated here.
"""

import math

import numpy as np
from scipy.special import ndtri_exp

from bayes_srgca._runtime.jit import kernel, subroutine
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import LEFT, sigma_at, sigma_in_piece
from bayes_srgca.integrals.many_draws import ManyDraws
from bayes_srgca.integrals.tails import (
    MAX_QUANTILE_STEPS,
    ROOT_2PI,
    log_cdf,
    next_guess,
    scaled_tail,
)

_NODES, _WEIGHTS = (tuple(each) for each in np.polynomial.legendre.leggauss(8))
_PANEL_LENGTH = 3.5  # of the path, for one eight-point rule
_MARGIN = 40.0  # in u² + w², beyond the path's nearest point: the rest is below exp(−20) of it
_UNDERFLOW = 36.0**2  # a little beyond this u² + w², the integrand underflows
_STACK = 256  # the depth of the bisection
# Beyond this u² + w², a far larger σ elsewhere may give a nearer point, so the path is scanned.
_SCAN_BEYOND = 64
# A panel is cut if σ varies on it by more than this factor, as w is then far from a polynomial.
_MAX_SIGMA_RATIO = 2.5
# A quantile's last step starts from this error in the log of the tail, and leaves about its cube.
_LAST_STEP = 2e-3


def population_quantiles(
    design: Design, draws: Draws, mean: Floats, between: Floats, z: Floats
) -> Floats:
    """Return the quantiles at the normal scores `z`; shape (draws, rows, len(z)).

    `mean` is x·β and `between` the SD of z·b, both of shape (draws, rows).
    """
    rows, out = ManyDraws(design, draws, mean, between, len(z)), np.empty((len(z), *mean.T.shape))
    for score, block in zip(map(float, z), out, strict=True):
        block[:] = rows.quantiles(score)
        _fill_quantiles(score, rows.mu, rows.tau, rows.curves, rows.levels, block)
    return out.T


def population_zscores(
    design: Design, draws: Draws, mean: Floats, between: Floats, response: Floats
) -> Floats:
    """Return the normal score of each `response`; all arrays have shape (draws, rows)."""
    y, rows = np.array(response.T, order="C"), ManyDraws(design, draws, mean, between)
    out = rows.zscores(y)
    left = np.isnan(out)
    _fill_log_tails(y, rows.mu, rows.tau, rows.curves, rows.levels, out)
    out[left] = np.where(y[left] > rows.mu[left], -1.0, 1.0) * ndtri_exp(out[left])
    return out.T


@subroutine
def _nearest(y: float, mu: float, tau: float, curve: Floats, level: int) -> float:
    """Return an upper bound, close where it matters, on the least u² + w² of the path."""
    sigma = sigma_at(mu, curve, level)[0]
    best = ((y - mu) / max(tau, sigma)) ** 2
    u = (y - mu) * tau / (tau * tau + sigma * sigma)
    best = min(best, u * u + ((y - mu - tau * u) / sigma_at(mu + tau * u, curve, level)[0]) ** 2)
    if best > _SCAN_BEYOND:
        radius = math.sqrt(best)
        for step in range(-200, 201):
            u = radius * step / 200
            w = (y - mu - tau * u) / sigma_at(mu + tau * u, curve, level)[0]
            best = min(best, u * u + w * w)
    return best


@subroutine
def _tail(
    y: float, side: float, mu: float, tau: float, curve: Floats, level: int, stack: Floats
) -> tuple[float, float, float]:
    """Return log P(side·Y ≥ side·y), and the density and its slope as shares of that tail."""
    best = _nearest(y, mu, tau, curve, level)
    if best > _UNDERFLOW:
        return (-best / 2 if side * (y - mu) > 0 else 0.0), 0.0, 0.0
    limit, crossing = best + _MARGIN, (y - mu) / tau
    radius = math.sqrt(limit)
    signed = density = density_slope = 0.0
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
            peak = most + abs(centre - (left + right) / 2)
            gap = tau * min(abs(crossing - start), abs(crossing - end)) / peak
            if max(start, -end, 0.0) ** 2 + gap * gap < limit:
                w = tau * (crossing - middle) / centre
                rise = 2 * max(
                    abs(tau * (crossing - start) / left - w),
                    abs(tau * (crossing - end) / right - w),
                )
                coarse = (
                    4 * half * half + rise * rise > _PANEL_LENGTH**2
                    or most > _MAX_SIGMA_RATIO * least
                )
                if coarse and top < _STACK - 1 and half > 1e-13:
                    top += 1
                    stack[top] = middle
                    continue
                for node in range(len(_NODES)):
                    u = middle + half * _NODES[node]
                    inverse = 1 / sigma_in_piece(mu + tau * u, curve, level, piece)[0]
                    w = tau * (crossing - u) * inverse
                    mass = half * _WEIGHTS[node] * math.exp(-(u * u + w * w) / 2)
                    signed += sign * mass * scaled_tail(w)
                    density += mass * inverse
                    density_slope -= mass * w * inverse * inverse
            start, left, top = end, right, top - 1
    tail = math.erfc(side * crossing / math.sqrt(2)) / 2 - side * signed / ROOT_2PI
    tail = min(max(tail, 1e-300), 1.0)
    return math.log(tail), density / (2 * math.pi * tail), density_slope / (2 * math.pi * tail)


@kernel
def _fill_log_tails(
    y: Floats, mu: Floats, tau: Floats, curves: Floats, levels: Ints, out: Floats
) -> None:
    """Replace each NaN in `out` (rows, draws) by the log of the tail from y on, away from μ."""
    stack = np.empty(_STACK)
    for row in range(mu.shape[0]):
        for d in range(mu.shape[1]):
            at, centre, between = y[row, d], mu[row, d], tau[row, d]
            if np.isnan(out[row, d]) and not np.isnan(at + centre + between):
                side = 1.0 if at > centre else -1.0
                out[row, d] = _tail(at, side, centre, between, curves[d], levels[row], stack)[0]


@kernel
def _fill_quantiles(
    z: float, mu: Floats, tau: Floats, curves: Floats, levels: Ints, out: Floats
) -> None:
    """Replace each NaN in `out` (rows, draws) by the quantile at the normal score `z`."""
    stack, side, target = np.empty(_STACK), 1.0 if z > 0 else -1.0, log_cdf(-abs(z))
    for row in range(mu.shape[0]):
        level, score = levels[row], z  # one draw's answer, in SDs, starts the next
        for d in range(mu.shape[1]):
            centre, between, curve = mu[row, d], tau[row, d], curves[d]
            if not np.isnan(out[row, d]) or np.isnan(centre + between):
                continue
            sd = math.hypot(between, sigma_at(centre, curve, level)[0])
            search = centre + score * sd, -np.inf, np.inf, sd
            for _ in range(MAX_QUANTILE_STEPS):
                value, ratio, density_slope = _tail(
                    search[0], side, centre, between, curve, level, stack
                )
                search, done = next_guess(
                    search, side * (value - target), ratio, density_slope, side, _LAST_STEP
                )
                if done:
                    break
            out[row, d], score = search[0], (search[0] - centre) / sd
