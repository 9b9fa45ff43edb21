"""A rough normal approximation of the posterior.

It chooses the sampler's coordinates and starting point, so it changes how fast the chains mix
and never what they converge to.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.bayes.priors import Scales

# A round can at most halve σ, and the floor is ten halvings below the pilot.
_ROUNDS = 14


@dataclass(frozen=True, eq=False)
class Approximation:
    """Centres and precisions; the random effects are on the axes of `Scales.effect_axes`.

    Attributes
    ----------
    beta, theta : arrays
        Centres; θ is counted from its lower bound.
    beta_root, theta_root : square arrays
        Upper-triangular U, where UᵀU is the precision.
    effect_cov : (effects, effects) array
    zwz : (subjects, effects, effects) array
    zwx : (subjects, effects, coefficients) array
    zwr : (subjects, effects) array
        Each subject's ZᵀWZ, ZᵀWX and ZᵀW(y − X `beta`), with weights W = 1/σ².
    """

    beta: Floats
    beta_root: Floats
    theta: Floats
    theta_root: Floats
    effect_cov: Floats
    zwz: Floats
    zwx: Floats
    zwr: Floats


def approximate(design: Design, pilot: PointFit, scales: Scales) -> Approximation:
    """Alternate weighted least squares for β with an EM step for B and a scoring step for θ."""
    x, z, subject = design.x, design.z @ scales.effect_axes, design.subject
    to_axes = np.linalg.inv(scales.effect_axes)
    sigma = np.full(len(x), max(pilot.theta[0], design.sigma_floor))
    ridge = np.eye(design.n_effects) * sigma[0] ** 2 / len(x)  # the pilot's B may be singular
    cov = to_axes @ pilot.random_cov @ to_axes.T + 4 * ridge
    beta = pilot.beta

    for _ in range(_ROUNDS):
        columns = np.column_stack([x, design.y - x @ beta])
        zwz, zwc = (_subject_sums(z / sigma[:, None] ** 2, each, design) for each in (z, columns))
        effect_var = np.linalg.inv(np.linalg.inv(cov) + zwz)
        effects = effect_var @ zwc
        within = columns - np.einsum("nq,nqp->np", z, effects[subject])
        between = np.linalg.solve(np.linalg.cholesky(cov), effects).reshape(-1, columns.shape[1])
        prior = scales.beta_matrix @ np.column_stack([np.eye(len(beta)), scales.beta_centre - beta])
        rows = np.vstack([within / sigma[:, None], between, prior])
        step, beta_root = _bounded_step(rows, -beta, design.nonnegative)
        beta, combine = beta + step, np.append(-step, 1.0)

        # Expected squared errors: counting the fit's own variance keeps σ from collapsing onto
        # a lone point that the mean passes through.
        errors, means = within @ combine, effects @ combine
        squares = errors**2 + np.einsum("nq,nqr,nr->n", z, effect_var[subject], z)
        squares += np.square(within[:, :-1] @ np.linalg.inv(beta_root)).sum(axis=1)
        cov = means.T @ means / len(means) + effect_var.mean(axis=0) + ridge * 1e-6
        basis = design.sigma(design.index_values(x @ beta, design.y - errors), design.level)
        theta, theta_root = _scoring_step(basis, sigma, squares, design, scales)
        sigma = np.maximum(basis @ (design.theta_lower + theta), sigma / 2)

    return Approximation(beta, beta_root, theta, theta_root, cov, zwz, zwc[..., :-1], zwc @ combine)


def _subject_sums(left: Floats, right: Floats, design: Design) -> Floats:
    """Return each subject's leftᵀ right; shape (subjects, left's columns, right's columns)."""
    return np.add.reduceat(left[:, :, None] * right[:, None, :], design.starts[:-1])


def _scoring_step(
    basis: Floats, sigma: Floats, squares: Floats, design: Design, scales: Scales
) -> tuple[Floats, Floats]:
    """Take one Fisher scoring step for θ; the information about σ in a row is 2/σ²."""
    working = (sigma + squares / sigma) / 2 - basis @ design.theta_lower
    rows = np.column_stack([basis, working]) * (np.sqrt(2) / sigma[:, None])
    prior = np.column_stack([np.diag(1 / np.maximum(scales.theta, sigma.max())), 0 * scales.theta])
    size = len(scales.theta)
    return _bounded_step(np.vstack([rows, prior]), np.zeros(size), np.full(size, True))


def _bounded_step(rows: Floats, lower: Floats, bounded: Bools) -> tuple[Floats, Floats]:
    """Regress the last column on the others, with some lower bounds; also return the R of QR."""
    triangle = np.linalg.qr(rows, mode="r")
    root, target = triangle[:-1, :-1], triangle[:-1, -1]
    origin, norms = np.where(bounded, lower, 0.0), np.linalg.norm(root, axis=0)
    unit = root / norms
    # A free coefficient is the difference of two non-negative ones.
    parts, _ = nnls(np.hstack([unit, -unit[:, ~bounded]]), target - root @ origin, maxiter=10_000)
    step = parts[: len(norms)]
    step[~bounded] -= parts[len(norms) :]
    return origin + step / norms, root
