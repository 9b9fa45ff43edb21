"""Designs that are hard or impossible to fit, as the model and the point estimates meet them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_srgca as sg

CURVE = "y ~ s(t, 'increasing', df=3)"
RISING = "s(t, 'increasing', df=3)"
METHODS = pytest.mark.parametrize("method", ["irls", "ml"])


def growth(subjects=40, between=1.0, sd=lambda t: 0.5 + 0.3 * t, mean=lambda t: 10 + 2 * t, seed=0):
    rng = np.random.default_rng(seed)
    ids, t = np.arange(subjects).repeat(6), np.tile(np.arange(6.0), subjects)
    y = rng.normal(mean(t) + between * rng.normal(size=subjects)[ids], sd(t))
    return pd.DataFrame({"id": ids, "t": t, "y": y, "g": np.where(ids % 2, "a", "b")})


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ s(t, 'increasing', df=8)", None, "6 distinct values.*Use df=5"),
        ("y ~ s(t, 'increasing', knots=[0, 2])", None, "boundary"),
        ("y ~ s(t, 'increasing', knots=[2, 9])", None, "boundary"),
        (
            "y ~ t + u",
            lambda d: d.assign(u=2 * d["t"] + 1),
            "'u' is collinear with 'Intercept', 't'",
        ),
        (CURVE + " + t", None, "collinear"),
        ("y ~ t + g", lambda d: d.query("g == 'a'"), "one level 'a'"),
        (
            "y ~ g + s(t, 'increasing', df=3, by=g)",
            lambda d: d.query("g == 'a' or t < 2"),
            r"For g\[b\], 't' has 2 distinct values from 0 to 1",
        ),
        ("y ~ t + (1 | id)", lambda d: d[d["t"] == d["id"] % 6], "has one visit"),
        ("y ~ t + (1 | id)", lambda d: d.query("id == 0"), "one subject"),
        (CURVE, lambda d: d.assign(y=3.0), "is 3 in every row"),
        (CURVE, lambda d: d.assign(t=3.0), "is 3 in every row"),
        (CURVE, lambda d: d.assign(y=2 * d["t"]), "exactly"),
        (CURVE + " + (1 | id)", lambda d: d.assign(y=d["t"] + d["id"] ** 0.5), "exactly"),
        ("y ~ t + g", lambda d: d.iloc[[0, 1, 8]], "3 rows are too few"),
    ],
)
def test_an_impossible_design_is_explained(formula, change, message):
    with pytest.raises(sg.InputError, match=message):
        sg.GrowthModel(formula, change(growth()) if change else growth())


@METHODS
def test_tied_quantile_knots_move_with_a_warning(method):
    data = pd.concat([growth(), *(growth(100, seed=k).query("t == 0") for k in (1, 2, 3, 4))])
    with pytest.warns(sg.DataWarning, match="Ties in t"):
        model = sg.GrowthModel(CURVE, data)
    table = model.fit(method).bootstrap(30, seed=1).mean()
    assert (abs(table["estimate"] - 10 - 2 * table["t"]) < 4 * table["se"]).all()


@METHODS
def test_a_group_seen_over_part_of_the_time_is_charted_over_that_part(method):
    data = growth().query("g == 'a' or t < 5")
    fit = sg.GrowthModel("y ~ g + s(t, 'increasing', df=3, by=g)", data).fit(method)
    assert fit.mean().groupby("g")["t"].max().to_dict() == {"a": 5, "b": 4}
    with pytest.warns(sg.DataWarning, match="beyond the fitted range for g b, 0 to 4"):
        fit.mean({"g": "b", "t": 5})


@METHODS
def test_two_subjects_fit_with_a_warning(method):
    with pytest.warns(sg.DataWarning, match="only 2 subjects"):
        model = sg.GrowthModel("y ~ t + (1 | id)", growth(2))
    assert model.fit(method).converged


@METHODS
def test_a_baseline_where_every_value_is_the_same_is_reported(method):
    data = growth(between=0, sd=lambda t: 0.3 * t)
    with pytest.warns(sg.FitWarning, match="on its floor.* 40 of the rows"):
        fit = sg.GrowthModel(CURVE, data, RISING).fit(method)
    assert fit.mean({"t": 0})["estimate"].item() == pytest.approx(10, abs=1e-3)
    assert fit.sigma(5)["estimate"].item() == pytest.approx(1.5, abs=4 * 1.5 / np.sqrt(80))


@METHODS
def test_such_a_baseline_is_reported_also_where_sigma_stays_off_its_floor(method):
    with pytest.warns(sg.FitWarning, match="Every value of 'y' at t 0 is the same"):
        sg.GrowthModel(CURVE, growth(between=0, sd=lambda t: 0.3 * t)).fit(method)


@METHODS
def test_a_lone_point_at_the_low_end_of_sigma_is_reported(method):
    data = pd.concat([growth(between=0).query("t > 1"), pd.DataFrame({"t": [-4.0], "y": [1.0]})])
    with pytest.warns(sg.FitWarning, match="on its floor.* 1 of the rows"):
        sg.GrowthModel(CURVE, data, RISING).fit(method)


@METHODS
def test_a_random_effect_with_no_variance_is_an_ordinary_answer(method):
    data = growth(between=0, sd=np.ones_like)
    data["y"] -= data.groupby("id")["y"].transform("mean")
    fit = sg.GrowthModel("y ~ t + (1 | id)", data).fit(method)
    assert fit.singular
    assert fit.converged
    assert fit.loglik == pytest.approx(sg.GrowthModel("y ~ t", data).fit().loglik)
    assert "singular" in repr(fit)


@METHODS
@pytest.mark.parametrize("index", ["t", "marginal_mean", "conditional_mean"])
def test_a_constant_true_sigma_comes_out_flat(method, index):
    model = sg.GrowthModel(
        CURVE + " + (1 | id)", growth(200, sd=np.ones_like), f"s({index}, 'increasing', df=3)"
    )
    sigma = model.fit(method).residuals()["sigma"]
    assert np.sqrt(np.mean((sigma - 1) ** 2)) < 4 / np.sqrt(2 * 200)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize(
    ("scale", "offset", "start"), [(1e6, 0, 0), (1e-6, 0, 0), (1, 1e6, 0), (1, 0, 2015)]
)
def test_units_and_calendar_years_change_no_zscore(method, scale, offset, start):
    data = growth(sd=lambda t: 1.5 + 0.2 * t)
    data["y"] += data["t"] * np.random.default_rng(1).normal(0, 0.4, 40)[data["id"]]
    moved = data.assign(y=scale * data["y"] + offset, t=data["t"] + start)
    rising = "s(conditional_mean, 'increasing', df=2)"
    for effects, sigma in [("t", "1"), ("1" if method == "irls" else "t", rising)]:
        found, expected = (
            sg.GrowthModel(f"{CURVE} + ({effects} | id)", each, sigma).fit(method).zscores()["z"]
            for each in (moved, data)
        )
        np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize(
    ("shape", "mean", "effects"),
    [
        ("increasing", lambda t: 20 - t, ""),
        ("increasing", lambda t: 20 - t, " + (t | id)"),
        ("increasing", lambda t: 10 - (t - 3) ** 2, " + (1 | id)"),
        ("increasing concave", lambda t: t**2 / 2, ""),
    ],
)
def test_a_mean_that_runs_against_its_shape_is_reported(shape, mean, effects):
    with pytest.warns(sg.DataWarning, match=f"against the shape '{shape}' of the mean"):
        sg.GrowthModel(f"y ~ s(t, '{shape}', df=3){effects}", growth(mean=mean))


@METHODS
@pytest.mark.parametrize("index", ["t", "conditional_mean"])
def test_a_spread_that_runs_against_its_shape_is_reported(method, index):
    model = sg.GrowthModel(
        CURVE + " + (1 | id)", growth(sd=lambda t: 3 - t / 2), f"s({index}, 'increasing')"
    )
    with pytest.warns(sg.FitWarning, match="against the shape 'increasing' of σ"):
        model.fit(method)


@pytest.mark.slow
def test_flat_truths_on_the_edge_of_their_shapes_raise_no_alarm():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(40):
            sd = np.ones_like if seed % 2 else lambda t: 0.2 + t
            data = growth(15, 0.3, sd, np.zeros_like, seed)
            sg.GrowthModel(CURVE + " + (1 | id)", data, RISING).fit()
    assert not [each for each in caught if "against the shape" in str(each.message)]
