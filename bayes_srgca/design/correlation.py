"""The correlation's part of a specification: its process, and the curves of its clock."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.core.columns import Columns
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
#: The centre and SD of the weak priors on λ, and on the log of the steps' tail weight.
_LASTING_PRIOR, _STEPS_PRIOR = (0.0, 3.0), (math.log(0.1), 1.5)


@dataclass(frozen=True)
class CorrelationTerm:
    """A process with its knots fixed.

    One over the range, and the logit of the nugget's share, are each constant; with a clock they
    are linear between the knots. The clock is the integral of one over the range. The lasting
    effect's λ is linear between the knots too. With `steps`, the steps between visits have tails.
    """

    text: str
    call: CorrelationCall
    knots: Knots
    steps: bool = False

    @classmethod
    def fitted_to(cls, text: str, call: CorrelationCall, rows: pd.DataFrame) -> "CorrelationTerm":
        """Place the knots for `rows`."""
        times = evaluate(call.x, rows)
        boundary = float(times.min()), float(times.max())
        if boundary[0] == boundary[1]:
            raise InputError(f"{call.x.label} is {times[0]:g} in every row, so it is not a time.")
        if not (call.clock or call.lasting):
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
        return {
            block: tuple(block + end for end in (places if varies else [""]))
            for block, varies in self._blocks.items()
        }

    @property
    def penalties(self) -> dict[str, Penalty]:
        """The penalty of each block that changes with time."""
        penalty = Penalty.along(np.diff(np.eye(max(self.knots.df, 2)), axis=0), 1)
        return {block: penalty for block, varies in self._blocks.items() if varies}

    def curves(self, times: Floats) -> dict[str, Curve]:
        """Return each block's curve, at some values of the call's x."""
        span, found = self.knots.boundary[1] - self.knots.boundary[0], {}
        kinds = {
            "range": ("clock", math.log(span / 2), PULL_SD),
            "nugget": ("logit", NUGGET_CENTRE, PULL_SD),
            "lasting": ("identity", *_LASTING_PRIOR),
            "steps": ("log", *_STEPS_PRIOR),
        }
        for block, varies in self._blocks.items():
            knots = self.knots if varies else Knots(0, (), self.knots.boundary)
            (link, centre, sd), splines, size = kinds[block], knots.bsplines(), knots.df
            columns = splines.integral().continued(times) if block == "range" else splines(times)
            pull = Pull(np.full(size, centre), np.eye(size) / (size * sd**2))
            penalties = (self.penalties[block],) if varies else ()
            found[block] = Curve(Columns(columns), np.full(size, -np.inf), link, penalties, pull)
        return found

    @property
    def _blocks(self) -> dict[str, bool]:
        """The blocks that the process has, and whether each changes with time."""
        call = self.call
        present = {
            "range": True,
            "nugget": call.nugget,
            "lasting": call.lasting,
            "steps": self.steps,
        }
        varies = {"range": call.clock, "nugget": call.clock, "lasting": True, "steps": False}
        return {block: varies[block] for block in present if present[block]}
