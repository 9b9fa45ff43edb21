"""What the curvature at an estimate gives: effective degrees of freedom, and approximate draws."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import cholesky, inverse_root
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.sandwich import is_adjusted, widening
from bayes_srgca.engines.ml.smoothness import Conditional, QuadraticModel
from bayes_srgca.engines.ml.stages import joined, objectives
from bayes_srgca.engines.ml.steps import last_stage
from bayes_srgca.engines.ml.turns import nearest_shapes, step_map, turns_of

_DRAWS_PER_ROUGHNESS = 10  # which then share one factorisation
_MAX_ROUGHNESS_SD = 1.5  # of a log roughness, where its posterior is flat at the mode
# A coefficient within this many standard errors of its bound is on it.
_ON_BOUND = 1e-6


def effective_parameters(design: Design, mode: Draws) -> float:
    """Count the parameters of the curves and of B, as AIC and BIC do."""
    counts = curve_parameters(design, mode, design.observations.survey is not None)
    return sum(counts.values()) + int(np.tril(design.root_entries).sum())


def curve_parameters(design: Design, mode: Draws, by_design: bool = False) -> dict[str, float]:
    """Count each curve's parameters: by tr((H + S)⁻¹H) if it is penalised, and otherwise in full.

    H is the information and S the penalties. A penalised coefficient on its bound counts nothing.
    If `by_design`, every curve counts tr((H + S)⁻¹J), with the variance J of a survey's gradient
    (Lumley and Scott, 2015).
    """
    counts = {name: float(len(curve.lower)) for name, curve in design.curves.items()}
    counts["theta"] += design.sigma.rank - design.sigma.size
    for objective in objectives(design, mode):
        if not (objective.node_counts or by_design):
            continue
        x, root = objective.pack(mode), objective.penalty_root(objective.roughness(mode))
        information = objective.information(x)
        total = information + root.T @ root
        information = objective.survey_variance(x) if by_design else information
        lower = objective.lower
        if turns_of(objective):
            matrix, lower = step_map(objective, x, inverse_root(total))
            x, inverse = matrix @ x, np.linalg.inv(matrix)
            total, information = (inverse.T @ each @ inverse for each in (total, information))
        off_bound = (x - lower) * np.sqrt(np.diagonal(total)) > _ON_BOUND
        block, shares = np.ix_(off_bound, off_bound), np.zeros(len(x))
        shares[off_bound] = np.diagonal(
            cho_solve((cholesky(total[block]), True), information[block])
        )
        for name, curve in objective.curves.items():
            if curve.penalties or by_design:
                counts[name] = float(shares[objective.places[name]].sum())
    return counts


def level_sds(design: Design, draw: Draws, blocks: Sequence[str]) -> dict[str, float]:
    """Return the approximate posterior SD of the mean coefficient of a process's curves."""
    objective = objectives(design, draw)[-1]
    root = objective.penalty_root(objective.roughness(draw))
    cov_root = inverse_root(objective.information(objective.pack(draw)) + root.T @ root)
    sds = np.array([np.linalg.norm(cov_root[:, objective.places[n]].mean(axis=1)) for n in blocks])
    return dict(zip(blocks, sds.tolist(), strict=True))


def approximate_draws(design: Design, mode: Draws, count: int, rng: np.random.Generator) -> Draws:
    """Draw from the normal approximation at `mode`, and project each draw on the shapes.

    The roughness is drawn too, from a normal approximation, and moves both the centre and
    the curvature. The projection is in the metric of that curvature.
    """
    first, *second = objectives(design, mode)
    inflation = widening(design, mode, first) if is_adjusted(design) else None
    draws = _draws(first, mode, inflation, count, rng)
    if second:
        draws = joined(draws, _draws(second[0], mode, None, count, rng))
    last = {name: rng.normal(*each, (count, 1)) for name, each in last_stage(design, mode).items()}
    return Draws.of(draws.blocks | last)


def _draws(
    objective: Objective,
    mode: Draws,
    inflation: Floats | None,
    count: int,
    rng: np.random.Generator,
) -> Draws:
    x, root = objective.pack(mode), objective.places["root"]
    model = QuadraticModel(objective, x, objective.evaluate(x)[1], objective.roughness(mode))
    # A rotation of R changes nothing, so R keeps the triangular form that it was packed in.
    free = objective.design.root_entries
    model.hold(np.arange(len(x))[root][np.tril(free, k=-1)[free][: root.stop - root.start]])
    groups = -(-count // _DRAWS_PER_ROUGHNESS)
    roughness = _draw_roughness(model, objective.roughness(mode), groups, rng)
    vectors = np.empty((groups, _DRAWS_PER_ROUGHNESS, len(x)))
    for group_roughness, out in zip(roughness, vectors, strict=True):
        given = Conditional(model, group_roughness)
        moves = rng.standard_normal((len(x), _DRAWS_PER_ROUGHNESS // 2)).T @ given.cov_root
        moves = moves if inflation is None else moves @ inflation.T
        # Antithetic pairs take most of the Monte Carlo error out of the centre.
        points = given.centre + np.vstack([moves, -moves])
        out[:] = nearest_shapes(objective, points, given.cov_root)
    return objective.unpack(vectors.reshape(-1, len(x)), roughness.repeat(_DRAWS_PER_ROUGHNESS, 0))[
        :count
    ]


def _draw_roughness(
    model: QuadraticModel, centre: Floats, count: int, rng: np.random.Generator
) -> Floats:
    if not len(centre):
        return np.empty((count, 0))
    precisions, axes = np.linalg.eigh(-Conditional(model, centre).evidence_slopes()[1])
    sds = np.maximum(precisions, _MAX_ROUGHNESS_SD**-2) ** -0.5
    return centre + (rng.standard_normal((count, len(centre))) * sds) @ axes.T
