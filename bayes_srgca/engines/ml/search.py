"""Maximise a function within lower bounds, where it may have corners.

BFGS steps do the work. A σ of the mean has corners wherever its slope jumps, and a maximum
can sit on one, where no gradient is zero. The test of convergence therefore asks whether some
average of the gradients nearby, projected on the bounds, is: that is a bundle method's test.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import minimise_quadratic

#: A search has converged when the gain that it predicts is below this.
TOLERANCE = 1e-4
MAX_EVALUATIONS = 1500


class Point(NamedTuple):
    """An argument, with the function's value and gradient."""

    x: Floats
    value: float
    gradient: Floats


class Search:
    """One climb from `start`.

    Parameters
    ----------
    function : callable
        Returns the value and the gradient.
    metric : callable
        Returns a positive definite stand-in for minus the Hessian.
    lower, start : arrays
    aim : float
        The predicted gain at which BFGS steps stop.
    rough : bool
        Whether the function is only approximate. The climb then ends where BFGS steps do, as its
        small jumps would pass for corners without end.

    Attributes
    ----------
    best : Point
    gains : list of float
        The gain predicted at each step; the last is that of the test of convergence.
    """

    def __init__(
        self,
        function: Callable[[Floats], tuple[float, Floats]],
        metric: Callable[[Floats], Floats],
        lower: Floats,
        start: Floats,
        aim: float,
        rough: bool = False,
    ) -> None:
        self._function, self._metric, self._lower, self._aim = function, metric, lower, aim
        self._seen: list[Point] = []
        self.gains: list[float] = []
        self.best = self._visit(start)
        while np.isfinite(self.best.value):
            before = self.best.value
            self._quasi_newton()
            if rough:
                break
            self._bundle()
            stuck = self.best.value - before < 1e-3 * TOLERANCE
            if self.converged or stuck or len(self._seen) >= MAX_EVALUATIONS:
                break

    @property
    def converged(self) -> bool:
        """Whether no step is predicted to gain as much as `TOLERANCE`."""
        return bool(self.gains) and self.gains[-1] < TOLERANCE

    @property
    def rise(self) -> float:
        """How far the best value is above the first."""
        return self.best.value - self._seen[0].value

    def _visit(self, x: Floats) -> Point:
        x = np.maximum(x, self._lower)
        value, gradient = self._function(x)
        if not np.isfinite(value + gradient.sum()):
            value, gradient = -np.inf, np.zeros(len(x))
        self._seen.append(Point(x, value, gradient))
        return self._seen[-1]

    def _step(self, curvature: Floats, gradient: Floats) -> tuple[Floats, float]:
        """Return the step to the quadratic model's maximum within the bounds, and its gain."""
        target = self.best.x.copy()
        if not minimise_quadratic(curvature, -gradient, self._lower, target):
            return np.zeros(len(target)), np.inf
        step = target - self.best.x
        return step, float(step @ (gradient - curvature @ step / 2))

    def _line_search(self, step: Floats, gradient: Floats) -> Point | None:
        """Return a point along `step` that rises enough; try further while the slope holds."""
        here, slope, share = self.best, float(gradient @ step), 1.0
        for _ in range(25):
            trial = self._visit(here.x + share * step)
            rise = trial.value - here.value
            if rise > 1e-4 * share * slope:
                while 1 <= share < 100 and trial.gradient @ step > 0.9 * slope:
                    share *= 3
                    further = self._visit(here.x + share * step)
                    if further.value <= trial.value:
                        break
                    trial = further
                return trial
            # The peak of the parabola through both values and the first slope
            share *= min(max(share * slope / (2 * (share * slope - rise)), 0.1), 0.5)
            if share * slope < self._aim:
                break
        return None

    def _quasi_newton(self) -> None:
        curvature, moved = self._metric(self.best.x), 0.0
        while len(self._seen) < MAX_EVALUATIONS:
            here = self.best
            step, gain = self._step(curvature, here.gradient)
            self.gains.append(gain)
            found = self._line_search(step, here.gradient) if self._aim < gain < np.inf else None
            if found is None:
                return
            self.best = found
            moved += found.value - here.value
            if moved > 10:  # σ, and with it the curvature, is no longer what it was
                curvature, moved = self._metric(found.x), 0.0
                continue
            step, change = found.x - here.x, here.gradient - found.gradient
            pushed = curvature @ step
            expected, seen = step @ pushed, step @ change
            if seen < 0.2 * expected:  # Powell's damping keeps the matrix positive definite
                share = 0.8 * expected / (expected - seen)
                change, seen = share * change + (1 - share) * pushed, 0.2 * expected
            curvature += change[:, None] * (change / seen) - pushed[:, None] * (pushed / expected)

    def _bundle(self) -> None:
        """Test for convergence; step along corners until it passes or progress resumes."""
        metric, before = self._metric(self.best.x), self.best.value
        gain = self._step(metric, self.best.gradient)[1]
        for _ in range(30):
            if gain < TOLERANCE or self.best.value > before + 0.1:
                break
            gradient, error = self._average_gradient(metric)
            step, gain = self._step(metric, gradient)
            gain += error
            if TOLERANCE <= gain < np.inf and step @ gradient > 0:
                self.best = self._line_search(step, gradient) or self.best
        self.gains.append(gain)

    def _average_gradient(self, metric: Floats) -> tuple[Floats, float]:
        """Return the average of recent gradients that promises least, and what it may be off by."""
        here = self.best
        points = [here, *(each for each in self._seen[-60:] if np.isfinite(each.value))]
        offsets = np.array([each.x for each in points]) - here.x
        gradients = np.array([each.gradient for each in points])
        rises = np.array([each.value for each in points]) - here.value
        errors = np.maximum(
            np.abs(rises - np.einsum("kp,kp->k", gradients, offsets)),
            np.einsum("kp,kp->k", offsets @ metric, offsets) / 2,
        )
        near = errors < 1
        gradients, errors, count = gradients[near], errors[near], int(near.sum())
        # The dual problem has a share for each gradient and a multiplier for each bound.
        bounded = np.isfinite(self._lower)
        columns = np.vstack([gradients, np.eye(len(metric))[bounded]])
        costs = np.append(errors, (here.x - self._lower)[bounded])
        scale = np.sqrt(np.diagonal(metric))
        gram = (
            columns / scale @ np.linalg.solve(metric / np.outer(scale, scale), (columns / scale).T)
        )
        penalty = 1 + gram[0, 0]  # holds the sum of the shares near one
        gram[:count, :count] += penalty
        costs[:count] -= penalty
        shares = np.zeros(len(costs))
        gram[np.diag_indices(len(gram))] *= 1 + 1e-9
        minimise_quadratic(gram, costs, np.zeros(len(costs)), shares)
        if not shares[:count].sum() > 0:
            return here.gradient, 0.0
        shares = shares[:count] / shares[:count].sum()
        return shares @ gradients, float(shares @ errors)
