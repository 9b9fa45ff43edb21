"""The growth chart, of a fit or of a published table."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.checks.centiles import failed_ages
from bayes_srgca.design.columns import as_frame
from bayes_srgca.design.specification import read_columns
from bayes_srgca.errors import InputError
from bayes_srgca.plots import canvas, centiles, yaxis
from bayes_srgca.plots.ageless import plot_ageless
from bayes_srgca.plots.canvas import GREY, Plot
from bayes_srgca.plots.labels import label_ends
from bayes_srgca.plots.layers import draw_curves, draw_rows, fit_axes, mark_excluded, scale_of
from bayes_srgca.plots.panels import (
    Panel,
    joined,
    panels_of,
    split_panels,
    time_column,
    typical_rows,
)
from bayes_srgca.plots.published import curves_behind, published_curves
from bayes_srgca.plots.tracing import RowsAt, Trace, trace
from bayes_srgca.results.fitted import subject_curves
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables

if TYPE_CHECKING:
    from bayes_srgca.lms.published import Published

_FAILED_COLOUR = "#F0C800"
_MIN_STRETCH = 0.015  # of the time axis, so that a failure at one age shows
# Beyond this many subjects, a vector file holds their lines as one image, to stay small.
_MANY_LINES = 1000


def plot_quantiles(
    fit: Tables,
    new: Any,
    probs: Probs,
    level: float,
    *,
    data: bool,
    subjects: bool,
    predictive: float | None,
    reference: Published | None,
    bands: str,
    yscale: str,
    checks: bool | pd.DataFrame,
    xlabel: str | None,
    ylabel: str | None,
) -> Plot:
    """Draw the chart; a fit's ``plot_quantiles`` describes the arguments."""
    state, spec, shares = fit.state, fit.spec, np.unique(read_probs(probs))
    if spec.time is None and not (subjects or predictive or reference):
        return plot_ageless(fit, new, shares, level, data, bands, yscale, ylabel)
    yscale, (frame, panels) = scale_of(state, yscale), split_panels(spec, new)
    time, response = time_column(spec), spec.response.column
    titles, paths = [each.title for each in panels], [frame.iloc[each.rows] for each in panels]
    figure, axes = canvas.panel_grid(titles, xlabel or time, ylabel or response, state, ruled=True)
    fitted = _subject_curves(fit) if subjects else None
    behind = (
        [] if reference is None else [curves_behind(reference, time, p, shares) for p in panels]
    )
    refine = typical_rows(spec) if new is None else None
    intervals = [] if predictive is None else _predictive(fit, paths, predictive, refine)
    curves = trace(
        lambda rows: fit.quantiles(rows, shares, level), paths, time, refine=refine, yscale=yscale
    )
    new_site = [spec.site.column] if spec.site and spec.site.column not in frame else []
    legend: dict[str, Artist] = {}
    points: list[yaxis.Points] = []
    subject_values = []
    if state.data is not None and (data or subjects):
        members = [_members(state.rows.table, panel, time) for panel in panels]
        if data:
            legend, points = draw_rows(
                axes, state, members, time, [*spec.extent.typical, *new_site]
            )
        for ax, inside in zip(axes, members, strict=True):
            if fitted is not None and inside.any():
                subject, x = state.rows.design.subject, state.rows.table[time].to_numpy()
                lines = _join(ax, subject[inside], x[inside], fitted[inside])
                legend[f"fitted curve of each {spec.subject}"] = lines
                subject_values.append(fitted[inside])
    values = [*(y for _, y in points), *subject_values]
    fit_axes(axes[0], curves, values, yscale, state, bands, [*behind, *intervals])
    legend |= mark_excluded(axes, state, panels, time) if data else {}
    keys, ends = draw_curves(axes, state, curves, shares, level, bands)
    legend |= keys | (
        {} if checks is False else _mark_failures(axes, panels, _failures(state, checks))
    )
    for at, ax in enumerate(axes):
        if reference is not None:
            name = f"{reference.name} (centiles in brackets)"
            legend[name], published_ends = centiles.draw_behind(ax, behind[at], shares)
            ends[at] += published_ends
        if predictive is not None:
            name = f"{canvas.percent(predictive)} predictive interval for a new subject"
            name += "".join(f" at a new {site}" for site in new_site)
            legend[name] = ax.plot(*intervals[at][:2], ":", color="black", linewidth=1.3)[0]
        label_ends(ax, ends[at])
    canvas.add_legend(figure, legend | yaxis.mark_off_axis(axes, points))
    return figure


