"""Markov processes that correlate a subject's errors over time."""

from bayes_srgca.core.processes.car1 import Car1
from bayes_srgca.core.processes.matern import Matern, Matern52
from bayes_srgca.core.processes.process import Process

PROCESSES = {each.name: each for each in (Car1(), Matern(), Matern52())}
#: The blocks of `Draws` that shape a subject's correlation.
PROCESS_CURVES = ("range", "nugget", "lasting")
#: Those, and the tails of the steps between visits.
SERIAL_CURVES = (*PROCESS_CURVES, "steps")

__all__ = ["PROCESSES", "PROCESS_CURVES", "SERIAL_CURVES", "Process"]
