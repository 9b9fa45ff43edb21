"""The sampler's coordinates for a monotone curve with df='auto'."""

from functools import cache

import numpy as np
import pytest
from bayes_cases import Inside
from scipy.optimize import least_squares

import bayes_srgca as sg


@cache
def model(rise):
    rng = np.random.default_rng(1)
    t = rng.uniform(0.1, 4, 300)
    data = {"t": t, "y": rng.normal(10 + rise * np.sqrt(t), 4)}
    return sg.GrowthModel("y ~ s(t, 'increasing', df='auto')", data)


def position_of(variable, value):
    start = np.ones(variable.size)
    return least_squares(lambda u: variable.from_sampler(np, u)[0] - value, start).x


def steps_at(inside, roughness, scale, last=0.0):
    """Return the curve's steps, given the logs of its roughness and of its half-normals' scale."""
    plan, curve = inside.plan, inside.plan.curves["beta"]
    log_scales = scale - np.log(curve.coefficients.prior.typical)
    start = np.r_[
        position_of(plan.roughness, np.full(plan.roughness.size, roughness)),
        np.zeros(plan.spurts.size),
        position_of(curve.scales, log_scales),
        np.zeros(curve.coefficients.size - 1),
        last,
    ]
    return inside.variables(np.r_[start, np.zeros(inside.size - len(start))])["beta"][1:]


def test_a_rough_curve_frees_its_last_step():
    inside = Inside(model(5))
    # Only the data then hold it, so a unit of its coordinate should be of the order of their SE.
    se = 4 / np.linalg.norm(inside.plan.design.x[:, -1])
    low, high = (steps_at(inside, 3.0, 3.0, last)[-1] for last in (2.0, 3.0))
    assert 1 / 3 < (high - low) / se < 3


def test_steps_that_are_tied_together_are_centred_within_their_one_half_normal():
    steps = steps_at(Inside(model(5)), -14.0, -7.0)
    # The product of n half-normal densities with the scale τ is a half-normal with τ/√n.
    assert 0.2 < steps.mean() / (np.exp(-7) / np.sqrt(len(steps))) < 1.5


def test_its_roughness_is_not_bent():
    roughness = Inside(model(0)).plan.roughness
    u = np.full(roughness.size, -3.0)
    np.testing.assert_allclose(roughness.from_sampler(np, u)[0], roughness.start + u)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_srgca.errors.FitWarning")  # counted below
def test_the_defaults_converge_on_a_flat_table():
    # With fixed steps, every other run diverges, and passes this one time in 30.
    assert sum(not model(0).sample(seed=seed, progress=False).converged for seed in range(8)) <= 1
