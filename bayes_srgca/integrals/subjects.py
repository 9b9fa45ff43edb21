"""Random effects integrated out by quadrature, where σ depends on the conditional mean."""

from typing import NamedTuple

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import LEFT, LOGGED, piece_coefficients, sigma_at
from bayes_srgca.errors import InputError
from bayes_srgca.integrals.integrand import (
    LEVEL,
    LOG,
    MEAN,
    SCRATCH,
    Y,
    batches,
    evaluate,
    load_rows,
    padded,
    row_space,
    sigma_curves,
)
from bayes_srgca.integrals.modes import CENTRE, distance, whiten
from bayes_srgca.integrals.quadrature import Space, integrate, make_space, normalise

_METROPOLIS_STEPS = 8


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


class SubjectGradient(NamedTuple):
    """The log-likelihood of all subjects under one draw, and its derivatives.

    Attributes
    ----------
    loglik : float
    by_response, by_mean : (rows,) arrays
        In the response, and in x·β, also where it acts through σ.
    by_loadings : (rows, effects) array
        In ``z @ root``.
    by_theta : (columns of σ's basis,) array
    by_transition, by_signal : arrays or None
        In the correlation's arrays, if there is one.
    """

    loglik: float
    by_response: Floats
    by_mean: Floats
    by_loadings: Floats
    by_theta: Floats
    by_transition: Floats | None = None
    by_signal: Floats | None = None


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
    accurate = np.ones(shape, dtype=bool)
    for which, part in batches(draws, len(design.x)):
        parameters = part.beta, part.theta, part.random_root()
        found = integrate_subjects(design, *parameters, tolerance, rng, response=response[which])
        loglik[which], accurate[which] = found.loglik, found.accurate
        effects[which] = (found.mean if rng is None else found.sample)[..., :q]
    return SubjectIntegrals(loglik, accurate, effects)


def subject_gradient(
    design: Design, draw: Draws, root: Floats, response: Floats, tolerance: float
) -> SubjectGradient:
    """Differentiate the log-likelihood of a `response` (rows,) at one draw, with B = root rootᵀ."""
    found = integrate_subjects(
        design, draw.beta, draw.theta, root[None], tolerance, scores=True, response=response[None]
    )
    by_row, coef = found.row_scores, piece_coefficients(design.sigma)
    by_theta = np.einsum("ljr,jrk->lk", found.poly_scores, coef[:, : found.poly_scores.shape[2]])
    loglik, by_loadings = float(found.loglik.sum()), by_row[:, : design.n_effects]
    return SubjectGradient(loglik, by_row[:, Y], by_row[:, MEAN], by_loadings, by_theta.ravel())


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
    response: Floats | None = None,
) -> Integrals:
    """Integrate each subject for each draw of β, θ and R, to `tolerance` in the log.

    With `rng`, also draw the effects. With `scores`, also differentiate; this takes one draw.
    """
    if design.process is not None:
        raise InputError("A correlation does not yet work with σ of the conditional mean.")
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
        np.zeros((len(design.x) * scores, 5)),
        np.zeros((*curves.shape[1:3], design.sigma.pieces.coef.shape[1])),
    )
    y = np.tile(design.y, (len(beta), 1)) if response is None else np.array(response, order="C")
    data = (y, beta @ design.x.T, padded(design.z), design.level, design.starts)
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
            by_row[j, MEAN] += by_v
            by_row[j, Y] -= weight * e / sigma
            if curve[level, piece, LOGGED]:
                by_sigma *= sigma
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
            load_rows(y[d][own], means[d][own], z[own], level[own], roots[d], curve, rows)
            loglik[d, i], count, accurate[d, i] = integrate(rows, curve, tolerance, space)
            normalise(nodes, count)
            for k in range(count):
                for e in range(3):
                    mean[d, i, e] += nodes[k, SCRATCH] * nodes[k, e]
            if len(row_scores):
                _add_scores(rows, curve, nodes, count, row_scores[own], poly_scores)
            if len(noise):
                _sample(rows, curve, space, count, noise[d, i], sample[d, i])
