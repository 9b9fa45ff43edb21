from dataclasses import replace

import numpy as np
import pytest
from designs import signed, with_y
from frequentist_cases import (
    chick_design,
    dense_covariance,
    dense_loglik,
    growth_design,
    make_design,
    means,
    polynomial_design,
    reference,
)
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, minimize

from bayes_srgca.core.algebra import minimise_quadratic
from bayes_srgca.engines.irls.constant import fit_constant
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import MeanBasis

LME4 = reference("mixed_models")["lme4"]


def loglik(design, fit):
    return dense_loglik(design, fit.beta, fit.random_cov, fit.theta[0])


def test_the_chick_fit_matches_lme4_and_gives_the_published_boundaries():
    design, known = chick_design(), reference("chickweight")
    fit = fit_constant(design)
    lme4 = known["constant_sigma_ml"]
    assert loglik(design, fit) == pytest.approx(lme4["loglik"], abs=1e-6)
    assert fit.theta[0] == pytest.approx(lme4["sigma"], abs=1e-5)
    assert np.sqrt(fit.random_cov[0, 0]) == pytest.approx(lme4["random_sd"], abs=1e-5)
    for index, fitted in zip(("marginal", "conditional"), means(design, fit), strict=True):
        margin = 0.1 * np.ptp(fitted)
        ends = [fitted.min() - margin, fitted.max() + margin]
        assert_allclose(ends, known[index]["boundary"], atol=1e-5)


@pytest.mark.parametrize("name", LME4)
def test_fits_match_lme4(name):
    case = LME4[name]
    design = polynomial_design(case["data"], len(case["random_cov"]))
    fit = fit_constant(design)
    assert fit.converged
    assert fit.singular == case["singular"]
    assert loglik(design, fit) == pytest.approx(case["loglik"], abs=1e-7)
    assert fit.theta[0] == pytest.approx(case["sigma"], abs=1e-5)
    for part in ("beta", "random_cov", "effects"):
        assert_allclose(getattr(fit, part), case[part], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_the_bounded_quadratic_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(12, 7)), rng.normal(size=12)
    if seed % 2:
        matrix[:, 3], matrix[:, 4] = matrix[:, 5] + matrix[:, 6], 0.0
    lower = np.r_[-np.inf, -np.inf, rng.normal(0, 0.2, 5)]
    x = np.maximum(rng.normal(size=7), lower)
    assert minimise_quadratic(matrix.T @ matrix, matrix.T @ (matrix @ x - target), lower, x)
    best = lsq_linear(matrix, target, (lower, np.inf), tol=1e-14)
    assert (x >= lower).all()
    assert_allclose(matrix @ x, matrix @ best.x, atol=1e-6)


@pytest.mark.parametrize("effects", range(4))
def test_a_constrained_fit_is_the_maximum_of_the_dense_likelihood(effects):
    plain = growth_design(effects, effects, subjects=10)
    time = plain.column
    curve = MeanBasis("increasing", Knots(0, (0.3, 0.6), (0.0, 1.0)))(time)
    y = plain.y - 9 * np.maximum(time - 0.6, 0)  # falls at the end, against the shape
    x = np.c_[curve, np.ones(len(y))]
    design = with_y(plain, y=y, x=x, mean=signed([True, True, True, False]))
    fit = fit_constant(design)
    assert fit.beta[2] == 0
    assert (fit.beta[:3] >= 0).all()

    def loss(values):
        root = values[5:].reshape(effects, effects)
        return -dense_loglik(design, values[:4], root @ root.T, np.exp(values[4]))

    start = np.r_[np.ones(4), 0, 0.5 * np.eye(effects).ravel()]
    bounds = [(0, None)] * 3 + [(None, None)] * (len(start) - 3)
    best = minimize(loss, start, bounds=bounds, tol=1e-12)
    assert loglik(design, fit) == pytest.approx(-best.fun, abs=1e-5)

    covariance = dense_covariance(design, fit.random_cov, fit.theta[0])
    scores = design.z * np.linalg.solve(covariance, y - x @ fit.beta)[:, None]
    assert_allclose(fit.effects, np.add.reduceat(scores, design.starts[:-1]) @ fit.random_cov, 1e-6)


def test_a_subject_with_thousands_of_rows():
    design = growth_design(0, subjects=3, visits=1500)
    fit = fit_constant(replace(design, x=design.x[:, :1].copy(), mean=signed([False])))
    groups = design.y.reshape(3, -1)  # balanced one-way ANOVA has a closed form
    within = groups.var(axis=1, ddof=1).mean()
    assert fit.theta[0] ** 2 == pytest.approx(within)
    assert fit.random_cov[0, 0] == pytest.approx(groups.mean(axis=1).var() - within / 1500)


def test_effects_far_larger_than_the_noise_lose_no_digits():
    design = growth_design(0, random_sd=1e5, rise=0)
    fit = fit_constant(replace(design, x=design.x[:, :1].copy(), mean=signed([False])))
    assert fit.converged
    assert fit.theta[0] ** 2 == pytest.approx(design.y.reshape(40, -1).var(axis=1, ddof=1).mean())


@pytest.mark.parametrize("effects", range(3))
@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_a_perfect_fit_gives_a_tiny_positive_sigma(effects, slope):
    design = growth_design(0, effects)
    fit = fit_constant(with_y(design, y=slope * design.column))
    assert_allclose(fit.beta, [0, slope], atol=1e-12)
    assert 0 < fit.theta[0] <= 1e-6


def test_one_visit_each_gives_the_total_variance():
    y = np.random.default_rng(0).normal(size=30)
    ones = np.ones((30, 1))
    fit = fit_constant(make_design(y, ones, ones, np.arange(30), 0 * y))
    assert fit.theta[0] ** 2 + fit.random_cov[0, 0] == pytest.approx(y.var())


@pytest.mark.parametrize("rank", [5, 2])
def test_five_effects_reach_the_maximum_of_the_dense_likelihood(rank):
    rng, subjects, visits = np.random.default_rng(rank), 30, 9
    z = np.dstack([np.ones((subjects, visits)), rng.normal(size=(subjects, visits, 4))])
    effects = rng.normal(size=(subjects, rank)) @ (np.eye(rank, 5) + 0.3)
    y = 2 + np.einsum("svq,sq->sv", z, effects) + rng.normal(0, 0.7, (subjects, visits))
    rows = z.reshape(-1, 5)
    design = make_design(
        y.ravel(), rows[:, :2], rows, np.arange(subjects).repeat(visits), y.ravel()
    )
    fit = fit_constant(design)
    assert fit.converged
    assert fit.singular == (rank < 5)

    def loss(values):
        loadings = z @ values[3:].reshape(5, 5)
        cov = loadings @ loadings.transpose(0, 2, 1) + np.exp(2 * values[2]) * np.eye(visits)
        residual = y - z[..., :2] @ values[:2]
        squares = np.sum(residual * np.linalg.solve(cov, residual[..., None])[..., 0])
        return (squares + np.linalg.slogdet(2 * np.pi * cov)[1].sum()) / 2

    best = minimize(loss, np.r_[2, 0, 0, np.eye(5).ravel()])
    root = best.x[3:].reshape(5, 5)
    assert loglik(design, fit) == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.random_cov, root @ root.T, atol=1e-3)
