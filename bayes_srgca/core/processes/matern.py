"""Matérn processes: paths with a slope, which a forecast carries on."""

import math
from typing import Any

import numpy as np

from bayes_srgca.core.processes.process import Process

#: N = I + A, where the state of order 5/2 drifts by A·state for each unit of √5·lag. N³ = 0.
_NILPOTENT = np.array(
    [
        [1, math.sqrt(1 / 3), 0],
        [-math.sqrt(1 / 3), 1, math.sqrt(8 / 3)],
        [0, -math.sqrt(8 / 3), -2],
    ]
)
#: exp(u·N) is a quadratic in u; these are its coefficients for each entry.
_QUADRATICS = np.dstack([np.eye(3), _NILPOTENT, _NILPOTENT @ _NILPOTENT / 2]).tolist()


class Matern(Process):
    """Order 3/2: the correlation is (1 + u)·exp(−u), with u = √3·lag.

    The state holds the value and its slope.
    """

    name = "matern"

    def transition(self, xp: Any, lag: Any) -> list[list[Any]]:
        step = math.sqrt(3) * lag
        decay = xp.exp(-step)
        turn = step * decay
        return [[decay + turn, turn], [-turn, decay - turn]]


class Matern52(Process):
    """Order 5/2: the correlation is (1 + u + u²/3)·exp(−u), with u = √5·lag.

    The velocity is smooth too, so a forecast carries on a spurt's rise or fall. The state holds the
    value, its slope, and the part of its curvature that the value does not explain.
    """

    name = "matern52"

    def transition(self, xp: Any, lag: Any) -> list[list[Any]]:
        step = math.sqrt(5) * lag
        decay = xp.exp(-step)
        once = step * decay
        twice = step * once
        return [[a * decay + b * once + c * twice for a, b, c in row] for row in _QUADRATICS]
