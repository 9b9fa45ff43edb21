"""The verdict on the shape that a median is held to."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from check_cases import cross_section

import bayes_srgca as sg
from bayes_srgca.checks.shape import shape

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_srgca.DataWarning", "ignore::bayes_srgca.FitWarning"
)
CURVE = "s(Time, 'free', df='auto')"


def verdict(formula, rows, **options):
    return shape(sg.GrowthModel(formula, rows, **options).fit().state, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "held", "passes"),
    [
        ("weight", "concave", False),
        ("weight", "increasing", True),
        ("log(weight)", "concave", True),
    ],
)
def test_soybeans_are_concave_only_in_the_log(response, held, passes):
    rows = pd.read_csv(Path(__file__).parents[1] / "data" / "soybean.csv")
    formula, visits = f"{response} ~ s(Time, {held!r}, df='auto')", "car1(Time | Plot, nugget=True)"
    found = verdict(formula, rows, sigma=CURVE, correlation=visits)
    assert found.passed == passes
    assert f"the shape {held!r} in Time" in found.verdict


def test_check_has_the_verdict_only_if_there_is_a_shape():
    rows = cross_section(0, 150)
    checks = sg.GrowthModel("size ~ s(age, 'convex')", rows).fit().check()
    assert not checks.loc["shape", "passed"]
    assert "shape" not in sg.GrowthModel("size ~ s(age, 'free')", rows).fit().check().index


def test_with_one_sign_it_is_the_one_sided_test_of_a_slope():
    rng = np.random.default_rng(0)
    x, noise = np.linspace(0, 1, 400), rng.normal(size=400)
    noise -= np.polyval(np.polyfit(x, noise, 1), x)
    rows = {"x": x, "y": noise - 1.2816 * noise.std() * x / (x.std() * np.sqrt(len(x)))}
    found = verdict("y ~ s(x, 'increasing', df=1, degree=0)", rows)
    assert found.passed
    assert found.p_value == pytest.approx(0.1, abs=3 * 0.1 / np.sqrt(50))


@pytest.mark.slow
def test_the_least_favourable_truth_fails_at_the_stated_rate():
    """A flat curve is only just increasing. Neither the correlation nor the SDs are modelled."""
    rng, x, found = np.random.default_rng(0), np.tile(np.arange(8.0), 40), []
    for _ in range(200):
        y = rng.normal(size=(40, 8)).cumsum(axis=1).ravel()
        rows = {"id": np.arange(40).repeat(8), "x": x, "y": y}
        found.append(verdict("y ~ s(x, 'increasing', df=4) + (1 | id)", rows).p_value)
    assert np.mean(np.less(found, 0.2)) == pytest.approx(0.2, abs=3 * np.sqrt(0.2 * 0.8 / 200))
    assert np.mean(np.less_equal(found, 0.004)) < 0.02
