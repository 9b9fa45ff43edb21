"""Random effects integrated out by quadrature, where σ depends on the conditional mean."""

import numpy as np

from bayes_srgca._runtime.jit import kernel, subroutine
from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.rows import RowValues
from bayes_srgca.integrals.grid import Space, make_space
from bayes_srgca.integrals.integrand import LOG, SCRATCH, evaluate, subject_rows
from bayes_srgca.integrals.modes import CENTRE, distance, in_sds
from bayes_srgca.integrals.quadrature import integrate, warn_if_inaccurate

_METROPOLIS_STEPS = 8
# A proposal keeps the first share of u's distance from the mode and adds the second of fresh noise.
# Their squares sum to one, which leaves a normal invariant.
_KEPT, _INNOVATION = 0.6, 0.8


def subject_integrals(
    values: RowValues, residual: Floats, tolerance: float, rng: np.random.Generator | None = None
) -> tuple[Floats, Bools, Floats]:
    """Integrate each subject to `tolerance` in the log, given the `residual` (draws, rows).

    Returns
    -------
    loglik : (draws, subjects) array
    accurate : (draws, subjects) array
        False where the tolerance was missed.
    effects : (draws, subjects, effects) array
        E[u | y], or with `rng` one draw of u | y, where b = ``values.root @ u``.
    """
    design, (rows, curves) = values.design, _rows_of(values, residual)
    shape, noise = (len(rows), design.n_subjects), np.empty((0, 0, 0, 0))
    if rng is not None:
        noise = rng.standard_normal((*shape, _METROPOLIS_STEPS + 1, 5))
    loglik, accurate, u = np.empty(shape), np.empty(shape, bool), np.zeros((*shape, 3))
    space = make_space(design.n_effects)
    _integrate_all(rows, design.starts.copy(), curves, tolerance, noise, space, loglik, accurate, u)
    return loglik, accurate, u[..., : design.n_effects]


def _rows_of(values: RowValues, residual: Floats) -> tuple[Floats, Floats]:
    mean = values.median
    return subject_rows(values.design, values.draws.theta, values.covariance, mean, mean + residual)


@kernel
def _integrate_all(
    all_rows: Floats,
    starts: Ints,
    curves: Floats,
    tolerance: float,
    noise: Floats,
    space: Space,
    loglik: Floats,
    accurate: Bools,
    effects: Floats,
) -> None:
    nodes = space.nodes
    for d in range(len(curves)):
        for i in range(len(starts) - 1):
            rows = all_rows[d][starts[i] : starts[i + 1]]
            loglik[d, i], count, accurate[d, i] = integrate(rows, curves[d], tolerance, space)
            if len(noise):
                _sample(rows, curves[d], space, count, noise[d, i], effects[d, i])
                continue
            for k in range(count):
                for e in range(3):
                    effects[d, i, e] += nodes[k, SCRATCH] * nodes[k, e]


def effect_moments(values: RowValues, residual: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Return the mean (draws, subjects, effects) of u | y, and a root of its covariance."""
    design, count = values.design, values.design.n_effects
    rows, curves = _rows_of(values, residual)
    space, shape = make_space(count), (len(rows), design.n_subjects)
    means, covs, accurate = np.empty((*shape, 3)), np.empty((*shape, 3, 3)), np.empty(shape, bool)
    for d, i in np.ndindex(shape):
        visits = rows[d, design.starts[i] : design.starts[i + 1]]
        _, used, accurate[d, i] = integrate(visits, curves[d], tolerance, space)
        nodes, weights = space.nodes[:used, :3], space.nodes[:used, SCRATCH]
        means[d, i] = weights @ nodes
        gaps = nodes - means[d, i]
        # The nodes lie in the span of the axes. Across it, u is normal as at the mode.
        across = space.modes[0, :3] @ space.modes[0, :3].T - space.axes.T @ space.axes
        covs[d, i] = gaps.T * weights @ gaps + across
    warn_if_inaccurate(accurate, "subjects")
    variances, axes = np.linalg.eigh(np.nan_to_num(covs[..., :count, :count]))
    return means[..., :count], axes * np.sqrt(np.maximum(variances, 0.0))[..., None, :]


@subroutine
def _sample(
    rows: Floats, curve: Floats, space: Space, count: int, noise: Floats, u: Floats
) -> None:
    """Pick a node by its weight, then take Metropolis steps so that the draw is continuous.

    `noise` is standard normal; half the sum of two squares is a standard exponential. The
    proposals leave the mode's normal approximation invariant, so nearly all are accepted.
    """
    nodes, mode, axes = space.nodes, space.modes[0], space.axes
    chosen, left = 0, np.exp(-0.5 * (noise[0, 3] ** 2 + noise[0, 4] ** 2))
    while chosen < count - 1 and left > nodes[chosen, SCRATCH]:
        left -= nodes[chosen, SCRATCH]
        chosen += 1
    # The nodes lie in the span of the axes. Across it, u follows its prior.
    for i in range(3):
        w0, w1, w2 = in_sds(mode, axes[i, 0], axes[i, 1], axes[i, 2])
        along = w0 * noise[0, 0] + w1 * noise[0, 1] + w2 * noise[0, 2]
        for e in range(3):
            nodes[chosen, e] += mode[e, i] * noise[0, i] - along * axes[i, e]
    current = -np.inf
    for step in range(len(noise)):
        if step > 0:
            for e in range(3):
                nodes[chosen, e] = mode[CENTRE, e] + _KEPT * (u[e] - mode[CENTRE, e])
                for i in range(3):
                    nodes[chosen, e] += _INNOVATION * mode[e, i] * noise[step, i]
        evaluate(rows, curve, nodes, chosen, chosen + 1)
        u0, u1, u2 = nodes[chosen, 0], nodes[chosen, 1], nodes[chosen, 2]
        excess = nodes[chosen, LOG] + 0.5 * distance(mode, u0, u1, u2)
        if current - excess < 0.5 * (noise[step, 3] ** 2 + noise[step, 4] ** 2):
            current, u[0], u[1], u[2] = excess, u0, u1, u2
