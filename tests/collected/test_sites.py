from functools import cache

import numpy as np
import pandas as pd
import pytest
from collected_cases import collected
from extended_cases import visits
from scipy import stats

import bayes_srgca as sg

SHIFTS, LOG_SCALES = np.array([0.5, -0.2, 0.1, 0.0, -0.6]), np.array([0.2, 0, -0.3, 0.1, 0.05])


@cache
def estimate():
    return sg.GrowthModel("y ~ t + h", collected(1200, 12), "t", site="site").fit()


def curves(fit, rows):
    """Return the typical site's median and SD, from its quantiles."""
    found = fit.quantiles(rows[["t", "h"]], [0.5, stats.norm.cdf(1)])["estimate"].to_numpy()
    return found[::2], found[1::2] - found[::2]


def test_the_likelihood_matches_dense_algebra_when_subjects_change_site():
    data = visits(15).assign(site=lambda rows: rows.index % 5)
    model = sg.GrowthModel("y ~ t + (1 | id)", data, site="site")
    total, expected = np.hypot(0.8, 1.1), 0.0
    for _, rows in data.groupby("id"):
        scale = np.exp(LOG_SCALES[rows["site"]])
        cov = (1.1**2 + 0.8**2 * np.eye(len(rows))) * np.outer(scale, scale)
        mean = 10 + 2 * rows["t"] + total * SHIFTS[rows["site"]]
        expected += stats.multivariate_normal(mean, cov).logpdf(rows["y"])
    found = model.loglik([10, 2], [0.8], 1.1**2, site_shift=SHIFTS, site_scale=LOG_SCALES)
    assert found == pytest.approx(expected, abs=1e-8)


def test_a_site_acts_on_the_score_of_a_skewed_family():
    data = collected(50, 5).assign(site=lambda rows: rows.index % 5)
    model = sg.GrowthModel("y ~ t", data, family="lms", site="site")
    median, power = 10 + 3.5 * data["t"], -0.5
    u = ((data["y"] / median) ** power - 1) / (power * 1.5 / median)
    slope = (data["y"] / median) ** (power - 1) / 1.5
    sites = stats.norm(SHIFTS[data["site"]], np.exp(LOG_SCALES[data["site"]]))
    found = model.loglik([10, 3.5], [1.5], skew=[power], site_shift=SHIFTS, site_scale=LOG_SCALES)
    assert found == pytest.approx(np.sum(sites.logpdf(u) + np.log(slope)), abs=1e-8)


def test_site_effects_are_the_mean_and_sd_of_its_scores():
    fit = estimate()
    median, sd = curves(fit, fit.data)
    seen = ((fit.data["y"] - median) / sd).groupby(fit.data["site"], observed=True)
    table = fit.site_effects().set_index("site")
    assert (table["rows"] == 100).all()
    np.testing.assert_allclose(table["shift"], seen.mean()[table.index], atol=0.08)
    np.testing.assert_allclose(table["scale"], seen.std()[table.index], atol=0.1)


@pytest.mark.parametrize("count", [0, 1, 10])
def test_scores_at_a_new_site_match_a_grid_over_its_effects(count, tmp_path):
    estimate().save(tmp_path / "a.nc", include_data=False)
    fit, rows = sg.load(tmp_path / "a.nc"), collected(count + 3, 1, seed=4).assign(site="new")
    rows["h"] = rows["t"] / 2
    median, sd = curves(fit, rows)
    u = (rows["y"].to_numpy() - median) / sd
    tau, omega = np.exp(fit.draws.others["roughness"][0])
    nodes = np.linspace(-6, 6, 241)
    a, b = (each.ravel() for each in np.meshgrid(tau * nodes, omega * nodes))
    site = stats.norm(a[:, None], np.exp(b)[:, None])
    weights = stats.norm.pdf(a / tau) * stats.norm.pdf(b / omega) * site.pdf(u[:count]).prod(1)
    weights /= weights.sum()
    if count:
        fit.with_sites(rows[:count]).save(tmp_path / "b.nc", include_data=False)
        fit = sg.load(tmp_path / "b.nc")
        assert fit.site_effects().iloc[-1]["shift"] == pytest.approx(weights @ a, abs=0.005)
        z, density = fit.zscores(rows[count:])["z"], fit.log_density(rows[count:])
    else:
        with pytest.warns(sg.DataWarning, match="nothing is known.*with_sites"):
            z, density = fit.zscores(rows)["z"], fit.log_density(rows)
    np.testing.assert_allclose(z, stats.norm.ppf(weights @ site.cdf(u[count:])), atol=0.01)
    expected = np.log(weights @ site.pdf(u[count:]) / sd[count:])
    np.testing.assert_allclose(density, expected, atol=0.01)


