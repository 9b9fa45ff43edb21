"""The modes of a subject's integrand, and the axes in which it is close to a standard normal.

A mode is a (5, 3) array: a root of its covariance in the first three rows, then its `CENTRE`,
then a `SUMMARY` of log f there (`HEIGHT`), the log determinant of the root (`LOG_VOLUME`) and
the sum of squares |u|² + |e|² (`MISFIT`).
"""

import numpy as np

from bayes_srgca._runtime.jit import subroutine
from bayes_srgca._types import Floats
from bayes_srgca.core.givens import absorb, reset, solve
from bayes_srgca.core.sigma import sigma_at
from bayes_srgca.integrals.integrand import (
    INITIAL_STATE,
    LEVEL,
    MEAN,
    PEAK,
    SHARP,
    SIDE,
    Y,
    is_correlated,
    whiten_next,
)
from bayes_srgca.integrals.tails import log_cdf, log_cdf_slope

CENTRE, SUMMARY = 3, 4
HEIGHT, LOG_VOLUME, MISFIT = range(3)
# The search ends when the next step's squared length, in SDs, is below this, or after so many
# steps.
_SHORT_STEP, _MAX_STEPS = 0.01, 60
# Beyond this many SDs, a censored row's log Φ is the parabola of an observed row.
_FAR_TAIL = 30
# A row's curvature is kept above about this share of its expectation, so that Newton's step
# ascends.
_MIN_CURVATURE = 0.3
# A direction that moves no row by more than this squared share of its peak's width needs no axis.
_NEGLIGIBLE = 1e-12


@subroutine
def find_peak(rows: Floats, curve: Floats, from_data: bool, work: Floats, mode: Floats) -> None:
    """Find a mode by Newton's method, from the prior's centre or from a fit with σ = σ(y).

    `work` is (4, 4) scratch. A rough mode will do, as the quadrature checks itself.
    """
    u0 = u1 = u2 = length = 0.0
    target = mode[SUMMARY]
    best, log_volume, misfit, share = -np.inf, 0.0, 0.0, 1.0
    for k in range(3):
        mode[CENTRE, k] = target[k] = 0.0
    for step in range(-1 if from_data else 0, _MAX_STEPS):
        height, squares, log_sigma_slope = _linearise(rows, curve, u0, u1, u2, step < 0, work)
        if step <= 0 or height > best:
            best, misfit, share = height, squares, min(1.0, 2 * share)
            mode[CENTRE, 0], mode[CENTRE, 1], mode[CENTRE, 2] = u0, u1, u2
            log_volume = solve(work, target, mode)
            for k in range(3):
                white_slope = (
                    log_sigma_slope[0] * mode[0, k]
                    + log_sigma_slope[1] * mode[1, k]
                    + log_sigma_slope[2] * mode[2, k]
                )
                for e in range(3):
                    target[e] -= mode[e, k] * white_slope
            d0, d1, d2 = target[0] - u0, target[1] - u1, target[2] - u2
            length = work[0, 0] * (d0 + work[0, 1] * d1 + work[0, 2] * d2) ** 2
            length += work[1, 1] * (d1 + work[1, 2] * d2) ** 2 + work[2, 2] * d2**2
        else:
            share /= 4
        if step >= 0 and length * share**2 < _SHORT_STEP:
            break
        u0 = mode[CENTRE, 0] + share * (target[0] - mode[CENTRE, 0])
        u1 = mode[CENTRE, 1] + share * (target[1] - mode[CENTRE, 1])
        u2 = mode[CENTRE, 2] + share * (target[2] - mode[CENTRE, 2])
    mode[SUMMARY, HEIGHT], mode[SUMMARY, LOG_VOLUME] = best, log_volume
    mode[SUMMARY, MISFIT] = misfit


