"""The map from the sampler's coordinates, near standard normal, to a curve's coefficients.

The likelihood and the priors are taken for a normal, whose precision follows the learnt scales.
The coordinates are whitened by it, which opens the funnel between a scale and its coefficients.
A `projection` then enforces the bounds. It is a softplus on the scale of each coefficient's SD that
carries the correlated ones along, so the ridges between neighbours stay straight. A curve's normal
is that given the curves before it, so the whitening holds across curves too. The map changes how
fast the chains mix, and never what they converge to.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, solve_triangular
from scipy.special import erfcx

from bayes_srgca._types import Bools, Floats
from bayes_srgca.engines.bayes.hyperbola import bent

#: An array of the namespace `xp`.
Tensor = Any

_HALF_NORMAL_MEAN, _HALF_NORMAL_VARIANCE = math.sqrt(2 / math.pi), 1 - 2 / math.pi
_SOFTPLUS_SCALE, _LEVEL_KNEE = 0.7, 1.0  # in SDs
_MAX_WEIGHT = 1e11  # weight of a row, over the rest of the precision; more would lose its digits
_EP_SWEEPS = 6  # of expectation propagation; rough moments are enough for coordinates
# An entry of a row is rounding error below this share of the row's largest.
_ROUNDING = 1e-11
# So many SDs below its bound, a truncated normal is exponential, and the exact moments cancel.
_EXPONENTIAL_BEYOND = 100
# So many SDs above its bound, truncation changes nothing, and erfcx would soon overflow.
_UNTRUNCATED_BEYOND = 30


class Quadratic(NamedTuple):
    """The log-density −|`rows` @ (c − `centre`) − `target` − `coupling` @ d|²/2 of coefficients c.

    d holds how far the coefficients of earlier curves are from their mode.
    """

    rows: Floats
    centre: Floats
    target: Floats
    coupling: Floats | None = None

    def scaled(self, factor: float) -> "Quadratic":
        """Return the log-density times the square of `factor`."""
        coupling = None if self.coupling is None else factor * self.coupling
        return Quadratic(factor * self.rows, self.centre, factor * self.target, coupling)

    def about(self, centre: Floats, earlier: int = 0) -> Floats:
        """Return the rows, the target about another `centre`, and a coupling of that width."""
        coupling = np.zeros((len(self.rows), earlier)) if self.coupling is None else self.coupling
        return np.column_stack(
            [self.rows, self.target + self.rows @ (self.centre - centre), coupling]
        )


class LearntScales(NamedTuple):
    """`rows` @ c is normal or `half_normal`, with estimated SDs whose logs are near `start`.

    The SDs are `equal` if they are all one parameter.
    """

    rows: Floats
    half_normal: Bools
    start: Floats
    equal: bool = False


class _ConditionalNormal(NamedTuple):
    """A normal with the covariance ``root.T @ root``, and what its projection needs."""

    root: Tensor
    white_mean: Tensor
    log_det: Tensor
    softplus_scales: Tensor = None
    corr: Tensor = None
    weights: Tensor = None
    pushes: Tensor = None


class Coordinates:
    """The map for coefficients above `lower`, whose fixed log-density is the sum of `parts`.

    A `bend` is that of a hyperbola for the curve's level: its first free, unpenalised coefficient.

    Attributes
    ----------
    means, sds : arrays
        Rough moments of each bounded coefficient, counted from its bound, with no shared scale.
    """

    def __init__(
        self, parts: list[Quadratic], lower: Floats, learnt: LearntScales, bend: float = 0.0
    ) -> None:
        bounded, size = np.isfinite(lower), len(lower)
        # First come the free coefficients that no learnt scale touches. They follow the others by
        # a fixed map, which QR finds however collinear their columns are. The bounded come last.
        unscaled = ~bounded & ~learnt.rows.any(axis=0)
        self._origin = np.where(bounded, lower, parts[0].centre * unscaled)
        self._order = np.lexsort((bounded, ~unscaled))
        count = self._unscaled = int(unscaled.sum())
        self._free = int((~bounded).sum()) - count
        self._learnt = len(learnt.rows)
        self._earlier = 0 if parts[0].coupling is None else parts[0].coupling.shape[1]
        rows = np.vstack([each.about(self._origin, self._earlier) for each in parts])
        triangle = np.linalg.qr(rows[:, [*self._order, *range(size, rows.shape[1])]], mode="r")[
            :size
        ]
        self._unit = 1 / np.linalg.norm(triangle[count:, count:size], axis=0)
        triangle[:, count:size] *= self._unit
        self._root, self._target = triangle[:count, :count], triangle[:count, size]
        self._bends = bend * np.sign(np.diag(self._root)) * (np.arange(count) == 0)
        self._coupling, rest = triangle[:count, count:size], triangle[count:, count:size]

        varying = learnt.rows[:, self._order[count:]] * self._unit
        smooth = np.exp(-learnt.start)[~learnt.half_normal, None] * varying[~learnt.half_normal]
        precision, shift = rest.T @ rest, rest.T @ triangle[count:, size]
        self._by_earlier = triangle[:count, size + 1 :], rest.T @ triangle[count:, size + 1 :]
        weights, bound_shifts = _bound_factors(precision + smooth.T @ smooth, shift, self._free)
        cov = np.linalg.inv(precision + np.diag(weights) + smooth.T @ smooth)
        others = self._order[count:]
        self.means, self.sds = np.full((2, size), np.nan)
        self.means[others] = cov @ (shift + bound_shifts) * self._unit
        self.sds[others] = np.sqrt(np.abs(np.diag(cov))) * self._unit

        # In a walk, where half-normal coefficients are also penalised, the projection alone stands
        # for the bounds. A bound's factor would go on holding a coefficient that a rougher curve
        # frees, and the half-normals' means would add up where a smoother curve ties them together.
        walk = varying[learnt.half_normal].any(axis=0) & smooth.any(axis=0)
        self._precision = precision + np.diag(weights * ~walk)
        self._shift = shift + bound_shifts * ~walk
        self._axes: Floats | None = None
        if learnt.equal and not bounded.any():
            # One basis makes the precision diagonal for every SD, so nothing need be factorised.
            shares, self._axes = eigh(smooth.T @ smooth, self._precision + smooth.T @ smooth)
            self._shares, self._start = np.clip(shares, 0.0, 1 - 1e-12), learnt.start[0]
        else:
            self._tabulate_weights(varying, learnt.half_normal & ~varying[:, walk].any(axis=1))

    def _tabulate_weights(self, rows: Floats, half_normal: Bools) -> None:
        """Tabulate what each learnt SD adds to the precision; a half-normal by its moments."""
        largest = np.abs(rows).max(axis=1, initial=0.0)
        rows = np.where(np.abs(rows) > _ROUNDING * largest[:, None], rows, 0.0)
        self._min_variance = ((rows != 0).sum(axis=1) > 1) * largest**2 / _MAX_WEIGHT
        gains = np.where(half_normal, 1 / _HALF_NORMAL_VARIANCE, 1.0)
        self._half_normal_shifts = rows.T * half_normal * gains * _HALF_NORMAL_MEAN
        products = [
            (gain * np.outer(row, row)).ravel() for gain, row in zip(gains, rows, strict=True)
        ]
        table = np.reshape(products, (len(rows), rows.shape[1] ** 2))
        self._sources, self._places = np.nonzero(table)
        self._factors = table[self._sources, self._places]

    def _split(self, given: Tensor | None) -> tuple[Tensor | None, Tensor, Tensor]:
        """Return the log SDs, and the target and the shift that the earlier curves leave."""
        log_sds = given[: self._learnt] if given is not None and self._learnt else None
        if given is None or not self._earlier:
            return log_sds, self._target, self._shift
        moved = given[self._learnt :]
        target, shift = (
            by @ moved + fixed if len(fixed) else fixed
            for by, fixed in zip(self._by_earlier, (self._target, self._shift), strict=True)
        )
        return log_sds, target, shift

    def _factor(self, xp: Any, log_sds: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Cholesky factor of the precision, and the learnt SDs' weights."""
        size, weights = len(self._unit), 1 / (xp.exp(2 * log_sds) + self._min_variance)
        added = xp.add_at(weights[self._sources] * self._factors, self._places, size * size)
        return xp.cholesky(added.reshape((size, size)) + self._precision), weights

    def _diagonal_roots(self, xp: Any, log_sds: Tensor) -> Tensor:
        """Return the roots of the precisions along `_axes`."""
        return xp.sqrt(xp.exp(2 * (self._start - log_sds[0])) * self._shares + (1 - self._shares))

    def _normal(self, xp: Any, log_sds: Tensor | None, shift: Tensor) -> _ConditionalNormal:
        size = len(self._unit)
        if log_sds is None:
            xp, factor = np, np.linalg.cholesky(self._precision)
            root = solve_triangular(factor, np.eye(size), lower=True)
        else:
            factor, weights = self._factor(xp, log_sds)
            root = xp.invert_lower(factor)
            if self._half_normal_shifts.any():
                shift = self._half_normal_shifts @ xp.sqrt(weights) + shift
        root_t = root.T
        normal, free = (
            _ConditionalNormal(root, shift @ root_t, xp.log(_diagonal(root, size)).sum()),
            self._free,
        )
        cov = root_t[free:] @ root
        sds = xp.sqrt(_diagonal(cov[:, free:], size - free))
        corr = cov[:, free:] / _outer(sds)
        # Coefficients that move as one reach their bounds together, and share one push.
        overlap = corr * (corr + xp.abs(corr))
        weights = 2 / (np.ones(size - free) @ overlap)
        pushes = cov[:, :free] * (_SOFTPLUS_SCALE / sds)[:, None] if free else None
        return normal._replace(
            softplus_scales=_SOFTPLUS_SCALE * sds, corr=corr, weights=weights, pushes=pushes
        )

    def values(self, xp: Any, u: Tensor, given: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the coefficients at `u`, and the log of the Jacobian's determinant.

        They are `given` the learnt log SDs, followed by the earlier curves' moves.
        """
        count, parts, (log_sds, target, shift) = self._unscaled, [], self._split(given)
        log_det = np.log(self._unit).sum() - np.log(np.abs(np.diag(self._root))).sum()
        white, log_slopes = bent(xp, u[:count] if count else None, self._bends, _LEVEL_KNEE)
        log_det = log_slopes.sum() + log_det
        if len(self._unit):
            if self._free < len(self._unit):
                rest, rest_log_det = self._within_bounds(
                    xp, u[count:], self._normal(xp, log_sds, shift)
                )
            else:
                rest, rest_log_det = self._unbounded(xp, u[count:], log_sds, shift)
            parts, log_det = [rest * self._unit], rest_log_det + log_det
            white = white - self._coupling @ rest if count else None
        if count:
            parts.insert(0, solve_triangular(self._root, np.eye(count)) @ (white + target))
        return xp.concatenate(parts)[np.argsort(self._order)] + self._origin, log_det

    def _unbounded(
        self, xp: Any, u: Tensor, log_sds: Tensor, shift: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self._axes is not None:
            roots = self._diagonal_roots(xp, log_sds)
            log_det = np.linalg.slogdet(self._axes)[1] - xp.log(roots).sum()
            return self._axes @ ((u + self._axes.T @ shift / roots) / roots), log_det
        factor = self._factor(xp, log_sds)[0]
        rest = xp.solve_lower(factor, u + xp.solve_lower(factor, shift), transposed=True)
        return rest, -xp.log(_diagonal(factor, len(self._unit))).sum()

    def _within_bounds(
        self, xp: Any, u: Tensor, normal: _ConditionalNormal
    ) -> tuple[Tensor, Tensor]:
        unconstrained, free, size = (
            (u + normal.white_mean) @ normal.root,
            self._free,
            len(self._unit),
        )
        x = xp.project(normal.corr, normal.weights, unconstrained[free:] / normal.softplus_scales)
        p, q = xp.logaddexp(0.0, x), xp.logaddexp(0.0, -x)
        r, diagonal = (
            xp.exp(-p / 2) * normal.weights**0.5,
            np.arange(size - free) * (size - free + 1),
        )
        slopes = xp.add_at(xp.exp(-q), diagonal, (size - free) ** 2).reshape((size - free, -1))
        factor = xp.cholesky(_outer(r) * normal.corr + slopes)
        log_det = normal.log_det - (q + 2 * xp.log(_diagonal(factor, size - free))).sum()
        moved = [unconstrained[:free] + (q * normal.weights) @ normal.pushes] if free else []
        return xp.concatenate([*moved, p * normal.softplus_scales]), log_det


def _outer(vector: Tensor) -> Tensor:
    return vector[:, None] @ vector[None, :]


def _diagonal(matrix: Tensor, size: int) -> Tensor:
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
