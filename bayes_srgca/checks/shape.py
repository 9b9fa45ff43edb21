"""Whether the data contradict the shape that the median is held to.

It is a score test. One scoring step, with neither the shape nor a penalty, gives a free curve, and
the statistic is its squared distance from the nearest curve of the shape. That is largest when all
coefficients are on their bounds, so the null is simulated there. A turn is held at its
nearest place, which the null is not free to choose, so that test errs towards passing.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from bayes_srgca._types import Floats
from bayes_srgca.checks.statistics import ALPHA
from bayes_srgca.checks.table import Verdict
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.turns import to_steps
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.stages import chart_design
from bayes_srgca.results.state import State

#: The simulation stops early once this many of its statistics are the larger: the shape has passed.
_SIMULATIONS, _ENOUGH_LARGER = 999, 50
#: The smallest root mean square move of the curve that fails, in SDs, as for the check of the mean.
_MIN_SHIFT = 0.1
#: The rows say nothing of a direction with less than this share of the largest information.
_NO_INFORMATION = 1e-8


def shape(state: State, seed: int | None) -> Verdict:
    """Return the verdict, for a median that has a shape."""
    design, draw = state.rows.design, state.centre
    objective = Objective(chart_design(design))
    x, at = objective.pack(draw), objective.places["beta"]
    # The variance of the subjects' scores does not rest on σ, or on their correlation.
    squares = objective.survey_variance if state.spec.survey else objective.gradient_squares
    values, axes = np.linalg.eigh(objective.information(x)[at, at])
    kept = values > _NO_INFORMATION * values.max()
    root, whiten = (axes[:, kept] * values[kept] ** 0.5).T, (axes[:, kept] / values[kept] ** 0.5).T
    free = root @ x[at] + whiten @ objective.evaluate(x)[1][at]

    cov_root = (axes / np.maximum(values, _NO_INFORMATION * values.max()) ** 0.5).T
    matrix, lower = to_steps(
        design.mean.turns,
        objective.lower[at],
        free @ whiten,
        cov_root,
        objective.to_coefficients[at, at],
    )
    bounded, root = np.isfinite(lower), np.linalg.solve(matrix.T, root.T).T
    rest = null_space(root[:, ~bounded].T).T  # what the coefficients with no sign cannot fit
    cone = rest @ root[:, bounded]

    def violation(curve: Floats) -> Floats:
        return curve - cone @ nnls(cone, curve, maxiter=100 * cone.shape[1])[0]

    found, variance = violation(rest @ free), rest @ whiten @ squares(x)[at, at] @ (rest @ whiten).T
    noise = np.random.default_rng(seed).multivariate_normal(
        np.zeros(len(rest)), variance, _SIMULATIONS, check_valid="ignore", method="eigh"
    )
    size, larger, count = np.linalg.norm(found), 0, 0
    while larger < _ENOUGH_LARGER and count < _SIMULATIONS:
        each, count = noise[count], count + 1
        larger += bool(np.linalg.norm(each) >= size and np.linalg.norm(violation(each)) >= size)
    p_value = (1 + larger) / (1 + count)

    step = objective.to_coefficients[at, at] @ (found @ rest @ whiten)
    moves = design.x @ step / RowValues(design, draw).total_sd[0]
    shaped = {s.x.label: s for s in state.spec.fixed.splines if s.basis.shape != "free"}
    names = " or ".join(f"{each.basis.shape!r} in {name}" for name, each in shaped.items())
    if p_value > ALPHA or (shift := np.sqrt(np.mean(moves**2))) < _MIN_SHIFT:
        return Verdict.of_pass(p_value, f"No sign that the data contradict the shape {names}.")
    return Verdict(
        False,
        p_value,
        f"The data contradict the shape {names}: without it, the median would move by about "
        f"{shift:.1f} SDs. Try a weaker shape, or 'free'. Too low a df can cause this too.",
    )
