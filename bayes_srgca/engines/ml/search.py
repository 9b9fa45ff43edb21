"""Maximise a function within lower bounds, by SciPy's SLSQP.

Each run works in coordinates where the information is the identity, so that its first step is one
of Fisher scoring. A σ of the mean has corners, where no gradient vanishes and a run can stall. So
the test of convergence is whether a new run, with the information taken anew, still gains anything.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import inverse_root, nearest_within

#: A search has converged when a run gains less than this.
TOLERANCE = 1e-4
MAX_EVALUATIONS = 1500
_STEPS_IN_A_RUN = 30  # after which the information is computed again
_MAX_LOSS = 1e6  # the loss that stands for an infinite one
# A point within this many standard errors of a bound is put on it.
_ON_BOUND = 1e-10

Function = Callable[[Floats], tuple[float, Floats]]


class Point(NamedTuple):
    """An argument, with the function's value and gradient."""

    x: Floats
    value: float
    gradient: Floats


class Search:
    """One maximisation from `start`.

    Parameters
    ----------
    function : callable
        Returns the value, which is −∞ outside its domain, and the gradient.
    metric : callable
        Returns a positive definite stand-in for minus the Hessian.
    lower, start : arrays
    min_gain : float
        The gain of a step at which a run stops, or is not begun.

    Attributes
    ----------
    best : Point
    gains : list of float
        What each run gained.
    """

    def __init__(
        self,
        function: Function,
        metric: Callable[[Floats], Floats],
        lower: Floats,
        start: Floats,
        min_gain: float,
    ) -> None:
        # The function is not kept: its owner keeps this search, and that cycle would hold the rows.
        self._lower, self._evaluations = lower, 0
        self.gains: list[float] = []
        start = np.maximum(start, lower)
        self.best = Point(start, *function(start))
        while np.isfinite(self.best.value) and self._evaluations < MAX_EVALUATIONS:
            before, self._evaluations = self.best.value, self._evaluations + 1  # of the metric
            self._run(function, metric(self.best.x), min_gain)
            self.gains.append(self.best.value - before)
            if self.converged:
                break

    @property
    def converged(self) -> bool:
        """Whether the last run gained less than `TOLERANCE`."""
        return bool(self.gains) and self.gains[-1] < TOLERANCE

    @property
    def total_gain(self) -> float:
        """How far the best value is above the first."""
        return sum(self.gains)

    def _run(self, function: Function, metric: Floats, min_gain: float) -> None:
        origin, bounded = self.best, np.isfinite(self._lower)
        axes = inverse_root(metric).T
        target = origin.x + axes @ (origin.gradient @ axes)
        step = nearest_within(target[None], axes.T, self._lower)[0] - origin.x
        if step @ (origin.gradient - metric @ step / 2) < min_gain:
            return
        sds = np.linalg.norm(axes, axis=1)

        def loss(white: Floats) -> tuple[float, Floats]:
            point, self._evaluations = origin, self._evaluations + 1
            if white.any():
                x = origin.x + axes @ white
                x = np.where(x < self._lower + _ON_BOUND * sds, self._lower, x)
                point = Point(x, *function(x))
            self.best = max(self.best, point, key=lambda each: each.value)
            return min(origin.value - point.value, _MAX_LOSS), -point.gradient @ axes

        room, slopes = ((origin.x - self._lower) / sds)[bounded], (axes / sds[:, None])[bounded]
        bounds = {"type": "ineq", "fun": lambda w: room + slopes @ w, "jac": lambda w: slopes}
        minimize(
            loss,
            np.zeros(len(axes)),
            jac=True,
            method="SLSQP",
            constraints=[bounds] if bounded.any() else [],
            options={"ftol": min_gain, "maxiter": _STEPS_IN_A_RUN},
        )
