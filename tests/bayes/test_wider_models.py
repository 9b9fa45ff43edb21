"""Sampling with a family, learnt smoothness or a correlation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from bayes_cases import assert_near
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.engines.bayes.spurts import LEAST_SD, spurt_prior

AUTO = "s(t, 'free', df='auto')"


def median(t):
    return 10 + 5 * np.sqrt(t)


@cache
def skewed_model():
    rng = np.random.default_rng(1)
    t = rng.uniform(0.1, 4, 300)
    data = {"t": t, "y": median(t) * np.exp(rng.normal(0, 0.2, len(t)))}
    formula = "y ~ s(t, 'increasing', df='auto')"
    return sg.GrowthModel(formula, data, AUTO, family="flexible", skew=AUTO)


@cache
def skewed():
    return skewed_model().sample(seed=1)


def serial_data(subjects=60):
    rng, t = np.random.default_rng(1), np.arange(1.0, 7)
    errors = rng.multivariate_normal(0 * t, np.exp(-abs(t - t[:, None]) / 2), subjects)
    ids = np.arange(subjects).repeat(len(t))
    return pd.DataFrame({"id": ids, "t": np.tile(t, subjects), "y": (median(t) + errors).ravel()})


def skewed_centiles():
    table = skewed().quantiles({"t": [0.5, 2, 3.5]}, [0.03, 0.5, 0.97])
    return table, median(table["t"]) * np.exp(0.2 * stats.norm.ppf(table["prob"]))


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="with the allowance for spurts, one SE is 6.1%")
def test_skewed_centiles_are_known_to_six_percent():
    assert_near(*skewed_centiles(), 0.06)


@pytest.mark.slow
def test_skewed_centiles_are_found_and_keep_their_shape():
    assert skewed().converged
    table, truth = skewed_centiles()
    assert (abs(table["estimate"] - truth) < 4 * table["se"]).all()
    assert (skewed().draws.beta[:, 1:] >= 0).all()
    assert list(skewed().draws.others) == list(skewed_model().approximate(10, 1).draws.others)


@pytest.mark.slow
def test_a_saved_posterior_keeps_every_block(tmp_path):
    skewed().save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sg.load(tmp_path / "fit.nc").summary(), skewed().summary())


@pytest.mark.slow
def test_the_prior_of_learnt_curves_keeps_shapes_and_penalties():
    fit = skewed_model().sample_prior(200, seed=1)
    prior, design = fit.draws, skewed_model()._problem.design
    assert (prior.beta[:, 1:] >= 0).all()
    (penalty,) = design.curves["skew"].penalties
    parts = fit.trace["prior"]["spurt"].to_numpy()[0] @ spurt_prior(design)[0]["skew"].T
    sds = np.exp(prior.others["roughness"][:, -1:] + parts) + LEAST_SD
    tight = sds < 0.2  # where the weak prior on the curve adds little
    standardised = (prior.others["skew"] @ penalty.rows.T / sds)[tight]
    assert standardised.std() == pytest.approx(1, abs=4 / np.sqrt(2 * standardised.size) + 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "staged"),
    [("sqrt(t)", False), *(("s(t, 'increasing', df='auto')", each) for each in (False, True))],
)
def test_a_range_is_found_jointly_and_in_stages(mean, staged):
    correlation = f"car1(t | id, staged={staged})"
    model = sg.GrowthModel(f"y ~ {mean}", serial_data(), correlation=correlation, time="t")
    posterior = model.sample(seed=1)
    logs = posterior.draws.others["range"]
    assert abs(logs.mean() - np.log(2)) < 4 * logs.std() < 1
    table = posterior.mean({"t": [1.0, 3, 6]})
    assert_near(table, median(table["t"]), 0.03)
    # Independent rows would give 1/√360 for the average over time.
    average = posterior.draws.beta @ model._problem.design.x.mean(axis=0)
    lags = abs(np.arange(6)[:, None] - np.arange(6))
    assert average.std() == pytest.approx(np.sqrt(np.exp(-lags / 2).mean() / 60), rel=0.2)


@pytest.mark.slow
def test_the_priors_of_a_family_can_be_checked():
    data = serial_data(30)
    posterior = sg.GrowthModel("y ~ sqrt(t)", data, family="lms").sample(500, 300, seed=1)
    assert not posterior.check_priors({"t": [3.0]}, [0.5])["sensitive"].any()


def test_a_scale_for_theta_is_refused_on_the_log_scale():
    model = sg.GrowthModel("y ~ t", serial_data(), AUTO, sg.Priors(theta=1))
    with pytest.raises(sg.InputError, match="log scale"):
        model.sample()
