"""The chart of a published table, and its curves behind a fit's."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import as_frame
from bayes_srgca.design.specification import read_columns
from bayes_srgca.plots import Look, canvas, centiles, yaxis
from bayes_srgca.plots.canvas import Plot
from bayes_srgca.plots.labels import label_ends
from bayes_srgca.plots.layers import fit_axes
from bayes_srgca.plots.panels import Panel, joined, panels_of
from bayes_srgca.plots.tracing import Trace, rows_between, trace

if TYPE_CHECKING:
    from bayes_srgca.lms.table import LmsTable


def plot_published(table: "LmsTable", new: Any, data: Any, look: Look) -> Plot:
    """Draw a published table's chart, with the measurements in `data` if there are any."""
    shares, time, response = look.shares, table.time, table.response
    groups = [table.group] if table.group else []
    frame = read_columns(table.grid() if new is None else as_frame(new, "new"), [time], groups)
    frame = frame.dropna().drop_duplicates()
    panels = panels_of(frame, time)
    titles = [joined(table.name, panel.title) for panel in panels]
    names = look.xlabel or time, look.ylabel or response
    figure, axes = canvas.panel_grid(titles, *names, ruled=True)
    curves = [published_curves(table, frame.iloc[panel.rows], shares) for panel in panels]
    legend: dict[str, Artist] = {}
    points = []
    if data is not None:
        rows = read_columns(as_frame(data, "data"), [time, response], groups).dropna()
        for ax, panel in zip(axes, panels, strict=True):
            x, y = rows[[time, response]].to_numpy()[panel.spans(rows, time)].T
            points.append((x, y))
            key = canvas.points(ax, x, y)
        count = sum(len(x) for x, _ in points)
        some = f" ({count:,} of {len(rows):,} rows are on this chart)" if count < len(rows) else ""
        legend[f"data{some}"] = key
    values = [y for _, y in points]
    fit_axes(axes[0], curves, values, yaxis.allowed_scale(look.yscale, values))
    for ax, panel_curves in zip(axes, curves, strict=True):
        label_ends(ax, centiles.draw_centiles(ax, panel_curves, shares))
    canvas.add_legend(figure, legend | yaxis.mark_off_axis(axes, points))
    return figure


def published_curves(table: "LmsTable", path: pd.DataFrame, shares: Floats) -> Trace:
    """Return the centiles along one group's rows, with a gap wherever the table jumps."""
    (curves,) = trace(lambda rows: table.quantiles(rows, shares), [path], table.time)
    # A daily table is read at the nearest day, so its breaks come half a day early.
    early = 0.501 * max(curve.day or 0.0 for curve in table.curves.values())
    gaps = np.searchsorted(curves.times, np.subtract(table.breaks, early))
    gaps = np.unique(gaps[(gaps > 0) & (gaps < len(curves.times))])
    values = (np.insert(each, gaps, np.nan, axis=0) for each in curves[1:])
    return Trace(np.insert(curves.times, gaps, curves.times[gaps]), *values)


def curves_behind(table: "LmsTable", time: str, panel: Panel, shares: Floats) -> Trace:
    """Return the table's centiles for a panel of a fit, over the times that both have.

    The table must have the fit's names, unit of time and group codes already.
    """
    grid = table.grid()
    path = grid[panel.holds(grid)]
    known = path[time].to_numpy(float)
    low, high = max(known[0], panel.times[0]), min(known[-1], panel.times[-1])
    if low >= high:
        return Trace(panel.times[:1], *np.full((3, 1, len(shares)), np.nan))
    times = np.unique(np.clip(known, low, high))
    return published_curves(table, rows_between(time)(path, times), shares)
