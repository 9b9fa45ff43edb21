from functools import cache

import numpy as np
import pytest
from collected_cases import AUTO, collected
from scipy import optimize, stats

import bayes_srgca as sg


@cache
def table():
    data = collected(900, 1).assign(smoker=lambda rows: np.where(rows.index % 3, "no", "yes"))
    return data.assign(y=data["y"] - 2 * (data["smoker"] == "yes"))


@cache
def fit():
    return sg.auto_model(table(), "y", "t", covariates=["h", "smoker"]).fit()


def test_a_sigma_of_several_terms_is_a_log_linear_model():
    data = table()
    x = np.column_stack([np.ones(len(data)), data["t"], data["h"], data["smoker"] == "yes"])

    def loss(p):
        return -stats.norm.logpdf(data["y"], x @ p[:4], np.exp(x @ p[4:])).sum()

    best = optimize.minimize(loss, np.r_[10, 2, 3, -2, np.zeros(4)])
    found = sg.GrowthModel("y ~ t + h + smoker", data, "t + h + smoker").fit()
    # Ours allows for the four coefficients of the mean, as REML does.
    assert found.loglik == pytest.approx(-best.fun, abs=0.05)
    sigma = found.sigma(data[["t", "h", "smoker"]])["estimate"]
    np.testing.assert_allclose(sigma, np.exp(x @ best.x[4:]), rtol=0.02)


def test_auto_model_finds_the_effects_of_covariates():
    rows = {"t": 2.0, "h": [0.8, 1.2, 1.2], "smoker": ["no", "no", "yes"]}
    median = fit().quantiles(rows, [0.5])["estimate"]
    assert np.diff(median) == pytest.approx([3 * 0.4, -2], abs=0.35)


def test_the_default_grid_has_a_covariate_at_its_typical_value_for_each_age():
    grid = fit().quantiles(probs=[0.5])
    np.testing.assert_allclose(grid["h"], grid["t"] / 2, atol=0.12)


def test_a_combination_that_was_never_seen_is_warned_of_without_the_data(tmp_path):
    fit().save(tmp_path / "fit.nc", include_data=False)
    loaded = sg.load(tmp_path / "fit.nc")
    loaded.quantiles({"t": [0.2, 3.8], "h": [0.1, 1.9], "smoker": "no"})
    with pytest.warns(sg.DataWarning, match="h 1.9.*t 0.2|t 0.2.*h 1.9"):
        loaded.quantiles({"t": 0.2, "h": 1.9, "smoker": "no"})


@pytest.mark.parametrize(
    ("covariates", "message"),
    [(["height"], "no column 'height'"), (["t"], "different columns"), ("site", "one value")],
)
def test_unusable_covariates_are_named(covariates, message):
    with pytest.raises(sg.InputError, match=message):
        sg.auto_model(table(), "y", "t", covariates=covariates)


def test_a_sigma_of_several_terms_is_given_at_times_for_each_group():
    rows = collected(sites=2)
    fit = sg.GrowthModel("y ~ t + C(site)", rows, f"{AUTO} + C(site)").fit()
    table = fit.sigma([1.0, 3.0])
    assert table[["site", "t"]].to_numpy().tolist() == [["s0", 1], ["s0", 3], ["s1", 1], ["s1", 3]]
    ends = fit.quantiles(table[["site", "t"]], stats.norm.cdf([0, 1]))["estimate"].to_numpy()
    np.testing.assert_allclose(table["estimate"], ends[1::2] - ends[::2])
