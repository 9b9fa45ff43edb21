import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from check_cases import (
    chick_bootstrap,
    chick_fit,
    cohort,
    cohort_model,
    cross_section,
    cross_section_model,
)
from matplotlib import pyplot
from matplotlib.text import Text
from plot_cases import curves, legend, marks, titles
from scipy.special import ndtr

import bayes_srgca as sg
from bayes_srgca.plots.canvas import band_name
from bayes_srgca.results.probs import ordinal, percent

CHICK = sg.datasets.chickweight().query("Chick == 24")


def render(figure):
    image = io.BytesIO()
    figure.savefig(image, format="raw", dpi=40)
    return image.getvalue()


def test_the_chart_shows_the_table_and_each_groups_data():
    fit = chick_bootstrap("marginal")
    figure = fit.plot_quantiles(level=0.8, bands="all", checks=False)
    assert titles(figure) == [f"Diet = {diet}" for diet in range(1, 5)]
    assert legend(figure) == ["data", "quantile curve", "80% confidence band of the curve"]
    assert (figure.axes[2].get_xlabel(), figure.axes[2].get_ylabel()) == ("Time", "weight")
    for diet, ax in enumerate(figure.axes, 1):
        own = fit.data.query(f"Diet == {diet}")[["Time", "weight"]].to_numpy()
        assert sorted(map(tuple, marks(ax))) == sorted(map(tuple, own))
        times = curves(ax)[0].get_xdata()
        assert set(times) >= set(fit.state.spec.grid().query(f"Diet == {diet}")["Time"])
        parts = fit.quantiles({"Diet": diet, "Time": times}, level=0.8).groupby("prob")
        names = ["3rd", "15th", "50th", "85th", "97th"]
        for (_, rows), line, band, name, expected in zip(
            parts, curves(ax), ax.collections, ax.texts, names, strict=True
        ):
            np.testing.assert_allclose(line.get_xydata(), rows[["Time", "estimate"]])
            heights = band.get_paths()[0].vertices[:, 1]
            np.testing.assert_allclose(np.unique(heights), np.unique(rows[["lower", "upper"]]))
            assert name.get_text() == expected
            assert name.xy[1] == pytest.approx(rows["estimate"].iloc[-1])


def test_subjects_and_the_predictive_interval_have_their_own_entries():
    fit = chick_bootstrap("marginal")
    new = pd.DataFrame({"Diet": 3, "Time": [21, 0, 10]})
    figure = fit.plot_quantiles(new, 0.5, data=False, subjects=True, predictive=0.9, checks=False)
    assert legend(figure) == [
        "fitted curve of each Chick",
        "quantile curve",
        "95% confidence band of the curve",
        "90% predictive interval for a new subject",
    ]
    (ax,) = figure.axes
    expected = fit.predictive(new.sort_values("Time"), 0.95)["estimate"]
    np.testing.assert_allclose(curves(ax, [":"])[1].get_ydata(), expected)
    chick = fit.residuals().query("Chick == 31")[["Time", "fitted"]]
    np.testing.assert_allclose(ax.collections[0].get_segments()[0], chick)


@pytest.mark.parametrize("probs", ["uk90", np.linspace(0.01, 0.99, 60)], ids=["nine", "sixty"])
def test_labels_never_collide(probs):
    figure = cross_section_model(cross_section(1)).fit().plot_quantiles(probs=probs)
    for size in [(6, 4), (3, 2.2)]:
        figure.set_size_inches(size)
        figure.draw_without_rendering()
        shown = [text for text in figure.axes[0].texts if text.get_visible()]
        boxes = [Text.get_window_extent(text) for text in shown]
        assert len(boxes) >= 9
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
        assert all(figure.bbox.contains(box.x1, box.y1) for box in boxes)


def test_percentages_are_short_but_never_0_or_100():
    shares = [0.5, 0.03, 0.1, 0.00383, 0.9999, 1e-6]
    assert list(map(percent, shares)) == ["50%", "3%", "10%", "0.4%", "99.99%", "0.0001%"]


def test_centiles_are_named_as_on_printed_charts():
    nine = ["0.4th", "2nd", "9th", "25th", "50th", "75th", "91st", "98th", "99.6th"]
    assert list(map(ordinal, ndtr(np.arange(-4, 5) * 2 / 3))) == nine
    shares = [0.01, 0.025, 0.11, 0.13, 0.22]
    assert list(map(ordinal, shares)) == ["1st", "2.5th", "11th", "13th", "22nd"]


