"""The checks of a fit against its data, each with a verdict in plain words.

A check fails if a departure is both clear and large enough to matter: with many rows, every
model is detectably wrong.
"""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_srgca._types import Floats
from bayes_srgca.checks import statistics
from bayes_srgca.checks.groups import Groups, age_groups, bins, predictor_groups
from bayes_srgca.checks.replicates import centre, replicate, z_and_residuals
from bayes_srgca.checks.statistics import Cell, Statistic, cells, most_unusual
from bayes_srgca.checks.transforms import transform_advice
from bayes_srgca.design.columns import label, row_name
from bayes_srgca.errors import InputError
from bayes_srgca.reference.state import State

#: There are at most seven checks, so a right model fails one in at most about 5% of data sets.
ALPHA = 0.05 / 7

# Each of the first four moves the 3rd or 97th centile by roughly a tenth to a fifth of an SD.
_LEAST_SHIFT, _LEAST_LOG_RATIO, _LEAST_SKEWNESS, _LEAST_KURTOSIS = 0.1, 0.1, 0.03, 0.02
_LEAST_CORRELATION = 0.15
_LEAST_ROWS = 10
_ALL = "the data as a whole"


class Verdict(NamedTuple):
    """A row of the table of checks."""

    passed: bool
    p_value: float
    verdict: str


def require_rows(count: int) -> None:
    """Refuse a table that is too small to check."""
    if count < _LEAST_ROWS:
        raise InputError(f"The checks need {_LEAST_ROWS} rows or more; the fit has {count}.")


def check(state: State, seed: int | None) -> pd.DataFrame:
    """Return the table that `Inspection.check` describes."""
    checks = _Checks(state, seed)
    found = {"mean": checks.mean(), "sigma": checks.sigma()}
    if state.spec.subject:
        found["spread"] = checks.spread()
    for name, row in {"skewness": checks.skewness(), "tails": checks.tails()}.items():
        if not row.passed and not all(earlier.passed for earlier in found.values()):
            caveat = " A failure above can cause this too."
            row = row._replace(verdict=row.verdict + caveat)
        found[name] = row
    if len(checks.pairs) >= _LEAST_ROWS:
        found["correlation"] = checks.correlation()
    found["outliers"] = _outliers(state)
    return _VerdictTable(found.values(), pd.Index(list(found), name="check"), Verdict._fields)


class _VerdictTable(pd.DataFrame):
    """A frame that shows its sentences whole; pandas would cut them at 50 characters."""

    def __repr__(self) -> str:
        if tuple(self.columns) != Verdict._fields:
            return super().__repr__()
        return "\n".join(
            textwrap.fill(
                f"{name:<12}{'passed' if passed else 'FAILED'}  p={p_value:<8.2g}{verdict}",
                100,
                subsequent_indent=" " * 30,
            )
            for name, passed, p_value, verdict in self.itertuples()
        )

    def _repr_html_(self) -> str:
        return self.to_html(float_format="{:.2g}".format)


