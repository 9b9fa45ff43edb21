"""What an ArviZ user gets, and our own diagnostics against ArviZ's."""

import numpy as np
import pandas as pd
import pytest
from bayes_cases import pancreas_model
from growth_cases import simulate
from scipy import signal, stats

import bayes_srgca as sg
from bayes_srgca.engines.bayes.chains import rhat_and_ess
from bayes_srgca.engines.bayes.compat import az
from bayes_srgca.fits import groups


@pytest.mark.parametrize("memory", [-0.5, 0, 0.6, 0.98])
@pytest.mark.parametrize("shape", [(4, 1000), (2, 101)])
def test_rhat_and_ess_are_arvizs(memory, shape):
    noise = np.random.default_rng(1).standard_t(3, shape)
    draws = signal.lfilter([1], [1, -memory], noise).round(1)
    rhat, ess = rhat_and_ess(draws)
    assert rhat == pytest.approx(float(az.rhat(draws)), abs=1e-6)
    assert ess == pytest.approx(float(az.ess(draws, method="bulk")), rel=0.01)


@pytest.fixture(scope="module")
def clustered():
    data = simulate("t", 30, seed=1).sample(frac=1, random_state=1).rename(index="r{}".format)
    rng = np.random.default_rng(1)
    data["size"] = np.exp(rng.normal(data["t"] + rng.normal(size=30)[data["id"]]) / 10)
    posterior = sg.GrowthModel("log(size) ~ t + (1 | id)", data).sample(500, 300, seed=1)
    return data, posterior, posterior.to_arviz(seed=1)


def test_the_likelihood_is_by_subject_in_the_responses_units(clustered):
    data, posterior, full = clustered
    found = full["log_likelihood"]["size"].isel(chain=1, draw=7)
    draw, own = full["posterior"].isel(chain=1, draw=7), data.query("id == 3")
    mean = draw["beta"].to_numpy() @ [np.ones(len(own)), own["t"]]
    cov = draw["random_cov"].item() + draw["theta"].item() ** 2 * np.eye(len(own))
    logs = np.log(own["size"])
    expected = stats.multivariate_normal(mean, cov).logpdf(logs) - logs.sum()
    assert found.sel(subject="3").item() == pytest.approx(expected)
    assert "log_likelihood" not in posterior.trace.children


@pytest.mark.filterwarnings("ignore:Pareto k is too high")  # both smooth the same weights
def test_arvizs_loo_is_that_of_compare_models(clustered):
    _, posterior, full = clustered
    theirs, ours = az.loo(full), sg.compare_models([posterior])["elpd"].iloc[0]
    elpd = theirs.elpd_loo if az.__version__.startswith("0.") else theirs.elpd
    assert elpd == pytest.approx(ours, abs=0.05)


def test_replicates_stand_under_the_tables_own_rows(clustered):
    data, _, full = clustered
    observed = full["observed_data"]["size"].to_series()
    pd.testing.assert_series_equal(observed, data["size"], check_names=False)
    replicates = np.log(full["posterior_predictive"]["size"]).stack(all=("chain", "draw"))
    beta = full["posterior"]["beta"].mean(("chain", "draw")).to_numpy()
    miss = replicates.mean("all").to_numpy() - (beta[0] + beta[1] * data["t"])
    assert (abs(miss) < 5 * replicates.std("all").to_numpy() / np.sqrt(2000)).all()


def test_without_subjects_the_likelihood_is_by_row():
    data = simulate("t", 10, seed=1).set_index(["id", "t"], drop=False).rename_axis([None, None])
    full = sg.GrowthModel("y ~ t", data).approximate(50, seed=1).to_arviz()
    assert full["log_likelihood"]["y"].dims == ("chain", "draw", "row")
    assert full["log_likelihood"]["row"].size == len(data)


def test_a_prior_gives_prior_replicates(monkeypatch):
    prior = pancreas_model().sample_prior(20, seed=1)
    assert prior.to_arviz()["prior_predictive"]["length"].shape[:2] == (1, 20)
    monkeypatch.setattr(groups, "MAX_VALUES", 10)
    with pytest.raises(sg.InputError, match="fewer draws"):
        prior.to_arviz()