def test_an_estimate_shared_without_data_has_only_curves(tmp_path):
    chick_fit("conditional").save(tmp_path / "fit.nc", include_data=False)
    fit = sg.load(tmp_path / "fit.nc")
    assert legend(fit.plot_quantiles()) == ["quantile curve"]
    assert legend(fit.plot_sigma()) == ["error SD"]
    assert titles(fit.plot_forecast(CHICK.head(4))) == ["Chick = 24"]
    for call in (fit.plot_diagnostics, lambda: fit.plot_quantiles(subjects=True)):
        with pytest.raises(sg.InputError, match="with_data"):
            call()


def test_posterior_and_prior_bands_are_named_as_such():
    posterior = cross_section_model(cross_section(0, rows=150)).approximate(50, seed=1)
    assert "approximate 95% credible band of the curve" in legend(posterior.plot_quantiles())
    sampled = replace(posterior.state, info=posterior.state.info | {"method": "nuts"})
    assert band_name(sampled, 0.95) == "95% credible band"
    prior = cross_section_model(posterior.data, "log(size)").sample_prior(100, seed=1)
    figure = prior.plot_quantiles()
    assert "95% prior band of the curve" in legend(figure)
    assert figure.axes[0].get_yscale() == "log"
    assert legend(prior.plot_sigma()) == ["error SD", "95% prior band"]
    with pytest.raises(sg.InputError, match="not a fit"):
        prior.plot_diagnostics()


def test_covariates_are_stated_and_make_panels_only_where_times_repeat():
    data = cross_section(1).assign(bmi=np.arange(400) % 5 + 20.0)
    fit = sg.GrowthModel("log(size) ~ s(age, 'increasing') + bmi", data).fit()
    figure = fit.plot_quantiles()
    assert (titles(figure), legend(figure)[0]) == (["bmi = 22"], "data, at any bmi")
    assert marks(figure.axes[0])[:, 1].max() == data["size"].max()
    crossed = {"age": [1, 9, 1, 9], "bmi": [20, 20, 24, 24]}
    assert titles(fit.plot_quantiles(crossed)) == ["bmi = 20", "bmi = 24"]
    assert titles(fit.plot_quantiles({"age": [1, 9], "bmi": [20, 24]})) == ["bmi = 20 to 24"]


def test_many_groups():
    data = cross_section(1, 1010).assign(site=[f"s{row % 101:03}" for row in range(1010)])
    fit = sg.GrowthModel("size ~ age + site", data).fit()
    with pytest.raises(sg.InputError, match="new="):
        fit.plot_quantiles()
    with pytest.raises(sg.InputError, match="101 panels"):
        fit.plot_quantiles(data)
    assert len(fit.plot_quantiles(data.query("site < 's013'"), checks=False).axes) == 13


def test_sigma_has_a_panel_for_each_level():
    data = cross_section(1).assign(sex=["f", "m"] * 200)
    fit = cross_section_model(data, sigma="s(age, 'increasing', df=3, by=sex)").fit()
    figure = fit.plot_sigma()
    assert titles(figure) == ["sex = f", "sex = m"]
    x, y = curves(figure.axes[1])[0].get_data()
    np.testing.assert_allclose(y, fit.sigma(x).query("sex == 'm'")["estimate"])
    assert np.ptp(curves(chick_fit(None).plot_sigma().axes[0])[0].get_ydata()) == 0


def test_velocity_jumps_at_a_knot():
    fit = chick_fit(None)
    x, y = curves(fit.plot_velocity().axes[0])[1].get_data()
    np.testing.assert_allclose(y, fit.velocity({"Diet": [1] * len(x), "Time": x})["estimate"])
    assert np.diff(x)[np.abs(np.diff(y)) > 1e-6].max() < 1e-6


def test_diagnostics_show_the_residuals_and_the_worms():
    fit = cohort_model(cohort(1)).fit("ml")
    residual, quantile, young, _ = fit.plot_diagnostics(groups=[4]).axes
    table = fit.residuals()
    np.testing.assert_allclose(marks(residual), table[["fitted", "residual"]])
    np.testing.assert_allclose(marks(quantile)[:, 1], np.sort(table["standardized"]))
    np.testing.assert_allclose(marks(young).sum(axis=1), np.sort(fit.zscores().query("age < 4").z))


@pytest.mark.filterwarnings("ignore:.* rows looks? wild")
def test_an_outlier_does_not_flatten_the_worms():
    data = cross_section(1)
    data.loc[0, "size"] += 25
    figure = cross_section_model(data).fit().plot_diagnostics()
    assert figure.axes[-1].get_ylim() == (-2, 2)
    assert "off the scale" in legend(figure)


def test_the_forecast_is_that_of_the_history_alone():
    fit, history = chick_fit("conditional"), CHICK.query("Time <= 6")
    figure = fit.plot_forecast(history, CHICK.query("6 < Time <= 16"), probs=0.1)
    assert "later visit" in legend(figure)
    x, y = curves(figure.axes[0])[-1].get_data()
    assert (x[0], x[-1]) == (6, 16)
    np.testing.assert_allclose(y, fit.forecast(history, {"Time": x}, 0.1)["estimate"])
    assert titles(fit.plot_forecast(history.drop(columns="Chick"))) == [""]


