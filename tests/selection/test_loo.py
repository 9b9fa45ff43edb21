"""Most tests use exact posteriors of a normal mean, where leaving out has a closed form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from growth_cases import chick_model
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import bayes_srgca as sg
from bayes_srgca.core.parameters import Draws
from bayes_srgca.errors import recording
from bayes_srgca.fits.posterior import resample
from bayes_srgca.fits.problem import Problem
from bayes_srgca.selection import loo

VISITS, DRAWS = 3, 4000


def table(subjects=30):
    rng = np.random.default_rng(0)
    ids = np.arange(subjects).repeat(VISITS)
    y = 20 + rng.normal(size=subjects)[ids] + rng.normal(0, 0.5, len(ids))
    return pd.DataFrame({"id": [f"s{k:02}" for k in ids], "other": ids[::-1] // 2, "y": y})


def exact_posterior(data, formula="y ~ 1 + (1 | id)", sigma=0.5):
    """The mean has a flat prior; σ is known, and so is the variance of 1 between subjects."""
    state = sg.GrowthModel(formula, data).fit().state
    y, effects = state.rows.design.y, state.rows.design.n_effects
    sd = np.sqrt((sigma**2 + effects * VISITS) / len(y))
    beta = np.random.default_rng(1).normal(y.mean(), sd, (DRAWS, 1))
    draws = Draws(beta, np.full((DRAWS, 1), sigma), np.ones((DRAWS, effects, effects)))
    group = xr.Dataset({"beta": (("chain", "draw"), beta.reshape(4, -1))})
    trace = xr.DataTree.from_dict({"posterior": group})
    return sg.Posterior(replace(state, kind="posterior", draws=draws, point=None, trace=trace))


def exact_elpd(y, sigma=0.5, between=1.0):
    """`y` has a row per unit."""
    count, size = y.shape
    shared = between + (between + sigma**2 / size) / (count - 1)
    others = (y.sum() - y.sum(axis=1, keepdims=True)) / (y.size - size)
    return multivariate_normal(cov=shared + sigma**2 * np.eye(size)).logpdf(y - others)


def test_subjects_are_left_out_whole_even_from_a_model_without_them():
    data = table()
    fits = {"independent": exact_posterior(data, "y ~ 1", 1.2), "mixed": exact_posterior(data)}
    y = data["y"].to_numpy().reshape(-1, VISITS)
    exact = {"independent": exact_elpd(y, 1.2, 0.0), "mixed": exact_elpd(y)}
    parts = sg.compare_models(fits, by_subject=True)
    assert parts["subject"].tolist() == 2 * data["id"].unique().tolist()
    np.testing.assert_allclose(parts["elpd"], np.concatenate(list(exact.values())), atol=0.04)

    ranking, gaps = sg.compare_models(fits), exact["independent"] - exact["mixed"]
    assert ranking.index.tolist() == ["mixed", "independent"] and ranking["high_k"].sum() == []
    np.testing.assert_allclose(ranking["elpd_diff"], [0, gaps.sum()], atol=0.2)
    np.testing.assert_allclose(ranking["se_diff"], [0, np.sqrt(30) * gaps.std(ddof=1)], rtol=0.02)
    assert ranking.at["mixed", "se"] == pytest.approx(
        np.sqrt(30) * exact["mixed"].std(ddof=1), 0.02
    )
    assert 0.5 < ranking.at["mixed", "p_loo"] < 1.5


def test_without_random_effects_rows_are_left_out():
    data = table()
    parts = sg.compare_models([exact_posterior(data, "y ~ 1", 1.2)], by_subject=True)
    np.testing.assert_allclose(parts["elpd"], exact_elpd(data[["y"]].to_numpy(), 1.2, 0), atol=0.02)
    assert set(parts["model"]) == {"model 1"}


def test_a_log_response_carries_its_jacobian():
    data = table()
    logs = data["y"].to_numpy().reshape(-1, VISITS)
    fit = exact_posterior(data.assign(y=np.exp(data["y"])), "log(y) ~ 1 + (1 | id)")
    parts = sg.compare_models([fit], by_subject=True)
    np.testing.assert_allclose(parts["elpd"], exact_elpd(logs) - logs.sum(axis=1), atol=0.03)


def test_the_order_of_rows_does_not_matter():
    data = table()
    shuffled = data.sample(frac=1, random_state=0)
    fits = [exact_posterior(data), exact_posterior(shuffled), exact_posterior(data, "y ~ 1")]
    fits.append(exact_posterior(shuffled, "y ~ 1"))
    elpd = sg.compare_models(fits, by_subject=True)["elpd"].to_numpy().reshape(4, -1)
    np.testing.assert_allclose(elpd[[0, 2]], elpd[[1, 3]])


@pytest.mark.filterwarnings("ignore:.* rows looks? wild")
def test_a_subject_with_a_high_k_is_named_and_refitted(monkeypatch):
    data = table(8)
    data.loc[data["id"] == "s03", "y"] += 14
    fit, exact = exact_posterior(data), exact_elpd(data["y"].to_numpy().reshape(-1, VISITS))
    with pytest.warns(sg.FitWarning, match="under 'a', id 's03'.*refit=True"):
        assert sg.compare_models({"a": fit}).at["a", "high_k"] == ["s03"]

    # The subject is far out in the refit's tail too, so the check is against the same draws.
    without = exact_posterior(data[data["id"] != "s03"])
    kept = []
    monkeypatch.setattr(loo, "resample", lambda _, keep: kept.append(keep) or without)
    parts = sg.compare_models({"a": fit}, refit=True, by_subject=True)
    assert [data["id"][~keep].tolist() for keep in kept] == [["s03"] * 3]
    gaps = data["y"][data["id"] == "s03"].to_numpy() - without.draws.beta
    density = multivariate_normal(cov=1 + 0.25 * np.eye(3)).logpdf(gaps)
    assert parts.at[3, "elpd"] == pytest.approx(logsumexp(density) - np.log(DRAWS))
    assert parts["reliable"].all()
    np.testing.assert_allclose(parts["elpd"].drop(3), np.delete(exact, 3), atol=0.15)


def test_different_rows_are_refused():
    data = table()
    first = exact_posterior(data)
    cases = [
        (exact_posterior(data[3:]), "different rows: 90 and 87"),
        (exact_posterior(data.assign(y=data["y"] * 1000)), "different units"),
        (exact_posterior(data.assign(y=data["y"].where(data.index > 0, 20))), "different rows"),
        (exact_posterior(data, "y ~ 1 + (1 | other)"), "different subjects"),
    ]
    for other, message in cases:
        with pytest.raises(sg.InputError, match=message):
            sg.compare_models([first, other])


def test_only_posteriors_with_their_rows_are_taken():
    fit = exact_posterior(table())
    cases = [
        (fit, "a dict or a list"),
        ({}, "a dict or a list"),
        ([fit, sg.Estimate(fit.state)], r"'model 2' is of type Estimate.*\.bic"),
        ([sg.Posterior(replace(fit.state, kind="prior"))], "a prior"),
        ([sg.Posterior(replace(fit.state, data=None))], "with_data"),
    ]
    for given, message in cases:
        with pytest.raises(sg.InputError, match=message):
            sg.compare_models(given)


def test_chains_that_failed_their_checks_are_reported():
    state = exact_posterior(table()).state
    with pytest.warns(sg.FitWarning, match="did not pass their checks"):
        sg.compare_models([sg.Posterior(replace(state, info={"converged": False}))])


@pytest.mark.slow
def test_loo_agrees_with_real_refits():
    rng, ids, t = np.random.default_rng(3), np.arange(12).repeat(4), np.tile(np.arange(4.0), 12)
    mean = 10 + 2 * t + rng.normal(size=12)[ids]
    data = pd.DataFrame({"id": ids, "t": t, "y": rng.normal(mean, 0.3 + 0.1 * (mean - 8))})
    sigma = "s(conditional_mean, 'increasing', df=1, degree=0)"
    fit = sg.GrowthModel("y ~ t + (1 | id)", data, sigma).sample(seed=1)
    parts = sg.compare_models([fit], by_subject=True, refit=True)
    refits = [resample(fit, ids != k).draws for k in range(12)]
    problem = Problem.of(fit.state)
    values = np.array([problem.subject_logliks(each)[0][:, k] for k, each in enumerate(refits)])
    errors = parts["elpd"] - (logsumexp(values, axis=1) - np.log(values.shape[1]))
    # Importance sampling averages 1/p over the full fit, and a refit averages p.
    full = problem.subject_logliks(fit.draws)[0].T
    se = np.hypot(error_of_log_mean(-full), error_of_log_mean(values))
    assert (errors.abs() < 4 * se).all()
    # Leaving nothing out would be wrong by p_loo in all.
    assert abs(errors.sum()) < 0.1 * parts["p_loo"].sum()


def error_of_log_mean(logs):
    """Return the Monte Carlo SE for each row, from the means of 20 stretches of the chains."""
    means = np.exp(logs).reshape(len(logs), 20, -1).mean(axis=2)
    return means.std(axis=1, ddof=1) / means.mean(axis=1) / np.sqrt(20)


@pytest.mark.slow
def test_loo_prefers_the_conditional_chick_model_then_the_marginal():
    sigmas = {"constant": "1"}
    sigmas |= {name: f"s({name}_mean, 'increasing', df=9)" for name in ("marginal", "conditional")}
    with recording(quiet=True):
        fits = {
            name: chick_model(sigma=sigma).sample(500, 500, seed=1, cores=1, progress=False)
            for name, sigma in sigmas.items()
        }
        ranking = sg.compare_models(fits)
    assert ranking.index.tolist() == ["conditional", "marginal", "constant"]
