"""Random effects integrated out by quadrature, where σ depends on the conditional mean."""

from typing import NamedTuple

import numpy as np

from bayes_srgca._runtime.jit import kernel, subroutine
from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.sigma import mark_extremes, sigma_curves
from bayes_srgca.integrals.grid import Space, make_space
from bayes_srgca.integrals.integrand import LOG, SCRATCH, evaluate, subject_rows
from bayes_srgca.integrals.modes import CENTRE, distance, in_sds
from bayes_srgca.integrals.quadrature import integrate

_METROPOLIS_STEPS = 8
# A proposal keeps the first share of u's distance from the mode and adds the second of fresh noise.
# Their squares sum to one, which leaves a normal invariant.
_KEPT, _INNOVATION = 0.6, 0.8


class SubjectIntegrals(NamedTuple):
    """Each subject's integral under each draw; NaN for a draw that is not finite.

    Attributes
    ----------
    loglik : (draws, subjects) array
    accurate : (draws, subjects) array
        False where the tolerance was missed.
    effects : (draws, subjects, effects) array
        E[u | y], or one draw of u | y, where b = ``draws.random_root() @ u``.
    """

    loglik: Floats
    accurate: Bools
    effects: Floats


def subject_integrals(
    design: Design,
    draws: Draws,
    response: Floats,
    tolerance: float,
    rng: np.random.Generator | None = None,
) -> SubjectIntegrals:
    """Integrate each subject to `tolerance` in the log, given a `response` (draws, rows).

    With `rng`, the effects are drawn and not averaged.
    """
    shape, q = (len(draws), design.n_subjects), design.n_effects
    loglik, effects = np.full(shape, np.nan), np.full((*shape, q), np.nan)
    accurate, space = np.ones(shape, dtype=bool), make_space(q)
    for which, part in draws.batches(len(design.x)):
        serial = None if design.process is None else RowValues(design, part).serial
        rows = subject_rows(design, part, part.random_root(), response[which], serial)
        curves = mark_extremes(sigma_curves(design.sigma, part.theta))
        noise, u = np.empty((0, 0, 0, 0)), np.zeros((len(part), design.n_subjects, 3))
        if rng is not None:
            noise = rng.standard_normal((*u.shape[:2], _METROPOLIS_STEPS + 1, 5))
        results = loglik[which], accurate[which]
        _integrate_all(rows, design.starts.copy(), curves, tolerance, noise, space, *results, u)
        (loglik[which], accurate[which]), effects[which] = results, u[..., :q]
    return SubjectIntegrals(loglik, accurate, effects)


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
