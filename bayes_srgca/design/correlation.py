"""The correlation's part of a specification: its process, and the curves that shape it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from bayes_srgca._types import Floats
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.curves import Curve, Penalty, Predictor, Term, WeakPrior
from bayes_srgca.core.processes import SERIAL_CURVES
from bayes_srgca.design.terms import evaluate
from bayes_srgca.errors import InputError
from bayes_srgca.formula.correlation_call import CorrelationCall
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.placement import learnt_knots, rounds

#: The most interior knots of the curves that change with time. A penalty smooths them.
CLOCK_KNOTS = 6


@dataclass(frozen=True)
class CorrelationTerm:
    """A process with its knots fixed.

    One over the range, and the logit of the nugget's share, are each constant; with a clock they
    are linear between the knots. The clock is the integral of one over the range. The lasting
    effect's λ is the natural cubic spline through its values at the knots: a corner in it would be
    a jump in every subject's velocity. With `steps`, the steps between visits have heavy tails.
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
        # With the two boundary knots, a curve has fewer coefficients than there are rounds.
        count = max(min(CLOCK_KNOTS, len(rounds(times)[0]) - 3), 0)
        return cls(text, call, Knots(1, learnt_knots(times, count, 1, boundary), boundary))

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """The names of each block's coefficients."""
        for digits in range(3, 18):  # the fewest that tell the knots apart; a double has 17
            places = [f"[{self.call.x.label}={node:.{digits}g}]" for node in self._nodes]
            if len(set(places)) == len(places):
                break
        return {
            block: tuple(block + end for end in (places if varies else [""]))
            for block, varies in self._blocks.items()
        }

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        """Each block's one term, with a penalty if it changes with time."""
        penalty = Penalty.along(np.diff(np.eye(max(self.knots.df, 2)), axis=0), 1)
        curve = Term.free(len(self._nodes), penalty, f"s({self.call.x.label})")
        return {n: Predictor([curve if each else Term.free(1)]) for n, each in self._blocks.items()}

    def curves(self, times: Floats) -> dict[str, Curve]:
        """Return each block's curve, at some values of the call's x."""
        span, found = self.knots.boundary[1] - self.knots.boundary[0], {}
        for block, terms in self.predictors.items():
            (link, centre, sd, *_), columns = SERIAL_CURVES[block], self._columns(block, times)
            centre += math.log(span) if link == "clock" else 0.0
            size = columns.shape[1]
            prior = WeakPrior(np.full(size, centre), np.eye(size) / (size * sd**2))
            found[block] = Curve(Columns(columns), terms, link, prior)
        return found

    def _columns(self, block: str, times: Floats) -> Floats:
        if block == "lasting":
            spline = CubicSpline(self._nodes, np.eye(len(self._nodes)), bc_type="natural")
            return spline(np.clip(times, *self.knots.boundary))
        knots = self.knots if self._blocks[block] else Knots(0, (), self.knots.boundary)
        splines = knots.bsplines()
        return splines.integral().continued(times) if block == "range" else splines(times)

    @property
    def _nodes(self) -> list[float]:
        return [self.knots.boundary[0], *self.knots.interior, self.knots.boundary[1]]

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
