"""The two stages of a model whose chart is fitted before its correlation; see `Design.staged`.

The first stage's likelihood takes a subject's errors to be independent. Its maximum is sound, but
its curvature H overstates what the rows tell. The variance J of its gradient under the fitted
process gives the true uncertainty, by the sandwich H⁻¹JH⁻¹.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.processes import PROCESS_CURVES
from bayes_srgca.core.simulate import simulator
from bayes_srgca.engines.ml.objective import Objective, cholesky

#: J is a mean over about this many simulated subjects, and at most `_MOST_COPIES` of the data.
_SIMULATED_SUBJECTS, _MOST_COPIES = 5000, 500


class Adjustment(NamedTuple):
    """The first stage's likelihood, taken at ``centre + matrix @ (c − centre)``, has the
    curvature that the sandwich implies (Chandler and Bate, 2007).

    Attributes
    ----------
    centre : array
        The chart's coefficients c at the mode, one curve after another as in `places`.
    matrix, information : square arrays
        `information` is that of the adjusted likelihood and the pulls.
    places : dict of slice
    """

    centre: Floats
    matrix: Floats
    information: Floats
    places: dict[str, slice]


def chart_design(design: Design) -> Design:
    """Return the design of the first stage."""
    return design.without_process()


def process_objective(design: Design, mode: Draws) -> Objective:
    """Return the objective of the second stage, with the chart held at `mode`."""
    return Objective(design, chart=mode)


def objectives(design: Design, mode: Draws) -> list[Objective]:
    """Return the objective of each stage; there is one, unless the design is staged."""
    if not design.staged:
        return [Objective(design)]
    return [Objective(chart_design(design)), process_objective(design, mode)]


def joined(chart: Draws, process: Draws) -> Draws:
    """Return draws of the whole model, given as many of each stage."""
    others = dict(chart.others) | {n: v for n, v in process.others.items() if n in PROCESS_CURVES}
    parts = [each.others["roughness"] for each in (chart, process) if "roughness" in each.others]
    others.pop("roughness")
    return replace(chart, others=others | {"roughness": np.hstack(parts)})


def widening(design: Design, mode: Draws, chart: Objective) -> Floats:
    """Return W, for which the chart's coefficients have the covariance W (H + S)⁻¹ Wᵀ.

    S is the penalty. W acts on the vector of `chart`, and is the identity for R. In no direction
    does it claim more than independent rows would tell.
    """
    x, size = chart.pack(mode), chart.places["root"].start
    simulate, rng = simulator(design, mode), np.random.default_rng(0)
    copies = min(math.ceil(_SIMULATED_SUBJECTS / design.n_subjects), _MOST_COPIES)
    squares = sum(chart.gradient_squares(x, simulate(rng)) for _ in range(copies)) / copies
    root = chart.penalty_root(chart.roughness(mode))
    penalty = root.T @ root
    factor = cholesky((chart.information(x) + penalty)[:size, :size])
    back = solve_triangular(factor, np.eye(size), lower=True)
    ratios, axes = np.linalg.eigh(back @ (squares + penalty)[:size, :size] @ back.T)
    matrix = np.eye(len(x))
    matrix[:size, :size] = back.T @ (axes * np.sqrt(np.maximum(ratios, 1.0))) @ axes.T @ factor.T
    return matrix


def adjustment(design: Design, mode: Draws) -> Adjustment:
    """Return what makes the first stage's likelihood allow for the correlation."""
    chart = Objective(chart_design(design))
    forth, x = chart.to_coefficients, chart.pack(mode)
    wide = widening(design, mode, chart)[: len(forth), : len(forth)]
    matrix = forth @ np.linalg.inv(forth @ wide)
    places = {name: chart.places[name] for name in chart.curves}
    information = matrix.T @ chart.raw_information(x) @ matrix
    return Adjustment(forth @ x[: len(forth)], matrix, information, places)
