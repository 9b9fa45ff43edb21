"""A tape gives NumPy's values, and their gradients."""

import numpy as np
import pytest
from bayes_cases import derivative

from bayes_srgca.engines.bayes.projection import project
from bayes_srgca.engines.bayes.tape import fused, namespace
from bayes_srgca.engines.bayes.tape.program import Program, Tape
from bayes_srgca.engines.bayes.tape.traced import Repeated, Traced

SIZES = np.logspace(-12, 2.5, 300)
POINTS = np.r_[-SIZES, 0.0, SIZES]


def record(function, size):
    tape = Tape(size)
    result = function(Traced(tape, 0, (size,)))
    return Program(tape, result.start, result.size)


@pytest.mark.parametrize(
    ("function", "slope", "points"),
    [
        (np.exp, np.exp, POINTS),
        (np.expm1, np.exp, POINTS),
        (np.log, np.reciprocal, np.r_[np.logspace(-300, 300, 500), 1 + SIZES]),
        (np.log1p, lambda x: 1 / (1 + x), POINTS[POINTS > -1]),
        (np.sqrt, lambda x: 0.5 / np.sqrt(x), SIZES),
        (np.tanh, lambda x: 1 - np.tanh(x) ** 2, POINTS[abs(POINTS) < 3]),
        (np.sinh, np.cosh, POINTS),
        (np.cosh, np.sinh, POINTS),
        (np.arcsinh, lambda x: 1 / np.hypot(1, x), POINTS),
        (np.abs, np.sign, POINTS[POINTS != 0]),
        (lambda x: np.logaddexp(0.0, x), lambda x: 1 / (1 + np.exp(-x)), POINTS),
    ],
)
def test_elementary_functions_keep_their_digits(function, slope, points):
    found = record(function, len(points)).results(points)
    np.testing.assert_allclose(found, function(points), rtol=2e-13)
    gradient = record(lambda x: function(x).sum(), len(points)).gradient(points)[1]
    np.testing.assert_allclose(gradient, slope(points), rtol=2e-13)


@pytest.mark.parametrize("function", [np.exp, np.log, np.sinh, np.tanh, np.log1p])
def test_values_out_of_range_stay_out_of_range(function):
    points = np.array([-np.inf, -800, -1, 0, 800, np.inf, np.nan])
    with np.errstate(all="ignore"):
        expected = function(points)
    np.testing.assert_allclose(record(function, 7).results(points), expected, atol=1e-300)


MATRIX, INDEX = np.triu(np.arange(18.0).reshape(3, 6), 1), np.array([2, 0, 0, 5, 1, 2])


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: (2 - x) * x / (3 + x**2) - 1 / (x - 9) + MATRIX[0] * x + (x * x) ** 1.5,
        lambda x: np.where(x > 0, np.sqrt(np.maximum(x, 0.0)), np.minimum(x, -0.5)),
        lambda x: (x >= 0.1) * x[0] + (x <= x[1]) * x.sum(),
        lambda x: MATRIX @ x + x[:3] @ MATRIX[:, 3:],
        lambda x: x.reshape((2, 3)).T @ x.reshape((2, 3)) * x[:3, None] - x[None, 3:],
        lambda x: x[INDEX] * x[::-1],
    ],
)
def test_formulas_and_their_gradients(formula):
    at = np.random.default_rng(1).normal(size=6)
    np.testing.assert_allclose(record(formula, 6).results(at), formula(at).ravel())
    gradient = record(lambda x: (formula(x) ** 2).sum(), 6).gradient(at)[1]
    np.testing.assert_allclose(gradient, derivative(lambda x: (formula(x) ** 2).sum(), at), 1e-5)


def test_repeated_values_are_worked_on_once():
    def formula(x):
        rows = Repeated(x, INDEX)
        distinct = np.exp(rows) * rows + x[0]
        assert isinstance(distinct, Repeated)
        return distinct * MATRIX[0]

    at = np.linspace(-1, 1, 6)
    expected = (np.exp(at) * at + at[0])[INDEX] * MATRIX[0]
    np.testing.assert_allclose(record(formula, 6).results(at), expected)


def test_the_inverse_of_a_cholesky_factor():
    def traced(x):
        square = x.reshape((3, 3))
        return namespace.invert_lower(namespace.cholesky(square @ square.T + np.eye(3)))

    def plain(x):
        square = x.reshape((3, 3))
        return np.linalg.inv(np.linalg.cholesky(square @ square.T + np.eye(3)))

    at, weights = np.random.default_rng(1).normal(size=(2, 9))
    value, gradient = record(lambda x: weights @ traced(x).reshape(-1), 9).gradient(at)
    assert value == pytest.approx(weights @ plain(at).ravel())
    np.testing.assert_allclose(gradient, derivative(lambda x: weights @ plain(x).ravel(), at), 1e-5)


def test_a_branch_on_a_parameter_is_refused():
    with pytest.raises(TypeError, match="where"):
        record(lambda x: x if x[0] > 0 else -x, 2)


@pytest.mark.parametrize("seed", range(20))
def test_the_projection_solves_its_equation_for_collinear_coefficients(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(15, 15)) * np.logspace(0, -3, 15)
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    corr = root @ root.T
    weights, z = 1 / (np.maximum(corr, 0) ** 2).sum(axis=1), 1 + root @ rng.normal(0, 10, 15)
    x = project(corr, weights, z)
    found = np.logaddexp(0, x) - corr @ (weights * np.logaddexp(0, -x))
    np.testing.assert_allclose(found, z, atol=1e-9)


def row_term(rows):
    """A formula with branches and comparisons on what rows share, and on what they do not."""
    scale, bend = np.exp(rows["spread"]), np.tanh(rows["bend"])
    r = scale * (rows["y"] - rows["centre"]) / scale / scale
    turned = np.where((bend > 0) & (rows["y"] > -1), np.arcsinh(r), np.sinh(r / 4))
    kept = np.where(bend > 0.2, bend, 0.0) * np.maximum(rows["centre"], 0.1)
    return (kept * r - turned**2 - np.log(scale) + rows["again"]) * rows["weight"]


@pytest.mark.parametrize(
    "counts",
    [[1] * 300, [2], [40, 1, 16, 17, 32], [1, 2, 3, 7] * 80],
    ids=["no repeats", "one group", "more than the layers", "several chunks"],
)
def test_a_fused_sum_is_that_of_its_rows(counts):
    rng, size = np.random.default_rng(1), len(counts)
    index = rng.permutation(np.arange(size).repeat(counts))
    data = {"y": rng.normal(size=len(index)), "weight": rng.uniform(size=len(index))}

    def rows(x, spread_out):
        centre, spread, bend = (spread_out(x[k * size : (k + 1) * size]) for k in range(3))
        return {"centre": centre, "spread": spread, "bend": bend, "again": centre} | data

    def plain(x):
        return row_term(rows(x, lambda part: part[index])).sum()

    def traced(x):
        repeats = len(index) > size
        return fused.total(row_term, rows(x, lambda p: Repeated(p, index) if repeats else p[index]))

    program = record(lambda x: 2 * traced(x), 3 * size)
    for at in rng.normal(0, 0.5, (2, 3 * size)):  # the second must find no sums left over
        value, gradient = program.gradient(at)
        assert value == pytest.approx(2 * plain(at), rel=1e-12)
        np.testing.assert_allclose(gradient, 2 * derivative(plain, at), rtol=1e-5, atol=1e-5)
