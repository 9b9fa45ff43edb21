"""The log-likelihood's gradient, and an approximation to its information matrix.

Both are in (β, θ, R) with R Rᵀ = B, one after another, R by rows.
"""

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import normal_effects, sigmas_and_slopes
from bayes_srgca.core.sigma import locate
from bayes_srgca.integrals.subjects import integrate_subjects


def loglik_and_gradient(
    design: Design, beta: Floats, theta: Floats, root: Floats, tolerance: float
) -> tuple[float, Floats]:
    """Return the log-likelihood and its gradient; `tolerance` is the quadrature's, a subject."""
    pieces = design.sigma.pieces
    if design.index == "conditional":
        found = integrate_subjects(
            design, beta[None], theta[None], root[None], tolerance, scores=True
        )
        loglik, by_row = found.loglik, found.row_scores
        by_poly = found.poly_scores[:, 1:-1]
        # Beyond the boundary, σ is its value there.
        by_poly[:, 0, 0] += found.poly_scores[:, 0, 0]
        last = (pieces.breaks[-1] - pieces.breaks[-2]) ** np.arange(by_poly.shape[2])
        by_poly[:, -1] += found.poly_scores[:, -1, :1] * last
    else:
        mean = design.x @ beta
        sigma, slope = sigmas_and_slopes(design, mean[None], theta[None])
        residual = design.y - mean
        loglik, u, spread = normal_effects(design, residual[None], sigma, root[None])
        by_row = np.zeros((len(mean), 4))
        by_poly = np.zeros((design.sigma.levels, *pieces.coef.shape[:2]))
        moves = design.index == "marginal"
        rows = (residual, design.z @ root, sigma[0], slope[0] * moves, design.level)
        index = mean if moves else np.array(design.column, dtype=float)
        _normal_scores(*rows, index, pieces.breaks, design.starts, u[0], spread[0], by_row, by_poly)
    by_theta = by_poly.reshape(len(by_poly), -1) @ pieces.coef.reshape(-1, pieces.coef.shape[2])
    by_root = design.z.T @ by_row[:, : design.n_effects]
    gradient = np.concatenate([by_row[:, 3] @ design.x, by_theta.ravel(), by_root.ravel()])
    return float(loglik.sum()), gradient


def information(
    design: Design, beta: Floats, theta: Floats, root: Floats, effects: Floats
) -> Floats:
    """Approximate the expected information, with σ held at the predicted `effects` (subjects, q).

    The result is positive definite. It sets the scale of steps and of the convergence test.
    """
    p, q, subject, firsts = len(beta), design.n_effects, design.subject, design.starts[:-1]
    index = design.fitted_index(beta, effects)
    sigma, slope = (each[0] for each in sigmas_and_slopes(design, index[None], theta[None]))
    spread = normal_effects(design, np.zeros((1, len(index))), sigma[None], root[None]).spread[0]
    x, z = design.x / sigma[:, None], design.z / sigma[:, None]
    # With K = Z R spread, a subject's V⁻¹ is I − K Kᵀ in rows divided by σ.
    k = np.einsum("na,nab->nb", z @ root, spread[subject])
    leverage = np.einsum("nb,nb->n", k, k)
    by_sigma = (
        np.c_[
            x * (slope * (design.index == "marginal"))[:, None],
            design.sigma(index, design.level) / sigma[:, None],
        ]
        * np.maximum(1 - leverage, 1e-3)[:, None]
    )
    size = by_sigma.shape[1]
    matrix = np.zeros((size + q * q, size + q * q))
    matrix[:size, :size] = 2 * by_sigma.T @ by_sigma
    matrix[:p, :p] += x.T @ x
    for column in k.T:
        absorbed = np.add.reduceat(x * column[:, None], firsts)
        matrix[:p, :p] -= absorbed.T @ absorbed
    if q:
        zk = np.add.reduceat(z[:, :, None] * k[:, None, :], firsts)
        m = np.add.reduceat(z[:, :, None] * z[:, None, :], firsts) - zk @ zk.transpose(0, 2, 1)
        mr = m @ root  # m is Zᵀ V⁻¹ Z
        block = np.einsum("sad,scb->abcd", mr, mr) + np.einsum("sac,sbd->abcd", m, root.T @ mr)
        # That vanishes with R, where the curvature is the score of B: add that score's SD.
        noise = np.sqrt(np.einsum("saa,saa->a", m, m) / 2)
        matrix[size:, size:] = block.reshape(q * q, q * q) + np.diag(np.repeat(noise, q))
    ridge = 1e-8 * np.abs(np.diagonal(matrix)) + 1e-3 / sigma.max() ** 2 * (
        np.arange(len(matrix)) >= p
    )
    return matrix + np.diag(ridge)


@kernel
def _normal_scores(
    residual: Floats,
    a: Floats,
    sigma: Floats,
    slope: Floats,
    level: Ints,
    index: Floats,
    breaks: Floats,
    starts: Ints,
    mean: Floats,
    spread: Floats,
    by_row: Floats,
    by_poly: Floats,
) -> None:
    """Average the derivatives of log p(y | u) over the normal u | y, in `Integrals`' layout."""
    q = a.shape[1]
    for i in range(len(starts) - 1):
        for j in range(starts[i], starts[i + 1]):
            error, variance, weight = residual[j], 0.0, 1 / sigma[j] ** 2
            for k in range(q):
                error -= a[j, k] * mean[i, k]
            for k in range(q):
                loading = 0.0
                for e in range(q):
                    loading += a[j, e] * spread[i, e, k]
                variance += loading**2
                by_row[j, k] += weight * error * mean[i, k]
                for e in range(q):
                    by_row[j, e] -= weight * spread[i, e, k] * loading
            by_sigma = (weight * (error**2 + variance) - 1) / sigma[j]
            by_row[j, 3] = weight * error + slope[j] * by_sigma
            interval, offset = locate(index[j], breaks)
            for power in range(by_poly.shape[2]):
                by_poly[level[j], interval, power] += by_sigma
                by_sigma *= offset
