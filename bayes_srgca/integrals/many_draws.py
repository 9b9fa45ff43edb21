"""Scores and quantiles of a new subject under many draws, by the vectorised integral of `lanes`."""

import numpy as np
from scipy.special import log_ndtr, ndtri

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import LEFT, LOGGED, POLY, sigma_and_slope_draws, sigma_curves
from bayes_srgca.integrals.lanes import DEGREE, MOST_LIMIT, lane_table, lane_tails
from bayes_srgca.integrals.tails import halley

#: Fewer draws are integrated one by one, which is exact and soon done.
LEAST_DRAWS = 500
#: The path is followed to z² plus this. Below the second margin, too much of the mass is lost.
_MARGIN, _LEAST_MARGIN = 23.0, 20.0
#: A quantile's last step starts this close in the log of its tail. Where σ bends, the density
#: ripples on the scale of σ, so that gap times the squared step in σs has a limit too.
_CLOSE, _RIPPLE = 0.05, 1e-3
_PASSES = 3


class ManyDraws:
    """The distribution of a design's rows under each draw, as (rows, draws) arrays.

    Its methods give NaN for what they cannot vouch for: everything, if the draws are few or σ's
    degree is high.

    Parameters
    ----------
    design : Design
    draws : Draws
    mean, between : (draws, rows) arrays
        x·β, and the SD of z·b.
    """

    def __init__(self, design: Design, draws: Draws, mean: Floats, between: Floats) -> None:
        self.mu, self.levels = np.array(mean.T, order="C"), np.array(design.level)
        self.curves = curves = sigma_curves(design.sigma, draws.theta)
        self._basis, self._theta = design.sigma, draws.theta
        sigma = self._sigma_at(self.mu)[0]
        # A variance of zero is an ordinary answer, but the integral divides by it.
        self.tau = np.maximum(between.T, 1e-9 * sigma, order="C")
        self._variance = self.tau**2
        self._total = self._variance + sigma**2
        suits = len(draws) >= LEAST_DRAWS and curves.shape[3] <= POLY + DEGREE + 1
        self._table = lane_table(curves) if suits else np.empty(0)

    def zscores(self, y: Floats) -> Floats:
        """Return the normal score of each y; shape (rows, draws)."""
        if not self._table.size:
            return np.full(y.shape, np.nan)
        rough = (y - self.mu) / np.sqrt(self._variance + self._at_likeliest(y - self.mu)[0] ** 2)
        limit = np.minimum(1.1 * rough**2 + _MARGIN, MOST_LIMIT)
        below, above, _, _ = self._tails(y, limit, np.arange(len(y)))
        z = np.copysign(ndtri(np.minimum(below, above)), below - above)
        return np.where(z**2 + _LEAST_MARGIN <= limit, z, np.nan)

    def quantiles(self, z: float) -> Floats:
        """Return the quantile at the normal score `z`; shape (rows, draws)."""
        out, side = np.full(self.mu.shape, np.nan), 1.0 if z > 0 else -1.0
        if not self._table.size or z * z + _MARGIN > MOST_LIMIT:
            return out
        sigma, slope = self._at_likeliest(z * np.sqrt(self._total))
        total = self._variance + sigma**2
        # With the last term this is Cornish and Fisher's expansion, for a σ that is a line.
        y = self.mu + z * np.sqrt(total) - sigma * slope * self._variance / total
        rows = np.arange(len(out))
        for _ in range(_PASSES):
            found = self._tails(y[rows], np.full((len(rows), y.shape[1]), z * z + _MARGIN), rows)
            tail = found[int(z > 0)]
            with np.errstate(all="ignore"):  # a guess may be so far out that no mass is found
                excess = side * (np.log(tail) - log_ndtr(-abs(z)))
                step, correction = halley(excess, found[2] / tail, found[3] / tail, side)
                y[rows] += step / (1 + correction)
                settled = np.maximum(np.abs(excess), np.abs(correction)) < _CLOSE
                settled &= np.abs(excess) * step**2 < _RIPPLE * sigma[rows] ** 2
            out[rows] = np.where(settled, y[rows], np.nan)
            rows = rows[settled.mean(axis=1) < 0.97]  # a few draws are quicker one by one
            if not len(rows):
                break
        return out

    def _at_likeliest(self, gap: Floats) -> tuple[Floats, Floats]:
        """Return σ and its slope at the likeliest mean of a y that lies `gap` above μ."""
        return self._sigma_at(self.mu + gap * self._variance / self._total)

    def _sigma_at(self, v: Floats) -> tuple[Floats, Floats]:
        sigma, slope = sigma_and_slope_draws(self._basis, self._theta, v.T, self.levels)
        return sigma.T.copy(), slope.T

    def _tails(self, y: Floats, limit: Floats, rows: Ints) -> Floats:
        out, heads = np.empty((4, *y.shape)), self.curves[0, 0]
        sigma = heads[:, LEFT].copy(), self._table, bool(heads[0, LOGGED])
        lane_tails(y, self.mu[rows], self.tau[rows], limit, self.levels[rows], *sigma, out)
        return out
