"""Estimate the penalties' roughness, by the Laplace approximation of its posterior.

Each round replaces the likelihood by its quadratic model. In that model the roughness can be
optimised without reading a row; the coefficients then take one scoring step.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.algebra import inverse_root, nearest_within
from bayes_srgca.core.curves import ROUGHNESS_SCALE, roughness_log_prior, roughness_prior_slopes
from bayes_srgca.engines.ml.objective import Objective

MAX_ROUNDS = 100
#: The gain in log density at which rounds stop. The estimate is then within 0.03 standard errors.
SETTLED = 1e-3
_LONGEST_MOVE = 1.5  # of a log SD in a round, as the quadratic model holds only nearby
_NEWTON_STEPS, _HALVINGS = 2, 4
_LEAST_CURVATURE = 0.1  # of the evidence, where it is flat or convex


class QuadraticModel:
    """The objective's quadratic model about `x`, under any roughness near the given one.

    Attributes
    ----------
    reml_gradient : array
        See `Objective.reml_gradient`. It is part of the model's gradient.
    dispersion : float
        The factor by which a survey's clusters lower the effective sample size.
    """

    def __init__(
        self, objective: Objective, x: Floats, gradient: Floats, roughness: Floats
    ) -> None:
        self.objective, self.x, self.information = objective, x, objective.information(x)
        root = objective.penalty_root(roughness)
        curvature = self.information + root.T @ root
        self.reml_gradient = objective.reml_gradient(x, curvature)
        self.gradient = gradient + self.reml_gradient
        self.dispersion = _dispersion(objective, x, root, curvature)

    def hold(self, entries: Ints) -> None:
        """Keep some entries of the vector where they are."""
        self.information[entries, entries] *= 1e12


class Conditional:
    """The normal distribution of the coefficients in a quadratic `model`, given a `roughness`.

    Attributes
    ----------
    cov_root : array
        K, where the covariance is Kᵀ·K.
    centre, maximum : arrays
        The best vector, without and within the bounds.
    """

    def __init__(self, model: QuadraticModel, roughness: Floats) -> None:
        self._model, self.roughness, objective = model, roughness, model.objective
        self.penalty_root = root = objective.penalty_root(roughness)
        self.cov_root = inverse_root(model.information + root.T @ root)
        slope = model.gradient - root @ model.x @ root
        self.centre = model.x + self.cov_root @ slope @ self.cov_root
        self.maximum = nearest_within(self.centre[None], self.cov_root, objective.lower)[0]

    @cached_property
    def evidence(self) -> float:
        """The log posterior of the roughness, less the objective at the model's own point."""
        model, white = self._model, self.penalty_root @ self.maximum
        step = self.maximum - model.x
        fit = step @ (model.gradient - model.information @ step / 2) - white @ white / 2
        volume = np.log(np.diagonal(self.cov_root)).sum() - np.sum(
            model.objective.nodes @ self.roughness
        )
        prior = sum(roughness_log_prior(np, each, len(each)) for _, each in self._by_penalty())
        return float(fit / model.dispersion + volume + prior)

    def evidence_slopes(self) -> tuple[Floats, Floats]:
        """Return the gradient of `evidence`, and its Hessian as it is where no bound holds."""
        nodes, spread = self._model.objective.nodes, self.penalty_root @ self.cov_root.T
        white = self.penalty_root @ self.maximum / math.sqrt(self._model.dispersion)
        cov = spread @ spread.T
        squares = white**2 + np.diagonal(cov)
        gradient = (squares - 1) @ nodes
        pairs = cov * (2 * cov + 4 * np.outer(white, white)) - np.diag(2 * squares)
        hessian = nodes.T @ pairs @ nodes
        for own, values in self._by_penalty():
            slope, curvature = roughness_prior_slopes(values)
            gradient[own] += slope
            hessian[own, own] += curvature
        return gradient, hessian

    def _by_penalty(self) -> list[tuple[slice, Floats]]:
        """Return each penalty's nodes, moved so that their prior has the usual median."""
        objective, start, found = self._model.objective, 0, []
        moved = self.roughness - objective.prior_roughness + math.log(ROUGHNESS_SCALE)
        for count in objective.node_counts:
            own = slice(start, start := start + count)
            found.append((own, moved[own]))
        return found


