"""Simulated designs for the likelihood's tests, and brute-force answers that use no kernel."""

from dataclasses import replace

import numpy as np
from designs import signed, with_y
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from bayes_srgca.core.arrays import Design
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.simulate import simulate_response
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import SIGN_SHAPES, SigmaBasis


def random_case(seed, effects, index="conditional", subjects=6, harsh=False, levels=1):
    """Return a simulated design and its parameters; `harsh` adds a steep σ and outliers."""
    rng = np.random.default_rng(seed)
    visits = rng.choice([1, 2, 3, 5, 12], subjects)
    t = np.concatenate([np.sort(rng.uniform(0, 1, n)) * (np.arange(n) > 0) for n in visits])
    t = np.where(np.repeat(rng.random(subjects) < 0.5, visits), t, 0.3 + 0.7 * t)
    powers = np.vander(t, 3, increasing=True)
    z = powers[:, 1:2] if effects == 1 and seed % 2 else powers[:, :effects]
    low, high = (0.0, 1.0) if index == "column" else (1.0, 12.0)
    knots = Knots(int(rng.integers(3)), tuple(np.linspace(low, high, 5)[1:-1]), (low, high))
    shape = "constant" if index == "none" else SIGN_SHAPES[seed % len(SIGN_SHAPES)]
    basis = SigmaBasis() if index == "none" else SigmaBasis(shape, knots, levels)
    theta = rng.exponential(0.15, basis.size) + 0.2 * basis.anchors
    if harsh:
        theta = rng.exponential(2.0, basis.size) * (rng.random(basis.size) < 0.4)
        theta[basis.anchors] += 10 ** rng.uniform(-2.3, -0.5)
    root = rng.normal(size=(effects, effects)) * 10 ** rng.uniform(-0.5, 0.3)
    draws = Draws(np.array([[2.0, 8.0]]), theta[None], (root @ root.T)[None])
    design = Design(
        Observations(np.zeros(len(t))),
        x=np.ascontiguousarray(powers[:, :2]),
        z=np.ascontiguousarray(z),
        starts=np.append(0, visits.cumsum()) if effects else np.arange(len(t) + 1),
        mean=signed([False, True]),
        column=t,
        index=index,
        sigma=basis,
        sigma_floor=1e-3,
        level=rng.integers(basis.levels, size=len(t)),
    )
    y = simulate_response(design, draws, rng)
    if harsh:
        y += rng.normal(size=len(y)) * (rng.random(len(y)) < 0.1)
    return with_y(design, y=y), draws


def one_subject(design, i):
    return design.take_rows(slice(design.starts[i], design.starts[i + 1]))


def sigma_of(design, theta, v):
    """σ at `v`, whose last axis runs over the design's rows, through SciPy's polynomials."""
    pieces = design.sigma.pieces
    coef = pieces.coef @ theta.reshape(design.sigma.levels, -1).T
    values = replace(pieces, coef=coef)(v)
    return values[..., np.arange(len(design.y)), design.level]


def log_joint(subject, draws, b):
    """log p(y | b) at the rows of `b`."""
    marginal = subject.x @ draws.beta[0] + np.zeros((len(b), 1))
    mean = marginal + b @ subject.z.T
    sigma = sigma_of(subject, draws.theta[0], subject.index_values(marginal, mean))
    return -np.sum(0.5 * ((subject.y - mean) / sigma) ** 2 + np.log(sigma * np.sqrt(2 * np.pi)), 1)


def brute_force(subject, draws, points, reach=9.0):
    """Return a grid of b, and log weights that sum to the subject's likelihood.

    With one effect the grid is even over the prior. With more, it is even along the axes of a
    normal approximation, out to `reach` of its SDs.
    """
    q, root = subject.n_effects, np.linalg.cholesky(draws.random_cov[0])
    axis, step = np.linspace(-reach, reach, points, retstep=True)
    u = np.stack(np.meshgrid(*[axis] * q), axis=-1).reshape(-1, q)
    log_cell = q * np.log(step / np.sqrt(2 * np.pi))
    if q > 1:
        mean = subject.x @ draws.beta[0]
        sigma = sigma_of(subject, draws.theta[0], subject.index_values(mean, subject.y))
        a = subject.z @ root / sigma[:, None]
        cov = np.linalg.inv(np.eye(q) + a.T @ a)
        spread = np.linalg.cholesky(cov)
        u = cov @ a.T @ ((subject.y - mean) / sigma) + u @ spread.T
        log_cell += np.log(np.diag(spread)).sum()
    b = u @ root.T
    return b, log_cell - 0.5 * np.sum(u**2, axis=1) + log_joint(subject, draws, b)


def brute_loglik(subject, draws, points, reach=9.0):
    return logsumexp(brute_force(subject, draws, points, reach)[1])


def brute_zscores(history, new, draws, points, reach):
    b, weights = brute_force(history, draws, points, reach)
    weights -= logsumexp(weights)
    mean = new.x @ draws.beta[0] + b @ new.z.T
    e = (new.y - mean) / sigma_of(new, draws.theta[0], mean)
    below, above = (logsumexp(weights[:, None] + log_ndtr(side * e), axis=0) for side in (1, -1))
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def repeated(draws, count):
    return draws[np.zeros(count, dtype=int)]


def step_case(y, z, mean, cov, low=0.02, rise=3.0):
    """One subject whose σ climbs from `low` by `rise`, between means of 0 and 1."""
    y, z = np.array(y, dtype=float), np.array(z, dtype=float).reshape(len(y), -1)
    basis = SigmaBasis("increasing", Knots(0, (), (0.0, 1.0)))
    rows = (
        Observations(y),
        np.ones((len(y), 1)),
        z,
        np.array([0, len(y)]),
        signed([False]),
        0 * y,
    )
    draws = Draws(np.array([[mean]]), np.array([[low, rise]]), np.array(cov, float, ndmin=2)[None])
    return Design(*rows, "conditional", basis), draws