@pytest.mark.filterwarnings("ignore:.*nothing is known")
@pytest.mark.parametrize("count", [0, 20])
def test_a_forecast_at_a_new_site_is_near_a_grid_over_its_effects(count):
    rng, ids = np.random.default_rng(0), np.arange(330).repeat(3)
    rows = pd.DataFrame({"id": ids, "site": ids // 30, "t": np.tile([0.0, 1, 2], 330)})
    u = rng.normal(0, 0.6, 330)[ids] + rng.normal(0, 0.8, len(ids))
    shift, scale = rng.normal(0, 0.7, 11), rng.lognormal(0, 0.15, 11)
    rows = rows.assign(y=rows["t"] + shift[ids // 30] + scale[ids // 30] * u, h=0)
    fit = sg.GrowthModel("y ~ t + (1 | id)", rows.query("site < 10"), site="site").fit()
    controls, child = rows.query("site == 10 and t == 0")[:count], rows[-3:]
    (tau, omega), nodes = np.exp(fit.draws.others["roughness"][0]), np.linspace(-6, 6, 121)
    a, b = (each.ravel() for each in np.meshgrid(tau * nodes, omega * nodes))
    between, (median, sd) = fit.draws.random_cov.item(), curves(fit, pd.concat([controls, child]))
    e = (((pd.concat([controls, child])["y"] - median) / sd).to_numpy() - a[:, None]) / np.exp(b)[
        :, None
    ]
    cov = np.eye(3) + (1 - np.eye(3)) * between / sd[0] ** 2
    weights = stats.norm.pdf(np.c_[a / tau, b / omega, e[:, :count]]).prod(axis=1)
    weights *= stats.multivariate_normal(cov=cov[:2, :2]).pdf(e[:, -3:-1]) * np.exp(
        -(count + 2) * b
    )
    gain = np.linalg.solve(cov[:2, :2], cov[2, :2])
    below = stats.norm.cdf((e[:, -1] - e[:, -3:-1] @ gain) / np.sqrt(1 - gain @ cov[2, :2]))
    found = (fit.with_sites(controls) if count else fit).zscores(child, history=child)["z"]
    assert found.iloc[-1] == pytest.approx(
        stats.norm.ppf(np.average(below, weights=weights)), abs=0.05
    )


@pytest.mark.filterwarnings("ignore:.*nothing is known")
def test_a_censored_row_of_a_new_site_has_the_probability_below_its_score():
    fit = sg.GrowthModel("lab ~ t + h", collected(), censored="flag", site="site").fit()
    rows = collected(60, seed=1).assign(site="new").query("flag < 0")
    assert len(rows) > 3
    np.testing.assert_allclose(fit.log_density(rows), stats.norm.logcdf(fit.zscores(rows)["z"]))


def test_a_surveys_controls_count_by_their_weights():
    fit = sg.GrowthModel("y ~ t + h", collected(), site="site", weights="w").fit()
    rows = fit.data[:40].assign(site="new", w=7.0)
    rows["y"] += 2 * (rows.index < 20)

    def shift(controls):
        return fit.with_sites(controls).site_effects()["shift"].iloc[-1]

    assert shift(rows) == pytest.approx(shift(rows.drop(columns="w")))
    light = rows.assign(w=np.where(rows.index < 20, 1e-6, 1))
    assert shift(light) == pytest.approx(shift(rows[20:]), abs=1e-4)
    assert shift(light) < shift(rows) - 0.2


def test_adding_a_site_moves_nothing_else():
    fit = estimate()
    wider = fit.with_sites(fit.data[fit.data["site"] == "s0"].assign(site="new"))
    pd.testing.assert_frame_equal(wider.quantiles(), fit.quantiles())
    pd.testing.assert_frame_equal(wider.zscores(), fit.zscores())


def test_a_site_of_one_row_or_one_age_is_sound():
    data = collected(600, 6)
    data.loc[0, "site"] = "lone"
    young = data["site"] == "s1"
    data.loc[young, ["t", "h"]] = 1.0, 0.5
    data.loc[young, "y"] = np.random.default_rng(0).normal(13.5 + 1.25, 1.25, young.sum())
    with pytest.warns(sg.DataWarning, match="'lone' has fewer than 5 rows"):
        fit = sg.GrowthModel("y ~ t + h", data, "t", site="site").approximate(500, seed=1)
    table = fit.site_effects().set_index("site")
    widths = table["shift_upper"] - table["shift_lower"]
    assert widths.idxmax() == "lone"
    assert table.loc["s1", "shift_lower"] < 1 < table.loc["s1", "shift_upper"]


@pytest.mark.parametrize(
    ("sites", "outcome"),
    [
        (1, pytest.raises(sg.InputError, match="the one site")),
        (2, pytest.warns(sg.DataWarning, match="only 2 sites")),
        (501, pytest.raises(sg.InputError, match="the limit is 500")),
    ],
)
def test_too_few_and_too_many_sites(sites, outcome):
    with outcome:
        sg.GrowthModel("y ~ t", collected(600, sites), site="site")


def test_controls_in_the_wrong_unit_are_warned_of():
    with pytest.warns(sg.DataWarning, match="unlike those of any fitted site"):
        estimate().with_sites(collected(20, 1).assign(site="new").eval("y = 10 * y"))
    with pytest.raises(sg.InputError, match="among its own"):
        estimate().with_sites(collected(20, 1))
