"""What keeps a learnt scale and a penalty on steps from counting one coefficient twice.

Each is a density, so their product would grow without limit as both shrink, and favour flat
curves. Dividing by its integral makes it a density again. For a long random walk that must stay
positive, with steps of SD ρ and half-normal scales τ, that is within about 7% of a constant times
√(τ² + 2τρ + 4ρ²) for each coefficient. A spline has one step fewer than coefficients, so its
factors are divided once by √(ρ² + 1/Στ⁻²), with ρ at its geometric mean. What is left over only
reweights the prior of τ and ρ.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.curves import Penalty
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.priors import CurvePrior


class Overlap(NamedTuple):
    """The `places`, among those with learnt scales, of the coefficients under a penalty.

    Over their `caps`, log ρ is ``shares @ log_sds + offsets``. A row of `members` marks a spline.
    """

    places: Ints
    caps: Floats
    shares: Floats
    offsets: Floats
    members: Floats

    @classmethod
    def of(cls, prior: CurvePrior, penalty: Penalty) -> "Overlap | None":
        """Return the overlap of `prior` with a `penalty`, if there is any."""
        if not any(prior.walks):
            return None
        places = np.flatnonzero(np.repeat(prior.walks, prior.lengths))
        columns = prior.shared[places]
        caps, touched = prior.scales[columns], penalty.touched[:, columns]
        shares = (touched / touched.sum(axis=0)).T
        weights = np.log(np.where(touched, np.abs(penalty.rows[:, columns]), 1.0)).T
        offsets = -(shares * weights).sum(axis=1) - np.log(caps)
        spline = np.arange(len(prior.splines)).repeat(prior.lengths)[places]
        return cls(places, caps, shares, offsets, 1.0 * (spline == np.unique(spline)[:, None]))

    def log_factor(self, xp: Any, log_scales: Tensor, log_sds: Tensor) -> Tensor:
        """Return the log of the factor, given the logs of the scales and of the penalty's SDs."""
        precision = xp.exp(-2 * (log_scales[self.places] - np.log(self.caps))) + 1
        log_rho = self.shares @ log_sds + self.offsets
        tau, rho = 1 / xp.sqrt(precision), xp.exp(log_rho)
        means = self.members / self.members.sum(axis=1, keepdims=True)
        divisor = xp.exp(2 * (means @ log_rho)) + 1 / (self.members @ precision)
        return (xp.log(tau * (tau + 2 * rho) + 4 * (rho * rho)).sum() - xp.log(divisor).sum()) / 2
