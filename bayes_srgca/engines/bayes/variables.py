"""The model's random variables: each one's prior, and its map from the sampler's coordinates.

Formulas take the namespace `xp` of the tape. `stock` gives the same priors to PyMC.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.curves import ROUGHNESS_SCALE, roughness_log_prior
from bayes_srgca.core.density import normal_log_density
from bayes_srgca.engines.bayes.coordinates import Coordinates, Tensor
from bayes_srgca.engines.bayes.hyperbola import bent
from bayes_srgca.engines.bayes.priors import CurvePrior

# The hyperbolas that map the sampler's coordinate to a log roughness and to a log scale.
_ROUGHNESS_BEND, _ROUGHNESS_KNEE = 0.6, 1.0
_SCALE_SLOPE, _SCALE_BEND, _SCALE_KNEE = 2.0, 0.8, 2.0


@dataclass(frozen=True, eq=False)
class Variable(ABC):
    """A vector along the dimension `dim`. Each method also takes the vectors that it depends on.

    The sampler moves a vector u of the same `size`, and starts near zero.
    """

    name: str
    dim: str
    size: int
    #: Whether the entries are independent, and u is the vector itself.
    plain: ClassVar[bool] = False

    @abstractmethod
    def log_prior(self, xp: Any, value: Tensor, *given: Tensor) -> Tensor:
        """Return the log-density; that of each entry for a `plain` variable."""

    def draw(self, rng: np.random.Generator, *given: Floats) -> Floats:
        """Draw from the prior. Latent effects and a roughness come only from NUTS."""
        raise NotImplementedError

    def from_sampler(self, xp: Any, u: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value at `u`, and the log of the Jacobian's determinant."""
        return u, 0.0


@dataclass(frozen=True, eq=False)
class Normal(Variable):
    """Independent normals, given their means and SDs."""

    plain = True

    def log_prior(self, xp: Any, value: Tensor, *given: Tensor) -> Tensor:
        mean, sd = given
        return normal_log_density(xp, (value - mean) / sd, xp.log(sd))


