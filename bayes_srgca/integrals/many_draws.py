"""Scores and quantiles of a new subject under many draws, by the vectorised integral of `lanes`."""

import math

import numpy as np
from scipy.special import ndtri

from bayes_srgca._runtime.jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import LEFT, LOGGED, POLY, read_curves, sigma_curves
from bayes_srgca.integrals.lanes import DEGREE, MAX_LIMIT, lane_table, lane_tails
from bayes_srgca.integrals.tails import ROOT_2PI

#: Fewer draws, or fewer integrals in all, are taken one by one, which is exact and soon done.
MIN_DRAWS, MIN_INTEGRALS = 500, 40_000
#: The draws that stand for all in choosing a row's typical σ and how far its path is followed.
_SAMPLE = 64
#: The path is followed to z² plus this. Below the second margin, too much of the mass is lost.
_MARGIN, _MIN_MARGIN = 23.0, 19.0
_PASSES = 3  # of steps to a quantile; draws that need more are taken one by one
#: The last term of a step to a quantile, in z. The error is that of the next term, which is less.
_MAX_ERROR = 3e-4
# A row gets another pass if more than this share of its draws is left; fewer go quicker one by one.
_SHARE_LEFT = 0.02
# The SD of z·b is at least this share of σ. Zero is an ordinary answer, but the integral divides by
# it.
_MIN_TAU = 1e-9


class ManyDraws:
    """The distribution of a design's rows under each draw, as (rows, draws) arrays.

    Its methods give NaN for what they cannot compute accurately: everything, if the draws are few
    or σ's degree is high.

    Parameters
    ----------
    design : Design
    draws : Draws
    mean, between : (draws, rows) arrays
        x·β, and the SD of z·b.
    repeats : int
        The number of quantiles that will be asked for.
    """

    def __init__(
        self, design: Design, draws: Draws, mean: Floats, between: Floats, repeats: int = 1
    ) -> None:
        self.mu, self.levels = np.array(mean.T, order="C"), np.array(design.level)
        self.curves = curves = sigma_curves(design.sigma, draws.theta)
        self._some = slice(None, None, -(-len(draws) // _SAMPLE))
        sample = np.sort(self._sigma(self.mu[:, self._some], self._some)[0], axis=1)
        self._typical = sample[np.arange(len(sample)), np.isfinite(sample).sum(axis=1) // 2]
        self.tau = np.maximum(between.T, _MIN_TAU * self._typical[:, None], order="C")
        self.tau[:, ~draws.finite] = np.nan
        many = len(draws) >= MIN_DRAWS and mean.size * repeats >= MIN_INTEGRALS
        suits = many and curves.shape[3] <= POLY + DEGREE + 1
        self._table = lane_table(curves) if suits else np.empty(0)

    def zscores(self, y: Floats) -> Floats:
        """Return the normal score of each y; shape (rows, draws)."""
        if not self._table.size:
            return np.full(y.shape, np.nan)
        mu, variance = self.mu[:, self._some], self.tau[:, self._some] ** 2
        gap = y[:, self._some] - mu
        likeliest = mu + gap * variance / (variance + self._typical[:, None] ** 2)
        squares = gap**2 / (variance + self._sigma(likeliest, self._some)[0] ** 2)
        limit = np.fmin(1.1 * np.fmax.reduce(squares, axis=1) + _MARGIN, MAX_LIMIT)
        below, above = self._tails(y, limit, np.arange(len(y)), 2).swapaxes(0, 1)
        z = np.copysign(ndtri(np.minimum(below, above)), below - above)
        z[z * z > limit[:, None] - _MIN_MARGIN] = np.nan
        return z

    def quantiles(self, z: float) -> Floats:
        """Return the quantile at the normal score `z`; shape (rows, draws)."""
        out = np.full(self.mu.shape, np.nan)
        if not self._table.size or z * z + _MARGIN > MAX_LIMIT:
            return out
        variance = self.tau**2
        likeliest = self.mu + z * variance / np.sqrt(variance + self._typical[:, None] ** 2)
        sigma, slope = self._sigma(likeliest, slice(None))
        total = variance + sigma**2
        # With the last term this is Cornish and Fisher's expansion, for a σ that is a line.
        y, rows = (
            self.mu + z * np.sqrt(total) - sigma * slope * variance / total,
            np.arange(len(out)),
        )
        for _ in range(_PASSES):
            found = self._tails(y, np.full(len(y), z * z + _MARGIN), rows, 5)
            _step_to_quantile(found, z, sigma, rows, y, out)
            rows = np.flatnonzero(np.isnan(out).mean(axis=1) > _SHARE_LEFT)
            if not len(rows):
                break
        return out

    def _sigma(self, v: Floats, draws: slice) -> tuple[Floats, Floats]:
        sigma, slope = read_curves(self.curves[draws], v.T, self.levels)
        return sigma.T.copy(), slope.T

    def _tails(self, y: Floats, limit: Floats, rows: Ints, count: int) -> Floats:
        out, heads = np.empty((len(rows), count, y.shape[1])), self.curves[0, 0]
        by_row = y, self.mu, self.tau, self._typical, limit, self.levels
        lane_tails(rows, *by_row, heads[:, LEFT].copy(), self._table, bool(heads[0, LOGGED]), out)
        return out


@kernel
def _step_to_quantile(
    found: Floats, z: float, sigma: Floats, rows: Ints, y: Floats, out: Floats
) -> None:
    """Move `y` by the reverted Taylor series of the tail; copy it to `out` where that is enough."""
    tail, per_density = math.erfc(abs(z) / math.sqrt(2)) / 2, ROOT_2PI * math.exp(z * z / 2)
    for at, row in enumerate(rows):
        for d in range(y.shape[1]):
            miss = found[at, 1, d] - tail if z > 0 else tail - found[at, 0, d]
            inverse = 1 / found[at, 2, d]
            first = miss * inverse
            second = first * found[at, 3, d] * inverse / 2
            third = 2 * second**2 - first**2 * found[at, 4, d] * inverse / 6
            y[row, d] += first * min(max(1 - second + third, 0.3), 2.0)
            # Where σ bends, the density ripples on the scale of σ, which the series cannot see.
            relative_error = max(abs(third) + second**2, 0.02 * (first / sigma[row, d]) ** 2)
            out[row, d] = (
                y[row, d] if abs(miss) * per_density * relative_error < _MAX_ERROR else np.nan
            )