def test_the_comparison_marks_only_disagreements():
    marked = "the curves disagree here"
    for index in ("marginal", "conditional"):
        figure = sg.plot_comparison(chick_fit(index, "ml"), chick_bootstrap(index))
        assert (marked in legend(figure)) == (index == "marginal")
    assert titles(figure)[-3:] == ["Quantiles, Diet = 4", "Error SD", "Parameters"]
    assert titles(sg.plot_comparison(chick_fit(None), chick_bootstrap("marginal")))[-2:] == [
        "Quantiles, Diet = 4",
        "Parameters",
    ]


def test_a_fit_that_did_not_converge_says_so():
    state = chick_fit(None).state
    assert not chick_fit(None).plot_sigma().get_suptitle()
    stuck = sg.Estimate(replace(state, info=state.info | {"converged": False}))
    assert "did not converge" in stuck.plot_sigma().get_suptitle()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.plot_quantiles(predictive=90), "between 0 and 1"),
        (lambda fit: fit.plot_quantiles({"Diet": [1], "Time": [3]}), "two or more"),
        (lambda fit: fit.plot_quantiles({"Time": [3, 4]}), "Diet"),
        (lambda fit: fit.plot_forecast(CHICK), "nothing to forecast"),
        (lambda fit: fit.plot_forecast(CHICK, CHICK.assign(Chick=1)), "no complete visit"),
        (
            lambda _: sg.GrowthModel("weight ~ Time", CHICK).fit().plot_quantiles(subjects=True),
            "id",
        ),
    ],
)
def test_bad_requests_are_refused(call, words):
    with pytest.raises(sg.InputError, match=words):
        call(chick_fit(None))


@pytest.mark.slow
def test_users_text_stays_text_and_no_global_state_changes():
    bad = "$x^$"  # not valid as mathematics
    data = cohort(1, 30).assign(arm=lambda d: np.where(d["id"] % 2, f"_a{bad}", f"_b{bad}"))
    data = data.rename(columns=lambda name: f"_{name}{bad}")
    size, age, who, arm = (f"`_{name}{bad}`" for name in ("size", "age", "id", "arm"))
    formula = f"{size} ~ s({age}, 'increasing', df=3) + {arm} + (1 | {who})"
    fit = sg.GrowthModel(formula, data, f"s({age}, 'increasing', df=2, by={arm})").fit("ml")
    before = mpl.rcParams.copy(), pyplot.get_fignums()
    for figure in (
        fit.plot_quantiles(subjects=True),
        fit.plot_sigma(),
        fit.plot_velocity(),
        fit.plot_diagnostics(groups=2),
        fit.plot_forecast(data.head(3)),
        sg.plot_comparison(fit, fit.bootstrap(5, seed=1, progress=False)),
    ):
        render(figure)
        assert any(f"_age{bad}" in text.get_text() for text in figure.findobj(Text))
    assert (mpl.rcParams.copy(), pyplot.get_fignums()) == before


def test_threads_draw_the_same_picture():
    fit = cross_section_model(cross_section(1, 100)).fit()
    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(lambda _: render(fit.plot_quantiles()), range(3)))) == 1


def test_show_hands_the_figure_to_pyplot(monkeypatch):
    monkeypatch.setitem(mpl.rcParams, "backend", "agg")
    shown, figure = [], chick_fit(None).plot_sigma()
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure.show()
    pyplot.close(figure)
    assert shown == [figure]


@pytest.mark.slow
def test_a_notebook_shows_a_figure_exactly_once(tmp_path):
    nbformat = pytest.importorskip("nbformat")
    pytest.importorskip("nbclient")
    cells = [
        "import bayes_srgca as sg, sys\n"
        "fit = sg.GrowthModel('length ~ days', sg.datasets.simulated_pancreas()).fit()\n"
        "assert 'matplotlib' not in sys.modules",
        "fit.plot_quantiles()",
        "import matplotlib.pyplot as plt\nplt.plot([1]);",
        "fit.plot_quantiles()",
        "figure = fit.plot_quantiles()",
        "figure.show()",
    ]
    path = tmp_path / "cells.ipynb"
    nbformat.write(
        nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells))), path
    )
    run = "import nbclient, nbformat as f; f.write(nbclient.execute(f.read({0!r}, 4)), {0!r})"
    subprocess.run([sys.executable, "-c", run.format(str(path))], check=True)
    images = [
        sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in nbformat.read(path, 4).cells
    ]
    assert images == [0, 1, 1, 1, 0, 1]
