"""Where the data were: the default grid, and the test for extrapolation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import Level, label, read_categories, row_name
from bayes_srgca.design.covariates import Envelope, Trend, measure_envelope, measure_trend
from bayes_srgca.errors import DataWarning, InputError, warn

MAX_GROUPS = 100
GRID_POINTS = 41
#: A default table has every time that was seen, if they are this few; else so many round ones.
_FEW_TIMES, _ROUND_TIMES = 100, 60
_MAX_AGES = 10_000
#: A group with fewer rows takes its covariates' trends from all rows.
_LEAST_GROUP_ROWS = 100
#: A level that only shifts the curves may be used this share of all time beyond its own rows, and
#: this many of the average gaps between them.
_LEVEL_MARGIN, _LEVEL_GAPS = 0.05, 5
_MOST_PAIRED = 10  # numeric predictors, whose pairs each get an envelope


@dataclass(frozen=True)
class Extent:
    """The ranges and groups of the fitted rows.

    Attributes
    ----------
    time : str or None
        The column along which curves are drawn.
    ranges : dict
        The least and greatest value of each numeric predictor.
    typical : dict
        The median of each numeric covariate, at which the grid holds it unless it has a trend.
    groups : tuple of dict
        The combinations seen of the categorical and two-valued predictors; empty if too many.
    spans : dict
        For each column whose levels have their own curves, or were seen over only a part of the
        time, each level's range of time.
    trends : tuple of dict
        For each group, the trend of each covariate that follows time.
    envelopes : tuple of Envelope
    times : tuple of float
        The times that were seen, if they are few and rows share them.
    """

    time: str | None
    ranges: dict[str, tuple[float, float]]
    typical: dict[str, float]
    groups: tuple[dict[str, Level], ...]
    spans: dict[str, dict[str, tuple[float, float]]]
    trends: tuple[dict[str, Trend], ...] = ()
    envelopes: tuple[Envelope, ...] = ()
    times: tuple[float, ...] = ()

    @property
    def moving(self) -> list[str]:
        """The covariates whose typical value changes with time."""
        return [name for name in self.typical if any(name in each for each in self.trends)]

    def rows_at(self, group: int, times: Floats) -> pd.DataFrame:
        """Return a group's rows at `times`, with each covariate at its typical value there."""
        trends = self.trends[group] if self.trends else {}
        moving = {name: np.interp(times, *trend) for name, trend in trends.items()}
        return pd.DataFrame(self.groups[group] | {str(self.time): times} | self.typical | moving)

    def rows_within(self, times: Floats) -> pd.DataFrame:
        """Return each group's rows at those `times` that lie within its range."""
        spans = map(self.span, self.groups)
        parts = [
            self.rows_at(at, times[(times >= a) & (times <= b)]) for at, (a, b) in enumerate(spans)
        ]
        return pd.concat(parts, ignore_index=True)

    def asked_rows(self, ages: Floats) -> pd.DataFrame:
        """Do as `rows_within` for a user's `ages`, and say if the tables lack any."""
        if self.time is None:
            raise InputError("ages are given, but the model has no age.")
        rows, (low, high) = self.rows_within(ages), self.ranges[self.time]
        words = f"{self.time!r} runs from {low:g} to {high:g} in the fitted rows"
        if not len(rows):
            raise InputError(f"None of the ages lies within the data: {words}.")
        if lacking := len(ages) * len(self.groups) - len(rows):
            warn(
                f"The tables lack {lacking:,} rows, at ages beyond their group's data: {words}.",
                DataWarning,
            )
        return rows

    def table_rows(self, dense: bool = False) -> pd.DataFrame:
        """Return a table's default rows: at the times seen if they are few, else at round ones.

        `dense` rows are for interpolation: they have both, and the exact ends of each range.
        """
        if self.time is None or not self.groups:
            return self.grid()
        low, high = self.ranges[self.time]
        least = (high - low or 1.0) / _ROUND_TIMES
        digits = -math.floor(math.log10(least))
        step = min(k for k in (1, 2, 5, 10) if k == 10 or k >= least * 10.0**digits) / 10.0**digits
        rounded = np.round(np.arange(low // step, high // step + 2) * step, digits)
        parts = []
        for at, (start, end) in enumerate(map(self.span, self.groups)):
            inward = np.ceil(np.round(np.array([start, -end]) * 10.0 ** (digits + 1), 6))
            ends = np.round(inward * [1, -1] / 10.0 ** (digits + 1), digits + 1).clip(start, end)
            kinds: list[Any] = (
                [self.times, [start, end], rounded] if dense else [self.times or [*rounded, *ends]]
            )
            times = np.empty(0)
            for more in map(np.unique, kinds):
                apart = np.abs(more[:, None] - times).min(axis=1, initial=np.inf) > 1e-9 * step
                apart &= np.diff(more, prepend=-np.inf) > 1e-9 * step
                times = np.append(times, more[apart & (more >= start) & (more <= end)])
            parts.append(self.rows_at(at, np.sort(times) + 0.0))
        return pd.concat(parts, ignore_index=True)

    def span(self, group: dict[str, Level]) -> tuple[float, float]:
        """Return a group's range of time."""
        spans = [levels[label(group[column])] for column, levels in self.spans.items()]
        lows, highs = zip(self.ranges[str(self.time)], *spans, strict=True)
        return max(lows), min(highs)

    def grid(self, knots: Sequence[float] = (), density: int = 1) -> pd.DataFrame:
        """Return rows over each group's range of time, with the `knots` among them.

        Each step is cut into `density` equal ones.
        """
        if not self.groups:
            raise InputError(
                f"The data have more than {MAX_GROUPS} groups, too many for a default grid. "
                "Pass the rows that you want as new=."
            )
        if self.time is None:
            return pd.DataFrame([group | self.typical for group in self.groups])
        parts = []
        for at, group in enumerate(self.groups):
            low, high = self.span(group)
            # Even steps between knots put more points where quantile knots found more data.
            inner = [knot for knot in sorted(set(knots)) if low < knot < high]
            parts.append(self.rows_at(at, _fill([low, *inner, high], density)))
        return pd.concat(parts, ignore_index=True)

    def warn_if_beyond(self, rows: pd.DataFrame) -> None:
        """Give one warning if any of the complete `rows` lies where no fitted row was."""
        tests = [(name, "", np.ones(len(rows), bool), span) for name, span in self.ranges.items()]
        for column, levels in self.spans.items():
            given = read_categories(rows[column])
            for code, name in enumerate(map(label, given.categories)):
                where = f" for {column} {name}"
                if name in levels:
                    tests.append((str(self.time), where, given.codes == code, levels[name]))
        for name, where, applies, (low, high) in tests:
            values, slack = rows[name].to_numpy(), 1e-9 * (high - low)
            beyond = applies & ((values < low - slack) | (values > high + slack))
            if beyond.any():
                position = int(beyond.argmax())
                warn(
                    f"{name!r} is beyond the fitted range{where}, {low:g} to {high:g}, in "
                    f"{beyond.sum():,} of {len(rows):,} rows (first: {values[position]:g} in "
                    f"{row_name(rows.index, position)}). These results are extrapolated: past its "
                    "boundary a mean spline goes on as a straight line, and σ stays constant.",
                    DataWarning,
                )
                return
        self._warn_if_unseen(rows)

    def _warn_if_unseen(self, rows: pd.DataFrame) -> None:
        tests = [
            ([each.along, each.column], each.outside(*rows[[each.along, each.column]].to_numpy().T))
            for each in self.envelopes
        ]
        names = [name for name in next(iter(self.groups), {}) if name not in self.ranges]
        if len(names) > 1 and len(rows):
            seen = {tuple(label(group[name]) for name in names) for group in self.groups}
            parts = rows.groupby([rows[name].to_numpy() for name in names]).indices
            unseen = [at for key, at in parts.items() if tuple(map(label, key)) not in seen]
            tests.append((names, np.isin(np.arange(len(rows)), np.concatenate([[], *unseen]))))
        for names, outside in tests:
            if outside.any():
                at = int(outside.argmax())
                values = " with ".join(f"{name} {_shown(rows[name].iloc[at])}" for name in names)
                warn(
                    f"No fitted row was near {values}, as in {row_name(rows.index, at)} "
                    f"({outside.sum():,} of {len(rows):,} rows are like that). Results for such a "
                    "combination are extrapolated, and their bands do not allow for it.",
                    DataWarning,
                )
                return


def read_ages(ages: object) -> Floats:
    """Return a list of ages, or those of a text ``first:last:step``, in order."""
    try:
        if isinstance(ages, str):
            first, last, step = map(float, ages.split(":"))
            count = min(math.floor((last - first) / step + 1e-9), _MAX_AGES) + 1
            values = np.round(first + step * np.arange(count), 12)
        else:
            values = np.array(ages, dtype=float, ndmin=1)
    except (TypeError, ValueError, ArithmeticError):
        values = np.empty(0)
    if values.ndim > 1 or not 0 < len(values) <= _MAX_AGES or not np.isfinite(values).all():
        raise InputError(
            f'ages must be 1 to {_MAX_AGES:,} numbers, or "first:last:step", as in "22:42:1".'
        )
    return np.unique(values)


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else label(value)


def _fill(breaks: Sequence[float], density: int) -> np.ndarray:
    shares = np.diff(breaks) / (breaks[-1] - breaks[0] or 1.0)
    steps = density * np.maximum(np.round((GRID_POINTS - 1) * shares), 4).astype(int)
    parts = (np.linspace(*ends, n + 1) for ends, n in zip(pairwise(breaks), steps, strict=True))
    return np.unique(np.concatenate(list(parts)))


def measure_extent(
    rows: pd.DataFrame,
    time: str | None,
    numeric: Sequence[str],
    categorical: Sequence[str],
    curve_columns: Sequence[str],
) -> Extent:
    """Record the extent of the fitted `rows`; `curve_columns` have a curve per level."""
    ranges = {name: (float(rows[name].min()), float(rows[name].max())) for name in numeric}
    two_valued = [name for name in numeric if rows[name].nunique() == 2]
    grouping = [name for name in dict.fromkeys([*categorical, *two_valued]) if name != time]
    typical = {
        name: float(rows[name].median()) for name in numeric if name not in [time, *grouping]
    }
    groups: list[dict[str, Level]] = [{}]
    if grouping:
        seen = rows[grouping].drop_duplicates().sort_values(grouping)
        groups = seen.to_dict("records") if len(seen) <= MAX_GROUPS else []
    if time is None:
        return Extent(time, ranges, typical, tuple(groups), {})
    spans = {}
    for column in dict.fromkeys([*curve_columns, *grouping]):
        if column != time:
            by_level = _spans(rows[time], rows[column], 0 if column in curve_columns else 1)
            if column in curve_columns or set(by_level.values()) != {ranges[time]}:
                spans[column] = by_level
    envelopes = [
        measure_envelope((a, b), rows[a].to_numpy(), rows[b].to_numpy())
        for a, b in combinations([time, *typical][:_MOST_PAIRED], 2)
    ]
    trends = _trends(rows, time, list(typical), groups)
    times = np.unique(rows[time].to_numpy(float))
    # Times that rows do not share would put the rows' own values into a saved fit.
    seen = tuple(times.tolist()) if len(times) <= min(_FEW_TIMES, len(rows) / 2) else ()
    return Extent(time, ranges, typical, tuple(groups), spans, trends, tuple(envelopes), seen)


def _spans(times: pd.Series, levels: pd.Series, margins: int) -> dict[str, tuple[float, float]]:
    """Return each level's range of time, with that many margins, within the range of all rows."""
    low, high, found = float(times.min()), float(times.max()), {}
    for level, ages in times.groupby(levels.to_numpy()):
        margin = margins * (high - low) * (_LEVEL_MARGIN + _LEVEL_GAPS / len(ages))
        found[label(level)] = (
            max(float(ages.min()) - margin, low),
            min(float(ages.max()) + margin, high),
        )
    return found


def _trends(
    rows: pd.DataFrame, time: str, names: list[str], groups: list[dict[str, Level]]
) -> tuple[dict[str, Trend], ...]:
    times = rows[time].to_numpy()
    found = {name: measure_trend(times, rows[name].to_numpy()) for name in names}
    pooled = {name: trend for name, trend in found.items() if trend}
    trends = []
    for group in groups if pooled else []:
        within = np.all(
            [np.full(len(rows), True), *(rows[n] == v for n, v in group.items())], axis=0
        )
        if not group or within.sum() < _LEAST_GROUP_ROWS:
            trends.append(pooled)
            continue
        found = {
            name: measure_trend(times[within], rows[name].to_numpy()[within]) for name in pooled
        }
        trends.append({name: trend or pooled[name] for name, trend in found.items()})
    return tuple(trends)
