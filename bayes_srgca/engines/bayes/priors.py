"""The priors: what a user may set, and the defaults that follow the data's scale."""

import math
import numbers
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, toeplitz

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.curves import Curve, Penalty, WeakPrior
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.errors import InputError

#: The default scale of the mean's coefficients, in SDs of the response.
BETA_SDS = 2.5
#: The widest scale of a coefficient of a σ that is not monotone, in residual SDs.
THETA_SDS = 3.0
#: σ's levels are log-normal. The SD of their log, where σ is about constant and at the most.
LEVEL_LOG_SDS = (0.7, 2.5)
_LOW_END_SHARES = (0.8, 0.1)  # σ's lowest value over the residual SD, for those two SDs
_MIN_TREND_ROWS = 20  # for a straight line through the residuals' sizes
#: The scale of the coefficients of log σ.
LOG_THETA_SCALE = 2.5
#: The log of a shaped coefficient's learnt scale is normal. These are the SDs of the part that it
#: shares with the rest of its spline, and of its local part. Rows tell less about σ's steps.
SCALE_SHARED_SD, BETA_LOCAL_SD, THETA_LOCAL_SD = 2.5, 4.0, 2.5
#: The correlation of the local parts of neighbours, which lets a stretch of the curve go flat.
SCALE_CORRELATION = 0.6
#: At their prior median, the scales of a spline's coefficients sum to this share of their cap.
SCALE_TOTAL = 0.2
#: Under a penalty on steps, the scales only switch long stretches off. They have this local SD,
#: this correlation, and a median of this many caps. Smaller ones would shrink the curve as much as
#: the penalty does.
WALK_LOCAL_SD, WALK_CORRELATION, WALK_MEDIAN = 6.0, 0.95, 2.0
#: Under a process, a low curve with a rising σ can mimic growth, and scales that shrink together
#: favour that. So their logs are centred on the cap's, and some stretch stays unshrunk. These are
#: the SD of their mean, and the SD and correlation of the local parts.
CENTRED_SCALES = (0.5, 6.0, 0.85)
#: With fewer subjects for each spline, even those scales pull a rising curve down, so it has none.
CENTRED_SUBJECTS = 15
#: Differences of one sign all bend a curve the same way, so their roughness must be able to vanish.
#: Its log's prior is then this many times as wide, and its median this share of the usual one.
ONE_SIDED_WIDTH, ONE_SIDED_MEDIAN = 3.0, 0.02
#: The LKJ shape of the random effects' correlations.
LKJ_SHAPE = 2.0
_ROUNDING = 1e-14  # of an entry, over the length of its column
_VAGUE_SD = 30.0  # of the sites' effects, whose real prior is their penalty
# A singular weak prior is made proper by adding this share of its diagonal to it, or this precision
# (an SD of 10) where the diagonal is zero.
_RIDGE_SHARE, _FALLBACK_PRECISION = 1e-8, 1e-2


@dataclass(frozen=True)
class Priors:
    """Prior scales in the data's units. Those left unset follow the data's scale.

    With a ``log`` or ``sqrt`` response, the units are those of the transformed response.

    Parameters
    ----------
    beta : float, optional
        Each coefficient of the mean, the intercept too, is Normal(0, `beta`), or its positive
        half where a shape fixes the sign. Unset, those of a spline learn their scale.
    theta : float, optional
        Each coefficient of σ is HalfNormal(`theta`). Unset, those of its rise learn their scale.
        It does not apply with ``df='auto'``, where θ is on the log scale.
    random_sd : float, optional
        The SD of each random effect is HalfNormal(`random_sd`).
    """

    beta: float | None = None
    theta: float | None = None
    random_sd: float | None = None

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            value = getattr(self, name)
            if value is None:
                continue
            real = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (real and 1e-100 < value < 1e100):
                raise InputError(
                    f"The prior scale {name} must be one positive, finite number in the data's "
                    f"units, not {value!r}. Leave it out for a default that follows the data."
                )
            object.__setattr__(self, name, float(value))


