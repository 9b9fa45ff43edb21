"""A subject's chart."""

from functools import cache

import numpy as np
import pandas as pd
from check_cases import cohort, cohort_model


@cache
def fit():
    return cohort_model(cohort(1)).fit("ml")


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
