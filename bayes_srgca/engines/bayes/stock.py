"""The priors of `variables` as PyMC's own distributions."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_srgca._types import Ints
from bayes_srgca.core.curves import ROUGHNESS_SCALE, ROUGHNESS_VARIATION
from bayes_srgca.core.turns import from_steps
from bayes_srgca.engines.bayes.compat import pm
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.turns import Turning
from bayes_srgca.engines.bayes.variables import (
    Coefficients,
    Correlated,
    Normal,
    Roughness,
    SymmetricBetas,
    Variable,
)


def add_variable(variable: Variable, *given: Tensor) -> Tensor:
    """Add `variable` to the current model, and return its value."""
    name, dim = variable.name, variable.dim
    match variable:
        case Normal():
            return pm.Normal(name, *given, dims=dim)
        case SymmetricBetas(shapes=shapes):
            return pm.Beta(name, shapes, shapes, dims=dim)
        case Correlated(root=root):
            return pm.MvNormal(name, np.zeros(len(root)), chol=root, dims=dim)
        case Roughness():
            return _roughness(variable)
    assert isinstance(variable, Coefficients)
    return _coefficients(variable, *given)


def _roughness(variable: Roughness) -> Tensor:
    """Return each node's log SD: its penalty's level, and a gap from that."""
    pm.modelcontext(None).add_coord("penalty", np.arange(len(variable.counts)))
    level = pm.HalfCauchy("roughness_level", 1.0, dims="penalty")
    logs = np.log(variable.factors * ROUGHNESS_SCALE) + variable.widths * pt.log(level)
    gaps = [
        pm.ZeroSumNormal(f"roughness_gap_{k}", ROUGHNESS_VARIATION, shape=(count,))
        if count > 1
        else pt.zeros(1)
        for k, count in enumerate(variable.counts.tolist())
    ]
    nodes = logs[np.arange(len(gaps)).repeat(variable.counts)] + pt.concatenate(gaps)
    return pm.Deterministic(variable.name, nodes, dims=variable.dim)


def _one_if_equal(parameter: Tensor) -> Tensor:
    """PyMC prints a number, but not an array."""
    equal = isinstance(parameter, np.ndarray) and not np.ptp(parameter)
    return parameter[0] if equal else parameter


def _coefficients(variable: Coefficients, *given: Tensor) -> Tensor:
    """Add a part for each kind of prior. In the model, a coefficient is counted from its bound."""
    prior, name, model = variable.prior, variable.name, pm.modelcontext(None)
    free, bounds = np.flatnonzero(prior.free), np.where(prior.free, 0.0, prior.lower)
    positive = np.setdiff1d(np.flatnonzero(~prior.free), prior.levels)

    def dim_of(part: str, places: Ints) -> str:
        if len(places) == variable.size:
            return variable.dim
        labels = [model.coords[variable.dim][at] for at in places]
        model.add_coord(dim := f"{name}_{part}_entry", labels)
        return dim

    def add(part: str, places: Ints, distribution: Any, *parameters: Tensor) -> Tensor:
        own = name if len(places) == variable.size else f"{name}_{part}"
        parameters = tuple(map(_one_if_equal, parameters))
        return value[places].set(distribution(own, *parameters, dims=dim_of(part, places)))

    value = pt.zeros(variable.size)
    if isinstance(turning := variable.coordinates, Turning):
        # No stock distribution is restricted to the curves with a turn, so the prior is a factor.
        bounded = np.isfinite(turning.bounds)
        for part, which, flat in ("step", bounded, pm.HalfFlat), ("free", ~bounded, pm.Flat):
            if which.any():
                value = value[which].set(flat(f"{name}_{part}", shape=int(which.sum())))
        # PyMC starts each step at one of these units, and all of them add up twice.
        units = np.where(turning.bounds == 0, prior.scales / variable.size**2, prior.scales)
        steps = value * units + np.where(bounded, turning.bounds, prior.centre)
        value = from_steps(pt, turning.turns, steps, variable.size)
        pm.Potential(f"{name}_prior", variable.log_prior(pt, value, *given))
        return pm.Deterministic(name, value - bounds, dims=variable.dim) + bounds
    if len(positive):
        scales = pt.as_tensor(prior.scales)
        for places, scale in variable.half_normals(pt, *given):
            scales = scales[places].set(scale)
        scales = prior.scales[positive] if not len(prior.shared) else scales[positive]
        if len(prior.shared):
            scales = pm.Deterministic(f"{name}_scale", scales, dims=dim_of("positive", positive))
        value = add("positive", positive, pm.HalfNormal, scales)
    if len(levels := prior.levels):
        value = add("level", levels, pm.LogNormal, np.log(prior.scales[levels]), prior.level_sds)
    precisions = np.diagonal(prior.rows[:, free])
    if np.count_nonzero(prior.rows) > np.count_nonzero(precisions):
        # The prior is on orthogonal combinations of the columns, as in Stan's QR form.
        standard = pm.Normal(f"{name}_orthogonal", dims=dim_of("free", free))
        rest = standard - pt.dot(prior.rows, value + bounds - prior.centre)
        value = value[free].set(pt.dot(np.linalg.inv(prior.rows[:, free]), rest))
    elif len(free):
        value = add("free", free, pm.Normal, prior.centre[free], 1 / np.abs(precisions))
    if name not in model.named_vars:
        pm.Deterministic(name, value, dims=variable.dim)
    return model[name] + bounds if bounds.any() else model[name]
