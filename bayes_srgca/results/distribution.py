"""Reference quantiles and z-scores: one measurement of a subject of whom nothing else is known.

z·b is a scalar normal, however many effects there are. So the warped measurement is normal too,
unless σ follows the conditional mean, and then it takes one integral. So does a site whose
effects are not parameters of the fit.
"""

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root
from scipy.special import log_ndtr, logsumexp

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.families import Contaminated
from bayes_srgca.core.intervals import log_mass, score_of_tails
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.sites import outside_sites
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.integrals import population_quantiles, population_zscores

# A positive family's quantile is sought within this distance of the median in the log, so that no
# trial overflows.
_MAX_LOG_RATIO = 30
# A predictive quantile is bracketed from this far on each side of the normal one, in SDs, and found
# to this error in z.
_FIRST_BRACKET, _TOLERANCE = 0.2, 1e-7


def pooled_scores(scores: Floats) -> Floats:
    """Return the normal scores under the average of the draws' distributions, along axis 0."""
    below, above = (logsumexp(log_ndtr(s * scores), axis=0) - np.log(len(scores)) for s in (1, -1))
    return score_of_tails(below, above)


class Reference:
    """The distribution of each of a design's rows under each draw, on the model's scale.

    A quantile beyond the range of a positive family is 0 or infinity. With contamination, the
    quantiles and `zscores` are the main part's, and the density is that of all parts.
    """

    def __init__(self, design: Design, draws: Draws) -> None:
        self._design, self._draws, self._values = design, draws, RowValues(design, draws)

    def quantiles(self, z: Floats) -> Floats:
        """Return the quantiles at the normal scores `z`; shape (draws, rows, len(z))."""
        values = self._values
        if self._design.index == "conditional":
            warped = population_quantiles(
                self._design, self._draws, values.median, values.between, z
            )
            residual = np.moveaxis(warped, 2, 0) - values.median
        else:
            u, site = z[:, None, None], self._design.outside_site
            if (site >= 0).any():
                keys = np.c_[site, self._design.site_basis]
                _, rows, which = np.unique(keys, True, True, axis=0)
                site_effects = outside_sites(self._design, self._draws, rows)
                u = np.where(site < 0, u, site_effects.quantiles(z)[..., which.ravel()])
            residual = u * values.total_sd
        return np.moveaxis(values.unwarp(residual), 0, 2)

    def zscores(self, y: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return the normal score of a value in each row; shape (draws, rows)."""
        values = self._values
        residual = values.warp(y, rows)[0]
        if self._design.index != "conditional":
            z, site = residual / values.total_sd[:, rows], self._design.outside_site[rows]
            if len(at := np.flatnonzero(site >= 0)):
                among_all = np.arange(len(self._design.y))[rows][at]
                z[:, at] = outside_sites(self._design, self._draws, among_all).scores(z[:, at])
            return z
        design = self._design.take_rows(rows)
        median, between = values.median[:, rows], values.between[:, rows]
        return population_zscores(design, self._draws, median, between, median + residual)

    def row_scores(self, y: Floats) -> Floats:
        """Return the scores that are standard normal in rows like the fitted ones, ill or not."""
        return self._design.family.row_scores(self.zscores(y), y, self._values.margin())

    def main_probability(self) -> Floats:
        """Return the probability that each row is of a mixture's main part; shape (draws, rows)."""
        family = self._design.family
        assert isinstance(family, Contaminated)
        terms = family.terms(np, self._values.margin() | self._design.observations.data)
        return terms[0] / sum(terms)

    def log_density(self) -> Floats:
        """Return the log density of each row's response, in its units; shape (draws, rows).

        For an interval it is the log probability. Each row must be a subject of its own.
        """
        design, values, observations = self._design, self._values, self._design.observations
        if design.index == "conditional":
            return subject_logliks(design, self._draws)[0] + observations.log_jacobian
        parts = design.family.parts(np, values.observed() | {"sigma": values.total_sd})
        found = density.log_likelihood(np, parts)
        if len(at := np.flatnonzero(design.outside_site >= 0)):
            sites, sd = outside_sites(design, self._draws, at), values.total_sd[:, at]
            found[:, at] = sites.log_density(parts["residual"][:, at] / sd) - np.log(sd)
            found[:, at] += parts["log_slope"][:, at]
            if observations.has_intervals:
                masses = log_mass(*observations.score_ends(self.zscores))
                found = np.where(observations.exact, found, masses)
        return found + observations.log_jacobian

    def predictive(self, z: Floats) -> Floats:
        """Return quantiles of the average of the draws' distributions; shape (rows, len(z))."""
        values, positive = self._values, self._design.family.positive
        centre = np.median(values.median, axis=0)
        spread = np.hypot(np.median(values.total_sd, axis=0), values.median.std(axis=0))

        def response(score: Floats, row: Ints) -> Floats:
            shift = spread[row] * score
            if not positive:
                return centre[row] + shift
            return centre[row] * np.exp(
                np.clip(shift / centre[row], -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
            )

        def excess(score: Floats, row: Ints, target: Floats) -> Floats:
            return pooled_scores(self.zscores(response(score, row), row)) - target

        row, target = np.arange(len(centre)).repeat(len(z)), np.tile(z, len(centre))
        start, arguments = (target - _FIRST_BRACKET, target + _FIRST_BRACKET), (row, target)
        bracket = bracket_root(excess, *start, args=arguments, maxiter=100).bracket
        root = find_root(excess, bracket, args=arguments, tolerances={"fatol": _TOLERANCE}).x
        return response(root, row).reshape(len(centre), len(z))

    def correlation(self) -> Floats:
        """Return the correlation of the rows' scores, as visits of one subject in order of time.

        It is that of the first draw, with σ taken at the median; shape (rows, rows).
        """
        cov = self._values.covariance.dense()[0]
        return cov / np.sqrt(np.outer(np.diagonal(cov), np.diagonal(cov)))
