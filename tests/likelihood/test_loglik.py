from dataclasses import replace

import numpy as np
import pytest
from designs import with_y
from frequentist_cases import dense_loglik, reference
from growth_cases import chick_model
from likelihood_cases import (
    brute_force,
    brute_loglik,
    one_subject,
    random_case,
    repeated,
    sigma_of,
    step_case,
)
from scipy.special import softmax

import bayes_srgca as sg
from bayes_srgca.core.parameters import Draws
from bayes_srgca.engines.likelihood import draw_effects, effect_means, subject_logliks
from bayes_srgca.engines.ml.derivatives import Derivatives
from bayes_srgca.integrals import subjects as conditional


def published(index):
    """Return the chick model with the paper's boundary, and the paper's parameters."""
    record = reference("chickweight")[index]
    boundary, fit = tuple(record["boundary"]), record["published_fit"]
    model = chick_model(sigma=f"s({index}_mean, 'increasing', df=9, degree=1, boundary={boundary})")
    rows = model._problem.rows
    means = [
        np.interp(time, [0, 6, 14, 21], fit["mean_at"][f"diet {diet}"])
        for time, diet in zip(rows.table["Time"], rows.table["Diet"], strict=True)
    ]
    beta = np.linalg.lstsq(rows.design.x, means)[0]
    return model, (beta, fit["theta"], fit["random_sd"] ** 2)


@pytest.mark.parametrize(
    ("index", "value"), [("marginal", -2199.182558), ("conditional", -2163.505066)]
)
def test_the_published_chick_parameters(index, value):
    model, parameters = published(index)
    assert model.loglik(*parameters) == pytest.approx(value, abs=1e-5)


def test_a_missed_tolerance_is_reported(monkeypatch):
    model, parameters = published("conditional")
    space = conditional.make_space(1)
    monkeypatch.setattr(conditional, "make_space", lambda _: space._replace(nodes=space.nodes[:80]))
    with pytest.warns(sg.FitWarning, match="missed its accuracy"):
        model.loglik(*parameters)


@pytest.mark.parametrize("effects", [0, 1, 2, 3])
@pytest.mark.parametrize("index", ["none", "column", "marginal"])
def test_closed_form_matches_dense_algebra(index, effects):
    design, draws = random_case(4, effects, index, levels=2)
    mean = design.x @ draws.beta[0]
    sigma = sigma_of(design, draws.theta[0], design.index_values(mean, mean))
    expected = dense_loglik(design, draws.beta[0], draws.random_cov[0], sigma)
    assert subject_logliks(design, draws)[0].sum() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("effects", "rank"), [(1, 0), (1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (3, 3)]
)
def test_quadrature_gives_the_closed_form_for_a_flat_sigma(effects, rank):
    design, draws = random_case(1, effects)
    root = draws.random_root()[0][:, effects - rank :]
    draws = Draws(draws.beta, 0.4 * design.sigma.anchors[None], (root @ root.T)[None])
    expected = dense_loglik(design, draws.beta[0], draws.random_cov[0], 0.4)
    assert subject_logliks(design, draws)[0].sum() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("effects", "harsh", "seeds", "points", "reach", "error"),
    [
        (1, False, range(9), 8001, 10, 1e-6),
        (1, True, range(9), 60_001, 12, 1e-5),
        (2, False, range(5), 201, 12, 1e-4),
        pytest.param(2, True, range(3), 801, 20, 1e-4, marks=pytest.mark.slow),
        (3, False, range(2), 51, 8, 3e-4),
    ],
)
def test_quadrature_matches_brute_force(effects, harsh, seeds, points, reach, error):
    for seed in seeds:
        design, draws = random_case(seed, effects, subjects=4, harsh=harsh, levels=1 + seed % 2)
        exact = [brute_loglik(one_subject(design, i), draws, points, reach) for i in range(4)]
        values, accurate = subject_logliks(design, draws)
        assert accurate.all()
        np.testing.assert_allclose(values[0], exact, rtol=0, atol=error)
        many = subject_logliks(design, repeated(draws, 2))[0]
        np.testing.assert_allclose(many, [exact] * 2, rtol=0, atol=2e-3)


