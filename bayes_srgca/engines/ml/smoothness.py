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
ROUND_GAIN = 1e-3
_MAX_MOVE = 1.5  # of a log SD in a round, as the quadratic model holds only nearby
_NEWTON_STEPS, _BACKTRACKS = 2, 4
_MIN_CURVATURE = 0.1  # of the evidence, where it is flat or convex
# Armijo's rule: a step is accepted if it gains this share of what its slope promises. Otherwise it
# is cut to the maximum of a parabola, but to no less than the second share.
_SUFFICIENT_GAIN, _MIN_CUT = 0.2, 0.1
# A step that gains less moves the fit by a few SEs in all, which leaves the design effect as it is.
_NEW_DISPERSION_GAIN = 5.0


class QuadraticModel:
    """The objective's quadratic model about `x`, under any roughness near the given one.

    Attributes
    ----------
    reml_gradient : array
        See `Objective.reml_gradient`. It is part of the model's gradient.
    dispersion : float
        The factor by which a survey's clusters lower the effective sample size. It is estimated
        at `x`, unless it is given.
    """

    def __init__(
        self,
        objective: Objective,
        x: Floats,
        gradient: Floats,
        roughness: Floats,
        dispersion: float | None = None,
    ) -> None:
        self.objective, self.x, self.information = objective, x, objective.information(x)
        root = objective.penalty_root(roughness)
        self._curvature = curvature = self.information + root.T @ root
        self.reml_gradient = objective.reml_gradient(x, curvature)
        self.gradient = gradient + self.reml_gradient
        self.dispersion = dispersion or _dispersion(objective, x, root, curvature)

    def reml_rise(self, to: Floats) -> float:
        """Return the change in REML's term on the way `to` another vector.

        It is nearly linear in log σ. In a process it is not, and the trapezoid rule keeps the
        rounds from swinging where the rows say little.
        """
        slope = self.reml_gradient
        if self.objective.design.process is not None:
            slope = (slope + self.objective.reml_gradient(to, self._curvature)) / 2
        return float(slope @ (to - self.x))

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
        """The log posterior of the roughness, less the objective at the model's `x`."""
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
        for place, values in self._by_penalty():
            slope, curvature = roughness_prior_slopes(values)
            gradient[place] += slope
            hessian[place, place] += curvature
        return gradient, hessian

    def _by_penalty(self) -> list[tuple[slice, Floats]]:
        """Return each penalty's nodes, moved so that their prior has the usual median."""
        objective, start, found = self._model.objective, 0, []
        moved = self.roughness - objective.prior_roughness + math.log(ROUGHNESS_SCALE)
        for count in objective.node_counts:
            place = slice(start, start := start + count)
            found.append((place, moved[place]))
        return found


class Smoothed(NamedTuple):
    """Where the rounds ended, whether they `converged`, the log `evidence`, and each one's gain."""

    x: Floats
    roughness: Floats
    reml_gradient: Floats
    converged: bool
    evidence: float
    gains: list[float]


def learn_roughness(
    objective: Objective,
    x: Floats,
    roughness: Floats,
    tolerance: float | None = None,
    min_gain: float = ROUND_GAIN,
    held: bool = False,
) -> Smoothed:
    """Alternate between the roughness and the coefficients, from a point inside the model.

    If the roughness is `held`, only the coefficients move.
    """
    value, gradient = objective.evaluate(x, tolerance)
    evidence, damping, last_move = -np.inf, 1.0, np.zeros(len(roughness))
    reml, gains = np.zeros(len(x)), list[float]()
    dispersion: float | None = 1.0  # at the start, misfit would pass for a design effect
    for _ in range(MAX_ROUNDS if np.isfinite(value) else 0):
        model = QuadraticModel(objective, x, gradient, roughness, dispersion)
        dispersion = model.dispersion
        reml, first = model.reml_gradient, Conditional(model, roughness)
        best = first if held else _best_nearby(model, first, min_gain)
        move, gain = best.roughness - roughness, best.evidence - first.evidence
        # The information changes with the coefficients, which can make the moves alternate.
        damping = damping / 2 if move @ last_move < 0 else min(1.5 * damping, 1.0)
        last_move, evidence = move, value + best.evidence
        if damping < 1:
            best = Conditional(model, roughness + damping * move)
        roughness, root, step = best.roughness, best.penalty_root, best.maximum - x
        before = value - np.square(root @ x).sum() / 2
        slope = (model.gradient - root @ x @ root) @ step
        if gain * damping < min_gain and slope < min_gain:
            return Smoothed(x, roughness, reml, True, evidence, gains)
        share = 1.0
        while share * slope > min_gain / 1000:
            trial = np.maximum(x + share * step, objective.lower)
            trial_value, trial_gradient = objective.evaluate(trial, tolerance)
            rise = trial_value - np.square(root @ trial).sum() / 2 - before
            rise += model.reml_rise(trial) if np.isfinite(rise) else 0.0
            if rise > _SUFFICIENT_GAIN * share * slope:
                x, value, gradient = trial, trial_value, trial_gradient
                if not held and (not gains or rise > _NEW_DISPERSION_GAIN):
                    dispersion = None  # to be estimated anew
                gains.append(rise)
                break
            share *= max(share * slope / (2 * (share * slope - rise)), _MIN_CUT)
        else:  # on a corner of σ, which the final search can follow
            if gain * damping < min_gain:
                return Smoothed(x, roughness, reml, True, evidence, gains)
    return Smoothed(x, roughness, reml, False, evidence, gains)


def _best_nearby(model: QuadraticModel, first: Conditional, min_gain: float) -> Conditional:
    """Maximise the evidence by Newton's method; a step that fails is cut to a third."""
    best = first
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = best.evidence_slopes()
        curvatures, axes = np.linalg.eigh(-hessian)
        step = axes @ (gradient @ axes / np.maximum(np.abs(curvatures), _MIN_CURVATURE))
        if step @ gradient < min_gain / 2:
            break
        for backtracks in range(_BACKTRACKS):
            move = best.roughness + step / 3**backtracks - first.roughness
            trial = Conditional(model, first.roughness + np.clip(move, -_MAX_MOVE, _MAX_MOVE))
            if trial.evidence > best.evidence:
                break
        else:
            break
        best = trial
        if np.abs(step).max() < _MAX_MOVE / 3:  # so near, one step is enough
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
    cov_root = inverse_root(curvature)
    influence = root @ cov_root.T @ cov_root
    unclustered = influence @ objective.gradient_squares(x) @ influence.T
    ratio = np.sum(influence @ objective.survey_variance(x) * influence) / np.trace(unclustered)
    df = survey.df * np.trace(unclustered) ** 2 / np.sum(unclustered**2)
    return max(ratio / (1 + 2 * math.sqrt(2 / df)), 1.0)
