"""The tables that every result has."""

import numpy as np
import pandas as pd
import pytest
from growth_cases import (
    BETA,
    COV,
    THETA,
    bootstrap,
    chick_bootstrap,
    chick_estimate,
    chick_model,
    chicks,
    simulate,
    true_model,
    true_sigma,
    truth,
)
from scipy import stats

import bayes_srgca as sg

BANDS = ["estimate", "se", "lower", "upper"]


def test_summary_has_readable_names_and_percentile_intervals():
    fit = bootstrap("t")
    table = fit.summary(level=0.8)
    assert list(table.index) == [
        *("Intercept", "t", "theta[0]", "theta[1]", "theta[2]", "theta[3]"),
        *("sd(Intercept|id)", "sd(t|id)", "cor(Intercept,t|id)"),
    ]
    slopes = fit.draws.beta[:, 1]
    expected = [slopes.std(ddof=1), *np.quantile(slopes, [0.1, 0.9])]
    np.testing.assert_allclose(table.loc["t", BANDS[1:]], expected)
    np.testing.assert_allclose(truth("t").summary()["estimate"].iloc[-3:], [1, 0.8, 0.375])


def test_a_bootstrap_keeps_the_estimate_and_gives_normal_intervals_on_request():
    point, fit = chick_estimate().mean(), chick_bootstrap()
    assert point[BANDS[1:]].isna().all(axis=None)
    normal = fit.with_interval("normal").mean()
    np.testing.assert_allclose(normal["estimate"], point["estimate"])
    np.testing.assert_allclose(normal["upper"] - normal["estimate"], 1.959964 * normal["se"], 1e-6)
    assert not np.allclose(fit.mean()["upper"], normal["upper"])


def test_bootstrap_failures_are_counted_and_reported(monkeypatch):
    from bayes_srgca.fits import estimate as module

    real = module.run_bootstrap

    def with_failures(*arguments):
        draws, status = real(*arguments)
        status[:3] = [2, 3, 3]
        return draws, status

    monkeypatch.setattr(module, "run_bootstrap", with_failures)
    with pytest.warns(sg.FitWarning, match="Of 10 .* 1 did not converge and 2 failed"):
        fit = chick_estimate().bootstrap(10, seed=1)
    assert list(fit.status[:3]) == ["not converged", "failed", "failed"]
    assert len(fit.draws) == 7
    assert "2 failed" in repr(fit)


def test_an_estimate_that_did_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("bayes_srgca.engines.irls.rounds.MAX_ROUNDS", 2)
    with pytest.warns(sg.FitWarning, match="IRLS did not converge"):
        fit = chick_model().fit()
    assert not fit.converged
    assert len(fit.iterations) == 2
    assert "NOT converged" in repr(fit)


def test_criteria_count_the_parameters_and_rows():
    fit = chick_estimate()
    assert fit.n_parameters == 16 + 10 + 1
    assert fit.aic == pytest.approx(-2 * fit.loglik + 54)
    assert fit.bic == pytest.approx(-2 * fit.loglik + 27 * np.log(566))


def test_mean_and_sigma_are_the_models_own():
    fit, t = truth("conditional_mean"), np.array([3.0, 0.5])
    np.testing.assert_allclose(fit.mean({"t": t})["estimate"], BETA[0] + BETA[1] * t)
    at = np.array([7.0, 18.0, 29.0])
    table = fit.sigma(at)
    assert list(table.columns) == ["conditional_mean", *BANDS]
    np.testing.assert_allclose(table["estimate"], true_sigma("conditional_mean", at, at, at))
    with pytest.warns(sg.DataWarning, match="constant beyond"):
        assert fit.sigma(99)["estimate"].item() == pytest.approx(THETA.sum())


