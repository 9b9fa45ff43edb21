from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from collected_cases import public
from extended_cases import growth, known, median_scale, simulated, visits
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.auto import trials
from bayes_srgca.errors import recording


def test_the_printed_call_builds_the_same_model(capsys):
    data = growth(500).rename(columns={"y": "body weight", "t": "mean"}).assign(sex=[1, 2] * 250)
    model = sg.auto_model(data, "body weight", "mean", by="sex", shape="concave increasing")
    again = eval(capsys.readouterr().out, {"sg": sg, "data": data})
    assert model.family == "flexible" and "by=sex" in model.skew and "concave" in model.formula
    assert again.fit().loglik == model.fit().loglik


@pytest.mark.parametrize(
    ("rows", "family", "sigma", "skew"),
    [(12, "normal", False, False), (30, "normal", True, False), (80, "flexible", True, False)],
)
def test_a_small_table_gets_less_and_is_told(rows, family, sigma, skew, capsys):
    with recording(quiet=True):
        model = sg.auto_model(growth(rows), "y", "t")
        assert model.fit().converged
    assert (model.family, model.sigma != "1", model.skew != "1") == (family, sigma, skew)
    assert f"With {rows} rows" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("zeros", "response"), [(0, "log(y) ~"), (5, "log(y + ")])
def test_a_very_skewed_response_is_modelled_as_its_log(zeros, response):
    data = growth(600, shape=1.5)
    data.loc[data["y"].nsmallest(zeros).index, "y"] = 0
    model = sg.auto_model(data, "y", "t")
    assert model.formula.startswith(response)
    normal = data.assign(y=np.random.default_rng(0).normal(median_scale(data["t"]), 3))
    assert sg.auto_model(normal, "y", "t").formula.startswith("y ~")
    with recording(quiet=True):
        table = model.approximate(400, 1).quantiles({"t": [3.0, 9.0, 15.0]})
    truth = median_scale(table["t"]) * stats.gamma.ppf(table["prob"], 1.5) / 1.5
    assert ((table["estimate"] - truth).abs() < 4 * table["se"]).all()


def test_a_score_between_two_bounds_gets_the_logit_scale():
    model = sg.auto_model(public("words"), "y", "x", bounds=(0, 680), step=1)
    assert model.formula.startswith("logit(y) ~")
    assert model.fit().quantiles({"x": 30}, [0.999])["estimate"].item() <= 680


def test_a_heap_at_a_limit_does_not_decide_the_scale():
    rng = np.random.default_rng(0)
    t = rng.uniform(6, 20, 1000)
    y = np.exp(5 / (1 + np.exp(11 - t)) + rng.normal(size=1000) - 1).clip(3)
    model = sg.auto_model({"t": t, "y": y}, "y", "t")
    assert model.formula.startswith("log(y) ~")
    assert model.fit().quantiles()["estimate"].min() == pytest.approx(3)


def test_a_candidate_that_fails_is_reported(monkeypatch, capsys):
    fit = trials.estimate

    def fails_on_the_log(model, method):
        if model.spec.formula.startswith("log"):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return fit(model, method)

    monkeypatch.setattr(trials, "estimate", fails_on_the_log)
    with pytest.warns(sg.FitWarning, match="without a full comparison.*log of y could not be"):
        sg.auto_model(growth(300, shape=1.5), "y", "t")
    assert "# In the trial fits, the log of y could not be fitted" in capsys.readouterr().out


def test_a_sharp_change_of_skew_in_a_long_range_of_ages_is_followed():
    def quantile(t, z):
        skew = 0.35 * np.tanh(13 - t) * np.exp(-(((t - 13) / 5) ** 2)) + 1e-9
        sd = 0.35 + 0.6 * np.exp(-(((t - 12.5) / 2) ** 2))
        return np.exp(1.5 + 4.5 / (1 + np.exp(12.5 - t)) + sd * np.expm1(skew * z) / skew)

    rng = np.random.default_rng(0)
    t = np.r_[rng.uniform(6, 20, 1300), rng.uniform(20, 80, 2300)]
    fit = sg.auto_model({"t": t, "y": quantile(t, rng.normal(size=3600))}, "y", "t").fit()
    ages = np.array([11, 14, 16, 40])
    z = fit.zscores({"t": ages, "y": quantile(ages, stats.norm.ppf(0.97))})["z"]
    np.testing.assert_allclose(z, stats.norm.ppf(0.97), atol=0.45)


