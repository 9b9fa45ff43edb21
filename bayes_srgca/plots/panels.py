"""Split the rows of a curve into panels, find the data of each, and evaluate its curves."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats
from bayes_srgca.design.columns import as_frame, label, read_categories
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import InputError

# Drawn through so many times the points of the default grid, a curve shows no corners.
_DENSITY = 4
# With more groups, the panels are too small to show corners.
_MOST_DENSE_PANELS = 9


class Panel(NamedTuple):
    """One group's title, its path of rows in order of time, their times, and the group's levels."""

    title: str
    path: pd.DataFrame
    times: Floats
    group: dict[str, str]

    def holds(self, table: pd.DataFrame) -> Bools:
        """Return which rows of `table` are in this group."""
        return in_group(table, self.group)

    def spans(self, table: pd.DataFrame, time: str) -> Bools:
        """Return which rows of `table` are in this group, and within its times."""
        return self.holds(table) & table[time].between(*self.times[[0, -1]]).to_numpy()


def in_group(table: pd.DataFrame, group: Mapping[str, Any]) -> Bools:
    """Return which rows of `table` have the `group`'s level in each column that both have."""
    inside = np.ones(len(table), dtype=bool)
    for column in group.keys() & set(table):
        levels = read_categories(table[column]).rename_categories(label)
        inside &= np.asarray(levels == label(group[column]))
    return inside


def time_column(spec: Specification) -> str:
    """Return the column along which curves run."""
    if spec.time is None:
        raise InputError(
            "The model has no numeric predictor, so there is no curve to draw. "
            "Use quantiles() for the table."
        )
    return spec.time


def density(spec: Specification) -> int:
    """Return how finely curves are drawn. A σ of the conditional mean takes integrals."""
    costly = spec.sigma.index == "conditional" or len(spec.extent.groups) > _MOST_DENSE_PANELS
    return 1 if costly else _DENSITY


def split_panels(spec: Specification, new: Any) -> list[Panel]:
    """Return a panel for each curve among the complete rows of `new`, or of the default grid."""
    time, extent = time_column(spec), spec.extent
    frame = spec.curve_columns(spec.grid(density(spec)) if new is None else as_frame(new, "new"))
    frame = frame.drop_duplicates()
    panels = panels_of(frame, time, list(extent.typical), extent.moving if new is None else [])
    if spec.site and spec.site.column not in frame:
        panels = [each._replace(title=joined(each.title, typical_site(spec))) for each in panels]
    return panels


def typical_site(spec: Specification) -> str:
    """Name the site of curves that were given none; nothing if the model has no sites."""
    return f"typical {spec.site.column}" if spec.site else ""


def joined(*parts: str) -> str:
    """Join the parts of a title that are not empty."""
    return ", ".join(filter(None, parts))


def panels_of(
    frame: pd.DataFrame, time: str, covariates: Sequence[str] = (), typical: Sequence[str] = ()
) -> list[Panel]:
    """Split complete rows by every column that is neither `time` nor one of the `covariates`.

    The titles say that those in `typical` have their typical value for each time.
    """
    groups = [name for name in frame if name != time and name not in covariates]
    keys = list(groups)
    # A covariate that moves along with time belongs to one curve; any other makes more curves.
    for name in sorted(covariates, key=lambda column: frame[column].nunique()):
        if frame.duplicated([*keys, time]).any():
            keys.append(name)
    panels, by = [], keys or np.zeros(len(frame))
    for _, rows in frame.groupby(by, observed=True):
        path = rows.sort_values(time, kind="stable")
        group = {name: label(path[name].iloc[0]) for name in groups}
        words = [f"{name} = {level}" for name, level in group.items()]
        words += [f"{name} = {_span(path[name])}" for name in covariates if name not in typical]
        words += [f"typical {' and '.join(typical)} for each {time}"] if typical else []
        panels.append(Panel(", ".join(words), path, path[time].to_numpy(), group))
    if not any(len(panel.path) > 1 for panel in panels):
        raise InputError(f"A curve needs complete rows at two or more values of {time!r} in new.")
    return panels


def _span(values: pd.Series) -> str:
    first, last = values.iloc[[0, -1]]
    return f"{first:.4g}" if values.nunique() == 1 else f"{first:.4g} to {last:.4g}"


class Trace(NamedTuple):
    """Curves over `times`; the other three have shape (times, curves)."""

    times: Floats
    estimate: Floats
    lower: Floats
    upper: Floats

    def open_ended(self, low: float = -np.inf, high: float = np.inf) -> "Trace":
        """Run a band that lacks one end out to `low` or `high`: a gap would look like certainty."""
        lower = np.where(np.isnan(self.lower) & np.isfinite(self.upper), low, self.lower)
        upper = np.where(np.isnan(self.upper) & np.isfinite(self.lower), high, self.upper)
        return self._replace(lower=lower, upper=upper)

    def typical_band(self) -> Floats:
        """Return the median over time of each end of each band, where it has any value."""
        ends = [end[np.isfinite(end)] for end in (*self.lower.T, *self.upper.T)]
        return np.array([np.median(end) for end in ends if end.size])


def trace(
    table: Callable[[pd.DataFrame], pd.DataFrame], paths: Sequence[pd.DataFrame], time: str
) -> list[Trace]:
    """Return the curves along each panel's path of rows, from one `table` of all the rows."""
    if not paths:
        return []
    rows = pd.concat(paths, ignore_index=True)
    values = table(rows)[["estimate", "lower", "upper"]].to_numpy(float).T.reshape(3, len(rows), -1)
    parts = np.split(values, np.cumsum([len(path) for path in paths])[:-1], axis=1)
    return [Trace(path[time].to_numpy(), *part) for path, part in zip(paths, parts, strict=True)]


def rows_between(
    path: pd.DataFrame, time: str, times: Floats, moving: Iterable[str] = ()
) -> pd.DataFrame:
    """Return a path's rows at other `times`: `moving` columns go straight, and the others jump."""
    known = path[time].to_numpy()
    rows = path.iloc[np.maximum(np.searchsorted(known, times, side="right") - 1, 0)]
    between = {name: np.interp(times, known, path[name]) for name in moving}
    return rows.assign(**between, **{time: times})
