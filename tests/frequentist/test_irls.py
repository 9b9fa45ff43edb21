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
    reference,
    sigma_columns,
    with_sigma,
)
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from bayes_srgca.core.arrays import FLOOR_SHARE
from bayes_srgca.engines.irls import rounds as irls
from bayes_srgca.engines.irls.constant import fit_constant
from bayes_srgca.engines.irls.rounds import fit_irls
from bayes_srgca.engines.irls.shrinkage import shrinkage_problems
from bayes_srgca.engines.irls.sigma_step import MIN_NORM
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.splines.shapes import SIGN_SHAPES

INDEXES = ("column", "marginal", "conditional")


def fitted_sigma(design, fit):
    return sigma_columns(design, fit) @ fit.theta


def assert_fixed_point(design, fit):
    """Check both steps of the algorithm at the estimate, by dense linear algebra."""
    assert fit.converged
    assert (fit.theta >= design.theta_lower).all()
    sigma = fitted_sigma(design, fit)

    # The weighted step: β is the constrained GLS estimate, and no nearby B or scale does better.
    root = np.linalg.cholesky(dense_covariance(design, fit.random_cov, sigma))
    white = np.linalg.solve(root, np.c_[design.x, design.y])
    bounds = (np.where(design.nonnegative, 0, -np.inf), np.inf)
    gls = lsq_linear(white[:, :-1], white[:, -1], bounds, method="bvls").x
    assert_allclose(fit.beta, gls, rtol=1e-4, atol=1e-4)
    best = dense_loglik(design, fit.beta, fit.random_cov, sigma)
    wider = fit.random_cov + 1e-3 * np.eye(design.n_effects)
    for random_cov in (0.99 * fit.random_cov, 1.01 * fit.random_cov, wider):
        assert dense_loglik(design, fit.beta, random_cov, sigma) <= best + 1e-6
    for factor in (0.995, 1.005):
        assert dense_loglik(design, fit.beta, fit.random_cov, factor * sigma) < best

    # The σ step: up to that scale, θ meets the Karush–Kuhn–Tucker conditions for the residuals.
    ratio = ((design.y - means(design, fit)[1]) / sigma) ** 2
    columns = sigma_columns(design, fit) / sigma[:, None]
    reached = np.linalg.norm(sigma_columns(design, fit), axis=0) >= MIN_NORM
    free = columns @ (reached * (fit.theta - design.theta_lower))
    shrunk = np.average(ratio, weights=free + 1e-9)
    score = (1 - ratio / shrunk) @ columns / (np.linalg.norm(columns, axis=0) + 1e-12)
    assert (score[reached] > -5e-3).all()
    assert_allclose(score[reached & (fit.theta > 1.01 * design.theta_lower)], 0, atol=5e-3)


@pytest.mark.parametrize("index", ["marginal", "conditional"])
def test_the_chick_fits_reach_the_published_code_run_to_convergence(index):
    design = with_sigma(chick_design(), index, df=9)
    fit = fit_irls(design)
    assert_fixed_point(design, fit)
    expected = reference("chickweight")[index]["converged_irls_loglik"]
    assert subject_logliks(design, fit.draws)[0].sum() == pytest.approx(expected, abs=0.05)
    assert len(fit.history) < 30
    assert fit.history[-1] < irls.TOLERANCE <= fit.history[:-1].min()


@pytest.mark.parametrize("shape", SIGN_SHAPES)
@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("effects", range(4))
def test_every_shape_and_index_reaches_a_fixed_point(shape, index, effects):
    rise = -0.2 if shape.startswith("decreasing") else 1.0
    design = with_sigma(
        growth_design(1, effects, subjects=20, visits=9, rise=rise), index, 4, shape
    )
    assert_fixed_point(design, fit_irls(design))


@pytest.mark.parametrize("effects", range(4))
def test_a_constant_sigma_gives_the_constant_fit(effects):
    design = growth_design(2, effects)
    fit, constant = fit_irls(design), fit_constant(design)
    assert fit.singular == constant.singular
    for part in ("beta", "theta", "random_cov", "effects"):
        assert_allclose(getattr(fit, part), getattr(constant, part), atol=1e-4)


def test_each_level_gets_its_own_curve():
    plain = growth_design(3, subjects=100, rise=0.5)
    level = plain.subject % 2
    noise = np.random.default_rng(0).normal(0, 3.0 * level)
    design = with_sigma(with_y(plain, y=plain.y + noise), "conditional", level=level)
    fit = fit_irls(design)
    assert_fixed_point(design, fit)
    sigma = fitted_sigma(design, fit)
    assert sigma[level == 1].min() > 2 * sigma[level == 0].max()


