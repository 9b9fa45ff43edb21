"""Bands where most visits are censored, and the sampler holds normal stand-ins for them."""

import numpy as np
import pandas as pd
import pytest
from bayes_cases import derivative
from scipy import optimize, special, stats

import bayes_srgca as sg
from bayes_srgca.engines.ml import fit, sandwich
from bayes_srgca.model import problem_of

SUBJECTS = 400
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def visits():
    """Two visits a subject, of which three in four are below a limit."""
    rng, subject = np.random.default_rng(0), np.arange(SUBJECTS).repeat(2)
    t = np.tile([0.0, 1.0], SUBJECTS)
    y = 10 + t / 2 + rng.normal(0, 0.6, SUBJECTS)[subject] + rng.normal(size=len(t))
    limit = np.quantile(y, 0.75)
    columns = {"id": subject, "t": t, "y": y.clip(limit), "c": -1 * (y < limit)}
    return pd.DataFrame(columns | {"w": 1.0 + subject % 4})


def by_brute_force(rows, weighted):
    """Return β and its SEs under a random intercept; with two visits, CAR(1) is the same model."""
    weight = rows["w"].to_numpy()[::2] if weighted else np.ones(SUBJECTS)
    t, y, below = (rows[[name]].to_numpy() for name in ("t", "y", "c"))

    def logliks(at):
        z = (y - at[0] - at[1] * t - np.exp(at[2]) * NODES) / np.exp(at[3])
        terms = np.where(below, special.log_ndtr(z), stats.norm.logpdf(z) - at[3])
        return weight * special.logsumexp(terms[::2] + terms[1::2], axis=1, b=WEIGHTS)

    def scores(at):
        return derivative(logliks, at, 1e-4).T

    mode = optimize.minimize(lambda at: -logliks(at).mean(), [10, 0.5, -0.5, 0]).x
    cov = np.linalg.inv(-derivative(lambda at: scores(at).sum(axis=0), mode, 1e-3))
    cov = cov @ scores(mode).T @ scores(mode) @ cov if weighted else cov
    return mode[:2], np.sqrt(np.diagonal(cov))[:2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ t", {"correlation": "car1(t | id)"}), ("y ~ t + (1 | id)", {"weights": "w"})],
    ids=["correlated", "weighted"],
)
def test_the_posterior_is_as_wide_as_the_exact_likelihood_says(formula, options):
    model = sg.GrowthModel(formula, visits(), censored="c", **options)
    beta = model.sample(1000, 300, chains=2, seed=1).draws.beta
    mode, ses = by_brute_force(visits(), "weights" in options)
    assert np.abs((beta.mean(axis=0) - mode) / ses).max() < 0.3
    np.testing.assert_allclose(beta.std(axis=0), ses, rtol=0.12)


def test_the_adjustment_stays_modest_where_sigma_rests_on_its_floor():
    rng, subject, t = np.random.default_rng(0), np.arange(40).repeat(4), np.tile(np.arange(4.0), 40)
    y = 10 + t + rng.normal(size=40)[subject] + t * rng.normal(size=160) / 2
    limit = np.quantile(y, 0.3)
    rows = {"id": subject, "t": t, "y": y.clip(limit), "c": -1 * (y < limit), "w": 1 + subject % 3}
    sigma = "s(t, 'increasing', df=2)"
    model = sg.GrowthModel("y ~ t + (1 | id)", rows, sigma, censored="c", weights="w")
    design = problem_of(model).design
    mode = fit.find_mode(design).draws
    assert mode.theta[0, 0] < 2 * design.sigma_floor
    assert np.abs(np.linalg.eigvals(sandwich.adjustment(design, mode).matrix)).min() > 1 / 3
