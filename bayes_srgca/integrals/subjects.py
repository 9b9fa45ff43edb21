"""Random effects integrated out by quadrature, where σ depends on the conditional mean."""

from typing import NamedTuple

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.integrals.integrand import (
    LEFT,
    LEVEL,
    LOG,
    MEAN,
    SCRATCH,
    Y,
    evaluate,
    load_rows,
    padded,
    row_space,
    sigma_at,
    sigma_curves,
)
from bayes_srgca.integrals.modes import CENTRE, distance, whiten
from bayes_srgca.integrals.quadrature import Space, integrate, make_space, normalise

_METROPOLIS_STEPS = 8


class Integrals(NamedTuple):
    """What the quadrature gives, for b = R u. Parts that were not asked for are empty.

    Attributes
    ----------
    loglik, accurate : (draws, subjects) arrays
    mean, sample : (draws, subjects, 3) arrays
        E[u | y], and one draw of u | y.
    row_scores : (rows, 4) array
        The log-likelihood's derivatives in each row's Rᵀz (three columns) and x·β.
    poly_scores : (levels, pieces, order) array
        Its derivatives in the coefficients of `integrand.sigma_curves`.
    """

    loglik: Floats
    accurate: Bools
    mean: Floats
    sample: Floats
    row_scores: Floats
    poly_scores: Floats


def integrate_subjects(
    design: Design,
    beta: Floats,
    theta: Floats,
    root: Floats,
    tolerance: float,
    rng: np.random.Generator | None = None,
    scores: bool = False,
) -> Integrals:
    """Integrate each subject for each draw of β, θ and R, to `tolerance` in the log.

    With `rng`, also draw the effects. With `scores`, also differentiate; this takes one draw.
    """
    shape = (len(beta), design.n_subjects)
    curves = sigma_curves(design.sigma, theta)
    noise = np.empty((0, 0, 0, 0))
    if rng is not None:
        noise = rng.standard_normal((*shape, _METROPOLIS_STEPS + 1, 5))
    result = Integrals(
        np.empty(shape),
        np.empty(shape, dtype=bool),
        np.zeros((*shape, 3)),
        np.empty((*noise.shape[:2], 3)),
        np.zeros((len(design.y) * scores, 4)),
        np.zeros((*curves.shape[1:3], design.sigma.pieces.coef.shape[1])),
    )
    data = (design.y, beta @ design.x.T, padded(design.z), design.level, design.starts)
    scratch = (row_space(design.starts), make_space(design.n_effects))
    _integrate_all(*data, padded(root, 2), curves, tolerance, noise, *scratch, result)
    return result


@kernel
def _add_scores(
    rows: Floats, curve: Floats, nodes: Floats, count: int, by_row: Floats, by_poly: Floats
) -> None:
    """Average the derivatives of log f over u | y, which gives those of the log integral."""
    for k in range(count):
        weight, u0, u1, u2 = nodes[k, SCRATCH], nodes[k, 0], nodes[k, 1], nodes[k, 2]
        if weight < 1e-13:
            continue
        for j in range(len(rows)):
            v = rows[j, MEAN] + rows[j, 0] * u0 + rows[j, 1] * u1 + rows[j, 2] * u2
            level = int(rows[j, LEVEL])
            sigma, slope, piece = sigma_at(v, curve, level)
            e = (rows[j, Y] - v) / sigma
            by_sigma = weight * (e**2 - 1) / sigma
            by_v = weight * e / sigma + slope * by_sigma
            by_row[j, 0] += by_v * u0
            by_row[j, 1] += by_v * u1
            by_row[j, 2] += by_v * u2
            by_row[j, 3] += by_v
            for power in range(by_poly.shape[2]):
                by_poly[level, piece, power] += by_sigma
                by_sigma *= v - curve[level, piece, LEFT]


@kernel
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
        w0, w1, w2 = whiten(mode, axes[i, 0], axes[i, 1], axes[i, 2])
        along = w0 * noise[0, 0] + w1 * noise[0, 1] + w2 * noise[0, 2]
        for e in range(3):
            nodes[chosen, e] += mode[e, i] * noise[0, i] - along * axes[i, e]
    current = -np.inf
    for step in range(len(noise)):
        if step > 0:
            for e in range(3):
                nodes[chosen, e] = mode[CENTRE, e] + 0.6 * (u[e] - mode[CENTRE, e])
                for i in range(3):
                    nodes[chosen, e] += 0.8 * mode[e, i] * noise[step, i]
        evaluate(rows, curve, nodes, chosen, chosen + 1)
        u0, u1, u2 = nodes[chosen, 0], nodes[chosen, 1], nodes[chosen, 2]
        excess = nodes[chosen, LOG] + 0.5 * distance(mode, u0, u1, u2)
        if current - excess < 0.5 * (noise[step, 3] ** 2 + noise[step, 4] ** 2):
            current, u[0], u[1], u[2] = excess, u0, u1, u2


@kernel
def _integrate_all(
    y: Floats,
    means: Floats,
    z: Floats,
    level: Ints,
    starts: Ints,
    roots: Floats,
    curves: Floats,
    tolerance: float,
    noise: Floats,
    room: Floats,
    space: Space,
    result: Integrals,
) -> None:
    loglik, accurate, mean, sample, row_scores, poly_scores = result
    nodes = space.nodes
    for d in range(len(means)):
        curve = curves[d]
        for i in range(len(starts) - 1):
            own = slice(starts[i], starts[i + 1])
            rows = room[: starts[i + 1] - starts[i]]
            load_rows(y[own], means[d][own], z[own], level[own], roots[d], curve, rows)
            loglik[d, i], count, accurate[d, i] = integrate(rows, curve, tolerance, space)
            normalise(nodes, count)
            for k in range(count):
                for e in range(3):
                    mean[d, i, e] += nodes[k, SCRATCH] * nodes[k, e]
            if len(row_scores):
                _add_scores(rows, curve, nodes, count, row_scores[own], poly_scores)
            if len(noise):
                _sample(rows, curve, space, count, noise[d, i], sample[d, i])
