"""Random effects integrated out in closed form, where σ does not depend on them.

Effects are written b = R u with R Rᵀ = B and u ~ N(0, I), so a singular B needs no special case.
"""

from typing import NamedTuple

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import sigma_and_slope_draws

LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))


class NormalEffects(NamedTuple):
    """Each subject's log-likelihood, and u | y ~ N(mean, spread spreadᵀ).

    The shapes are (draws, subjects), then one and two more axes of effects.
    """

    loglik: Floats
    mean: Floats
    spread: Floats


def mean_and_sigma(design: Design, draws: Draws) -> tuple[Floats, Floats]:
    """Return x·β and σ with the effects at zero; shapes (draws, rows)."""
    mean = draws.beta @ design.x.T
    return mean, sigmas_and_slopes(design, mean, draws.theta)[0]


def sigmas_and_slopes(design: Design, mean: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Return σ and its slope in its index, given x·β; all of shape (draws, rows)."""
    return sigma_and_slope_draws(design.sigma, theta, design.index_values(mean, mean), design.level)


def normal_effects(design: Design, residual: Floats, sigma: Floats, root: Floats) -> NormalEffects:
    """Integrate the effects out, given y − x·β and σ (draws, rows) and R (draws, q, q)."""
    shape, q = (len(root), design.n_subjects), design.n_effects
    result = NormalEffects(np.empty(shape), np.empty((*shape, q)), np.empty((*shape, q, q)))
    root, work = np.ascontiguousarray(root), np.empty((q + 1, q + 1))
    _fill_effects(residual, sigma, design.z, design.starts, root, work, *result)
    return result


@kernel
def reset(work: Floats) -> None:
    """Start the least-squares problem of `absorb` from the prior alone."""
    for i in range(len(work)):
        for k in range(len(work)):
            work[i, k] = 1.0 if i == k else 0.0


@kernel
def absorb(work: Floats, weight: float) -> float:
    """Add the row (a, r) held in ``work[-1]`` to min |u|² + Σ weight (r − a·u)².

    The precision of u is Uᵀ D U, with D on the diagonal of `work` and the unit triangle U above
    it; the last column is U times the minimiser. Returns the rise of the minimum. These are
    Givens rotations without square roots: unlike normal equations, they lose no digits when one
    row's σ is tiny.
    """
    q = len(work) - 1
    for i in range(q):
        a = work[q, i]
        total = work[i, i] + weight * a * a
        gain = weight * a / total
        keep = work[i, i] / total
        weight *= keep
        work[i, i] = total
        for k in range(i + 1, q + 1):
            entry = work[q, k]
            work[q, k] = entry - a * work[i, k]
            work[i, k] = keep * work[i, k] + gain * entry
    return weight * work[q, q] ** 2


@kernel
def solve(work: Floats, mean: Floats, spread: Floats) -> float:
    """Write the minimiser and a triangular root of its covariance; return log det(spread)."""
    q = len(work) - 1
    determinant = 1.0
    for i in range(q - 1, -1, -1):
        mean[i] = work[i, q]
        for k in range(q):
            spread[i, k] = 0.0
        spread[i, i] = 1 / np.sqrt(work[i, i])
        determinant *= spread[i, i]
        for j in range(i + 1, q):
            mean[i] -= work[i, j] * mean[j]
            for k in range(j, q):
                spread[i, k] -= work[i, j] * spread[j, k]
    return np.log(determinant)


@kernel
def _fill_effects(
    residual: Floats,
    sigma: Floats,
    z: Floats,
    starts: Ints,
    root: Floats,
    work: Floats,
    loglik: Floats,
    mean: Floats,
    spread: Floats,
) -> None:
    q = z.shape[1]
    for d in range(len(root)):
        for i in range(len(starts) - 1):
            reset(work)
            total = 0.0
            for j in range(starts[i], starts[i + 1]):
                for k in range(q):
                    work[q, k] = 0.0
                    for e in range(q):
                        work[q, k] += z[j, e] * root[d, e, k]
                work[q, q] = residual[d, j]
                total -= 0.5 * absorb(work, 1 / sigma[d, j] ** 2)
                total -= np.log(sigma[d, j]) + LOG_ROOT_2PI
            loglik[d, i] = total + solve(work, mean[d, i], spread[d, i])
