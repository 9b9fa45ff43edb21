"""Posteriors under the default priors, against integration that shares no code with the sampler."""

import numpy as np
import pytest
from bayes_cases import parameters
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.core.curves import ROUGHNESS_SCALE, ROUGHNESS_VARIATION
from bayes_srgca.engines.bayes.compat import az

COUNT = 400_000


def log_scales(rng, size, local_sd):
    """The documented prior: a shared part, and local parts that follow their neighbours."""
    lags = abs(np.arange(size)[:, None] - np.arange(size))
    return rng.multivariate_normal(np.zeros(size), 2.5**2 + local_sd**2 * 0.6**lags, COUNT)


def shaped(rng, size, cap, local_sd):
    learnt = 0.2 * cap / size * np.exp(log_scales(rng, size, local_sd))
    return abs(rng.normal(size=(COUNT, size))) / np.hypot(1 / learnt, 1 / cap)


def assert_same_posterior(ours, theirs, log_weights):
    """Compare the shares of draws below three quantiles of each parameter."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    assert 1 / (weights**2).sum() > 2000
    for k in range(theirs.shape[1]):
        for limit in np.quantile(ours[..., k], [0.1, 0.5, 0.9]):
            below, other = 1.0 * (ours[..., k] < limit), theirs[:, k] < limit
            share = weights @ other
            error = np.hypot(
                np.asarray(az.mcse(below)).item(), np.linalg.norm(weights * (other - share))
            )
            assert abs(below.mean() - share) < 4.5 * error


@pytest.mark.slow
def test_a_shaped_mean_and_a_shaped_sigma():
    """Draws from the prior as docs/model.md states it are weighted by the likelihood."""
    rng, t = np.random.default_rng(3), np.linspace(0, 1, 10)
    y = rng.normal(1.5 * t)
    model = sg.GrowthModel(
        "y ~ s(t, 'increasing', df=2, degree=0)",
        {"t": t, "y": y},
        "s(t, 'increasing', df=2, degree=0)",
    )
    design, residual_sd = model._problem.design, model._problem.pilot.theta[0]
    x, basis = design.x, design.sigma(t)

    rises = shaped(rng, 2, 2.5 * y.std(), 4.0)
    assert np.allclose(abs(x).max(axis=0), 1)
    intercept = rng.normal(y.mean(), 2.5 * y.std(), COUNT) - rises @ x[:, 1:].mean(axis=0)
    # With under 20 rows no trend is fitted to the residuals.
    lowest = design.sigma_floor + 0.1 * residual_sd * np.exp(rng.normal(0, 2.5, COUNT))
    draws = np.column_stack([intercept, rises, lowest, shaped(rng, 2, 3 * residual_sd, 2.5)])
    logliks = stats.norm.logpdf(y, draws[:, :3] @ x.T, draws[:, 3:] @ basis.T).sum(axis=1)

    posterior = model.sample(2500, seed=1)
    assert_same_posterior(parameters(posterior), draws, logliks)


@pytest.mark.slow
def test_learnt_smoothness():
    """Given σ and the roughness, β is normal: integrate it in closed form, and weight the rest."""
    rng, t = np.random.default_rng(1), np.linspace(0, 1, 100)
    y = rng.normal(np.sin(5 * t), 0.5)
    model = sg.GrowthModel("y ~ s(t, 'free', df='auto')", {"t": t, "y": y})
    design, residual_sd = model._problem.design, model._problem.pilot.theta[0]
    curve, count = design.curves["beta"], 130_000
    (penalty,) = curve.penalties

    gaps = rng.normal(0, ROUGHNESS_VARIATION, (count, penalty.nodes.shape[1]))
    level = np.log(ROUGHNESS_SCALE * abs(rng.standard_cauchy((count, 1))))
    roughness = level + gaps - gaps.mean(axis=1, keepdims=True)
    sigma = rng.uniform(0.7, 1.4, count) * residual_sd
    log_weights = stats.lognorm.logpdf(sigma - design.sigma_floor, 1.6, scale=residual_sd)

    x, rows = design.x, curve.spanning_rows()
    wide = rows.T @ rows / (len(y) * (2.5 * y.std()) ** 2)
    lags = abs(np.arange(len(penalty.rows))[:, None] - np.arange(len(penalty.rows)))
    spurts = rng.multivariate_normal(np.zeros(len(lags)), 2.5**2 * 0.75**lags, count)
    log_sds, centred = np.maximum(roughness @ penalty.nodes.T + spurts, -12), y - y.mean()
    precision = wide + x.T @ x / sigma[:, None, None] ** 2
    precision += (penalty.rows.T * np.exp(-2 * log_sds)[:, None, :]) @ penalty.rows
    shift = x.T @ centred / sigma[:, None] ** 2
    fitted = (shift * np.linalg.solve(precision, shift[..., None])[..., 0]).sum(axis=1)
    log_weights += (fitted - centred @ centred / sigma**2 - np.linalg.slogdet(precision)[1]) / 2
    log_weights -= len(y) * np.log(sigma) + log_sds.sum(axis=1)

    group = model.sample(seed=1).trace["posterior"]
    ours = np.concatenate([group["theta"], group["roughness"]], axis=2)
    assert_same_posterior(ours, np.column_stack([sigma, roughness]), log_weights)