@dataclass(frozen=True, eq=False)
class CurvePrior:
    """The prior of one curve's coefficients c, apart from its roughness penalty.

    Attributes
    ----------
    lower : (coefficients,) array
        −∞ for a free coefficient.
    rows : (free coefficients, coefficients) array
    centre : (coefficients,) array
        Given the bounded coefficients, ``rows @ (c − centre)`` is standard normal.
    scales : (coefficients,) array
        The half-normal scale of each bounded coefficient, counted from its bound.
    levels, level_sds : arrays
        The places of bounded coefficients that are log-normal instead, with `scales` as their
        medians, and the SDs of their logs.
    splines : tuple of arrays of places
        Runs of coefficients that share a learnt scale, which their `scales` cap.
    local_sd : float
        The SD of the part of its log that differs between coefficients.
    walks : tuple of bool
        Whether each of `splines` has a penalty on the steps between its coefficients.
    centred : bool
        Whether the local parts sum to zero in each of `splines`.
    """

    lower: Floats
    rows: Floats
    centre: Floats
    scales: Floats
    levels: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    level_sds: Floats = field(default_factory=lambda: np.empty(0))
    splines: tuple[Ints, ...] = ()
    local_sd: float = BETA_LOCAL_SD
    walks: tuple[bool, ...] = ()
    centred: bool = False

    @property
    def free(self) -> Bools:
        """Which coefficients have no bound."""
        return np.isinf(self.lower)

    @property
    def shared(self) -> Ints:
        """The places of all `splines`, one after another."""
        return np.concatenate([np.empty(0, np.int64), *self.splines])

    @property
    def lengths(self) -> Ints:
        """The number of coefficients in each of `splines`."""
        return np.array([len(each) for each in self.splines])

    @property
    def typical(self) -> Floats:
        """The prior median of the learnt scale of each of the `shared` coefficients."""
        shares = np.where(self.walks, WALK_MEDIAN, SCALE_TOTAL / self.lengths)
        return self.scales[self.shared] * (1.0 if self.centred else shares.repeat(self.lengths))

    @cached_property
    def scale_root(self) -> Floats:
        """The Cholesky factor of the covariance of the `shared` coefficients' log scales."""
        blocks = []
        for length, walk in zip(self.lengths, self.walks, strict=True):
            shared_sd, sd, correlation = SCALE_SHARED_SD, self.local_sd, SCALE_CORRELATION
            if self.centred:
                shared_sd, sd, correlation = CENTRED_SCALES
            elif walk:
                sd, correlation = WALK_LOCAL_SD, WALK_CORRELATION
            local = sd * (np.eye(length) - self.centred / length)
            blocks.append(shared_sd**2 + local @ toeplitz(correlation ** np.arange(length)) @ local)
        return np.linalg.cholesky(block_diag(*blocks))


def curve_priors(
    priors: Priors, design: Design, pilot: PointFit, factor: float = 1.0
) -> dict[str, CurvePrior]:
    """Return the prior of every curve, with each scale multiplied by `factor`."""
    found = {
        "beta": _beta_prior(priors, design),
        "theta": _theta_prior(priors, design, pilot),
    }
    found |= {
        name: _from_weak_prior(curve.lower, curve.weak_prior)
        for name, curve in design.others.items()
    }
    for name, prior in found.items():
        # A penalty on single coefficients is their scale already. One on steps is not; but a
        # turn then ties the coefficients so closely that their scales would not mix.
        penalties = design.curves[name].penalties
        turning = {at for turn in design.curves[name].terms.turns for at in turn.places}
        penalties_on = [
            [p for p in penalties if p.touched[:, each].any()] for each in prior.splines
        ]
        kept = [
            k
            for k, each in enumerate(prior.splines)
            if len(each) and not any(p.ridge or each[0] in turning for p in penalties_on[k])
        ]
        splines, walks = (
            tuple(prior.splines[k] for k in kept),
            tuple(bool(penalties_on[k]) for k in kept),
        )
        rows, scales = prior.rows / factor, prior.scales * factor
        found[name] = replace(prior, rows=rows, scales=scales, splines=splines, walks=walks)
    return found


