"""The checks of a fit against its data, each with a verdict in plain words.

A check fails if a departure is both clear and large enough to matter: with many rows, every
model is detectably wrong.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_srgca._types import Floats
from bayes_srgca.checks import remedies, statistics
from bayes_srgca.checks.groups import Groups, age_groups, bins, predictor_groups
from bayes_srgca.checks.q_statistics import q_statistics
from bayes_srgca.checks.replicates import centre, replicate, scorer
from bayes_srgca.checks.statistics import Cell, Statistic, cells, most_unusual
from bayes_srgca.checks.table import COLUMNS, Verdict, VerdictTable
from bayes_srgca.checks.transforms import transform_advice
from bayes_srgca.checks.wild import wild_values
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
_FORECASTS = " This bears on forecasts and on scores given a history, more than on the chart."


def require_rows(count: int) -> None:
    """Refuse a table that is too small to check."""
    if count < _LEAST_ROWS:
        raise InputError(f"The checks need {_LEAST_ROWS} rows or more; the fit has {count}.")


def check(state: State, seed: int | None, groups: object = None) -> pd.DataFrame:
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
    z, residuals = scorer(state.rows.design, centre(state))(state.rows.design.y)
    found["outliers"] = _outliers(state, z, residuals)
    rows = [row[: len(COLUMNS)] for row in found.values()]
    table = VerdictTable(rows, pd.Index(list(found), name="check"), COLUMNS)
    table.forecast_only = [name for name, row in found.items() if row.forecast_only]
    table.q_statistics = q_statistics(state, z, checks.data, groups)
    return table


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
        serial = self.spec.correlation is not None
        self._own = "what earlier visits predict" if serial else "the subjects' own curves"
        self.pairs = np.column_stack([order[:-1], order[1:]])[follows]

    def mean(self) -> Verdict:
        def blame(cell: Cell) -> str:
            curve = self._own if cell.own_curve else "the median curve"
            return (
                f"For {cell.where}, measurements lie {abs(cell.excess):.2f} SDs "
                f"{'above' if cell.excess > 0 else 'below'} {curve} on average. "
                + remedies.for_mean(self.spec)
            )

        found = self._both(statistics.location, self.groups)
        return self._judge(
            found, _LEAST_SHIFT, "No sign that the mean curve misses the data.", blame
        )

    def sigma(self) -> Verdict:
        def blame(cell: Cell) -> str:
            advice = remedies.for_sigma(self.spec)
            what = "The SD of a step between visits" if self.spec.correlation else "σ"
            return (
                f"{what} is too {'small' if cell.excess > 0 else 'large'} for {cell.where}: "
                f"residuals are {np.exp(cell.excess):.2g} times the size that it implies. " + advice
            )

        groups = self.groups | bins(self.data.fitted.conditional, "fitted values")
        found = cells(statistics.log_size, self.data.residuals, groups, own_curve=True)
        return self._judge(
            found, _LEAST_LOG_RATIO, "No sign that σ misses the residuals' size.", blame
        )

    def spread(self) -> Verdict:
        def blame(cell: Cell) -> str:
            return (
                f"The centiles are too {'close together' if cell.excess > 0 else 'far apart'} for "
                f"{cell.where}: measurements spread {np.exp(cell.excess):.2g} times as widely as "
                "they imply. Mend σ if it fails too, or try other random effects or a log scale."
            )

        found = cells(statistics.log_size, self.data.z, self.groups)
        fine = "No sign that the centiles are too close together or too far apart."
        return self._judge(found, _LEAST_LOG_RATIO, fine, blame)

    def skewness(self) -> Verdict:
        def blame(cell: Cell) -> str:
            side = "right" if cell.excess > 0 else "left"
            advice = remedies.for_skewness(self.spec)
            if cell.own_curve and self.spec.correlation and self.spec.shapes:
                advice = remedies.FOR_STEPS
            elif not (self.spec.shapes or (cell.own_curve and self.spec.correlation)):
                advice = f"{transform_advice(self.state, self.data, cell)} {advice}"
            return f"{self._shape(cell, f'are skewed to the {side}', 0.03)} {advice}"

        found = self._both(statistics.l_skewness, self.ages)
        return self._judge(found, _LEAST_SKEWNESS, "No sign of skewness.", blame)

    def tails(self) -> Verdict:
        def blame(cell: Cell) -> str:
            weight = "heavier" if cell.excess > 0 else "lighter"
            shape = self._shape(cell, f"have {weight} tails than the model's", 0.01)
            if cell.own_curve and self.spec.correlation and "tails" in self.spec.shapes:
                return f"{shape} {remedies.FOR_STEPS}"
            return f"{shape} {remedies.for_tails(self.spec, cell.excess > 0)}"

        found = self._both(statistics.l_kurtosis, {_ALL: self.ages[_ALL]})
        return self._judge(found, _LEAST_KURTOSIS, "No sign of heavy or light tails.", blame)

    def correlation(self) -> Verdict:
        def blame(cell: Cell) -> str:
            return (
                f"Residuals at successive visits correlate at {cell.values[0]:.2f}, where the "
                f"model implies {cell.values[1:].mean():.2f}. Forecasts and z-scores given a "
                "history are then miscalibrated, and bands can be too narrow. "
                + remedies.for_correlation(self.spec, cell.excess)
            )

        first, second = (self.data.residuals[:, rows] for rows in self.pairs.T)
        sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
        found = [Cell(_ALL, self.pairs, (first * second).sum(axis=1) / sizes, True)]
        source = "model" if self.spec.correlation else "random effects"
        fine = f"No sign of correlation between visits beyond that of the {source}."
        return self._judge(found, _LEAST_CORRELATION, fine, blame)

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
        if cell.own_curve and self.spec.correlation:
            return f"For {cell.where}, residuals about {self._own} {fault}."
        if cell.own_curve:
            return (
                f"For {cell.where}, residuals about {self._own} {fault}, so the outer "
                f"quantiles of forecasts are wrong, and outer centiles may be: {shares}."
            )
        return f"For {cell.where}, measurements {fault}, so the outer centiles are wrong: {shares}."

    def _judge(
        self, found: list[Cell], least: float, fine: str, blame: Callable[[Cell], str]
    ) -> Verdict:
        p_value, cell = most_unusual(found, least, ALPHA)
        if cell is None:
            small = "There is a departure, but it is too small to matter for the centiles."
            return Verdict(True, p_value, small if p_value <= ALPHA else fine)
        steps = cell.own_curve and self.spec.correlation is not None
        return Verdict(False, p_value, blame(cell) + _FORECASTS * steps, steps)


def _outliers(state: State, z: Floats, residuals: Floats) -> Verdict:
    """Test the farthest of all the rows, by Bonferroni's bound, and look for wild values."""
    rows, subject = state.rows, state.spec.subject
    sizes, tests = np.maximum(np.abs(z), np.abs(residuals)), len(z) * (2 if subject else 1)
    p_values = np.minimum(2 * ndtr(-sizes) * tests, 1.0)
    worst, count = int(sizes.argmax()), int((p_values <= ALPHA).sum())
    # Heavy tails, or a curve that reaches out to it, can give a wild value an ordinary score.
    wild = wild_values(state.spec, rows)
    if wild and not count:
        return Verdict(False, float(p_values[worst]), " ".join(wild))
    if not count:
        return Verdict(True, float(p_values[worst]), "No row lies implausibly far out.")
    names = [name for name in (subject, state.spec.time, state.spec.response.column) if name]
    facts = ", ".join(f"{name} {label(rows.table[name].iloc[worst])}" for name in names)
    found = (
        f"{count:,} of {len(sizes):,} rows {'lies' if count == 1 else 'lie'} implausibly far out. "
        f"The farthest, by {sizes[worst]:.1f} SDs, is {row_name(rows.table.index, worst)} "
        f"({facts})."
    )
    if state.spec.correlation and not wild and 2 * ndtr(-np.abs(z).max()) * tests > ALPHA:
        advice = "It is far from what the subject's earlier visits predict: check those too."
        return Verdict(False, float(p_values[worst]), f"{found} {advice}{_FORECASTS}", True)
    advice = "Check such rows in zscores() and residuals(): they widen the centiles."
    advice += "".join(f" {each}" for each in wild) or remedies.for_outliers(state.spec)
    return Verdict(False, float(p_values[worst]), f"{found} {advice}")
