"""The checks of a fit against its data, each with a verdict in plain words.

A check fails if a departure is both significant and large enough to matter: with many rows, every
model is detectably wrong.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca.checks import remedies, statistics
from bayes_srgca.checks.centiles import scan_centiles
from bayes_srgca.checks.groups import Groups, age_groups, bins, predictor_groups
from bayes_srgca.checks.leaving import leaving
from bayes_srgca.checks.modes import second_mode
from bayes_srgca.checks.outliers import outliers
from bayes_srgca.checks.q_statistics import q_statistics
from bayes_srgca.checks.replicates import MIN_ROWS, replicate
from bayes_srgca.checks.shape import shape
from bayes_srgca.checks.sites import sites
from bayes_srgca.checks.statistics import ALPHA, CENTILE_ALPHA, Cell, Statistic, most_unusual
from bayes_srgca.checks.table import COLUMNS, Verdict, VerdictTable
from bayes_srgca.checks.windows import ALL_GROUPS, Stretch, Window, age_table
from bayes_srgca.errors import InputError
from bayes_srgca.results.state import State

#: The smallest effects that fail: in SDs, in log σ, and in the two L-moment ratios. Each moves the
#: 3rd or 97th centile by roughly a tenth to a fifth of an SD.
_MIN_SHIFT, _MIN_LOG_RATIO, _MIN_SKEWNESS, _MIN_KURTOSIS = 0.1, 0.1, 0.03, 0.02
#: A correlation that is missed by less explains about 2% of the next residual's variance.
_MIN_CORRELATION = 0.15
#: The verdict on the centiles spells out this many stretches; `failed_ages` has all.
_NAMED_STRETCHES = 3
#: The outer centiles that a verdict quotes. Tails show further out than a skew does.
_SKEWNESS_PROB, _TAILS_PROB = 0.03, 0.01
_ALL = "the data as a whole"


def require_rows(count: int) -> None:
    """Refuse a table that is too small to check."""
    if count < MIN_ROWS:
        raise InputError(f"The checks need {MIN_ROWS} rows or more; the fit has {count}.")


def check(state: State, seed: int | None, groups: object = None) -> pd.DataFrame:
    """Return the table that `Inspection.check` describes."""
    checks = _Checks(state, seed)
    found = {"mean": checks.mean(), "sigma": checks.sigma()}
    if state.spec.subject:
        found["spread"] = checks.spread()
    for name, row in {"skewness": checks.skewness(), "tails": checks.tails()}.items():
        if not row.passed and not all(earlier.passed for earlier in found.values()):
            row = row._replace(verdict=f"{row.verdict} {remedies.ABOVE}")
        found[name] = row
    if state.spec.time:
        found["centiles"] = _centiles(state, seed, all(row.passed for row in found.values()))
    found = _with_leaving(state, found)
    if state.rows.design.nonnegative.any() or state.rows.design.mean.turns:
        found["shape"] = shape(state, seed)
    if site := state.spec.site:
        found["sites"] = sites(state.spec, site.column, checks.data)
    if len(checks.pairs) >= MIN_ROWS:
        found["correlation"] = checks.correlation()
    if modes := second_mode(state, seed):
        found["modes"] = modes
    found["outliers"] = outliers(state, checks.data)
    rows = [row[: len(COLUMNS)] for row in found.values()]
    table = VerdictTable(rows, pd.Index(list(found), name="check"), COLUMNS)
    table.forecast_only = [name for name, row in found.items() if row.forecast_only]
    table.failed_ages = age_table(state, [each for row in found.values() for each in row.stretches])
    table.q_statistics = q_statistics(state, checks.data, groups, seed)
    return table


def _with_leaving(state: State, found: dict[str, Verdict]) -> dict[str, Verdict]:
    """Where subjects left by size, the rows that remain are no sample of a joint fit's chart."""
    failed = [name for name, row in found.items() if not (row.passed or row.forecast_only)]
    joint = state.spec.correlation and not state.spec.correlation.call.staged
    if not (failed and joint and (left := leaving(state)) and left.by_size):
        return found
    words = remedies.for_leaving(left.left, left.subjects)
    return found | {n: found[n]._replace(verdict=f"{found[n].verdict} {words}") for n in failed}


def _centiles(state: State, seed: int | None, first_failure: bool) -> Verdict:
    p_value, stretches = scan_centiles(state, seed)
    if not stretches:
        return Verdict.of_pass(
            p_value, "No sign that a centile is wrong at any age.", CENTILE_ALPHA
        )
    words = [each.verdict for each in stretches[:_NAMED_STRETCHES]]
    if more := len(stretches) - len(words):
        words.append(f"{more:,} more {'stretch fails' if more == 1 else 'stretches fail'}.")
    words.append(remedies.for_centiles(state.spec) if first_failure else remedies.ABOVE)
    return Verdict(False, p_value, " ".join(words), stretches=tuple(stretches))


