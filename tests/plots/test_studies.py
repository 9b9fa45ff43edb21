"""Plots of fits with limits, covariates, sites, weights and a lasting effect."""

from functools import cache

import numpy as np
import pytest
from check_cases import serial_cohort, serial_model
from numpy.testing import assert_allclose
from plot_cases import (
    LIMIT,
    censored_fit,
    covariate_model,
    curves,
    legend,
    marks,
    site_fit,
    titles,
    visits,
    with_limit,
)

import bayes_srgca as sg

DATA = visits()


@cache
def covariate_fit():
    return covariate_model().fit()


def test_censored_rows_are_triangles_and_the_curves_below_their_limit_are_dotted():
    figure = censored_fit().plot_quantiles(probs=[0.03, 0.97], checks=False)
    (ax,), low = figure.axes, DATA["y"] < LIMIT
    assert sorted(map(tuple, marks(ax, "v"))) == [(age, LIMIT) for age in sorted(DATA["age"][low])]
    assert len(marks(ax)) == (~low).sum()
    assert "below the limit of 2: the curves are extrapolated" in legend(figure)
    (dotted,), solid = curves(ax, [":"]), curves(ax)[0]
    x, y = dotted.get_data()
    assert np.nanmax(y) == LIMIT == np.nanmin(solid.get_ydata())
    crossing = censored_fit().quantiles({"age": x[y == LIMIT]}, 0.03)["estimate"]
    assert_allclose(crossing, [LIMIT], rtol=1e-3)


def test_a_censored_visit_is_a_triangle_and_enters_the_forecast_as_censored():
    fit, rows = censored_fit(), with_limit(DATA)
    history = rows[rows["id"] == rows["id"][rows["y"] == "<2"].iloc[0]].head(1)
    (ax,) = fit.plot_forecast(history, {"age": [4.0]}, 0.5).axes
    assert marks(ax, "v").tolist() == [[history["age"].iloc[0], LIMIT]]
    censored, exact = (
        fit.forecast(each, {"age": [4.0]}, 0.5)["estimate"][0]
        for each in (history, history.assign(y=LIMIT, y_censored=0))
    )
    assert curves(ax)[-1].get_ydata()[-1] == pytest.approx(censored) and censored < 0.98 * exact


def test_the_curves_hold_a_covariate_at_its_typical_value_and_say_so():
    fit = covariate_fit()
    for figure, table in (
        (fit.plot_quantiles(probs=0.9, checks=False), lambda rows: fit.quantiles(rows, 0.9)),
        (fit.plot_sigma(), fit.sigma),
        (fit.plot_velocity(), fit.velocity),
    ):
        assert titles(figure) == [f"sex = {sex}, typical height for each age" for sex in "fm"]
        x, y = curves(figure.axes[1])[-1].get_data()
        rows = fit.state.spec.extent.rows_at(1, x)
        assert_allclose(rows["height"], 80 + 6 * x, atol=6)
        assert_allclose(y, table(rows)["estimate"])
    assert "velocity, if height did not change" in legend(figure)


def test_the_centiles_along_a_covariate(tmp_path):
    fit = covariate_fit()
    fit.save(tmp_path / "fit.nc", include_data=False)
    for each in (sg.load(tmp_path / "fit.nc"), fit):
        figure = each.plot_covariate(at=[2, 10], probs=0.9)
        assert titles(figure) == [f"sex = {s}, age = {age}" for s in "fm" for age in (2, 10)]
        x, y = curves(figure.axes[3])[0].get_data()
        assert 115 < x[0] < 135 < 145 < x[-1] < 165  # about 140, with an SD of 5
        assert_allclose(y, fit.quantiles({"sex": "m", "age": 10, "height": x}, 0.9)["estimate"])
    near = DATA.query("sex == 'm' and 7.5 < age")[["height", "y"]].to_numpy()
    assert set(map(tuple, marks(figure.axes[3]))) < set(map(tuple, near))
    assert len(fit.plot_covariate("height", probs=0.5, data=False).axes) == 6


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: covariate_fit().plot_covariate("heigth"), "Did you mean 'height'"),
        (lambda: covariate_fit().plot_covariate(at=[]), "one or more ages"),
        (lambda: censored_fit().plot_covariate(), "needs a numeric predictor besides 'age'"),
        (
            lambda: (
                sg.GrowthModel("log(y) ~ age + height + wt", DATA, time="age")
                .fit()
                .plot_covariate()
            ),
            "Name one",
        ),
        (lambda: covariate_fit().plot_sites(), r"no plot_sites\(\)"),
    ],
)
def test_bad_requests_are_refused(call, words):
    with pytest.raises(sg.InputError, match=words):
        call()


def test_a_comparison_draws_a_sigma_of_several_terms_for_each_group():
    fit = covariate_fit()
    ax = sg.plot_comparison(fit, covariate_model().approximate(50, seed=1)).axes[-2]
    grid = fit.state.spec.grid(density=4)
    for sex, line in zip("fm", curves(ax, ["-"]), strict=True):
        table = fit.sigma(grid[grid["sex"] == sex])
        assert_allclose(line.get_xydata(), table[["age", "estimate"]])


