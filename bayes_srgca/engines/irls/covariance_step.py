"""A Newton step for the random effects' covariance that keeps it positive semi-definite.

The step is taken in the covariance itself, not in a Cholesky factor. A factor has a saddle
wherever a variance is zero; here a singular answer is reached exactly, and can be left again.
Matrices of effects × effects are stored flat.
"""

import math

import numpy as np

from bayes_srgca._runtime.jit import kernel, pasted, subroutine
from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import (
    add_product,
    add_scaled,
    assign,
    dot,
    minimise_quadratic,
    squared_length,
)

# Where the curvature is below this share of its expectation, Newton's step would overshoot.
_MIN_CURVATURE = 0.3
# The projected descent stops at a squared step of this share of its whole move, or after so many.
_DESCENT_TOLERANCE, _MAX_DESCENT_STEPS = 1e-8, 5000


@kernel
def covariance_step(
    white: Floats, score: Floats, variance: float, profile_weight: float, cov: Floats, step: Floats
) -> tuple[float, bool]:
    """Write into `step` the move of D = `cov` that minimises the deviance's quadratic model.

    With A = Z'V⁻¹Z and u = Z'V⁻¹(y − Xβ) for each subject, the deviance has the gradient
    Σ(A − uu'/s²), and along d the curvature Σ tr(A d (2uu'/s² − A) d) − w·(Σ u'du/s²)².
    Where that is not positive, its expectation stands in, with A for uu'/s².

    Parameters
    ----------
    white : (effects, columns, subjects) array
        V^(−1/2) [Z X y] for each subject.
    score : (effects, subjects) array
        u.
    variance : float
        s².
    profile_weight : float
        w: one over the number of rows where s² is profiled out; zero where s² is on its bound.
    cov, step : (effects²,) arrays

    Returns
    -------
    size : float
        The squared length of the step, in standard errors.
    singular : bool
        Whether ``cov + step`` has less than full rank.
    """
    q, size = len(score), len(cov)
    info, outer, to_white, from_white = _in_whitened_coordinates(white, score, variance)
    gradient, exact, expected = _quadratic_model(info, outer, q, profile_weight)
    start, target, move = np.zeros(size), np.zeros(size), np.zeros(size)
    slope, unbounded = np.zeros(size), np.zeros(size)
    _transform(to_white, cov, start)
    for i in range(size):
        unbounded[i] = -math.inf
    hessian = exact
    for _ in range(2):
        assign(target, start)
        assign(slope, gradient)
        if minimise_quadratic(hessian, slope, unbounded, target):
            _subtract(target, start, move)
            if squared_length(hessian, move) > _MIN_CURVATURE * squared_length(expected, move):
                break
        hessian = expected
    singular = _drop_negative_part(target, q)
    if singular:
        singular = _descend_in_cone(hessian, gradient, start, q, target)
    _subtract(target, start, move)
    _transform(from_white, target, step)
    _subtract(step, cov, step)
    return squared_length(expected, move), singular


