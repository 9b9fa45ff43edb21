"""The vectorised integral for many draws, against the adaptive one."""

import numpy as np
import pytest
from designs import signed

from bayes_srgca.core.arrays import Design
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.integrals import many_draws, population_quantiles, population_zscores
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import SHAPES, SigmaBasis

COUNT, ROWS = 520, 8
SCORES = np.array([-7.0, -4.0, -1.9, 0.0, 0.7, 3.0, 5.5])


@pytest.fixture(autouse=True)
def however_few_rows(monkeypatch):
    monkeypatch.setattr(many_draws, "MIN_INTEGRALS", 0)


def case(seed, link, harsh):
    """Return draws that differ widely, at rows from no random part to a hundred times σ."""
    rng = np.random.default_rng(seed)
    knots = Knots(seed % 2 + (link == "log"), (-0.4, 0.5), (-2.0, 2.0))
    basis = SigmaBasis("free" if link == "log" else SHAPES[seed], knots, 2, link)
    if link == "log":
        theta = rng.normal(-2, 1.5 if harsh else 0.3, (COUNT, basis.size))
    elif harsh:
        theta = 10 ** rng.uniform(-3, 0.7, (COUNT, basis.size))
    else:
        theta = rng.exponential(0.05, (COUNT, basis.size)) + 0.1 * basis.anchors
    one, level = np.ones((ROWS, 1)), np.arange(ROWS) % 2
    rows = (
        Observations(one[:, 0]),
        one,
        one,
        np.arange(ROWS + 1),
        signed([False]),
        one[:, 0],
    )
    design = Design(*rows, "conditional", basis, level=level)
    mean = rng.uniform(-2.5, 2.5, ROWS) + rng.normal(0, 0.2, (COUNT, ROWS))
    between = np.r_[0, np.geomspace(0.01, 10, ROWS - 1)] * rng.lognormal(0, 0.2, (COUNT, 1))
    return design, Draws(mean[:, :1], theta, np.ones((COUNT, 1, 1))), mean, between


@pytest.mark.slow
@pytest.mark.parametrize("harsh", [False, True])
@pytest.mark.parametrize(
    ("seed", "link"), [*((s, "identity") for s in range(9)), (0, "log"), (1, "log")]
)
def test_scores_and_quantiles_are_within_a_ten_thousandth(seed, link, harsh, monkeypatch):
    arguments = case(seed, link, harsh)
    y = population_quantiles(*arguments, SCORES).transpose(2, 0, 1)
    found = np.array([population_zscores(*arguments, each) for each in y])
    settled = np.isfinite(many_draws.ManyDraws(*arguments).zscores(y[2].T.copy()))
    assert settled.mean() > (0.2 if harsh else 0.95)
    monkeypatch.setattr(many_draws, "MIN_DRAWS", COUNT + 1)
    exact = np.array([population_zscores(*arguments, each) for each in y])
    assert np.abs(exact - SCORES[:, None, None]).max() < 1e-4
    assert np.abs(found - exact).max() < 1e-4


def test_with_no_random_part_the_scores_are_normal_and_empty_draws_stay_empty():
    design, draws, mean, between = case(0, "log", False)
    y = mean + 2 * sigma_draws(design.sigma, draws.theta, mean, design.level)
    y[3], mean[5, 1], draws.theta[7] = np.nan, np.nan, np.nan
    expected = np.where(np.isnan(y + mean + draws.theta[:, :1]), np.nan, 2.0)
    found = population_zscores(design, draws, mean, 0 * between, y)
    np.testing.assert_allclose(found, expected, atol=1e-4)
