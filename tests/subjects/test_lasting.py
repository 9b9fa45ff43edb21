"""A lasting effect, in every engine."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from extended_cases import AUTO, visits

import bayes_srgca as sg
from bayes_srgca.cli import main
from bayes_srgca.errors import recording

CORRELATION = "car1(t | id, lasting=True)"
TIMES, RANGE = np.arange(6.0), 0.7
SHARES = np.linspace(0.3, 0.8, len(TIMES))  # of the variance that lasts
HISTORY = pd.DataFrame({"id": 1, "t": [0.0, 1, 2], "y": [11.0, 13.5, 15]})


def true_correlation(shares=SHARES):
    fading = np.exp(-np.abs(TIMES[:, None] - TIMES) / RANGE)
    return np.sqrt(np.outer(shares, shares)) + np.sqrt(np.outer(1 - shares, 1 - shares)) * fading


def cohort(subjects, shares=SHARES):
    y = np.random.default_rng(0).multivariate_normal(
        10 + 2 * TIMES, true_correlation(shares), subjects
    )
    ids = np.arange(subjects).repeat(len(TIMES))
    return pd.DataFrame({"id": ids, "t": np.tile(TIMES, subjects), "y": y.ravel()})


@cache
def model():
    return sg.GrowthModel("y ~ t", cohort(200), correlation=CORRELATION)


@cache
def fitted(method):
    if method == "bootstrap":
        return fitted("ml").bootstrap(40, seed=1, n_jobs=1, progress=False)
    if method == "sample":
        with recording(quiet=True):  # one short chain warns
            return model().sample(300, 300, chains=1, seed=1, progress=False)
    return model().fit("ml") if method == "ml" else model().approximate(400, seed=1)


SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("bootstrap", "sample")]


@pytest.mark.parametrize("method", ["approximate", *SLOW])
def test_a_far_forecast_is_the_true_one(method):
    fit, cov = fitted(method), true_correlation()
    gain = np.linalg.solve(cov[:3, :3], cov[:3, -1])
    mean = 20 + gain @ (HISTORY["y"] - 10 - 2 * HISTORY["t"])
    truth = mean + np.array([-1.645, 0, 1.645]) * np.sqrt(1 - gain @ cov[:3, -1])
    table = fit.forecast(HISTORY, {"t": 5})
    assert (abs(table["estimate"] - truth) < 4 * table["se"]).all() and table["se"].max() < 0.15
    shown = fit.summary().filter(regex="^lasting|^steps", axis=0)
    assert len(shown) == 6 and (shown["se"] > 0).all()
    # The parameters' uncertainty widens a subject's band.
    wide, narrow = (f.trajectory(HISTORY, {"t": 5})["se"].item() for f in (fit, fitted("ml")))
    assert narrow < wide < 1.1 * narrow


@pytest.mark.parametrize(
    "correlation", [CORRELATION, "matern52(t | id, nugget=True, lasting=True)"]
)
@pytest.mark.parametrize("chart", [{}, {"sigma": AUTO, "family": "flexible"}])
def test_a_staged_chart_is_the_same_as_without_the_correlation(chart, correlation):
    data, correlation = cohort(60), correlation.replace(")", ", staged=True)")
    alone = sg.GrowthModel("y ~ t", data, **chart).fit("ml")
    with recording(quiet=True):  # these data have no nugget
        fit = sg.GrowthModel("y ~ t", data, correlation=correlation, **chart).fit("ml")
    np.testing.assert_allclose(fit.quantiles()["estimate"], alone.quantiles()["estimate"], 1e-8)


def test_the_reported_likelihood_is_that_of_the_summary():
    shown = fitted("ml").summary()["estimate"]
    found = model().loglik(shown, shown, range=shown, lasting=shown, steps=shown)
    assert found == pytest.approx(fitted("ml").loglik)
    with pytest.raises(sg.InputError, match="needs lasting="):
        model().loglik(shown, shown, range=shown)


@pytest.mark.slow
@pytest.mark.parametrize("include_data", [True, False])
@pytest.mark.parametrize("method", ["ml", "approximate"])
def test_a_saved_fit_follows_a_subject_alike(method, include_data, tmp_path):
    fit = fitted(method)
    fit.save(tmp_path / "fit.nc", include_data=include_data)
    loaded = sg.load(tmp_path / "fit.nc")
    for call in (
        lambda f: f.summary(),
        lambda f: f.forecast(HISTORY, {"t": 5}),
        lambda f: f.zscores(HISTORY, HISTORY),
        lambda f: f.trajectory(HISTORY, {"t": [1.5, 4]}),
        lambda f: f.peak_velocity(HISTORY),
        lambda f: f.peak_velocity(),
    ):
        pd.testing.assert_frame_equal(call(loaded), call(fit))
    if not include_data:
        with pytest.raises(sg.InputError, match="with_data"):
            loaded.trajectory(None)


@pytest.mark.slow
def test_the_command_fits_and_scores_with_it(tmp_path):
    data, history, toml, out = (tmp_path / n for n in ("a.csv", "b.csv", "model.toml", "z.csv"))
    cohort(200).to_csv(data, index=False)
    HISTORY.to_csv(history, index=False)
    toml.write_text(f'formula = "y ~ t"\ncorrelation = "{CORRELATION}"\n[data]\nfile = "a.csv"\n')
    folder = tmp_path / "reference"
    for words in (
        ["fit", toml, "--quick", "--out", folder],
        ["score", folder / "fit.nc", history, "--history", history, "--out", out],
    ):
        assert main(list(map(str, words))) == 0
    assert {"lasting", "steps"} <= set(sg.load(folder / "fit.nc").draws.others)
    found, expected = pd.read_csv(out), fitted("ml").zscores(HISTORY, HISTORY)["z"]
    assert (abs(found["z"] - expected) < found["z_se"] / 2).all()


@pytest.mark.slow
@pytest.mark.parametrize("lasts", [True, False])
def test_auto_model_chooses_it_only_where_something_lasts(lasts):
    chosen = sg.auto_model(cohort(150, SHARES * lasts), "y", "t", subject="id")
    assert ("lasting=True" in chosen.correlation) == lasts


def test_the_papers_methods_refuse_it():
    with pytest.raises(sg.InputError, match="ml"):
        model().fit("irls")
    sigma = "s(conditional_mean, 'increasing', df=2)"
    with pytest.raises(sg.InputError, match="does not take lasting="):
        sg.GrowthModel("y ~ t + (1 | id)", visits(), sigma, correlation=CORRELATION)
