import joblib
import numpy as np
import pandas as pd
import pytest
from growth_cases import CHICK_MEAN, chick_model

import bayes_srgca as sg
from bayes_srgca.engines.ml import search as ml_search


def curved(rows=300):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 10, rows)
    mean = np.interp(t, [0, 2.5, 5, 7.5, 10], [10, 20, 21, 32, 33])
    return pd.DataFrame({"t": t, "w": rng.uniform(size=rows), "y": rng.normal(mean, 0.2 + t / 10)})


def start(mean="s(t, 'increasing', degree=0, knots='even')", sigma="s(t, 'increasing')", **options):
    return sg.GrowthModel(f"y ~ {mean}", curved(), sigma, **options)


def test_bic_prefers_the_conditional_chick_model_then_the_marginal():
    found = sg.select(chick_model(), sigma_index=["1", "marginal_mean", "conditional_mean"])
    table = found.table
    assert table["sigma_index"].tolist() == ["conditional_mean", "marginal_mean", "1"]
    np.testing.assert_allclose(table["loglik"], [-2161.58, -2172.22, -2315.22], atol=0.05)
    assert table["n_parameters"].tolist() == [27, 27, 18]
    np.testing.assert_allclose(
        table["bic"], np.log(566) * table["n_parameters"] - 2 * table["loglik"]
    )
    assert "conditional_mean" in found.best.sigma and found.failures.empty
    assert found.estimate.bic == table.at[0, "bic"] and table.at[0, "delta"] == 0


@pytest.mark.slow
def test_the_true_sizes_are_found():
    options = {"df": range(2, 7), "degree": [0, 1], "sigma_df": [1, 3], "sigma_degree": 0}
    found = sg.select(start(), **options)
    assert len(found.table) == 20 and found.table["bic"].is_monotonic_increasing
    assert found.table.loc[0, list(options)].tolist() == [4, 0, 1, 0]
    row = found.table.iloc[7]
    assert sg.GrowthModel(row["formula"], curved(), row["sigma"]).fit("ml").bic == row["bic"]


@pytest.mark.slow
def test_the_default_search_varies_both_sizes():
    table = sg.select(start(sigma="s(t, 'increasing', df=8)")).table
    assert set(table["df"]) == {1, 2, 3, 4, 5} and set(table["sigma_df"]) == {2, 3, 4, 5, 6, 8}


@pytest.mark.slow
def test_criterion_and_method_have_an_effect():
    model = chick_model(sigma="s(marginal_mean, 'increasing')")
    by_aic = sg.select(model, sigma_df=range(3, 10), criterion="aic").table
    assert by_aic["aic"].is_monotonic_increasing and not by_aic["bic"].is_monotonic_increasing
    by_irls = sg.select(model, sigma_df=int(by_aic.at[0, "sigma_df"]), method="irls")
    assert by_irls.estimate.method == "irls"
    assert by_irls.table.at[0, "loglik"] < by_aic.at[0, "loglik"] - 1


def test_failures_keep_their_causes():
    with pytest.warns(sg.FitWarning, match="2 of 3 candidates could not be ranked"):
        found = sg.select(chick_model(sigma="1"), df=[1, 4, 30], degree=1)
    assert found.table["df"].tolist() == [4] and found.failures["df"].tolist() == [1, 30]
    assert "With degree=1, df" in found.failures.at[0, "cause"]
    assert "distinct" in found.failures.at[1, "cause"]
    assert "1 ranked, 2 failed" in repr(found) and "<table" in found._repr_html_()


def test_fits_that_did_not_converge_are_not_ranked(monkeypatch):
    monkeypatch.setattr(ml_search, "MAX_EVALUATIONS", 2)
    monkeypatch.setattr(ml_search, "TOLERANCE", -1.0)
    with pytest.raises(sg.InputError, match=r"None of the 2 candidates.*did not converge"):
        sg.select(start(), df=[3, 4])


def test_a_sigma_on_its_floor_cannot_win():
    t = np.arange(100) % 5
    data = {"t": t, "y": np.random.default_rng(0).normal(10 + 4 * t, t / 2)}
    model = sg.GrowthModel("y ~ t", data, "s(t, 'increasing', df=3)")
    with (
        pytest.warns(sg.FitWarning, match="Every value of 'y' at t 0 is the same"),
        pytest.warns(sg.FitWarning, match="on its floor"),
    ):
        found = sg.select(model, sigma_index=["t", "1"])
    assert found.best.sigma == "1" and found.failures["sigma_index"].tolist() == ["t"]


def test_only_the_best_model_issues_its_warnings():
    model = start(sigma="s(t, 'decreasing', df=2)")
    with pytest.warns(sg.FitWarning, match="against the shape") as caught:
        sg.select(model, df=[4, 8])
    assert len(caught) == 1
    table = sg.select(model, df=4, sigma_index=["t", "1"]).table
    assert table.at[0, "warnings"] == "" and "against the shape" in table.at[1, "warnings"]


def test_no_model_is_fitted_twice():
    model = start("s(t, 'increasing', degree=0, knots=[2.5, 5, 7.5])")
    table = sg.select(model, df=[3, 9], sigma_df=[2, 3], sigma_index=["t", "1", "t"]).table
    assert len(table) == 3 and (table["df"] == 4).all() and table["sigma_df"].isna().sum() == 1


def test_priors_and_time_carry_over():
    priors = sg.Priors(theta=2.0)
    model = start("s(w, 'free', df=2) + s(t, 'increasing')", priors=priors, time="t")
    best = sg.select(model, sigma_df=[2, 3]).best
    assert best.priors == priors and best._problem.spec.time == "t"


def test_column_names_with_spaces():
    data = curved().rename(columns={"t": "age in days"})
    model = sg.GrowthModel(
        "y ~ s(`age in days`, 'increasing', df=9)", data, "s(mean, 'increasing')"
    )
    assert len(sg.select(model, sigma_index=["age in days", "mean"]).table) == 2


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
def test_any_backend_gives_the_same_table(backend):
    with joblib.parallel_config(backend, n_jobs=2):
        table = sg.select(start(), df=[4, 5, 8]).table
    pd.testing.assert_frame_equal(table, sg.select(start(), df=[4, 5, 8]).table)


def test_a_backend_that_returns_its_results_as_a_list():
    with joblib.parallel_config("multiprocessing", n_jobs=1):
        table = sg.select(start(), df=[4, 5]).table
    pd.testing.assert_frame_equal(table, sg.select(start(), df=[4, 5]).table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": []}, "df is empty"),
        ({"df": [2.5]}, "whole number"),
        ({"df": range(1, 10**12)}, "whole number"),
        ({"df": [3] * 200, "sigma_df": [3] * 200}, "the limit is"),
        ({"sigma_index": "marginal"}, "Did you mean 'marginal_mean'"),
        ({"sigma_index": "w"}, "a column of the model"),
        ({"criterion": "loo"}, "criterion cannot be"),
        ({"method": "reml"}, "method cannot be"),
        ({"n_jobs": 0}, "n_jobs cannot be 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sg.InputError, match=message):
        sg.select(start(), **options)


def test_options_that_the_model_has_no_place_for():
    plain = start("t", "1")
    cases = {"nothing to select": {}, "has none": {"df": 3}, "no shape to vary": {"sigma_df": 3}}
    for message, options in cases.items():
        with pytest.raises(sg.InputError, match=message):
            sg.select(plain, **options)
    with pytest.raises(sg.InputError, match="takes a GrowthModel"):
        sg.select(CHICK_MEAN)
