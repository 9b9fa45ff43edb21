import numpy as np
import pandas as pd
import pytest
from extended_cases import growth, known, median_scale, simulated
from scipy import stats

import bayes_srgca as sg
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


@pytest.mark.parametrize(("zeros", "response"), [(0, "log(y) ~"), (5, "log(y + ")])
def test_a_very_skewed_response_is_modelled_as_its_log(zeros, response):
    data = growth(600, shape=1.5)
    data.loc[data["y"].nsmallest(zeros).index, "y"] = 0
    model = sg.auto_model(data, "y", "t")
    assert model.formula.startswith(response)
    assert sg.auto_model(growth(600), "y", "t").formula.startswith("y ~")
    with recording(quiet=True):
        table = model.approximate(400, 1).quantiles({"t": [3.0, 9.0, 15.0]})
    truth = median_scale(table["t"]) * stats.gamma.ppf(table["prob"], 1.5) / 1.5
    assert ((table["estimate"] - truth).abs() < 4 * table["se"]).all()


def test_two_ages_get_a_line():
    data = growth(200).assign(t=[1.0, 5.0] * 100)
    median = sg.auto_model(data, "y", "t").fit().mean({"t": [1.0, 5.0]})["estimate"]
    np.testing.assert_allclose(median, data.groupby("t")["y"].median(), rtol=0.06)


@pytest.mark.parametrize(
    ("effects", "correlation", "chosen"),
    [
        (" + (1 | id)", None, "a random intercept"),
        ("", "car1(t | id)", "car1(t | id)"),
        ("", "matern(t | id, nugget=True)", "matern(t | id, nugget=True)"),
    ],
)
def test_the_process_is_chosen_from_the_data(effects, correlation, chosen, capsys):
    rows = pd.DataFrame({"id": np.arange(45).repeat(20), "t": np.tile(np.arange(20) / 4, 45)})
    rows["y"] = 20 + 2 * rows["t"] + np.random.default_rng(0).normal(size=len(rows))
    model, truth = known("y ~ t" + effects, rows, correlation=correlation)
    truth.draws.random_cov[:] = 1.0
    found = sg.auto_model(simulated(model, truth.draws), "y", "t", subject="id")
    assert f"BIC chose {chosen}," in capsys.readouterr().out
    assert found.correlation == correlation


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
