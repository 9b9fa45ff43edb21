"""Markov processes that correlate a subject's errors over time."""

from bayes_srgca.core.processes.car1 import Car1
from bayes_srgca.core.processes.matern import Matern
from bayes_srgca.core.processes.process import Process

PROCESSES = {each.name: each for each in (Car1(), Matern())}
#: The blocks of `Draws` that belong to a process.
PROCESS_CURVES = ("range", "nugget")

__all__ = ["PROCESSES", "PROCESS_CURVES", "Process"]
