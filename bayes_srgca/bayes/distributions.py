"""The priors as PyMC distributions, with maps from the sampler's coordinates to their values.

Positive values go through softplus, not exp. It is straight away from zero, so the ridges
between neighbouring spline coefficients stay straight, and it raises no steep wall on the right
for a trajectory to diverge against. PyMC lets a transform read only its own variable's
parameters, so the arrays of each map follow those of the prior as further parameters.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_srgca.bayes.compat import pm

Tensor = Any
Data = Mapping[str, Tensor]

_BETA_PRIOR = ("prior_matrix", "prior_centre", "prior_log_norm")
_BETA_MAP = ("signed", "shift", "map", "origin", "mix", "log_det")


class Softplus(pm.logprob.transforms.Transform):
    """value = bend·softplus(origin + u), where u is the sampler's coordinate."""

    name = "softplus"

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        bend, origin = inputs[-2:]
        return bend * pt.softplus(origin + value)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        bend, origin = inputs[-2:]
        return _inverse_softplus(value / bend) - origin

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        bend, origin = inputs[-2:]
        return pt.log(bend) - pt.softplus(-(origin + value))


class Whitened(pm.logprob.transforms.Transform):
    """β = shift + map·g(origin + mix·u), where g is softplus on the sign-constrained entries."""

    name = "whitened"
    ndim_supp = 1

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        signed, shift, outer, origin, mix, _ = inputs[-6:]
        inner = origin + pt.dot(mix, value)
        return shift + pt.dot(outer, pt.where(signed > 0, pt.softplus(inner), inner))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        signed, shift, outer, origin, mix, _ = inputs[-6:]
        bent = pt.dot(pt.linalg.inv(outer), value - shift)
        inner = pt.where(signed > 0, _inverse_softplus(pt.where(signed > 0, bent, 1.0)), bent)
        return pt.dot(pt.linalg.inv(mix), inner - origin)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        signed, _, _, origin, mix, log_det = inputs[-6:]
        return log_det - (signed * pt.softplus(-(origin + pt.dot(mix, value)))).sum()


def mean_coefficients(data: Data) -> Tensor:
    """Add ``beta``: matrix·(β − centre) is standard normal, or half-normal where signed."""
    return pm.CustomDist(
        "beta",
        *(data[f"beta_{name}"] for name in _BETA_PRIOR + _BETA_MAP),
        logp=_beta_logp,
        random=_beta_random,
        support_point=lambda rv, size, *inputs: Whitened().backward(
            pt.zeros_like(inputs[1]), *inputs
        ),
        signature="(p,p),(p),(),(p),(p),(p,p),(p),(p,p),()->(p)",
        class_name="NormalOrHalfNormal",
        default_transform=Whitened(),
        shape=data["beta_shift"].shape,
        dims="coefficient",
    )


def _beta_logp(value: Tensor, *inputs: Tensor) -> Tensor:
    matrix, centre, log_norm, signed = inputs[:4]
    terms = -0.5 * pt.dot(matrix, value - centre) ** 2
    return log_norm + pt.where(signed * value < 0, -np.inf, terms).sum()


def _beta_random(*inputs: Any, rng: Any, size: Any) -> Any:
    matrix, centre, _, signed = inputs[:4]
    scores = rng.standard_normal((*(size or ()), centre.shape[-1]))
    scores = np.where(signed > 0, np.abs(scores), scores)
    return centre + np.linalg.solve(matrix, scores[..., None])[..., 0]


def positive(name: str, family: str, data: Data, dim: str) -> Tensor:
    """Add a vector of independent values of `family`, a key of `_FAMILIES`."""
    log_density, draw = _FAMILIES[family]

    def logp(value: Tensor, scale: Tensor, bend: Tensor, origin: Tensor) -> Tensor:
        return pt.where(value < 0, -np.inf, log_density(value / scale) - pt.log(scale))

    def random(scale: Any, bend: Any, origin: Any, rng: Any, size: Any) -> Any:
        return scale * np.abs(draw(rng, size or scale.shape))

    return pm.CustomDist(
        name,
        *(data[f"{name}_{part}"] for part in ("prior_scale", "bend", "origin")),
        logp=logp,
        random=random,
        support_point=lambda rv, size, scale, bend, origin: bend * pt.softplus(origin),
        class_name=family,
        default_transform=Softplus(),
        shape=data[f"{name}_bend"].shape,
        dims=dim,
    )


# The log-density at scale one, and signed draws.
_FAMILIES = {
    "HalfNormal": (
        lambda x: math.log(2 / math.pi) / 2 - 0.5 * x**2,
        lambda rng, size: rng.standard_normal(size),
    ),
    "HalfCauchy": (
        lambda x: math.log(2 / math.pi) - pt.log1p(x**2),
        lambda rng, size: rng.standard_cauchy(size),
    ),
}


def _inverse_softplus(value: Tensor) -> Tensor:
    return value + pt.log(-pt.expm1(-value))
