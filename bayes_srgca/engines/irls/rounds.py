"""Iteratively reweighted least squares: Algorithm 1 of Jiao, Song, Xue and Yan (2024).

A round maps the means (β, b) to new ones: it fits σ to their residuals, then refits the mixed
model with weights 1/σ², whose residual scale multiplies θ. The estimate is a fixed point of
that map. Plain rounds can crawl or cycle, so they are combined by Anderson's method.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_srgca._runtime.jit import kernel, pasted, subroutine
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.algebra import add_scaled, assign, dot
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.irls.constant import MIN_VARIANCE, Standardised
from bayes_srgca.engines.irls.mixing import SLOTS, MixingState, mix, next_mixing
from bayes_srgca.engines.irls.sigma_step import Workspace, fit_sigma
from bayes_srgca.engines.irls.weighted import fit_weighted

#: A fit has converged once a round moves the means by less than this, in residual SDs.
TOLERANCE = 1e-6
MAX_ROUNDS = 1000
# The weight of the last steps in θ and B, per row, in the length of a round's move. It keeps a
# round from counting as converged while only they still move.
_INNER_WEIGHT = 1e-2
# The squared step in B, in standard errors, at which a round's mixed model stops; the next round
# goes on from there.
_INNER_TOLERANCE = 0.01
_BLOCK = 256  # subjects at a time, to stay in the processor's cache


class _SharedArrays(NamedTuple):
    """What all responses share: Z and X, the subjects' and levels' rows, σ's index and basis."""

    columns: Floats
    starts: Ints
    by_level: Ints
    level_starts: Ints
    follows_marginal: bool
    follows_conditional: bool
    breaks: Floats
    coef: Floats


class _ResponseArrays(NamedTuple):
    """A `StandardResponse`; σ's index is `origin`, plus `unit` times any mean that it follows."""

    values: Floats
    lower: Floats
    origin: Floats
    unit: float
    theta_lower: Floats


class _Parameters(NamedTuple):
    """The parameters, in standardised units: β and then b, θ, and B, flat."""

    means: Floats
    theta: Floats
    cov: Floats


def irls_applies(design: Design) -> bool:
    """Whether the likelihood is the paper's, with no penalty. IRLS ignores a shape's turns."""
    plain = not (design.others or design.group_effects or design.family.warps)
    exact = not design.observations.coarse and design.observations.survey is None
    return plain and exact and design.sigma.link == "identity" and not design.mean.penalties


def fit_irls(design: Design) -> PointFit:
    """Fit the model by IRLS, from the constant-σ fit to convergence.

    Returns
    -------
    PointFit
        Its `history` holds how far each round moved the means, in residual SDs.
    """
    return irls_solver(design)(design.y)


def irls_solver(design: Design, tolerance: float = TOLERANCE) -> Callable[[Floats], PointFit]:
    """Return `fit_irls` as a function of the response alone, with all else prepared once."""
    standardised = Standardised(design)
    floor, flat = design.theta_lower, design.sigma.anchors.astype(float)
    p, q = design.x.shape[1], design.n_effects
    by_level = np.argsort(design.level, kind="stable")
    # Copies: Numba would compile anew for the read-only arrays that a cluster hands over.
    column = design.column.copy()
    layout = _SharedArrays(
        standardised.columns,
        design.starts.copy(),
        by_level,
        np.searchsorted(design.level[by_level], np.arange(design.sigma.levels + 1)),
        design.index == "marginal",
        design.index == "conditional",
        design.sigma.pieces.breaks.copy(),
        design.sigma.pieces.coef.copy(),
    )

    def solve(y: Floats) -> PointFit:
        response = standardised.response(y)
        origin = response.fitted if design.index in ("marginal", "conditional") else column
        unit, history = response.unit, np.zeros(MAX_ROUNDS)
        means, theta, cov = np.zeros(p + q * design.n_subjects), flat.copy(), np.zeros(q * q)
        rounds, singular = _iterate(
            tuple(layout),
            (response.values, response.lower, origin, unit, floor / unit),
            (means, theta, cov),
            _scratch(len(y), len(means)),
            tolerance,
            history,
        )
        beta, random_cov, effects = standardised.restore(response, means[:p], cov, means[p:])
        change = history[rounds - 1]
        converged = bool(change < tolerance)
        message = (
            ""
            if converged
            else f"after {rounds} rounds the means still moved by {change:.1g} residual SDs a round"
        )
        theta = np.maximum(theta * unit, floor)
        return PointFit(
            beta, theta, random_cov, effects, converged, singular, history[:rounds].copy(), message
        )

    return solve


def _scratch(rows: int, means: int) -> tuple[Floats, Ints, Floats]:
    """Return the large arrays of `_iterate`.

    NumPy asks Linux for huge pages and Numba does not, whose page faults took a tenth of a refit
    of a million rows.
    """
    return np.empty((6, rows)), np.empty(rows, np.int64), np.empty((2, SLOTS, means))


