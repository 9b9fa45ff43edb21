from dataclasses import replace

import numpy as np
import pytest
from designs import with_y
from growth_cases import INDEXES, simulate, truth
from likelihood_cases import (
    brute_zscores,
    one_subject,
    random_case,
    repeated,
    sigma_of,
    step_case,
)
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.core.parameters import Draws
from bayes_srgca.integrals import forecast
from bayes_srgca.results.forecast import Forecast

SCORES = np.array([-5.0, -1.645, 0.0, 2.0, 5.0])


def given(history, new, draws):
    design = history.followed_by(new)
    seen = np.arange(len(design.y)) < len(history.y)
    return Forecast(replace(design, starts=np.array([0, len(seen)])), draws, seen)


def forecast_quantiles(history, new, draws, z):
    return given(history, new, draws).quantiles(z)


def forecast_zscores(history, new, draws):
    return given(history, new, draws).zscores()


def last_visits(design):
    """Yield each subject's earlier visits, and its last one."""
    for i in np.flatnonzero(np.diff(design.starts) > 1):
        subject = one_subject(design, i)
        yield subject.take_rows(slice(-1)), subject.take_rows(slice(-1, None))


def at_quantiles(history, new, draws, scores):
    values = forecast_quantiles(history, new, draws, scores)[0, 0]
    return with_y(new.take_rows(np.zeros(len(scores), dtype=int)), y=values)


def dense_forecast(history, new, draws):
    parts = (history, new)
    means = [each.x @ draws.beta[0] for each in parts]
    sigmas = [
        sigma_of(each, draws.theta[0], each.index_values(mean, mean))
        for each, mean in zip(parts, means, strict=True)
    ]
    z = np.vstack([history.z, new.z])
    cov = z @ draws.random_cov[0] @ z.T + np.diag(np.concatenate(sigmas) ** 2)
    gain = np.linalg.solve(cov[:-1, :-1], cov[-1, :-1])
    return means[1][0] + gain @ (history.y - means[0]), np.sqrt(cov[-1, -1] - gain @ cov[-1, :-1])


@pytest.mark.parametrize("effects", [1, 2, 3])
@pytest.mark.parametrize("index", ["none", "column", "marginal"])
def test_closed_form_is_the_conditional_normal(index, effects):
    design, draws = random_case(effects, effects, index, levels=2)
    for history, new in last_visits(design):
        mean, sd = dense_forecast(history, new, draws)
        new = at_quantiles(history, new, draws, SCORES)
        np.testing.assert_allclose(new.y, mean + sd * SCORES, atol=1e-9)
        np.testing.assert_allclose(forecast_zscores(history, new, draws)[0], SCORES, atol=1e-9)


@pytest.mark.parametrize("effects", [1, 2, 3])
@pytest.mark.parametrize("sigma", [1e-3, 0.5, 50.0])
def test_integration_gives_the_closed_form_for_a_flat_sigma(effects, sigma):
    design, draws = random_case(1, effects, subjects=4)
    draws = replace(draws, theta=sigma * design.sigma.anchors[None])
    design = with_y(design, y=design.x @ draws.beta[0] + 0.3 * design.z.sum(axis=1))
    scores = np.array([-30, -8, -1, 0, 3, 20.0])
    for history, new in last_visits(design):
        mean, sd = dense_forecast(history, new, draws)
        new = at_quantiles(history, new, draws, scores)
        np.testing.assert_allclose((new.y - mean) / sd, scores, atol=1e-4)
        np.testing.assert_allclose(forecast_zscores(history, new, draws)[0], scores, atol=1e-4)


@pytest.mark.parametrize(
    ("effects", "harsh", "seeds", "points", "reach", "error"),
    [
        (1, False, range(4), 20_001, 12, 1e-5),
        (1, True, range(5, 10), 40_001, 12, 1e-4),
        (2, False, range(3), 301, 14, 5e-4),
        pytest.param(3, False, range(2), 81, 11, 2e-3, marks=pytest.mark.slow),
    ],
)
def test_integration_matches_brute_force(effects, harsh, seeds, points, reach, error):
    for seed in seeds:
        design, draws = random_case(seed, effects, subjects=3, harsh=harsh, levels=1 + seed % 2)
        for history, new in last_visits(design):
            new = at_quantiles(history, new, draws, SCORES)
            exact = brute_zscores(history, new, draws, points, reach)
            np.testing.assert_allclose(exact, SCORES, atol=error)
            np.testing.assert_allclose(forecast_zscores(history, new, draws)[0], SCORES, atol=2e-5)
            many = forecast_zscores(history, new, repeated(draws, 2))
            np.testing.assert_allclose(many, [SCORES] * 2, atol=2e-3)


