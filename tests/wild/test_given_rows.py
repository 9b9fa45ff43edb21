"""A wild visit in a history and a wild control, on simulated data, against their deletion."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_srgca as sg
from bayes_srgca.core.rows import RowValues
from bayes_srgca.results.screening import surprises

AGES, LATER = np.arange(6.0), {"age": [7]}


def cohort_fit(outliers):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((100, 1)) + 0.08 * rng.standard_normal((100, 8)).cumsum(axis=1)
    ids, age = np.divmod(np.arange(800), 8)
    data = pd.DataFrame({"id": ids, "age": age, "y": 110 + 6 * age + 5 * z.ravel()})
    return sg.GrowthModel("y ~ age", data, correlation="car1(age | id)", outliers=outliers).fit()


@pytest.fixture(scope="module")
def fit():
    return cohort_fit("exclude")


def child(z=0.5):
    return pd.DataFrame({"id": "new", "age": AGES, "y": 110 + 6 * AGES + 5 * np.asarray(z)})


@pytest.mark.parametrize("visits", [[0], [2], [5], [1, 2], [4, 5]])
@pytest.mark.parametrize("factor", [1 / 2.54, 0.01, 10])
def test_visits_in_another_unit_are_left_out(fit, visits, factor):
    history = child()
    history.loc[visits, "y"] *= factor
    with pytest.warns(sg.DataWarning, match=f"Left out {len(visits)} visit.*row {visits[0]} "):
        found = fit.forecast(history, LATER)
    assert_frame_equal(found, fit.forecast(history.drop(visits), LATER))


@pytest.mark.parametrize("visit", [0, 3, 5])
def test_a_visit_that_is_ordinary_on_the_chart_but_not_for_the_child_is_left_out(fit, visit):
    history = child()
    history.loc[visit, "y"] -= 10
    with pytest.warns(sg.DataWarning, match=f"Left out 1 visit.*row {visit} "):
        scores = fit.zscores(history, history=history)["z"]
    assert (scores.drop(visit).abs() < 1).all()
    assert not visit or scores[visit] < -8


@pytest.mark.parametrize(
    "z", [-6, [0, -1, -2, -3, -4, -5], [0, 0, 0, -2, -2, -2], [0, 0, 0, -5, -5, -5]]
)
def test_a_child_who_is_truly_far_or_falls_keeps_the_history(fit, z):
    history = child(z)
    median = fit.forecast(history, LATER, [0.5])["estimate"].item()
    assert median == pytest.approx(history["y"].iloc[-1] + 12, abs=1)


def test_a_history_that_is_wholly_in_another_unit_is_reported(fit):
    with pytest.warns(sg.DataWarning, match="6 visit.* over 10 SDs from the chart"):
        fit.forecast(child().assign(y=lambda rows: rows["y"] / 2.54), LATER)


def test_a_model_that_keeps_wild_rows_uses_the_visit_and_names_it():
    history = child()
    history.loc[5, "y"] /= 2.54
    with pytest.warns(sg.DataWarning, match="row 5 .*Nothing was dropped"):
        assert cohort_fit("keep").forecast(history, LATER, [0.5])["estimate"].item() < 100


def test_a_spike_is_found_among_fifty_thousand_visits(fit):
    age = np.linspace(0, 7, 50_000)
    history = pd.DataFrame({"id": "new", "age": age, "y": 110 + 6 * age + np.sin(age)})
    history.loc[30_000, "y"] -= 10
    with pytest.warns(sg.DataWarning, match="Left out 1 visit.*row 30000 "):
        fit.zscores(history[-1:], history=history)


@pytest.mark.filterwarnings("ignore::bayes_srgca.errors.FitWarning")  # only the covariance matters
@pytest.mark.parametrize(
    ("effects", "correlation"),
    [("+ (age | id)", None), ("", "car1(age | id)"), ("+ (1 | id)", "matern(age | id)")],
)
def test_each_visit_is_predicted_as_by_dense_algebra(fit, effects, correlation):
    state = sg.GrowthModel(f"y ~ age {effects}", fit.data, correlation=correlation).fit().state
    values = RowValues(state.spec.rows(child(), response=True, grouped=True).design, state.centre)
    z, rows = np.cos(AGES), np.array([4, 0, 1, 5, 3])
    scaled = values.covariance.dense()[0] / np.outer(values.total_sd, values.total_sd)
    precision = np.linalg.inv(scaled[np.ix_(rows, rows)])
    gaps = precision @ z[rows] / np.diagonal(precision)
    expected = gaps * np.sqrt(np.diagonal(precision)), gaps
    np.testing.assert_allclose(surprises(values, z, rows), expected, rtol=5e-3)


def scans(count, site, shift):
    rng = np.random.default_rng(site)
    age = rng.uniform(25, 75, count) if site > 7 else np.linspace(20, 80, count)
    return pd.DataFrame(
        {"age": age, "site": site, "y": rng.normal(2.8 - age / 200 + shift / 10, 0.1)}
    )


@pytest.fixture(scope="module")
def sites():
    shifts = [-0.8, 0.5, 0.2, -0.3, 0.9, -0.5, 0.1, 0]
    data = pd.concat([scans(60, *each) for each in enumerate(shifts)], ignore_index=True)
    return sg.GrowthModel("y ~ age", data, site="site", outliers="exclude").fit()


@pytest.mark.parametrize(("count", "bad"), [(30, 1), (30, 5), (5, 1), (2, 1)])
@pytest.mark.parametrize("factor", [0, 10])
def test_wild_controls_are_left_out(sites, count, bad, factor):
    controls = scans(count, 9, 0.5)
    controls.loc[: bad - 1, "y"] *= factor
    with pytest.warns(sg.DataWarning, match=f"Left out {bad} control"):
        found = sites.with_sites(controls).site_effects()
    assert_frame_equal(found, sites.with_sites(controls[bad:]).site_effects())


def test_controls_of_a_site_in_another_unit_are_refused_by_name(sites):
    with pytest.raises(sg.InputError, match="controls of site 9 lie"):
        sites.with_sites(scans(30, 9, 0).assign(y=lambda rows: 10 * rows["y"]))
