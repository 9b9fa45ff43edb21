"""Heavy tails for the steps between a subject's visits.

A visit's standardised error of prediction is Johnson's symmetric SU with a variance of one:
sinh(k·z)/(k·c) for a standard normal z. k² is the parameter ``steps`` times the share of the
visit's variance that its history explains. So a first visit, and one far from all others, is normal
as the chart says, and the variances and correlations stay those of the process.
"""

from typing import Any

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.density import normal_log_density

#: Added to k², so that the ratios below are finite where the step is normal.
_MIN_TAIL_WEIGHT = 1e-8


def explained(sd: Floats, total_sd: Floats) -> Floats:
    """Return the share of the variance that a history explains, given the SD that it leaves."""
    return np.maximum(1 - (sd / total_sd) ** 2, 0.0)


def step_scores(xp: Any, errors: Any, weight: Any) -> tuple[Any, Any]:
    """Return z and log(dz/dε) for standardised `errors` ε, where k² is `weight`."""
    k, c = _constants(xp, weight)
    scaled = errors * (k * c)
    return xp.arcsinh(scaled) / k, xp.log(c) - 0.5 * xp.log1p(scaled * scaled)


def step_log_density(xp: Any, errors: Any, weight: Any) -> Any:
    """Return the log density of each of the standardised `errors`."""
    z, log_slope = step_scores(xp, errors, weight)
    return normal_log_density(xp, z, -log_slope)


def step_errors(z: Floats, weight: Floats) -> Floats:
    """Return the standardised errors that have the normal scores `z`."""
    k, c = _constants(np, weight)
    return np.sinh(k * z) / (k * c)


def _constants(xp: Any, weight: Any) -> tuple[Any, Any]:
    """Return k, and the c that makes the variance one: Var sinh(k·z) = (exp(2k²) − 1)/2."""
    squared = weight + _MIN_TAIL_WEIGHT
    return xp.sqrt(squared), xp.sqrt(xp.expm1(2 * squared) / (2 * squared))
