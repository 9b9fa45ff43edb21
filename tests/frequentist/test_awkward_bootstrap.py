import numpy as np
import pytest
from designs import with_y
from frequentist_cases import (
    chick_design,
    growth_design,
    make_design,
    means,
    sigma_columns,
    with_sigma,
)
from numpy.testing import assert_allclose

from bayes_srgca.engines.bootstrap import STATUS, bias_problems, run_bootstrap
from bayes_srgca.engines.irls.rounds import fit_irls

INDEXES = ("column", "marginal", "conditional")


def refitted_curves(design, n=40):
    """Return the estimate's mean and σ at the rows, and those of the refits that converged."""
    fit = fit_irls(design)
    draws, status = run_bootstrap(design, fit, fit_irls, n, 1, 1, False)
    assert STATUS.index("failed") not in status
    draws, columns = draws[status <= STATUS.index("singular")], sigma_columns(design, fit)
    assert len(draws) >= 0.9 * n
    assert (draws.theta >= design.theta_lower).all()
    assert (
        np.linalg.eigvalsh(draws.random_cov) > -1e-9 * np.abs(draws.random_cov).max(initial=1)
    ).all()
    refits = draws.beta @ design.x.T, draws.theta @ columns.T
    return means(design, fit)[0], columns @ fit.theta, *refits


def equal_baseline():
    plain = growth_design(8, effects=2, random_sd=0)
    y = np.where(plain.column == 0, 1.0, plain.y)
    return make_design(y, plain.x, plain.z[:, 1:], plain.subject, plain.column)


def lone_low_point():
    rng = np.random.default_rng(9)
    time = np.r_[0, rng.uniform(0.8, 1, 40)]
    x = np.vander(time, 2, increasing=True)
    return make_design(1 + time + rng.normal(0, 0.2, 41), x, x[:, :0], None, time)


def mostly_single_visits():
    plain = growth_design(11, subjects=120, random_sd=0.2)
    return plain.take_rows(np.flatnonzero((plain.subject < 10) | (np.arange(720) % 6 == 3)))


AWKWARD = {
    "equal baseline": equal_baseline,
    "lone low point": lone_low_point,
    "two subjects": lambda: growth_design(10, subjects=2, visits=25),
    "no random effect": lambda: growth_design(12, effects=2, random_sd=0),
    "constant sigma": lambda: growth_design(7, rise=0, random_sd=0.1),
    "falling sigma": lambda: growth_design(13, rise=-0.25, random_sd=0.1),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("name", AWKWARD)
def test_refits_of_awkward_designs_surround_the_estimate(name, index):
    design = with_sigma(AWKWARD[name](), index)
    mean, sigma, refitted_mean, refitted_sigma = refitted_curves(design)
    error = refitted_mean.std(axis=0) / np.sqrt(len(refitted_mean))
    assert (np.abs(refitted_mean.mean(axis=0) - mean) < 5 * error + 0.02 * sigma).all()
    assert np.median(refitted_sigma) == pytest.approx(np.median(sigma), rel=0.2)
    assert refitted_sigma.max() < np.ptp(design.y)


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize(("unit", "origin"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_the_units_of_the_response_do_not_matter(index, unit, origin):
    plain = growth_design(5, random_sd=0.2)
    *_, mean, sigma = refitted_curves(with_sigma(plain, index), 10)
    moved = with_sigma(with_y(plain, y=unit * plain.y + origin), index)
    *_, other_mean, other_sigma = refitted_curves(moved, 10)
    assert_allclose((other_mean - origin) / unit, mean, atol=1e-3)
    assert_allclose(other_sigma / unit, sigma, atol=1e-3)


@pytest.mark.parametrize("index", INDEXES)
def test_calendar_years_give_the_same_standard_errors(index):
    plain, n = growth_design(6, effects=2, subjects=60, random_sd=0.2), 200
    years = np.vander(2020 + plain.column, 2, increasing=True)
    dated = make_design(plain.y, years, years, plain.subject, years[:, 1])
    expected, found = (refitted_curves(with_sigma(each, index), n)[2] for each in (plain, dated))
    assert_allclose(found.std(axis=0), expected.std(axis=0), rtol=4 / np.sqrt(n))


@pytest.mark.parametrize("index", INDEXES)
def test_a_group_seen_early_only_keeps_its_sigma_on_the_scale_of_the_data(index):
    plain = growth_design(14, subjects=60, random_sd=0.1)
    plain = plain.take_rows(np.flatnonzero((plain.subject % 2 == 0) | (plain.column < 0.52)))
    design = with_sigma(plain, index, level=plain.subject % 2)
    draws, _ = run_bootstrap(design, fit_irls(design), fit_irls, 100, 1, 1, False)
    assert draws.theta.max() < np.ptp(design.y)


def bias_of(design):
    fit = fit_irls(design)
    draws, status = run_bootstrap(design, fit, fit_irls, 300, 1, 1, False)
    return bias_problems(design, fit.draws, draws[status <= STATUS.index("singular")])


def test_single_visits_bias_only_the_conditional_fit_and_that_is_reported():
    (message,) = bias_of(with_sigma(mostly_single_visits(), "conditional"))
    assert "standard errors below the estimate" in message
    for index in ("column", "marginal"):
        assert not bias_of(with_sigma(mostly_single_visits(), index))


@pytest.mark.parametrize("index", ["marginal", "conditional"])
def test_the_chick_fits_are_not_reported_as_biased(index):
    assert not bias_of(with_sigma(chick_design(), index, df=9))
