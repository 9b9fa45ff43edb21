"""The plots that compare groups show the tables' numbers."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plot_cases import curves, legend, titles

import bayes_srgca as sg


@cache
def model():
    cells = [["$a$", "_b", "c"], ["f", "m"], np.linspace(0, 10, 30)]
    rows = pd.MultiIndex.from_product(cells, names=["arm", "sex", "t"]).to_frame(index=False)
    noise = np.random.default_rng(0).normal(size=len(rows))
    rows["y"] = 20 + rows["t"] * np.where(rows["arm"] == "c", 2, 1) + noise
    return sg.GrowthModel("y ~ arm * t + sex", rows)


@cache
def fit():
    return model().approximate(500, seed=1)


@pytest.mark.parametrize("ratio", [False, True])
def test_the_marks_are_where_the_simultaneous_band_excludes_no_difference(ratio):
    figure = fit().plot_contrast("arm", ratio=ratio, average=True)
    rows = fit().contrast("arm", ratio=ratio, simultaneous=True, average=True).query("arm == 'c'")
    assert titles(figure) == ["arm = _b", "arm = c"]
    assert "simultaneous approximate 95% credible band" in legend(figure)
    null, curve, marks = figure.axes[1].lines
    assert null.get_ydata()[0] == ratio
    assert_allclose(curve.get_ydata(), rows["estimate"])
    marked = np.isfinite(marks.get_ydata())
    assert marked.tolist() == (rows["lower"] > ratio).tolist() and 0 < marked.mean() < 1
    assert "$a$" in figure.get_supylabel()
    figure.draw_without_rendering()


def test_an_estimate_has_no_band_and_no_marks():
    figure = model().fit().plot_contrast("arm", {"t": [0, None, 10]})
    assert legend(figure) == ["difference"] and len(figure.axes) == 4


def test_a_covariate_may_be_called_baseline():
    rows = model().data.assign(baseline=np.arange(180.0) % 7)
    figure = sg.GrowthModel("y ~ arm * t + baseline", rows).fit().plot_contrast("arm")
    assert titles(figure) == ["arm = _b, baseline = 3", "arm = c, baseline = 3"]
    with pytest.raises(sg.InputError, match="Rename yours"):
        sg.GrowthModel("y ~ C(baseline) + t", rows).fit().plot_contrast("baseline")


def test_overlaid_levels_share_a_panel():
    figure = fit().plot_quantiles(probs=[0.1, 0.5], overlay="arm")
    assert titles(figure) == ["sex = f", "sex = m"]
    assert legend(figure)[:3] == ["arm = $a$", "arm = _b", "arm = c"]
    medians = curves(figure.axes[1], ("-",))
    assert len({line.get_color() for line in medians}) == 3
    new = {"arm": "c", "sex": "m", "t": medians[2].get_xdata()}
    assert_allclose(medians[2].get_ydata(), fit().quantiles(new, 0.5)["estimate"])
    figure.draw_without_rendering()


def test_what_cannot_be_overlaid_is_refused():
    with pytest.raises(sg.InputError, match="overlay cannot be 't'"):
        fit().plot_quantiles(overlay="t")
    with pytest.raises(sg.InputError, match="does not go with"):
        fit().plot_quantiles(overlay="arm", predictive=0.9)
    many = sg.GrowthModel("y ~ C(k) + t", model().data.assign(k=np.arange(180) % 9)).fit()
    with pytest.raises(sg.InputError, match="9 levels, and only 7"):
        many.plot_quantiles(overlay="k")