@pasted
def _in_whitened_coordinates(
    white: Floats, score: Floats, variance: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each subject's A and uu'/s² where ΣA is the identity, and D's maps there and back.

    The curvature is well conditioned there. Gram–Schmidt finds the maps without forming ΣA.
    """
    q, subjects = score.shape
    to_white, from_white = np.zeros((q, q)), np.zeros((q, q))
    basis, u = np.zeros((q, q * subjects)), np.zeros((q, subjects))
    for a in range(q):
        for k in range(q):
            assign(basis[a, k * subjects : (k + 1) * subjects], white[k, a])
        assign(u[a], score[a])
        from_white[a, a] = 1.0
        for b in range(a):
            to_white[b, a] = dot(basis[a], basis[b]) / to_white[b, b]
            share = -to_white[b, a] / to_white[b, b]
            add_scaled(basis[a], share, basis[b])
            add_scaled(u[a], share, u[b])
            for k in range(q):
                from_white[k, a] += share * from_white[k, b]
        to_white[a, a] = math.sqrt(dot(basis[a], basis[a]) + 1e-100)
    info, outer = np.zeros((q * q, subjects)), np.zeros((q * q, subjects))
    for i in range(q * q):
        a, b = i // q, i % q
        unit = 1 / (to_white[a, a] * to_white[b, b])
        for k in range(q):
            add_product(info[i], unit, basis[a, k * subjects :], basis[b, k * subjects :])
        add_product(outer[i], unit / variance, u[a], u[b])
        from_white[a, b] /= to_white[b, b]
    return info, outer, to_white, from_white


@pasted
def _quadratic_model(
    info: Floats, outer: Floats, q: int, profile_weight: float
) -> tuple[Floats, Floats, Floats]:
    """Return the deviance's gradient, its Hessian and that Hessian's expectation."""
    size, subjects = info.shape
    gradient, observed = np.zeros(size), np.zeros(size)
    exact, expected = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for s in range(subjects):
            observed[i] += outer[i, s]
        gradient[i] = (i % (q + 1) == 0) - observed[i]
        for j in range(i + 1):
            left, right = i // q * q + j // q, i % q * q + j % q
            both = dot(info[left], info[right])
            mixed = dot(info[left], outer[right]) + dot(outer[left], info[right])
            exact[i, j] = exact[j, i] = mixed - both - profile_weight * observed[i] * observed[j]
            traces = i % (q + 1) == 0 and j % (q + 1) == 0
            expected[i, j] = expected[j, i] = (
                both - profile_weight * traces + 1e-9 * (i == j) / subjects
            )
    return gradient, exact, expected


@pasted
def _descend_in_cone(
    hessian: Floats, gradient: Floats, start: Floats, q: int, target: Floats
) -> bool:
    """Minimise the model over semi-definite matrices; say whether that `target` is singular.

    This is projected gradient descent with Nesterov's momentum, which is dropped when it leads
    uphill.
    """
    size, steepest = len(start), 0.0
    ahead, move = np.zeros(size), np.zeros(size)  # from `start`
    for i in range(size):
        row = 0.0
        for j in range(size):
            row += abs(hessian[i, j])
        steepest = max(steepest, row)  # no eigenvalue is larger
    run = 0
    for _ in range(_MAX_DESCENT_STEPS):
        for i in range(size):
            target[i] = start[i] + ahead[i] - (gradient[i] + dot(hessian[i], ahead)) / steepest
        singular = _drop_negative_part(target, q)
        moved = uphill = 0.0
        for i in range(size):
            moved += (target[i] - start[i] - ahead[i]) ** 2
            uphill += (start[i] + ahead[i] - target[i]) * (target[i] - start[i] - move[i])
        run = 0 if uphill > 0 else run + 1
        for i in range(size):
            last, move[i] = move[i], target[i] - start[i]
            ahead[i] = move[i] + max(run - 1, 0) / (run + 2) * (move[i] - last)
        if moved <= _DESCENT_TOLERANCE * dot(move, move) + 1e-28 * dot(start, start):
            break
    return singular


@subroutine
def _transform(matrix: Floats, flat: Floats, out: Floats) -> None:
    """Write M D Mᵀ."""
    q = len(matrix)
    for i in range(q * q):
        out[i] = 0.0
        for j in range(q * q):
            out[i] += matrix[i // q, j // q] * flat[j] * matrix[i % q, j % q]


@subroutine
def _subtract(left: Floats, right: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = left[i] - right[i]


@kernel
def _drop_negative_part(flat: Floats, q: int) -> bool:
    """Set a symmetric matrix's negative eigenvalues to zero; say whether any is then zero."""
    if q == 1:
        flat[0] = max(flat[0], 0.0)
        return flat[0] == 0
    matrix = np.zeros((q, q))
    for i in range(q * q):
        matrix[i // q, i % q] = (flat[i] + flat[i % q * q + i // q]) / 2
    values, vectors = np.linalg.eigh(matrix)
    for i in range(q * q):
        flat[i] = 0.0
        for k in range(q):
            flat[i] += max(values[k], 0.0) * vectors[i // q, k] * vectors[i % q, k]
    return values[0] <= 0