def test_the_signs_of_beta_are_kept():
    plain = growth_design(4)
    x = np.c_[plain.x, plain.column**2]
    y = plain.y - 2 * plain.column**2
    design = with_y(plain, y=y, x=x, mean=signed([False, True, True]))
    design = with_sigma(design, "column")
    fit = fit_irls(design)
    assert fit.beta[2] == 0
    assert_fixed_point(design, fit)


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize(("unit", "origin"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_the_units_of_the_response_do_not_matter(index, unit, origin):
    plain = growth_design(5, effects=2)
    fit = fit_irls(with_sigma(plain, index))
    other = fit_irls(with_sigma(with_y(plain, y=unit * plain.y + origin), index))
    assert_allclose((other.beta - [origin, 0]) / unit, fit.beta, atol=1e-5)
    assert_allclose(other.theta / unit, fit.theta, atol=1e-5)
    assert_allclose(other.random_cov / unit**2, fit.random_cov, atol=1e-5)


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("effects", [2, 3])
def test_calendar_years_give_the_same_curves(index, effects):
    plain = growth_design(6, effects)
    years = np.vander(2020 + plain.column, 3, increasing=True)
    dated = make_design(plain.y, years[:, :2], years[:, :effects], plain.subject, years[:, 1])
    plain, dated = with_sigma(plain, index), with_sigma(dated, index)
    fit, other = fit_irls(plain), fit_irls(dated)
    assert other.converged
    assert other.singular == fit.singular
    assert_allclose(means(dated, other), means(plain, fit), atol=1e-5)
    assert_allclose(fitted_sigma(dated, other), fitted_sigma(plain, fit), atol=1e-5)


@pytest.mark.parametrize("effects", [1, 2, 3])
def test_no_true_random_effect_often_gives_a_singular_fit(effects):
    designs = [with_sigma(growth_design(s, effects, random_sd=0), "conditional") for s in range(30)]
    fits = [fit_irls(design) for design in designs]
    assert sum(fit.converged for fit in fits) >= 28  # a few such data sets have no fixed point
    assert sum(fit.singular for fit in fits) >= 8  # at least half are expected
    for fit in fits:
        assert fit.singular == (np.linalg.eigvalsh(fit.random_cov)[0] < 1e-12)


def test_a_constant_true_sigma_is_recovered():
    design = with_sigma(growth_design(7, subjects=1000, rise=0), "conditional", df=5)
    sigma = fitted_sigma(design, fit_irls(design))
    assert np.median(sigma) == pytest.approx(0.3, abs=4 * 0.3 / np.sqrt(2 * 5000))
    assert np.ptp(np.quantile(sigma, [0.05, 0.95])) < 0.05


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("random_columns", [[], [0], [1], [0, 1]])
def test_a_baseline_of_equal_values_stops_at_the_floor(index, random_columns):
    plain = growth_design(8, effects=2, random_sd=0)
    time = plain.column
    slopes = np.random.default_rng(0).normal(0, 0.3, 40)[plain.subject]
    y = np.where(time == 0, 1.0, plain.y + slopes * time)
    plain = make_design(y, plain.x, plain.z[:, random_columns], plain.subject, time)
    design = with_sigma(plain, index)
    fit = fit_irls(design)
    sigma = fitted_sigma(design, fit)
    assert fit.converged
    assert sigma.min() >= design.sigma_floor
    if index == "column" and 0 not in random_columns:
        assert_allclose(sigma[time == 0], design.sigma_floor, rtol=1e-4)
        assert fit.beta[0] == pytest.approx(1, abs=1e-4)
    later = (y - means(design, fit)[1])[time > 0.5] / sigma[time > 0.5]
    assert 0.6 < later.std() < 1.3


def test_a_lone_low_point_stops_at_the_floor():
    rng = np.random.default_rng(9)
    time = np.r_[0, rng.uniform(0.8, 1, 40)]
    x = np.vander(time, 2, increasing=True)
    plain = make_design(1 + time + rng.normal(0, 0.2, 41), x, x[:, :0], None, time)
    design = with_sigma(plain, "column")
    fit = fit_irls(design)
    assert fit.converged
    assert fitted_sigma(design, fit)[0] == pytest.approx(FLOOR_SHARE * fit_constant(plain).theta[0])
    assert fit.beta[0] == pytest.approx(plain.y[0], abs=1e-6)


@pytest.mark.parametrize("effects", [1, 2])
@pytest.mark.parametrize("index", INDEXES)
def test_two_subjects(effects, index):
    design = with_sigma(growth_design(10, effects, subjects=2, visits=25), index)
    assert_fixed_point(design, fit_irls(design))


def test_a_fit_that_runs_out_of_rounds_says_so(monkeypatch):
    monkeypatch.setattr(irls, "MAX_ROUNDS", 3)
    fit = fit_irls(with_sigma(chick_design(), "marginal", df=9))
    assert not fit.converged
    assert len(fit.history) == 3
    assert "after 3 rounds" in fit.message


def test_a_sigma_that_shrunken_residuals_understate_is_reported():
    def fit_and_check(design):
        fit = fit_irls(design)
        return fitted_sigma(design, fit)[0] / 0.3, shrinkage_problems(design, fit)

    share, problems = fit_and_check(with_sigma(growth_design(0, 1, 400, random_sd=2), "column"))
    assert share < 0.5
    assert "understates σ" in problems[0]
    share, problems = fit_and_check(with_sigma(growth_design(0, 1, 400, random_sd=0.05), "column"))
    assert share > 0.85
    assert not problems
    assert not fit_and_check(with_sigma(chick_design(), "conditional", df=9))[1]