@subroutine
def _linearise(
    rows: Floats, curve: Floats, u0: float, u1: float, u2: float, at_data: bool, work: Floats
) -> tuple[float, float, tuple[float, float, float]]:
    """Put a least-squares model of −log f about u into `work`; `at_data` holds σ at σ(y).

    Returns log f, the sum of squares, and the slope of Σ log σ in u where the model leaves it out.
    """
    reset(work)
    correlated = is_correlated(rows)
    state0 = state1 = state2 = state = INITIAL_STATE
    height, squares, product, log_sigma_slope = 0.0, u0**2 + u1**2 + u2**2, 1.0, (0.0, 0.0, 0.0)
    for j in range(len(rows)):
        a0, a1, a2, side = rows[j, 0], rows[j, 1], rows[j, 2], rows[j, SIDE]
        sigma, slope, v = rows[j, PEAK], 0.0, rows[j, MEAN] + a0 * u0 + a1 * u1 + a2 * u2
        if not at_data:
            sigma, slope, _ = sigma_at(v, curve, int(rows[j, LEVEL]))
        e = (rows[j, Y] - v) / sigma
        if correlated or side:  # Gauss–Newton, in the whitened error
            by_log_sigma, by_error = slope / sigma if not side else 0.0, (1 + e * slope) / sigma
            log_sigma_slope = (
                log_sigma_slope[0] + by_log_sigma * a0,
                log_sigma_slope[1] + by_log_sigma * a1,
                log_sigma_slope[2] + by_log_sigma * a2,
            )
            a0, a1, a2 = by_error * a0, by_error * a1, by_error * a2
            if correlated:
                a0, state0 = whiten_next(rows, j, a0, state0)
                a1, state1 = whiten_next(rows, j, a1, state1)
                a2, state2 = whiten_next(rows, j, a2, state2)
                e, state = whiten_next(rows, j, e, state)
            weight, move = 1.0, e
            if side * e < _FAR_TAIL and side:
                ratio = log_cdf_slope(-side * e)
                weight, move = ratio * (ratio - side * e), side / (ratio - side * e)
        else:  # σ² times the row's curvature, without the term in σ'', and kept positive
            curvature = max(
                1 + 4 * e * slope + slope**2 * (3 * e**2 - 1), _MIN_CURVATURE * (1 + slope**2)
            )
            weight, move = curvature / sigma**2, sigma * (e + slope * (e**2 - 1)) / curvature
        work[3, 0], work[3, 1], work[3, 2] = a0, a1, a2
        work[3, 3] = a0 * u0 + a1 * u1 + a2 * u2 + move
        absorb(work, weight)
        if side:
            height += log_cdf(-side * e)
            break
        squares, product = squares + e**2, product * sigma
        if j % 8 == 7:
            height, product = height - np.log(product), 1.0
    return height - np.log(product) - squares / 2, squares, log_sigma_slope


@subroutine
def in_sds(mode: Floats, d0: float, d1: float, d2: float) -> tuple[float, float, float]:
    """Express a step in u in the coordinates where the mode is a standard normal."""
    w2 = d2 / mode[2, 2]
    w1 = (d1 - mode[1, 2] * w2) / mode[1, 1]
    return (d0 - mode[0, 1] * w1 - mode[0, 2] * w2) / mode[0, 0], w1, w2


@subroutine
def distance(mode: Floats, u0: float, u1: float, u2: float) -> float:
    """Return the squared distance of u from a mode, in its SDs."""
    w0, w1, w2 = in_sds(mode, u0 - mode[CENTRE, 0], u1 - mode[CENTRE, 1], u2 - mode[CENTRE, 2])
    return w0**2 + w1**2 + w2**2


@subroutine
def choose_axes(rows: Floats, mode: Floats, axes: Floats) -> tuple[int, float]:
    """Write, in the rows of `axes`, independent steps of one SD around `mode`.

    Directions that no row depends on are left out (their rows are zero), so one visit or a
    singular B costs fewer dimensions. The first axis crosses the sharpest peak of any one row.
    Returns the number of axes, and the most that one SD moves a row, in widths of its peak.
    """
    rank, sharpest, first = 0, 0.0, SHARP if is_correlated(rows) else 0
    for i in range(3):
        axes[i, 0] = axes[i, 1] = axes[i, 2] = 0.0
    for i in range(3):  # Gram–Schmidt with pivoting, in the coordinates where the mode is round
        longest = b0 = b1 = b2 = 0.0
        for j in range(len(rows)):
            a0, a1, a2 = rows[j, first], rows[j, first + 1], rows[j, first + 2]
            c0, c1 = a0 * mode[0, 0], a0 * mode[0, 1] + a1 * mode[1, 1]
            c2 = a0 * mode[0, 2] + a1 * mode[1, 2] + a2 * mode[2, 2]
            whole = c0**2 + c1**2 + c2**2
            for k in range(i):
                along = c0 * axes[k, 0] + c1 * axes[k, 1] + c2 * axes[k, 2]
                c0, c1, c2 = (
                    c0 - along * axes[k, 0],
                    c1 - along * axes[k, 1],
                    c2 - along * axes[k, 2],
                )
            rest = c0**2 + c1**2 + c2**2
            if rest > 1e-16 * whole and rest > longest * rows[j, PEAK] ** 2:
                longest, b0, b1, b2 = rest / rows[j, PEAK] ** 2, c0, c1, c2
        if longest < _NEGLIGIBLE:
            break
        norm = np.sqrt(b0**2 + b1**2 + b2**2)
        axes[i, 0], axes[i, 1], axes[i, 2] = b0 / norm, b1 / norm, b2 / norm
        rank, sharpest = i + 1, max(sharpest, np.sqrt(longest))
    for i in range(rank):
        for k in range(3):
            axes[i, k] *= mode[k, k]
            for e in range(k + 1, 3):
                axes[i, k] += mode[k, e] * axes[i, e]
    return rank, sharpest
