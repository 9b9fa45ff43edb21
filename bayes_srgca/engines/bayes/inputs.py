"""Everything the graph reads, as named arrays, so that one compiled graph serves many data sets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.bayes.approximation import Approximation, approximate
from bayes_srgca.engines.bayes.priors import Priors, Scales, resolve
from bayes_srgca.splines.shapes import SigmaBasis

Arrays = dict[str, NDArray[Any]]

# How soon softplus turns straight; see `_softplus_axes`. Wider bends curve the ridges between
# coefficients, which slows the chains, and let trajectories run into the likelihood's wall.
_BEND = 0.4


@dataclass(frozen=True)
class Structure:
    """All that the graph's operations depend on. No size of the data is among it.

    Attributes
    ----------
    n_effects : int
    latent : bool
        Whether the random effects are sampled, not integrated out.
    order : int
        The number of terms in σ's polynomials; 0 where σ does not depend on a mean.
    """

    n_effects: int
    latent: bool
    order: int


def graph_inputs(
    design: Design, pilot: PointFit, priors: Priors, prior_scale: float = 1.0
) -> tuple[Structure, Arrays]:
    """Return the graph's structure and the arrays for its ``pm.Data``, all C-contiguous."""
    scales = resolve(priors, design, max(pilot.theta[0], design.sigma_floor), prior_scale)
    rough = approximate(design, pilot, scales)
    of_mean = design.index in ("marginal", "conditional")
    structure = Structure(
        n_effects=design.n_effects,
        latent=design.index == "conditional" and design.n_effects > 0,
        order=design.sigma.pieces.coef.shape[1] if of_mean else 0,
    )
    arrays: Arrays = {"response": design.y, "x": design.x}
    arrays |= _beta_inputs(design, scales, rough) | _theta_inputs(design, scales, rough)
    arrays["beta_learnt"] = np.asarray(priors.beta is None)
    arrays["theta_learnt"] = np.asarray(priors.theta is None)
    if of_mean:
        arrays |= sigma_inputs(design.sigma, design.level)
    else:
        arrays["sigma_basis"] = design.sigma(design.column, design.level)
    if design.n_effects:
        arrays |= _effect_inputs(design, scales, rough)
    if structure.latent:
        arrays["zwz"] = rough.zwz.transpose(1, 2, 0)
        arrays["zwx"] = rough.zwx.transpose(1, 0, 2)
        arrays["zwy"] = (rough.zwr + rough.zwx @ rough.beta).T
    whole = {"subject_of_row": np.int64, "sigma_first_piece": np.int64}
    return structure, {
        name: np.array(value, dtype=whole.get(name, np.float64), order="C")
        for name, value in arrays.items()
    }


def sigma_inputs(basis: SigmaBasis, level: Ints) -> Arrays:
    """Return σ's basis as polynomials, and where the curve of each row's `level` starts."""
    coef = basis.pieces.coef
    return {
        "sigma_breaks": basis.pieces.breaks,
        "sigma_pieces": np.kron(np.eye(basis.levels), coef.reshape(-1, coef.shape[2])),
        "sigma_first_piece": level * len(coef),
    }


def _beta_inputs(design: Design, scales: Scales, rough: Approximation) -> Arrays:
    """β = shift + map·g(origin + mix·u), where g is softplus on the sign-constrained entries.

    Given the constrained entries, the others follow their conditional mean exactly, so the bend
    in g does not bend the ridge between a spline and its intercept.
    """
    signed, size = design.nonnegative, len(rough.beta)
    free = ~signed
    order = np.argsort(signed, kind="stable")
    root = np.linalg.qr(rough.beta_root[:, order], mode="r")
    count = int(free.sum())
    bend, origin, mix = _softplus_axes(rough.beta[signed], root[count:, count:])

    outer, inner, start = np.zeros((size, size)), np.eye(size), np.zeros(size)
    spread = np.linalg.inv(root[:count, :count])
    follow = -spread @ root[:count, count:]
    outer[np.ix_(free, free)] = spread
    outer[np.ix_(free, signed)] = follow * bend
    outer[signed, signed] = bend
    inner[np.ix_(signed, signed)], start[signed] = mix, origin
    shift = np.zeros(size)
    shift[free] = rough.beta[free] - follow @ rough.beta[signed]

    reach = np.ones(size)
    reach[signed] = _reach(rough.beta[signed], 1 / np.diag(scales.beta_matrix)[signed], bend)

    log_det = sum(np.linalg.slogdet(each)[1] for each in (outer, inner))
    return {
        "beta_signed": signed,
        "beta_prior_matrix": scales.beta_matrix,
        "beta_prior_centre": scales.beta_centre,
        "beta_prior_log_norm": np.linalg.slogdet(scales.beta_matrix)[1],
        "beta_reach": reach,
        "beta_shift": shift,
        "beta_map": outer,
        "beta_origin": start,
        "beta_mix": inner,
        "beta_log_det": np.asarray(log_det),
    }


def _theta_inputs(design: Design, scales: Scales, rough: Approximation) -> Arrays:
    bend, origin, _ = _softplus_axes(rough.theta, rough.theta_root)
    return {
        "theta_lower": design.theta_lower,
        "theta_excess_prior_scale": scales.theta,
        "theta_excess_reach": _reach(rough.theta, scales.theta, bend),
        "theta_excess_bend": bend,
        "theta_excess_origin": origin,
    }


def _effect_inputs(design: Design, scales: Scales, rough: Approximation) -> Arrays:
    sd = np.sqrt(np.diag(rough.effect_cov))
    # The SD below which the data cannot tell an effect from none.
    information = np.diagonal(rough.zwz, axis1=1, axis2=2)
    resolution = np.sum(information**2, axis=0) ** -0.25
    bend = np.minimum(np.maximum(sd, resolution), scales.effect_sd)
    return {
        "z": (design.z @ scales.effect_axes).T,
        "subject_of_row": design.subject,
        "effect_axes": scales.effect_axes,
        "scaled_sd_prior_scale": scales.effect_sd,
        "scaled_sd_reach": _reach(sd, scales.effect_sd, bend),
        "scaled_sd_bend": bend,
        "scaled_sd_origin": _inverse_softplus(np.maximum(sd / bend, 0.5)),
    }


def _softplus_axes(centre: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
    """Write positive values as bend·softplus(origin + mix·u), with u near standard normal.

    The bend is `_BEND` of a length between each value's conditional and marginal SD.
    """
    spread = np.linalg.inv(root)
    alone, joint = 1 / np.linalg.norm(root, axis=0), np.linalg.norm(spread, axis=1)
    bend = _BEND * np.sqrt(alone * joint)
    origin = _inverse_softplus(np.maximum(centre / bend, 0.5))
    # The normal's precision, plus that of the wall at zero for values within reach of it.
    slope = -np.expm1(-np.logaddexp(0, origin))
    wall = np.diag(0.5 * np.exp(-0.5 * (centre / joint) ** 2))
    mix = np.linalg.inv(np.linalg.qr(np.vstack([root * bend * slope, wall]), mode="r"))
    return bend, origin, mix


def _reach(centre: Floats, prior_scale: Floats, bend: Floats) -> Floats:
    """Return where the right tail starts, in bends: well past what the data or prior suggest."""
    return 2 * (centre + prior_scale) / bend


def _inverse_softplus(value: Floats) -> Floats:
    return value + np.log(-np.expm1(-value))
