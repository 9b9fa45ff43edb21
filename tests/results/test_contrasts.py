"""Contrasts, traits and draws of curves, against closed forms and classical tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_srgca as sg

WEEKS = {"week": [0.0, 4.0, 10.0]}
SLOPES = {"control": 2.0, "high": 3.0, "low": 2.5}
BAND = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def lines():
    """Straight lines in a factorial design, with independent normal errors."""
    rows = pd.MultiIndex.from_product(
        [SLOPES, ["f", "m"], np.arange(11.0)], names=["dose", "sex", "week"]
    ).to_frame(index=False)
    slope = rows["dose"].map(SLOPES) * np.where(rows["sex"] == "m", 1.2, 1.0)
    noise = np.random.default_rng(0).normal(size=len(rows))
    return rows.assign(y=20 + slope * rows["week"] + noise)


@pytest.fixture(scope="module")
def model(lines):
    return sg.GrowthModel("y ~ dose * week", lines[lines["sex"] == "f"])


@pytest.fixture(scope="module")
def posterior(model):
    return model.approximate(20_000, seed=1)


@pytest.fixture(scope="module")
def logistic():
    """Two logistic curves with almost no noise: 100 / (1 + exp(5 − t)), and that a unit later."""
    t = np.linspace(0, 11, 150)
    rows = pd.DataFrame({"t": np.tile(t, 2), "late": np.repeat([0, 1], len(t))})
    y = 100 / (1 + np.exp(5 + rows["late"] - rows["t"]))
    rows["y"] = y * np.exp(np.random.default_rng(0).normal(0, 1e-3, len(rows)))
    formula = "log(y) ~ C(late) + s(t, 'free', df=14, degree=3, by=late)"
    return sg.GrowthModel(formula, rows).approximate(400, seed=1)


def least_squares(rows, dose, weeks):
    """Return a dose's line less the control's, its SE by the pooled ML variance, and its df."""
    fits = {d: np.polyfit(g["week"], g["y"], 1, full=True) for d, g in rows.groupby("dose")}
    x, at = np.vander(np.arange(11.0), 2), np.vander(weeks, 2)
    variance = sum(fit[1][0] for fit in fits.values()) / len(rows)
    se = np.sqrt(2 * variance * np.diag(at @ np.linalg.inv(x.T @ x) @ at.T))
    return at @ (fits[dose][0] - fits["control"][0]), se


@pytest.mark.parametrize("kind", ["approximation", "bootstrap"])
def test_a_contrast_is_that_of_least_squares(model, posterior, kind):
    fit = posterior if kind == "approximation" else model.fit().bootstrap(2000, 1, progress=False)
    table = fit.contrast("dose", WEEKS)
    assert list(table) == ["week", "dose", "baseline", *BAND]
    assert table["dose"].tolist() == ["high"] * 3 + ["low"] * 3
    assert set(table["baseline"]) == {"control"}
    for dose, rows in table.groupby("dose"):
        estimate, se = least_squares(model.data, dose, WEEKS["week"])
        half = 2.042 * se
        if kind == "approximation":  # Student's t, about the unbiased variance; 4 MC errors
            half, se = stats.t.ppf(0.975, 27) * se * np.sqrt(33 / 27), se * np.sqrt(33 / 25)
            assert (abs(rows["estimate"] - estimate) < 0.04 * se).all()
        else:
            np.testing.assert_allclose(rows["estimate"], estimate, atol=1e-4)
        np.testing.assert_allclose(rows["se"], se, rtol=0.06)
        np.testing.assert_allclose(rows["upper"] - rows["lower"], 2 * half, rtol=0.08)


@pytest.mark.slow
def test_few_units_widen_the_band_to_students_t(lines):
    few = lines.query("sex == 'f' and dose != 'low' and week < 4")
    fit = sg.GrowthModel("y ~ dose + week", few).fit().bootstrap(20_000, 1, progress=False)
    row = fit.contrast("dose", {"week": [1]}).iloc[0]
    half = (row["upper"] - row["lower"]) / 2
    assert half / row["se"] == pytest.approx(stats.t.ppf(0.975, 6), rel=0.02)


@pytest.mark.filterwarnings("ignore::bayes_srgca.DataWarning")
def test_few_clusters_widen_the_band_to_students_t(lines):
    rows = lines.query("dose != 'low'").assign(pen=lambda rows: rows["dose"] + rows["sex"])
    fit = sg.GrowthModel("y ~ dose * week", rows, cluster="pen").approximate(20_000, seed=1)
    row = fit.contrast("dose", {"week": [5]}).iloc[0]
    plain_se = row["se"] / np.sqrt(3)  # four clusters have tripled the variance
    half = (row["upper"] - row["lower"]) / 2
    assert half / plain_se == pytest.approx(stats.t.ppf(0.975, 2), rel=0.04)


def test_a_simultaneous_band_along_a_line_is_working_and_hotellings(lines):
    two = pd.concat([lines.query("dose != 'low' and sex == 'f'")] * 50, ignore_index=True)
    two["y"] += np.random.default_rng(1).normal(size=len(two))
    fit = sg.GrowthModel("y ~ dose * week", two).approximate(20_000, seed=1)
    with pytest.warns(sg.DataWarning, match="beyond the fitted range"):
        weeks = 5 + 3 * np.tan(np.linspace(-1.55, 1.55, 60))
        table = fit.contrast("dose", {"week": weeks}, simultaneous=True)
    widths = (table["upper"] - table["estimate"]) / table["se"]
    np.testing.assert_allclose(widths, np.sqrt(stats.chi2.ppf(0.95, 2)), rtol=0.02)


def test_ratios_rates_and_other_centiles_follow_from_the_draws(posterior):
    new = pd.DataFrame({"dose": ["low", "high"], "week": 4.0})
    draws = posterior.curve_draws(new, [0.5, 0.9])
    assert draws.dims == ("draw", "row", "prob")
    assert draws["dose"].to_numpy().tolist() == ["low", "high"]
    quantiles = posterior.quantiles(new, [0.5, 0.9])
    np.testing.assert_allclose(draws.std("draw", ddof=1).to_numpy().ravel(), quantiles["se"])
    ratios = draws.sel(prob=0.9)[:, 1] / draws.sel(prob=0.9)[:, 0]
    found = posterior.contrast("dose", {"week": [4]}, "low", 0.9, ratio=True).iloc[1]
    assert (found["dose"], found["baseline"]) == ("high", "low")
    assert found["estimate"] == pytest.approx(float(ratios.median()), rel=1e-3)
    assert found["se"] == pytest.approx(float(ratios.std(ddof=1)))
    rates = posterior.contrast("dose", WEEKS, velocity=True).query("dose == 'high'")
    slope = posterior.summary().loc["dose[high]:week", ["estimate", "se"]]
    np.testing.assert_allclose(rates[["estimate", "se"]], np.tile(slope, (3, 1)), rtol=1e-6)


def test_a_centile_differs_where_only_the_spread_does():
    rows = pd.DataFrame({"arm": np.repeat(["a", "b"], 500), "t": np.tile(np.arange(10.0), 100)})
    rows["y"] = 50 + rows["t"] + np.random.default_rng(0).normal(0, np.repeat([1.0, 3.0], 500))
    fit = sg.GrowthModel("y ~ arm + t", rows, sigma="C(arm)").approximate(seed=1)
    row = fit.contrast("arm", {"t": [5]}, prob=0.9).iloc[0]
    assert abs(row["estimate"] - 2 * stats.norm.ppf(0.9)) < 3 * row["se"] < 0.7


def test_a_factorial_design_gives_simple_and_main_effects(lines):
    fit = sg.GrowthModel("y ~ dose * sex * week", lines).fit()
    simple = fit.contrast("dose", {"week": [10]}).set_index(["dose", "sex"])["estimate"]
    for sex, rows in lines.groupby("sex"):
        assert simple["high", sex] == pytest.approx(least_squares(rows, "high", [10.0])[0][0])
    males = fit.contrast("dose", {"week": [10, 10], "sex": "m", "dose": ["low", "high"]})
    np.testing.assert_allclose(males["estimate"], simple[:, "m"])
    main = fit.contrast("dose", {"week": [10]}, average=True)
    assert "sex" not in main
    np.testing.assert_allclose(main["estimate"], simple.groupby("dose").mean())
    gains = fit.traits(contrast="dose", average=True).query("trait == 'gain'")
    at_start = fit.contrast("dose", {"week": [0]}, average=True)["estimate"]
    np.testing.assert_allclose(gains["estimate"], main["estimate"] - at_start)


def test_the_default_rows_are_where_both_groups_were_seen(lines):
    rows = lines.query("sex == 'f' and not (dose == 'low' and week > 6)")
    table = sg.GrowthModel("y ~ dose * week", rows).fit().contrast("dose")
    assert table.groupby("dose")["week"].max().to_dict() == {"high": 10, "low": 6}
    assert table[BAND[1:]].isna().all(axis=None)


def test_a_row_with_a_missing_value_stays_empty(posterior):
    table = posterior.contrast("dose", {"week": [1, None]}, simultaneous=True)
    assert table[BAND].isna().sum(axis=1).tolist() == [0, 4, 0, 4]
    assert posterior.contrast("dose", {"week": [np.nan]})["estimate"].isna().all()


def test_a_ratio_to_a_curve_that_may_be_zero_is_empty(lines):
    fit = sg.GrowthModel("y ~ dose * week", lines.assign(y=lines["y"] - 20)).approximate(seed=1)
    with pytest.warns(sg.FitWarning, match="At 1 of 3 rows .* may differ in sign"):
        table = fit.contrast("dose", WEEKS, ratio=True)
    assert table["upper"].isna().tolist() == [True, False, False] * 2


def test_the_traits_of_a_logistic_curve(logistic):
    table = logistic.traits((1, 10), reach=[25])
    assert list(table) == ["late", "trait", "target", *BAND, "reached"]
    for late, rows in table.groupby("late"):
        ends = np.array([1, 10]) - 5 - late
        start, end = 100 / (1 + np.exp(-ends))
        area = 100 * np.diff(np.logaddexp(0, ends))[0]
        truth = [end - start, area, np.log(end / start) / 9, 25, 5 + late, 5 + late - np.log(3)]
        np.testing.assert_allclose(rows["estimate"], truth, rtol=4e-3)
    shifts = logistic.traits((1, 10), 25, "late").set_index("trait")
    np.testing.assert_allclose(shifts.loc[["peak_age", "time_to"], "estimate"], 1, atol=0.03)
    assert (shifts["lower"] < shifts["estimate"]).all()
    assert (shifts["estimate"] < shifts["upper"]).all()


def test_a_target_that_is_not_reached_gives_only_a_bound(logistic):
    table = logistic.traits((1, 5.5), reach=[50, 0.1]).query("trait == 'time_to'")
    expected = [
        [5, 5, 5, 1],
        [np.nan, -np.inf, 1, 0],
        [np.nan, 5.5, np.inf, 0],
        [np.nan, -np.inf, 1, 0],
    ]
    np.testing.assert_allclose(
        table[["estimate", "lower", "upper", "reached"]], expected, atol=0.01
    )
    delay = logistic.traits((1, 5.5), 50, "late").iloc[-1]
    np.testing.assert_allclose(delay[BAND].astype(float), [np.nan, np.nan, 0.5, np.inf], atol=0.01)


def test_the_share_that_reaches_a_target_is_that_of_the_draws(posterior):
    ends = posterior.curve_draws({"dose": ["control"], "week": [10]}).to_numpy().ravel()
    row = posterior.traits(reach=np.quantile(ends, 0.2)).iloc[5]
    assert row["reached"] == pytest.approx(0.8, abs=1e-3)
    assert row["lower"] < row["estimate"] < 10 < row["upper"] == np.inf


def test_a_falling_curve_reaches_a_target_from_above(lines):
    fit = sg.GrowthModel("y ~ week", lines.assign(y=100 - lines["y"])).fit()
    start, slope = fit.draws.beta[0]
    table = fit.traits(reach=60).set_index("trait")["estimate"]
    assert table["time_to"] == pytest.approx((60 - start) / slope)
    assert np.isnan(table["peak_age"])  # a straight line has none


def test_a_peak_on_a_knot_is_not_taken_as_exact(logistic):
    formula = "y ~ s(t, 'increasing', knots=[2, 5, 8])"
    rows = logistic.data.query("late == 0")
    noise = np.random.default_rng(0).normal(0, 5, len(rows))
    fit = sg.GrowthModel(formula, rows.assign(y=rows["y"] + 100 + noise)).approximate(200, seed=1)
    row = fit.traits().set_index("trait").loc["peak_age"]
    np.testing.assert_allclose(
        row[["estimate", "lower", "upper"]].astype(float), [5, 3.5, 6.5], 0.01
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.contrast("Dose"), "column of a contrast cannot be 'Dose'.*'dose'"),
        (lambda fit: fit.contrast("week"), "column of a contrast cannot be 'week'"),
        (lambda fit: fit.contrast("dose", baseline="none"), "baseline cannot be 'none'"),
        (lambda fit: fit.contrast("dose", prob=[0.1, 0.9]), "one probability"),
        (lambda fit: fit.contrast("dose", level=95), "level must lie"),
        (lambda fit: fit.contrast("dose", {"week": np.ones(3000)}), "more than the limit"),
        (lambda fit: fit.traits((5, 2)), "between must be two times"),
        (lambda fit: fit.traits(reach="heavy"), "reach must be"),
        (lambda fit: fit.traits(baseline="low"), "Name its column in contrast="),
    ],
)
def test_bad_arguments_are_named(posterior, call, message):
    with pytest.raises(sg.InputError, match=message):
        call(posterior)


def test_what_has_no_answer_is_refused(model, lines):
    with pytest.raises(sg.InputError, match="simultaneous=True needs draws"):
        model.fit().contrast("dose", simultaneous=True)
    with pytest.raises(sg.InputError, match="needs a model with 2 to 100 groups"):
        sg.GrowthModel("y ~ week", lines).fit().contrast("dose")
    confounded = lines.query("(dose == 'control') == (sex == 'f')")
    with pytest.raises(sg.InputError, match="differ in 'dose' alone"):
        sg.GrowthModel("y ~ dose + week", confounded, "C(sex)").fit().contrast("dose")


def test_a_saved_fit_needs_no_rows(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    loaded = sg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.contrast("dose", WEEKS), posterior.contrast("dose", WEEKS))


@pytest.mark.slow
def test_rates_under_a_sigma_of_the_conditional_mean():
    formula = "weight ~ C(Diet) * Time + (0 + Time | Chick)"
    sigma = "s(conditional_mean, 'increasing', df=2)"
    fit = sg.GrowthModel(formula, sg.datasets.chickweight(), sigma).fit()
    around = fit.contrast("Diet", {"Time": [9.9, 10.1]}, prob=0.9)["estimate"].to_numpy()
    rates = fit.contrast("Diet", {"Time": [10]}, prob=0.9, velocity=True)["estimate"]
    np.testing.assert_allclose(rates, (around[1::2] - around[::2]) / 0.2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_srgca.FitWarning")
def test_ozone_lowers_the_gain_of_sitka_spruce_as_in_welchs_test():
    trees = pd.read_csv(Path(__file__).parents[1] / "data" / "sitka.csv")
    fit = sg.auto_model(trees, "size", "Time", by="treat", subject="tree").approximate(seed=1)
    gain = fit.traits((152, 258), contrast="treat").set_index("trait").loc["gain"]
    assert gain["estimate"] == pytest.approx(-0.2349, abs=0.05)  # t.test, in R: SE 0.0809
    assert 0.06 < gain["se"] < 0.10