@kernel
def _iterate(
    shared: tuple,
    observed: tuple,
    parameters: tuple,
    scratch: tuple,
    tolerance: float,
    history: Floats,
) -> tuple[int, bool]:
    """Run rounds on a state whose σ is one at first; return their number and if B is singular."""
    # Named tuples are slow to hand over from Python: a twentieth of a small refit.
    layout, response, state = (
        _SharedArrays(*shared),
        _ResponseArrays(*observed),
        _Parameters(*parameters),
    )
    means, theta, cov = state
    rows, p, size = len(response.values), len(response.lower), len(means)
    by_row, order, by_round = scratch
    residuals, index, weights = by_row[0], by_row[1], by_row[2]
    workspace = Workspace(residuals, index, weights, order, by_row[3:])
    point, moves, images = np.zeros(size), by_round[0], by_round[1]
    pilot_sd = _start(layout, response, state, weights)
    effect_sd = pilot_sd * math.sqrt(len(layout.starts) - 1)  # so that effects count by their mean
    assign(point, means)
    mixing, variance = MixingState(0, 1.0, math.inf, 0), 1.0
    for done in range(len(history)):
        _fill_residuals(layout, response, point, residuals, index)
        sigma_step = _step_sigma(layout, response, state, variance, workspace)
        # The variance undoes the shrinkage of residuals. It could fall below one only through rows
        # held on the floor, and those say nothing about σ elsewhere.
        variance, length, singular = _step_means(layout, response, state, weights, 1.0)
        move, image = moves[done % SLOTS], images[done % SLOTS]
        for i in range(size):
            move[i] = (means[i] - point[i]) / (pilot_sd if i < p else effect_sd)
        history[done] = math.sqrt(dot(move, move) + _INNER_WEIGHT * (sigma_step + length) / rows)
        if not history[done] >= tolerance:
            break
        mixing = next_mixing(mixing, history, moves, done)
        for i in range(size):
            image[i] = point[i] + mixing.stride * (means[i] - point[i])
        mix(moves, images, done, mixing.kept, point)
    _rescale(theta, cov, variance)
    return done + 1, singular


@pasted
def _start(
    layout: _SharedArrays, response: _ResponseArrays, state: _Parameters, weights: Floats
) -> float:
    """Put the constant-σ fit into `state`, and return its σ."""
    p = len(response.lower)
    q = len(layout.columns) - p
    for i in range(len(weights)):
        weights[i] = 1.0
    for j in range(p):
        state.means[j] = max(response.lower[j], 0.0)
    for a in range(q):
        state.cov[a * q + a] = 1.0
    variance = _step_means(layout, response, state, weights, MIN_VARIANCE)[0]
    _rescale(state.theta, state.cov, variance)
    return math.sqrt(variance)


@subroutine
def _fill_residuals(
    layout: _SharedArrays,
    response: _ResponseArrays,
    means: Floats,
    residuals: Floats,
    index: Floats,
) -> None:
    """Write y − x·β − z·b, and σ's index."""
    columns, starts, p = layout.columns, layout.starts, len(response.lower)
    q, subjects = len(columns) - p, len(starts) - 1
    for first in range(0, subjects, _BLOCK):
        stop = min(first + _BLOCK, subjects)
        low, high = starts[first], starts[stop]
        y, errors, at = response.values[low:high], residuals[low:high], index[low:high]
        assign(errors, y)
        for j in range(p):
            add_scaled(errors, -means[j], columns[q + j, low:])
        assign(at, response.origin[low:])
        for a in range(q + 1):
            if (layout.follows_marginal and a == 0) or (layout.follows_conditional and a == q):
                for i in range(len(at)):
                    at[i] += response.unit * (y[i] - errors[i])
            for s in range(first, stop if a < q else first):
                effect = means[p + a * subjects + s]
                for row in range(np.uint64(starts[s]), np.uint64(starts[s + 1])):
                    residuals[row] -= effect * columns[a, row]


@pasted
def _step_sigma(
    layout: _SharedArrays,
    response: _ResponseArrays,
    state: _Parameters,
    variance: float,
    workspace: Workspace,
) -> float:
    """Fit each level's θ, and write 1/σ; return the squared length of the last steps."""
    size, starts, sigma_step = layout.coef.shape[2], layout.level_starts, 0.0
    lower = np.zeros(size)
    for level in range(len(starts) - 1):
        theta = state.theta[level * size : (level + 1) * size]
        for k in range(size):
            lower[k] = response.theta_lower[level * size + k] / math.sqrt(variance)
            theta[k] = max(theta[k], lower[k])
        rows = layout.by_level[starts[level] : starts[level + 1]]
        sigma_step += fit_sigma(rows, workspace, layout.breaks, layout.coef, lower, theta)
    return sigma_step


@pasted
def _step_means(
    layout: _SharedArrays,
    response: _ResponseArrays,
    state: _Parameters,
    weights: Floats,
    least: float,
) -> tuple[float, float, bool]:
    """Refit the mixed model with these weights, and a residual variance of at `least` that."""
    columns, starts, y, lower = layout.columns, layout.starts, response.values, response.lower
    beta, effects = state.means[: len(lower)], state.means[len(lower) :]
    return fit_weighted(
        columns, y, weights, starts, lower, least, _INNER_TOLERANCE, beta, state.cov, effects
    )


@subroutine
def _rescale(theta: Floats, cov: Floats, variance: float) -> None:
    for k in range(len(theta)):
        theta[k] *= math.sqrt(variance)
    for i in range(len(cov)):
        cov[i] *= variance
