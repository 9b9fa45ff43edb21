"""The hyperbolas for a roughness and for the level of the tails."""

from functools import cache

import numpy as np
import pytest
from bayes_cases import derivative

import bayes_srgca as sg
from bayes_srgca.engines.bayes.plan import make_plan

AUTO = "s(t, 'free', df='auto')"


@cache
def plan(tails):
    """A wavy median, with a constant σ and constant heavy tails."""
    rng = np.random.default_rng(1)
    t = rng.uniform(0, 4, 400)
    data = {"t": t, "y": 5 * np.sin(3 * t) + rng.standard_t(5, len(t))}
    problem = sg.GrowthModel(f"y ~ {AUTO}", data, AUTO, family="flexible", tails=tails)._problem
    return make_plan(problem.design, problem.pilot, sg.Priors())


def assert_consistent(variable, *given):
    def value(u):
        return variable.from_sampler(np, u, *given)[0]

    for u in np.random.default_rng(1).normal(0, 2, (5, variable.size)):
        numeric = np.linalg.slogdet(derivative(value, u))[1]
        assert variable.from_sampler(np, u, *given)[1] == pytest.approx(numeric, abs=1e-5)


def test_a_roughness_is_bent_less_where_the_data_need_it():
    roughness = plan("1").roughness
    assert_consistent(roughness)
    up, down = (roughness.from_sampler(np, np.full(roughness.size, u))[0] for u in (2.0, -2.0))
    asymmetry = (roughness.start - down) / (up - roughness.start)
    assert 1 < asymmetry[0] < 1.4 < asymmetry[-1]  # the median's, and σ's


@pytest.mark.parametrize("tails", ["1", AUTO])
def test_the_level_of_the_tails_is_stretched_towards_light_ones(tails):
    curve = plan(tails).curves["tails"]
    variable = curve.coefficients
    given = np.r_[np.full(len(curve.penalty.rows), -2.0), *(0 * c for c in curve.earlier.values())]
    assert_consistent(variable, given)
    first = np.eye(variable.size)[0]
    low, middle, high = sorted(
        variable.from_sampler(np, u * first, given)[0][0] for u in (-2, 0, 2)
    )
    assert middle - low > 1.5 * (high - middle)
