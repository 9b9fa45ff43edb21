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

from bayes_srgca.engines.bayes.compat import pm
from bayes_srgca.engines.bayes.priors import POLE_POWER

Tensor = Any
Data = Mapping[str, Tensor]

_EXTRA_SLOPE = (1 / POLE_POWER - 1) / 2
_TURN = 2.0
_BETA_PRIOR = ("prior_matrix", "prior_centre", "prior_log_norm")
_BETA_MAP = ("signed", "learnt", "reach", "shift", "map", "origin", "mix", "log_det")


class Softplus(pm.logprob.transforms.Transform):
    """value = bend·g(origin + u), where u is the sampler's coordinate and g is `_to_positive`."""

    name = "softplus"

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        learnt, reach, bend, origin = inputs[-4:]
        return bend * _to_positive(origin + value, learnt, reach)[0]

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        learnt, reach, bend, origin = inputs[-4:]
        return _from_positive(value / bend, learnt, reach) - origin

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        learnt, reach, bend, origin = inputs[-4:]
        return pt.log(bend) + _to_positive(origin + value, learnt, reach)[1]


class Whitened(pm.logprob.transforms.Transform):
    """β = shift + map·g(origin + mix·u), where g is `_to_positive` on the signed entries."""

    name = "whitened"
    ndim_supp = 1

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        signed, learnt, reach, shift, outer, origin, mix, _ = inputs[-8:]
        inner = origin + pt.dot(mix, value)
        bent = _to_positive(signed * inner, learnt, reach)[0]
        return shift + pt.dot(outer, pt.where(signed > 0, bent, inner))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        signed, learnt, reach, shift, outer, origin, mix, _ = inputs[-8:]
        bent = pt.dot(pt.linalg.inv(outer), value - shift)
        inner = _from_positive(pt.where(signed > 0, bent, 1.0), learnt, reach)
        return pt.dot(pt.linalg.inv(mix), pt.where(signed > 0, inner, bent) - origin)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        signed, learnt, reach, _, _, origin, mix, log_det = inputs[-8:]
        inner = origin + pt.dot(mix, value)
        return log_det + (signed * _to_positive(signed * inner, learnt, reach)[1]).sum()


def _to_positive(value: Tensor, learnt: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """Return softplus, with both tails drawn in, and the log of its slope.

    A learnt scale's pole at zero would leave a long left tail, so a hyperbola first steepens that
    side to a slope of 1/`POLE_POWER`. Where no data hold a coefficient, its right tail is
    Cauchy's, in which chains get lost; sinh shortens what lies beyond `reach`.
    """
    extra, root = learnt * _EXTRA_SLOPE, pt.sqrt(value**2 + _TURN**2)
    steep = value + extra * (value - root)
    share = pt.softplus(steep) / reach
    slope = (1 + extra * (1 - value / root)) * pt.cosh(share)
    return reach * pt.sinh(share), pt.log(slope) - pt.softplus(-steep)


def _from_positive(value: Tensor, learnt: Tensor, reach: Tensor) -> Tensor:
    soft, extra = reach * pt.arcsinh(value / reach), learnt * _EXTRA_SLOPE
    steep = soft + pt.log(-pt.expm1(-soft))
    root = pt.sqrt(steep**2 + (1 + 2 * extra) * _TURN**2)
    return (steep + extra * (steep + root)) / (1 + 2 * extra)


def mean_coefficients(data: Data) -> Tensor:
    """Add ``beta``: matrix·(β − centre) is standard normal where not signed.

    Signed entries are as in `positive`. Under a flat prior, each would be pushed away from zero,
    and a curve that has levelled off would seem to keep rising.
    """
    return pm.CustomDist(
        "beta",
        *(data[f"beta_{name}"] for name in _BETA_PRIOR + _BETA_MAP),
        logp=_beta_logp,
        random=_beta_random,
        support_point=lambda rv, size, *inputs: Whitened().backward(
            pt.zeros_like(inputs[1]), *inputs
        ),
        signature="(p,p),(p),(),(p),(),(p),(p),(p,p),(p),(p,p),()->(p)",
        class_name="NormalOrHalfNormal",
        default_transform=Whitened(),
        shape=data["beta_shift"].shape,
        dims="coefficient",
    )


def _beta_logp(value: Tensor, *inputs: Tensor) -> Tensor:
    matrix, centre, log_norm, signed, learnt = inputs[:5]
    x = pt.dot(matrix, value - centre)
    shaped = _unit_logp(pt.where(signed > 0, x, 1.0), learnt)
    terms = pt.where(signed > 0, shaped, -0.5 * (x**2 + math.log(2 * math.pi)))
    return log_norm + pt.where(signed * value < 0, -np.inf, terms).sum()


def _beta_random(*inputs: Any, rng: Any, size: Any) -> Any:
    matrix, centre, _, signed, learnt = inputs[:5]
    shape = (*(size or ()), centre.shape[-1])
    shaped = _unit_random(learnt[..., None], rng, shape)
    scores = np.where(signed > 0, shaped, rng.standard_normal(shape))
    return centre + np.linalg.solve(matrix, scores[..., None])[..., 0]


def positive(name: str, data: Data, dim: str, learnt: Tensor) -> Tensor:
    """Add independent half-normals, whose scales are fixed (`learnt` is 0) or learnt (1).

    A learnt scale is integrated out. That leaves, for x = value/scale and a = `POLE_POWER`,
    a density ∝ x^(a − 1)·(1 + x²)^(−(a + 1)/2): x² is beta-prime(a/2, 1/2).
    """
    return pm.CustomDist(
        name,
        data[f"{name}_prior_scale"],
        learnt,
        data[f"{name}_reach"],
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
    return pt.where(value < 0, -np.inf, _unit_logp(value / scale, learnt) - pt.log(scale))


def _unit_logp(x: Tensor, learnt: Tensor) -> Tensor:
    a = POLE_POWER
    mixed = (a - 1) * pt.log(x) - (a + 1) / 2 * pt.log1p(x**2) + math.log(2 / beta(a / 2, 0.5))
    return pt.where(learnt > 0, mixed, math.log(2 / math.pi) / 2 - 0.5 * x**2)


def _positive_random(scale: Any, learnt: Any, *_: Any, rng: Any, size: Any) -> Any:
    return scale * _unit_random(learnt, rng, size or scale.shape)


def _unit_random(learnt: Any, rng: Any, size: Any) -> Any:
    normal = np.abs(rng.standard_normal(size))
    return np.where(learnt, np.sqrt(rng.chisquare(POLE_POWER, size)) / normal, normal)
