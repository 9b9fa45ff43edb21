"""The uncertainty of a chart whose likelihood takes correlated or weighted rows as independent.

That is the first of two stages, and any survey. The estimate is consistent, but its covariance is
not the inverse of the curvature H. It is the sandwich H⁻¹JH⁻¹, where J is the variance of the
gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import inverse_root
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.simulate import simulator
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.stages import chart_design

#: J is a mean over about this many simulated subjects, and at most `_MAX_COPIES` of the data.
_SIMULATED_SUBJECTS, _MAX_COPIES = 5000, 500
#: A survey's J has no more directions than clusters. In any direction it is taken to be at least
#: this share of what independent subjects would give. Stratification seldom gains more.
_MIN_DESIGN_EFFECT = 0.4
# This share of the curvature keeps the floor under a survey's J positive definite.
_RIDGE = 1e-9


class Adjustment(NamedTuple):
    """The chart's likelihood, taken at ``centre + matrix @ (c − centre)``, has the curvature that
    the sandwich implies (Chandler and Bate, 2007).

    Attributes
    ----------
    centre : array
        The chart's coefficients c at the mode, one curve after another as in `places`.
    matrix : square array
    places : dict of slice
    """

    centre: Floats
    matrix: Floats
    places: dict[str, slice]


def is_adjusted(design: Design) -> bool:
    """Whether the design's chart needs the sandwich."""
    return design.staged or design.observations.survey is not None


def widening(design: Design, mode: Draws, chart: Objective) -> Floats:
    """Return W, for which the chart's coefficients have the covariance W (H + S)⁻¹ Wᵀ.

    S is the penalty. W acts on the vector of `chart`, and is the identity for R.
    """
    x, size = chart.pack(mode), chart.places["root"].start
    root = chart.penalty_root(chart.roughness(mode))
    penalty, survey = root.T @ root + chart.weak_prior.precision, design.observations.survey
    curvature = chart.information(x) + root.T @ root
    if survey is None:
        # Correlated visits never tell more than independent ones.
        variance, floor = _simulated_variance(design, mode, chart, x) + root.T @ root, curvature
    else:
        variance = chart.survey_variance(x) * survey.inflation + penalty
        floor = _MIN_DESIGN_EFFECT * chart.weighted_variance(x) + penalty + _RIDGE * curvature
    curves = slice(size), slice(size)
    cov_root = inverse_root(curvature[curves])
    ratios, axes = np.linalg.eigh(
        cov_root @ _at_least(variance[curves], floor[curves]) @ cov_root.T
    )
    matrix = np.eye(len(x))
    matrix[curves] = cov_root.T @ (axes * np.sqrt(ratios)) @ axes.T @ np.linalg.inv(cov_root).T
    return matrix


def adjustment(design: Design, mode: Draws) -> Adjustment:
    """Return what gives the chart's likelihood the sandwich's curvature."""
    chart = Objective(chart_design(design))
    to_coefficients, x = chart.to_coefficients, chart.pack(mode)
    inflation = widening(design, mode, chart)[: len(to_coefficients), : len(to_coefficients)]
    places = {name: chart.places[name] for name in chart.curves}
    return Adjustment(
        to_coefficients @ x[: len(to_coefficients)],
        to_coefficients @ np.linalg.inv(to_coefficients @ inflation),
        places,
    )


def level_design_effect(design: Design, mode: Draws) -> float:
    """Return the variance of the weighted mean z-score with clusters, over that without."""
    survey, values = design.observations.survey, RowValues(design, mode)
    assert survey is not None
    z = design.observations.scores(lambda y: values.warp(y)[0] / values.total_sd)[0]
    terms = survey.weight * (z - survey.weight @ z / survey.weight.sum())
    totals = np.bincount(survey.cluster, terms, len(survey.stratum))[:, None]
    unclustered = np.square(np.add.reduceat(terms, design.starts[:-1])).sum()
    return float(np.square(survey.deviations(totals)).sum() / unclustered)


def _simulated_variance(design: Design, mode: Draws, chart: Objective, x: Floats) -> Floats:
    simulate, rng = simulator(design, mode), np.random.default_rng(0)
    copies = min(math.ceil(_SIMULATED_SUBJECTS / design.n_subjects), _MAX_COPIES)
    return np.mean([chart.gradient_squares(x, simulate(rng)) for _ in range(copies)], axis=0)


def _at_least(matrix: Floats, floor: Floats) -> Floats:
    """Raise the eigenvalues of `matrix`, relative to `floor`, to one or more."""
    whitener = inverse_root(floor)
    ratios, axes = np.linalg.eigh(whitener @ matrix @ whitener.T)
    directions = np.linalg.solve(whitener, axes)
    return directions * np.maximum(ratios, 1.0) @ directions.T