class _Checks:
    """The checks that rest on simulation."""

    def __init__(self, state: State, seed: int | None) -> None:
        require_rows(len(state.fitted_data))
        self.state, self.spec, self.data = state, state.spec, replicate(state, seed)
        table, subject = self.data.table, self.data.design.subject
        self.ages = {_ALL: np.arange(len(table))} | age_groups(self.spec, table)
        self.groups = self.ages | predictor_groups(self.spec, table)
        times = table[self.spec.time].to_numpy() if self.spec.time else np.zeros(len(table))
        order = np.lexsort((times, subject))
        follows = (np.diff(subject[order]) == 0) & (np.diff(times[order]) > 0)
        self.pairs = np.column_stack([order[:-1], order[1:]])[follows]

    def mean(self) -> Verdict:
        def blame(cell: Cell) -> str:
            curve = "their subjects' own curves" if cell.own_curve else "the median curve"
            return (
                f"For {cell.where}, measurements lie {abs(cell.excess):.2f} SDs "
                f"{'above' if cell.excess > 0 else 'below'} {curve} on average. Give the mean a "
                "higher df or another shape; a wrong σ can also pull it away."
            )

        found = self._both(statistics.location, self.groups)
        return _judge(found, _LEAST_SHIFT, "No sign that the mean curve misses the data.", blame)

    def sigma(self) -> Verdict:
        def blame(cell: Cell) -> str:
            advice = (
                "Let σ vary: give sigma= an s() of time or of the mean."
                if self.spec.sigma.index == "none"
                else "Try a higher df, another shape or index, or by= for σ."
            )
            return (
                f"σ is too {'small' if cell.excess > 0 else 'large'} for {cell.where}: residuals "
                f"are {np.exp(cell.excess):.2g} times the size that it implies. {advice}"
            )

        groups = self.groups | bins(self.data.fitted.conditional, "fitted values")
        found = cells(statistics.log_size, self.data.residuals, groups)
        return _judge(found, _LEAST_LOG_RATIO, "No sign that σ misses the residuals' size.", blame)

    def spread(self) -> Verdict:
        def blame(cell: Cell) -> str:
            return (
                f"The centiles are too {'close together' if cell.excess > 0 else 'far apart'} for "
                f"{cell.where}: measurements spread {np.exp(cell.excess):.2g} times as widely as "
                "they imply. Mend σ if it fails too, or try other random effects or a log scale."
            )

        found = cells(statistics.log_size, self.data.z, self.groups)
        fine = "No sign that the centiles are too close together or too far apart."
        return _judge(found, _LEAST_LOG_RATIO, fine, blame)

    def skewness(self) -> Verdict:
        def blame(cell: Cell) -> str:
            side = "right" if cell.excess > 0 else "left"
            advice = transform_advice(self.state, self.data, cell)
            return f"{self._shape(cell, f'are skewed to the {side}', 0.03)} {advice}"

        found = self._both(statistics.l_skewness, self.ages)
        return _judge(found, _LEAST_SKEWNESS, "No sign of skewness.", blame)

    def tails(self) -> Verdict:
        def blame(cell: Cell) -> str:
            weight = "heavier" if cell.excess > 0 else "lighter"
            shape = self._shape(cell, f"have {weight} tails than the model's", 0.01)
            return f"{shape} Look for errors in the data, and for a group that the model lacks."

        found = self._both(statistics.l_kurtosis, {_ALL: self.ages[_ALL]})
        return _judge(found, _LEAST_KURTOSIS, "No sign of heavy or light tails.", blame)

    def correlation(self) -> Verdict:
        def blame(cell: Cell) -> str:
            return (
                f"Residuals at successive visits correlate at {cell.values[0]:.2f}, where the "
                f"model implies {cell.values[1:].mean():.2f}. Forecasts and z-scores given a "
                "history are then miscalibrated, and bands can be too narrow. Try more random "
                f"effects, such as ({self.spec.time} | {self.spec.subject})."
            )

        first, second = (self.data.residuals[:, rows] for rows in self.pairs.T)
        sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
        found = [Cell(_ALL, self.pairs, (first * second).sum(axis=1) / sizes)]
        fine = "No sign of correlation between visits beyond that of the random effects."
        return _judge(found, _LEAST_CORRELATION, fine, blame)

    def _both(self, statistic: Statistic, groups: Groups) -> list[Cell]:
        """Apply `statistic` to the z-scores, and to the residuals where those differ."""
        found = cells(statistic, self.data.z, groups)
        if self.spec.subject:
            found += cells(statistic, self.data.residuals, groups, own_curve=True)
        return found

    def _shape(self, cell: Cell, fault: str, tail: float) -> str:
        z = self.data.z[0, cell.rows]
        shares = (
            f"{np.mean(z < ndtri(tail)):.1%} lie below the {tail:.0%} curve and "
            f"{np.mean(z > -ndtri(tail)):.1%} above the {1 - tail:.0%} curve"
        )
        if cell.own_curve:
            return (
                f"For {cell.where}, residuals about the subjects' own curves {fault}, so the outer "
                f"quantiles of forecasts are wrong, and outer centiles may be: {shares}."
            )
        return f"For {cell.where}, measurements {fault}, so the outer centiles are wrong: {shares}."


def _judge(found: list[Cell], least: float, fine: str, blame: Callable[[Cell], str]) -> Verdict:
    p_value, cell = most_unusual(found, least, ALPHA)
    if cell is not None:
        return Verdict(False, p_value, blame(cell))
    small = "There is a departure, but it is too small to matter for the centiles."
    return Verdict(True, p_value, small if p_value <= ALPHA else fine)


def _outliers(state: State) -> Verdict:
    """Test the farthest of all the rows, by Bonferroni's bound."""
    rows, subject = state.rows, state.spec.subject
    sizes: Floats = np.abs(z_and_residuals(rows.design, centre(state))).max(axis=0)
    p_values = np.minimum(2 * ndtr(-sizes) * len(sizes) * (2 if subject else 1), 1.0)
    worst, count = int(sizes.argmax()), int((p_values <= ALPHA).sum())
    if not count:
        return Verdict(True, float(p_values[worst]), "No row lies implausibly far out.")
    names = [name for name in (subject, state.spec.time, state.spec.response.column) if name]
    facts = ", ".join(f"{name} {label(rows.table[name].iloc[worst])}" for name in names)
    return Verdict(
        False,
        float(p_values[worst]),
        f"{count:,} of {len(sizes):,} rows {'lies' if count == 1 else 'lie'} implausibly far out. "
        f"The farthest, by {sizes[worst]:.1f} SDs, is {row_name(rows.table.index, worst)} "
        f"({facts}). Check such rows in zscores() and residuals(): they widen the centiles.",
    )
