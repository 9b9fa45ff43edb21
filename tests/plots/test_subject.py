"""A subject's chart, and the correlation between its visits."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from check_cases import cohort, cohort_model, cross_section, cross_section_model
from matplotlib.collections import LineCollection

import bayes_srgca as sg


@cache
def fit():
    return cohort_model(cohort(1)).fit("ml")


@cache
def serial_fit():
    data = sg.datasets.chickweight()
    formula = "log(weight) ~ Diet + s(Time, 'increasing', df=3)"
    return sg.GrowthModel(formula, data, correlation="car1(Time | Chick)").fit()


def contours(ax):
    lines = ax.collections[1]
    return zip(lines.levels, (path.vertices for path in lines.get_paths()), strict=True)


def on_the_median(name, shifts):
    visits = pd.DataFrame({"id": name, "age": np.arange(len(shifts), dtype=float)})
    return visits.assign(size=fit().mean(visits)["estimate"] + shifts)


def rings(ax):
    found = [line.get_xydata() for line in ax.lines if line.get_fillstyle() == "none"]
    return found[0].tolist() if found else []


def test_a_surprise_is_a_visit_at_odds_with_the_earlier_ones():
    # Far above the reference, but steadily so; and inside the reference, after a fall.
    tall, falling = on_the_median("tall", [7.0] * 7), on_the_median("falls", [4, 4, 4, 4, 4, -3, 3])
    both = pd.concat([tall, falling], ignore_index=True)
    plain = fit().zscores(both)["z"]
    assert plain[0] > 2.58 > abs(plain[12])
    z = fit().zscores(falling, history=falling)["z"][5]
    for last in (3, 5):  # the fall among the later visits, and in the history
        figure = fit().plot_forecast(both[both["age"] <= last], both[both["age"] > last])
        panels = {ax.get_title("left"): ax for ax in figure.axes}
        assert rings(panels["id = tall"]) == []
        assert rings(panels["id = falls"]) == [[5, falling["size"][5]]]
        assert f"z = −{-z:.1f}" in [text.get_text() for text in panels["id = falls"].texts]


def test_the_fan_is_shaded_between_the_forecasts_quantiles():
    history = on_the_median("a", [2.0] * 4)
    figure = fit().plot_forecast(history, {"age": [8]}, [0.05, 0.25, 0.5, 0.75, 0.95])
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    assert {"90% forecast range", "50% forecast range"} < set(names)
    for shade, probs in zip(figure.axes[0].collections, [[0.05, 0.95], [0.25, 0.75]], strict=True):
        x, y = shade.get_paths()[0].vertices.T
        expected = fit().forecast(history, {"age": [8]}, probs)["estimate"]
        np.testing.assert_allclose(np.unique(y[x == 8]), expected)


def test_the_correlation_of_a_random_intercept_is_its_share_of_the_variance():
    between = fit().draws.random_cov[0, 0, 0]
    found = list(contours(fit().plot_correlation().axes[0]))
    assert len(found) >= 3
    for level, points in found:
        one, two = (between + fit().sigma(ages)["estimate"] ** 2 for ages in points.T)
        np.testing.assert_allclose(between / np.sqrt(one * two), level, atol=1e-3)


def test_a_car1_correlation_falls_geometrically_and_alike_in_every_group():
    ax, _ = serial_fit().plot_correlation(xlabel="Age (days)").axes
    rates = [np.log(level) / np.abs(np.diff(points)) for level, points in contours(ax)]
    assert len(rates) >= 3
    np.testing.assert_allclose(np.vstack(rates), rates[0][0, 0], rtol=0.01)
    assert ax.get_xlabel() == ax.get_ylabel() == "Age (days)"


def test_a_model_with_a_correlation_and_no_random_effects():
    history = serial_fit().data.query("Chick == 1 and Time <= 10")
    x, y = serial_fit().plot_forecast(history).axes[0].collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(y[x == 10], history["weight"].iloc[-1], rtol=1e-3)
    # Without a nugget, a subject's curve passes through its visits.
    figure = serial_fit().plot_quantiles(subjects=True, data=False, checks=False)
    drawn = [c for ax in figure.axes for c in ax.collections if isinstance(c, LineCollection)]
    curves = [s for c in drawn for s in c.get_segments() if s[0, 0] != s[-1, 0]]
    assert len(curves) == serial_fit().data["Chick"].nunique()
    np.testing.assert_allclose(
        np.sort(np.vstack(curves)[:, 1]), np.sort(serial_fit().data["weight"])
    )


def test_without_subjects_there_is_no_correlation():
    with pytest.raises(sg.InputError, match="no subjects"):
        cross_section_model(cross_section(1)).fit().plot_correlation()
