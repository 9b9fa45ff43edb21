"""New rows, scored against a fit."""

import numpy as np
import pandas as pd
import pytest
from growth_cases import chick_bootstrap, chicks

import bayes_srgca as sg

TABLES = ["mean", "velocity", "quantiles", "predictive", "zscores"]


def results(table):
    return table.drop(columns=chicks().columns, errors="ignore").to_numpy(float)


@pytest.mark.parametrize("name", TABLES)
def test_a_row_gives_the_same_alone_as_among_others(name):
    call, rows = getattr(chick_bootstrap(), name), chicks().sample(6, random_state=0)
    alone = [call(form) for form in (rows.iloc[:1], rows.iloc[1], rows.iloc[2].to_dict(), rows[3:])]
    np.testing.assert_allclose(results(pd.concat(alone)), results(call(rows)), rtol=1e-7)


def test_a_row_scores_the_same_at_fit_time_as_later():
    fit, rows = chick_bootstrap(), chicks().query("Diet == 3 and Time > 15")
    np.testing.assert_allclose(results(fit.zscores(rows)), results(fit.zscores().loc[rows.index]))


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.drop(columns="Chick"),
        lambda d: d.assign(Chick="never seen"),
        lambda d: d.assign(Chick=None),
        lambda d: d.assign(Diet=pd.Categorical(d["Diet"], [4, 2, 9])),
        lambda d: d.astype({"Diet": str}),
        lambda d: d.astype({"Diet": float}),
    ],
)
def test_subjects_and_the_order_of_levels_do_not_matter(change):
    fit, rows = chick_bootstrap(), chicks().query("Diet in [2, 4]")[::40]
    np.testing.assert_array_equal(results(fit.zscores(change(rows))), results(fit.zscores(rows)))
    curves = fit.quantiles(change(rows).drop(columns="weight"))
    np.testing.assert_array_equal(results(curves), results(fit.quantiles(rows)))


@pytest.mark.parametrize("name", TABLES)
def test_a_row_with_a_missing_value_stays_with_empty_results(name):
    call = getattr(chick_bootstrap(), name)
    rows = pd.DataFrame(
        {"Diet": [1, None, 2, 3], "Time": [None, 4, 4, 8], "weight": [50, 50, 60, 90]}
    )
    table = call(rows)
    column = "z" if name == "zscores" else "estimate"
    values = table[column].to_numpy().reshape(4, -1)
    assert np.isnan(values[:2]).all()
    np.testing.assert_allclose(values[2:].ravel(), call(rows[2:])[column])
    assert call(rows[:2])[column].isna().all()
    assert list(call(rows[:0]).columns) == list(table.columns)


def test_missing_values_in_a_forecast_stay_and_those_in_its_history_are_counted():
    fit, history = chick_bootstrap(), chicks().query("Chick == 1 and Time < 9").astype(float)
    expected = fit.forecast(history[1:], {"Time": [12]}, 0.5)["estimate"].item()
    history.loc[0, "weight"] = np.nan
    with pytest.warns(sg.DataWarning, match="1 rows with missing values"):
        table = fit.forecast(history, {"Time": [None, 12]}, 0.5)
    np.testing.assert_allclose(table["estimate"], [np.nan, expected])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"Diet": [1, 5], "Time": [2, 2], "weight": [50, 50]}, "'Diet' has '5' in row 1"),
        ({"Diet": 1, "Time": 2}, "no column 'weight'"),
        ({"Diet": 1, "time": 2, "weight": 50}, "Did you mean 'time'"),
        ({"Diet": 1, "Time": 2, "weight": "50 g"}, "'50 g'"),
    ],
)
def test_unusable_new_rows_are_explained(new, message):
    with pytest.raises(sg.InputError, match=message):
        chick_bootstrap().zscores(new)


def test_a_value_that_would_overflow_gets_no_score():
    with pytest.warns(sg.DataWarning, match=r"cannot give the value 1e\+300 .* row 0"):
        scores = chick_bootstrap().zscores({"Diet": 1, "Time": 2, "weight": [1e300, 50]})
    assert scores["z"].isna().tolist() == [True, False]


def test_a_column_named_like_a_result_is_kept():
    table = chick_bootstrap().zscores({"Diet": 1, "Time": 2, "weight": 50, "z": "mine"})
    assert table["z_input"].item() == "mine"


def test_beyond_the_fitted_range_the_mean_goes_straight_on_and_sigma_stays():
    data = sg.datasets.simulated_pancreas(300)
    fit = sg.GrowthModel(
        "length ~ s(days, 'increasing concave', df=3)", data, "s(days, 'increasing', df=2)"
    ).fit()
    end = {"days": data["days"].max()}
    with pytest.warns(sg.DataWarning, match="'days' is beyond the fitted range"):
        far = fit.quantiles({"days": end["days"] + 50})
    rise = 50 * fit.velocity(end)["estimate"].item()
    np.testing.assert_allclose(far["estimate"], fit.quantiles(end)["estimate"] + rise)


@pytest.mark.parametrize("weight", [-1e9, 0, 1e4, 1e99])
def test_an_absurd_value_scores_far_out_on_the_right_side(weight):
    z = chick_bootstrap().zscores({"Diet": 1, "Time": 2, "weight": weight})["z"].item()
    assert np.sign(weight - 50) * z > 6
