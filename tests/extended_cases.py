"""Models with a family or a correlation at known parameters, and dense answers for them."""

from dataclasses import replace

import numpy as np
import pandas as pd

import bayes_srgca as sg
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.simulate import simulate_response
from bayes_srgca.errors import recording
from bayes_srgca.model import problem_of

AUTO = "s(t, 'free', df='auto')"
KERNELS = {
    "car1": lambda lag: np.exp(-lag),
    "matern": lambda lag: (1 + np.sqrt(3) * lag) * np.exp(-np.sqrt(3) * lag),
    "matern52": lambda lag: (1 + np.sqrt(5) * lag + 5 * lag**2 / 3) * np.exp(-np.sqrt(5) * lag),
}


def visits(subjects=12, most=6, seed=0):
    """Return uneven visits, some subjects with a single one, and a placeholder response."""
    rng = np.random.default_rng(seed)
    ids = np.arange(subjects).repeat(1 + np.arange(subjects) % most)
    t = rng.uniform(0, 4, len(ids))
    y = 10 + 2 * t + rng.normal(size=subjects)[ids] + rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "t": t, "y": y})


def known(formula="y ~ t", data=None, sigma="1", seed=0, **options):
    """Return a model, and an estimate that holds random parameters in place of fitted ones."""
    with recording(quiet=True):
        model = sg.GrowthModel(formula, visits() if data is None else data, sigma, **options)
    problem, rng = problem_of(model), np.random.default_rng(seed)
    design = problem.design
    root = rng.normal(0, 0.5, (design.n_effects,) * 2) / np.abs(design.z).max(axis=0)[:, None]
    others = {
        name: rng.normal({"nugget": -2.0, "tails": 1.0}.get(name, 0.2), 0.4, (1, len(names)))
        for name, names in problem.spec.other_names.items()
    }
    logged = design.sigma.link == "log"
    theta = rng.uniform(0.05, 0.3, design.sigma.size) + (not logged) * 0.7 * design.sigma.anchors
    draw = Draws(problem.pilot.beta[None], theta[None], (root @ root.T)[None], others)
    return model, holding(model, draw)


def holding(model, draw):
    info = {"method": "ml", "converged": True}
    with recording(quiet=True):
        state = problem_of(model).state("estimate", draw, draw, info, [])
    return sg.Estimate(replace(state, info=state.info | {"sign": 0}))


def simulated(model, draw, seed=0):
    """Return the model's table with a new response."""
    rows = problem_of(model).rows
    y = simulate_response(rows.design, draw, np.random.default_rng(seed))
    return model.data.assign(y=y[np.argsort(rows.positions)])


def dense_covariance(t, z, cov, sigma, process, length, nugget=0.0):
    correlation = (1 - nugget) * KERNELS[process](np.abs(t[:, None] - t) / length)
    return z @ cov @ z.T + sigma**2 * (correlation + nugget * np.eye(len(t)))


def growth(rows, seed=0, shape=40):
    """Return a cross-section with gamma errors about a concave curve."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 18, rows)
    return pd.DataFrame({"t": t, "y": median_scale(t) * rng.gamma(shape, size=rows) / shape})


def median_scale(t):
    return 10 + 8 * np.sqrt(t + 0.3)
