"""Iteratively reweighted least squares: Algorithm 1 of Jiao, Song, Xue and Yan (2024).

A round maps the means (β, b) to new ones: it fits σ to their residuals, then refits the mixed
model with weights 1/σ², whose own residual scale multiplies θ. The estimate is a fixed point of
that map. Plain rounds can crawl or cycle, so they are combined by Anderson's method.
"""

import math
from collections.abc import Callable

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.algebra import add_scaled, assign, dot, minimise_quadratic
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.irls.constant import LEAST_VARIANCE, Standardised
from bayes_srgca.engines.irls.sigma_step import fit_spread
from bayes_srgca.engines.irls.weighted import fit_weighted

#: A fit has converged once a round moves the means by less than this, in residual SDs.
TOLERANCE = 1e-6
MAX_ROUNDS = 1000

_MEMORY = 4  # earlier rounds that are mixed with the newest
_PATIENCE = 8  # rounds without progress before mixing is suspended
_PLAIN_ROUNDS = 25
_INDEXES = ("none", "column", "marginal", "conditional")
_MARGINAL, _CONDITIONAL = 2, 3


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
    floor, anchors = design.theta_lower, design.sigma.anchors.astype(float)
    index = _INDEXES.index(design.index)
    p, q = design.x.shape[1], design.n_effects
    # Copies: Numba would compile anew for the read-only arrays that a cluster hands over.
    column, starts = design.column.copy(), design.starts.copy()
    breaks, coef = design.sigma.pieces.breaks.copy(), design.sigma.pieces.coef.copy()
    by_level = np.argsort(design.level, kind="stable")
    level_starts = np.searchsorted(design.level[by_level], np.arange(design.sigma.levels + 1))

    def solve(y: Floats) -> PointFit:
        response = standardised.response(y)
        means, theta = np.zeros(p + q * design.n_subjects), anchors.copy()
        cov, history = np.zeros(q * q), np.zeros(MAX_ROUNDS)
        rounds, singular = _iterate(
            response.columns,
            starts,
            response.lower,
            index,
            response.fitted if index >= _MARGINAL else column,
            response.unit,
            by_level,
            level_starts,
            breaks,
            coef,
            floor / response.unit,
            tolerance,
            means,
            theta,
            cov,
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
        theta = np.maximum(theta * response.unit, floor)
        return PointFit(
            beta, theta, random_cov, effects, converged, singular, history[:rounds].copy(), message
        )

    return solve


@kernel
def _iterate(
    columns: Floats,
    starts: Ints,
    lower: Floats,
    index: int,
    origin: Floats,
    unit: float,
    by_level: Ints,
    level_starts: Ints,
    breaks: Floats,
    coef: Floats,
    floor: Floats,
    tolerance: float,
    means: Floats,
    theta: Floats,
    cov: Floats,
    history: Floats,
) -> tuple[int, bool]:
    """Run rounds in standardised units; return their number and whether B is singular.

    σ's index is `origin`, plus `unit` times the mean that `index` names. `theta` comes in as
    a constant σ of one. `means` (β, then b), `theta`, `cov` (B) and `history` are written.
    """
    width, rows = columns.shape
    p, subjects, size = len(lower), len(starts) - 1, len(means)
    q = width - p - 1
    weights, residuals, at = np.zeros(rows), np.zeros(rows), np.zeros(rows)
    order, work = np.empty(rows, np.int64), np.empty((3, rows))
    bound, state = np.zeros(len(theta)), np.zeros(size)
    moves, images = np.zeros((_MEMORY + 1, size)), np.zeros((_MEMORY + 1, size))
    for i in range(rows):
        weights[i] = 1.0
    for j in range(p):
        means[j] = max(lower[j], 0.0)
    for a in range(q):
        cov[a * q + a] = 1.0
    variance, length, singular = fit_weighted(
        columns, weights, starts, lower, LEAST_VARIANCE, 0.01, means[:p], cov, means[p:]
    )
    spread, scale = math.sqrt(variance), 1.0
    for k in range(len(theta)):
        theta[k] *= spread
    for i in range(q * q):
        cov[i] *= variance
    assign(state, means)

    kept, stride, best, stalled = 0, 1.0, math.inf, 0
    for done in range(len(history)):
        assign(residuals, columns[q + p])
        for j in range(p):
            add_scaled(residuals, -state[j], columns[q + j])
        assign(at, origin)
        for a in range(q + 1):
            if (index == _MARGINAL and a == 0) or (index == _CONDITIONAL and a == q):
                for i in range(rows):
                    at[i] += unit * (columns[q + p, i] - residuals[i])
            for s in range(subjects if a < q else 0):
                effect = state[p + a * subjects + s]
                for row in range(np.uint64(starts[s]), np.uint64(starts[s + 1])):
                    residuals[row] -= effect * columns[a, row]
        for k in range(len(theta)):
            bound[k] = floor[k] / scale
            theta[k] = max(theta[k], bound[k])
        unsettled = 0.0
        for level in range(len(level_starts) - 1):
            chosen = by_level[level_starts[level] : level_starts[level + 1]]
            low, high = level * coef.shape[2], (level + 1) * coef.shape[2]
            least, own = bound[low:high], theta[low:high]
            unsettled += fit_spread(
                chosen, residuals, at, breaks, coef, least, own, weights, order, work
            )
        # The scale undoes the shrinkage of residuals. It could fall below one only through rows
        # held on the floor, and those say nothing about σ elsewhere.
        variance, length, singular = fit_weighted(
            columns, weights, starts, lower, 1.0, 0.01, means[:p], cov, means[p:]
        )
        scale = math.sqrt(variance)

        move = moves[done % (_MEMORY + 1)]
        for i in range(size):
            move[i] = (means[i] - state[i]) / spread
        for i in range(p, size):
            move[i] /= math.sqrt(subjects)
        change = math.sqrt(dot(move, move) + 1e-2 * (unsettled + length) / rows)
        history[done] = change
        if not change >= tolerance:
            break
        stalled += 1
        if stalled <= _PATIENCE:
            if change < 0.9 * best:
                best, stalled = change, 0
            rose = done > 0 and change > history[done - 1]
            kept = 1 if rose else min(kept + 1, _MEMORY + 1)
        elif stalled <= _PATIENCE + _PLAIN_ROUNDS:
            # Mixing can be caught where the move is least but not zero. Follow the rounds
            # themselves for a while: faster while they keep their direction, slower if they turn.
            onward = dot(move, moves[(done - 1) % (_MEMORY + 1)]) > 0
            kept, stride = 1, min(1.3 * stride, 50.0) if onward else stride / 2
        else:
            best, stalled, kept, stride = math.inf, 0, 1, min(max(stride, 0.1), 1.0)
        for i in range(size):
            images[done % (_MEMORY + 1), i] = state[i] + stride * (means[i] - state[i])
        _extrapolate(moves, images, done, kept, state)

    for k in range(len(theta)):
        theta[k] *= scale
    for i in range(q * q):
        cov[i] *= variance
    return done + 1, singular


@kernel
def _extrapolate(moves: Floats, images: Floats, done: int, kept: int, state: Floats) -> None:
    """Mix the last `kept` images, with the weights that make their mixed move least."""
    slots, older = len(moves), kept - 1
    newest = moves[done % slots]
    gram, gradient = np.zeros((older, older)), np.zeros(older)
    shares, unbounded = np.zeros(older), np.zeros(older)
    square = dot(newest, newest)
    for j in range(older):
        move = moves[(done - 1 - j) % slots]
        gradient[j], unbounded[j] = dot(move, newest) - square, -math.inf
        for k in range(j + 1):
            value = dot(move, moves[(done - 1 - k) % slots]) - gradient[j] - gradient[k] - square
            gram[j, k] = gram[k, j] = value
        gram[j, j] *= 1 + 1e-8
    minimise_quadratic(gram, gradient, unbounded, shares)
    assign(state, images[done % slots])
    for j in range(older):
        add_scaled(state, shares[j], images[(done - 1 - j) % slots])
        add_scaled(state, -shares[j], images[done % slots])
