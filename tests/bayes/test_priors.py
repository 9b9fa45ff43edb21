"""The priors are the documented ones, both as draws and as the sampler's density."""

import numpy as np
import pytest
from bayes_cases import PYTHON, pancreas_model
from growth_cases import simulate
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.engines.bayes.compat import pm
from bayes_srgca.engines.bayes.plan import make_plan


def follows(values, distribution):
    return stats.kstest(np.ravel(values), distribution.cdf).pvalue > 1e-4


def prior_of(model, draws=3000):
    return model.sample_prior(draws, seed=1).trace["prior"]


def test_set_scales_are_in_the_users_units():
    data = simulate("t", 20, seed=1).eval("bend = 100 * (t - 1) ** 2")
    priors = sg.Priors(beta=7, theta=0.5, random_sd=2)
    formula = "y ~ s(t, 'increasing', df=2, degree=0) + (t + bend | id)"
    prior = prior_of(sg.GrowthModel(formula, data, "s(t, 'increasing', df=2)", priors))
    assert follows(prior["beta"][..., 0], stats.norm(0, 7))
    assert follows(prior["beta"][..., 1:], stats.halfnorm(0, 7))
    assert follows(prior["theta"], stats.halfnorm(0, 0.5))
    sd, cov = prior["random_sd"].to_numpy(), prior["random_cov"].to_numpy()
    assert all(follows(sd[..., k], stats.halfnorm(0, 2)) for k in range(3))
    for i, j in [(0, 1), (0, 2), (1, 2)]:  # LKJ(2) in three dimensions
        assert follows(cov[..., i, j] / sd[..., i] / sd[..., j], stats.beta(2.5, 2.5, -1, 2))


def test_a_splines_coefficients_share_their_scale():
    data = simulate("t", 20, seed=1)
    model = sg.GrowthModel("y ~ 0 + s(t, 'increasing', df=3)", data)
    prior, cap = prior_of(model), 2.5 * np.sqrt(np.mean(data["y"] ** 2))
    logs = prior["beta_log_scale"].to_numpy()[0]
    cov = 2.5**2 + 4**2 * 0.6 ** abs(np.arange(3)[:, None] - np.arange(3))
    assert follows(np.linalg.solve(np.linalg.cholesky(cov), logs.T), stats.norm())
    scales = 1 / np.hypot(1 / cap, 1 / (0.2 * cap / 3 * np.exp(logs)))
    assert follows(prior["beta"] / scales, stats.halfnorm())

    graph, values = model.to_pymc(), np.array([1e-3, 0.1, 4.0]) * scales[0]
    logp = pm.logp(graph["beta"], values).eval({graph["beta_log_scale"]: logs[0]}, mode=PYTHON)
    assert logp == pytest.approx(stats.halfnorm.logpdf(values, scale=scales[0]))


@pytest.mark.parametrize(("slope", "median", "log_sd"), [(0, 1, 0.7), (100, 0.1, 2.5)])
def test_the_lowest_sigma_follows_the_trend_of_the_residuals(slope, median, log_sd):
    t = np.linspace(0, 1, 50).repeat(2)
    data = {"t": t, "y": (1 + slope * t) * np.tile([-1, 1], 50)}
    model = sg.GrowthModel("y ~ t", data, "s(t, 'increasing', df=2)")
    excess = prior_of(model)["theta"][..., 0] - model._problem.design.sigma_floor
    assert follows(excess / model._problem.pilot.theta[0], stats.lognorm(log_sd, scale=median))


@pytest.mark.slow
@pytest.mark.parametrize(("df", "draws"), [("8", 1000), ("'auto'", 3000)])
def test_a_curve_that_has_levelled_off_rises_less_than_under_flat_priors(df, draws):
    rises = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        t = rng.uniform(0, 10, 200)
        data = {"t": t, "y": rng.normal(10 / (1 + np.exp(4.5 - 1.5 * t)))}
        for priors, length in ((sg.Priors(), draws), (sg.Priors(beta=10), 1000)):
            model = sg.GrowthModel(f"y ~ s(t, 'increasing', df={df})", data, priors=priors)
            fit = model.sample(length, seed=1)
            rises.append(np.diff(fit.mean({"t": [7, t.max()]})["estimate"]).item())
    gains = np.subtract(rises[1::2], rises[::2])
    assert gains.mean() > 4 * stats.sem(gains)


