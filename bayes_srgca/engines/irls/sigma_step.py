"""The σ step of IRLS: maximum likelihood for θ, given residuals e ~ N(0, σ(v)²).

σ is a polynomial on each piece, so a pass over the rows gathers only a few power sums a piece,
whatever the length of θ. The gradient and both Hessians follow from those.

The rows may barely touch a column of σ's basis, as when a refit's means fall short of the
original ones. Its θ would be one residual divided by almost nothing. Such a column is held by
just enough of a ridge to make up its missing norm; for any other column there is no penalty.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_srgca._runtime.jit import pasted, subroutine
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.algebra import assign, dot, minimise_quadratic, squared_length
from bayes_srgca.engines.irls.sigma_sums import (
    COUNT,
    EXPECTED,
    OBSERVED,
    SLOPE,
    power_sums,
    sort_by_interval,
    weigh,
)

# The squared length of a step is 2Σ(Δσ/σ)². Below this no σ moves by more than 10%, and the
# error left by a Newton step is of second order, so the next round can deal with it.
_SHORT_STEP = 0.02
_MAX_STEPS = 100
#: The least root sum of squares of a column over the rows; one row at its peak gives one.
MIN_NORM = 0.3
# Newton's step is trusted up to this squared length, which is two standard errors.
_MAX_NEWTON_STEP = 4


class Workspace(NamedTuple):
    """Arrays over all rows, which are costly to allocate in every round.

    The σ step reads the `residuals` and σ's index `at`, writes 1/σ to `weights`, and has `order`
    and the three rows of `work` for scratch.
    """

    residuals: Floats
    at: Floats
    weights: Floats
    order: Ints
    work: Floats


@pasted
def fit_sigma(
    chosen: Ints,
    workspace: Workspace,
    breaks: Floats,
    coef: Floats,
    lower: Floats,
    theta: Floats,
) -> float:
    """Minimise Σ log σ + e²/2σ² over the `chosen` rows in `theta` ≥ `lower`, and write 1/σ.

    `breaks` and `coef` are σ's basis, as in `Piecewise`. Returns the squared length of the last
    step, in standard errors.
    """
    pieces, order, size = coef.shape
    count, work = len(chosen), workspace.work
    ends = sort_by_interval(
        chosen, workspace.residuals, workspace.at, breaks, workspace.order, work
    )
    offset, residuals, weights = work[0, :count], work[1, :count], work[2, :count]
    poly = np.zeros((pieces, order))
    slope, step, start = np.zeros(size), np.zeros(size), np.zeros(size)
    ridge, centre = np.zeros(size), np.zeros(size)
    best = length = math.inf
    for attempt in range(_MAX_STEPS):
        for j in range(pieces):
            for r in range(order):
                poly[j, r] = dot(theta, coef[j, r])
        loss = weigh(poly, ends, offset, residuals, weights)
        if length < _SHORT_STEP or attempt == _MAX_STEPS - 1:
            break
        if not loss + _penalty(ridge, centre, theta) <= best:
            for k in range(size):
                theta[k] = (theta[k] + start[k]) / 2
            length /= 4
            continue

        sums = power_sums(2 * order - 1, ends, offset, residuals, weights)
        gradient, expected, observed = _derivatives(coef, sums)
        if attempt == 0:
            _hold_untouched(residuals, coef, sums, expected, lower, ridge, centre)
        for k in range(size):
            gradient[k] += ridge[k] * (theta[k] - centre[k])
            expected[k, k] += ridge[k]
            observed[k, k] += ridge[k]

        # Newton's step near the optimum. Further off the loss is not convex, and scoring is safe.
        best = loss + _penalty(ridge, centre, theta)
        assign(start, theta)
        for scoring in range(2):
            assign(theta, start)
            assign(slope, gradient)
            solved = minimise_quadratic(expected if scoring else observed, slope, lower, theta)
            for k in range(size):
                step[k] = theta[k] - start[k]
            length = abs(squared_length(expected, step))
            if solved and length < _MAX_NEWTON_STEP:
                break
    for i in range(count):
        workspace.weights[workspace.order[i]] = weights[i]
    return length


@pasted
def _derivatives(coef: Floats, sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the loss's gradient in θ, and its expected and observed Hessians."""
    pieces, order, size = coef.shape
    gradient, half = np.zeros(size), np.zeros((2, size))
    expected, observed = np.zeros((size, size)), np.zeros((size, size))
    for j in range(pieces):
        for r in range(order if sums[j, 0, COUNT] else 0):
            for k in range(size):
                gradient[k] += sums[j, r, SLOPE] * coef[j, r, k]
                half[0, k] = half[1, k] = 0.0
            for s in range(order):
                for k in range(size):
                    half[0, k] += sums[j, r + s, EXPECTED] * coef[j, s, k]
                    half[1, k] += sums[j, r + s, OBSERVED] * coef[j, s, k]
            for k in range(size):
                for m in range(size if coef[j, r, k] else 0):
                    expected[k, m] += coef[j, r, k] * half[0, m]
                    observed[k, m] += coef[j, r, k] * half[1, m]
    return gradient, expected, observed


@subroutine
def _hold_untouched(
    residuals: Floats,
    coef: Floats,
    sums: Floats,
    expected: Floats,
    lower: Floats,
    ridge: Floats,
    centre: Floats,
) -> None:
    """Write the `ridge` that gives each column the information of `MIN_NORM`.

    It shrinks towards a flat σ: the local one for a column that carries σ's level, which is one
    with a bound above zero, and zero for a column that adds to it.
    """
    pieces, order, size = coef.shape
    for k in range(size):
        square = 0.0
        for j in range(pieces):
            for r in range(order):
                for s in range(order):
                    square += coef[j, r, k] * coef[j, s, k] * sums[j, r + s, COUNT]
        if square < MIN_NORM**2:
            # 2/σ² where the rows touch the column, or overall where they miss it
            overall = dot(residuals, residuals) / len(residuals) + lower[0] ** 2 + 1e-100
            information = (abs(expected[k, k]) + 2e-6 / overall) / (abs(square) + 1e-6)
            ridge[k] = information * (MIN_NORM**2 - square)
            centre[k] = math.sqrt(2 / information) if lower[k] > 0 else 0.0


@subroutine
def _penalty(ridge: Floats, centre: Floats, theta: Floats) -> float:
    total = 0.0
    for k in range(len(theta)):
        total += ridge[k] * (theta[k] - centre[k]) ** 2 / 2
    return total
