"""The distributions of published tables, on arrays.

Each has u = ((y/M)^L − 1)/(L·S). In Cole's LMS method u is the z-score. In gamlss's families u is
normal (BCCG), Student's t (BCT) or power exponential (BCPE), truncated to where y is positive and
finite. `values` holds L, M and S, and then tau if the family has it, along its first axis.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_srgca._types import Floats
from bayes_srgca.core.families.lms import Lms

FAMILIES = ("LMS", "BCCG", "BCT", "BCPE")
WITH_TAU = ("BCT", "BCPE")

_LMS = Lms()
#: The family reads y as a difference from M, in which a smaller y/M would be lost.
_MIN_RATIO = 1e-15


@dataclass(frozen=True)
class BoxCox:
    """A family, and whether WHO's rule holds: beyond ±3, z goes on in steps of y(±3) − y(±2)."""

    family: str = "LMS"
    restrict: bool = False

    def zscores(self, y: Floats, values: Floats) -> Floats:
        """Return the z-score of each row's `y`; NaN unless it is positive."""
        power, median, variation = values[:3]
        ratio = np.where(y > 0, np.maximum(y / median, _MIN_RATIO), np.nan)
        z = _LMS.score(np, (ratio - 1) / variation, variation, {"skew": power})[0]
        if self.family != "LMS":
            z = self._normal_scores(z, values)
        if self.restrict:
            far = np.flatnonzero(np.abs(z) > 3)
            side = np.sign(z[far])
            edge, step = self._beyond(side, values[:, far])
            z[far] = 3 * side + (y[far] - edge) / step
        return z

    def quantiles(self, z: float, values: Floats) -> Floats:
        """Return each row's measurement at the z-score `z`; NaN where there is none."""
        if self.restrict and abs(z) > 3:
            edge, step = self._beyond(np.sign(z), values)
            y = edge + (z - 3 * np.sign(z)) * step
            return np.where(y > 0, y, np.nan)
        return self._unrestricted(z, values)

    def _beyond(self, side: Floats, values: Floats) -> tuple[Floats, Floats]:
        edge = self._unrestricted(3 * side, values)
        return edge, np.abs(edge - self._unrestricted(2 * side, values))

    def _unrestricted(self, z: Floats | float, values: Floats) -> Floats:
        power, median, variation = values[:3]
        u = z
        if self.family != "LMS":
            side, cut = np.where(np.greater(z, 0), 1.0, -1.0), self._cut(values)
            tail = special.ndtr(-np.abs(z)) * (1 - cut) + cut * (side * power < 0)
            u = side * self._inverse_tail(tail, values)
        y = median * _LMS.unwarp(np, variation * u, 1.0, variation, {"skew": power})
        return np.where((y > 0) & (y < np.inf), y, np.nan)

    def _normal_scores(self, u: Floats, values: Floats) -> Floats:
        # The smaller tail keeps its digits.
        side, cut = np.where(u > 0, 1.0, -1.0), self._cut(values)
        tail = (self._tail(np.abs(u), values) - cut * (side * values[0] < 0)) / (1 - cut)
        return -side * special.ndtri(np.maximum(tail, np.finfo(float).tiny))

    def _cut(self, values: Floats) -> Floats:
        """Return the share of u that lies beyond the range of the transform."""
        return self._tail(1 / np.maximum(np.abs(values[0]) * values[2], 1e-100), values)

    def _tail(self, u: Floats, values: Floats) -> Floats:
        """Return the probability above `u` ≥ 0, before truncation."""
        if self.family == "BCCG":
            return special.ndtr(-u)
        tau = values[3]
        if self.family == "BCT":
            return special.stdtr(tau, -u)
        with np.errstate(over="ignore"):  # infinity has the right tail, of zero
            return special.gammaincc(1 / tau, (u / _unit_scale(tau)) ** tau) / 2

    def _inverse_tail(self, tail: Floats, values: Floats) -> Floats:
        if self.family == "BCCG":
            return -special.ndtri(tail)
        tau = values[3]
        if self.family == "BCT":
            return -special.stdtrit(tau, tail)
        size = special.gammainccinv(1 / tau, 2 * np.minimum(tail, 1 - tail)) ** (1 / tau)
        return np.sign(0.5 - tail) * size * _unit_scale(tau)


def _unit_scale(tau: Floats) -> Floats:
    """Return the scale at which a power exponential has a variance of one."""
    return np.exp((special.gammaln(1 / tau) - special.gammaln(3 / tau)) / 2)