def test_the_chart_is_the_typical_sites_unless_new_names_one():
    fit = site_fit()
    figure = fit.plot_quantiles(probs=0.5, checks=False)
    assert (titles(figure), legend(figure)[0]) == (["typical site"], "data, at any site")
    figure = fit.plot_quantiles({"age": [1, 11] * 2, "site": [0, 0, 5, 5]}, 0.5, checks=False)
    assert titles(figure) == ["site = 0", "site = 5"]
    lowest, highest = (curves(ax)[0].get_ydata() for ax in figure.axes)
    assert (highest > 1.5 * lowest).all()
    assert_allclose(highest, fit.quantiles({"age": [1, 11], "site": 5}, 0.5)["estimate"])
    assert len(marks(figure.axes[1])) == len(DATA.query("site == 5 and 1 <= age <= 11"))


def test_a_subjects_chart_is_that_of_its_site():
    history, rows = DATA.query("id == 5").head(2), {"age": [11.0], "site": 5}
    reference, fan = curves(site_fit().plot_forecast(history, {"age": [11.0]}, 0.9).axes[0])
    expected = site_fit().quantiles(rows, 0.9), site_fit().forecast(history, rows, 0.9)
    assert_allclose(
        [reference.get_ydata()[-1], fan.get_ydata()[-1]], [t["estimate"][0] for t in expected]
    )


def test_the_sites_are_drawn_in_the_order_of_their_shifts():
    controls = visits(2).query("site == 4 and 0.5 < age < 11.5").assign(site="_new $")
    fit = site_fit().with_sites(controls)
    figure, table = fit.plot_sites(0.8), fit.site_effects(0.8).sort_values("shift")
    names = [text.get_text() for text in figure.axes[0].get_yticklabels()]
    assert names == [
        f"{site} ({rows})" for site, rows in zip(table["site"], table["rows"], strict=True)
    ]
    for ax, effect in zip(figure.axes, ("shift", "scale"), strict=True):
        assert_allclose(marks(ax)[:, 0], table[effect][~table["added"]])
        assert_allclose(marks(ax, "D")[:, 0], table[effect][table["added"]])
        ends = np.array(ax.collections[0].get_segments())[..., 0]
        assert_allclose(ends, table[[f"{effect}_lower", f"{effect}_upper"]][~table["added"]])


def test_a_trajectory_runs_through_the_history_with_or_without_a_forecast():
    data = serial_cohort(1, 40)
    data["size"] += np.random.default_rng(1).normal(0, 2, 40)[data["id"]]
    fit = serial_model(data, "car1(age | id, lasting=True)").fit()
    history = data.query("id == 7")
    for past, forecast in ((history.head(2), True), (history, False)):
        figure = fit.plot_forecast(past, history.tail(1), trajectory=True)
        x, y = curves(figure.axes[0], ["-."])[0].get_data()
        assert (x[0], x[-1]) == tuple(history["age"].iloc[[0, -1]])
        assert_allclose(y, fit.trajectory(past, {"age": x})["estimate"])
        assert ("forecast median" in legend(figure)) == forecast


def test_the_residuals_of_censored_rows_are_triangles_below_their_limits():
    with pytest.warns(sg.DataWarning, match="censored"):
        fit = sg.GrowthModel("log(y) ~ age", with_limit(DATA)).fit()
    figure = fit.plot_diagnostics(groups=1)
    fitted, residual = marks(figure.axes[0], "v").T
    assert len(fitted) == (DATA["y"] < LIMIT).sum() and (fitted + residual < np.log(LIMIT)).all()
    assert "censored, at a random place below its limit" in legend(figure)


def test_a_surveys_worm_is_weighted():
    # A normal population, of which the upper half is sampled four times as often
    rng = np.random.default_rng(1)
    z = rng.standard_normal(800)
    z = z[(z > 0) | (rng.random(800) < 0.25)]
    data = {"age": rng.uniform(0, 10, len(z)), "y": 10 + z, "wt": np.where(z > 0, 1.0, 4.0)}
    fit = sg.GrowthModel("y ~ age", data, weights="wt").fit()
    normal, worm = marks(fit.plot_diagnostics(groups=1).axes[-1]).T
    middle, scores = len(z) // 2, fit.zscores()["z"]
    expected = np.quantile(scores, 0.5, weights=data["wt"], method="inverted_cdf")
    assert worm[middle] + normal[middle] == pytest.approx(expected, abs=0.03)
    assert scores.median() > expected + 0.3
    assert legend(fit.plot_quantiles(checks=False))[0] == "unweighted data"


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"step": 1, "bounds": (0, 12)},
        {"site": "site"},
        {"weights": "wt", "cluster": "psu", "strata": "stratum"},
    ],
    ids=["score", "sites", "survey"],
)
def test_every_plot_is_drawn(options):
    data = DATA.assign(y=DATA["y"].round().clip(0, 12)) if "step" in options else DATA
    formula = f"{'y' if 'step' in options else 'log(y)'} ~ age + (1 | id)"
    fit = sg.GrowthModel(formula, data, **options).approximate(50, seed=1)
    for figure in (
        fit.plot_quantiles(subjects=True),
        fit.plot_sigma(),
        fit.plot_velocity(),
        fit.plot_correlation(),
        fit.plot_diagnostics(groups=2),
        fit.plot_forecast(data.head(2), trajectory=True),
    ):
        figure.draw_without_rendering()
        assert np.isfinite(figure.axes[0].dataLim.bounds).all()
