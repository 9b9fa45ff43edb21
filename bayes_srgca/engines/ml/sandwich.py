"""The uncertainty of a chart whose likelihood takes correlated or weighted rows as independent.

That is the first of two stages, and any survey. The estimate is consistent, but its covariance is
not the inverse of the curvature H. It is the sandwich H⁻¹JH⁻¹, where J is the variance of the
gradient.

Normal stand-ins for intervals overstate H too, by a factor of two or more where most rows are
censored. The same adjustment restores the intervals' own curvature.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import inverse_root
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.simulate import simulator
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.stages import chart_design
from bayes_srgca.engines.quadrature import has_stand_ins

#: J is a mean over about this many simulated subjects, and at most `_MAX_COPIES` of the data.
_SIMULATED_SUBJECTS, _MAX_COPIES = 5000, 500
#: A survey's J has no more directions than clusters. In any direction it is taken to be at least
#: this share of what independent subjects would give. Stratification seldom gains more.
_MIN_DESIGN_EFFECT = 0.4
# This share of the curvature keeps the floor under a survey's J positive definite.
_RIDGE = 1e-9
# At a bound an observed curvature can be negative. It counts as at least this share of the expected
# one, and intervals change it by at most the second share.
_MIN_OBSERVED, _MAX_LOST = 0.5, 0.95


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


def holds_stand_ins(design: Design) -> bool:
    """Whether the sampler takes the chart's intervals as normal stand-ins, held at the mode.

    It draws random effects instead where it can; but a weight is a power of their integral.
    """
    chart, weight = chart_design(design), design.observations.weight
    unequal = weight is not None and bool(np.ptp(weight))
    return has_stand_ins(chart) and (chart.process is not None or unequal)


def is_adjusted(design: Design) -> bool:
    """Whether the design's chart needs `widening`."""
    return design.staged or design.observations.survey is not None or holds_stand_ins(design)


def widening(design: Design, mode: Draws, chart: Objective, held: bool = True) -> Floats:
    """Return W, for which the chart's coefficients have the covariance W (H + S)⁻¹ Wᵀ.

    S is the penalty. W acts on the vector of `chart`, and is the identity for R. H is the curvature
    of any stand-ins if they are `held`, and else that of the intervals themselves.
    """
    x, size = chart.pack(mode), chart.places["root"].start
    root = chart.penalty_root(chart.roughness(mode))
    penalty, survey = root.T @ root + chart.weak_prior.precision, design.observations.survey
    curvature, curves = chart.information(x) + root.T @ root, (slice(size), slice(size))
    cov_root, matrix = inverse_root(curvature[curves]), np.eye(len(x))
    if has_stand_ins(chart.design):
        matrix[curves] = _for_intervals(chart, x, cov_root, penalty[curves])
    if survey is not None:
        variance = chart.survey_variance(x) * survey.inflation + penalty
        floor = _MIN_DESIGN_EFFECT * chart.weighted_variance(x) + penalty + _RIDGE * curvature
    elif design.staged:
        # Correlated visits never tell more than independent ones.
        variance, floor = _simulated_variance(design, mode, chart, x) + root.T @ root, curvature
    else:
        return matrix
    wider = matrix[curves]
    variance = _at_least(wider.T @ variance[curves] @ wider, floor[curves])
    ratios, axes = np.linalg.eigh(cov_root @ variance @ cov_root.T)
    sandwich = wider @ cov_root.T @ (axes * np.sqrt(ratios)) @ axes.T @ np.linalg.inv(cov_root).T
    matrix[curves] = sandwich if held else sandwich @ np.linalg.inv(wider)
    return matrix


def _for_intervals(chart: Objective, x: Floats, cov_root: Floats, penalty: Floats) -> Floats:
    """Return the `widening` from the curvature of held stand-ins to that of their intervals.

    A stand-in has its interval's information on the mean, but also seems to tell of the spread.
    """
    true, held = chart.curvatures(x, np.pad(cov_root, ((0, 0), (0, len(x) - len(cov_root)))))
    total = _at_least(held + cov_root @ penalty @ cov_root.T, _MIN_OBSERVED * np.eye(len(held)))
    lost, axes = eigh(held - true, total)
    axes = cov_root.T @ axes
    return axes / np.sqrt(1 - np.clip(lost, -_MAX_LOST, _MAX_LOST)) @ np.linalg.inv(axes)


def adjustment(design: Design, mode: Draws) -> Adjustment:
    """Return what gives the chart's likelihood the sandwich's curvature."""
    chart = Objective(chart_design(design))
    to_coefficients, x = chart.to_coefficients, chart.pack(mode)
    inflation = widening(design, mode, chart, holds_stand_ins(design))
    inflation = inflation[: len(to_coefficients), : len(to_coefficients)]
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
