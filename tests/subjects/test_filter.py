"""The filter and the smoother against dense algebra."""

import numpy as np
import pytest
from extended_cases import KERNELS, simulated
from scipy import stats
from subject_cases import EVERYTHING, HISTORY, dense

import bayes_srgca as sg
from bayes_srgca.core.processes import PROCESSES

MODELS = [(name + EVERYTHING, effects) for name in PROCESSES for effects in ("", " + (t | id)")]
MODELS += [(f"{name}(t | id, lasting=True)", "") for name in PROCESSES]
TIMES = np.array([0.2, 1.0, 1.6, 2.8, 3.3, 3.9])  # before, between and after the visits


@pytest.mark.parametrize("name", PROCESSES)
def test_a_process_is_markov_with_a_standard_state(name):
    def step(lag):
        return np.array(PROCESSES[name].transition(np, lag))

    np.testing.assert_allclose(step(0.3) @ step(0.8), step(1.1), atol=1e-14)
    for lag in (0.0, 0.01, 0.3, 4.0):
        assert step(lag)[0, 0] == pytest.approx(KERNELS[name](lag))
        assert np.linalg.norm(step(lag), 2) <= 1 + 1e-14  # or I − F·Fᵀ is no covariance


@pytest.mark.parametrize(("correlation", "effects"), MODELS)
def test_the_likelihood(correlation, effects):
    case = dense(correlation, effects)
    shown, expected = case.fit.summary()["estimate"], 0.0
    data = simulated(case.model, case.draw)
    for _, rows in data.groupby("id"):
        moments = case.mean(rows["t"]), case.covariance(rows["t"], True)
        expected += stats.multivariate_normal.logpdf(rows["y"], *moments)
    blocks = {name: shown for name in ("range", "nugget", "lasting") if name in case.draw.others}
    model = sg.GrowthModel(case.model.formula, data, correlation=correlation)
    found = model.loglik(shown, shown, case.draw.random_cov[0], **blocks)
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("correlation", "effects"), MODELS)
def test_forecasts_and_scores(correlation, effects):
    case = dense(correlation, effects)
    mean, cov = case.given(HISTORY, TIMES, measured=True)
    found = case.fit.forecast(HISTORY, {"t": TIMES}, stats.norm.cdf([0, 1]))["estimate"]
    np.testing.assert_allclose(found, np.c_[mean, mean + np.sqrt(np.diag(cov))].ravel(), atol=1e-6)
    ordered = HISTORY.sort_values("t")
    root = np.linalg.cholesky(case.covariance(ordered["t"], True))
    expected = np.linalg.solve(root, ordered["y"] - case.mean(ordered["t"]))
    np.testing.assert_allclose(case.fit.zscores(ordered, HISTORY)["z"], expected, atol=1e-5)


@pytest.mark.parametrize(("correlation", "effects"), [*MODELS, (None, " + (t | id)")])
def test_trajectories(correlation, effects):
    case, times = dense(correlation, effects), np.r_[TIMES[1:-1], 1.5]
    table = case.fit.trajectory(HISTORY, {"t": times}, level=0.9)
    mean, cov = case.given(HISTORY, times, measured=False)
    sd = np.sqrt(np.abs(np.diag(cov)))
    expected = np.c_[mean, sd, mean - 1.644854 * sd, mean + 1.644854 * sd]
    np.testing.assert_allclose(table[["estimate", "se", "lower", "upper"]], expected, atol=1e-5)

    # The median time between the visits for rough paths, and else a thousandth of all time
    gap = 0.8 if "car1" in str(correlation) else np.ptp(case.model.data["t"]) / 1000
    mean, cov = case.given(HISTORY, np.r_[times - gap / 2, times + gap / 2], measured=False)
    slope = np.kron([-1, 1], np.eye(len(times))) / gap
    np.testing.assert_allclose(table["velocity"], slope @ mean, atol=1e-5)
    # An SD of 1,000 paths has a relative error of 1/√2000.
    sd = np.sqrt(np.diag(slope @ cov @ slope.T))
    np.testing.assert_allclose(table["velocity_se"], sd, rtol=4 / np.sqrt(2000))
    width = table["velocity_upper"] - table["velocity_lower"]
    np.testing.assert_allclose(width, 2 * 1.644854 * table["velocity_se"], rtol=1e-5)


@pytest.mark.parametrize("steps", [0.0, 0.3])
def test_simulated_visits_have_the_covariance(steps):
    case, t, count = dense("matern52" + EVERYTHING, " + (t | id)", steps), [2, 0.5, 1, 3.5], 20_000
    rows = {"id": np.arange(count).repeat(len(t)), "t": np.tile(t, count)}
    errors = case.fit.simulate(rows, seed=1)["y"].to_numpy().reshape(count, -1) - case.mean(t)
    products = errors[:, :, None] * errors[:, None]
    gaps = products.mean(axis=0) - case.covariance(t, True)
    assert (np.abs(gaps) < 4 * stats.sem(products)).all()
