"""Maximum likelihood under the shapes' sign constraints, with the random effects integrated out.

The search is over (β, θ, R) with B = R Rᵀ. R is a full matrix with no constraint, so a singular
B is an interior point like any other.

The rows may barely reach a column of σ's basis, and its θ is then one residual divided by almost
nothing. So a penalty holds each θ near a ceiling of a few times the largest σ. Below that
ceiling there is no penalty.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import mean_and_sigma
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.engines.effects import effect_means
from bayes_srgca.engines.irls.constant import Standardised, fit_constant
from bayes_srgca.engines.irls.rounds import fit_irls
from bayes_srgca.engines.likelihood import quadrature_tolerance
from bayes_srgca.engines.ml.derivatives import information, loglik_and_gradient
from bayes_srgca.engines.ml.search import TOLERANCE, Search
from bayes_srgca.integrals.subjects import integrate_subjects

_CEILING = 3.0  # times the largest σ of the IRLS fit
_SLACK = 0.1  # the SD of the penalty, as a share of the ceiling
#: With several effects, quadrature to this tolerance is many times cheaper and finds nearly the
#: same maximum. A last climb at full accuracy then has little left to do.
_ROUGH = 1e-2


def fit_ml(design: Design) -> PointFit:
    """Maximise the exact likelihood, starting from IRLS.

    Where σ varies the likelihood can have several maxima, so the search is repeated from the
    constant-σ fit, and the higher maximum is kept.

    Returns
    -------
    PointFit
        Its `history` holds the gain in log-likelihood that was predicted at each step.
    """
    start = fit_irls(design)
    index = design.fitted_index(start.beta, start.effects)
    largest = sigma_draws(design.sigma, start.theta[None], index, design.level).max()
    problem = _Problem(design, np.maximum(_CEILING * largest, start.theta))
    search = problem.climb(start)
    # Quadrature is dear, so there a maximum that IRLS has all but reached gets no rival.
    settled = design.index == "conditional" and search.converged and search.rise < 1
    if design.index != "none" and not settled:
        pilot = fit_constant(design)
        flat = np.maximum(pilot.theta * design.sigma.anchors, design.theta_lower)
        rival = problem.climb(replace(pilot, theta=flat))
        margin = 10 * TOLERANCE * (1 if search.converged else -1)
        search = rival if rival.best.value > search.best.value + margin else search
    return problem.finish(search)


class _Problem:
    """The likelihood as a function of one vector, in columns freed of their units and origins."""

    def __init__(self, design: Design, ceiling: Floats) -> None:
        standardised = Standardised(design)
        self._to_beta, self._to_effects = standardised.to_beta, standardised.to_effects
        self._design = replace(design, x=design.x @ self._to_beta, z=design.z @ self._to_effects)
        self._raw, self._ceiling = design, ceiling
        self._thetas = design.x.shape[1] + np.arange(len(ceiling))
        self._stiffness = 1 / (_SLACK * ceiling) ** 2
        self._tolerance = quadrature_tolerance(design, draws=1)
        self._rough = design.index == "conditional" and design.n_effects > 1
        self._aim = 1e-6 if design.index == "conditional" else 1e-9
        # A coefficient with a sign constraint is a multiple of one standardised coefficient.
        signed = self._to_beta[design.nonnegative].any(axis=0)
        free = np.full(design.n_effects**2, -np.inf)
        self._lower = np.r_[np.where(signed, 0.0, -np.inf), design.theta_lower, free]

    def climb(self, fit: PointFit) -> Search:
        """Search from `fit`, with R moved off zero, where its gradient vanishes."""
        beta = np.linalg.solve(self._to_beta, fit.beta)
        axes, sds, _ = np.linalg.svd(np.linalg.solve(self._to_effects, fit.draws.random_root()[0]))
        sigma = mean_and_sigma(self._raw, fit.draws)[1]
        root = axes * np.maximum(sds, 0.1 * np.median(sigma))
        start = np.r_[beta, fit.theta, root.ravel()]
        evaluate = partial(self._evaluate, rough=self._rough)
        aim = TOLERANCE / 10 if self._rough else self._aim
        return Search(evaluate, self._information, self._lower, start, aim, self._rough)

    def finish(self, search: Search) -> PointFit:
        """Reach full accuracy, drop the variances that are not needed, and restore the units."""
        gains = search.gains
        if self._rough:
            start = search.best.x
            search = Search(self._evaluate, self._information, self._lower, start, TOLERANCE / 10)
            gains = gains + search.gains
        beta, theta, root = self._unpack(search.best.x)
        axes, sds, _ = np.linalg.svd(root)
        for k in reversed(range(len(sds))):
            fewer = sds * (np.arange(len(sds)) < k)
            value = self._evaluate(np.r_[beta, theta, (axes * fewer).ravel()])[0]
            if not value > search.best.value - 10 * self._aim:
                break
            sds = fewer
        root = self._to_effects @ (axes * sds)
        beta = self._to_beta @ beta
        estimate = Draws(beta[None], theta[None], (root @ root.T)[None])
        gain = search.gains[-1] if search.gains else np.inf
        message = f"the search stopped where the log-likelihood could still rise by {gain:.1g}"
        return PointFit(
            beta,
            theta,
            estimate.random_cov[0],
            effect_means(self._raw, estimate)[0],
            converged=search.converged,
            singular=not sds.all(),
            history=np.array(gains),
            message="" if search.converged else message,
        )

    def _unpack(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        p, q = self._design.x.shape[1], self._design.n_effects
        return x[:p], x[p : len(x) - q * q], x[len(x) - q * q :].reshape(q, q)

    def _evaluate(self, x: Floats, rough: bool = False) -> tuple[float, Floats]:
        tolerance = _ROUGH if rough else self._tolerance
        value, gradient = loglik_and_gradient(self._design, *self._unpack(x), tolerance)
        excess = np.maximum(x[self._thetas] - self._ceiling, 0.0)
        gradient[self._thetas] -= self._stiffness * excess
        return value - self._stiffness @ excess**2 / 2, gradient

    def _information(self, x: Floats) -> Floats:
        beta, theta, root = self._unpack(x)
        effects = np.zeros((self._design.n_subjects, self._design.n_effects))
        if self._design.index == "conditional":
            found = integrate_subjects(self._design, beta[None], theta[None], root[None], 1.0)
            effects = found.mean[0, :, : len(root)] @ root.T
        matrix = information(self._design, beta, theta, root, effects)
        matrix[self._thetas, self._thetas] += self._stiffness * (theta > self._ceiling)
        return matrix
