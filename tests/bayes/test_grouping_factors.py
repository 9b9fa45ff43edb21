"""The posterior with nested and crossed grouping factors, and all that follows from it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import bayes_srgca as sg
from bayes_srgca.cli import main

DATA = Path(__file__).parents[1] / "data"
PRIORS = sg.Priors(beta=100, theta=3, random_sd=3)
CASES = {
    "nested": (pd.read_csv(DATA / "pastes.csv")[:36], "strength", "sample", "batch"),
    "crossed": (pd.read_csv(DATA / "penicillin.csv")[:42], "diameter", "plate", "sample"),
}


def by_quadrature(rows, y, *factors):
    """The posterior means of σ and the two SDs, with the intercept integrated out."""
    spreads = np.arange(0.15, 12, 0.3)
    grid = np.stack(np.meshgrid(np.arange(0.25, 1.8, 0.05), spreads, spreads), -1).reshape(-1, 3)
    parts = [np.eye(len(rows)), *(np.equal.outer(*[rows[n].to_numpy()] * 2) for n in factors)]
    # The design is balanced, so the parts of the covariance have the same eigenvectors.
    axes = np.linalg.eigh(parts[1] + np.pi * parts[2])[1]
    level = PRIORS.beta**2 * axes.sum(axis=0) ** 2
    variances = grid**2 @ [np.diag(axes.T @ each @ axes) for each in parts]
    z, ones = rows[y].to_numpy() @ axes, PRIORS.beta * axes.sum(axis=0)
    added = 1 + (level / variances).sum(axis=1)
    squares = (z**2 / variances).sum(axis=1) - (z * ones / variances).sum(axis=1) ** 2 / added
    deviance = squares + np.log(variances).sum(axis=1) + np.log(added) + (grid**2).sum(axis=1) / 9
    return softmax(-deviance / 2) @ grid


def model_of(rows, y, subject, group):
    return sg.GrowthModel(f"{y} ~ 1 + (1 | {subject}) + (1 | {group})", rows, priors=PRIORS)


def assert_agrees(fit, case, least_ess):
    table = fit.summary()[1:]
    means = np.c_[fit.draws.theta, np.sqrt(np.diagonal(fit.draws.random_cov, 0, 1, 2))].mean(axis=0)
    errors = (means - by_quadrature(*case)) / table["se"]
    assert np.abs(errors).max() < 4 / np.sqrt(least_ess)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_posterior_is_that_of_quadrature(case):
    fit = model_of(*case).sample(seed=1, progress=False)
    assert fit.converged
    assert_agrees(fit, case, 400)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_srgca.FitWarning")
def test_plain_pymc_samples_the_same_posterior():
    import pymc as pm

    model = model_of(*CASES["nested"])
    with model.to_pymc() as graph:
        run = pm.sample(chains=2, cores=1, random_seed=1, progressbar=False)
    assert "y ~ Normal" in " ".join(graph.str_repr().split())
    assert_agrees(model.from_pymc(run), CASES["nested"], 200)


def trial(seed=0):
    """Simulated: 12 litters of 3, with a diet for each litter, and no effect of diet."""
    rng, pig = np.random.default_rng(seed), np.arange(36).repeat(5)
    litter, week = pig // 3, np.tile(np.arange(5.0), 36)
    rate = 2 + rng.normal(0, 0.5, 12)[litter] + rng.normal(0, 0.15, 36)[pig]
    kg = 10 + rng.normal(0, 0.5, 36)[pig] + rate * week + rng.normal(0, 0.3, 180)
    diet = np.where(litter % 2, "rich", "plain")
    return pd.DataFrame({"pig": pig, "litter": litter, "diet": diet, "week": week, "kg": kg})


@pytest.mark.slow
def test_a_diet_given_to_litters_is_judged_against_the_litters(tmp_path):
    rows = trial()
    model = sg.auto_model(rows, "kg", "week", "diet", "pig", groups=["litter"], scale="identity")
    assert "(week | litter)" in model.formula
    gains = rows.groupby(["diet", "litter"])["kg"].apply(
        lambda kg: (kg[4::5].sum() - kg[::5].sum()) / 3
    )
    welch = np.sqrt((gains.groupby("diet").var() / 6).sum())
    fit = model.sample(seed=1, progress=False)
    for each in (fit, model.fit().bootstrap(40, seed=1, progress=False)):
        se = each.traits(between=(0, 4), contrast="diet").query("trait == 'gain'")["se"].item()
        assert 0.65 < se / welch < 1.35  # the pigs alone would give √(1/3)
    assert len(fit.random_effects(group="litter")) == 24
    assert fit.check()["passed"].sum() >= 6
    assert len(fit.trajectory(rows[:3])) > 10
    fit.plot_quantiles(subjects=True).savefig(tmp_path / "chart.png")
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sg.load(tmp_path / "fit.nc").quantiles(), fit.quantiles())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Pareto k")
def test_models_are_compared_by_leaving_out_litters():
    rows, formula = trial(), "kg ~ week + (week | pig)"
    texts = {"pigs": formula, "litters": f"{formula} + (0 + week | litter)"}
    fits = {n: sg.GrowthModel(t, rows).sample(seed=1, progress=False) for n, t in texts.items()}
    assert sg.compare_models(fits, progress=False).index[0] == "litters"
    assert len(sg.compare_models(fits, by_subject=True, progress=False)) == 2 * 12
    assert fits["litters"].to_arviz(seed=1)["log_likelihood"].sizes["cluster"] == 12
    crossed = model_of(*CASES["crossed"]).sample(seed=1, progress=False)
    with pytest.raises(sg.InputError, match="link all subjects"):
        sg.compare_models([crossed])


@pytest.mark.slow
def test_the_command_takes_groups(tmp_path):
    trial().to_csv(tmp_path / "pigs.csv", index=False)
    flags = ["--y=kg", "--x=week", "--by=diet", "--subject=pig", "--groups=litter", "--quick"]
    assert main(["chart", str(tmp_path / "pigs.csv"), *flags, f"--out={tmp_path / 'out'}"]) == 0
    assert "(week | litter)" in sg.read_model(tmp_path / "out" / "model.toml").formula