def plot_published(
    table: Published,
    new: Any,
    probs: Probs,
    *,
    data: Any = None,
    yscale: str = "auto",
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Plot:
    """Draw a published table's chart, with the measurements in `data` if there are any."""
    shares, time, response = np.unique(read_probs(probs)), table.time, table.response
    groups = [table.group] if table.group else []
    frame = read_columns(table.grid() if new is None else as_frame(new, "new"), [time], groups)
    frame = frame.dropna().drop_duplicates()
    panels = panels_of(frame, time)
    titles = [joined(table.name, panel.title) for panel in panels]
    figure, axes = canvas.panel_grid(titles, xlabel or time, ylabel or response, ruled=True)
    curves = [published_curves(table, frame.iloc[panel.rows], shares) for panel in panels]
    legend: dict[str, Artist] = {}
    points = []
    if data is not None:
        rows = read_columns(as_frame(data, "data"), [time, response], groups).dropna()
        for ax, panel in zip(axes, panels, strict=True):
            x, y = rows[[time, response]].to_numpy()[_members(rows, panel, time)].T
            points.append((x, y))
            key = canvas.points(ax, x, y)
        count = sum(len(x) for x, _ in points)
        some = f" ({count:,} of {len(rows):,} rows are on this chart)" if count < len(rows) else ""
        legend[f"data{some}"] = key
    values = [y for _, y in points]
    fit_axes(axes[0], curves, values, yaxis.allowed_scale(yscale, values))
    for ax, panel_curves in zip(axes, curves, strict=True):
        label_ends(ax, centiles.draw_centiles(ax, panel_curves, shares))
    canvas.add_legend(figure, legend | yaxis.mark_off_axis(axes, points))
    return figure


def _members(table: pd.DataFrame, panel: Panel, time: str) -> Bools:
    """Return which rows belong in a panel."""
    return panel.holds(table) & table[time].between(*panel.times[[0, -1]]).to_numpy()


def _failures(state: State, checks: bool | pd.DataFrame) -> pd.DataFrame:
    """Return the ages that fail in a table from ``check()``, or else in a test of the centiles."""
    ages = failed_ages(state) if checks is True else getattr(checks, "failed_ages", None)
    if not isinstance(ages, pd.DataFrame):
        raise InputError("checks must be True, False, or the table that check() returned.")
    return ages


def _mark_failures(
    axes: Sequence[Axes], panels: Sequence[Panel], ages: pd.DataFrame
) -> dict[str, Any]:
    """Tint the stretches in a table of `failed_ages`, over a bar; return the legend's entry."""
    legend = {}
    for ax, panel in zip(axes, panels, strict=True):
        group = {name: level for name, level in panel.group.items() if name in ages}
        stretches = ages[panel._replace(group=group).holds(ages)]
        for start, end in stretches[["start", "end"]].to_numpy(float):
            if start > panel.times[-1] or end < panel.times[0]:
                continue
            margin = max(_MIN_STRETCH * np.ptp(panel.times) - (end - start), 0.0) / 2
            span = start - margin, end + margin
            ax.axvspan(*span, color=_FAILED_COLOUR, alpha=0.16, linewidth=0, zorder=0.7)
            legend["ages at which a check fails"] = ax.axvspan(
                *span,
                0,
                0.025,
                facecolor=_FAILED_COLOUR,
                edgecolor="black",
                lw=0,
                hatch="////",
                zorder=3,
            )
    return legend


def _subject_curves(fit: Tables) -> Floats:
    """Return its subject's curve at each fitted row, in the response's units and design order."""
    if fit.spec.subject is None:
        raise InputError("subjects=True needs subjects. Add (1 | id), or a correlation.")
    if fit.state.kind == "prior":
        raise InputError("Draws from the prior have no fitted subjects. Use sample() or fit().")
    return fit.spec.response.inverse(subject_curves(fit.state))


def _predictive(
    fit: Tables, paths: Sequence[pd.DataFrame], share: float, refine: RowsAt | None
) -> list[Trace]:
    if not isinstance(share, numbers.Real) or not 0 < share < 1:
        raise InputError(f"predictive must lie between 0 and 1, such as 0.9; got {share!r}.")
    ends = [(1 - share) / 2, (1 + share) / 2]
    time = time_column(fit.spec)
    return trace(lambda rows: fit.predictive(rows, ends), paths, time, refine=refine)


def _join(ax: Axes, subject: Ints, x: Floats, y: Floats) -> Artist:
    """Draw a line through each subject's points."""
    order = np.lexsort((x, subject))
    paths = np.split(np.column_stack([x, y])[order], np.flatnonzero(np.diff(subject[order])) + 1)
    alpha = float(np.clip(4 / np.sqrt(len(paths)), 0.05, 0.8))
    lines = LineCollection(paths, colors=GREY, linewidths=0.5, alpha=alpha)
    lines.set(zorder=1.6, rasterized=len(paths) > _MANY_LINES)
    return ax.add_collection(lines)
