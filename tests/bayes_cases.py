"""Posteriors that several tests share, and ways to look inside the sampler's density."""

from functools import cache

import numpy as np
from growth_cases import chick_model

import bayes_srgca as sg
from bayes_srgca.engines.bayes.compat import az
from bayes_srgca.engines.bayes.compiled import Density
from bayes_srgca.engines.bayes.graph import coordinates
from bayes_srgca.engines.bayes.inputs import graph_inputs

PANCREAS_MEAN = "length ~ s(days, 'increasing concave', df=4, degree=0)"
PANCREAS_SIGMA = "s(days, 'increasing', df=4, degree=1)"


def pancreas_model(priors=None):
    return sg.GrowthModel(PANCREAS_MEAN, sg.datasets.simulated_pancreas(), PANCREAS_SIGMA, priors)


@cache
def pancreas_posterior():
    return pancreas_model().sample(seed=1, progress=False)


@cache
def chick_posterior():
    return chick_model().sample(seed=1, progress=False)


def density(model):
    problem = model._problem
    inputs = graph_inputs(problem.design, problem.pilot, model.priors)
    return Density(*inputs, coordinates(problem.design, problem.labels))


def for_arviz(trace):
    """ArviZ 1 takes a DataTree as it is; ArviZ 0 needs the call that the docs give."""
    return az.from_datatree(trace) if az.__version__.startswith("0.") else trace


def assert_same_means(first, second):
    """Compare two sets of (chains, draws, quantities) values, in Monte Carlo errors."""
    errors = [
        [np.asarray(az.mcse(values[..., k])).item() for k in range(values.shape[2])]
        for values in (first, second)
    ]
    distance = (first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) / np.hypot(*errors)
    assert np.abs(distance).max() < 4.5


def parameters(posterior):
    """Return β, θ and the random effects' SDs; shape (chains, draws, parameters)."""
    group = posterior.trace["posterior"]
    names = [name for name in ("beta", "theta", "random_sd") if name in group]
    return np.concatenate([group[name].to_numpy() for name in names], axis=2)
