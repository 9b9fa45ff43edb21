"""A test of the centiles themselves: the rows beyond each, counted in sliding windows.

Each count has a binomial deviance. The data's largest is ranked among the largest of simulated data
sets, which allows for the search, as in Kulldorff's scan statistic, and for repeated visits.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri, rel_entr

from bayes_srgca._types import Floats
from bayes_srgca.checks.groups import between
from bayes_srgca.checks.replicates import MIN_ROWS, SIMULATIONS, generator
from bayes_srgca.checks.statistics import CENTILE_ALPHA
from bayes_srgca.checks.surveys import cluster_effects, design_variance, replicate_weights
from bayes_srgca.checks.windows import ALL_GROUPS, Stretch, Windows, age_table, chart_columns
from bayes_srgca.core.simulate import simulator
from bayes_srgca.design.columns import label
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.state import State, point_estimate

_CENTILES = ("3rd", "10th", "25th", "50th", "75th", "90th", "97th")
#: The share below each centile, and last that of both tails together, which shows a wrong spread.
_PROBS = np.array([*(int(name[:-2]) / 100 for name in _CENTILES), 0.06])
_Z, _MEDIAN, _BOTH = ndtri(_PROBS[:-1]), _CENTILES.index("50th"), len(_CENTILES)
#: The smallest error of a centile that fails, in SDs: 4.6% or 1.9% then lie below the 3rd.
_MIN_SHIFT = 0.2
#: Simulations that estimate each window's design effect. Its error costs only power, as the data
#: and the simulations are divided by the same estimate.
_PILOT_SIMULATIONS = 40
#: Simulation stops once so many data sets are as extreme as the real one (Besag and Clifford).
#: The p-value is then above `CENTILE_ALPHA`.
_ENOUGH_EXCEEDANCES = 10


def failed_ages(state: State, seed: int | None = 0) -> pd.DataFrame:
    """Return a row for each stretch of time in which a centile fails.

    The columns are those of the chart's groups, ``start``, ``end`` and ``verdict``. There is no row
    if the test passes, or if the fit cannot be checked.
    """
    data, time = state.data, state.spec.time
    if data is None or len(data) < MIN_ROWS or time is None or state.kind == "prior":
        return age_table(state, [])
    return age_table(state, scan_centiles(state, seed)[1])


def scan_centiles(state: State, seed: int | None) -> tuple[float, list[Stretch]]:
    """Return the p-value, and the stretches that fail, worst first. The model must have a time."""
    scan = _Scan(state, generator(seed))
    shares, deviances, simulated = scan.deviances()
    largest: list[float] = []
    exceedances, worst = 0, deviances.max()
    while len(largest) < SIMULATIONS and exceedances < _ENOUGH_EXCEEDANCES:
        largest.append(simulated().max())
        exceedances += bool(largest[-1] >= worst)
    if exceedances == _ENOUGH_EXCEEDANCES:
        return _ENOUGH_EXCEEDANCES / len(largest), []

    as_large = SIMULATIONS - np.searchsorted(np.sort(largest), deviances)
    p_values = (1 + as_large) / (1 + SIMULATIONS)
    sides = 1 + (np.arange(len(_PROBS)) == _BOTH)
    shifts = np.abs(ndtri(shares / sides) - ndtri(_PROBS / sides))
    failing = deviances * (p_values <= CENTILE_ALPHA) * (shifts >= _MIN_SHIFT)
    stretches = []
    while failing.any():
        at, centile = map(int, np.unravel_index(failing.argmax(), failing.shape))
        stretches.append(Stretch(scan.windows[at], scan.verdict(at, centile, shares[at, centile])))
        failing[scan.windows.overlapping(scan.windows[at])] = 0
    return float(p_values.min()), stretches


class _Scan:
    """The fitted rows' counts in each window. Arrays have shape (windows, centiles)."""

    def __init__(self, state: State, rng: np.random.Generator) -> None:
        self.state, self.rng, self.design = state, rng, state.rows.design
        self.windows = Windows.of(state.spec, state.rows.table)
        self.reference = Reference(self.design, point_estimate(state))
        self.z = self.design.observations.scores(self.reference.row_scores, rng)[0]
        self.weight = self.design.observations.weight
        self.rows = self.windows.totals(0, 1)
        self.effective_rows = self.rows
        if self.weight is not None:  # Kish's effective size
            sums, squares = (self.windows.totals(0, 1, self.weight**power) for power in (1, 2))
            self.effective_rows = sums**2 / np.maximum(squares, np.finfo(float).tiny)

    def deviances(self) -> tuple[Floats, Floats, Callable[[], Floats]]:
        """Return the data's shares and deviances, and a function that simulates deviances."""
        shares, simulate = self._shares(self.z, self.weight), self._simulator()
        inflation, variance = np.ones(self.rows.shape), _PROBS * (1 - _PROBS) / self.effective_rows
        survey = self.design.observations.survey
        if survey or not self.design.independent:
            # Windows with many rows of each subject or cluster would otherwise give every maximum.
            pilot = sum((simulate() - _PROBS) ** 2 for _ in range(_PILOT_SIMULATIONS))
            ratios = pilot / _PILOT_SIMULATIONS / variance
            inflation = np.maximum(ratios.mean(axis=1, keepdims=True), 1.0)
        design_effect = inflation
        if survey:
            resampled = [self._shares(self.z, each) for each in replicate_weights(survey, self.rng)]
            ratios = design_variance(np.array(resampled), survey.df) / variance
            # A tail has too few rows to estimate its design effect, so the median's is a floor.
            design_effect = np.maximum(inflation, np.maximum(ratios, ratios[:, [_MEDIAN]]))
        found = self._deviance(shares) / design_effect
        return shares, found, lambda: self._deviance(simulate()) / inflation

    def verdict(self, at: int, centile: int, share: float) -> str:
        """Say what was counted in a window."""
        window, rows, nominal = self.windows[at], int(self.rows[at, 0]), _PROBS[centile]
        if centile == _BOTH:
            counted, where = np.abs(self.z) > _Z[-1], "outside the 3rd and 97th centiles"
        elif centile > _MEDIAN:
            counted, where = self.z > _Z[centile], f"above the {_CENTILES[centile]} centile"
            share, nominal = 1 - share, 1 - nominal
        else:
            counted, where = self.z <= _Z[centile], f"below the {_CENTILES[centile]} centile"
        count = int(self.windows.totals(1 * counted, 2)[at, 1])
        places = [f"{window.column} {between(window.start, window.end)}"]
        if window.group != ALL_GROUPS:
            row = self.state.rows.table.iloc[[int((self.windows.group == window.group).argmax())]]
            names = chart_columns(self.state.spec)
            places = [f"{name} {label(row[name].iloc[0])}" for name in names] + places
        return (
            f"For {', '.join(places)}, {count:,} of {rows:,} {'lies' if count == 1 else 'lie'} "
            f"{where}: "
            f"{share:.1%}{' by weight' * (self.weight is not None)}, where {nominal:.0%} should."
        )

    def _simulator(self) -> Callable[[], Floats]:
        """Return a function that gives the shares of a new simulated data set."""
        rng, correlated = self.rng, cluster_effects(self.design, self.z, self.rng)
        if self.design.independent:  # the simulator's scores would be standard normal
            return lambda: self._shares(correlated(rng.standard_normal(len(self.z))), self.weight)
        simulate = simulator(self.design, point_estimate(self.state))
        if self.design.index == "conditional":  # a score is an integral, so find the curves once
            curves = np.ascontiguousarray(self.reference.quantiles(_Z)[0].T)
            return lambda: self._shares(simulate(rng), self.weight, curves)
        score = self.reference.zscores
        return lambda: self._shares(correlated(score(simulate(rng))[0]), self.weight)

    def _shares(self, values: Floats, weight: Floats | None, curves: Floats = _Z) -> Floats:
        """Return the shares that `_PROBS` expects of `values`; NaN where there is no weight."""
        curves_below = (values > curves.reshape(len(_Z), -1)).sum(axis=0)
        running = self.windows.totals(curves_below, len(_Z) + 1, weight).cumsum(axis=1)
        below = running[:, :-1] / np.where(running[:, -1:] > 0, running[:, -1:], np.nan)
        return np.column_stack([below, (below[:, 0] + 1 - below[:, -1]).clip(0, 1)])

    def _deviance(self, shares: Floats) -> Floats:
        divergence = rel_entr(shares, _PROBS) + rel_entr(1 - shares, 1 - _PROBS)
        return 2 * self.effective_rows * np.nan_to_num(divergence)