AWKWARD = {
    "two modes": step_case([-0.5], [1], mean=2.0, cov=1.0),
    "two modes, three visits": step_case([-0.9, -0.88, -0.91], [1, 1, 1], mean=3.0, cov=0.5),
    "a spike": step_case([-0.5], [1], mean=2.0, cov=1.0, low=2e-3),
    "skewed": step_case([0.1, 0.3], [1, 1], mean=0.0, cov=1.0, low=0.05, rise=1.0),
    "an outlier": step_case([-3.0, -2.98, -6.0], [1, 1, 1], mean=-3.0, cov=1.0),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_integrands(name):
    design, draws = AWKWARD[name]
    b, weights = brute_force(design, draws, 200_001, 12)
    if name.startswith("two modes"):
        peaks = (weights[1:-1] > np.maximum(weights[:-2], weights[2:])).nonzero()[0] + 1
        assert np.sum(weights[peaks] > weights.max() - 8) >= 2
    values, accurate = subject_logliks(design, draws)
    assert accurate.all()
    assert values[0, 0] == pytest.approx(np.logaddexp.reduce(weights), abs=1e-6)
    assert effect_means(design, draws)[0, 0] == pytest.approx(softmax(weights) @ b, abs=1e-5)


@pytest.mark.parametrize("effects", [2, 3])
def test_two_modes_along_every_axis(effects):
    # One visit per effect, with independent effects, makes the integral a product.
    values = [-0.5, -0.2, -0.8][:effects]
    parts = [brute_loglik(*step_case([y], [1], 2.0, 1.0, low=0.1), 100_001) for y in values]
    design, draws = step_case(values, np.eye(effects), 2.0, np.eye(effects), low=0.1)
    found, accurate = subject_logliks(design, draws)
    error = abs(found[0, 0] - sum(parts))
    # Eight modes in three dimensions are more than the nodes have room for, which must be flagged.
    assert error < 1e-5 or (effects == 3 and error < 1e-3 and not accurate.all())


def test_a_draw_with_nan_stays_empty():
    design, draws = random_case(0, 2)
    draws = repeated(draws, 3)
    draws.theta[1] = np.nan
    empty = np.isnan(subject_logliks(design, draws)[0])
    assert empty[1].all() and not empty[[0, 2]].any()


@pytest.mark.parametrize("effects", [1, 2, 3])
@pytest.mark.parametrize("index", ["none", "column", "marginal", "conditional"])
def test_gradient_matches_differences(index, effects):
    design, draws = random_case(effects + 1, effects, index, subjects=4, levels=2)
    x = np.r_[draws.beta[0], draws.theta[0], draws.random_root()[0].T.ravel()]

    def evaluate(x):
        beta, theta, root = np.split(x, [2, 2 + design.sigma.size])
        root = root.reshape(effects, effects).T
        draw = Draws(beta[None], theta[None], (root @ root.T)[None])
        return Derivatives(design, draw, root).gradient(1e-7)

    gradient = evaluate(x)[1]
    for way in np.random.default_rng(0).normal(size=(4, len(x))):
        slope = (evaluate(x + 1e-4 * way)[0] - evaluate(x - 1e-4 * way)[0]) / 2e-4
        assert gradient @ way == pytest.approx(slope, abs=2e-4 * np.linalg.norm(gradient))


@pytest.mark.parametrize(
    ("index", "effects"), [("marginal", 2), ("conditional", 1), ("conditional", 2)]
)
def test_effects_have_the_brute_force_moments(index, effects):
    design, draws = random_case(2, effects, index, subjects=4)
    count, means = 2000, effect_means(design, draws)[0]
    sample = draw_effects(design, repeated(draws, count), np.random.default_rng(0))
    for i in range(4):
        b, weights = brute_force(one_subject(design, i), draws, (8001, 201)[effects - 1], 11)
        weights = softmax(weights)
        np.testing.assert_allclose(means[i], weights @ b, atol=1e-4)
        for power in (1, 2):
            exact, drawn = ((each - means[i]) ** power for each in (b, sample[:, i]))
            error = np.abs(drawn.mean(axis=0) - weights @ exact)
            assert (error < 4 * drawn.std(axis=0) / np.sqrt(count)).all()


def test_drawn_effects_visit_both_modes():
    design, draws = AWKWARD["two modes"]
    b, weights = brute_force(design, draws, 50_001)
    share = softmax(weights)[b[:, 0] < -2].sum()
    sample = draw_effects(design, repeated(draws, 4000), np.random.default_rng(0))
    assert 0.05 < share < 0.95
    assert abs(np.mean(sample < -2) - share) < 4 * np.sqrt(share * (1 - share) / 4000)


def test_units_only_shift_the_likelihood():
    design, draws = AWKWARD["skewed"]
    for unit in (1e-6, 1e6):
        basis = replace(design.sigma, knots=replace(design.sigma.knots, boundary=(0.0, unit)))
        scaled = Draws(draws.beta * unit, draws.theta * unit, draws.random_cov * unit**2)
        value = subject_logliks(with_y(design, y=design.y * unit, sigma=basis), scaled)[0]
        assert value + 2 * np.log(unit) == pytest.approx(
            subject_logliks(design, draws)[0], abs=1e-7
        )
