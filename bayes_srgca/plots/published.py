"""The curves of a published table."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.plots.panels import Panel
from bayes_srgca.plots.tracing import Trace, rows_between, trace

if TYPE_CHECKING:
    from bayes_srgca.lms.published import Published


def published_curves(table: "Published", path: pd.DataFrame, shares: Floats) -> Trace:
    """Return the centiles along one group's rows, with a gap wherever the table jumps."""
    (curves,) = trace(lambda rows: table.quantiles(rows, shares), [path], table.time)
    # A daily table is read at the nearest day, so its breaks come half a day early.
    early = 0.501 * max(curve.day or 0.0 for curve in table.curves.values())
    gaps = np.searchsorted(curves.times, np.subtract(table.breaks, early))
    gaps = np.unique(gaps[(gaps > 0) & (gaps < len(curves.times))])
    values = (np.insert(each, gaps, np.nan, axis=0) for each in curves[1:])
    return Trace(np.insert(curves.times, gaps, curves.times[gaps]), *values)


def curves_behind(table: "Published", time: str, panel: Panel, shares: Floats) -> Trace:
    """Return the table's centiles for a panel of a fit, over the times that both have.

    The table must have the fit's names, unit of time and group codes already.
    """
    grid = table.grid()
    group = {name: level for name, level in panel.group.items() if name == table.group}
    path = grid[panel._replace(group=group).holds(grid)]
    known = path[time].to_numpy(float)
    low, high = max(known[0], panel.times[0]), min(known[-1], panel.times[-1])
    if low >= high:
        return Trace(panel.times[:1], *np.full((3, 1, len(shares)), np.nan))
    times = np.unique(np.clip(known, low, high))
    return published_curves(table, rows_between(time)(path, times), shares)
