"""Simulated data with known faults, and the fits that the tests of checks and plots share."""

from functools import cache

import numpy as np
import pandas as pd

import bayes_srgca as sg

CHICKS = "weight ~ Diet + s(Time, 'increasing', df=3, degree=0, by=Diet) + (0 + Time | Chick)"

ERRORS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "right": lambda rng, n: (rng.gamma(4, size=n) - 4) / 2,
    "left": lambda rng, n: (4 - rng.gamma(4, size=n)) / 2,
    "heavy": lambda rng, n: rng.standard_t(4, n) / np.sqrt(2),
    "light": lambda rng, n: rng.uniform(-1, 1, n) * np.sqrt(3),
}


def cross_section(seed, rows=400, errors="normal"):
    """One visit each: a concave mean, and a σ that triples."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(0, 10, rows)
    size = 20 + 6 * age - 0.25 * age**2 + (1 + 0.2 * age) * ERRORS[errors](rng, rows)
    return pd.DataFrame({"age": age, "size": size})


def cross_section_model(data, response="size", sigma="s(age, 'increasing', df=3)"):
    return sg.GrowthModel(f"{response} ~ s(age, 'increasing', df=4)", data, sigma)


def cohort(seed, subjects=80, index="age", errors="normal", slope_sd=0.0):
    """Five visits each, with a random intercept, and a σ that rises with `index`."""
    rng = np.random.default_rng(seed)
    who = np.arange(subjects).repeat(5)
    age = np.tile([0.0, 2, 4, 6, 8], subjects) + rng.integers(2, size=len(who))
    marginal = 20 + 6 * age - 0.25 * age**2
    own = marginal + rng.normal(0, 2, subjects)[who] + rng.normal(0, slope_sd, subjects)[who] * age
    sigma = {"age": 1 + 0.2 * age, "marginal_mean": marginal / 18, "conditional_mean": own / 18}
    size = own + sigma[index] * ERRORS[errors](rng, len(who))
    return pd.DataFrame({"id": who, "age": age, "size": size})


def cohort_model(data, index="age"):
    formula = "size ~ s(age, 'increasing', df=4) + (1 | id)"
    return sg.GrowthModel(formula, data, f"s({index}, 'increasing', df=3)")


@cache
def chick_model(index):
    sigma = f"s({index}_mean, 'increasing', df=9, degree=1)" if index else "1"
    return sg.GrowthModel(CHICKS, sg.datasets.chickweight().query("Chick != 24"), sigma)


@cache
def chick_fit(index, method="irls"):
    return chick_model(index).fit(method)


@cache
def chick_bootstrap(index):
    return chick_fit(index).bootstrap(100, seed=1, progress=False)


@cache
def small_posterior():
    model = cross_section_model(cross_section(0, rows=150))
    return model.sample(seed=1, cores=1, progress=False)
