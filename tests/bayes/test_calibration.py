"""Simulation-based calibration, in small."""

import numpy as np
import pandas as pd
import pytest
from calibration_ranks import RANKED_DRAWS, calibrate, judge_ranks

import bayes_srgca as sg

PRIORS = sg.Priors(beta=0.5, theta=1, random_sd=2)


def small_model(priors=PRIORS, sigma="s(conditional_mean, 'increasing', df=2, boundary=(-2, 2))"):
    time = np.tile(np.linspace(0, 1, 6), 10)
    data = {"id": np.arange(10).repeat(6), "t": time, "y": np.random.default_rng(0).normal(time)}
    return sg.GrowthModel("y ~ t + (1 | id)", data, sigma, priors)


@pytest.mark.slow
def test_the_conditional_model_is_calibrated():
    assert calibrate(small_model(), 50, draws=200, tune=150, seed=1)["uniform"].all()


@pytest.mark.slow
def test_sigma_at_the_marginal_mean_is_caught():
    table = calibrate(small_model(), 80, sigma_at="marginal_mean", draws=200, tune=150, seed=1)
    assert not table.loc["loglik", "uniform"]


def test_p_values_of_uniform_ranks_are_uniform():
    ranks = np.random.default_rng(1).integers(RANKED_DRAWS + 1, size=(200, 400))
    table = judge_ranks(pd.DataFrame(ranks))
    for level in (0.05, 0.5):
        error = np.sqrt(level * (1 - level) / len(table))
        assert abs((table["p_value"] <= level).mean() - level) < 4 * error
    assert table["coverage"].mean() == pytest.approx(0.8, abs=0.006)


@pytest.mark.parametrize(("shift", "spread"), [(0.5, 1), (0, 0.6), (0, 1.7)])
def test_biased_narrow_and_wide_posteriors_are_caught(shift, spread):
    rng = np.random.default_rng(1)
    ranks = (rng.normal(shift, spread, (RANKED_DRAWS, 400)) < rng.normal(size=400)).sum(axis=0)
    assert not judge_ranks(pd.DataFrame({"x": ranks}))["uniform"].any()


def test_priors_that_follow_the_data_are_refused():
    with pytest.raises(sg.InputError, match="'beta', 'random_sd'"):
        calibrate(small_model(sg.Priors(theta=1)))


def test_sigma_at_needs_a_sigma_of_a_mean():
    with pytest.raises(sg.InputError, match="sigma_at"):
        calibrate(small_model(sigma="1"), sigma_at="marginal_mean")
