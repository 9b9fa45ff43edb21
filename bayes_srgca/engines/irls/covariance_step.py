"""A Newton step for the random effects' covariance that keeps it positive semi-definite.

The step is taken in the covariance itself, not in a Cholesky factor. A factor has a saddle
wherever a variance is zero; here a singular answer is reached exactly, and can be left again.
Matrices of effects × effects are stored flat.
"""

import math

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import (
    add_product,
    add_scaled,
    assign,
    dot,
    minimise_quadratic,
    squared_length,
)


@kernel
def covariance_step(
    white: Floats, score: Floats, variance: float, pull: float, cov: Floats, step: Floats
) -> tuple[float, bool]:
    """Write into `step` the move of D = `cov` that minimises the deviance's quadratic model.

    With A = Z'V⁻¹Z and u = Z'V⁻¹(y − Xβ) for each subject, the deviance has the gradient
    Σ(A − uu'/s²), and along d the curvature Σ tr(A d (2uu'/s² − A) d) − `pull`·(Σ u'du/s²)².
    Where that is not positive, its expectation stands in, with A for uu'/s².

    Parameters
    ----------
    white : (effects, columns, subjects) array
        V^(−1/2) [Z X y] for each subject.
    score : (effects, subjects) array
        u.
    variance : float
        s².
    pull : float
        One over the number of rows where s² follows D; zero where s² is on its bound.
    cov, step : (effects²,) arrays

    Returns
    -------
    size : float
        The squared length of the step, in standard errors.
    singular : bool
        Whether ``cov + step`` has less than full rank.
    """
    q, subjects = score.shape
    size = q * q
    # In coordinates where ΣA is the identity, the curvature is well conditioned.
    back, forth = np.zeros((q, q)), np.zeros((q, q))
    basis, u = np.zeros((q, q * subjects)), np.zeros((q, subjects))
    for a in range(q):
        for k in range(q):
            assign(basis[a, k * subjects : (k + 1) * subjects], white[k, a])
        assign(u[a], score[a])
        back[a, a] = 1.0
        for b in range(a):
            forth[b, a] = dot(basis[a], basis[b]) / forth[b, b]
            share = -forth[b, a] / forth[b, b]
            add_scaled(basis[a], share, basis[b])
            add_scaled(u[a], share, u[b])
            add_scaled(back[a], share, back[b])
        forth[a, a] = math.sqrt(dot(basis[a], basis[a]) + 1e-100)
    info, outer = np.zeros((size, subjects)), np.zeros((size, subjects))
    gradient, observed, start = np.zeros(size), np.zeros(size), np.zeros(size)
    for i in range(size):
        a, b = i // q, i % q
        unit = 1 / (forth[a, a] * forth[b, b])
        for k in range(q):
            at = k * subjects
            add_product(info[i], unit, basis[a, at:], basis[b, at:])
        add_product(outer[i], unit / variance, u[a], u[b])
        observed[i] = dot(u[a], u[b]) * unit / variance
        gradient[i] = (a == b) - observed[i]
        for j in range(size):
            start[i] += forth[a, j // q] * cov[j] * forth[b, j % q]

    exact, expected = np.zeros((size, size)), np.zeros((size, size))
    target, slope, unbounded = np.zeros(size), np.zeros(size), np.zeros(size)
    for i in range(size):
        for j in range(size):
            left, right = i // q * q + j // q, i % q * q + j % q
            both = dot(info[left], info[right])
            mixed = dot(info[left], outer[right]) + dot(outer[left], info[right])
            exact[i, j] = mixed - both - pull * observed[i] * observed[j]
            traces = i % (q + 1) == 0 and j % (q + 1) == 0
            expected[i, j] = both - pull * traces + 1e-9 * (i == j) / subjects
        unbounded[i] = -math.inf
    hessian = exact
    for _ in range(2):
        assign(target, start)
        assign(slope, gradient)
        if minimise_quadratic(hessian, slope, unbounded, target):
            for i in range(size):
                slope[i] = target[i] - start[i]
            length = squared_length(expected, slope)
            if squared_length(hessian, slope) > 0.3 * length:  # or else it would overshoot
                break
        hessian = expected

    singular = _drop_negative_part(target, q)
    if singular:  # projected gradient descent on the quadratic model
        steepest = 0.0
        for i in range(size):
            steepest += dot(hessian[i], hessian[i])
        rate = 1 / math.sqrt(steepest)
        assign(target, start)
        for _ in range(5000):
            for i in range(size):
                slope[i] = target[i] - start[i]
            for i in range(size):
                target[i] -= rate * (gradient[i] + dot(hessian[i], slope))
            singular = _drop_negative_part(target, q)
            moved = 0.0
            for i in range(size):
                moved += (target[i] - start[i] - slope[i]) ** 2
            if moved <= 1e-12 * dot(slope, slope) + 1e-28 * dot(start, start):
                break

    for i in range(size):
        slope[i] = target[i] - start[i]
        value = 0.0
        for j in range(size):
            a, b = j // q, j % q
            value += back[a, i // q] * target[j] * back[b, i % q] / (forth[a, a] * forth[b, b])
        step[i] = value - cov[i]
    return squared_length(expected, slope), singular


@kernel
def _drop_negative_part(flat: Floats, q: int) -> bool:
    """Set a symmetric matrix's negative eigenvalues to zero; say whether any is then zero."""
    values, vectors = np.zeros((q, q)), np.zeros((q, q))
    for a in range(q):
        vectors[a, a] = 1.0
        for b in range(q):
            values[a, b] = (flat[a * q + b] + flat[b * q + a]) / 2
    for _ in range(6):  # Jacobi's sweeps; three rows need no more
        for a in range(q):
            for b in range(a):
                gap = values[b, b] - values[a, a]
                if abs(values[a, b]) <= 1e-17 * abs(gap):
                    continue
                angle = math.atan(2 * values[a, b] / gap) / 2
                cos, sin = math.cos(angle), math.sin(angle)
                for k in range(q):
                    one, two = values[k, a], values[k, b]
                    values[k, a], values[k, b] = cos * one - sin * two, sin * one + cos * two
                for k in range(q):
                    one, two = values[a, k], values[b, k]
                    values[a, k], values[b, k] = cos * one - sin * two, sin * one + cos * two
                    one, two = vectors[a, k], vectors[b, k]
                    vectors[a, k], vectors[b, k] = cos * one - sin * two, sin * one + cos * two
    singular = False
    for i in range(q * q):
        flat[i] = 0.0
        for k in range(q):
            if values[k, k] > 0:
                flat[i] += values[k, k] * vectors[k, i // q] * vectors[k, i % q]
            else:
                singular = True
    return singular