def one_sided(curve: Curve, penalty: Penalty) -> bool:
    """Return whether a shape fixes the sign of each of the differences in `penalty`."""
    return penalty.ridge and bool(np.isfinite(curve.lower[penalty.touched.any(axis=0)]).all())


def effect_prior(priors: Priors, design: Design, factor: float = 1.0) -> tuple[Floats, CurvePrior]:
    """Return a matrix A, and the prior of the SDs of effects whose columns are ``z @ A``."""
    terms = (_effect_axes(design.z[:, b], priors.random_sd is None) for b in design.effect_blocks)
    axes, count = block_diag(np.empty((0, 0)), *terms), design.n_effects
    scales = np.full(count, _level_and_sd(design)[1] if count else 0.0)
    if priors.random_sd is not None:
        scales = priors.random_sd / np.abs(np.diag(axes))
    zeros = np.zeros(count)
    return axes, CurvePrior(zeros, np.empty((0, count)), zeros, scales * factor)


def _level_and_sd(design: Design) -> tuple[float, float]:
    """Return the response's average, or zero without an intercept, and its SD about that."""
    basis = np.linalg.qr(design.curves["beta"].spanning_rows()[:, ~design.nonnegative])[0]
    at_rows = basis[: len(design.y)]
    has_intercept = np.allclose(at_rows @ at_rows.sum(axis=0), 1.0, rtol=0, atol=1e-6)
    level = design.y.mean() if has_intercept else 0.0
    return level, math.sqrt(np.mean((design.y - level) ** 2))


def _beta_prior(priors: Priors, design: Design) -> CurvePrior:
    """Free coefficients get their default prior through an orthonormal basis of their columns.

    It depends only on the columns' span, so no shift, unit or reference level changes it.
    """
    curve, free = design.curves["beta"], ~design.nonnegative
    size = len(free)
    if priors.beta is not None:
        rows = np.eye(size)[free] / priors.beta
        return CurvePrior(curve.lower, rows, np.zeros(size), np.full(size, priors.beta))
    level, sd = _level_and_sd(design)
    x, centre, count = curve.spanning_rows(), np.zeros(size), len(design.y)
    # With the columns that many rows share last, the prior links no two groups' curves.
    order = np.flatnonzero(free)[np.argsort(np.count_nonzero(x[:, free], axis=0), kind="stable")]
    basis, triangle = np.linalg.qr(x[:, order])
    centre[order] = np.linalg.solve(triangle, level * basis[:count].sum(axis=0))
    rows = basis.T @ x / (math.sqrt(count) * BETA_SDS * sd)
    rows[np.abs(rows) < _ROUNDING * np.linalg.norm(rows, axis=0)] = 0.0
    largest = np.abs(design.x).max(axis=0)
    scales = BETA_SDS * sd / np.where(largest > 0, largest, 1.0)
    centred, splines = design.process is not None, design.mean.runs
    if centred and design.n_subjects < CENTRED_SUBJECTS * len(splines):
        splines = ()
    return CurvePrior(curve.lower, rows, centre, scales, splines=splines, centred=centred)


