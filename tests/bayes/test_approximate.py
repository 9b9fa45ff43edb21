"""approximate() against sample(), and where the normal at the mode is wrong."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bayes_cases import pancreas_model

import bayes_srgca as sg
from bayes_srgca.engines.bayes import convergence, sampling

AUTO = "s(age, 'free', df='auto')"


def undetected():
    """A hormone that is below its limit in every child under 8."""
    rng = np.random.default_rng(7)
    age = rng.uniform(2, 18, 500)
    y = np.exp(-3 + 5.7 / (1 + np.exp(12.5 - age)) + rng.normal(0, 0.5, 500))
    rows = {"age": age, "y": np.maximum(y, 0.4), "flag": -1 * (y < 0.4)}
    return sg.GrowthModel(f"log(y) ~ {AUTO}", rows, AUTO, family="flexible", censored="flag")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_srgca.errors.FitWarning")  # these chains mix slowly
@pytest.mark.parametrize("large", [False, True])
def test_bands_stay_under_a_limit_that_no_young_child_reaches(monkeypatch, large):
    if large:  # the normal is then tried, and must be turned down
        monkeypatch.setattr(sampling, "LARGE_ROWS", 0)
    fit = undetected().approximate(300, seed=1)
    assert (fit.quantiles({"age": 3}, [0.5, 0.975])["upper"] < 0.5).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_srgca.errors.DataWarning")  # a wild pig
def test_the_outer_centiles_of_pigs_are_those_of_sample():
    pigs = pd.read_csv(Path(__file__).parents[1] / "data" / "dietox.csv")
    model, new = sg.auto_model(pigs, "Weight", "Time", subject="Pig"), {"Time": [1, 6, 12]}
    exact, quick = (
        fit.quantiles(new, [0.03, 0.97])[["lower", "upper"]].to_numpy()
        for fit in (model.sample(seed=1, progress=False), model.approximate(seed=2))
    )
    assert (np.abs(quick - exact) < np.diff(exact) / 4).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_srgca.errors.FitWarning")  # the tight prior misfits
def test_it_heeds_the_priors_and_can_check_them():
    usual, tight = (pancreas_model(p).approximate(seed=1) for p in (None, sg.Priors(beta=0.5)))
    assert tight.mean()["estimate"].max() < usual.mean()["estimate"].max() / 2
    assert tight.check_priors(probs=[0.5])["sensitive"].any()
    assert "Approximate posterior" in repr(usual)


def test_it_says_when_its_chains_have_not_settled(monkeypatch):
    monkeypatch.setattr(convergence, "ROUGH", convergence.Limits(1.05, 10_000))
    with pytest.warns(sg.FitWarning, match="could not reach the posterior"):
        assert not pancreas_model().approximate(seed=1).converged


@pytest.mark.slow
def test_a_large_table_keeps_a_normal_that_its_likelihood_bears_out(monkeypatch):
    rng = np.random.default_rng(1)
    age = rng.uniform(0, 18, sampling.LARGE_ROWS)
    rows = {"age": age, "y": np.sqrt(age) + rng.standard_t(8, len(age))}
    model = sg.GrowthModel(f"y ~ {AUTO}", rows, AUTO, family="flexible")
    normal = model.approximate(seed=1)
    monkeypatch.setattr(sampling, "LARGE_ROWS", np.inf)
    chains = model.approximate(seed=1)
    assert (bool(normal.diagnostics), bool(chains.diagnostics)) == (False, True)
    first, second = (f.quantiles({"age": [1, 9, 17]}, [0.03, 0.97]) for f in (normal, chains))
    assert (abs(first["estimate"] - second["estimate"]) < second["se"] / 2).all()
    np.testing.assert_allclose(first["se"], second["se"], rtol=0.25)


@pytest.mark.slow
def test_the_normal_of_two_stages_agrees_with_the_chains(monkeypatch):
    rng, t = np.random.default_rng(0), np.arange(5.0)
    errors = rng.multivariate_normal(0 * t, np.exp(-abs(t[:, None] - t) / 3), 400)
    rows = {"id": np.arange(400).repeat(5), "t": np.tile(t, 400), "y": (t + errors).ravel()}
    model = sg.GrowthModel("y ~ t", rows, correlation="car1(t | id, staged=True)")
    chains = model.approximate(seed=1)
    monkeypatch.setattr(sampling, "LARGE_ROWS", 0)
    normal = model.approximate(seed=1)
    assert not normal.diagnostics
    for first, second in (
        (normal.draws.blocks[n], chains.draws.blocks[n]) for n in ("beta", "range")
    ):
        assert (abs(first.mean(axis=0) - second.mean(axis=0)) < second.std(axis=0) / 3).all()
        np.testing.assert_allclose(first.std(axis=0), second.std(axis=0), rtol=0.2)
