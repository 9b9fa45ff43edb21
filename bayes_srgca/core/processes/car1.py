"""The continuous-time autoregression, nlme's corCAR1 and corExp: rough paths."""

from typing import Any

from bayes_srgca.core.processes.process import Process


class Car1(Process):
    """The correlation is exp(−lag)."""

    name = "car1"
    has_slope = False

    def transition(self, xp: Any, lag: Any) -> list[list[Any]]:
        return [[xp.exp(-lag)]]
