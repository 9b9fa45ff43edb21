"""The PyMC model."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_srgca.core.arrays import Design, Labels
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.bayes import subjects
from bayes_srgca.engines.bayes.compat import pm
from bayes_srgca.engines.bayes.distributions import Data, Tensor, mean_coefficients, positive
from bayes_srgca.engines.bayes.inputs import Arrays, Structure, graph_inputs
from bayes_srgca.engines.bayes.priors import Priors

_DATA_DIMS = {"response": ("row",), "x": ("row", "coefficient"), "subject_of_row": ("row",)}


def build_model(design: Design, labels: Labels, pilot: PointFit, priors: Priors) -> pm.Model:
    """Return the model, with ``beta``, ``theta``, ``random_sd``, ``random_cov`` and observed ``y``.

    Parameters are in the data's units, and ``y`` is in the design's order of rows.
    """
    return assemble(*graph_inputs(design, pilot, priors), coordinates(design, labels))


def coordinates(design: Design, labels: Labels) -> dict[str, Any]:
    """Return the labels along each named dimension."""
    coords = {
        "coefficient": list(labels.coefficients),
        "basis": np.arange(design.sigma.size),
        "row": np.arange(len(design.y)),
    }
    if names := list(labels.effects):
        coords |= {"effect": names, "other_effect": names, "subject": list(labels.subjects)}
    if len(names) > 1:
        coords["effect_pair"] = [f"{b}, {a}" for i, a in enumerate(names) for b in names[:i]]
    return coords


def assemble(structure: Structure, arrays: Arrays, coords: dict[str, Any]) -> pm.Model:
    """Build the graph of `structure` over ``pm.Data`` that hold `arrays`."""
    count = structure.n_effects
    with pm.Model(coords=coords, model=None) as model:
        data = {name: pm.Data(name, arrays[name], dims=_DATA_DIMS.get(name)) for name in arrays}
        beta = mean_coefficients(data)
        excess = positive("theta_excess", data, "basis", data["theta_learnt"])
        theta = pm.Deterministic("theta", data["theta_lower"] + excess, dims="basis")
        root = subjects.covariance_root(data, count) if count else None

        mean = pt.dot(data["x"], beta)
        if structure.latent:
            mean = mean + subjects.latent_effects(data, count, beta, root)
        if structure.order:
            sigma = sigma_of_mean(mean, theta, data, structure.order)
        else:
            sigma = pt.dot(data["sigma_basis"], theta)

        if count and not structure.latent:
            subjects.observe_integrated(data, count, mean, sigma, root)
        else:
            pm.Normal("y", mean, sigma, observed=data["response"], dims="row")
    return model


def sigma_of_mean(mean: Tensor, theta: Tensor, data: Data, order: int) -> Tensor:
    """Return σ for each row: contract the basis with θ, find the interval, apply Horner's rule."""
    breaks, pieces = data["sigma_breaks"], data["sigma_pieces"]
    polynomials = pt.dot(pieces, theta)
    inside = pt.clip(mean, breaks[0], breaks[-1])
    interval = pt.searchsorted(breaks[1:-1], inside, side="right")
    offset, first = inside - breaks[interval], (data["sigma_first_piece"] + interval) * order
    value = polynomials[first + (order - 1)]
    for power in reversed(range(order - 1)):
        value = value * offset + polynomials[first + power]
    return value
