"""The correlation's part of a specification: its process, and the curves of its clock."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.core.curves import Curve, Penalty, Pull
from bayes_srgca.design.terms import evaluate
from bayes_srgca.errors import InputError
from bayes_srgca.formula.correlation_call import CorrelationCall
from bayes_srgca.formula.spline_call import blended_knots
from bayes_srgca.splines.bases import Knots

#: The most interior knots of a learnt clock's rate and of its nugget.
CLOCK_KNOTS = 6
#: The SD of the weak pull on the log of the range, and on the logit of the nugget's share.
PULL_SD = 3.0
NUGGET_CENTRE = -2.0


@dataclass(frozen=True)
class CorrelationTerm:
    """A process with its knots fixed.

    One over the range, and the logit of the nugget's share, are each constant; with a clock they
    are linear between the knots. The clock is the integral of one over the range.
    """

    text: str
    call: CorrelationCall
    knots: Knots

    @classmethod
    def fitted_to(cls, text: str, call: CorrelationCall, rows: pd.DataFrame) -> "CorrelationTerm":
        """Place the knots for `rows`."""
        times = evaluate(call.x, rows)
        boundary = float(times.min()), float(times.max())
        if boundary[0] == boundary[1]:
            raise InputError(f"{call.x.label} is {times[0]:g} in every row, so it is not a time.")
        if not call.clock:
            return cls(text, call, Knots(0, (), boundary))
        count = max(min(CLOCK_KNOTS, len(np.unique(times)) - 3), 0)
        return cls(text, call, Knots(1, blended_knots(times, count, boundary), boundary))

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """The names of each block's coefficients."""
        nodes = [self.knots.boundary[0], *self.knots.interior, self.knots.boundary[1]]
        for digits in range(3, 18):
            places = [f"[{self.call.x.label}={node:.{digits}g}]" for node in nodes]
            if len(set(places)) == len(places):
                break
        blocks = ["range", "nugget"] if self.call.nugget else ["range"]
        ends = places if self.call.clock else [""]
        return {block: tuple(block + end for end in ends) for block in blocks}

    @property
    def penalties(self) -> tuple[Penalty, ...]:
        """The penalty that each of its curves has."""
        steps = np.diff(np.eye(self.knots.df), axis=0)
        return (Penalty.along(steps, 1),) if self.call.clock else ()

    def curves(self, times: Floats) -> dict[str, Curve]:
        """Return ``range``, and ``nugget`` if there is one, at some values of the call's x."""
        splines, size = self.knots.bsplines(), self.knots.df
        span = self.knots.boundary[1] - self.knots.boundary[0]

        def curve(columns: Floats, link: str, centre: float) -> Curve:
            pull = Pull(np.full(size, centre), np.eye(size) / (size * PULL_SD**2))
            return Curve(columns, np.full(size, -np.inf), link, self.penalties, pull)

        found = {"range": curve(splines.integral().continued(times), "clock", math.log(span / 2))}
        if self.call.nugget:
            found["nugget"] = curve(splines(times), "logit", NUGGET_CENTRE)
        return found
