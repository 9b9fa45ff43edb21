"""Reference quantiles and z-scores, against quadrature and brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import signed
from extended_cases import known
from growth_cases import INDEXES, bootstrap, chick_bootstrap, simulate, truth
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import bayes_srgca as sg
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.parameters import Draws
from bayes_srgca.results.distribution import Reference
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import SHAPES, SigmaBasis

PROBS = np.array([0.004, 0.03, 0.25, 0.5, 0.9, 0.996])


def as_posterior(fit):
    return sg.Posterior(replace(fit.state, kind="posterior", point=None))


@pytest.mark.parametrize("index", INDEXES)
def test_quantiles_cut_off_their_share_of_simulated_subjects(index):
    times, count = (0.0, 1.7, 4.0), 200_000
    y = simulate(index, count, seed=2, times=times)["y"].to_numpy().reshape(count, 3, 1)
    table = truth(index).quantiles({"t": times}, PROBS)
    shares = (y < table["estimate"].to_numpy().reshape(3, -1)).mean(axis=0)
    assert np.abs((shares - PROBS) / np.sqrt(PROBS * (1 - PROBS) / count)).max() < 4


def test_the_brute_force_check_tells_the_conditional_index_from_the_marginal():
    y = simulate("conditional_mean", 200_000, seed=2, times=(1.7,))["y"]
    wrong = truth("marginal_mean").quantiles({"t": 1.7}, 0.03)["estimate"].item()
    assert abs((y < wrong).mean() - 0.03) > 8 * np.sqrt(0.03 * 0.97 / len(y))


@pytest.mark.parametrize("index", INDEXES)
def test_zscores_of_held_out_subjects_are_standard_normal(index):
    visits = simulate(index, 20_000, seed=3)
    z = truth(index).zscores(visits[visits["t"] == visits["id"] % 5])["z"]
    assert stats.kstest(z, "norm").pvalue > 1e-4
    assert abs(z.mean()) < 4 / np.sqrt(len(z))
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / len(z))


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("kind", [truth, bootstrap, lambda index: as_posterior(bootstrap(index))])
def test_zscores_invert_quantiles(index, kind):
    fit = kind(index)
    table = fit.quantiles({"t": [0, 1.3, 4]}, [1e-6, *PROBS, 1 - 1e-6])
    scores = fit.zscores({"t": table["t"], "y": table["estimate"]})
    np.testing.assert_allclose(scores["z"], stats.norm.ppf(table["prob"]), atol=1e-6)
    np.testing.assert_allclose(scores["centile"], 100 * table["prob"], atol=1e-4)


@pytest.mark.parametrize("fit", [chick_bootstrap, lambda: as_posterior(chick_bootstrap())])
def test_quantile_curves_and_their_band_edges_never_cross(fit):
    probs = [0.001, 0.03, 0.0301, 0.5, 0.5001, 0.97, 0.999]
    table = fit().quantiles(probs=probs)
    for column in ("estimate", "lower", "upper"):
        assert (np.diff(table[column].to_numpy().reshape(-1, len(probs))) > 0).all()


@pytest.mark.parametrize("index", ["t", "conditional_mean"])
def test_predictive_quantiles_average_over_the_draws(index):
    fit = bootstrap(index)
    table = fit.predictive({"t": 3.0}, PROBS)
    y = fit.simulate({"t": np.full(100, 3.0)}, seed=1, n=3000)
    below = y["y"].to_numpy().reshape(3000, 100, 1) < table["estimate"].to_numpy()
    shares = below.mean(axis=1)  # rows of one replicate share a draw
    assert (np.abs(shares.mean(axis=0) - PROBS) < 4 * stats.sem(shares)).all()
    assert table[["se", "lower", "upper"]].isna().all(axis=None)


def test_an_estimates_predictive_quantiles_are_its_quantiles():
    fit = truth("conditional_mean")
    np.testing.assert_allclose(fit.predictive()["estimate"], fit.quantiles()["estimate"], 1e-6)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    shape=st.sampled_from(SHAPES),
    degree=st.integers(0, 2),
    log_between=st.floats(-3, 2),
    z=st.floats(-6, 6),
    seed=st.integers(0, 2**16),
)
def test_the_conditional_integral_matches_quadrature(shape, degree, log_between, z, seed):
    rng = np.random.default_rng(seed)
    basis = SigmaBasis(shape, Knots(degree, (-0.4, 0.5), (-2.0, 2.0)))
    theta = 10 ** rng.uniform(-3, 0.7, basis.size)
    mean, between, one = rng.uniform(-2.5, 2.5), 10**log_between, np.ones((1, 1))
    design = Design(
        Observations(one[0]),
        one,
        one,
        np.arange(2),
        signed([False]),
        one[0],
        "conditional",
        basis,
    )
    reference = Reference(design, Draws(mean * one, theta[None], between**2 * one[None]))
    y = reference.quantiles(np.array([z])).item()

    def tail(u):
        own = mean + between * u
        w = (y - own) / (basis(own) @ theta)
        return np.exp(-u * u / 2) / np.sqrt(2 * np.pi) * stats.norm.sf(w if z > 0 else -w)

    near = np.r_[0, 10.0 ** np.arange(-4, 1), -(10.0 ** np.arange(-4, 1))]
    cuts = (np.r_[y + near, basis.pieces.breaks] - mean) / between
    cuts = np.unique(np.r_[np.arange(-12, 13), cuts[np.abs(cuts) < 12]])
    parts = integrate.tanhsinh(tail, cuts[:-1], cuts[1:], atol=1e-18, rtol=1e-10).integral
    assert stats.norm.isf(parts.sum()) == pytest.approx(abs(z), abs=1e-6)
    assert reference.zscores(np.array([y])).item() == pytest.approx(z, abs=1e-6)


def test_the_density_under_the_conditional_index_is_the_slope_of_the_centile():
    fit = known("y ~ t + (t | id)", sigma="s(conditional_mean, 'increasing', df=3)")[1]
    rows = pd.DataFrame({"t": [1.0, 2.0, 3.0], "y": [9.0, 14.0, 19.0]})
    above, below = (fit.zscores(rows.assign(y=rows["y"] + gap))["centile"] for gap in (0.01, -0.01))
    np.testing.assert_allclose(np.exp(fit.log_density(rows)), (above - below) / 2, rtol=1e-3)
