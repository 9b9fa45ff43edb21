"""Heavy tails for the steps between visits, against SciPy's Johnson SU."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from subject_cases import HISTORY, dense

import bayes_srgca as sg

CORRELATION, STEPS = "matern(t | id, nugget=True, lasting=True)", 0.5


def next_visit(case, history, t):
    """Return the distribution of a visit at `t`, given the earlier ones in `history`."""
    mean, cov = case.given(history[history["t"] < t], [t], measured=True)
    share = 1 - cov.item() / case.covariance([t], True).item()
    if share < 1e-9:
        return stats.norm(mean.item(), np.sqrt(cov.item()))
    shape = stats.johnsonsu(0, (STEPS * share) ** -0.5)
    return stats.johnsonsu(*shape.args, mean.item(), np.sqrt(cov.item()) / shape.std())


def test_forecasts_and_scores_have_the_tails():
    case, probs = dense(CORRELATION, steps=STEPS), [0.001, 0.25, 0.5, 0.95]
    found = case.fit.forecast(HISTORY, {"t": 3.2}, probs)["estimate"]
    np.testing.assert_allclose(found, next_visit(case, HISTORY, 3.2).ppf(probs), atol=1e-6)
    normal = dense(CORRELATION).fit.forecast(HISTORY, {"t": 3.2}, probs)["estimate"]
    assert found[0] < normal[0] - 0.1 and found[1] > normal[1]
    centiles = [next_visit(case, HISTORY, t).cdf(y) for t, y in HISTORY[["t", "y"]].to_numpy()]
    found = case.fit.zscores(HISTORY, HISTORY)["z"]
    np.testing.assert_allclose(found, stats.norm.ppf(centiles), atol=1e-6)


def test_the_chart_has_none():
    heavy, normal = (dense(CORRELATION, steps=steps).fit for steps in (STEPS, 0.0))
    pd.testing.assert_frame_equal(heavy.quantiles(), normal.quantiles())
    pd.testing.assert_frame_equal(heavy.zscores(HISTORY), normal.zscores(HISTORY))


def test_the_likelihood_has_them():
    case = dense(CORRELATION, steps=STEPS)
    shown = case.fit.summary()["estimate"]
    expected = sum(
        next_visit(case, rows, t).logpdf(y)
        for _, rows in case.model.data.groupby("id")
        for t, y in rows[["t", "y"]].to_numpy()
    )
    blocks = dict.fromkeys(("range", "nugget", "lasting", "steps"), shown)
    assert case.model.loglik(shown, shown, **blocks) == pytest.approx(expected, abs=1e-4)
    with pytest.raises(sg.InputError, match="steps cannot be negative"):
        case.model.loglik(shown, shown, **blocks | {"steps": -1})


def cohort(steps, subjects, visits):
    t = np.tile(np.linspace(0.5, 3.5, visits), subjects)
    rows = {"id": np.arange(subjects).repeat(visits), "t": t}
    return dense(CORRELATION, steps=steps).fit.simulate(rows, seed=1)


@pytest.mark.slow
def test_simulated_steps_have_them():
    data = cohort(STEPS, 5000, 6)
    scores = dense(CORRELATION, steps=STEPS).fit.zscores(data, data)["z"]
    assert stats.kstest(scores, "norm").pvalue > 1e-4
    # Scored as if they were normal, far too many raise an alarm.
    alarms = (dense(CORRELATION).fit.zscores(data, data)["z"].abs() > 3).sum()
    assert stats.binom.sf(alarms, len(data), 2 * stats.norm.cdf(-3)) < 1e-9


def estimated_logs(steps, subjects, options):
    data = cohort(steps, subjects, 8).eval("y = (4 * y).round() / 4" if options else "y = y")
    model = sg.GrowthModel("y ~ t", data, correlation=CORRELATION, **options)
    return model.approximate(200, seed=1).draws.others["steps"]


@pytest.mark.parametrize("options", [{}, pytest.param({"step": 0.25}, marks=pytest.mark.slow)])
def test_heavy_tails_are_estimated(options):
    logs = estimated_logs(STEPS, 150, options)
    assert abs(logs.mean() - np.log(STEPS)) < 4 * logs.std() < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"step": 0.25}])
def test_normal_steps_get_almost_none(options):
    # Light tails take many rows to show: with 150 subjects, the prior keeps `steps` near 0.04.
    assert np.exp(estimated_logs(0.0, 1500, options).mean()) < STEPS / 10
