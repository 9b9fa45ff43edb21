"""Reference quantiles and z-scores: one measurement of a subject of whom nothing else is known.

z·b is a scalar normal, however many effects there are. So the measurement is normal too, unless
σ follows the conditional mean, and then it takes one integral.
"""

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import sigma_draws, sigma_polynomials
from bayes_srgca.integrals import population


class Reference:
    """The distribution of each of a design's rows under each draw, on the model's scale."""

    def __init__(self, design: Design, draws: Draws) -> None:
        self._design = design
        self._mean = design.x @ draws.beta.T
        pairs = (design.z[:, :, None] * design.z[:, None, :]).reshape(len(design.z), -1)
        between = np.sqrt(np.maximum(pairs @ draws.random_cov.reshape(len(draws), -1).T, 0.0))
        index = design.index_values(self._mean.T, self._mean.T)
        sigma = sigma_draws(design.sigma, draws.theta, index, design.level).T
        self._sd = np.hypot(between, sigma)
        # A variance of zero is an ordinary answer, but the integral divides by it.
        self._between = np.maximum(between, 1e-9 * sigma)
        self._polys = sigma_polynomials(design.sigma, draws.theta)

    def quantiles(self, z: Floats) -> Floats:
        """Return the quantiles at the normal scores `z`; shape (draws, rows, len(z))."""
        if self._design.index != "conditional":
            return self._mean.T[:, :, None] + self._sd.T[:, :, None] * z
        out = np.empty((len(z), *self._mean.shape))
        for score, block in zip(z, out, strict=True):
            population.roots(float(score), *self._arguments(slice(None)), block)
        return out.T

    def zscores(self, y: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return the normal score of a value in each row; shape (draws, rows)."""
        gap = y[:, None] - self._mean[rows]
        if self._design.index != "conditional":
            return (gap / self._sd[rows]).T
        out = np.empty_like(gap)
        population.log_tails(np.array(y, dtype=float), *self._arguments(rows), out)
        return (np.where(gap > 0, -1.0, 1.0) * ndtri_exp(out)).T

    def predictive(self, z: Floats) -> Floats:
        """Return quantiles of the average of the draws' distributions; shape (rows, len(z))."""
        centre = np.median(self._mean, axis=1)
        spread = np.hypot(np.median(self._sd, axis=1), self._mean.std(axis=1))

        def excess(score: Floats, row: Ints, target: Floats) -> Floats:
            side = np.where(target > 0, -1.0, 1.0)  # the smaller tail keeps its digits
            scores = self.zscores(centre[row] + spread[row] * score, row)
            tail = logsumexp(log_ndtr(side * scores), axis=0) - np.log(len(scores))
            return side * ndtri_exp(np.minimum(tail, -1e-300)) - target

        row, target = np.arange(len(centre)).repeat(len(z)), np.tile(z, len(centre))
        bracket = bracket_root(excess, target - 0.2, target + 0.2, args=(row, target)).bracket
        root = find_root(excess, bracket, args=(row, target), tolerances={"fatol": 1e-7}).x
        return (centre[row] + spread[row] * root).reshape(len(centre), len(z))

    def _arguments(self, rows: Ints | slice) -> tuple[Floats, Floats, Floats, Floats, Ints]:
        mean, between = (np.ascontiguousarray(each[rows]) for each in (self._mean, self._between))
        breaks = self._design.sigma.pieces.breaks
        return mean, between, breaks, self._polys, np.array(self._design.level[rows])
