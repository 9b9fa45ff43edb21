"""The curves of a published table."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.errors import InputError
from bayes_srgca.plots.panels import Panel
from bayes_srgca.plots.tracing import Trace, rows_at, trace
from bayes_srgca.reference.probs import Probs


class Published(Protocol):
    """What a chart needs of a published table."""

    name: str
    response: str
    time: str
    group: str | None
    breaks: Sequence[float]

    def grid(self) -> pd.DataFrame:
        """Return the group and time of the table's own rows."""

    def quantiles(self, new: Any, probs: Probs) -> pd.DataFrame:
        """Return a row for each row of `new` and each probability."""


def published_curves(table: Published, path: pd.DataFrame, shares: Floats) -> Trace:
    """Return the centiles along one group's rows, with a gap wherever the table jumps."""
    (curves,) = trace(lambda rows: table.quantiles(rows, shares), [path], table.time, refine=False)
    gaps = np.searchsorted(curves.times, table.breaks)
    gaps = np.unique(gaps[(gaps > 0) & (gaps < len(curves.times))])
    values = (np.insert(each, gaps, np.nan, axis=0) for each in curves[1:])
    return Trace(np.insert(curves.times, gaps, curves.times[gaps]), *values)


def curves_behind(table: Published, time: str, panel: Panel, shares: Floats) -> Trace:
    """Return the table's centiles for a panel of a fit, over the times that both have."""
    if not hasattr(table, "breaks"):
        raise InputError(f"reference must come from read_lms(), and is a {type(table).__name__}.")
    if table.time != time or (table.group is not None and table.group not in panel.group):
        theirs = [name for name in (table.time, table.group) if name]
        raise InputError(
            f"The reference has the columns {theirs}, and the chart {[time, *panel.group]}. "
            "Give the reference the fit's names and units."
        )
    grid = table.grid()
    own = {name: level for name, level in panel.group.items() if name == table.group}
    path = grid[panel._replace(group=own).holds(grid)]
    if path.empty:
        raise InputError(f"The reference has no rows for {panel.title}.")
    known = path[time].to_numpy(float)
    low, high = max(known[0], panel.times[0]), min(known[-1], panel.times[-1])
    if low >= high:
        raise InputError(
            f"The reference covers {time} {known[0]:g} to {known[-1]:g}, and the chart "
            f"{panel.times[0]:g} to {panel.times[-1]:g}. Are they in the same unit?"
        )
    times = np.unique(np.clip(known, low, high))
    return published_curves(table, rows_at(path, time, times), shares)
