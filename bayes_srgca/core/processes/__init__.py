"""Markov processes that correlate a subject's errors over time, and the curves that shape them."""

import math
from typing import NamedTuple

import numpy as np

from bayes_srgca.core.processes.car1 import Car1
from bayes_srgca.core.processes.matern import Matern, Matern52
from bayes_srgca.core.processes.process import Process


class SerialCurve(NamedTuple):
    """One block of `Draws` that a correlation can add.

    Attributes
    ----------
    link : str
    centre, sd : float
        Of the weak prior on its coefficients. A clock's are in spans of the time.
    starts : tuple of float
        The constant values, as distances from that centre, among which a search starts. A curve
        with none is fitted last, given all others.
    demand : str
        What a user's value must be.
    """

    link: str
    centre: float
    sd: float
    starts: tuple[float, ...]
    demand: str = ""


PROCESSES = {each.name: each for each in (Car1(), Matern(), Matern52())}
#: The SD of the weak prior on the log of the range, and on the logit of the nugget's share.
WEAK_PRIOR_SD = 3.0
_RANGES = tuple(np.log(np.geomspace(2e-3, 60, 14)))
_SHARE = "is a share of σ², and must lie between 0 and 1"
SERIAL_CURVES = {
    "range": SerialCurve("clock", math.log(0.5), WEAK_PRIOR_SD, _RANGES, "must be above zero"),
    # At the centre, errors of measurement are about 12% of the variance.
    "nugget": SerialCurve("logit", -2.0, WEAK_PRIOR_SD, (-4.0, -2.0, 0.0, 2.0), _SHARE),
    # At λ = 3, nine tenths of the variance lasts; at 1, half. At zero the gradient would vanish.
    "lasting": SerialCurve("identity", 0.0, 3.0, (1.0,)),
    # At 0.1 the steps' tails are about those of a t distribution with 16 degrees of freedom.
    "steps": SerialCurve("log", math.log(0.1), 1.5, (), "cannot be negative"),
}
#: Those that shape a subject's correlation, which the tails of the steps between visits do not.
PROCESS_CURVES = tuple(name for name, each in SERIAL_CURVES.items() if each.starts)

__all__ = ["PROCESSES", "PROCESS_CURVES", "SERIAL_CURVES", "WEAK_PRIOR_SD", "Process"]
