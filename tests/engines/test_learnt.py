import numpy as np
import pandas as pd
import pytest
from extended_cases import AUTO, growth, known, median_scale, simulated
from scipy import stats
from scipy.optimize import minimize_scalar

import bayes_srgca as sg
from bayes_srgca.core.curves import roughness_log_prior
from bayes_srgca.engines.ml import smoothness
from bayes_srgca.errors import recording
from bayes_srgca.model import problem_of
from bayes_srgca.splines.shapes import SIGN_SHAPES

GRID = {"t": np.linspace(0.2, 17.8, 60)}


def chart(data, shape="free", **options):
    options = {"sigma": AUTO, "family": "flexible", "skew": AUTO, "tails": AUTO} | options
    return sg.GrowthModel(f"y ~ s(t, {shape!r}, df='auto')", data, **options)


def has_shape(values, shape):
    first, second = np.diff(values), np.diff(values, 2)
    signs = {"increasing": first, "decreasing": -first, "convex": second, "concave": -second}
    return all(signs[word].min() > -1e-9 for word in shape.split() if word != "free")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["lms", "flexible"])
def test_the_centiles_of_a_gamma_truth_lie_within_their_errors(family):
    tails = AUTO if family == "flexible" else "1"
    table = chart(growth(2000), family=family, tails=tails).approximate(500, 1).quantiles(GRID)
    truth = median_scale(table["t"]) * stats.gamma.ppf(table["prob"], 40) / 40
    errors = (table["estimate"] - truth) / table["se"]
    assert errors.abs().max() < 4 and 0.4 < errors.std() < 1.6


def shaped_posterior(shape, seed=1):
    with recording(quiet=True):  # the data run against most of them
        sigma = f"s(t, {shape!r}, df='auto')"
        return chart(growth(200), shape, sigma=sigma, skew="1", tails="1").approximate(50, seed)


@pytest.mark.slow
def test_short_chains_mostly_settle_where_the_data_run_wholly_against_the_shape():
    fits = [shaped_posterior("decreasing convex", seed) for seed in range(20)]
    unsettled = [fit for fit in fits if not fit.converged]
    assert len(unsettled) <= 6  # passes 99.8% at a rate of 10%, and 6% at a rate of 50%
    assert all("could not reach the posterior" in " ".join(fit.warnings) for fit in unsettled)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SIGN_SHAPES)
def test_every_draw_keeps_its_shapes(shape):
    posterior = shaped_posterior(shape)
    design = posterior.state.spec.rows(pd.DataFrame(GRID)).design
    assert posterior.converged or shape == "decreasing convex"  # which the test above holds
    assert has_shape(design.curves["beta"](posterior.draws.beta), shape)
    assert has_shape(np.log(design.curves["theta"](posterior.draws.theta)), shape)


def test_a_learnt_median_has_no_kink():
    fit = chart(growth(500), "increasing").fit()
    knots = np.array(fit.state.spec.fixed.factors[0].basis.knots.interior)
    before, after = (fit.velocity({"t": knots + side})["estimate"] for side in (-1e-8, 1e-8))
    np.testing.assert_allclose(before, after, 1e-5)


def test_a_straight_line_costs_few_parameters_and_a_wave_many():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": rng.uniform(0, 18, 1000), "e": rng.normal(size=1000)})
    line, wave = (
        sg.GrowthModel(f"y ~ {AUTO}", data.eval(f"y = e + {curve}")).fit()
        for curve in ("t", "3 * sin(t)")
    )
    assert 3 <= line.n_parameters < 7 < 14 < wave.n_parameters < 25
    assert wave.aic == pytest.approx(2 * wave.n_parameters - 2 * wave.loglik)


def test_the_roughness_maximises_the_dense_marginal_likelihood():
    # With normal errors of a known SD, the Laplace approximation is exact.
    model = sg.GrowthModel(f"y ~ {AUTO}", growth(600, shape=400))
    design, fit = problem_of(model).design, model.fit()
    (rows, nodes, scale, _), sd = design.mean.penalties[0], fit.draws.theta[0, 0]

    def loss(roughness):
        prior = rows.T * np.exp(-2 * nodes @ roughness) @ rows
        total, pull = design.x.T @ design.x / sd**2 + prior, design.x.T @ design.y / sd**2
        fitted = pull @ np.linalg.solve(total, pull) - np.linalg.slogdet(total)[1]
        log_prior = roughness_log_prior(np, roughness - np.log(scale / 0.1), 3)
        return np.sum(nodes @ roughness) - fitted / 2 - log_prior

    found = fit.draws.others["roughness"][0]
    for way in np.eye(3):
        best = minimize_scalar(lambda step, way=way: loss(found + step * way), (-1, 1))
        assert loss(found) - best.fun < 0.02


@pytest.mark.parametrize(
    ("scale", "shift", "days"), [(1e6, 0, 1), (1e-6, 0, 365.25), (1.8, 32, 12)]
)
def test_a_change_of_units_changes_no_centile(scale, shift, days):
    data = growth(300)
    moved = chart(data.assign(y=data["y"] * scale + shift, t=data["t"] * days), "increasing").fit()
    plain = chart(data, "increasing").fit().quantiles(GRID)["estimate"]
    found = moved.quantiles({"t": GRID["t"] * days})["estimate"]
    np.testing.assert_allclose((found - shift) / scale, plain, 1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("column", "value"), [("t", 2814.0), ("y", 1e6)])
