"""The prior of spurts, and what it is for: a sharp change in a table of a few hundred rows."""

import numpy as np
import pytest

import bayes_srgca as sg
from bayes_srgca.engines.bayes.density import Density
from bayes_srgca.engines.bayes.plan import make_plan
from bayes_srgca.engines.bayes.spurts import spurt_prior
from bayes_srgca.errors import recording
from bayes_srgca.model import problem_of

FREE = "s(t, 'free', df='auto')"


def covariances(mean, **curves):
    """Return a function that gives the covariance of two curves' parts, by row of the penalties."""
    rng = np.random.default_rng(0)
    rows = dict(zip("tuy", rng.normal(size=(3, 400)), strict=True), g=["a", "b"] * 200)
    places, root = spurt_prior(problem_of(sg.GrowthModel(f"y ~ {mean}", rows, **curves)).design)
    return lambda first, second: places[first] @ root @ (places[second] @ root).T


@pytest.mark.parametrize("name", ["theta", "skew"])
def test_a_curve_follows_the_median_place_by_place(name):
    cov = covariances(FREE, sigma=FREE, family="flexible", skew=FREE, tails=FREE)
    np.testing.assert_allclose(np.diag(cov(name, name)), 2.5**2)
    shared = cov(name, "beta")
    np.testing.assert_allclose(shared.max(axis=1), 0.8 * 2.5**2)
    nearest = shared.argmax(axis=1) / (shared.shape[1] - 1)
    np.testing.assert_allclose(nearest, np.linspace(0, 1, len(shared)), atol=0.06)
    assert not cov("tails", "tails").any()


def test_a_curve_along_another_column_does_not():
    cov = covariances("s(u, 'free', df='auto')", sigma=FREE)
    assert cov("theta", "theta").any()
    assert not cov("theta", "beta").any()


def test_groups_have_half_of_their_parts_in_common():
    by_group = "s(t, 'free', df='auto', by=g)"
    cov = covariances(f"g + {by_group}", sigma=by_group)
    for name, largest in (("beta", 2.5**2), ("theta", 0.8 * 2.5**2)):
        first, second = np.split(cov(name, "beta"), 2)
        own, across = np.split(first, 2, axis=1)
        np.testing.assert_allclose(own.max(axis=1), largest)
        np.testing.assert_allclose(across, own / 2, atol=1e-12)
        np.testing.assert_allclose(second, np.hstack([across, own]), atol=1e-12)


def test_no_funnel_opens_where_the_parts_make_a_curve_straight():
    t, y = np.random.default_rng(0).normal(size=(2, 200))
    problem = problem_of(sg.GrowthModel(f"y ~ {FREE}", {"t": t, "y": y}))
    plan = make_plan(problem.design, problem.pilot, sg.Priors())
    density, first = Density(plan), plan.roughness.size + plan.spurts.size
    at = np.cos(np.arange(density.size))
    at[plan.roughness.size : first] = np.linalg.solve(plan.spurts.root, [-20] * plan.spurts.size)
    # In a standard normal, no slope would pass one.
    assert np.abs(density.programs()[0].gradient(at)[1][first:]).max() < 1000


@pytest.mark.slow
def test_the_chart_widens_in_a_puberty_that_is_a_twentieth_of_its_ages():
    """The SD triples at 12, in simulated data."""
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        t = rng.uniform(5, 80, 700)
        sd = 0.4 + 0.8 * np.exp(-(((t - 12) / 2.5) ** 2))
        rows = {"t": t, "y": rng.normal(5 / (1 + np.exp(12 - t)), sd)}
        with recording(quiet=True):
            fit = sg.GrowthModel(f"y ~ {FREE}", rows, FREE).approximate(seed=seed)
        low, high = fit.quantiles({"t": [12.0]}, [0.1587, 0.8413])["estimate"]
        found.append((high - low) / 2)
    # About 30 rows are in the peak, so the mean of four has a standard error of 0.08.
    assert np.mean(found) == pytest.approx(1.2, abs=0.25)
