"""The conditional index with correlated errors, against dense algebra on grids and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from designs import signed, with_y
from extended_cases import KERNELS
from likelihood_cases import one_subject, random_case, repeated, sigma_of
from scipy.integrate import quad
from scipy.special import log_ndtr, logsumexp, ndtri_exp, softmax

from bayes_srgca.core.columns import Columns
from bayes_srgca.core.curves import Curve
from bayes_srgca.core.processes import PROCESSES
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.simulate import simulate_response
from bayes_srgca.engines.likelihood import draw_effects, effect_means, subject_logliks
from bayes_srgca.engines.ml.derivatives import Derivatives
from bayes_srgca.integrals import forecast_quantiles, forecast_zscores
from bayes_srgca.results.conditioning import GivenEffects

SCORES = np.array([-4.0, -1.0, 0.0, 2.0, 4.0])
GRIDS = {1: (20_001, 14), 2: (241, 14), 3: (65, 13)}


def case(seed, effects, process, nugget=None, span=0.5, harsh=False, link="identity"):
    """Return simulated subjects whose errors have a range of `span`, and the parameters."""
    design, draws = random_case(seed, effects, subjects=4, harsh=harsh, levels=1 + seed % 2)
    time, free = design.column[:, None], signed([False])
    curves, values = {"range": Curve(Columns(time), free, "clock")}, {"range": np.log([[span]])}
    if nugget:
        curves["nugget"] = Curve(Columns(np.ones_like(time)), free, "logit")
        values["nugget"] = np.log([[nugget / (1 - nugget)]])
    design = replace(design, process=PROCESSES[process], others=curves)
    draws = replace(draws, others=values)
    if link == "log":
        design = replace(design, sigma=replace(design.sigma, shape="free", link="log"))
        theta = np.random.default_rng(seed).normal(-0.7, 0.4, (1, design.sigma.size))
        draws = replace(draws, theta=theta)
    return with_y(design, y=simulate_response(design, draws, np.random.default_rng(seed))), draws


def correlation(subject, draws):
    time = subject.column / np.exp(draws.others["range"][0, 0])
    shared = KERNELS[subject.process.name](np.abs(time[:, None] - time))
    nugget = 1 / (1 + np.exp(-draws.others["nugget"][0, 0])) if "nugget" in draws.others else 0
    return (1 - nugget) * shared + nugget * np.eye(len(time))


def errors(subject, draws, b):
    mean = subject.x @ draws.beta[0] + b @ subject.z.T
    sigma = sigma_of(subject, draws.theta[0], mean)
    sigma = np.exp(sigma) if subject.sigma.link == "log" else sigma
    return (subject.y - mean) / sigma, sigma


def log_joint(subject, draws, u):
    """log p(y, u) at the rows of `u`."""
    e, sigma = errors(subject, draws, u @ np.linalg.cholesky(draws.random_cov[0]).T)
    root = np.linalg.cholesky(correlation(subject, draws))
    squares = np.sum(np.linalg.solve(root, e.T) ** 2, axis=0) + np.sum(u**2, axis=1)
    constant = np.log(np.diag(root)).sum() + (e.shape[1] + u.shape[1]) * np.log(2 * np.pi) / 2
    return -squares / 2 - np.log(sigma).sum(axis=1) - constant


def grid(subject, draws):
    """Return b on an even grid along the axes of a normal approximation, and its log weights."""
    q, root = subject.n_effects, np.linalg.cholesky(draws.random_cov[0])
    (points, radius), residual = GRIDS[q], subject.y - subject.x @ draws.beta[0]
    axis, step = np.linspace(-radius, radius, points, retstep=True)
    u, axes = np.stack(np.meshgrid(*[axis] * q), axis=-1).reshape(-1, q), np.eye(q)
    if q > 1:
        sigma = errors(subject, draws, np.zeros((1, q)))[1][0]
        a = subject.z @ root
        weighted = np.linalg.solve(correlation(subject, draws) * np.outer(sigma, sigma), a)
        cov = np.linalg.inv(np.eye(q) + a.T @ weighted)
        axes = np.linalg.cholesky(cov)
        u = cov @ weighted.T @ residual + u @ axes.T
    return u @ root.T, log_joint(subject, draws, u) + np.log(step * np.diag(axes)).sum()


@pytest.mark.parametrize(
    ("process", "nugget", "span", "harsh", "link"),
    [
        ("car1", None, 0.5, False, "identity"),
        ("car1", None, 20.0, True, "identity"),
        ("car1", 0.2, 0.5, False, "log"),
        ("matern", None, 0.5, False, "identity"),
        ("matern", 0.01, 2.0, True, "identity"),
        ("matern52", 0.01, 0.5, False, "identity"),
    ],
)
def test_one_effect_matches_adaptive_quadrature(process, nugget, span, harsh, link):
    design, draws = case(len(process) + 3 * harsh, 1, process, nugget, span, harsh, link)
    found, accurate = subject_logliks(design, draws)
    assert accurate.all()
    for i, value in enumerate(found[0]):
        subject = one_subject(design, i)
        b, weights = grid(subject, draws)
        u = b[weights > weights.max() - 30, 0] / np.sqrt(draws.random_cov.item())

        def density(u, subject=subject, value=value):
            return np.exp(log_joint(subject, draws, np.array([[u]]))[0] - value)

        cuts = np.linspace(u[0] - 0.01, u[-1] + 0.01, 5)
        gaps = design.sigma.pieces.breaks - (subject.x @ draws.beta[0])[:, None]
        rates = np.sqrt(draws.random_cov.item()) * subject.z
        corners = gaps[rates[:, 0] != 0] / rates[rates[:, 0] != 0]
        cuts = np.union1d(cuts, corners.clip(cuts[0], cuts[-1]))
        ratio = quad(density, cuts[0], cuts[-1], points=cuts, epsabs=5e-7, limit=200)[0]
        assert ratio == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("effects", [1, 2, 3])
@pytest.mark.parametrize(
    ("process", "nugget"), [("car1", None), ("matern", None), ("matern52", 0.1)]
)
def test_a_flat_sigma_gives_the_closed_form(effects, process, nugget):
    design, draws = case(1, effects, process, nugget)
    draws = replace(draws, theta=0.4 * design.sigma.anchors[None])
    design = with_y(design, y=simulate_response(design, draws, np.random.default_rng(0)))
    closed = replace(design, index="marginal")
    np.testing.assert_allclose(*(subject_logliks(d, draws)[0] for d in (design, closed)), atol=1e-5)
    np.testing.assert_allclose(*(effect_means(d, draws) for d in (design, closed)), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("effects", "error"), [(2, 1e-4), (3, 5e-4)])
@pytest.mark.parametrize(("process", "nugget"), [("car1", None), ("matern", 0.05)])
def test_several_effects_match_brute_force(effects, error, process, nugget):
    design, draws = case(effects - 2, effects, process, nugget)
    (found, accurate), means = subject_logliks(design, draws), effect_means(design, draws)
    assert accurate.all()
    for i in range(4):
        b, weights = grid(one_subject(design, i), draws)
        assert found[0, i] == pytest.approx(logsumexp(weights), abs=error)
        np.testing.assert_allclose(means[0, i], softmax(weights) @ b, atol=10 * error)


def test_drawn_effects_have_the_brute_force_moments():
    (design, draws), count = case(2, 1, "matern", 0.05), 2000
    sample = draw_effects(design, repeated(draws, count), np.random.default_rng(0))
    for i in range(4):
        b, weights = grid(one_subject(design, i), draws)
        for power in (1, 2):
            drawn = sample[:, i] ** power
            error = np.abs(drawn.mean() - softmax(weights) @ b**power)
            assert error < 4 * drawn.std() / np.sqrt(count)


@pytest.mark.parametrize("effects", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("process", "link"), [("car1", "identity"), ("matern", "log"), ("matern52", "identity")]
)
def test_the_gradient_matches_differences(effects, process, link):
    design, draws = case(effects + 1, effects, process, 0.1, link=link)
    parts = [draws.beta, draws.theta, *draws.others.values(), draws.random_root()[0].T]
    x, ends = np.concatenate([each.ravel() for each in parts]), np.cumsum([p.size for p in parts])

    def evaluate(x):
        beta, theta, span, nugget, root = np.split(x[None], ends[:-1], axis=1)
        root, others = root.reshape(effects, effects).T, {"range": span, "nugget": nugget}
        draw = replace(
            draws, beta=beta, theta=theta, random_cov=(root @ root.T)[None], others=others
        )
        return Derivatives(design, draw, root).gradient(1e-7 if effects < 3 else 1e-5)

    gradient = evaluate(x)[1]
    for way in (np.random.default_rng(0).normal(size=len(x)), *np.eye(len(x))[ends[2:4] - 1]):
        slope = (evaluate(x + 1e-3 * way)[0] - evaluate(x - 1e-3 * way)[0]) / 2e-3
        assert gradient @ way == pytest.approx(slope, rel=2e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("effects", "error"), [(1, 1e-5), (2, 1e-3), pytest.param(3, 1e-2, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("process", "nugget"), [("car1", None), ("matern", 0.05), ("matern52", 0.05)]
)
@pytest.mark.parametrize("visit", [0, 1, -1])
def test_forecasts_before_among_and_after_the_history(effects, error, process, nugget, visit):
    design, draws = case(0, effects, process, nugget)
    subject = one_subject(design, np.diff(design.starts).argmax())
    seen = np.delete(np.arange(len(subject.y)), visit)
    history, new = (
        subject.take_rows(seen),
        subject.take_rows([visit % len(subject.y)] * len(SCORES)),
    )
    y = forecast_quantiles(history, new.take_rows([0]), draws, history.y[None], SCORES)[0]
    found = forecast_zscores(history, new, draws, history.y[None], y)
    np.testing.assert_allclose(found[0], SCORES, atol=5e-5)

    (b, weights), matrix = grid(history, draws), correlation(subject, draws)
    gain = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[visit, seen])
    surprise = (
        errors(with_y(new, y=y[0]), draws, b)[0] - (errors(history, draws, b)[0] @ gain)[:, None]
    )
    side = np.where(SCORES > 0, -1, 1) / np.sqrt(1 - gain @ matrix[visit, seen])
    tails = logsumexp((weights - logsumexp(weights))[:, None] + log_ndtr(side * surprise), axis=0)
    np.testing.assert_allclose(np.sign(side) * ndtri_exp(tails), SCORES, atol=error)


@pytest.mark.parametrize("effects", [1, 2])
@pytest.mark.parametrize("visits", [0, 1, 3])
@pytest.mark.parametrize(("nugget", "error"), [(1 - 1e-12, 1e-3), (0.1, 0.05)])
def test_a_subjects_curve_matches_brute_force(effects, visits, nugget, error):
    design, draws = case(2, effects, "matern", nugget)
    subject = one_subject(design, np.diff(design.starts).argmax())
    seen = np.arange(len(subject.y)) < visits
    b, weights = grid(subject.take_rows(np.flatnonzero(seen)), draws)
    (e, sigma), matrix, weights = (
        errors(subject, draws, b),
        correlation(subject, draws),
        softmax(weights),
    )
    true = matrix - nugget * np.eye(len(seen))
    gain = np.linalg.solve(matrix[np.ix_(seen, seen)], true[seen])
    means = b @ subject.z.T + sigma * (e[:, seen] @ gain)
    gaps = means - weights @ means
    cov = gaps.T * weights @ gaps + (sigma.T * weights @ sigma) * (true - true[:, seen] @ gain)
    sd, given = np.sqrt(np.diag(cov)), GivenEffects(RowValues(subject, draws), seen)
    found = np.vstack(given.curve())
    np.testing.assert_allclose(found / sd, [weights @ means / sd, sd / sd], atol=error)
    drawn = given.curve_errors(20_000)[:, 0] / sd
    np.testing.assert_allclose(
        drawn.T @ drawn / len(drawn), cov / np.outer(sd, sd), atol=0.04 + error
    )


def test_two_thousand_visits_of_one_subject():
    design, draws = case(0, 1, "car1", 0.1, span=0.05)
    time = np.linspace(0, 1, 2000)
    long = design.take_rows(np.zeros(2000, dtype=int))
    curves = long.others | {"range": replace(long.others["range"], columns=Columns(time[:, None]))}
    long = replace(long, x=np.c_[time**0, time], z=np.c_[time**0], column=time, others=curves)
    long = with_y(long, y=simulate_response(long, draws, np.random.default_rng(0)))
    found, accurate = subject_logliks(long, draws)
    # Given u, the likelihood is the closed form of a model with no effect, and σ of its mean.
    u, sd = np.linspace(-7, 7, 701), np.sqrt(draws.random_cov.item())
    given = replace(repeated(draws, len(u)), random_cov=np.zeros((len(u), 1, 1)))
    values = RowValues(long, replace(given, beta=given.beta + np.c_[sd * u, 0 * u]))
    joint = values.covariance.innovations(long.y - values.median).log_density.sum(axis=1) - u**2 / 2
    assert accurate.all()
    assert found.item() == pytest.approx(
        logsumexp(joint) + np.log(0.02 / np.sqrt(2 * np.pi)), abs=1e-3
    )


@pytest.mark.parametrize("effects", [1, 2])
def test_a_forecast_at_a_past_time_with_no_nugget_is_that_visit(effects):
    design, draws = case(0, effects, "car1")
    history = one_subject(design, np.diff(design.starts).argmax())
    found = forecast_quantiles(history, history.take_rows([2]), draws, history.y[None], SCORES)
    np.testing.assert_allclose(found, history.y[2], atol=1e-4)


def test_an_empty_response_gives_an_empty_score_and_no_warning():
    design, draws = case(0, 2, "car1", 0.1)
    subject = one_subject(design, np.diff(design.starts).argmax())
    past, y = np.tile(subject.y[:-1], (3, 1)), np.full((3, 1), subject.y[-1])
    past[0, 1] = y[1] = np.nan
    history, new = subject.take_rows(slice(-1)), subject.take_rows(slice(-1, None))
    found = forecast_zscores(history, new, repeated(draws, 3), past, y)
    assert np.isnan(found[:, 0]).tolist() == [True, True, False]