@dataclass(frozen=True, eq=False)
class SymmetricBetas(Variable):
    """Independent symmetric betas, with these `shapes`."""

    shapes: Floats

    def log_prior(self, xp: Any, value: Tensor, *given: Tensor) -> Tensor:
        shapes = self.shapes
        return (xp.log(value * (1 - value)) * (shapes - 1) - betaln(shapes, shapes)).sum()

    def draw(self, rng: np.random.Generator, *given: Floats) -> Floats:
        return rng.beta(self.shapes, self.shapes)

    def from_sampler(self, xp: Any, u: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        value = (1 + xp.tanh(u / 2)) / 2
        return value, xp.log(value * (1 - value)).sum()


@dataclass(frozen=True, eq=False)
class Correlated(Variable):
    """A normal vector about zero, whose covariance has the Cholesky factor `root`."""

    root: Floats

    def from_sampler(self, xp: Any, u: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        return self.root @ u, np.log(np.diag(self.root)).sum()

    def log_prior(self, xp: Any, value: Tensor, *given: Tensor) -> Tensor:
        root = self.root
        return normal_log_density(xp, np.linalg.inv(root) @ value, np.log(np.diag(root))).sum()

    def draw(self, rng: np.random.Generator, *given: Floats) -> Floats:
        return self.root @ rng.standard_normal(self.size)


@dataclass(frozen=True, eq=False)
class SharedScales(Correlated):
    """Logs of half-normal scales over the typical ones.

    Where the data need a coefficient, the posterior of its log scale falls steeply below and slowly
    above. The sampler's coordinate is stretched below `start`, as far as that is `needed`, from 0
    to 1.
    """

    start: Floats
    needed: Floats

    def from_sampler(self, xp: Any, u: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        value, log_slopes = bent(xp, u, _SCALE_BEND * self.needed, _SCALE_KNEE)
        return value * _SCALE_SLOPE + self.start, (log_slopes + math.log(_SCALE_SLOPE)).sum()


@dataclass(frozen=True, eq=False)
class Roughness(Variable):
    """The log SDs of penalties with `counts` nodes.

    For each penalty, `factors` multiplies its prior's median, and `widths` the spread of its log.
    The posterior of its mean log SD is skewed to the left, which a hyperbola evens out. As with the
    log of a chi-squared variable, the skew falls with the root of the degrees of freedom, `df`,
    that the data use. Too much bend makes chains slow to reach rough curves, and too little lets
    them diverge there. The penalties of `walks` get none: their coefficients have learnt scales
    too, which can keep the curve smooth at any roughness.
    """

    start: Floats
    counts: Ints
    factors: Floats
    widths: Floats
    df: Floats
    walks: Bools

    def from_sampler(self, xp: Any, u: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        level = self._averaging @ u
        moved, log_slopes = bent(xp, level, self._bends, _ROUGHNESS_KNEE)
        return self._members @ (moved - level) + u + self.start, log_slopes.sum()

    @property
    def _bends(self) -> Floats:
        return np.where(self.walks, 0.0, -_ROUGHNESS_BEND / np.sqrt(1 + self.df))

    @property
    def _members(self) -> Floats:
        return np.eye(len(self.counts)).repeat(self.counts, axis=0)

    @property
    def _averaging(self) -> Floats:
        return (self._members / self.counts).T

    def log_prior(self, xp: Any, value: Tensor, *given: Tensor) -> Tensor:
        total, default_log_median = 0.0, math.log(ROUGHNESS_SCALE)
        for k, end in enumerate(np.cumsum(self.counts).tolist()):
            count, width = int(self.counts[k]), float(self.widths[k])
            log_sds = value[end - count : end] - math.log(self.factors[k])
            if width != 1:
                log_sds = log_sds - (log_sds.sum() / count - default_log_median) * (1 - 1 / width)
            total = total + roughness_log_prior(xp, log_sds, count) - math.log(width)
        return total


@dataclass(frozen=True, eq=False)
class Coefficients(Variable):
    """A curve's coefficients under their `prior`, without any roughness penalty.

    They may be given one vector: the logs of the shared scales of
    ``prior.shared``, and then what only `coordinates` uses.
    """

    prior: CurvePrior
    coordinates: Coordinates

    def log_prior(self, xp: Any, value: Tensor, *given: Tensor) -> Tensor:
        prior, total = self.prior, 0.0
        if len(prior.rows):
            standardised = prior.rows @ (value - prior.centre)
            log_det = np.linalg.slogdet(prior.rows[:, prior.free])[1]
            total = normal_log_density(xp, standardised, 0.0).sum() + log_det
        for which, scale in self.half_normals(xp, *given):
            excess = value[which] - prior.lower[which]
            total = total + normal_log_density(xp, excess / scale, xp.log(scale / 2)).sum()
        if len(which := prior.levels):
            log = xp.log(value[which] - prior.lower[which])
            standardised = (log - np.log(prior.scales[which])) / prior.level_sds
            total = (
                total + normal_log_density(xp, standardised, log + np.log(prior.level_sds)).sum()
            )
        return total

    def draw(self, rng: np.random.Generator, *given: Floats) -> Floats:
        prior, noise = self.prior, rng.standard_normal(self.size)
        value, free = prior.centre.copy(), prior.free
        for which, scale in self.half_normals(np, *given):
            value[which] = prior.lower[which] + scale * np.abs(noise[which])
        which = prior.levels
        value[which] = prior.lower[which] + prior.scales[which] * np.exp(
            prior.level_sds * noise[which]
        )
        target = noise[free] - prior.rows @ (value - prior.centre)
        value[free] += np.linalg.solve(prior.rows[:, free], target)
        return value

    def from_sampler(self, xp: Any, u: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        return self.coordinates.values(xp, u, given[0] if given else None)

    def half_normals(self, xp: Any, *given: Tensor) -> list[tuple[Ints, Tensor]]:
        """Return the entries with fixed scales and those with shared ones, and their scales."""
        prior, shared = self.prior, self.prior.shared
        fixed = np.setdiff1d(np.flatnonzero(~prior.free), np.r_[shared, prior.levels])
        found = [(fixed, prior.scales[fixed])] if len(fixed) else []
        if len(shared):
            precision = xp.exp(-2 * given[0][: len(shared)]) + prior.scales[shared] ** -2.0
            found.append((shared, 1 / xp.sqrt(precision)))
        return found
