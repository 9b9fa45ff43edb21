"""A smooth projection on the positive orthant, in the metric of a correlation matrix C.

With p = softplus(x) and q = softplus(−x), x solves p − C·(weights·q) = z. Far inside the orthant
q vanishes and p is z. Near a bound, q pushes that entry back in, and the others move with it as
their correlations ask. For C = I and weights of one, p is softplus(z).

With s = sigmoid(x) and R² = diag(weights·(1 − s)), the left side's slope is J = diag(s) + C·R².
It is solved through N = diag(s) + R·C·R, which is positive definite and has the same determinant.
"""

import math

import numpy as np

from bayes_srgca._runtime.jit import kernel, subroutine
from bayes_srgca._types import Floats

_MAX_TRIALS = 200
_STEP_TOLERANCE = 1e-6  # after a Newton step this short, the error is near rounding
_S, _R, _Q, _RESIDUAL, _WORK, _STEP = range(6)


@subroutine
def _residual(corr: Floats, weights: Floats, z: Floats, x: Floats, rows: Floats) -> float:
    """Write s, R, q and the equation's residual at `x` into `rows`; return its squared length."""
    n, total = len(x), 0.0
    for i in range(n):
        small = math.exp(-abs(x[i]))
        tail, inside = math.log1p(small), x[i] > 0
        rows[_S, i] = (1.0 if inside else small) / (1 + small)
        rows[_R, i] = math.sqrt(weights[i] * (small if inside else 1.0) / (1 + small))
        rows[_Q, i] = tail if inside else tail - x[i]
        rows[_RESIDUAL, i] = (x[i] + tail if inside else tail) - z[i]
    for i in range(n):
        push = 0.0
        for j in range(n):
            push += corr[i, j] * weights[j] * rows[_Q, j]
        rows[_RESIDUAL, i] -= push
        total += rows[_RESIDUAL, i] ** 2
    return total


@subroutine
def _solve(corr: Floats, rows: Floats, root: Floats) -> None:
    """Multiply ``rows[_WORK]`` by R·N⁻¹·R. `root` gets N's factor, with its diagonal inverted."""
    n = len(corr)
    for i in range(n):
        for j in range(i + 1):
            rest = rows[_R, i] * corr[i, j] * rows[_R, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = rest * root[j, j] if j < i else 1 / math.sqrt(rest + rows[_S, i])
        rest = rows[_R, i] * rows[_WORK, i]
        for k in range(i):
            rest -= root[i, k] * rows[_WORK, k]
        rows[_WORK, i] = rest * root[i, i]
    for i in range(n - 1, -1, -1):
        solved = rows[_WORK, i] * root[i, i]
        for k in range(i):
            rows[_WORK, k] -= root[i, k] * solved
        rows[_WORK, i] = rows[_R, i] * solved


@kernel
def project(corr: Floats, weights: Floats, z: Floats) -> Floats:
    """Return x, by Newton's method with halved steps; NaN if that fails."""
    n = len(z)
    x, root, rows = np.empty(n), np.empty((n, n)), np.empty((6, n))
    for i in range(n):
        x[i], rows[_STEP, i] = z[i], 0.0
    best, share = np.inf, 1.0
    for _ in range(_MAX_TRIALS):
        square = _residual(corr, weights, z, x, rows)
        if not square < best:
            share /= 2
            for i in range(n):
                x[i] += share * rows[_STEP, i]
            continue
        best, share, longest = square, 1.0, 0.0
        for i in range(n):
            rows[_WORK, i] = rows[_RESIDUAL, i]
        _solve(corr, rows, root)
        for i in range(n):
            step = rows[_RESIDUAL, i] + rows[_WORK, i] / weights[i]
            for j in range(n):
                step -= corr[i, j] * rows[_WORK, j]
            x[i] -= step
            rows[_STEP, i], longest = step, max(longest, abs(step))
        if longest < _STEP_TOLERANCE:
            return x
    for i in range(n):
        x[i] = np.nan
    return x


@kernel
def project_adjoint(
    corr: Floats, weights: Floats, x: Floats, by_x: Floats
) -> tuple[Floats, Floats, Floats]:
    """Turn a function's slopes in `project`'s result `x` into those in its three arguments."""
    n = len(x)
    by_corr, by_weights, by_z = np.empty((n, n)), np.empty(n), np.empty(n)
    rows = np.empty((6, n))
    _residual(corr, weights, x, x, rows)
    for i in range(n):
        total = by_x[i] / weights[i]
        for j in range(n):
            total -= corr[i, j] * by_x[j]
        rows[_WORK, i] = total
    _solve(corr, rows, by_corr)
    for i in range(n):
        by_z[i] = by_x[i] + rows[_WORK, i]
    for i in range(n):
        total = 0.0
        for j in range(n):
            by_corr[i, j] = by_z[i] * weights[j] * rows[_Q, j]
            total += corr[i, j] * by_z[j]
        by_weights[i] = total * rows[_Q, i]
    return by_corr, by_weights, by_z
