"""A fit as an LMS table, and a fit against one."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from growth_cases import bootstrap, chick_estimate, truth
from lms_cases import children, measurement, table
from numpy.testing import assert_allclose
from plot_cases import site_fit
from scipy import optimize, special, stats

import bayes_srgca as sg
from bayes_srgca.results.lms_export import SCORES, closest_lms, plain_powers

ROWS = children(600).drop(columns="true")
CURVE = "C(sex) + s(age, 'increasing concave', df=5)"


@cache
def fit(response):
    return sg.GrowthModel(f"{response} ~ {CURVE}", ROWS, "s(age, 'free', df=4)").fit("ml")


def closest(quantiles):
    return closest_lms(quantiles, plain_powers(quantiles))


def round_trip(fitted, tmp_path, rows):
    fitted.lms_table().to_csv(tmp_path / "lms.csv", index=False)
    back = sg.read_lms(tmp_path / "lms.csv", "y")
    assert_allclose(back.zscores(rows)["z"], fitted.zscores(rows)["z"], atol=0.01, rtol=0)


@pytest.mark.parametrize(("response", "power"), [("y", 1), ("log(y)", 0), ("sqrt(y)", 0.5)])
def test_plain_margins_are_exact(response, power, tmp_path):
    found = fit(response).lms_table(ROWS)
    assert list(found) == [*ROWS, "L", "M", "S", "z_error"]
    assert (found["L"] == power).all() and found["z_error"].max() < 1e-9
    z = special.boxcox(found["y"] / found["M"], power) / found["S"]
    assert_allclose(z, fit(response).zscores()["z"], atol=1e-9)
    round_trip(fit(response), tmp_path, ROWS.assign(age=np.abs(ROWS["age"] - 7.3)))


@cache
def lms_model():
    formula, sigma = "y ~ C(sex) + s(age, 'increasing', df='auto')", "s(age, 'free', df='auto')"
    return sg.GrowthModel(formula, ROWS, sigma, family="lms", skew="s(age, 'free', df=3)")


@cache
def lms_posterior_scores():
    posterior = lms_model().approximate(seed=1)
    found = posterior.lms_table()
    own = posterior.zscores(progress=False)["z"]
    return own, (sg.read_lms(found, "y").zscores(ROWS)["z"] - own).abs(), found["z_error"].max()


def test_an_lms_fit_is_read_back_with_the_same_scores(tmp_path):
    fitted = lms_model().fit("ml")
    found = fitted.lms_table()
    assert np.ptp(found["L"]) > 0.1 and found["z_error"].max() < 1e-7
    round_trip(fitted, tmp_path, ROWS.assign(age=np.abs(ROWS["age"] - 7.3)))


def test_an_lms_posterior_is_read_back_within_its_stated_error():
    own, gaps, stated = lms_posterior_scores()
    assert gaps[own.abs() < SCORES[-1]].max() <= stated < 0.05


@pytest.mark.xfail(strict=True, reason="medians over draws of an uncertain L are no LMS curve")
def test_an_lms_posterior_of_few_rows_is_read_back_within_a_hundredth():
    assert lms_posterior_scores()[1].max() < 0.01


def test_heavy_tails_are_beyond_an_lms_table():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"t": rng.uniform(0, 1, 1000), "y": 50 + rng.standard_t(3, 1000)})
    with pytest.warns(sg.FitWarning, match="closest LMS curve misses"):
        found = sg.GrowthModel("y ~ t", rows, family="flexible").fit().lms_table({"t": 0.5})
    assert 0.2 < found["z_error"][0] < 1


def test_any_lms_curve_is_found_again_also_where_some_quantiles_do_not_exist():
    rng = np.random.default_rng(1)
    true = rng.uniform([-4, 0.01, 0.01], [4, 100, 0.25], (300, 3))
    with np.errstate(invalid="ignore"):
        quantiles = measurement(SCORES, *true.T[:, :, None])
    assert np.isnan(quantiles).any()
    quantiles = np.where(np.isnan(quantiles), np.where(SCORES > 0, np.inf, 0), quantiles)
    found = closest(quantiles)
    assert_allclose(found[:, :3], true, rtol=1e-6, atol=1e-6)
    assert found[:, 3].max() < 1e-6


@pytest.mark.parametrize("shape", [stats.t(5), stats.skewnorm(6), stats.gumbel_l()])
def test_the_closest_curve_and_its_error_against_brute_force(shape):
    power, median, variation, error = closest(20 + shape.ppf(special.ndtr(SCORES))[None])[0]
    z = np.linspace(SCORES[0], SCORES[-1], 401)
    y = 20 + shape.ppf(special.ndtr(z))

    def largest(x):
        return np.abs(special.boxcox(y / median, x[0]) / x[1] - z).max()

    best = optimize.differential_evolution(largest, [(-15, 15), (0.01, 0.2)], seed=1, tol=1e-5)
    assert median == 20 + shape.median()
    assert_allclose([error, largest([power, variation])], best.fun, rtol=0.1)


def test_a_posteriors_table_agrees_with_its_own_scores():
    posterior = sg.Posterior(replace(bootstrap("t").state, kind="posterior", point=None))
    found = posterior.lms_table({"t": [0.0, 2.0, 4.0]})
    assert (found["L"] == 1).all()
    for z in SCORES:
        y = found["M"] * (1 + found["S"] * z)
        gap = np.abs(posterior.zscores({"t": found["t"], "y": y})["z"] - z)
        assert (gap <= 1.1 * found["z_error"] + 1e-9).all()


def test_a_margin_that_is_not_lms_reports_its_error():
    with pytest.warns(sg.FitWarning, match="closest LMS curve misses"):
        found = chick_estimate().lms_table({"Diet": 1, "Time": [0, 10, 21, None]})
    assert found["z_error"][0] < 1e-6 and found.iloc[3][["L", "M", "S"]].isna().all()
    row = found.iloc[2]
    y = chick_estimate().quantiles(found.iloc[[2], :2], special.ndtr(SCORES))["estimate"]
    gap = np.abs(special.boxcox(y / row["M"], row["L"]) / row["S"] - SCORES).max()
    assert_allclose(row["z_error"], gap)


def test_a_median_below_zero_has_no_lms_curve():
    with pytest.warns(sg.DataWarning) as caught:
        found = truth("none").lms_table({"t": [-5.0, 1.0]})
    assert "1 of 2 rows are empty" in str(caught[-1].message)
    assert found["M"].isna().tolist() == [True, False]


def test_a_fits_centiles_as_scores_of_a_reference():
    # The reference is normal with mean 9 + 4 t and a CV of a tenth, from t = 1 on, in twelfths.
    rows = pd.DataFrame({"month": [12, 60], "L": 1, "M": [13, 29], "S": 0.1})
    reference, fitted = sg.read_lms(rows, "w").adapt(time="t", per=12), bootstrap("t")
    found = fitted.against(reference, probs=[0.03, 0.5])
    assert (found["t"].min(), found["t"].max()) == (1, 4)
    own, mean = fitted.quantiles(found[["t"]][::2], [0.03, 0.5]), 9 + 4 * found["t"]
    for name in ("estimate", "lower", "upper"):
        assert_allclose(found[name], (own[name] - mean) / (0.1 * mean))
    assert_allclose(found["se"], own["se"] / (0.1 * mean))
    with pytest.warns(sg.DataWarning, match="1 of 2 rows lie outside"):
        assert fitted.against(reference, {"t": [0, 2]}, 0.5)["estimate"].isna().sum() == 1


def test_a_reference_behind_a_fit():
    reference = sg.read_lms(table().rename(columns={"sex": "Sex"}), "weight")
    ax = fit("log(y)").plot_quantiles(probs=0.5, reference=reference).axes[1]
    girls = table().query("sex == 2")[["age", "m"]].to_numpy()
    drawn = [line.get_xydata() for line in ax.lines]
    assert any(each.shape == girls.shape and np.allclose(each, girls) for each in drawn)


def test_a_reference_that_does_not_speak_of_the_fits_rows():
    reference = sg.read_lms(table(), "y")
    for other, message in [
        (reference.adapt(time="days"), r"adapt\(time='age'"),
        (reference.adapt(group="g"), "no such column"),
        (reference.adapt(codes={1: "male"}), "are 'male', 2"),
        (table(), "read_lms"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            fit("y").against(other)
    with pytest.warns(sg.DataWarning, match="implausible.*table runs from 0 to 12782"):
        fit("y").against(reference.adapt(per=1 / 7))


def test_the_table_of_a_fit_with_sites_is_the_typical_sites_and_says_so():
    with pytest.warns(sg.FitWarning, match="It loses its sites"):
        typical = site_fit().lms_table({"age": [5.0]})
    median = site_fit().quantiles({"age": [5.0]}, 0.5)["estimate"]
    assert_allclose(typical["M"], median)
    assert site_fit().lms_table({"age": [5.0], "site": 5})["M"][0] > 1.2 * median[0]
    table = pd.DataFrame({"age": [0, 12], "L": 0, "M": median[0], "S": 0.1})
    z = site_fit().against(sg.read_lms(table, "y"), {"age": [5.0]}, 0.5)["estimate"]
    assert_allclose(z, 0, atol=1e-9)
