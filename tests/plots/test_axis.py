"""The axis of the response, and the marks for failed checks."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from check_cases import cross_section, cross_section_model
from plot_cases import censored_fit, curves, legend, visits, with_limit

import bayes_srgca as sg
from bayes_srgca.plots import Look
from bayes_srgca.plots.layers import Chart
from bayes_srgca.plots.panels import Trace

FAILS = "ages at which a check fails"


def lognormal(slope, sd):
    rng = np.random.default_rng(1)
    age = rng.uniform(0, 10, 200)
    return pd.DataFrame({"age": age, "y": np.exp(slope * age + rng.normal(0, sd, 200))})


@cache
def hormone():
    return sg.GrowthModel("log(y) ~ age", lognormal(0.6, 0.2)).fit()


def scale(figure):
    return figure.axes[0].get_yscale()


@pytest.mark.parametrize(
    ("slope", "sd", "expected"), [(0.6, 0.2, "log"), (0.0, 0.6, "log"), (0.3, 0.15, "linear")]
)
def test_a_wide_range_or_a_strong_skew_gets_a_log_axis(slope, sd, expected):
    fit = sg.GrowthModel("log(y) ~ age", lognormal(slope, sd)).fit()
    assert scale(fit.plot_quantiles(checks=False)) == expected


@pytest.mark.filterwarnings("ignore:.* rows looks? wild")
def test_a_zero_or_two_bounds_keep_the_axis_linear():
    data = lognormal(0.6, 0.2)
    bounded = sg.GrowthModel("logit(y) ~ age", data, bounds=(0, 1000)).fit()
    data.loc[data["y"].idxmin(), "y"] = 0
    with_zero = sg.GrowthModel("log(y + 0.5) ~ age", data).fit()
    for fit in (bounded, with_zero):
        assert scale(fit.plot_quantiles(checks=False)) == "linear"
    assert "1 value below the axis, at 0" in legend(with_zero.plot_quantiles(yscale="log"))


def test_every_chart_of_the_response_takes_the_scale():
    history, table = (
        with_limit(visits()).query("id == 3 and age < 6"),
        sg.datasets.cdc("infant_head"),
    )
    second = hormone().bootstrap(5, seed=1, progress=False)
    for draw in (
        hormone().plot_quantiles,
        lambda **options: sg.plot_comparison(hormone(), second, **options),
        lambda **options: censored_fit().plot_forecast(history, **options),
        lambda **options: table.plot_quantiles({"Sex": 1, "Agemos": [1, 30]}, **options),
    ):
        assert [scale(draw(yscale=each)) for each in ("log", "linear")] == ["log", "linear"]
        with pytest.raises(sg.InputError, match="Did you mean 'log'"):
            draw(yscale="log10")


def test_a_log_axis_has_plain_numbers_and_needs_positive_curves():
    figure = hormone().plot_quantiles(checks=False)
    figure.draw_without_rendering()
    assert {"1", "10", "100"} < {text.get_text() for text in figure.axes[0].get_yticklabels()}
    negative = sg.GrowthModel("y ~ age", lognormal(0, 0.1).eval("y = -y")).fit()
    with pytest.raises(sg.InputError, match="above zero"):
        negative.plot_quantiles(yscale="log")


def test_a_wild_value_is_named_and_does_not_flatten_the_curves():
    data = cross_section(1).eval("size = size + 100")
    data.loc[data["age"].idxmax(), "size"] = 400
    with pytest.warns(sg.DataWarning, match="400"):
        figure = sg.GrowthModel("size ~ age", data).fit().plot_quantiles(checks=False)
    (ax,) = figure.axes
    assert "1 value above the axis, at 400" in legend(figure)
    assert ax.lines[-1].get_xdata().tolist() == [data["age"].max()]
    low, high = ax.get_ylim()
    assert low < data["size"].min() and data["size"].nlargest(2).iloc[1] < high
    assert np.ptp([line.get_ydata() for line in curves(ax)]) > 0.8 * (high - low)


def test_a_band_that_flares_at_one_end_does_not_flatten_the_curve():
    times = np.linspace(0, 10, 41)
    curve, flare = 10 + times[:, None], 0.1 + np.exp(3 * times[:, None] - 20)
    chart = Chart(Look(), [""], "age", "size")
    chart.fit_axes([Trace(times, curve, curve - flare, curve + flare)])
    low, high = chart.axes[0].get_ylim()
    assert low < 10 and high > 21 and high - low < 16


def test_the_chart_marks_the_ages_and_the_group_that_fail():
    data = cross_section(1, 1600).assign(sex=["f", "m"] * 800)
    data.loc[data.eval("sex == 'm' and 4 < age < 5"), "size"] += 3
    formula = "size ~ sex + age + I(age**2)"
    fit = sg.GrowthModel(formula, data, "s(age, 'increasing', df=2)").fit()
    figure = fit.plot_quantiles()
    girls, boys = ([bar for bar in ax.patches if bar.get_hatch()] for ax in figure.axes)
    assert FAILS in legend(figure) and not girls
    assert any(3.5 < bar.get_x() < 4.5 < bar.get_x() + bar.get_width() < 5.5 for bar in boys)
    assert FAILS not in legend(fit.plot_quantiles({"sex": "m", "age": [9.8, 9.9]}))
    assert FAILS not in legend(fit.plot_quantiles(checks=False))


def test_a_sound_chart_has_no_mark_but_those_of_the_checks_that_it_is_given():
    fit = cross_section_model(cross_section(0, 150)).fit()
    checks = fit.check()
    assert FAILS not in legend(fit.plot_quantiles()) + legend(fit.plot_quantiles(checks=checks))
    checks.failed_ages = pd.DataFrame({"start": [2.0], "end": [3.0], "verdict": ["wrong"]})
    bar = fit.plot_quantiles(checks=checks).axes[0].patches[-1]
    assert (bar.get_x(), bar.get_width()) == (2, 1)
    with pytest.raises(sg.InputError, match="check"):
        fit.plot_quantiles(checks="no")
