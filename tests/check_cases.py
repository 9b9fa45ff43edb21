"""Simulated data with known faults, and the fits that the tests of checks and plots share."""

from dataclasses import replace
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


def cross_section_model(data, response="size", sigma="s(age, 'increasing', df=3)", **options):
    return sg.GrowthModel(f"{response} ~ s(age, 'increasing', df=4)", data, sigma, **options)


def cohort(seed, subjects=80, index="age", errors="normal", slope_sd=0.0):
    """Five visits each, with a random intercept, and a σ that rises with `index`."""
    rng = np.random.default_rng(seed)
    who = np.arange(subjects).repeat(5)
    age = np.tile([0.0, 2, 4, 6, 8], subjects) + rng.integers(2, size=len(who))
    marginal = 20 + 6 * age - 0.25 * age**2
    conditional = (
        marginal + rng.normal(0, 2, subjects)[who] + rng.normal(0, slope_sd, subjects)[who] * age
    )
    sigma = {
        "age": 1 + 0.2 * age,
        "marginal_mean": marginal / 18,
        "conditional_mean": conditional / 18,
    }
    size = conditional + sigma[index] * ERRORS[errors](rng, len(who))
    return pd.DataFrame({"id": who, "age": age, "size": size})


def cohort_model(data, index="age", **options):
    formula = "size ~ s(age, 'increasing', df=4) + (1 | id)"
    return sg.GrowthModel(formula, data, f"s({index}, 'increasing', df=3)", **options)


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


def censored(data, share=0.3):
    """Censor the lowest `share` of the values at one limit."""
    limit = data["size"].quantile(share)
    return data.assign(size=data["size"].clip(lower=limit), flag=-1 * (data["size"] < limit))


def scores(seed, rows=400):
    """Whole numbers from 0 to 12, with an SD of about one step, and many on either bound."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(0, 10, rows)
    size = np.round(1.3 * age - 0.5 + 1.2 * rng.standard_normal(rows)).clip(0, 12)
    return pd.DataFrame({"age": age, "size": size})


def grown(age, z):
    """Return the table in which the scores `z` have the curves of `cross_section`."""
    return pd.DataFrame({"age": age, "size": 20 + 6 * age - 0.25 * age**2 + (1 + 0.2 * age) * z})


def many_sites(seed, sites=12, rows=80, drift=0.0):
    """Sites with a shift and a scale. The first one's shift rises by `drift` SDs with age."""
    rng = np.random.default_rng(seed)
    site, age = np.arange(sites).repeat(rows), rng.uniform(0, 10, sites * rows)
    shift, scale = rng.normal(0, 0.5, sites)[site], rng.lognormal(0, 0.15, sites)[site]
    z = shift + drift * (site == 0) * (age / 10 - 0.5) + scale * rng.standard_normal(len(age))
    return grown(age, z).assign(site=site)


def survey(seed, clusters=40, rows=40, errors="normal"):
    """Two clusters a stratum, with 10% of the variance. Large sizes are taken thrice as often."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(clusters).repeat(2 * rows)
    between, within = rng.standard_normal(clusters)[cluster], ERRORS[errors](rng, len(cluster))
    z = np.sqrt(0.1) * between + np.sqrt(0.9) * within
    chance = np.where(z > 0.5, 0.9, 0.3)
    data = grown(rng.uniform(0, 10, len(z)), z)
    data = data.assign(wt=1 / chance, psu=cluster % 2, stratum=cluster // 2)
    return data[rng.random(len(z)) < chance]


DESIGN = {"weights": "wt", "cluster": "psu", "strata": "stratum"}


def local_fault(seed, rows=6000, shift=0.0, stretch=1.0):
    """From age 6 to 6⅓, a thirtieth of all, scores are shifted and their upper half stretched."""
    rng = np.random.default_rng(seed)
    age, z = rng.uniform(0, 10, rows), rng.standard_normal(rows)
    return grown(age, np.where((age > 6) & (age < 19 / 3), shift + z * stretch ** (z > 0), z))


LASTING = "car1(age | id, lasting=True)"


def lasting_cohort(seed, subjects=100):
    """Eight visits each. Half the variance lasts, and the steps have tails with k² = 0.3.

    Each visit's error of prediction is drawn in turn, through the dense Cholesky factor.
    """
    rng = np.random.default_rng(seed)
    age = np.arange(8) * 1.25 + rng.integers(3, size=(subjects, 8)) / 4
    root = np.linalg.cholesky(0.5 + 0.5 * np.exp(-np.abs(age[:, :, None] - age[:, None]) / 2))
    k = np.sqrt(0.3 * (1 - np.diagonal(root, 0, 1, 2) ** 2) + 1e-8)
    steps = np.sinh(k * rng.standard_normal(k.shape)) / np.sqrt(np.expm1(2 * k**2) / 2)
    data = grown(age.ravel(), (root @ steps[..., None]).ravel())
    return data.assign(id=np.arange(subjects).repeat(8))


def with_data(fit, data):
    """Return the state of a fit, with other rows in the place of the fitted ones."""
    state = fit.state
    return replace(
        state, data=state.spec.rows(data, response=True, sampled=True, grouped=True).table
    )


def classes(seed):
    """Forty classes of 25, each of one age, with a fifth of the variance."""
    rng = np.random.default_rng(seed)
    group = np.arange(40).repeat(25)
    z = np.sqrt(0.2) * rng.standard_normal(40)[group] + np.sqrt(0.8) * rng.standard_normal(1000)
    return grown(rng.uniform(0, 10, 40)[group] + rng.uniform(0, 0.2, 1000), z).assign(room=group)
