"""Split the rows of a curve into panels, and find the data that belong in each."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.design.columns import as_frame, label, read_categories
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import InputError
from bayes_srgca.plots.tracing import RowsAt


class Panel(NamedTuple):
    """One group's title, its rows in order of time, their times, and what defines the group."""

    title: str
    rows: Ints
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


def split_panels(spec: Specification, new: Any) -> tuple[pd.DataFrame, list[Panel]]:
    """Return the complete rows of `new`, or the default grid, and a panel for each curve."""
    time, extent = time_column(spec), spec.extent
    frame = spec.curve_columns(spec.grid() if new is None else as_frame(new, "new"))
    frame = frame.drop_duplicates()
    panels = panels_of(frame, time, list(extent.typical), extent.moving if new is None else [])
    if spec.site and spec.site.column not in frame:
        panels = [each._replace(title=joined(each.title, typical_site(spec))) for each in panels]
    return frame, panels


def typical_site(spec: Specification) -> str:
    """Name the site of curves that were given none; nothing if the model has no sites."""
    return f"typical {spec.site.column}" if spec.site else ""


def joined(*parts: str) -> str:
    """Join the parts of a title that are not empty."""
    return ", ".join(filter(None, parts))


def typical_rows(spec: Specification) -> RowsAt:
    """Return the function that gives a panel of the default grid its rows at other times."""
    places = {tuple(map(label, group.values())): at for at, group in enumerate(spec.extent.groups)}

    def rows_at(path: pd.DataFrame, times: Floats) -> pd.DataFrame:
        levels = tuple(label(path[name].iloc[0]) for name in spec.extent.groups[0])
        return spec.extent.rows_at(places[levels], times)

    return rows_at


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
    times = frame[time].to_numpy()
    parts = frame.groupby(keys, observed=True).ngroup().to_numpy() if keys else np.zeros(len(frame))
    panels = []
    for part in np.unique(parts):
        rows = np.flatnonzero(parts == part)
        rows = rows[np.argsort(times[rows], kind="stable")]
        path = frame.iloc[rows]
        group = {name: label(path[name].iloc[0]) for name in groups}
        words = [f"{name} = {level}" for name, level in group.items()]
        words += [f"{name} = {_span(path[name])}" for name in covariates if name not in typical]
        words += [f"typical {' and '.join(typical)} for each {time}"] if typical else []
        panels.append(Panel(", ".join(words), rows, times[rows], group))
    if not any(len(panel.rows) > 1 for panel in panels):
        raise InputError(f"A curve needs complete rows at two or more values of {time!r} in new.")
    return panels


def _span(values: pd.Series) -> str:
    first, last = values.iloc[[0, -1]]
    return f"{first:.4g}" if values.nunique() == 1 else f"{first:.4g} to {last:.4g}"
