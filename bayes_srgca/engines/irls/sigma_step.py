"""The σ step of IRLS: maximum likelihood for θ, given residuals e ~ N(0, σ(v)²).

σ is a polynomial on each interval, so a pass over the rows gathers only a few moments an
interval, whatever the length of θ. The gradient and both Hessians follow from those.

The rows may barely reach a column of σ's basis, as when a refit's means fall short of the
original ones. Its θ would be one residual divided by almost nothing. Such a column is held by
just enough of a ridge to make up the missing reach; for any other column there is no penalty.
"""

import math

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.algebra import (
    assign,
    dot,
    minimise_quadratic,
    squared_length,
)
from bayes_srgca.engines.irls.sigma_sums import gather_moments, sort_by_interval, weigh

# The squared length of a step is 2Σ(Δσ/σ)². Below this no σ moves by more than 10%, and the
# error left by a Newton step is of second order, so the next round can deal with it.
_SHORT_STEP = 0.02
_MAX_STEPS = 100
#: A column's reach is its root sum of squares over the rows: one for a single row at its peak.
LEAST_REACH = 0.3


@kernel
def fit_spread(
    chosen: Ints,
    errors: Floats,
    index: Floats,
    breaks: Floats,
    coef: Floats,
    lower: Floats,
    theta: Floats,
    out: Floats,
    rows: Ints,
    work: Floats,
) -> float:
    """Minimise Σ log σ + e²/2σ² over `theta` ≥ `lower`, in place, and write 1/σ to `out`.

    Parameters
    ----------
    chosen : array
        The rows that this curve covers.
    errors, index, out : (all rows,) arrays
    breaks : (intervals + 1,) array
    coef : (intervals, order, len(theta)) array
        σ's basis, as in `Piecewise`.
    lower, theta : (columns of σ's basis,) arrays
    rows, work : (all rows,) and (3, all rows) arrays
        Scratch space, which is costly to allocate in every round.

    Returns
    -------
    float
        The squared length of the last step, in standard errors.
    """
    intervals, order, size = coef.shape
    count, ends = len(chosen), sort_by_interval(chosen, errors, index, breaks, rows, work)
    offset, residuals, weights = work[0, :count], work[1, :count], work[2, :count]
    poly, half = np.zeros((intervals, order)), np.zeros((2, size))
    slope, step, start = np.zeros(size), np.zeros(size), np.zeros(size)
    ridge, centre = np.zeros(size), np.zeros(size)
    best = length = math.inf
    for attempt in range(_MAX_STEPS):
        for j in range(intervals):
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

        moments = gather_moments(2 * order - 1, ends, offset, residuals, weights)
        gradient, expected, observed = (
            np.zeros(size),
            np.zeros((size, size)),
            np.zeros((size, size)),
        )
        for j in range(intervals):
            for r in range(order):
                for k in range(size):
                    gradient[k] += moments[j, r, 0] * coef[j, r, k]
                    half[0, k] = half[1, k] = 0.0
                for s in range(order):
                    for k in range(size):
                        half[0, k] += moments[j, r + s, 1] * coef[j, s, k]
                        half[1, k] += moments[j, r + s, 2] * coef[j, s, k]
                for k in range(size):
                    for m in range(size if coef[j, r, k] else 0):
                        expected[k, m] += coef[j, r, k] * half[0, m]
                        observed[k, m] += coef[j, r, k] * half[1, m]
        if attempt == 0:
            _hold_unreached(coef, moments, expected, residuals, lower, ridge, centre)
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
            if solved and length < 4:
                break
    for i in range(count):
        out[rows[i]] = weights[i]
    return length


@kernel
def _hold_unreached(
    coef: Floats,
    moments: Floats,
    expected: Floats,
    residuals: Floats,
    lower: Floats,
    ridge: Floats,
    centre: Floats,
) -> None:
    """Write the `ridge` that gives each column the information of `LEAST_REACH`.

    It pulls towards a flat σ: the local one for a column that carries σ's level, which is one
    with a bound above zero, and zero for a column that adds to it.
    """
    intervals, order, size = coef.shape
    for k in range(size):
        square = 0.0
        for j in range(intervals):
            for r in range(order):
                for s in range(order):
                    square += coef[j, r, k] * coef[j, s, k] * moments[j, r + s, 3]
        if square < LEAST_REACH**2:
            # 2/σ² where the column is reached, or overall where it is not reached at all
            overall = dot(residuals, residuals) / len(residuals) + lower[0] ** 2 + 1e-100
            information = (abs(expected[k, k]) + 2e-6 / overall) / (abs(square) + 1e-6)
            ridge[k] = information * (LEAST_REACH**2 - square)
            centre[k] = math.sqrt(2 / information) if lower[k] > 0 else 0.0


@kernel
def _penalty(ridge: Floats, centre: Floats, theta: Floats) -> float:
    total = 0.0
    for k in range(len(theta)):
        total += ridge[k] * (theta[k] - centre[k]) ** 2 / 2
    return total
