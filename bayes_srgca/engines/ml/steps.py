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

#: The search covers this many SDs of the prior to each side, which leaves out 6 in 100,000 of it.
_SEARCH_SDS = 4.0
#: The step of the second difference, in log ``steps``: small beside the posterior's SD.
_DIFFERENCE_STEP = 0.01


def observed_steps(design: Design, draw: Draws) -> tuple[Floats, Floats, Floats]:
    """Return each row's standardised error, the share that its history explains, and its weight.

    First visits and censored ones are left out: they say nothing about the tails.
    """
    values, observations = RowValues(process_design(design), draw), design.observations
    normal = stand_ins(values, forwards=True)
    z, log_sd, _, _ = normal.covariance.innovations(normal.residual)
    share = explained(np.exp(log_sd), values.total_sd)[0]
    weight = np.ones(len(share)) if observations.weight is None else observations.weight
    kept = ~design.first & (observations.censored == 0)
    return z[0, kept], share[kept], weight[kept]


def last_stage(design: Design, draw: Draws) -> dict[str, tuple[float, float]]:
    """Return the mode and the SD of each parameter that is fitted given all others."""
    return {"steps": fit_steps(design, draw)} if "steps" in design.others else {}


def fit_steps(design: Design, draw: Draws) -> tuple[float, float]:
    """Return the mode of the log of ``steps``, and its SD."""
    (z, share, weight), prior = observed_steps(design, draw), design.others["steps"].weak_prior
    assert prior is not None
    centre, precision = prior.centre.item(), prior.precision.item()

    def loss(value: float) -> float:
        loglik = weight @ step_log_density(np, z, np.exp(value) * share)
        return float(precision * (value - centre) ** 2 / 2 - loglik)

    half, step = _SEARCH_SDS / np.sqrt(precision), _DIFFERENCE_STEP
    mode = minimize_scalar(loss, bounds=(centre - half, centre + half), method="bounded").x
    curvature = (loss(mode + step) + loss(mode - step) - 2 * loss(mode)) / step**2
    return float(mode), float(max(curvature, precision) ** -0.5)
