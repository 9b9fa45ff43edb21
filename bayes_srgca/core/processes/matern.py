"""The Matérn process of order 3/2: paths with a slope, which a forecast carries on."""

import math
from typing import Any

from bayes_srgca.core.processes.process import Process


class Matern(Process):
    """The correlation is (1 + √3·lag)·exp(−√3·lag). The state holds the value and its slope."""

    name = "matern"

    def transition(self, xp: Any, lag: Any) -> list[list[Any]]:
        step = math.sqrt(3) * lag
        decay = xp.exp(-step)
        turn = step * decay
        return [[decay + turn, turn], [-turn, decay - turn]]