@pytest.mark.parametrize("response", ["hc", "log(hc)", "sqrt(hc)"])
def test_velocity_is_the_slope_of_the_mean(response):
    boys = sg.datasets.dutch_boys().dropna(subset="hc").drop(40)  # a wild value
    fit = sg.GrowthModel(f"{response} ~ s(sqrt(age), 'increasing')", boys).fit()
    age = np.array([0.3, 2.0, 15.0])
    ahead, behind = (fit.mean({"age": age + step})["estimate"] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(
        fit.velocity({"age": age})["estimate"], (ahead - behind) / 2e-5, 1e-5
    )


def test_a_log_response_gives_lognormal_quantiles_and_likelihood():
    data = sg.datasets.simulated_pancreas()
    fit = sg.GrowthModel("log(length) ~ days", data).fit()
    line = np.polynomial.Polynomial.fit(data["days"], np.log(data["length"]), 1)
    law = stats.lognorm(np.std(np.log(data["length"]) - line(data["days"])))
    scale = np.exp(line(data["days"]))
    assert fit.loglik == pytest.approx(np.sum(law.logpdf(data["length"] / scale) - np.log(scale)))
    np.testing.assert_allclose(fit.quantiles(data, 0.97)["estimate"], scale * law.ppf(0.97))
    np.testing.assert_allclose(fit.zscores()["centile"], 100 * law.cdf(data["length"] / scale))


@pytest.mark.filterwarnings("ignore:.* rows looks? wild")
def test_a_square_root_of_zero_leaves_the_likelihood_empty_and_says_why():
    data = sg.datasets.simulated_pancreas()
    data.loc[0, "length"] = 0
    with pytest.warns(sg.FitWarning, match="zero in some rows"):
        assert np.isnan(sg.GrowthModel("sqrt(length) ~ days", data).fit().loglik)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("who", [3, 15, 50, 85, 97]),
        ("CDC", [3, 5, 10, 25, 50, 75, 90, 95, 97]),
        ("uk90", 100 * stats.norm.cdf(np.linspace(-8 / 3, 8 / 3, 9))),
    ],
)
def test_named_sets_of_centiles(name, expected):
    np.testing.assert_allclose(100 * truth("t").quantiles({"t": 1}, name)["prob"], expected)


def test_asking_again_gives_each_request_its_own_answer():
    fit = bootstrap("conditional_mean")
    requests = [([1, 2], [0.1, 0.9], 0.95), ([1, 2], [0.9, 0.5, 0.9], 0.95), ([1, 2], [0.9], 0.5)]
    for t, probs, level in [*requests, ([2, 1], [0.9], 0.5), ([2, 1, None], [0.9], 0.5)]:
        fresh = sg.Bootstrap(fit.state).quantiles({"t": t}, probs, level)
        changed = fit.quantiles({"t": t}, probs, level)
        changed.loc[:, "estimate"] = 0.0
        pd.testing.assert_frame_equal(fit.quantiles({"t": t}, probs, level), fresh)


def test_random_effects_and_residuals_match_dense_algebra():
    fit = truth("t")
    own = fit.data.query("id == 3")
    z = np.vander(own["t"], 2, increasing=True)
    sigma = true_sigma("t", own["t"], own["t"], own["t"])
    effects = COV @ z.T @ np.linalg.solve(z @ COV @ z.T + np.diag(sigma**2), own["y"] - z @ BETA)
    np.testing.assert_allclose(fit.random_effects().query("id == 3")["estimate"], effects)
    residuals = fit.residuals().loc[own.index]
    np.testing.assert_allclose(residuals["fitted"], z @ (BETA + effects))
    np.testing.assert_allclose(residuals["standardized"], (own["y"] - z @ (BETA + effects)) / sigma)


def test_simulated_subjects_follow_the_model():
    expected = simulate("conditional_mean", 20_000, seed=4, times=(1.0, 4.0))
    fit = truth("conditional_mean")
    found = fit.simulate(expected, seed=1)
    for weights in ([1, 0], [0, 1], [-1, 1]):
        a, b = (each["y"].to_numpy().reshape(-1, 2) @ weights for each in (expected, found))
        assert stats.ks_2samp(a, b).pvalue > 1e-4
    pd.testing.assert_frame_equal(found, fit.simulate(expected, seed=1))
    assert list(fit.simulate({"t": [1, 2]}, seed=1, n=2)["replicate"]) == [0, 0, 1, 1]


def test_a_forecast_matches_the_closed_form_and_inverts_to_its_zscore():
    fit, history = truth("t"), pd.DataFrame({"t": [0.0, 2.0], "y": [11.0, 21.0]})
    t = np.array([0.0, 2.0, 4.0])
    z = np.vander(t, 2, increasing=True)
    v = z @ COV @ z.T + np.diag(true_sigma("t", t, t, t) ** 2)
    gain = np.linalg.solve(v[:2, :2], v[:2, 2])
    centre, variance = z[2] @ BETA + gain @ (history["y"] - z[:2] @ BETA), v[2, 2] - gain @ v[:2, 2]
    table = fit.forecast(history, {"t": 4.0}, [0.05, 0.95])
    np.testing.assert_allclose(table["estimate"], stats.norm.interval(0.9, centre, variance**0.5))
    scores = fit.zscores({"t": [4.0, 4.0], "y": table["estimate"]}, history=history)
    np.testing.assert_allclose(scores["centile"], [5, 95])


