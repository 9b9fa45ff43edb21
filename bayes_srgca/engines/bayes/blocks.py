"""The map from near standard normal coordinates to a block of a curve's coefficients.

The likelihood and the priors are taken for a normal, whose precision follows the learnt scales.
The coordinates are whitened by it, which opens the funnel between a scale and its coefficients.
A `projection` then enforces the bounds. It is a softplus on the scale of each coefficient's SD that
carries the correlated ones along, so the ridges between neighbours stay straight.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, solve_triangular
from scipy.special import erfcx

from bayes_srgca._types import Bools, Floats, Ints

#: An array of the namespace `xp`.
Tensor = Any

_HALF_NORMAL_MEAN, _HALF_NORMAL_VARIANCE = math.sqrt(2 / math.pi), 1 - 2 / math.pi
_SOFTPLUS_SCALE = 0.7  # in SDs
_MAX_WEIGHT = 1e11  # weight of a row, over the rest of the precision; more would lose its digits
_EP_SWEEPS = 6  # of expectation propagation; rough moments are enough for coordinates
# So many SDs below its bound, a truncated normal is exponential, and the exact moments cancel.
_EXPONENTIAL_BEYOND = 100
# So many SDs above its bound, truncation changes nothing, and erfcx would soon overflow.
_UNTRUNCATED_BEYOND = 30


class LearntScales(NamedTuple):
    """`rows` @ c is normal or `half_normal`, with estimated SDs whose logs are near `start`.

    Rows have the same number in `which` if their SDs are one parameter.
    """

    rows: Floats
    half_normal: Bools
    start: Floats
    which: Ints

    @property
    def smooth(self) -> Floats:
        """The normal rows, over their SDs at the start."""
        return (np.exp(-self.start)[:, None] * self.rows)[~self.half_normal]


class Block:
    """The map for coefficients whose fixed log-density has this `precision` and slope at zero.

    The first `free` have no bound, and the rest are above zero.

    Attributes
    ----------
    means, sds : arrays
        Rough moments, with no half-normal's learnt scale.
    """

    def __init__(self, precision: Floats, shift: Floats, free: int, learnt: LearntScales) -> None:
        smooth, self._free, self._size = learnt.smooth, free, len(shift)
        penalty = smooth.T @ smooth
        weights, bound_shifts = _bound_factors(precision + penalty, shift, free)
        cov = np.linalg.inv(precision + np.diag(weights) + penalty)
        self.means, self.sds = cov @ (shift + bound_shifts), np.sqrt(np.abs(np.diag(cov)))

        # In a walk, where half-normal coefficients are also penalised, the projection alone stands
        # for the bounds. A bound's factor would go on holding a coefficient that a rougher curve
        # frees, and the half-normals' means would add up where a smoother curve ties them together.
        walk = learnt.rows[learnt.half_normal].any(axis=0) & smooth.any(axis=0)
        self._precision = precision + np.diag(weights * ~walk)
        self._shift = shift + bound_shifts * ~walk
        self._axes: Floats | None = None
        if free == self._size and not np.ptp(learnt.which):
            # One basis makes the precision diagonal for every SD, so nothing need be factorised.
            shares, self._axes = eigh(penalty, self._precision + penalty)
            self._shares, self._start = np.clip(shares, 0.0, 1 - 1e-12), learnt.start[0]
        else:
            rows = learnt.rows
            self._tabulate_weights(rows, learnt.half_normal & ~rows[:, walk].any(axis=1))

    def _tabulate_weights(self, rows: Floats, half_normal: Bools) -> None:
        """Tabulate what each learnt SD adds to the precision; a half-normal by its moments."""
        largest = np.abs(rows).max(axis=1, initial=0.0)
        self._min_variance = ((rows != 0).sum(axis=1) > 1) * largest**2 / _MAX_WEIGHT
        gains = np.where(half_normal, 1 / _HALF_NORMAL_VARIANCE, 1.0)
        self._half_normal_shifts = rows.T * half_normal * gains * _HALF_NORMAL_MEAN
        table = np.einsum("k,ki,kj->kij", gains, rows, rows).reshape(len(rows), self._size**2)
        self._sources, self._places = np.nonzero(table)
        self._factors = table[self._sources, self._places]

    def values(
        self, xp: Any, u: Tensor, log_sds: Tensor | None, pulls: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the coefficients at `u`, and the log of the Jacobian's determinant.

        They are given the learnt log SDs, and the `pulls` that others add to the slope at zero.
        """
        shift, size = sum(pulls, self._shift), self._size
        if self._axes is not None:
            assert log_sds is not None
            weight = xp.exp(2 * (self._start - log_sds[0]))
            roots = xp.sqrt(weight * self._shares + (1 - self._shares))
            log_det = np.linalg.slogdet(self._axes)[1] - xp.log(roots).sum()
            return self._axes @ ((u + self._axes.T @ shift / roots) / roots), log_det
        if log_sds is None:
            root = solve_triangular(np.linalg.cholesky(self._precision), np.eye(size), lower=True)
            return self._within_bounds(xp, np, u + shift @ root.T, root, root.T)
        weights = 1 / (xp.exp(2 * log_sds) + self._min_variance)
        added = xp.add_at(weights[self._sources] * self._factors, self._places, size * size)
        factor = xp.cholesky(added.reshape((size, size)) + self._precision)
        if self._free == size:
            found = xp.solve_lower(factor, u + xp.solve_lower(factor, shift), transposed=True)
            return found, -xp.log(_diagonal(factor)).sum()
        if self._half_normal_shifts.any():
            shift = self._half_normal_shifts @ xp.sqrt(weights) + shift
        root = xp.invert_lower(factor)
        return self._within_bounds(xp, xp, u + shift @ (root_t := root.T), root, root_t)

    def _within_bounds(
        self, xp: Any, of_root: Any, white: Tensor, root: Tensor, root_t: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Project the normal ``white @ root``; `root` belongs to the namespace `of_root`."""
        unconstrained, free, count = white @ root, self._free, self._size - self._free
        cov = root_t[free:] @ root
        sds = of_root.sqrt(_diagonal(cov[:, free:]))
        corr, scales = cov[:, free:] / _outer(sds), _SOFTPLUS_SCALE * sds
        # Coefficients that move as one reach their bounds together, and share one push.
        weights = 2 / (np.ones(count) @ (corr * (corr + of_root.abs(corr))))
        x = xp.project(corr, weights, unconstrained[free:] / scales)
        p, q = xp.logaddexp(0.0, x), xp.logaddexp(0.0, -x)
        slopes = xp.add_at(xp.exp(-q), np.arange(count) * (count + 1), count**2)
        factor = xp.cholesky(
            _outer(xp.exp(-p / 2) * weights**0.5) * corr + slopes.reshape((count, -1))
        )
        log_det = of_root.log(_diagonal(root)).sum() - (q + 2 * xp.log(_diagonal(factor))).sum()
        moved = (
            [unconstrained[:free] + (q * weights * _SOFTPLUS_SCALE / sds) @ cov[:, :free]]
            if free
            else []
        )
        return xp.concatenate([*moved, p * scales]), log_det


def _outer(vector: Tensor) -> Tensor:
    return vector[:, None] @ vector[None, :]


def _diagonal(matrix: Tensor) -> Tensor:
    size = matrix.shape[0]
    return matrix.reshape((-1,))[np.arange(size) * (size + 1)]


def _bound_factors(precision: Floats, shift: Floats, free: int) -> tuple[Floats, Floats]:
    """Approximate each bound at zero by a normal factor, by expectation propagation.

    Bounds can hold coefficients far more tightly than the data do. The first `free` have none.
    Returns what the factors add to the diagonal of `precision`, and to `shift` = precision·mean.
    """
    size = len(shift)
    weights, shifts = np.zeros(size), np.zeros(size)
    for _ in range(_EP_SWEEPS):
        cov = np.linalg.inv(precision + np.diag(weights))
        for k in range(free, size):
            cavity_precision = 1 / cov[k, k] - weights[k]
            if not cavity_precision > 0:  # by rounding
                continue
            cavity_shift = cov[k] @ (shift + shifts) / cov[k, k] - shifts[k]
            mean, variance = _truncated_moments(cavity_shift / math.sqrt(cavity_precision))
            change = cavity_precision * (1 / variance - 1) - weights[k]
            weights[k], shifts[k] = (
                weights[k] + change,
                math.sqrt(cavity_precision) * mean / variance - cavity_shift,
            )
            cov -= np.outer(cov[k], cov[k]) * (change / (1 + change * cov[k, k]))
    return weights, shifts


def _truncated_moments(centre: float) -> tuple[float, float]:
    """Return the mean and variance of a normal with an SD of one, truncated below at zero."""
    if centre < -_EXPONENTIAL_BEYOND:
        return -1 / centre, centre**-2
    hazard = _HALF_NORMAL_MEAN / erfcx(-min(centre, _UNTRUNCATED_BEYOND) / math.sqrt(2))
    return centre + hazard, 1 - hazard * (centre + hazard)
