"""The chart against the conventions of printed growth charts."""

import io
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from check_cases import chick_bootstrap, chick_fit, cross_section, cross_section_model
from matplotlib.colors import to_rgb
from plot_cases import legend

import bayes_srgca as sg


def centiles(ax):
    return [line for line in ax.lines if line.get_marker() == "None"]


def bars(ax):
    return [line.get_xydata().reshape(-1, 3, 2) for line in ax.lines if line.get_marker() == "_"]


@cache
def large():
    return cross_section_model(cross_section(1, 7000)).fit().bootstrap(20, seed=1, progress=False)


@pytest.mark.parametrize("probs", ["who", "cdc", "uk90"])
def test_neighbouring_centiles_differ_without_colour_and_are_labelled_in_every_panel(probs):
    two_diets = {"Diet": [1, 1, 2, 2], "Time": [0, 21, 0, 21]}
    figure = chick_fit(None).plot_quantiles(two_diets, probs, checks=False)
    figure.draw_without_rendering()
    for ax in figure.axes:
        looks = [(line.get_linestyle(), line.get_linewidth()) for line in centiles(ax)]
        assert all(one != two for one, two in pairwise(looks))
        assert looks == looks[::-1]
        assert sum(text.get_visible() for text in ax.texts) == len(looks)
        # WCAG's least contrast for graphics against white is 3.
        for line in centiles(ax):
            light = np.array(to_rgb(line.get_color())) ** 2.2 @ [0.2126, 0.7152, 0.0722]
            assert 1.05 / (light + 0.05) > 3


def test_bands_that_would_merge_become_bars_of_the_same_length():
    fit = chick_bootstrap("marginal")
    figure = fit.plot_quantiles()
    assert "the same, where bands would merge" in legend(figure)
    for diet, ax in enumerate(figure.axes, 1):
        assert (len(ax.collections), len(bars(ax))) == (3, 2)
        for prob, bar in zip([0.15, 0.85], bars(ax), strict=True):
            table = fit.quantiles({"Diet": diet, "Time": bar[:, 0, 0]}, prob)
            np.testing.assert_allclose(bar[:, :2, 1], table[["lower", "upper"]], rtol=0.005)
        lowest_line = min(line.get_zorder() for line in centiles(ax))
        assert all(band.get_zorder() < lowest_line for band in ax.collections)


def test_narrow_bands_are_all_shaded_and_can_be_left_out():
    (ax,) = large().plot_quantiles(checks=False).axes
    assert (len(ax.collections), len(bars(ax))) == (5, 0)
    (ax,) = large().plot_quantiles(bands="none", checks=False).axes
    assert (len(ax.collections), len(bars(ax))) == (0, 0)
    with pytest.raises(sg.InputError, match="auto"):
        large().plot_quantiles(bands="some")


def test_seven_thousand_points_lie_under_the_curves_in_a_pdf_of_vectors():
    figure, pdf = large().plot_quantiles(), io.BytesIO()
    points = next(line for line in figure.axes[0].lines if line.get_marker() == "o")
    assert len(points.get_xdata()) == 7000
    assert points.get_zorder() < min(line.get_zorder() for line in centiles(figure.axes[0]))
    figure.savefig(pdf, format="pdf")
    assert b"/Subtype /Image" not in pdf.getvalue()


def test_every_panel_has_scales_and_a_fine_grid():
    for ax in chick_fit(None).plot_quantiles(checks=False).axes:
        for axis in (ax.xaxis, ax.yaxis):
            assert all(tick.label1.get_visible() for tick in axis.get_major_ticks())
            assert sum(tick.gridline.get_visible() for tick in axis.get_minor_ticks()) > 12


def test_axes_carry_units():
    fit, names = chick_fit(None), {"xlabel": "Age (days)", "ylabel": "Weight ($, g)"}
    history = fit.data.query("Chick == 1 and Time < 8")
    for figure in (
        fit.plot_quantiles(**names),
        fit.plot_velocity(**names),
        fit.plot_sigma(**names),
        fit.plot_forecast(history, **names),
    ):
        assert any([ax.get_xlabel(), ax.get_ylabel()] == [*names.values()] for ax in figure.axes)


def test_a_curve_that_bends_sharply_shows_no_corners():
    age = np.random.default_rng(0).uniform(0, 4.5, 500) ** 2
    size = 1 - np.exp(-age / 0.4) + age / 20 + np.random.default_rng(1).normal(0, 0.02, 500)
    fit = sg.GrowthModel("size ~ s(age, 'free', df='auto')", {"age": age, "size": size}).fit()
    x, y = centiles(fit.plot_quantiles(probs=0.5, checks=False).axes[0])[0].get_data()
    dense = np.linspace(x[0], x[-1], 20_001)
    curve = fit.mean({"age": dense})["estimate"].to_numpy()
    # The distance across the curve, in a square panel that is 20 wide and 2 high.
    miss = (np.interp(dense, x, y) - curve) / 2 / np.hypot(1, 10 * np.gradient(curve, dense))
    assert np.abs(miss).max() < 0.1 / 350  # a tenth of a point, in a panel of five inches


def test_many_residuals_are_not_buried_under_their_limits():
    data = cross_section(1, 700).assign(sex=["f", "m"] * 350)
    data.loc[data["sex"] == "m", "size"] += np.random.default_rng(1).normal(0, 4, 350)
    fit = cross_section_model(data, sigma="s(age, 'increasing', df=2, by=sex)").fit()
    ax = fit.plot_diagnostics().axes[0]
    (points,) = (line for line in ax.lines if line.get_marker() != "None")
    np.testing.assert_allclose(points.get_xydata(), fit.residuals()[["age", "standardized"]])


def test_a_comparison_shows_the_parameters_that_differ_most():
    data = cross_section(1, 600).assign(site=[f"s{row % 40}" for row in range(600)])
    model = sg.GrowthModel("size ~ age + site", data, "s(age, 'increasing', df=2)")
    first, second = model.fit("ml"), model.fit().bootstrap(10, seed=1, progress=False)
    ax = sg.plot_comparison(first, second, {"site": "s0", "age": [1, 9]}).axes[-1]
    apart = (first.summary()["estimate"] - second.summary()["estimate"]) / second.summary()["se"]
    assert {text.get_text() for text in ax.get_yticklabels()} == set(apart.abs().nlargest(30).index)
    assert f"30 of {len(apart)}" in ax.get_title("left")


def test_a_band_with_no_upper_end_runs_off_the_chart_with_one_warning():
    rng = np.random.default_rng(1)
    age = rng.uniform(0, 10, 60)
    data = {"age": age, "size": (5 + age) / (1 + 0.25 * rng.standard_normal(60))}
    fit = sg.GrowthModel("size ~ age", data, "s(age, 'increasing', df=2)", family="lms")
    fit = fit.approximate(seed=1)
    with pytest.warns(sg.FitWarning, match="empty") as caught:
        (ax,) = fit.plot_quantiles(probs=[0.5, 0.996], bands="all").axes
    assert len(caught) == 1
    with pytest.warns(sg.FitWarning, match="empty"):
        table = fit.quantiles(fit.state.spec.grid(), 0.996)
    table = table.query("upper != upper and lower == lower")
    assert len(table)
    (outline,) = ax.collections[1].get_paths()
    assert set(table["age"]) <= {x for x, y in outline.vertices if y > ax.get_ylim()[1]}
