"""Models of subjects at known parameters, and their moments written out as dense matrices."""

from functools import cache

import numpy as np
import pandas as pd
from extended_cases import KERNELS, holding, known, visits
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.special import expit

from bayes_srgca.core.parameters import Draws
from bayes_srgca.model import problem_of

HISTORY = pd.DataFrame({"id": 1, "t": [2.5, 0.7, 1.5, 3.0], "y": [15.0, 11.0, 13.5, 16.0]})
EVERYTHING = "(t | id, nugget=True, clock=True, lasting=True)"


class Dense:
    """A straight median with one σ, at random parameters: its `model`, its `fit`, and its moments.

    `steps` is the weight of the steps' tails, where the model has them.
    """

    def __init__(self, correlation, effects="", steps=0.0, data=None, **options):
        data = visits() if data is None else data
        self.model, fit = known(f"y ~ t{effects}", data, correlation=correlation, **options)
        blocks = fit.draws.blocks
        if "steps" in blocks:
            blocks["steps"] = np.log([[max(steps, 1e-300)]])
        if "lasting" in blocks:
            blocks["lasting"] = blocks["lasting"] + 1
        self.draw = Draws.of(blocks)
        self.fit = holding(self.model, self.draw)
        self._blocks = {name: values[0] for name, values in blocks.items()}
        self._term = problem_of(self.model).spec.correlation

    def mean(self, t):
        return self._blocks["beta"][0] + self._blocks["beta"][1] * np.asarray(t)

    def covariance(self, t, measured):
        """Return that of the true values at `t`, with errors of measurement where `measured`."""
        t, blocks = np.asarray(t, float), self._blocks
        z = np.vander(t, len(blocks["random_cov"]), increasing=True)
        errors = np.diag(np.ones(len(t)) * measured)
        if self._term is not None:
            knots, lasting, nugget = self._term.knots, np.zeros(len(t)), np.zeros(len(t))
            nodes = np.r_[knots.boundary[0], knots.interior, knots.boundary[1]]

            def linear(values, at):
                return np.interp(at, nodes, np.broadcast_to(values, len(nodes)))

            def rate(at):
                return linear(np.exp(-blocks["range"]), at)

            clock = np.array([quad(rate, -1, end, points=nodes[nodes < end])[0] for end in t])
            if "nugget" in blocks:
                nugget = expit(linear(blocks["nugget"], t))
            if "lasting" in blocks:
                spline = CubicSpline(nodes, blocks["lasting"], bc_type="natural")
                lasting = spline(np.clip(t, *knots.boundary))
            process = KERNELS[self._term.call.process](np.abs(clock[:, None] - clock))
            errors = errors * nugget + process * np.sqrt(np.outer(1 - nugget, 1 - nugget))
            errors += np.outer(lasting, lasting)
            errors /= np.sqrt(np.outer(1 + lasting**2, 1 + lasting**2))
        return z @ blocks["random_cov"] @ z.T + blocks["theta"][0] ** 2 * errors

    def given(self, history, t, measured):
        """Return the mean and covariance at `t`, given the visits in `history`."""
        count, times = len(history), np.r_[history["t"], t]
        cov = self.covariance(times, (np.arange(len(times)) < count) | measured)
        gain = np.linalg.solve(cov[:count, :count], cov[:count, count:]).T
        mean = self.mean(t) + gain @ (history["y"].to_numpy() - self.mean(history["t"]))
        return mean, cov[count:, count:] - gain @ cov[:count, count:]


dense = cache(Dense)
