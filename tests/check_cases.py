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


LEARNT = "s(age, 'free', df='auto')"


def learnt_model(data, **options):
    return sg.GrowthModel(f"size ~ {LEARNT}", data, LEARNT, **options)


def flexible_model(data):
    return learnt_model(data, family="flexible", skew=LEARNT, tails=LEARNT)


def box_cox(seed, rows=400):
    """Cole's model, with L = −0.5 and S = 0.12."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(0, 10, rows)
    ratio = (1 - 0.5 * 0.12 * rng.standard_normal(rows)) ** -2
    return pd.DataFrame({"age": age, "size": (20 + 6 * age - 0.25 * age**2) * ratio})


def johnson(seed, rows=400):
    """Johnson's symmetric SU, which is the flexible family with κ = 0.16 and no skew."""
    rng = np.random.default_rng(seed)
    age, errors = rng.uniform(0, 10, rows), np.sinh(0.4 * rng.standard_normal(rows)) / 0.4
    size = 30 + 6 * age - 0.25 * age**2 + (1 + 0.2 * age) * errors
    return pd.DataFrame({"age": age, "size": size})


def serial_cohort(seed, subjects=60, smooth=False, nugget=0.0):
    """Eight visits each, with CAR(1) errors, or Matérn ones, drawn from their dense covariance."""
    rng = np.random.default_rng(seed)
    age = np.arange(8) * 1.25 + rng.integers(3, size=(subjects, 8)) / 4
    gaps = np.abs(age[:, :, None] - age[:, None]) / (2 if smooth else 4)
    cov = (1 - nugget) * (1 + smooth * gaps) * np.exp(-gaps) + nugget * np.eye(8)
    errors = (np.linalg.cholesky(cov) @ rng.standard_normal((subjects, 8, 1))).ravel()
    age = age.ravel()
    size = 20 + 6 * age - 0.25 * age**2 + (1 + 0.2 * age) * errors
    return pd.DataFrame({"id": np.arange(subjects).repeat(8), "age": age, "size": size})


def serial_model(data, correlation="car1(age | id)"):
    formula, sigma = "size ~ s(age, 'increasing', df=4)", "s(age, 'increasing', df=3)"
    return sg.GrowthModel(formula, data, sigma, correlation=correlation)