def test_one_wild_value_is_named_and_leaves_the_median_sound(column, value, seed):
    data = growth(300, seed)
    data.loc[7, column] = value
    with recording(quiet=True) as messages:
        fit = chart(data).fit()
    assert fit.converged and any("row 7" in each for each in messages)
    np.testing.assert_allclose(fit.mean(GRID)["estimate"][3:], median_scale(GRID["t"][3:]), 0.12)


@pytest.mark.slow
def test_sigma_does_not_collapse_on_a_lone_point():
    """A dozen rows say little of σ nine years on, but they must not put it too low on average."""
    errors = []
    for seed in range(30):
        data = pd.concat([growth(25, seed).query("t < 9"), growth(40, seed).nlargest(1, "t")])
        with recording(quiet=True):
            fit = chart(data, skew="1", tails="1").fit()
        assert fit.converged
        ratios = fit.residuals()["sigma"] / (median_scale(data["t"]) / np.sqrt(40)).to_numpy()
        errors.append(np.log([ratios.iloc[-1], ratios.median()]))
    lone, typical = np.transpose(errors)
    assert abs(lone.mean()) < 3 * stats.sem(lone) < 0.7
    assert abs(typical.mean()) < 0.3


def test_smoothness_that_has_not_settled_says_so(monkeypatch):
    monkeypatch.setattr(smoothness, "MAX_ROUNDS", 1)
    with pytest.warns(sg.FitWarning, match="smoothness was still changing"):
        assert not chart(growth(300)).fit().converged


def test_irls_refuses_and_a_bare_fit_picks_the_method():
    model = chart(growth(300))
    with pytest.raises(sg.InputError, match=r"use fit\('ml'\)"):
        model.fit("irls")
    assert model.fit().method == "ml"
    assert sg.GrowthModel("y ~ t", growth(300), "s(t, 'increasing')").fit().method == "irls"


def test_the_bootstrap_and_the_approximation_agree():
    model, at = chart(growth(400), skew="1", tails="1"), {"t": [3.0, 9.0, 15.0]}
    bootstrap = model.fit().bootstrap(40, seed=1, progress=False)
    ratio = bootstrap.quantiles(at)["se"] / model.approximate(1000, 1).quantiles(at)["se"]
    assert (bootstrap.status == "converged").all()
    assert abs(np.log(ratio).mean()) < 3 / np.sqrt(2 * 40)


def test_the_approximation_of_a_line_is_least_squares():
    data, count = growth(500).eval("y = y / (10 + 8 * sqrt(t + 0.3)) + t + 1"), 4000
    posterior = sg.GrowthModel("y ~ t", data).approximate(count, 1)
    line, shown = stats.linregress(data["t"], data["y"]), posterior.summary().loc["t"]
    assert shown["estimate"] == pytest.approx(line.slope, abs=4 * line.stderr / np.sqrt(count))
    assert shown["se"] == pytest.approx(line.stderr, rel=4 / np.sqrt(count))
    assert "pproximate" in repr(posterior)


@pytest.fixture(scope="module")
def cohort():
    """300 subjects with six visits each, from a Matérn process with a nugget."""
    rows = pd.DataFrame({"id": np.arange(300).repeat(6), "t": np.tile(np.arange(6.0), 300)})
    rows["y"] = 10 + 2 * rows["t"] + np.random.default_rng(0).normal(size=len(rows))
    model, truth = known(data=rows, correlation="matern(t | id, nugget=True)")
    truth.draws.others["range"][:] = np.log(6.0)
    return [simulated(model, truth.draws, seed) for seed in (1, 2)]


def test_two_stages_leave_a_learnt_chart_as_it_is(cohort):
    plain = chart(cohort[0]).fit().quantiles()
    fit = chart(cohort[0], correlation="car1(t | id, staged=True)").fit()
    np.testing.assert_allclose(fit.quantiles()["estimate"], plain["estimate"], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("staged", [False, True])
def test_the_bands_of_a_learnt_chart_allow_for_the_correlation(cohort, staged):
    correlation = f"matern(t | id, nugget=True, staged={staged})"
    model = sg.GrowthModel(f"y ~ {AUTO}", cohort[0], correlation=correlation)
    posterior = model.approximate(2000, 1)
    level = (posterior.draws.beta @ problem_of(model).design.x.T).mean(axis=1)
    expected = cohort[0].groupby("id")["y"].mean().sem()
    assert level.std() == pytest.approx(expected, rel=0.15)


def test_forecasts_of_new_subjects_cover_as_stated(cohort):
    fit = chart(cohort[0], correlation="matern(t | id, nugget=True, clock=True)").fit()
    z = fit.zscores(cohort[1], cohort[1]).query("t > 0")["z"]
    # The fit's own error adds about as much again to the variance of the share.
    assert abs((z.abs() < 1.645).mean() - 0.9) < 3.5 * np.sqrt(2 * 0.09 / len(z))


@pytest.mark.parametrize("kind", ["estimate", "approximate", "bootstrap"])
def test_a_saved_fit_gives_the_same_tables(cohort, kind, tmp_path):
    data = cohort[0][:360]
    model = chart(data, "increasing", correlation="matern(t | id, nugget=True, clock=True)")
    with recording(quiet=True):
        fit = model.approximate(20, 1) if kind == "approximate" else model.fit()
        fit = fit.bootstrap(3, seed=1) if kind == "bootstrap" else fit
        fit.save(tmp_path / "fit.nc", include_data=False)
        again = sg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    pd.testing.assert_frame_equal(*(each.zscores(data[:12], data) for each in (again, fit)))