def test_a_history_with_two_explanations():
    # A low value is either a low mean with a tiny σ, or an ordinary mean with a wide one.
    history, draws = step_case([-0.5], [1], mean=2.0, cov=1.0)
    scores = np.linspace(-12, 12, 25)
    new = at_quantiles(history, history, draws, scores)
    np.testing.assert_allclose(brute_zscores(history, new, draws, 60_001, 18), scores, atol=1e-4)


@pytest.mark.slow
def test_absurd_values_get_finite_scores_in_order():
    design, draws = random_case(0, 2)
    history, new = next(last_visits(design))
    values = np.array([-1e9, -1e3, -30, 8, 30, 1e3, 1e9])
    new = with_y(new.take_rows(np.zeros(len(values), dtype=int)), y=values)
    scores = forecast_zscores(history, new, draws)[0]
    assert np.isfinite(scores).all() and (np.diff(scores) > 0).all()
    assert scores[1] < -35 and scores[-2] > 35


@pytest.mark.parametrize(("cov", "z"), [(0.0, 1.0), (1.0, 0.0)])
def test_a_visit_that_no_effect_reaches(cov, z):
    history, draws = step_case([0.2, 0.9], [1, 1], mean=0.5, cov=cov)
    new = step_case([0.0], [z], mean=0.5, cov=cov)[0]
    found = forecast_quantiles(history, new, draws, SCORES)[0, 0]
    np.testing.assert_allclose(found, 0.5 + 1.52 * SCORES, atol=1e-5)


@pytest.mark.parametrize("index", ["marginal", "conditional"])
def test_each_draw_and_row_is_answered_alone(index):
    design, draws = random_case(2, 2, index, levels=2)
    history, new = next(last_visits(design))[0], design.take_rows(slice(4))
    scales = np.linspace(0.8, 1.3, 120)[:, None]
    many = Draws(
        draws.beta * scales**0.1, draws.theta * scales, draws.random_cov * scales[..., None]
    )
    found = forecast_quantiles(history, new, many, SCORES[1:4])
    for draw, row in ((0, 3), (70, 0), (119, 2)):
        alone = forecast_quantiles(history, new.take_rows([row]), many[[draw]], SCORES[1:4])
        np.testing.assert_allclose(found[draw, row], alone[0, 0], atol=1e-3 * np.ptp(alone))


def test_a_missed_tolerance_is_reported(monkeypatch):
    history, draws = step_case([-0.5], [1], mean=2.0, cov=1.0)
    space = forecast.make_space(1)
    monkeypatch.setattr(forecast, "make_space", lambda _: space._replace(nodes=space.nodes[:80]))
    with pytest.warns(sg.FitWarning, match="missed its accuracy for 1 of the forecasts"):
        forecast_zscores(history, history, draws)


@pytest.mark.slow
@pytest.mark.parametrize("index", INDEXES)
def test_held_out_subjects_are_calibrated(index):
    count = 1000
    data = simulate(index, count, seed=2, times=(0.0, 1.0, 4.0))
    history, new = data.query("t < 4"), data.query("t == 4")
    bounds = truth(index).forecast(history, new, [0.05, 0.95])["estimate"].to_numpy()
    inside = (bounds[::2] < new["y"]) & (new["y"] < bounds[1::2])
    assert abs(inside.mean() - 0.9) < 3.5 * np.sqrt(0.09 / count)
    z = truth(index).zscores(new, history, progress=False)["z"]
    assert abs(z.mean()) < 3.5 / np.sqrt(count) and abs(z.std() - 1) < 3.5 / np.sqrt(2 * count)
    assert stats.kstest(z, "norm").pvalue > 1e-3
