"""Learn the penalties' roughness, by the Laplace approximation of its posterior.

Each round replaces the likelihood by its quadratic model. In that model the roughness can be
optimised without reading a row; the coefficients then take one scoring step.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import Bounds, minimize

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.algebra import minimise_quadratic
from bayes_srgca.core.curves import roughness_log_prior, roughness_prior_slope
from bayes_srgca.engines.ml.objective import Objective, cholesky

MAX_ROUNDS = 100
_SETTLED = 1e-3  # the gain in log-density at which rounds stop
_LONGEST_MOVE = 1.5  # of a log SD in a round, as the quadratic model holds only nearby


class Quadratic:
    """The objective's quadratic model about `x`, under any roughness near the given one."""

    def __init__(
        self, objective: Objective, x: Floats, gradient: Floats, roughness: Floats
    ) -> None:
        self._objective, self._x, self._latest = objective, x, x
        self._information = objective.information(x)
        self.tilt = objective.tilt(x, self.curvature(roughness))
        self._gradient = gradient + self.tilt

    def hold(self, entries: Ints) -> None:
        """Keep some entries of the vector where they are."""
        self._information[entries, entries] *= 1e12

    def curvature(self, roughness: Floats) -> Floats:
        """Return the information plus the penalty."""
        root = self._objective.penalty_root(roughness)
        return self._information + root.T @ root

    def maximum(self, roughness: Floats, push: Floats | float = 0.0) -> Floats:
        """Return the best vector within the bounds, with `push` added to the gradient."""
        root, found = self._objective.penalty_root(roughness), self._latest.copy()
        slope = self._information @ (found - self._x) + root.T @ (root @ found)
        slope -= self._gradient + push
        minimise_quadratic(self.curvature(roughness), slope, self._objective.lower, found)
        self._latest = found  # the next call mostly rests on the same bounds
        return found

    def evidence(self, roughness: Floats) -> tuple[float, Floats]:
        """Return the log posterior of `roughness`, less the objective at `x`, and its gradient."""
        objective, found = self._objective, self.maximum(roughness)
        root, step = objective.penalty_root(roughness), found - self._x
        factor, white = cholesky(self.curvature(roughness)), root @ found
        blur = np.square(solve_triangular(factor, root.T, lower=True, check_finite=False)).sum(0)
        value = step @ (self._gradient - self._information @ step / 2) - white @ white / 2
        value -= np.sum(objective.nodes @ roughness) + np.log(np.diagonal(factor)).sum()
        groups = np.split(roughness, np.cumsum(objective.node_counts)[:-1])
        value += sum(roughness_log_prior(np, each, len(each)) for each in groups)
        prior = np.concatenate([roughness_prior_slope(each) for each in groups])
        return float(value), (white**2 + blur - 1) @ objective.nodes + prior


class Smoothed(NamedTuple):
    """Where the rounds ended, whether they `settled`, and the log `evidence` there."""

    x: Floats
    roughness: Floats
    tilt: Floats
    settled: bool
    evidence: float


def learn_roughness(
    objective: Objective, x: Floats, roughness: Floats, tolerance: float | None = None
) -> Smoothed:
    """Alternate between the roughness and the coefficients, from a point inside the model."""
    value, gradient = objective.evaluate(x, tolerance)
    evidence, stride, last_move = -np.inf, 1.0, np.zeros(len(roughness))
    tilt = np.zeros(len(x))
    for _ in range(MAX_ROUNDS if np.isfinite(value) else 0):
        model = Quadratic(objective, x, gradient, roughness)
        tilt = model.tilt
        move, gain, best = _best_move(model, roughness)
        # The information changes with the coefficients, which can make the moves alternate.
        stride = stride / 2 if move @ last_move < 0 else min(1.5 * stride, 1.0)
        roughness, last_move, evidence = roughness + stride * move, move, value + best
        root, step = objective.penalty_root(roughness), model.maximum(roughness) - x
        before = value - np.square(root @ x).sum() / 2
        slope = (gradient + tilt - root.T @ (root @ x)) @ step
        if gain * stride < _SETTLED and slope < _SETTLED:
            return Smoothed(x, roughness, tilt, True, evidence)
        share = 1.0
        while share * slope > _SETTLED / 1000:
            trial = np.maximum(x + share * step, objective.lower)
            own, own_gradient = objective.evaluate(trial, tolerance)
            rise = own + tilt @ (trial - x) - np.square(root @ trial).sum() / 2 - before
            if rise > 0.2 * share * slope:
                x, value, gradient = trial, own, own_gradient
                break
            share *= max(share * slope / (2 * (share * slope - rise)), 0.1)
        else:  # on a corner of σ, which the final search can follow
            if gain * stride < _SETTLED:
                return Smoothed(x, roughness, tilt, True, evidence)
    return Smoothed(x, roughness, tilt, False, evidence)


def _best_move(model: Quadratic, roughness: Floats) -> tuple[Floats, float, float]:
    """Return the move to the model's best roughness nearby, its gain, and the evidence there."""
    first = model.evidence(roughness)[0]

    def loss(move: Floats) -> tuple[float, Floats]:
        value, gradient = model.evidence(roughness + move)
        return first - value, -gradient

    found = minimize(
        loss,
        np.zeros(len(roughness)),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(-_LONGEST_MOVE, _LONGEST_MOVE),
        options={"maxiter": 10, "gtol": 5e-3},
    )
    return found.x, -found.fun, first - found.fun
