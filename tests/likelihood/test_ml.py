import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import signed, with_y
from frequentist_cases import dense_loglik, growth_design, reference, with_sigma
from growth_cases import chick_model
from scipy.optimize import minimize

import bayes_srgca as sg
from bayes_srgca.engines.irls.rounds import fit_irls
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.engines.ml import search as ml_search
from bayes_srgca.engines.ml.fit import fit_ml

INDEXES = ["t", "marginal_mean", "conditional_mean"]


def chick_ml(index):
    return chick_model(sigma=f"s({index}_mean, 'increasing', df=9, degree=1)").fit("ml")


@pytest.mark.parametrize("index", ["marginal", "conditional"])
def test_the_chick_maxima(index):
    fit = chick_ml(index)
    assert fit.converged
    assert fit.loglik > reference("chickweight")[index]["best_known_ml_loglik"] - 0.05


def test_a_constant_sigma_gives_the_maximum_of_lme4():
    assert chick_model(sigma="1").fit("ml").loglik == pytest.approx(-2315.219728, abs=1e-5)


@pytest.mark.parametrize("index", ["column", "marginal"])
def test_scipy_finds_nothing_higher_on_dense_algebra(index):
    design = with_sigma(growth_design(1, effects=2, subjects=15, visits=5), index)

    def loss(x):
        mean, root = design.x @ x[:2], np.array([[x[2], 0], [x[3], x[4]]])
        sigma = design.sigma(design.index_values(mean, mean)) @ x[5:]
        return -dense_loglik(design, x[:2], root @ root.T, sigma)

    bounds = [(None, None)] * 5 + [(least, None) for least in design.theta_lower]
    found = minimize(loss, [1, 3, 0.5, 0, 0.5, 0.3, 0.3, 0.3, 0.3], bounds=bounds)
    value = subject_logliks(design, fit_ml(design).draws)[0].sum()
    assert value == pytest.approx(-found.fun, abs=1e-3)


@pytest.mark.parametrize("effects", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_no_nearby_point_is_higher_under_the_conditional_index(effects):
    design = with_sigma(growth_design(2, effects, subjects=20), "conditional")
    fit, rng = fit_ml(design), np.random.default_rng(0)
    best = subject_logliks(design, fit.draws)[0].sum()
    assert fit.converged and best > subject_logliks(design, fit_irls(design).draws)[0].sum()
    for _ in range(15):
        root = fit.draws.random_root()[0] + rng.normal(0, 0.003, (effects, effects))
        theta = np.maximum(fit.theta + rng.normal(0, 0.003, 4), design.theta_lower)
        near = replace(fit, beta=fit.beta + rng.normal(0, 0.003, 2), theta=theta)
        near = replace(near, random_cov=root @ root.T)
        assert subject_logliks(design, near.draws)[0].sum() < best + 1e-3


def test_the_mean_keeps_its_sign_constraint():
    design = growth_design(3)
    design = with_sigma(with_y(design, y=-design.y, mean=signed([False, True])), "column")
    fit = fit_ml(design)
    assert fit.converged and fit.beta[1] == 0


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(ml_search, "MAX_EVALUATIONS", 2)
    monkeypatch.setattr(ml_search, "TOLERANCE", 1e-30)
    with pytest.warns(sg.FitWarning, match="ML did not converge"):
        assert not chick_ml("marginal").converged


def test_a_column_of_sigma_that_a_refit_barely_reaches_stays_in_scale():
    fit = chick_ml("marginal")
    theta = fit.bootstrap(30, seed=1, progress=False).draws.theta
    assert theta.max() < 10 * fit.residuals()["sigma"].max()


def table(subjects=40, visits=5, random_sd=1.0, rise=0.3):
    rng = np.random.default_rng(4)
    t, subject = np.tile(np.linspace(0, 4, visits), subjects), np.arange(subjects).repeat(visits)
    y = 10 + 4 * t + rng.normal(0, random_sd, subjects)[subject] + rng.normal(0, 0.4 + rise * t)
    return pd.DataFrame({"id": subject, "t": t, "y": y})


def fit_both(data, index, formula="y ~ t + (1 | id)", df=3):
    """Return the ML fit, which must have converged, no lower than IRLS."""
    model = sg.GrowthModel(formula, data, f"s({index}, 'increasing', df={df})")
    fit = model.fit("ml")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.FitWarning)
        assert fit.converged and fit.loglik > model.fit("irls").loglik - 1e-4
    return fit


@pytest.mark.slow
@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize(
    ("scale", "shift", "origin"), [(1e6, 0, 0), (1e-6, 0, 0), (1, 1e6, 0), (1, 0, 2020)]
)
def test_units_and_origins_do_not_matter(index, scale, shift, origin):
    data, formula = table(), "y ~ t + (t | id)"
    moved = data.assign(y=data["y"] * scale + shift, t=data["t"] + origin)
    plain, fit = fit_both(data, index, formula), fit_both(moved, index, formula)
    assert fit.loglik + len(data) * np.log(scale) == pytest.approx(plain.loglik, abs=2e-3)
    quantiles = [
        each.quantiles(rows[:5])["estimate"] for each, rows in ((fit, moved), (plain, data))
    ]
    np.testing.assert_allclose((quantiles[0] - shift) / scale, quantiles[1], atol=0.02)


@pytest.mark.parametrize("index", INDEXES)
def test_no_variance_between_subjects(index):
    data = table(random_sd=0)
    residual = data["y"] - 10 - 4 * data["t"]
    weights = (0.4 + 0.3 * data["t"]) ** -2
    own = (residual * weights).groupby(data["id"]).transform("sum") / weights[:5].sum()
    fit = fit_both(data.assign(y=data["y"] - 0.5 * own), index)
    assert fit.singular and not fit.draws.random_cov.any()


@pytest.mark.parametrize("index", INDEXES)
def test_a_constant_true_sigma(index):
    sigma = fit_both(table(subjects=150, rise=0), index).residuals()["sigma"]
    assert 0.3 < sigma.min() <= sigma.max() < 0.55


@pytest.mark.parametrize("index", INDEXES)
def test_two_subjects(index):
    with pytest.warns(sg.DataWarning, match="only 2 subjects"):
        fit = fit_both(table(subjects=2, visits=20), index)
    assert fit.summary().at["t", "estimate"] == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("index", INDEXES)
def test_a_group_seen_over_part_of_the_time(index):
    data = table().assign(group=lambda rows: np.where(rows["id"] < 10, "a", "b"))
    fit = fit_both(data.query("group == 'b' or t < 3"), index, "y ~ group * t + (1 | id)")
    assert fit.summary().at["t", "estimate"] == pytest.approx(4, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("index", INDEXES)
def test_a_baseline_where_every_value_is_the_same(index):
    data = table()
    data.loc[data["t"] == 0, "y"] = 10.0
    with pytest.warns(sg.FitWarning, match="on its floor"):
        fit = fit_both(data, index, "y ~ t + (0 + t | id)", df=3 if index == "t" else 10)
    assert fit.mean({"t": [0.0]})["estimate"].item() == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize("index", ["t", "mean"])
def test_a_lone_point_at_the_low_end_gives_a_sound_sigma_or_a_warning(index):
    data = pd.concat([table(random_sd=0), pd.DataFrame({"t": [-2.0], "y": [2.0]})])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.FitWarning)
        fit = fit_both(data, index, "y ~ t")
    sigma = fit.residuals()["sigma"]
    assert sigma.iloc[-1] > 0.01 or "on its floor" in " ".join(fit.warnings)
    assert sigma.iloc[:-1].between(0.25, 2).all()