def _theta_prior(priors: Priors, design: Design, pilot: PointFit) -> CurvePrior:
    basis, lower = design.sigma, design.theta_lower
    anchors, size = basis.anchors, basis.size
    residual_sd = max(pilot.theta[0], design.sigma_floor)
    if basis.link == "log":
        if priors.theta is not None:
            raise InputError(
                "Priors(theta=...) is in the data's units, but with df='auto' or a sum of terms, θ "
                "is on the log scale. Leave theta out, or give σ one s() with a fixed df."
            )
        weak_prior = design.curves["theta"].weak_prior
        assert weak_prior is not None
        precision = block_diag(
            np.eye(size) / LOG_THETA_SCALE**2, weak_prior.precision[size:, size:]
        )
        return _from_weak_prior(
            lower, WeakPrior(np.where(design.theta_anchors, math.log(residual_sd), 0.0), precision)
        )
    none, zeros = np.empty((0, size)), np.zeros(size)
    if priors.theta is not None:
        return CurvePrior(lower, none, zeros, np.full(size, priors.theta))
    shares, levels = np.where(anchors, 1.0, THETA_SDS), np.flatnonzero(anchors)
    log_sds = np.full(len(levels), np.mean(LEVEL_LOG_SDS))
    if basis.shape.startswith(("increasing", "decreasing", "sigmoid")):
        # A curve can pass through a lone row, and σ vanish there. So the prior keeps σ's low end
        # from plunging where the trend stays well above zero, and is wider where the trend ends
        # lower.
        lowest, highest = _trend_ends(design, pilot)
        shares = np.where(anchors, *np.repeat([lowest, highest], size // basis.levels, axis=1))
        log_sds = np.interp(np.abs(np.log(lowest)), -np.log(_LOW_END_SHARES), LEVEL_LOG_SDS)
    # A convex σ has a falling and a rising spline. Any linear column comes first in each.
    parts = basis.levels * (2 if basis.shape == "convex" else 1)
    splines = tuple(each[-basis.knots.df :] for each in np.split(np.flatnonzero(~anchors), parts))
    return CurvePrior(
        lower, none, zeros, shares * residual_sd, levels, log_sds, splines, THETA_LOCAL_SD
    )


def _trend_ends(design: Design, pilot: PointFit) -> Floats:
    """Fit a line to the sizes of the pilot's residuals along σ's index, for each of σ's curves.

    Returns its lowest value but one, as a row may lie far out, and its highest. Both are over the
    average size; shape (2, curves).
    """
    index = design.fitted_index(pilot.beta, pilot.effects)
    sizes = np.abs(design.y - design.x @ pilot.beta - design.random_part(pilot.effects))
    ends = np.tile([_LOW_END_SHARES[1], THETA_SDS], (design.sigma.levels, 1))
    for level in range(len(ends)):
        at, level_sizes = index[design.level == level], sizes[design.level == level]
        if len(at) >= _MIN_TREND_ROWS and np.ptp(at) and level_sizes.any():
            at = at - at.mean()
            line = (level_sizes.mean() + at * (at @ level_sizes) / (at @ at)) / sizes.mean()
            ends[level] = np.partition(line, 1)[1], line.max()
    return np.maximum(ends.T, _LOW_END_SHARES[1])


def _from_weak_prior(lower: Floats, weak_prior: WeakPrior | None) -> CurvePrior:
    """Return a weak prior as a normal for the free coefficients, and half-normals for the rest."""
    centre, precision = weak_prior or (np.zeros(len(lower)), np.eye(len(lower)) / _VAGUE_SD**2)
    order, count = np.argsort(np.isfinite(lower), kind="stable"), np.isinf(lower).sum()
    diagonal = np.diag(precision)
    proper = precision + np.diag(
        np.where(diagonal > 0, _RIDGE_SHARE * diagonal, _FALLBACK_PRECISION)
    )
    root = np.linalg.cholesky(proper[np.ix_(order, order)]).T[:, np.argsort(order)]
    lengths = np.linalg.norm(root[count:], axis=0)
    return CurvePrior(lower, root[:count], centre, 1 / np.where(lengths > 0, lengths, 1.0))


def _effect_axes(z: Floats, centred: bool) -> Floats:
    """Return the map to columns of mean square one, centred if one of them is constant."""
    axes = np.eye(z.shape[1])
    constant = np.ptp(z, axis=0) == 0
    if centred and constant.any():
        first = constant.argmax()
        axes[first, ~constant] = -z.mean(axis=0)[~constant] / z[0, first]
    return axes / np.sqrt(np.mean((z @ axes) ** 2, axis=0))
