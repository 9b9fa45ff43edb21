"""Where the data were: the default grid, and the test for extrapolation."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import Level, label, read_categories, row_name
from bayes_srgca.errors import DataWarning, InputError, warn

MAX_GROUPS = 100
GRID_POINTS = 41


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
        The value at which the grid holds a numeric predictor: its median.
    groups : tuple of dict
        The combinations seen of the categorical and two-valued predictors; empty if too many.
    spans : dict
        For each column whose levels have their own curves, each level's range of time.
    """

    time: str | None
    ranges: dict[str, tuple[float, float]]
    typical: dict[str, float]
    groups: tuple[dict[str, Level], ...]
    spans: dict[str, dict[str, tuple[float, float]]]

    def grid(self, knots: Sequence[float] = ()) -> pd.DataFrame:
        """Return rows over each group's range of time, with the `knots` among them."""
        if not self.groups:
            raise InputError(
                f"The data have more than {MAX_GROUPS} groups, too many for a default grid. "
                "Pass the rows that you want as new=."
            )
        if self.time is None:
            return pd.DataFrame([group | self.typical for group in self.groups])
        parts = []
        for group in self.groups:
            spans = [levels[label(group[column])] for column, levels in self.spans.items()]
            lows, highs = zip(self.ranges[self.time], *spans, strict=True)
            low, high = max(lows), min(highs)
            # Even steps between knots put more points where quantile knots found more data.
            inner = [knot for knot in sorted(set(knots)) if low < knot < high]
            times = _fill([low, *inner, high])
            parts.append(pd.DataFrame(group | {self.time: times} | self.typical))
        return pd.concat(parts, ignore_index=True)

    def warn_if_beyond(self, rows: pd.DataFrame) -> None:
        """Give one warning if any of the complete `rows` lies outside the fitted ranges."""
        tests = [(name, "", np.ones(len(rows), bool), span) for name, span in self.ranges.items()]
        for column, levels in self.spans.items():
            given = read_categories(rows[column])
            for code, name in enumerate(map(label, given.categories)):
                where = f" for {column} {name}"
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


def _fill(breaks: Sequence[float]) -> np.ndarray:
    width = breaks[-1] - breaks[0]
    if not width:
        return np.array(breaks[:1])
    parts = [
        np.linspace(low, high, max(round((GRID_POINTS - 1) * (high - low) / width), 4), False)
        for low, high in pairwise(breaks)
    ]
    return np.concatenate([*parts, breaks[-1:]])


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
    spans = {
        column: {
            label(level): (float(times.min()), float(times.max()))
            for level, times in rows[time].groupby(rows[column].array, observed=True)
        }
        for column in curve_columns
        if time not in (None, column)
    }
    return Extent(time, ranges, typical, tuple(groups), spans)
