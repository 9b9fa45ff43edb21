"""Posteriors of real data: against Stan, with all defaults, and in other units."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bayes_cases import assert_same_means, chick_posterior, pancreas_posterior, parameters
from frequentist_cases import reference
from growth_cases import CHICK_MEAN, CHICK_SIGMA, chick_model, chicks

import bayes_srgca as sg
from bayes_srgca.errors import recording

ROOT = Path(__file__).parents[2]


def by_plain_pymc(model):
    from bayes_srgca.engines.bayes.compat import pm

    with warnings.catch_warnings(action="ignore"), model.to_pymc():  # PyMC's own notices
        run = pm.sample(cores=1, random_seed=1, progressbar=False, chains=2, draws=1500)
        prior = pm.sample_prior_predictive(20, random_seed=1)["prior_predictive"]["y"]
        again = pm.sample_posterior_predictive(run, random_seed=1, progressbar=False)
    assert np.isfinite(prior).all()
    replicates = again["posterior_predictive"]["y"].mean(("chain", "draw"))
    assert np.corrcoef(replicates, model.data["weight"])[0, 1] > 0.95
    with recording(quiet=True):  # PyMC's default steps are long enough for a few divergences
        return model.from_pymc(run)


@pytest.mark.parametrize(
    "sample",
    [
        pytest.param(lambda model: model.sample(seed=1, progress=False), id="ours"),
        pytest.param(by_plain_pymc, id="pymc", marks=pytest.mark.slow),
    ],
)
def test_the_chick_posterior_matches_stan(sample):
    stan = reference("chickweight")["conditional"]["posterior"]
    priors = sg.Priors(beta=178, theta=12, random_sd=10)
    fit = sample(sg.GrowthModel(CHICK_MEAN, chicks(), CHICK_SIGMA, priors))
    ours = pd.concat(
        [
            fit.summary().loc[["sd(Time|Chick)"]],
            fit.sigma([float(at) for at in stan["sigma_at"]]),
            fit.mean({"Diet": [1, 2, 3, 4], "Time": [21] * 4}),
            fit.quantiles({"Diet": [1, 3], "Time": [14, 14]}, [0.05, 0.5, 0.95]),
        ]
    )
    quantiles = itertools.chain(*(diet.values() for diet in stan["quantile_at_day_14"].values()))
    theirs = pd.DataFrame(
        [
            stan["random_sd"],
            *stan["sigma_at"].values(),
            *stan["mean_at_day_21"].values(),
            *quantiles,
        ]
    )
    distance = (ours["estimate"].to_numpy() - theirs["mean"]) / theirs["sd"]
    ratio = ours["se"].to_numpy() / theirs["sd"]
    print(f"means within {distance.abs().max():.2f} SD, SDs within {(ratio - 1).abs().max():.0%}")
    assert distance.abs().max() < 0.2
    assert (ratio - 1).abs().max() < 0.15


def marginal_chicks():
    return chick_model(sigma=CHICK_SIGMA.replace("conditional", "marginal")).sample(seed=1)


def boys():
    data = sg.datasets.dutch_boys().dropna(subset="hc")
    formula = "hc ~ s(age, 'increasing concave', df=6, degree=1)"
    with pytest.warns(sg.DataWarning, match="1 of 702 rows looks wild"):
        return sg.GrowthModel(formula, data, "s(age, 'increasing', df=3, degree=1)").sample(seed=1)


def clustered_g2():
    data = sg.study.simulate(ROOT / "models" / "study" / "conditional_g2_n100.toml")
    sigma = "s(conditional_mean, 'increasing')"
    return sg.GrowthModel("y ~ x1 + x2 + (1 | id)", data, sigma).sample(seed=1)


@pytest.mark.parametrize(
    "case",
    [
        *(chick_posterior, boys, pancreas_posterior),
        *(pytest.param(case, marks=pytest.mark.slow) for case in (marginal_chicks, clustered_g2)),
    ],
)
@pytest.mark.filterwarnings("ignore:1 of 500 rows looks wild")  # g2's steep σ gives one far row
def test_the_defaults_converge(case):
    checks = case().diagnostics
    print(checks)
    assert checks["divergences"] == 0
    assert checks["max_rhat"] <= 1.01
    assert checks["min_ess_bulk"] >= 400


@pytest.mark.slow
def test_units_and_the_order_of_rows_change_nothing():
    data = chicks().sample(frac=1, random_state=1)
    data = data.assign(weight=data["weight"] / 1000, Time=data["Time"] / 365.25)
    grams, kilograms = chick_posterior(), chick_model(data).sample(seed=2, progress=False)
    converted = 1000 * parameters(kilograms)
    converted[..., -1] /= 365.25  # the SD of a slope; splines carry no unit of time
    assert_same_means(parameters(grams), converted)

    days = pd.DataFrame({"Diet": [1, 3], "Time": [4.0, 18.0]})
    first = grams.quantiles(days, [0.03, 0.97])
    second = kilograms.quantiles(days.eval("Time = Time / 365.25"), [0.03, 0.97])
    assert ((1000 * second["estimate"] - first["estimate"]).abs() < 0.15 * first["se"]).all()
    np.testing.assert_allclose(1000 * second["se"], first["se"], rtol=0.12)


PUBLIC_DATA = {
    "orthodont": ("distance ~ Sex * age + (1 | Subject)", "age"),
    "orthodont with slopes": ("distance ~ Sex * age + (age | Subject)", "age"),
    "soybean": ("weight ~ Variety + s(Time, 'increasing', by=Variety) + (0 + Time | Plot)", "Time"),
    "dietox": ("Weight ~ s(Time, 'increasing') + (Time | Pig)", "Time"),
}


def public_model(name):
    formula, time = PUBLIC_DATA[name]
    data = pd.read_csv(ROOT / "tests" / "data" / f"{name.split()[0]}.csv")
    return sg.GrowthModel(formula, data, "s(conditional_mean, 'increasing')", time=time)


def assert_engines_agree(model, posterior):
    ml, curve = model.fit("ml"), posterior.mean()
    distance = ((ml.mean()["estimate"] - curve["estimate"]) / curve["se"]).abs().max()
    print(posterior.diagnostics, f"ML's mean within {distance:.2f} posterior SDs")
    assert ml.converged
    assert model.fit("irls").converged
    assert distance < 2


@pytest.mark.slow
# The lightest soybean plants weigh 0.03 g, so normal errors put the 3rd centile below zero.
# It is as low on day 15 as on day 14, within Monte Carlo error, so the warning may name either.
@pytest.mark.filterwarnings("ignore:A centile leaves the sign of the data.*near Time 1[45]")
@pytest.mark.parametrize("name", ["soybean", "dietox"])
@pytest.mark.filterwarnings("ignore:1 of 861 rows looks wild")  # a pig of dietox
def test_public_data_fit_on_both_engines_with_no_tuning(name):
    model = public_model(name)
    posterior = model.sample(seed=1, progress=False)
    assert posterior.converged
    assert_engines_agree(model, posterior)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* draws ended in a divergence")  # counted below
@pytest.mark.parametrize("name", ["orthodont", "orthodont with slopes"])
def test_a_lone_lowest_row_makes_no_funnel(name):
    found = public_model(name).sample(chains=16, seed=1, progress=False).diagnostics
    assert found["max_rhat"] <= 1.01
    assert found["min_ess_bulk"] >= 4 * 400
    # The mean count is 0.3, so this is 5 SDs above it. With slopes, the funnel of a half-normal
    # prior on σ's lowest value gives over 100.
    assert found["divergences"] <= 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_srgca.errors.FitWarning")  # counted below
@pytest.mark.parametrize("name", ["orthodont", "orthodont with slopes"])
def test_default_runs_on_orthodont_converge(name):
    model = public_model(name)
    assert sum(not model.sample(seed=seed, progress=False).converged for seed in range(10)) <= 1


@pytest.mark.slow
def test_smaller_steps_find_the_same_centiles_of_orthodont():
    model = public_model("orthodont")
    posterior = model.sample(seed=1, progress=False)
    careful = model.sample(3000, seed=2, target_accept=0.999, progress=False).quantiles()
    assert_engines_agree(model, posterior)
    distance = ((posterior.quantiles()["estimate"] - careful["estimate"]) / careful["se"]).abs()
    print(f"centiles within {distance.max():.2f} posterior SDs of a run with smaller steps")
    assert distance.max() < 0.25
