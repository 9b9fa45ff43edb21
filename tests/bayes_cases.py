"""Posteriors that several tests share, and ways to look inside the sampler's density."""

from functools import cache

import numpy as np
import pytensor
from growth_cases import chick_model

import bayes_srgca as sg
from bayes_srgca.engines.bayes.compat import az
from bayes_srgca.engines.bayes.density import Density
from bayes_srgca.engines.bayes.plan import make_plan

PANCREAS_MEAN = "length ~ s(days, 'increasing concave', df=4, degree=0)"
PANCREAS_SIGMA = "s(days, 'increasing', df=4, degree=1)"
#: PyTensor's graphs as they are written, run in Python: that takes no time to compile.
PYTHON = pytensor.compile.Mode(linker="py", optimizer=None)


def pancreas_model(priors=None):
    return sg.GrowthModel(PANCREAS_MEAN, sg.datasets.simulated_pancreas(), PANCREAS_SIGMA, priors)


@cache
def pancreas_posterior():
    return pancreas_model().sample(seed=1, progress=False)


@cache
def chick_posterior():
    return chick_model().sample(seed=1, progress=False)


class Inside:
    """The density that NUTS samples for a model, and the variables at its positions."""

    def __init__(self, model, latent=False):
        problem = model._problem
        self.plan = make_plan(problem.design, problem.pilot, model.priors, latent=latent)
        self.density = Density(self.plan)
        self.size = self.density.size
        self._whole, self._part = self.density.programs()

    def __call__(self, position):
        return self._whole.gradient(position)

    def variables(self, position):
        return self.density.variables(self._part.results(position))


def derivative(function, position, step=1e-6):
    steps = step * np.eye(len(position))
    return np.array([function(position + h) - function(position - h) for h in steps]) / (2 * step)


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


def assert_near(table, truth, widest):
    """The truth is within four standard errors, none of which is above `widest` times the truth."""
    assert (abs(table["estimate"] - truth) < 4 * table["se"]).all()
    assert (table["se"] < widest * np.abs(truth)).all()