def test_two_ages_get_a_line():
    data = growth(200).assign(t=[1.0, 5.0] * 100)
    median = sg.auto_model(data, "y", "t").fit().mean({"t": [1.0, 5.0]})["estimate"]
    np.testing.assert_allclose(median, data.groupby("t")["y"].median(), rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "correlation", "chosen"),
    [
        (" + (1 | id)", None, "a random intercept"),
        ("", "car1(t | id)", "car1(t | id, clock=True)"),
        ("", "matern(t | id, nugget=True)", "matern(t | id, nugget=True, clock=True)"),
    ],
)
def test_the_process_is_chosen_from_the_data(effects, correlation, chosen, capsys):
    rows = pd.DataFrame({"id": np.arange(45).repeat(20), "t": np.tile(np.arange(20) / 4, 45)})
    rows["y"] = 20 + 2 * rows["t"] + np.random.default_rng(0).normal(size=len(rows))
    model, truth = known("y ~ t" + effects, rows, correlation=correlation)
    truth.draws.random_cov[:] = 1.0
    found = sg.auto_model(simulated(model, truth.draws), "y", "t", subject="id")
    assert f"BIC chose {chosen}," in capsys.readouterr().out
    assert found.correlation == (correlation and chosen)


def test_subjects_seen_once_are_no_subjects():
    with pytest.warns(sg.DataWarning, match="Each id has one row"):
        model = sg.auto_model(growth(100).assign(id=range(100)), "y", "t", subject="id")
    assert model.correlation is None and "id" not in model.formula


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("Y", "t"), "Did you mean 'y'"),
        (("y", "y"), "different columns"),
        (("y", 3), "names of columns"),
        (("y", "t", None, None, "rising"), "shape cannot be"),
    ],
)
def test_a_refusal_names_its_cause(arguments, message):
    with pytest.raises(sg.InputError, match=message):
        sg.auto_model(growth(50), *arguments)


@pytest.mark.slow
def test_soybeans_keep_positive_weights_and_share_their_sigma():
    rows = pd.read_csv(Path(__file__).parent / "data" / "soybean.csv")
    with recording(quiet=True):
        model = sg.auto_model(rows, "weight", "Time", by="Variety", subject="Plot")
        assert (model.fit().quantiles()["estimate"] > 0).all()
    assert "by=" not in model.sigma


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"step": 1}, {"censored": "below"}])
def test_subjects_with_intervals_get_a_model(options):
    rng, ids = np.random.default_rng(0), np.arange(60).repeat(3)
    t = rng.uniform(2, 12, 60)[ids] + np.tile([0, 1, 2], 60)
    y = 20 + 2 * t + 4 * (0.84 * rng.normal(size=60)[ids] + 0.55 * rng.normal(size=180))
    rows = pd.DataFrame({"id": ids, "t": t, "y": y.round(), "below": -1 * (y < 26)})
    rows["y"] = rows["y"] if "step" in options else y.clip(26)
    with recording(quiet=True):
        fit = sg.auto_model(rows, "y", "t", subject="id", **options).approximate(400, seed=1)
    median = fit.quantiles({"t": 8}, 0.5).iloc[0]
    assert abs(median["estimate"] - 36) < 3.5 * median["se"] < 4


@pytest.mark.slow
def test_a_candidate_for_the_subjects_that_fails_stops_nothing(monkeypatch):
    fit = trials.estimate

    def fails_for_matern(model, method):
        if "matern" in str(model.spec.arguments["correlation"]):
            raise ValueError("All-NaN slice encountered")
        return fit(model, method)

    monkeypatch.setattr(trials, "estimate", fails_for_matern)
    with recording(quiet=True) as messages:
        model = sg.auto_model(visits(30), "y", "t", subject="id")
    assert "matern" not in str(model.correlation)
    assert any("could not be fitted (All-NaN slice" in each for each in messages)


@pytest.mark.parametrize(("spread", "family"), [(0.7, "lms"), (0.1, "normal")])
def test_a_shape_that_bends_keeps_the_centiles_of_a_positive_measure_positive(spread, family):
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 10, 45)
    data = {"age": age, "y": np.sqrt(1 + age) * np.exp(rng.normal(0, spread, 45))}
    model = sg.auto_model(data, "y", "age", shape="increasing concave")
    assert model.family == family and model.formula.startswith("y ~")
    with pytest.warns(sg.DataWarning, match="45 rows are too few"):
        low = model.fit().quantiles({"age": [5.0]}, [0.03])["estimate"].item()
    # The SE of the log of that centile is about a third of the spread.
    assert np.log(low) == pytest.approx(np.log(6) / 2 - 1.881 * spread, abs=spread)
