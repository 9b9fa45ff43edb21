"""Maximise, and project, over the places of the shapes' turns."""

from collections.abc import Callable

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import inverse_root, nearest_within
from bayes_srgca.core.turns import to_steps
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.search import TOLERANCE, Function, Search
from bayes_srgca.splines.turns import Turn


def turns_of(objective: Objective) -> list[Turn]:
    """Return the turns, with their places among the coefficients of all the objective's curves."""
    curves, places = objective.curves.items(), objective.places
    return [each.moved(places[name].start) for name, curve in curves for each in curve.terms.turns]


def step_map(objective: Objective, point: Floats, cov_root: Floats) -> tuple[Floats, Floats]:
    """Return `to_steps` for the objective's vector."""
    axes = objective.to_coefficients
    axes = np.pad(axes, ((0, 0), (0, len(point) - len(axes))))
    return to_steps(turns_of(objective), objective.lower, point, cov_root, axes)


def nearest_shapes(objective: Objective, points: Floats, cov_root: Floats) -> Floats:
    """Do `nearest_within` for all shapes; each point finds its own turns."""
    if not turns_of(objective):
        return nearest_within(points, cov_root, objective.lower)
    found = np.empty_like(points)
    for point, out in zip(points, found, strict=True):
        matrix, lower = step_map(objective, point, cov_root)
        steps = nearest_within((matrix @ point)[None], cov_root @ matrix.T, lower)[0]
        out[:] = np.maximum(np.linalg.solve(matrix, steps), objective.lower)
    return found


def search_turns(
    objective: Objective,
    function: Function,
    metric: Callable[[Floats], Floats],
    start: Floats,
    min_gain: float,
) -> Search:
    """Return a `Search` within all shapes.

    The quadratic model at the best point so far places the turns, until that gains nothing.
    """
    best = Search(function, metric, objective.lower, start, min_gain)
    if not turns_of(objective) or not np.isfinite(best.best.value):
        return best
    best = _at_best_splits(objective, function, metric, best, min_gain)
    while np.isfinite(best.best.value):
        other = _at_best_splits(objective, function, metric, best, min_gain)
        if not other.best.value > best.best.value + TOLERANCE:
            break
        best = other
    return best


def _at_best_splits(
    objective: Objective,
    function: Function,
    metric: Callable[[Floats], Floats],
    last: Search,
    min_gain: float,
) -> Search:
    x, _, gradient = last.best
    cov_root = inverse_root(metric(x))
    matrix, lower = step_map(objective, x + cov_root @ gradient @ cov_root, cov_root)
    inverse = np.linalg.inv(matrix)

    def vector(steps: Floats) -> Floats:
        return np.maximum(inverse @ steps, objective.lower)

    def of_steps(steps: Floats) -> tuple[float, Floats]:
        value, gradient = function(vector(steps))
        return value, gradient @ inverse

    start = nearest_within((matrix @ x)[None], cov_root @ matrix.T, lower)[0]
    found = Search(
        of_steps, lambda s: inverse.T @ metric(vector(s)) @ inverse, lower, start, min_gain
    )
    found.best = found.best._replace(x=vector(found.best.x), gradient=found.best.gradient @ matrix)
    return found
