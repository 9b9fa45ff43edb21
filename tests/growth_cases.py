"""Models, and simulated data with a known truth, for the tests of the public API."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import bayes_srgca as sg

CHICK_MEAN = "weight ~ Diet + s(Time, 'increasing', df=3, degree=0, by=Diet) + (0 + Time | Chick)"
CHICK_SIGMA = "s(conditional_mean, 'increasing', df=9, degree=1)"

INDEXES = ("none", "t", "marginal_mean", "conditional_mean")
BETA = np.array([10.0, 4.0])
COV = np.array([[1.0, 0.3], [0.3, 0.64]])
THETA = np.array([0.3, 0.2, 1.5, 1.0])


def chicks():
    return sg.datasets.chickweight().query("Chick != 24")


def chick_model(data=None, formula=CHICK_MEAN, sigma=CHICK_SIGMA):
    return sg.GrowthModel(formula, chicks() if data is None else data, sigma)


@cache
def chick_estimate():
    return chick_model().fit()


@cache
def chick_bootstrap():
    return chick_estimate().bootstrap(40, seed=1)


def _knots(index):
    return ([2.0], (0.0, 4.0)) if index == "t" else ([18.0], (6.0, 30.0))


def true_sigma(index, t, marginal, conditional):
    if index == "none":
        return np.full(np.shape(conditional), THETA[0])
    knots, boundary = _knots(index)
    v = {"t": t, "marginal_mean": marginal, "conditional_mean": conditional}[index]
    v = np.clip(np.broadcast_to(v, np.shape(conditional)), *boundary)
    basis = sg.splines.ispline(v.ravel(), knots=knots, degree=1, boundary=boundary)
    return (THETA[0] + basis @ THETA[1:]).reshape(v.shape)


def simulate(index, subjects, seed, times=(0.0, 1.0, 2.0, 3.0, 4.0)):
    """Simulate by the model's definition, with none of the package's simulation code."""
    rng = np.random.default_rng(seed)
    t = np.tile(times, (subjects, 1))
    b = rng.multivariate_normal([0, 0], COV, subjects)
    marginal = BETA[0] + BETA[1] * t
    conditional = marginal + b[:, :1] + b[:, 1:] * t
    y = rng.normal(conditional, true_sigma(index, t, marginal, conditional))
    ids = np.arange(subjects).repeat(len(times))
    return pd.DataFrame({"id": ids, "t": t.ravel(), "y": y.ravel()})


def true_model(index, data):
    knots, boundary = _knots(index)
    sigma = f"s({index}, 'increasing', knots={knots}, boundary={boundary})"
    return sg.GrowthModel("y ~ t + (t | id)", data, "1" if index == "none" else sigma)


@cache
def estimate(index):
    return true_model(index, simulate(index, 80, seed=1)).fit("ml")


@cache
def bootstrap(index):
    fit = estimate(index)
    as_irls = sg.Estimate(replace(fit.state, info=fit.state.info | {"method": "irls"}))
    return as_irls.bootstrap(30, seed=1)


@cache
def truth(index):
    """An estimate that holds the true parameters."""
    state = estimate(index).state
    theta = THETA[:1] if index == "none" else THETA
    draws = replace(state.draws, beta=BETA[None], theta=theta[None], random_cov=COV[None])
    return sg.Estimate(replace(state, draws=draws, point=draws))
