"""Sites whose shifts change with age."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.auto.sites import _p_value


def true_shift(site, age, drift):
    level, trend, bend = np.random.default_rng(5).normal(size=(3, 40))[:, site]
    return 0.5 * level + drift * (trend * (age - 10) / 5.8 + bend * np.cos(age * np.pi / 10) / 2)


def scans(sites, rows, drift, seed=0):
    rng = np.random.default_rng(seed)
    site, age = np.repeat(sites, rows), rng.uniform(0, 20, len(sites) * rows)
    y = 50 + age + 2 * (true_shift(site, age, drift) + rng.normal(size=len(age)))
    return pd.DataFrame({"site": site, "age": age, "y": y})


ROWS = scans(np.arange(10), 80, 0.5)


@pytest.fixture(scope="module")
def fit():
    return sg.GrowthModel("y ~ age", ROWS, site="site", site_curves=True).fit()


def parts(fit, rows):
    """The typical site's scores, the columns of a site's shift, and their SDs among sites."""
    found = fit.summary()["estimate"]
    u = (rows["y"] - found["Intercept"] - found["age"] * rows["age"]) / found["theta[0]"]
    sds = found[[f"sd({name}|site)" for name in ("shift", "trend", "bends", "bends", "bends")]]
    return u.to_numpy(), np.c_[np.ones(len(rows)), fit.spec.site.columns(rows)], sds.to_numpy()


def test_each_sites_median_follows_its_own_curve(fit):
    plain = sg.GrowthModel("y ~ age", ROWS, site="site").fit()
    truth = 50 + ROWS["age"] + 2 * true_shift(ROWS["site"], ROWS["age"], 0.5)
    errors = [(each.mean(ROWS)["estimate"] - truth).std() / 2 for each in (fit, plain)]
    # Five free coefficients for each site would have an error of √(5/80).
    assert errors[0] < 0.25 < 0.4 < errors[1]
    assert len(fit.site_effects()) == 10


@pytest.mark.parametrize("controls", [0, 30])
def test_scores_at_another_site_are_those_of_dense_algebra(fit, controls):
    rows = scans([20], 33, 0.5, seed=1)
    u, columns, sds = parts(fit, rows)
    omega, given = fit.summary()["estimate"]["sd(scale|site)"], slice(3, 3 + controls)
    below, weights = [], []
    for b in np.linspace(-5, 5, 201) * omega:
        cov = (columns * sds**2) @ columns.T + np.exp(2 * b) * np.eye(33)
        gain = np.linalg.solve(cov[given, given], cov[given, :3])
        sd = np.sqrt(np.diag(cov[:3, :3] - cov[:3, given] @ gain))
        below.append(stats.norm.cdf(u[:3], u[given] @ gain, sd))
        evidence = stats.multivariate_normal.pdf(u[given], cov=cov[given, given]) if controls else 1
        weights.append(stats.norm.pdf(b, 0, omega) * evidence)
    if controls:
        found = fit.with_sites(rows[given]).zscores(rows[:3])
    else:
        with pytest.warns(sg.DataWarning, match="nothing is known"):
            found = fit.zscores(rows[:3])
    expected = stats.norm.ppf(np.average(below, axis=0, weights=weights))
    np.testing.assert_allclose(found["z"], expected, atol=0.02)


def test_an_added_sites_curve_is_saved_and_gives_its_centiles(fit, tmp_path):
    rows = scans([20], 200, 0.5, seed=2)
    fit.with_sites(rows).save(tmp_path / "fit.nc")
    loaded, new = sg.load(tmp_path / "fit.nc"), pd.DataFrame({"site": 20, "age": [2.0, 10, 18]})
    centiles = loaded.quantiles(new, [0.9])["estimate"]
    truth = 50 + new["age"] + 2 * (true_shift(20, new["age"], 0.5) + stats.norm.ppf(0.9))
    assert np.abs(centiles - truth).max() < 2 * 3 * np.sqrt(6 / 200)
    np.testing.assert_allclose(loaded.zscores(new.assign(y=centiles))["centile"], 90)


def test_simulated_rows_of_an_unknown_site_have_the_variance_of_its_curve(fit):
    new = pd.DataFrame({"age": np.repeat([0.5, 10.0], 4000)})
    with pytest.warns(sg.DataWarning, match="nothing is known"):
        u, columns, sds = parts(fit, fit.simulate(new, seed=1))
    within = np.exp(2 * fit.summary()["estimate"]["sd(scale|site)"] ** 2)
    expected = within + columns[[0, -1]] ** 2 @ sds**2
    np.testing.assert_allclose(u.reshape(2, -1).var(axis=1), expected, rtol=4 * np.sqrt(2 / 4000))


def test_the_test_for_curves_keeps_its_level_with_repeated_visits():
    rng, site, subject = np.random.default_rng(0), np.arange(300) // 50, np.arange(300) // 3
    age = rng.normal(size=100)[subject] + np.arange(300) % 3 / 5
    columns, z = np.c_[age, age**2], rng.standard_t(5, (200, 100))[:, subject]
    alarms = sum(_p_value(each, columns, site, subject) < 0.1 for each in z)
    assert stats.binomtest(alarms, 200, 0.1).pvalue > 0.001


@pytest.mark.slow
def test_auto_model_gives_curves_where_the_data_show_them():
    def curves(drift, seed):
        model = sg.auto_model(scans(np.arange(8), 60, drift, seed), "y", "age", site="site")
        return "each with a curve along age" in repr(model)

    assert all(curves(0.5, seed) for seed in range(3))
    assert sum(curves(0.0, seed) for seed in range(8)) <= 2  # passes 99.4% at a rate of 5%


@pytest.mark.slow
def test_the_bands_of_each_engine_cover_the_sites_curves():
    model = sg.GrowthModel("y ~ age", ROWS, site="site", site_curves=True)
    new = ROWS[::8]
    truth = 50 + new["age"] + 2 * true_shift(new["site"], new["age"], 0.5)
    for fit in (model.sample(seed=1), model.approximate(seed=1), model.fit().bootstrap(60, seed=1)):
        table = fit.mean(new)
        # About 50 independent coefficients: three standard errors below 95%.
        assert truth.between(table["lower"], table["upper"]).mean() > 0.85


def test_curves_need_sites_and_ages():
    with pytest.raises(sg.InputError, match="Name their column in site="):
        sg.GrowthModel("y ~ age", ROWS, site_curves=True)
    with pytest.raises(sg.InputError, match="needs a column of age"):
        sg.GrowthModel("y ~ 1", ROWS, site="site", site_curves=True)