def levelling(t):
    return 80 - 30 * np.maximum(1 - t / 4, 0) ** 2


def followed(rng, subjects, median, sd):
    t = np.tile(np.arange(9.0), (subjects, 1))
    e = rng.normal(size=(subjects, 1)) + rng.normal(0, 0.3, t.shape).cumsum(axis=1)
    rows = {"id": np.arange(subjects).repeat(9), "t": t.ravel()}
    rows["y"] = (median(t) + sd(t) * e).ravel()
    sigma = "s(t, 'increasing', df=3)"
    return sg.GrowthModel("y ~ s(t, 'increasing', df=8)", rows, sigma, correlation="car1(t | id)")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_srgca.FitWarning")  # the rate counts every run
@pytest.mark.parametrize(
    ("subjects", "median", "sd"),
    [
        pytest.param(20, levelling, lambda t: (levelling(t) - 40) / 10, id="a plateau"),
        pytest.param(6, lambda t: 40 + 20 * t, lambda t: 3 + 4 * t, id="few subjects who fan out"),
        pytest.param(
            *(30, levelling, lambda t: 1 + t / 2),
            id="subjects who fan out on a plateau",
            marks=pytest.mark.xfail(strict=True, reason="the median borrows σ's rise"),
        ),
    ],
)
def test_the_end_of_a_monotone_curve_with_a_correlation_is_covered(subjects, median, sd):
    models = (followed(rng, subjects, median, sd) for rng in np.random.default_rng(0).spawn(60))
    ends = [model.approximate(seed=1).mean({"t": [8]}).iloc[0] for model in models]
    misses = sum(not end["lower"] < median(8) < end["upper"] for end in ends)
    assert misses <= stats.binom.ppf(0.99, len(ends), 0.08)
    assert abs(np.mean([(end["estimate"] - median(8)) / end["se"] for end in ends])) < 0.7


@pytest.mark.parametrize(("shape", "median", "power"), [("free", 0.1, 1), ("concave", 0.002, 3)])
def test_bending_of_one_sign_can_vanish(shape, median, power):
    model = sg.GrowthModel(f"y ~ s(t, '{shape}', df='auto')", simulate("t", 30, seed=1))
    variable = make_plan(model._problem.design, model._problem.pilot, sg.Priors()).roughness
    levels = np.linspace(-20, 5, 6)
    ours = [variable.log_prior(np, np.full(variable.size, level)) for level in levels]
    expected = stats.hypsecant(np.log(median), power).logpdf(levels)
    assert np.ptp(ours - expected) < 1e-9


@pytest.mark.slow
def test_the_default_prior_of_the_mean_ignores_the_origin_of_time():
    data = simulate("t", 20, seed=1)
    for shift in (0, 2000):
        prior = prior_of(sg.GrowthModel("y ~ t", data.assign(t=data["t"] + shift)))
        central = prior["beta"].to_numpy() @ [1, data["t"].mean() + shift]
        assert follows(central, stats.norm(data["y"].mean(), 2.5 * data["y"].std(ddof=0)))


def test_prior_draws_repeat_with_a_seed_and_make_a_chart():
    first, second = (pancreas_model().sample_prior(50, seed=1) for _ in range(2))
    assert first.summary().equals(second.summary())
    assert np.isfinite(first.quantiles({"days": [150]}, [0.1, 0.9])["estimate"]).all()


@pytest.mark.parametrize("scale", [0, -1, np.inf, np.nan, "1", True, [1, 2]])
def test_a_scale_is_one_positive_number(scale):
    with pytest.raises(sg.InputError, match="theta"):
        sg.Priors(theta=scale)
