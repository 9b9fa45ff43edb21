import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from bayes_srgca.core.sigma import sigma_and_slope_draws
from bayes_srgca.errors import InputError
from bayes_srgca.splines import cspline, ispline, mspline
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import SHAPES, MeanBasis, SigmaBasis

SPLINES2 = json.loads((Path(__file__).parent / "reference/splines2.json").read_text())
quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@st.composite
def knot_sets(draw):
    gaps = np.array(draw(st.lists(st.floats(0.05, 1), min_size=1, max_size=6)))
    scale = draw(st.sampled_from([1e-6, 1.0, 1e6]))
    breaks = scale * (draw(st.sampled_from([-3.0, 0.0, 2020.0])) + np.r_[0, gaps.cumsum()])
    return Knots(draw(st.integers(0, 4)), tuple(breaks[1:-1]), (breaks[0], breaks[-1]))


def sparse_coefficients(seed, size):
    rng = np.random.default_rng(seed)
    return rng.exponential(size=size) * (rng.random(size) < 0.5)


def assert_shape(values, shape):
    for word, order, sign in [
        ("increasing", 1, 1),
        ("decreasing", 1, -1),
        ("convex", 2, 1),
        ("concave", 2, -1),
    ]:
        if word in shape:
            assert (sign * np.diff(values, order)).min() > -1e-8
    assert np.isfinite(values).all()


@pytest.mark.parametrize("case", SPLINES2["cases"])
@pytest.mark.parametrize(("key", "basis"), [("M", mspline), ("I", ispline), ("C", cspline)])
def test_bases_match_splines2(case, key, basis):
    ours = basis(SPLINES2["x"], case["knots"], case["degree"], tuple(SPLINES2["boundary"]))
    np.testing.assert_allclose(ours, case[key], rtol=0, atol=1e-10)


@pytest.mark.parametrize("degree", [0, 1, 3, 7])
def test_each_basis_is_the_slope_of_the_next(degree):
    x, knots = np.linspace(0, 10, 41), [2.5, 7]
    for lower, higher, order in [
        (ispline, cspline, 1),
        (mspline, ispline, 1),
        (mspline, cspline, 2),
    ]:
        slope = higher(x, knots, degree, derivative=order)
        np.testing.assert_allclose(slope, lower(x, knots, degree), atol=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
@quick
@given(knots=knot_sets(), seed=st.integers(0, 10_000))
def test_signs_give_the_mean_its_shape_beyond_the_boundary_too(shape, knots, seed):
    basis = MeanBasis(shape, knots)
    beta = sparse_coefficients(seed, len(basis.nonnegative))
    beta[~basis.nonnegative] -= 1
    low, high = knots.boundary
    assert_shape(basis(low + (high - low) * np.linspace(-0.5, 1.5, 301)) @ beta, shape)
    np.testing.assert_allclose(basis(np.array([low])), 0, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@quick
@given(knots=knot_sets(), seed=st.integers(0, 10_000))
def test_sigma_has_its_shape_and_stays_above_the_floor(shape, knots, seed):
    basis = SigmaBasis(shape, knots)
    theta = sparse_coefficients(seed, basis.size) + 0.01 * basis.anchors
    v = np.linspace(*knots.boundary, 301)
    sigma = basis(v) @ theta
    assert_shape(sigma, shape)
    assert sigma.min() >= 0.01 - 1e-9
    width = v[-1] - v[0]
    np.testing.assert_allclose(basis([v[0] - width, v[-1] + width]) @ theta, sigma[[0, -1]])


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_loses_no_dimension_of_the_spline_space(shape):
    knots = Knots(1, (0.3, 0.6), (0.0, 1.0))
    x = np.linspace(0, 1, 50)
    dimension = knots.df + 1 + ("conv" in shape or "conc" in shape)
    basis = SigmaBasis(shape, knots)
    assert np.linalg.matrix_rank(basis(x), tol=1e-9) == basis.rank == dimension
    assert np.linalg.matrix_rank(MeanBasis(shape, knots)(x), tol=1e-9) == dimension - 1


def test_compiled_sigma_matches_the_basis():
    basis = SigmaBasis("increasing", Knots(2, (3.0, 5.0), (1.0, 9.0)))
    theta = np.arange(1.0, basis.size + 1)
    for v in [-4.0, 1.0, 2.2, 3.0, 5.0, 9.0, 12.0]:
        value, slope = np.ravel(sigma_and_slope_draws(basis, theta[None], [v], np.zeros(1, int)))
        assert value == pytest.approx(basis(v) @ theta)
        assert slope == pytest.approx(basis.pieces(v, 1) @ theta if 1 <= v <= 9 else 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"knots": [0]}, "on or outside the boundary"),
        ({"knots": [1, 1]}, "no repeats"),
        ({"degree": 99}, "degree must be"),
        ({"boundary": (0, 1)}, "outside the boundary"),
        ({"boundary": (2, 0)}, "the lower first"),
    ],
)
def test_bad_bases_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        ispline([0, 1, 2], **arguments)


@pytest.mark.parametrize(("degree", "df"), [(0, 1), (0, 7), (1, 23), (2, 9), (10, 14), (1, 100)])
def test_a_free_sigma_has_b_splines_that_are_exactly_zero_outside_their_supports(degree, df):
    breaks = 18 * np.linspace(0, 1, df - degree + 1) ** 1.7
    basis = SigmaBasis("free", Knots(degree, tuple(breaks[1:-1]), (0.0, 18.0)), link="log")
    x = np.linspace(0, 18, 500)
    expected = BSpline.design_matrix(x, np.pad(breaks, degree + 1, mode="edge"), degree + 1)
    np.testing.assert_allclose(basis(x), expected.toarray(), atol=1e-9)
    # Rounding errors in place of zeros would double the time of a chart's fit.
    assert np.count_nonzero(basis(x), axis=1).max() == degree + 2
