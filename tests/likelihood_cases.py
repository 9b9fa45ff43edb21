"""Simulated designs for the likelihood's tests, and brute-force answers that use no kernel."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from bayes_srgca.design.arrays import Design
from bayes_srgca.likelihood.parameters import Draws
from bayes_srgca.likelihood.simulate import simulate_response
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import SHAPES, SigmaBasis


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
    shape = "constant" if index == "none" else SHAPES[seed % len(SHAPES)]
    basis = SigmaBasis() if index == "none" else SigmaBasis(shape, knots, levels)
    theta = rng.exponential(0.15, basis.size) + 0.2 * basis.anchors
    if harsh:
        theta = rng.exponential(2.0, basis.size) * (rng.random(basis.size) < 0.4)
        theta[basis.anchors] += 10 ** rng.uniform(-2.3, -0.5)
    root = rng.normal(size=(effects, effects)) * 10 ** rng.uniform(-0.5, 0.3)
    draws = Draws(np.array([[2.0, 8.0]]), theta[None], (root @ root.T)[None])
    design = Design(
        y=np.zeros(len(t)),
        x=np.ascontiguousarray(powers[:, :2]),
        z=np.ascontiguousarray(z),
        starts=np.append(0, visits.cumsum()) if effects else np.arange(len(t) + 1),
        nonnegative=np.array([False, True]),
        column=t,
        index=index,
        sigma=basis,
        sigma_floor=1e-3,
        level=rng.integers(basis.levels, size=len(t)),
    )
    y = simulate_response(design, draws, rng)
    if harsh:
        y += rng.normal(size=len(y)) * (rng.random(len(y)) < 0.1)
    return replace(design, y=y), draws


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
    """Return an even grid of b, and log weights that sum to the subject's likelihood."""
    q = subject.n_effects
    axis, step = np.linspace(-reach, reach, points, retstep=True)
    u = np.stack(np.meshgrid(*[axis] * q), axis=-1).reshape(-1, q)
    b = u @ np.linalg.cholesky(draws.random_cov[0]).T
    prior = -0.5 * np.sum(u**2, axis=1) + q * np.log(step / np.sqrt(2 * np.pi))
    return b, prior + log_joint(subject, draws, b)


def brute_loglik(subject, draws, points, reach=9.0):
    return logsumexp(brute_force(subject, draws, points, reach)[1])
