"""Subjects who leave a study, for their size or by chance."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.checks.leaving import describe_leaving, leaving
from bayes_srgca.errors import recording

AUTO, PROCESS = "s(x, 'free', df='auto')", "matern(x | id, nugget=True, clock=True{})"
#: The mean and SD of the log of all tumours, at the last visit.
LAST = np.log(100) + 0.44 * 7, np.sqrt(0.3**2 + 0.7**2 + 0.1**2)


def tumours(rng, leaves=lambda y, _: y > 1500, n=60):
    """A mouse is last seen at the first visit where it `leaves`."""
    x = np.arange(8.0)
    own = rng.normal(0, 0.3, (n, 1)) + rng.normal(0.44, 0.1, (n, 1)) * x
    y = 100 * np.exp(own + rng.normal(0, 0.1, own.shape))
    last = leaves(y, rng)
    ids = [f"mouse-{i}" for i in range(n)]
    rows = pd.DataFrame({"id": np.repeat(ids, 8), "x": np.tile(x, n), "y": y.ravel()})
    return rows[(last.cumsum(axis=1) == last).ravel()]


def by_chance(y, rng):
    return rng.random(y.shape) < 0.1


def model_of(rows, staged=False, **options):
    correlation = PROCESS.format(", staged=True" * staged)
    return sg.GrowthModel(f"log(y) ~ {AUTO}", rows, AUTO, correlation=correlation, **options)


def plain_state(rows):
    return sg.GrowthModel("log(y) ~ x + (1 | id)", rows).fit().state


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, 20])
def test_the_chart_is_that_of_all_subjects(step):
    probs, errors = [0.5, 0.9], {False: [], True: []}
    for rng in np.random.default_rng(0).spawn(6 if step else 12):
        rows = tumours(rng)
        rows = rows.assign(y=step * np.round(rows["y"] / step)) if step else rows
        for staged, found in errors.items():
            with recording(quiet=True):
                table = model_of(rows, staged, step=step).fit().quantiles({"x": 7}, probs)
            found.append((np.log(table["estimate"]) - LAST[0]) / LAST[1] - stats.norm.ppf(probs))
    assert (abs(np.mean(errors[False], axis=0)) < 3.5 * stats.sem(errors[False])).all()
    assert (np.mean(errors[True], axis=0) < -0.4).all()  # two stages follow those who stay


@pytest.mark.slow
def test_auto_model_keeps_the_joint_fit_and_says_why(capsys):
    with recording(quiet=True):
        model = sg.auto_model(tumours(np.random.default_rng(0), n=40), "y", "x", subject="id")
        fit = model.approximate(400, seed=1)
    assert model.formula.startswith("log(y)") and "staged" not in model.correlation
    assert "# Leaving went with size" in capsys.readouterr().out
    median = fit.quantiles({"x": 7}, 0.5).iloc[0]
    assert abs(median["estimate"] - np.exp(LAST[0])) < 3.5 * median["se"] < 1500


@pytest.mark.slow
def test_a_verdict_says_when_leaving_can_explain_it():
    with recording(quiet=True):
        checks = model_of(tumours(np.random.default_rng(0), n=200)).fit().check(seed=1)
    assert "leaving went with size" in checks.loc["mean", "verdict"]


def test_those_who_left_are_counted_and_not_named():
    rows = tumours(np.random.default_rng(0))
    words = describe_leaving(plain_state(rows))
    left = (rows.groupby("id")["x"].max() < 7).sum()
    assert words.startswith(f"{left} of 60 subjects left before the end. Their leaving went with")
    assert "SDs above" in words and "mouse" not in words
    small = tumours(np.random.default_rng(0), lambda y, _: y < np.quantile(y, 0.1, axis=0))
    assert "SDs below" in describe_leaving(plain_state(small))


def test_five_chicks_left():
    fit = sg.GrowthModel("log(weight) ~ Time + (1 | Chick)", sg.datasets.chickweight()).fit()
    assert leaving(fit.state)[:2] == (50, 5)


def test_a_late_entry_or_a_shorter_schedule_is_no_leaving():
    rng = np.random.default_rng(0)
    rows = tumours(rng, lambda y, _: y < 0)
    entries = rows.assign(x=rows["x"] + rng.uniform(0, 20, 60).repeat(8))
    assert describe_leaving(plain_state(entries)) == "None of the 60 subjects left before the end."
    arms = rows.assign(arm=np.repeat(["a", "b"], 240)).query("arm == 'a' or x < 5")
    assert not leaving(sg.GrowthModel("log(y) ~ arm + x + (1 | id)", arms).fit().state).left
    assert describe_leaving(sg.GrowthModel("log(y) ~ x", rows).fit().state) == ""


@pytest.mark.slow
def test_leaving_by_chance_is_seldom_laid_to_size():
    runs = np.random.default_rng(0).spawn(200)
    with recording(quiet=True):
        p_values = [leaving(plain_state(tumours(rng, by_chance))).p_value for rng in runs]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001
    assert stats.binomtest(int(np.less(p_values, 0.05).sum()), 200, 0.05).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("by_size", [False, True])
def test_dense_visits_are_fitted_in_stages_unless_leaving_goes_with_size(by_size):
    rng, x = np.random.default_rng(0), np.arange(24.0)
    y = x + rng.normal(0, 3, (50, 1)) + rng.normal(0, 0.5, (50, 24)).cumsum(axis=1) - 10
    rows = pd.DataFrame({"id": np.arange(50).repeat(24), "x": np.tile(x, 50), "y": y.ravel()})
    over = by_size & (y > 12)
    with recording(quiet=True):
        model = sg.auto_model(rows[(over.cumsum(axis=1) == over).ravel()], "y", "x", subject="id")
    assert len(model.data) >= 20 * 50
    assert ("staged=True" in model.correlation) != by_size
