"""Histories with censored or rounded visits, against rejection sampling.

An interval enters by its first two moments. So a forecast's mean and SD are nearly exact, while the
skew that a censored visit leaves is lost.
"""

import numpy as np
import pandas as pd
import pytest
from extended_cases import visits
from scipy import stats
from subject_cases import EVERYTHING, Dense

T, NEW = np.array([0.7, 1.5, 2.5, 3.0]), [2.0, 3.2]


def accepted(case, history, low, high):
    """Draw visits at the times `NEW`, given that those in `history` lie between their ends."""
    exact = low == high
    moments = case.given(history[exact], np.r_[T[~exact], NEW], measured=True)
    draws = np.random.default_rng(0).multivariate_normal(*moments, 200_000)
    inside = (draws[:, :-2] > low[~exact]) & (draws[:, :-2] < high[~exact])
    return draws[inside.all(axis=1), -2:]


def setting(kind, correlation, effects):
    if kind == "rounded":
        case = Dense(correlation, effects, data=visits().round({"y": 0}), step=1)
        y = np.round(case.mean(T) + np.array([0.3, 0.5, 1.0, 0.4]))
        history = pd.DataFrame({"id": 1, "t": T, "y": y})
        return case, history, accepted(case, history, y - 0.5, y + 0.5)
    case = Dense(correlation, effects, data=visits().eval("c = -1 * (y < 10)"), censored="c")
    y, side = case.mean(T) - 0.3, np.array([0, 0, -1, -1]) if kind == "some" else -np.ones(4)
    history = pd.DataFrame({"id": 1, "t": T, "y": y, "c": side})
    return case, history, accepted(case, history, np.where(side < 0, -np.inf, y), y)


@pytest.mark.parametrize("kind", ["rounded", "some", "all"])
@pytest.mark.parametrize("model", [("matern" + EVERYTHING, ""), (None, " + (t | id)")])
def test_forecasts_trajectories_and_scores(kind, model):
    case, history, draws = setting(kind, *model)
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    # In SDs. The approximation is worst where every visit is censored.
    error = 4 / np.sqrt(len(draws)) + (0.1 if kind == "all" else 0.05)
    found = case.fit.forecast(history, {"t": NEW}, stats.norm.cdf([0, 1]))["estimate"]
    centre, above = found.to_numpy().reshape(2, 2).T
    assert (abs(centre - mean) < error * sd).all() and (abs(above - centre - sd) < error * sd).all()
    curve = case.fit.trajectory(history, {"t": NEW})["estimate"]
    np.testing.assert_allclose(curve, centre, atol=1e-5)

    y, half = np.quantile(draws[:, 1], [0.1, 0.5, 0.9]), 0.5 * (kind == "rounded")
    y = np.round(y) if half else y
    truth = [np.mean(draws[:, 1:] < [value - half, value + half]) for value in y]
    scores = case.fit.zscores({"id": 1, "t": NEW[1], "y": y, "c": 0}, history)["centile"]
    np.testing.assert_allclose(scores / 100, truth, atol=0.06)
