"""The joint fit of a chart and its process: REML's term, and intervals in each engine."""

import numpy as np
import pytest
from extended_cases import holding, known, simulated, visits

import bayes_srgca as sg
from bayes_srgca.core.rows import RowValues
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.stages import process_design
from bayes_srgca.errors import recording
from bayes_srgca.model import problem_of

AUTO, PROCESS = "s(t, 'free', df='auto')", "matern(t | id, nugget=True, clock=True, lasting=True)"


def slope(function, x, way):
    return (function(x + 1e-5 * way) - function(x - 1e-5 * way)) / 2e-5


def test_remls_gradient_is_that_of_its_determinant():
    model, fit = known("y ~ t + (1 | id)", None, AUTO, correlation=PROCESS)
    objective = Objective(process_design(problem_of(model).design))
    x, mean = objective.pack(fit.draws), objective.places["beta"]

    def term(at):
        values = RowValues(objective.design, objective.unpack(at[None], np.empty((1, 0))))
        white = np.vstack([values.covariance.innovations(c[None]).z for c in objective.design.x.T])
        return -np.linalg.slogdet(white @ white.T)[1] / 2

    gradient = objective.reml_gradient(x, objective.information(x))
    assert not gradient[mean].any()
    for way in np.random.default_rng(0).normal(size=(4, len(x))):
        assert gradient @ way == pytest.approx(slope(term, x, way), rel=2e-3)


def coarse_rows(kind, **options):
    model, fit = known("y ~ t", **options)
    rows = simulated(model, fit.draws)
    if kind == "rounded":
        return rows.round({"y": 0}), {"step": 1}
    limit = rows["y"].quantile(0.25)
    return rows.assign(c=-1 * (rows["y"] < limit), y=rows["y"].clip(limit)), {"censored": "c"}


@pytest.mark.parametrize("kind", ["rounded", "censored"])
def test_the_gradient_with_intervals_is_that_of_the_likelihood(kind):
    options = {"family": "flexible", "correlation": "matern(t | id, nugget=True)"}
    rows, recorded = coarse_rows(kind, **options)
    model, fit = known("y ~ t", rows, **options | recorded)
    design = process_design(problem_of(model).design)
    objective = Objective(design)
    x, (centre, precision) = objective.pack(fit.draws), objective.weak_prior

    def loglik(at):
        return subject_logliks(design, objective.unpack(at[None], np.empty((1, 0))))[0].sum()

    gradient = objective.evaluate(x)[1] + precision @ (x - centre)
    for way in np.random.default_rng(0).normal(size=(3, len(x))):
        assert gradient @ way == pytest.approx(slope(loglik, x, way), rel=1e-3, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rounded", "censored"])
def test_the_sampler_takes_intervals_as_the_approximation_does(kind):
    options = {"correlation": "car1(t | id, nugget=True)"}
    rows, recorded = coarse_rows(kind, data=visits(150), **options)
    model = sg.GrowthModel("y ~ t", rows, **options | recorded)
    with recording(quiet=True):
        fits = model.sample(500, chains=2, seed=1), model.approximate(2000, seed=1)
    sampled, normal = (fit.quantiles({"t": [0.5, 3.0]}, [0.05, 0.5, 0.95]) for fit in fits)
    assert ((sampled["estimate"] - normal["estimate"]).abs() < 0.4 * normal["se"]).all()
    np.testing.assert_allclose(sampled["se"], normal["se"], rtol=0.2)


@pytest.mark.slow
def test_a_forecast_counts_the_uncertainty_of_a_learnt_chart():
    model = sg.GrowthModel(f"y ~ {AUTO}", visits(), correlation="car1(t | id, nugget=True)")
    history, probs = {"id": 0, "t": [1.0, 2.0], "y": [12.5, 14.6]}, [0.05, 0.5, 0.95]
    with recording(quiet=True):
        posterior = model.approximate(40, seed=1)
        y = posterior.forecast(history, {"t": 3.0}, probs)["estimate"].to_numpy()
        new = {"id": 0, "t": 3.0, "y": y}
        each = [
            holding(model, posterior.draws[np.array([d])]).zscores(new, history)["centile"]
            for d in range(40)
        ]
        np.testing.assert_allclose(np.mean(each, axis=0) / 100, probs, atol=1e-8)
        np.testing.assert_allclose(posterior.zscores(new, history)["centile"] / 100, probs)
        # A first visit has no history, and is judged by the chart.
        first = [posterior.zscores(history, given)["z"][0] for given in (history, None)]
    assert first[0] == pytest.approx(first[1])


@pytest.mark.slow
def test_rounded_visits_that_no_smooth_path_joins_still_get_a_fit():
    rng, ids = np.random.default_rng(0), np.arange(80).repeat(4)
    t = rng.uniform(2, 14, 80)[ids] + np.tile(np.arange(4), 80)
    y = np.exp(-1.1 + 0.05 * t + 0.15 * rng.normal(size=80)[ids] + 0.08 * rng.normal(size=320))
    data = {"t": t, "id": ids, "y": y.round(1)}
    fit = sg.GrowthModel("log(y) ~ t", data, correlation="matern(t | id)", step=0.1).fit()
    assert fit.converged
    assert fit.summary().at["t", "estimate"] == pytest.approx(0.05, abs=0.015)  # three SEs