class _Checks:
    """The checks that compare a statistic of the scores with its simulated values."""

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
        self._prediction = "what earlier visits predict" if serial else "the subjects' own curves"
        self.pairs = np.column_stack([order[:-1], order[1:]])[follows]

    def mean(self) -> Verdict:
        def describe(cell: Cell) -> str:
            curve = self._prediction if cell.of_residuals else "the median curve"
            return (
                f"For {cell.where}, measurements lie {abs(cell.excess):.2f} SDs "
                f"{'above' if cell.excess > 0 else 'below'} {curve} on average. "
                + remedies.for_mean(self.spec)
            )

        found = self._both(statistics.location, self.groups)
        return self._verdict(
            found, _MIN_SHIFT, "No sign that the mean curve misses the data.", describe
        )

    def sigma(self) -> Verdict:
        def describe(cell: Cell) -> str:
            advice = remedies.for_sigma(self.spec)
            what = "The SD of a step between visits" if self.spec.correlation else "σ"
            return (
                f"{what} is too {'small' if cell.excess > 0 else 'large'} for {cell.where}: "
                f"residuals are {np.exp(cell.excess):.2g} times the size that it implies. " + advice
            )

        groups = self.groups | bins(self.data.fitted.conditional, "fitted values")
        found = self.data.cells(statistics.log_size, groups, of_residuals=True)
        return self._verdict(
            found, _MIN_LOG_RATIO, "No sign that σ misses the residuals' size.", describe
        )

    def spread(self) -> Verdict:
        def describe(cell: Cell) -> str:
            return (
                f"The centiles are too {'close together' if cell.excess > 0 else 'far apart'} for "
                f"{cell.where}: measurements spread {np.exp(cell.excess):.2g} times as widely as "
                f"they imply. {remedies.for_spread(self.spec)}"
            )

        found = self.data.cells(statistics.log_size, self.groups)
        if_passed = "No sign that the centiles are too close together or too far apart."
        return self._verdict(found, _MIN_LOG_RATIO, if_passed, describe)

    def skewness(self) -> Verdict:
        def describe(cell: Cell) -> str:
            side = "right" if cell.excess > 0 else "left"
            advice = remedies.for_skewness(self.spec, cell.excess > 0)
            if cell.of_residuals and self.spec.correlation and self.spec.shapes:
                advice = remedies.FOR_STEPS
            elif not (self.spec.shapes or (cell.of_residuals and self.spec.correlation)):
                advice = (
                    f"{remedies.transform_advice(self.state, self.data, cell)} {advice}".lstrip()
                )
            return f"{self._shape(cell, f'are skewed to the {side}', _SKEWNESS_PROB)} {advice}"

        found = self._both(statistics.l_skewness, self.ages)
        return self._verdict(found, _MIN_SKEWNESS, "No sign of skewness.", describe)

    def tails(self) -> Verdict:
        def describe(cell: Cell) -> str:
            weight = "heavier" if cell.excess > 0 else "lighter"
            shape = self._shape(cell, f"have {weight} tails than the model's", _TAILS_PROB)
            if cell.of_residuals and self.spec.correlation and self.spec.distribution.curve_for(4):
                return f"{shape} {remedies.FOR_STEPS}"
            return f"{shape} {remedies.for_tails(self.spec, cell.excess > 0)}"

        found = self._both(statistics.l_kurtosis, {_ALL: self.ages[_ALL]})
        return self._verdict(found, _MIN_KURTOSIS, "No sign of heavy or light tails.", describe)

    def correlation(self) -> Verdict:
        def describe(cell: Cell) -> str:
            return (
                f"Residuals at successive visits correlate at {cell.values[0]:.2f}, where the "
                f"model implies {cell.values[1:].mean():.2f}. Forecasts and z-scores given a "
                "history are then miscalibrated, and bands can be too narrow. "
                + remedies.for_correlation(self.spec, cell.excess)
            )

        pairs = self.data.residuals[:, self.pairs.T]
        values = self.data.apply(statistics.correlation, pairs, self.pairs[:, 0])
        found = [Cell(_ALL, self.pairs, values, True)]
        source = "model" if self.spec.correlation else "random effects"
        if_passed = f"No sign of correlation between visits beyond that of the {source}."
        return self._verdict(found, _MIN_CORRELATION, if_passed, describe)

    def _both(self, statistic: Statistic, groups: Groups) -> list[Cell]:
        """Apply `statistic` to the z-scores, and to the residuals where those differ."""
        found = self.data.cells(statistic, groups)
        if self.spec.subject:
            found += self.data.cells(statistic, groups, of_residuals=True)
        return found

    def _shape(self, cell: Cell, fault: str, tail: float) -> str:
        z, weight = self.data.z[0, cell.rows], self.data.design.observations[cell.rows].weight
        below, above = statistics.location(np.array([z, -z]) < ndtri(tail), weight)
        shares = (
            f"{below:.1%} lie below the {tail:.0%} curve and {above:.1%} above the "
            f"{1 - tail:.0%} curve"
        )
        if cell.of_residuals and self.spec.correlation:
            return f"For {cell.where}, residuals about {self._prediction} {fault}."
        if cell.of_residuals:
            return (
                f"For {cell.where}, residuals about {self._prediction} {fault}, so the outer "
                f"quantiles of forecasts are wrong, and outer centiles may be: {shares}."
            )
        return f"For {cell.where}, measurements {fault}, so the outer centiles are wrong: {shares}."

    def _verdict(
        self, found: list[Cell], min_effect: float, if_passed: str, describe: Callable[[Cell], str]
    ) -> Verdict:
        p_value, cell = most_unusual(found, min_effect, ALPHA)
        if cell is None:
            return Verdict.of_pass(p_value, if_passed)
        words = describe(cell)
        if cell.of_residuals and self.spec.correlation:
            return Verdict(False, p_value, f"{words} {remedies.FORECASTS}", forecast_only=True)
        if cell.where == _ALL or cell.where not in self.ages:
            return Verdict(False, p_value, words)
        times = self.data.table[self.spec.time].to_numpy()[cell.rows]
        window = Window(str(self.spec.time), ALL_GROUPS, times.min(), times.max())
        return Verdict(False, p_value, words, stretches=(Stretch(window, words),))
