"""Sites whose effects are not parameters of the fit.

A site turns the standard normal e into the score u = a + exp(b)·e. A fitted site has its a and b
among the draws. Of any other, each draw holds only a bivariate normal for them: that of all sites
in general, or the posterior given its controls.

With curves, the shift at age t is a + Σ c·B(t), for the columns B of `Design.site_basis`.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.density import SITE_CURVES, normal_log_density
from bayes_srgca.core.parameters import Draws

#: The block of `Draws` with each site that `with_sites` added; see `read_added`.
ADDED = "added_sites"
#: The prior medians of the SDs of a and of b among sites.
SITE_SCALES = dict(zip(SITE_CURVES, (0.5, 0.2), strict=True))
#: The same for the c of a curve's trend and of its bends.
CURVE_SCALES = {"trend": 0.1, "bends": 0.05}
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

    def of_rows(self, sites: Ints) -> "SiteDistribution":
        """Pick sites, along the last axis."""
        return SiteDistribution(*(each[..., sites] for each in self))

    def drawn(self, v: Floats, w: Floats) -> tuple[Floats, Floats]:
        """Return a and b."""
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


def prior_sds(design: Design, draws: Draws, block: str) -> Floats:
    """Return the SD among sites of each coefficient of a block; shape (draws, coefficients)."""
    names = [name for name, c in design.curves.items() for p in c.penalties for _ in p.nodes.T]
    sds = np.exp(draws.others["roughness"][:, np.array(names) == block])
    return sds.repeat([len(each.rows) for each in design.curves[block].penalties], axis=1)


def site_sds(design: Design, draws: Draws) -> tuple[Floats, Floats]:
    """Return the SDs of a and of b among sites, for each draw."""
    shift, scale = (prior_sds(design, draws, name)[:, 0] for name in SITE_CURVES)
    return shift, scale


def curve_sds(design: Design, draws: Draws) -> Floats:
    """Return the SD of each c among sites; shape (draws, columns of `Design.site_basis`)."""
    return prior_sds(design, draws, "site_shift")[:, :: len(design.others["site_scale"].lower)][
        :, 1:
    ]


def outside_effects(design: Design, draws: Draws, rows: Ints) -> tuple[SiteDistribution, Floats]:
    """Return the distribution of a and b at `rows` of outside sites; arrays are (draws, rows).

    The errors in a site's curve are apart, as loadings (draws, rows, k) on standard normals.
    """
    site, basis = design.outside_site[rows], design.site_basis[rows]
    zeros, count = np.zeros(len(draws)), basis.shape[1]
    unknown = np.column_stack([zeros, zeros, *site_sds(design, draws), zeros])
    curve = np.zeros((len(draws), count + 2, count))
    curve[:, 2:] = curve_sds(design, draws)[:, None] * np.eye(count)
    unknown = np.hstack([unknown, curve.reshape(len(draws), -1)])
    block = np.hstack([unknown, draws.others.get(ADDED, unknown[:, :0])])
    found, curves = read_added(block, count)
    found, loadings = found.of_rows(site), np.empty((len(draws), len(site), count))
    for each in np.unique(site) if count else ():
        at, curve = site == each, curves[:, each]
        found.shift[:, at] += curve[:, 0] @ basis[at].T
        loadings[:, at] = curve[:, [1]] + basis[at] @ curve[:, 2:]
    return found, loadings


def outside_sites(design: Design, draws: Draws, rows: Ints) -> SiteDistribution:
    """Return `outside_effects` for each row alone, with the curve's error in that of a."""
    found, loadings = outside_effects(design, draws, rows)
    return found._replace(shift_sd=np.hypot(found.shift_sd, np.linalg.norm(loadings, axis=2)))


def added_width(count: int) -> int:
    """Return how many numbers describe an added site, whose curve has `count` coefficients."""
    return len(SiteDistribution._fields) + (count + 2) * count


def read_added(block: Floats, count: int) -> tuple[SiteDistribution, Floats]:
    """Read a block in which each site's numbers stand together; arrays begin (draws, sites).

    After the `SiteDistribution` come rows of `count`: the means of c, the loadings of a on the
    errors of c, and the loadings of each c.
    """
    by_site, first = block.reshape(len(block), -1, added_width(count)), added_width(0)
    curves = by_site[..., first:].reshape(*by_site.shape[:2], count + 2, count)
    return SiteDistribution(*np.moveaxis(by_site[..., :first], 2, 0)), curves
