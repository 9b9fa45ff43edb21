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
from scipy.special import beta

from bayes_srgca.bayes.compat import pm
from bayes_srgca.bayes.priors import THETA_POWER

Tensor = Any
Data = Mapping[str, Tensor]

_EXTRA_SLOPE = (1 / THETA_POWER - 1) / 2
_TURN = 2.0
_BETA_PRIOR = ("prior_matrix", "prior_centre", "prior_log_norm")
_BETA_MAP = ("signed", "shift", "map", "origin", "mix", "log_det")


class Softplus(pm.logprob.transforms.Transform):
    """value = bend·softplus(g(origin + u)), where u is the sampler's coordinate.

    g is the identity, except for a learnt scale. That prior's pole at zero would leave u a long
    left tail, so g steepens to a slope of 1/`THETA_POWER` on the left.
    """

    name = "softplus"

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        learnt, bend, origin = inputs[-3:]
        return bend * pt.softplus(_steepen(origin + value, learnt)[0])

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        learnt, bend, origin = inputs[-3:]
        inner, extra = _inverse_softplus(value / bend), learnt * _EXTRA_SLOPE
        root = pt.sqrt(inner**2 + (1 + 2 * extra) * _TURN**2)
        return (inner + extra * (inner + root)) / (1 + 2 * extra) - origin

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        learnt, bend, origin = inputs[-3:]
        inner, slope = _steepen(origin + value, learnt)
        return pt.log(bend * slope) - pt.softplus(-inner)


def _steepen(value: Tensor, learnt: Tensor) -> tuple[Tensor, Tensor]:
    """Return g and its slope: a hyperbola that joins the two straight lines."""
    extra, root = learnt * _EXTRA_SLOPE, pt.sqrt(value**2 + _TURN**2)
    return value + extra * (value - root), 1 + extra * (1 - value / root)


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


def positive(name: str, data: Data, dim: str, learnt: Tensor) -> Tensor:
    """Add independent half-normals, whose scales are fixed (`learnt` is 0) or learnt (1).

    A learnt scale is integrated out. That leaves, for x = value/scale and a = `THETA_POWER`,
    a density ∝ x^(a − 1)·(1 + x²)^(−(a + 1)/2): x² is beta-prime(a/2, 1/2).
    """
    return pm.CustomDist(
        name,
        data[f"{name}_prior_scale"],
        learnt,
        data[f"{name}_bend"],
        data[f"{name}_origin"],
        logp=_positive_logp,
        random=_positive_random,
        support_point=lambda rv, size, *inputs: Softplus().backward(0.0, *inputs),
        class_name="HalfNormal",
        default_transform=Softplus(),
        shape=data[f"{name}_bend"].shape,
        dims=dim,
    )


def _positive_logp(value: Tensor, scale: Tensor, learnt: Tensor, *_: Tensor) -> Tensor:
    x, a = value / scale, THETA_POWER
    mixed = (a - 1) * pt.log(x) - (a + 1) / 2 * pt.log1p(x**2) + math.log(2 / beta(a / 2, 0.5))
    fixed = math.log(2 / math.pi) / 2 - 0.5 * x**2
    return pt.where(value < 0, -np.inf, pt.where(learnt > 0, mixed, fixed) - pt.log(scale))


def _positive_random(scale: Any, learnt: Any, *_: Any, rng: Any, size: Any) -> Any:
    size = size or scale.shape
    normal = np.abs(rng.standard_normal(size))
    return scale * np.where(learnt, np.sqrt(rng.chisquare(THETA_POWER, size)) / normal, normal)


def _inverse_softplus(value: Tensor) -> Tensor:
    return value + pt.log(-pt.expm1(-value))
