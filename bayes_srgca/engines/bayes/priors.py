"""The priors: what a user may set, and the defaults that follow the data's scale."""

import math
import numbers
from dataclasses import dataclass, fields

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.errors import InputError

#: The default scale of the mean's coefficients, in SDs of the response.
BETA_SPREADS = 2.5
#: Near zero, the default prior of θ, or of a sign-constrained β, has a distribution function ∝ the
#: value to this power.
POLE_POWER = 1 / 3
#: The default scales of the coefficients of one σ curve's rise sum to this many residual SDs.
THETA_SPREADS = 4.0
#: The LKJ shape of the random effects' correlations.
LKJ_SHAPE = 2.0


@dataclass(frozen=True)
class Priors:
    """Prior scales in the data's units. Those left unset follow the data's scale.

    With a ``log`` or ``sqrt`` response, the units are those of the transformed response.

    Parameters
    ----------
    beta : float, optional
        Each coefficient of the mean, the intercept too, is Normal(0, `beta`), or its positive
        half where a shape fixes the sign. Unset, each of the latter has a learnt scale.
    theta : float, optional
        Each coefficient of σ is HalfNormal(`theta`). Unset, each has a scale of its own, which
        is learnt from the data.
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
class Scales:
    """The priors of one design, as arrays.

    Attributes
    ----------
    beta_matrix : (coefficients, coefficients) array
    beta_centre : (coefficients,) array
        ``beta_matrix @ (β − beta_centre)`` is standard normal, except in the entries whose
        sign a shape fixes, which are positive with a scale of one.
    theta : (columns of σ's basis,) array
        The scales of θ above its lower bound.
    effect_axes : (effects, effects) array
        The priors on B apply to effects whose columns are ``z @ effect_axes``.
    effect_sd : (effects,) array
        The half-normal scales of those effects' SDs.
    """

    beta_matrix: Floats
    beta_centre: Floats
    theta: Floats
    effect_axes: Floats
    effect_sd: Floats


def resolve(priors: Priors, design: Design, pilot_sd: float, factor: float = 1.0) -> Scales:
    """Fill in the defaults, and multiply every scale by `factor`."""
    matrix, centre, spread = _mean_prior(design)
    if priors.beta is not None:
        matrix, centre = np.eye(len(centre)) / priors.beta, np.zeros(len(centre))

    theta = _theta_scales(design, pilot_sd)
    if priors.theta is not None:
        theta = np.full(len(theta), priors.theta)

    axes = _effect_axes(design.z, centred=priors.random_sd is None)
    effect_sd = np.full(design.n_effects, spread)
    if priors.random_sd is not None:
        effect_sd = priors.random_sd / np.abs(np.diag(axes))
    return Scales(matrix / factor, centre, theta * factor, axes, effect_sd * factor)


def _mean_prior(design: Design) -> tuple[Floats, Floats, float]:
    """Return the default prior's matrix and centre, and the response's spread.

    Unconstrained coefficients get their prior through an orthonormal basis of their columns.
    It depends only on the columns' span, so no shift, unit or reference level changes it.
    """
    x, y, free = design.x, design.y, ~design.nonnegative
    root_n = math.sqrt(len(y))
    basis, triangle = np.linalg.qr(x[:, free])
    constant = basis.sum(axis=0)
    has_intercept = np.allclose(basis @ constant, 1.0, rtol=0, atol=1e-6)
    level = y.mean() if has_intercept else 0.0
    spread = math.sqrt(np.mean((y - level) ** 2))

    reach = np.abs(x).max(axis=0)
    matrix = np.diag(np.where(reach > 0, reach, 1.0))
    matrix[free] = basis.T @ x / root_n
    centre = np.zeros(len(free))
    centre[free] = np.linalg.solve(triangle, level * constant)
    return matrix / (BETA_SPREADS * spread), centre, spread


def _theta_scales(design: Design, pilot_sd: float) -> Floats:
    anchors = design.sigma.anchors
    rises = max((~anchors).sum() / design.sigma.levels, 1)
    return pilot_sd * np.where(anchors, 1.0, THETA_SPREADS / rises)


def _effect_axes(z: Floats, centred: bool) -> Floats:
    """Return the map to columns of mean square one, centred if one of them is constant."""
    axes = np.eye(z.shape[1])
    constant = np.ptp(z, axis=0) == 0
    if centred and constant.any():
        first = constant.argmax()
        axes[first, ~constant] = -z.mean(axis=0)[~constant] / z[0, first]
    return axes / np.sqrt(np.mean((z @ axes) ** 2, axis=0))
