"""What keeps a learnt scale and a roughness penalty from counting one coefficient twice.

Each is a density, so their product would grow without limit as both shrink, and favour flat
curves. Dividing by its integral makes it a density again. For a half-normal scale τ and a
roughness ρ in the coefficient's units, that multiplies it by a constant and

    √(τ² + ρ²)            where the penalty is on the coefficient itself, as for a concave curve;
    √(τ² + 2τρ + 4ρ²)     where it is on steps between neighbours, as for an increasing one.

The first is exact. The second is within about 7% of that of a long random walk that must stay
positive. Such a spline has one step fewer than coefficients, so its factors are divided once by
√(ρ² + 1/Στ⁻²), with ρ at its geometric mean. What is left over only tilts the prior of τ and ρ.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.priors import CurvePrior


class Overlap(NamedTuple):
    """The `places`, among those with learnt scales, of the coefficients under a penalty.

    Over their `caps`, log ρ is ``shares @ log_sds + offsets``. Each row of `walks` averages over
    one spline whose penalty is on steps.
    """

    places: Ints
    caps: Floats
    shares: Floats
    offsets: Floats
    walks: Floats

    @classmethod
    def of(cls, prior: CurvePrior, rows: Floats) -> "Overlap | None":
        """Return the overlap of `prior` with a penalty's `rows`, if there is any."""
        sizes = np.abs(rows[:, prior.shared])
        touched = sizes > 1e-8 * sizes.max(axis=1, keepdims=True, initial=0.0)
        places = np.flatnonzero(touched.any(axis=0))
        if not len(places):
            return None
        caps, touched = prior.scales[prior.shared][places], touched[:, places]
        shares = (touched / touched.sum(axis=0)).T
        weights = np.log(np.where(touched, sizes[:, places], 1.0)).T
        offsets = -(shares * weights).sum(axis=1) - np.log(caps)
        spline = np.arange(len(prior.splines)).repeat(prior.lengths)[places]
        members = spline == np.unique(spline[shares @ touched.sum(axis=1) > 1.5])[:, None]
        return cls(places, caps, shares, offsets, members / members.sum(axis=1, keepdims=True))

    def log_factor(self, xp: Any, log_scales: Tensor, log_sds: Tensor) -> Tensor:
        """Return the log of the factor, given the logs of the scales and of the penalty's SDs."""
        precision = xp.exp(-2 * (log_scales[self.places] - np.log(self.caps))) + 1
        log_rho, members = self.shares @ log_sds + self.offsets, 1.0 * (self.walks > 0)
        tau, rho = 1 / xp.sqrt(precision), xp.exp(log_rho)
        total = xp.log(tau * tau + rho * (rho + (2 * tau + 3 * rho) * members.sum(axis=0))).sum()
        if len(members):
            spare = xp.exp(2 * (self.walks @ log_rho)) + 1 / (members @ precision)
            total = total - xp.log(spare).sum()
        return total / 2
