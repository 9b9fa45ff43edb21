"""Small dense algebra. The kernels are plain loops, which compile quickly."""

import math

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayes_srgca._runtime.jit import kernel, subroutine
from bayes_srgca._types import Bools, Floats

# This share of a diagonal is added to it, to keep a singular matrix factorisable.
_RIDGE = 1e-12
# A pivot below minus this share of its diagonal entry is indefiniteness, and not rounding error.
_NEGATIVE_PIVOT = 1e-6
# A coefficient leaves its bound only if that gains more than this, so rounding cannot cycle.
_MIN_RELEASE_GAIN = 1e-20


def standard_axes(columns: Floats, signed: Bools) -> Floats:
    """Return the map A for which ``columns @ A`` is free of units and origins.

    The columns that are not `signed` come first, and are orthogonal with a mean square of one.
    A signed column is only scaled and cleared of those, so its coefficient keeps its sign.
    """
    order, free = np.argsort(signed, kind="stable"), int((~signed).sum())
    root = np.linalg.qr(columns[:, order], mode="r") / np.sqrt(len(columns))
    root[free:, free:] = np.diag(np.linalg.norm(root[free:, free:], axis=0))
    return solve_triangular(root, np.eye(len(root)))[np.argsort(order)]


def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor of a matrix that rounding may have made barely indefinite."""
    factor, failed = lapack.dpotrf(matrix + np.diag(_RIDGE * np.diagonal(matrix)), lower=True)
    if failed or not np.isfinite(np.diagonal(factor)).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def inverse_root(matrix: Floats) -> Floats:
    """Return the lower-triangular K for which Kᵀ·K is the inverse of `matrix`."""
    return lapack.dtrtri(cholesky(matrix), lower=True)[0]


def nearest_within(points: Floats, root: Floats, lower: Floats) -> Floats:
    """Move each row of `points` to the nearest one above `lower`, for the covariance rootᵀ·root.

    The dual problem is solved, which has an unknown for each bound and none for a free entry.
    """
    found, bounded = np.array(points), np.flatnonzero(np.isfinite(lower))
    outside = np.flatnonzero((points < lower).any(axis=1))
    if len(outside):
        cov = root[:, bounded].T @ root
        bounded_cov = np.ascontiguousarray(cov[:, bounded])
        for at in outside:
            multipliers = np.zeros(len(bounded))
            minimise_quadratic(
                bounded_cov, (points[at] - lower)[bounded], 0 * multipliers, multipliers
            )
            found[at] = np.maximum(points[at] + multipliers @ cov, lower)
            found[at, bounded[multipliers > 0]] = lower[bounded[multipliers > 0]]
    return found


@subroutine
def dot(left: Floats, right: Floats) -> float:
    """Return the inner product over the length of `left`."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@subroutine
def add_scaled(out: Floats, factor: float, values: Floats) -> None:
    """Add ``factor * values`` to `out`."""
    for i in range(len(out)):
        out[i] += factor * values[i]


@subroutine
def add_product(out: Floats, factor: float, left: Floats, right: Floats) -> None:
    """Add ``factor * left * right`` to `out`."""
    for i in range(len(out)):
        out[i] += factor * left[i] * right[i]


@subroutine
def assign(out: Floats, values: Floats) -> None:
    """Copy `values` into `out`."""
    for i in range(len(out)):
        out[i] = values[i]


@subroutine
def copy_rows(source: Floats, target: Floats) -> None:
    """Fill the matrix `target` from the top left of `source`."""
    for i in range(len(target)):
        for k in range(target.shape[1]):
            target[i, k] = source[i, k]


@subroutine
def squared_length(metric: Floats, step: Floats) -> float:
    """Return the quadratic form ``step @ metric @ step``."""
    total = 0.0
    for i in range(len(step)):
        total += step[i] * dot(step, metric[i])
    return total


@kernel
def minimise_quadratic(hessian: Floats, gradient: Floats, lower: Floats, x: Floats) -> bool:
    """Move `x` by the d that minimises g·d + d·Hd/2 with x + d ≥ `lower`.

    A primal active-set method, which starts from the bounds that hold `x`. H may be singular:
    a slight ridge keeps `x` still in a flat direction. `gradient` is overwritten.

    Returns
    -------
    bool
        False where H is indefinite on the entries that are off their bounds.
    """
    size = len(x)
    root, step, free = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    for j in range(size):
        free[j] = x[j] > lower[j] and hessian[j, j] != 0
    for _ in range(10 * size):
        # Cholesky's factor and the forward solve; an entry on its bound has a row of zeros.
        for j in range(size):
            step[j] = 0.0
            for k in range(j + 1):
                value = 0.0
                if free[j] and free[k]:
                    value = hessian[j, k]
                    for i in range(k):
                        value -= root[j, i] * root[k, i]
                    if k < j:
                        value *= root[k, k]
                        step[j] -= value * step[k]
                    elif value >= -_NEGATIVE_PIVOT * hessian[j, j] and hessian[j, j] > 0:
                        value = 1 / math.sqrt(abs(value) + _RIDGE * hessian[j, j])
                        step[j] = (step[j] - gradient[j]) * value
                    else:
                        return False
                root[j, k] = value
        share, blocking = 1.0, -1
        for j in range(size - 1, -1, -1):
            for k in range(j + 1, size):
                step[j] -= root[k, j] * step[k]
            step[j] *= root[j, j]
            if x[j] + share * step[j] < lower[j]:
                share, blocking = (lower[j] - x[j]) / step[j], j
        best, released = _MIN_RELEASE_GAIN, -1
        for j in range(size):
            x[j] += share * step[j]
            if j == blocking or x[j] < lower[j]:
                x[j] = lower[j]
            for k in range(size):
                gradient[j] += share * hessian[j, k] * step[k]
            if not free[j] and gradient[j] < 0 and gradient[j] ** 2 > best * hessian[j, j]:
                best, released = gradient[j] ** 2 / abs(hessian[j, j]), j
        if blocking >= 0:
            free[blocking] = 0.0
        elif released >= 0:
            free[released] = 1.0
        else:
            break
    return True