def test_a_visit_is_scored_against_earlier_visits_only():
    fit, visits = (
        chick_estimate(),
        chicks().query("Chick in [1, 30]").sample(frac=1, random_state=0),
    )
    together = fit.zscores(visits, history=visits)["z"]
    for label in visits.index[:6]:
        row = visits.loc[[label]]
        earlier = visits[
            (visits["Chick"] == row["Chick"].item()) & (visits["Time"] < row["Time"].item())
        ]
        alone = fit.zscores(row, history=earlier if len(earlier) else None)
        assert together[label] == pytest.approx(alone["z"].item(), abs=1e-6)


def test_a_forecast_takes_each_subjects_constant_predictors_from_its_history():
    fit, history = chick_estimate(), chicks().query("Chick in [1, 30] and Time < 9")
    table = fit.forecast(history, {"Time": [10, 12]}, 0.5)
    assert list(table["Diet"]) == [1, 1, 2, 2]
    known = fit.forecast(history, {"Chick": [30], "Diet": [2], "Time": [12]}, 0.5)
    assert table["estimate"].iloc[-1] == pytest.approx(known["estimate"].item())


def test_a_subject_with_no_history_gets_the_reference_and_a_warning():
    fit, new = chick_estimate(), {"Chick": ["new"], "Diet": [2], "Time": [12]}
    with pytest.warns(sg.DataWarning, match="no visit of Chick 'new'"):
        table = fit.forecast(None, new, "who")
    np.testing.assert_allclose(table["estimate"], fit.quantiles(new)["estimate"])


def test_loglik_takes_values_in_order_or_by_name():
    data = simulate("t", 20, seed=5)
    model, t = true_model("t", data), np.arange(5.0)
    z = np.vander(t, 2, increasing=True)
    law = stats.multivariate_normal(
        z @ BETA, z @ COV @ z.T + np.diag(true_sigma("t", t, t, t) ** 2)
    )
    expected = law.logpdf(data["y"].to_numpy().reshape(-1, 5)).sum()
    named = truth("t").summary()["estimate"][::-1]
    assert model.loglik(BETA, THETA, COV) == pytest.approx(expected)
    assert model.loglik(named, named, COV) == pytest.approx(expected)
    for arguments, message in [
        ((BETA[:1], THETA, COV), "beta needs 2 values"),
        (({"t": 1}, THETA, COV), "no value for 'Intercept'"),
        ((BETA, -THETA, COV), "cannot be negative"),
        ((BETA, THETA), "2 × 2"),
        ((BETA, THETA, [[1, 2], [2, 1]]), "positive semi-definite"),
        (([np.nan, 1], THETA, COV), "finite"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            model.loglik(*arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.quantiles(probs=[3, 97]), "write 0.97"),
        (lambda fit: fit.quantiles(probs="whoo"), "Did you mean 'who'"),
        (lambda fit: fit.mean(level=95), "such as 0.95"),
        (lambda fit: fit.bootstrap(10, n_jobs=0), "n_jobs cannot be 0"),
        (lambda fit: fit.bootstrap(10, seed=-1), "seed must be"),
        (lambda fit: fit.mean("chicks.csv"), "sg.read_table"),
        (lambda fit: chick_model().fit("reml"), "method cannot be 'reml'"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(sg.InputError, match=message):
        call(chick_estimate())


def test_html_shows_the_users_text_as_text():
    data = (
        chicks()
        .rename(columns={"weight": "<b>w</b>"})
        .assign(Diet=lambda d: "<i>" + d["Diet"].astype(str))
    )
    model = sg.GrowthModel("`<b>w</b>` ~ Time + Diet", data)
    with pytest.warns(sg.FitWarning, match="leaves the sign"):
        fit = model.fit()
    for shown in (model, fit):
        html = shown._repr_html_()
        assert "&lt;b&gt;w" in html
        assert "<b>" not in html
        assert "<i>" not in html
        assert "566 rows" in repr(shown)
