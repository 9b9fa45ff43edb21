"""What the curvature at an estimate gives: effective degrees of freedom, and approximate draws."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import approx_fprime

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.engines.ml.objective import Objective, cholesky
from bayes_srgca.engines.ml.smoothness import Quadratic
from bayes_srgca.engines.ml.stages import joined, objectives, process_objective, widening

_SHARING = 10  # draws that share one roughness, and so one factorisation
_WIDEST = 1.5  # the largest SD of a log roughness


def effective_parameters(design: Design, mode: Draws) -> float:
    """Count the parameters of the curves and of B."""
    return sum(curve_parameters(design, mode).values()) + math.comb(design.n_effects + 1, 2)


def curve_parameters(design: Design, mode: Draws) -> dict[str, float]:
    """Count each curve's parameters: by tr((H + S)⁻¹H) if it is penalised, and otherwise in full.

    H is the information and S the penalties. A penalised coefficient on its bound counts nothing.
    """
    counts = {name: float(len(curve.lower)) for name, curve in design.curves.items()}
    counts["theta"] = design.sigma.rank
    for objective in objectives(design, mode):
        if not objective.node_counts:
            continue
        x, root = objective.pack(mode), objective.penalty_root(objective.roughness(mode))
        information = objective.information(x)
        total = information + root.T @ root
        moving = (x - objective.lower) * np.sqrt(np.diagonal(total)) > 1e-6
        own, shares = np.ix_(moving, moving), np.zeros(len(x))
        shares[moving] = np.diagonal(cho_solve((cholesky(total[own]), True), information[own]))
        for name, curve in objective.curves.items():
            if curve.penalties:
                counts[name] = float(shares[objective.places[name]].sum())
    return counts


def level_sds(design: Design, draw: Draws, blocks: Sequence[str]) -> dict[str, float]:
    """Return the approximate posterior SD of the mean coefficient of a process's curves."""
    objective = process_objective(design, draw) if design.staged else Objective(design)
    root = objective.penalty_root(objective.roughness(draw))
    factor = cholesky(objective.information(objective.pack(draw)) + root.T @ root)
    means = [np.eye(len(factor))[objective.places[name]].mean(axis=0) for name in blocks]
    sds = np.linalg.norm(solve_triangular(factor, np.transpose(means), lower=True), axis=0)
    return dict(zip(blocks, sds.tolist(), strict=True))


def approximate_draws(design: Design, mode: Draws, count: int, rng: np.random.Generator) -> Draws:
    """Draw from the normal approximation at `mode`, and project each draw on the shapes.

    The roughness is drawn too, from its own normal approximation, and moves both the centre and
    the curvature. The projection is in the metric of that curvature.
    """
    first, *second = objectives(design, mode)
    if not second:
        return _draws(first, mode, np.eye(len(first.lower)), count, rng)
    chart = _draws(first, mode, widening(design, mode, first), count, rng)
    return joined(chart, _draws(second[0], mode, np.eye(len(second[0].lower)), count, rng))


def _draws(
    objective: Objective, mode: Draws, wider: Floats, count: int, rng: np.random.Generator
) -> Draws:
    x, root = objective.pack(mode), objective.places["root"]
    model = Quadratic(objective, x, objective.evaluate(x)[1], objective.roughness(mode))
    # A rotation of R changes nothing, so R keeps the triangular form that it was packed in.
    model.hold(root.start + np.flatnonzero(np.tri(math.isqrt(root.stop - root.start), k=-1)))
    groups = -(-count // _SHARING)
    roughness = _draw_roughness(model, objective.roughness(mode), groups, rng)
    vectors = np.empty((groups, _SHARING, len(x)))
    for own, out in zip(roughness, vectors, strict=True):
        curvature, noise = model.curvature(own), rng.standard_normal((len(x), _SHARING // 2))
        moves = wider @ solve_triangular(cholesky(curvature), noise, lower=True, trans="T")
        # Opposite pairs take most of the Monte Carlo error out of the centre.
        out[:] = [model.maximum(own, push) for push in (curvature @ np.hstack([moves, -moves])).T]
    return objective.unpack(vectors.reshape(-1, len(x)), roughness.repeat(_SHARING, 0))[:count]


def _draw_roughness(
    model: Quadratic, centre: Floats, count: int, rng: np.random.Generator
) -> Floats:
    if not len(centre):
        return np.empty((count, 0))
    hessian = np.atleast_2d(approx_fprime(centre, lambda at: -model.evidence(at)[1], 0.05))
    precisions, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    sds = np.maximum(precisions, _WIDEST**-2) ** -0.5
    return centre + (rng.standard_normal((count, len(centre))) * sds) @ axes.T