class Smoothed(NamedTuple):
    """Where the rounds ended, whether they `settled`, the log `evidence`, and each one's gain."""

    x: Floats
    roughness: Floats
    reml_gradient: Floats
    settled: bool
    evidence: float
    gains: list[float]


def learn_roughness(
    objective: Objective,
    x: Floats,
    roughness: Floats,
    tolerance: float | None = None,
    settled: float = SETTLED,
    held: bool = False,
) -> Smoothed:
    """Alternate between the roughness and the coefficients, from a point inside the model.

    If the roughness is `held`, only the coefficients move.
    """
    value, gradient = objective.evaluate(x, tolerance)
    evidence, stride, last_move = -np.inf, 1.0, np.zeros(len(roughness))
    reml, gains = np.zeros(len(x)), list[float]()
    for _ in range(MAX_ROUNDS if np.isfinite(value) else 0):
        model = QuadraticModel(objective, x, gradient, roughness)
        reml, first = model.reml_gradient, Conditional(model, roughness)
        best = first if held else _best_nearby(model, first, settled)
        move, gain = best.roughness - roughness, best.evidence - first.evidence
        # The information changes with the coefficients, which can make the moves alternate.
        stride = stride / 2 if move @ last_move < 0 else min(1.5 * stride, 1.0)
        last_move, evidence = move, value + best.evidence
        if stride < 1:
            best = Conditional(model, roughness + stride * move)
        roughness, root, step = best.roughness, best.penalty_root, best.maximum - x
        before = value - np.square(root @ x).sum() / 2
        slope = (model.gradient - root @ x @ root) @ step
        if gain * stride < settled and slope < settled:
            return Smoothed(x, roughness, reml, True, evidence, gains)
        share = 1.0
        while share * slope > settled / 1000:
            trial = np.maximum(x + share * step, objective.lower)
            own, own_gradient = objective.evaluate(trial, tolerance)
            rise = own + reml @ (trial - x) - np.square(root @ trial).sum() / 2 - before
            if rise > 0.2 * share * slope:
                x, value, gradient = trial, own, own_gradient
                gains.append(rise)
                break
            share *= max(share * slope / (2 * (share * slope - rise)), 0.1)
        else:  # on a corner of σ, which the final search can follow
            if gain * stride < settled:
                return Smoothed(x, roughness, reml, True, evidence, gains)
    return Smoothed(x, roughness, reml, False, evidence, gains)


def _best_nearby(model: QuadraticModel, first: Conditional, settled: float) -> Conditional:
    """Climb the evidence by Newton's method, with halved steps."""
    best = first
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = best.evidence_slopes()
        curvatures, axes = np.linalg.eigh(-hessian)
        step = axes @ (gradient @ axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        if step @ gradient < settled / 2:
            break
        for halvings in range(_HALVINGS):
            move = best.roughness + step / 3**halvings - first.roughness
            trial = Conditional(
                model, first.roughness + np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE)
            )
            if trial.evidence > best.evidence:
                break
        else:
            break
        best = trial
        if np.abs(step).max() < _LONGEST_MOVE / 3:  # so near, one step is enough
            break
    return best


def _dispersion(objective: Objective, x: Floats, root: Floats, curvature: Floats) -> float:
    """Return the design effect of a survey's clusters on the penalised differences.

    It is lowered by two of its standard errors, so that clusters which show no effect there leave
    the estimate as it is.
    """
    survey = objective.design.observations.survey
    if survey is None or not survey.clustered or not len(root):
        return 1.0
    back = inverse_root(curvature)
    reach = root @ back.T @ back
    apart = reach @ objective.gradient_squares(x) @ reach.T
    ratio = np.sum(reach @ objective.survey_variance(x) * reach) / np.trace(apart)
    df = survey.df * np.trace(apart) ** 2 / np.sum(apart**2)
    return max(ratio / (1 + 2 * math.sqrt(2 / df)), 1.0)
