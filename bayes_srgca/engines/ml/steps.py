"""The last stage: the tails of the steps between visits, given the chart and the process."""

import numpy as np
from scipy.optimize import minimize_scalar

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.steps import explained, step_log_density
from bayes_srgca.engines.ml.stages import process_design

_REACH = 4.0  # of the search, in SDs of the prior
_STEP = 0.01  # of the difference that gives the curvature


def observed_steps(design: Design, draw: Draws) -> tuple[Floats, Floats, Floats]:
    """Return each row's standardised error, the share that its history explains, and its weight.

    A first visit, and an interval that is open, say nothing about the tails.
    """
    values, observations = RowValues(process_design(design), draw), design.observations
    normal = stand_ins(values, forwards=True)
    z, log_sd, _, _ = normal.covariance.innovations(normal.residual)
    share = explained(np.exp(log_sd), values.total_sd)[0]
    weight = np.ones(len(share)) if observations.weight is None else observations.weight
    kept = ~design.first & (observations.censored == 0)
    return z[0, kept], share[kept], weight[kept]


def fit_steps(design: Design, draw: Draws) -> tuple[float, float]:
    """Return the mode of the log of ``steps``, and its SD."""
    (z, share, weight), pull = observed_steps(design, draw), design.others["steps"].pull
    assert pull is not None
    centre, precision = pull.centre.item(), pull.precision.item()

    def loss(value: float) -> float:
        fit = weight @ step_log_density(np, z, np.exp(value) * share)
        return float(precision * (value - centre) ** 2 / 2 - fit)

    reach = _REACH / np.sqrt(precision)
    mode = minimize_scalar(loss, bounds=(centre - reach, centre + reach), method="bounded").x
    curvature = (loss(mode + _STEP) + loss(mode - _STEP) - 2 * loss(mode)) / _STEP**2
    return float(mode), float(max(curvature, precision) ** -0.5)
