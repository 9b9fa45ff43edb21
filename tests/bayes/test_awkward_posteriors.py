"""Awkward designs: each posterior is sensible, or names what is wrong."""

import numpy as np
import pandas as pd
import pytest
from bayes_cases import assert_near

import bayes_srgca as sg

CURVE = "y ~ s(t, 'increasing', df=3)"
RISING = "s(t, 'increasing', df=3)"
OWN = "s(conditional_mean, 'increasing', df=3)"
TIMES = np.arange(6.0)


def growth(subjects=30, between=1.0, sd=lambda t: 0.5 + 0.3 * t, seed=0):
    rng = np.random.default_rng(seed)
    ids, t = np.arange(subjects).repeat(6), np.tile(TIMES, subjects)
    y = rng.normal(10 + 2 * t + between * rng.normal(size=subjects)[ids], sd(t))
    return pd.DataFrame({"id": ids, "t": t, "y": y, "g": np.where(ids % 2, "a", "b")})


def sample(model):
    return model.sample(seed=1, progress=False)


def assert_true_mean(posterior, widest=0.06):
    table = posterior.mean()
    assert_near(table, 10 + 2 * table["t"], widest)


@pytest.mark.slow
def test_tied_quantile_knots():
    data = pd.concat([growth(), *(growth(100, seed=k).query("t == 0") for k in (1, 2, 3))])
    with pytest.warns(sg.DataWarning, match="Ties in t"):
        model = sg.GrowthModel(CURVE, data, RISING)
    assert_true_mean(sample(model))


@pytest.mark.slow
def test_a_group_seen_over_part_of_the_time():
    data = growth(between=0).query("g == 'a' or t < 5")
    formula = "y ~ g + s(t, 'increasing', df=3, by=g)"
    assert_true_mean(sample(sg.GrowthModel(formula, data, RISING)))


@pytest.mark.slow
def test_two_subjects_leave_the_spread_between_subjects_open():
    with pytest.warns(sg.DataWarning, match="only 2 subjects"):
        model = sg.GrowthModel("y ~ t + (1 | id)", growth(2), OWN)
    posterior = sample(model)
    spread = posterior.summary().loc["sd(Intercept|id)"]
    assert spread["lower"] < 1 < 4 < spread["upper"]
    assert_true_mean(posterior, widest=0.3)


def test_a_baseline_where_every_value_is_the_same_is_reported():
    model = sg.GrowthModel(CURVE, growth(between=0, sd=lambda t: 0.3 * t), RISING)
    with pytest.warns(sg.FitWarning) as caught:
        posterior = sample(model)
    assert any("on its floor" in str(each.message) for each in caught)
    assert posterior.mean({"t": 0})["estimate"].item() == pytest.approx(10, abs=1e-3)
    assert_near(posterior.sigma(5), 1.5, 0.2)


@pytest.mark.slow
def test_a_lone_point_at_the_low_end_does_not_collapse_sigma():
    data = pd.concat([growth(between=0).query("t > 1"), pd.DataFrame({"t": [-4.0], "y": [2.0]})])
    posterior = sample(sg.GrowthModel(CURVE, data, RISING))
    assert posterior.sigma(-4)["upper"].item() > 0.5
    assert_near(posterior.sigma([2, 5]), [1.1, 2.0], 0.2)


@pytest.mark.slow
def test_a_random_effect_with_no_variance():
    posterior = sample(sg.GrowthModel("y ~ t + (1 | id)", growth(between=0), OWN))
    spread = posterior.summary().loc["sd(Intercept|id)"]
    assert spread["lower"] < 0.1
    assert spread["upper"] < 0.6
    assert_true_mean(posterior)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_srgca.errors.FitWarning")  # counted below
def test_the_defaults_converge_where_an_effect_has_no_variance():
    # With fixed steps, two runs in five diverge.
    model = sg.GrowthModel("y ~ t + (1 | id)", growth(10, between=0), OWN)
    assert sum(not model.sample(seed=seed, progress=False).converged for seed in range(20)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("effects", "sigma"), [("", RISING), (" + (1 | id)", OWN)])
def test_a_constant_true_sigma_comes_out_flat(effects, sigma):
    data = growth(between=len(effects) > 0, sd=np.ones_like)
    posterior = sample(sg.GrowthModel(CURVE + effects, data, sigma))
    assert_near(posterior.sigma(), 1, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "offset", "start"), [(1e6, 0, 0), (1e-6, 0, 0), (1, 1e6, 0), (1, 0, 2015)]
)
def test_extreme_units_and_calendar_years(scale, offset, start):
    data = growth()
    moved = data.assign(y=scale * data["y"] + offset, t=data["t"] + start)
    table = sample(sg.GrowthModel("y ~ t + (1 | id)", moved, OWN)).mean({"t": TIMES + start})
    assert_near(table.assign(estimate=table["estimate"] - offset), scale * (10 + 2 * TIMES), 0.03)
    assert table["se"].between(0.1 * scale, 0.5 * scale).all()


@pytest.mark.slow
def test_a_spread_that_runs_against_its_shape_is_reported():
    model = sg.GrowthModel(CURVE, growth(60, 0, lambda t: 3 - t / 2), RISING)
    with pytest.warns(sg.FitWarning, match="against the shape 'increasing' of σ"):
        sample(model)


def test_a_mean_that_runs_against_its_shape_stays_flat():
    with pytest.warns(sg.DataWarning, match="against the shape 'increasing' of the mean"):
        model = sg.GrowthModel(CURVE, growth().eval("y = -y"))
    assert np.ptp(sample(model).mean()["estimate"]) < 0.5
