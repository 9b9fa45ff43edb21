"""The priors are the documented ones, both as draws and as the sampler's density."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from bayes_cases import pancreas_model
from growth_cases import simulate
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.engines.bayes.compat import pm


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


def test_the_default_prior_of_theta():
    model = pancreas_model()
    scale = model._problem.pilot.theta[0] * np.array([1, 4 / 4, 4 / 4, 4 / 4, 4 / 4])
    squared = stats.betaprime(1 / 6, 1 / 2)
    assert follows((prior_of(model)["theta_excess"] / scale) ** 2, squared)

    values = np.array([1e-4, 0.1, 1, 3, 200])
    logp = pm.logp(model.to_pymc()["theta_excess"], values * scale).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(logp, squared.logpdf(values**2) + np.log(2 * values / scale))


def test_the_default_prior_of_a_sign_constrained_coefficient():
    data = simulate("t", 20, seed=1)
    model = sg.GrowthModel("y ~ 0 + s(t, 'increasing', df=2)", data)
    scale, squared = 2.5 * np.sqrt(np.mean(data["y"] ** 2)), stats.betaprime(1 / 6, 1 / 2)
    assert follows((prior_of(model)["beta"] / scale) ** 2, squared)

    values = np.array([1e-3, 4.0])
    logp = pm.logp(model.to_pymc()["beta"], values * scale).eval(mode="FAST_COMPILE")
    assert logp == pytest.approx(np.sum(squared.logpdf(values**2) + np.log(2 * values / scale)))


def test_the_jacobian_of_the_default_coordinates_of_beta():
    model = pancreas_model().to_pymc()
    transform, inputs = model.rvs_to_transforms[model["beta"]], model["beta"].owner.inputs
    u = pt.dvector()
    outputs = [transform.backward(u, *inputs), transform.log_jac_det(u, *inputs)]
    mapped, position = pytensor.function([u], outputs, mode="FAST_COMPILE"), np.linspace(-1, 1, 6)
    slopes = [(mapped(position + h)[0] - mapped(position - h)[0]) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert mapped(position)[1] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-3)


def test_a_curve_that_has_levelled_off_rises_less_than_under_flat_priors():
    rises = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        t = rng.uniform(0, 10, 200)
        data = {"t": t, "y": rng.normal(10 / (1 + np.exp(4.5 - 1.5 * t)))}
        for priors in (sg.Priors(), sg.Priors(beta=10)):
            fit = sg.GrowthModel("y ~ s(t, 'increasing', df=8)", data, priors=priors).sample(seed=1)
            rises.append(np.diff(fit.mean({"t": [7, t.max()]})["estimate"]).item())
    gains = np.subtract(rises[1::2], rises[::2])
    assert gains.mean() > 4 * stats.sem(gains)


def test_the_default_prior_of_the_mean_ignores_the_origin_of_time():
    data = simulate("t", 20, seed=1)
    for shift in (0, 2000):
        prior = prior_of(sg.GrowthModel("y ~ t", data.assign(t=data["t"] + shift)))
        central = prior["beta"].to_numpy() @ [1, data["t"].mean() + shift]
        assert follows(central, stats.norm(data["y"].mean(), 2.5 * data["y"].std(ddof=0)))


def test_the_samplers_coordinates_can_be_recovered():
    model = pancreas_model().to_pymc()
    for name, size in [("beta", 6), ("theta_excess", 5)]:
        transform, inputs = model.rvs_to_transforms[model[name]], model[name].owner.inputs
        position = np.linspace(-4, 4, size)
        back = transform.forward(transform.backward(position, *inputs), *inputs)
        np.testing.assert_allclose(back.eval(mode="FAST_COMPILE"), position, atol=1e-6)


def test_prior_draws_repeat_with_a_seed_and_make_a_chart():
    first, second = (pancreas_model().sample_prior(50, seed=1) for _ in range(2))
    assert first.summary().equals(second.summary())
    assert np.isfinite(first.quantiles({"days": [150]}, [0.1, 0.9])["estimate"]).all()


@pytest.mark.parametrize("scale", [0, -1, np.inf, np.nan, "1", True, [1, 2]])
def test_a_scale_is_one_positive_number(scale):
    with pytest.raises(sg.InputError, match="theta"):
        sg.Priors(theta=scale)
