"""Sites whose effects are not parameters of the fit.

A site turns the standard normal e into the score u = a + exp(b)·e. A fitted site has its a and b
among the draws. Of any other, each draw holds only a bivariate normal for them: that of all sites
in general, or the posterior given its controls.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.density import SITE_CURVES, normal_log_density
from bayes_srgca.core.parameters import Draws

#: The block of `Draws` with the `SiteDistribution` of each site that `with_sites` added.
ADDED = "added_sites"
#: The prior medians of the SDs of a and of b among sites.
SITE_SCALES = dict(zip(SITE_CURVES, (0.5, 0.2), strict=True))
_NODES, _WEIGHTS = hermegauss(7)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())
_NEWTON_STEPS = 30
# A quantile is found when its z-score is this close, far below any digit that a table shows.
_TOLERANCE = 1e-9


class SiteDistribution(NamedTuple):
    """b = `scale` + `scale_sd`·v and a = `shift` + `coupling`·v + `shift_sd`·w, for normal v, w."""

    shift: Floats
    scale: Floats
    shift_sd: Floats
    scale_sd: Floats
    coupling: Floats

    @classmethod
    def of(cls, block: Floats) -> "SiteDistribution":
        """Read a block (draws, 5·sites), in which each site's numbers stand together."""
        return cls(*np.moveaxis(block.reshape(len(block), -1, len(cls._fields)), 2, 0))

    def of_rows(self, sites: Ints) -> "SiteDistribution":
        """Pick sites, along the last axis."""
        return SiteDistribution(*(each[..., sites] for each in self))

    def drawn(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw a and b."""
        v, w = rng.standard_normal((2, *self.shift.shape))
        return self.shift + self.coupling * v + self.shift_sd * w, self.scale + self.scale_sd * v

    def scores(self, u: Floats) -> Floats:
        """Return the z-score that the typical site's score `u` has at this site."""
        means, sds = self._mixture()
        side = np.where(u > self.shift, -1.0, 1.0)  # the smaller tail keeps its digits
        tails = log_ndtr(side[..., None] * (u[..., None] - means) / sds)
        return side * ndtri_exp(np.minimum(logsumexp(tails + _LOG_WEIGHTS, axis=-1), -1e-300))

    def log_density(self, u: Floats) -> Floats:
        """Return the log density of `u`."""
        means, sds = self._mixture()
        terms = normal_log_density(np, (u[..., None] - means) / sds, np.log(sds))
        return logsumexp(terms + _LOG_WEIGHTS, axis=-1)

    def quantiles(self, z: Floats) -> Floats:
        """Return the u that has each of the `scores` z; shape (len(z), ...). By Newton's method."""
        target = z.reshape(-1, *[1] * self.shift.ndim)
        u = self.shift + target * np.hypot(self.shift_sd, np.exp(self.scale))
        for _ in range(_NEWTON_STEPS):
            found = self.scores(u)
            if not np.nanmax(np.abs(found - target), initial=0.0) > _TOLERANCE:
                break
            u = u - (found - target) * np.exp(normal_log_density(np, found, self.log_density(u)))
        return u

    def _mixture(self) -> tuple[Floats, Floats]:
        """Return u's mean and SD given b, at each node of the quadrature over b."""
        shift, scale, shift_sd, scale_sd, coupling = (each[..., None] for each in self)
        return shift + coupling * _NODES, np.hypot(shift_sd, np.exp(scale + scale_sd * _NODES))


def site_sds(design: Design, draws: Draws) -> tuple[Floats, Floats]:
    """Return the SDs of a and of b among sites, for each draw."""
    names = [name for name, c in design.curves.items() for p in c.penalties for _ in p.nodes.T]
    shift, scale = (draws.others["roughness"][:, names.index(name)] for name in SITE_CURVES)
    return np.exp(shift), np.exp(scale)


def outside_sites(design: Design, draws: Draws) -> SiteDistribution:
    """Return the distribution of an unknown site, and then of each added one; (draws, sites)."""
    zeros = np.zeros(len(draws))
    unknown = np.column_stack([zeros, zeros, *site_sds(design, draws), zeros])
    added = draws.others.get(ADDED, np.empty((len(draws), 0)))
    return SiteDistribution.of(np.hstack([unknown, added]))
