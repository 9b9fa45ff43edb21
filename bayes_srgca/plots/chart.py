"""The growth chart: of a fit, in each of its forms, and of a published table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayes_srgca._types import Floats, Ints
from bayes_srgca.checks.centiles import failed_ages
from bayes_srgca.design.columns import as_frame, label, read_columns
from bayes_srgca.errors import InputError, check_choice, check_positive
from bayes_srgca.plots import Look, canvas, centiles, yaxis
from bayes_srgca.plots.canvas import GREY, GROUP_COLOURS, Plot
from bayes_srgca.plots.layers import Chart, FitChart, data_name, scale_of
from bayes_srgca.plots.panels import (
    Panel,
    Trace,
    in_group,
    joined,
    panels_of,
    rows_between,
    split_panels,
    time_column,
    trace,
    typical_site,
)
from bayes_srgca.results.fitted import subject_curves
from bayes_srgca.results.probs import Probs, ordinal, percent, read_probs
from bayes_srgca.results.state import point_estimate
from bayes_srgca.results.tables import Tables

if TYPE_CHECKING:
    from bayes_srgca.lms.table import LmsTable

_FAILED_COLOUR = "#F0C800"
_MIN_STRETCH = 0.015  # of the time axis, so that a failure at one age shows
# Beyond this many subjects, a vector file holds their lines as one image, to stay small.
_MANY_LINES = 1000

_ACROSS = "`across`"  # no formula can name this column
_PLACES = np.linspace(0, 1, 21)
_THUMBNAIL_COLOURS = 4  # more groups are all grey


def plot_quantiles(
    fit: Tables,
    new: Any,
    look: Look,
    subjects: bool,
    predictive: float | None,
    reference: "LmsTable | None",
    checks: bool | pd.DataFrame,
) -> Plot:
    """Draw the chart; a fit's ``plot_quantiles`` describes the arguments."""
    state, spec = fit.state, fit.spec
    if spec.time is None and not (subjects or predictive or reference):
        return _plot_ageless(fit, new, look)
    time, panels = time_column(spec), split_panels(spec, new)
    chart = FitChart(fit, look, [each.title for each in panels], time)
    paths, legend = [each.path for each in panels], chart.legend
    fitted = _subject_curves(fit) if subjects else None
    behind = [curves_behind(reference, time, each, look.shares) for each in panels if reference]
    intervals = [] if predictive is None else _predictive(fit, paths, predictive)
    curves = chart.quantiles(paths)
    new_site = [spec.site.column] if spec.site and spec.site.column not in paths[0] else []
    subject_values = []
    for ax, panel in zip(chart.axes, panels, strict=True) if state.data is not None else ():
        inside = panel.spans(state.rows.table, time)
        if look.data:
            chart.draw_rows(ax, inside, data_name(spec, [*spec.extent.typical, *new_site]))
        if fitted is not None and inside.any():
            subject, x = state.rows.design.subject, state.rows.table[time].to_numpy()
            lines = _join(ax, subject[inside], x[inside], fitted[inside])
            legend[f"fitted curve of each {spec.subject}"] = lines
            subject_values.append(fitted[inside])
    chart.fit_axes(curves, [*behind, *intervals], subject_values)
    chart.mark_excluded(panels)
    ends = chart.draw_curves(curves)
    if checks is not False:
        _mark_failures(chart, panels, checks)
    for at, ax in enumerate(chart.axes):
        if reference is not None:
            name = f"{reference.name} (centiles in brackets)"
            legend[name], published_ends = centiles.draw_behind(ax, behind[at], look.shares)
            ends[at] += published_ends
        if predictive is not None:
            name = f"{percent(predictive)} predictive interval for a new subject"
            name += "".join(f" at a new {site}" for site in new_site)
            legend[name] = ax.plot(*intervals[at][:2], ":", color="black", linewidth=1.3)[0]
    return chart.finish(ends)


def plot_overlay(fit: Tables, column: str, new: Any, look: Look) -> Plot:
    """Draw the levels of `column` in one panel, each in its colour. The middle curve has a band."""
    state, spec, shares = fit.state, fit.spec, look.shares
    time, parts = time_column(spec), split_panels(spec, new)
    if not parts[0].group:
        raise InputError("overlay= needs a model with groups, as from by= or a categorical term.")
    check_choice("overlay", column, list(parts[0].group))
    levels = list(dict.fromkeys(part.group[column] for part in parts))
    if len(levels) > len(GROUP_COLOURS):
        raise InputError(
            f"{column!r} has {len(levels)} levels, and only {len(GROUP_COLOURS)} can be told apart "
            "by colour. Pass fewer in new, or leave overlay= out."
        )
    names = [f"{column} = {part.group[column]}" for part in parts]
    titles = [_title_without(part.title, name) for part, name in zip(parts, names, strict=True)]
    panels = list(dict.fromkeys(titles))
    chart = FitChart(fit, look, panels, time)
    chart.places = [chart.axes[panels.index(title)] for title in titles]
    curves = chart.quantiles([part.path for part in parts])
    middle, legend = int(np.abs(shares - 0.5).argmin()), chart.legend
    legend |= dict.fromkeys(names)  # the levels come first
    for ax, part, name, curve in zip(chart.places, parts, names, curves, strict=True):
        colour = GROUP_COLOURS[levels.index(part.group[column])]
        if look.data and state.data is not None:
            before = len(ax.lines)
            chart.draw_rows(ax, part.spans(state.rows.table, time), "data")
            for dots in ax.lines[before:]:
                dots.set_color(colour)
        lines = ax.plot(curve.times, curve.estimate, "--", color=colour, linewidth=0.8)
        lines[middle].set(linestyle="-", linewidth=2.0)
        legend[name] = lines[middle]
        if look.bands != "none" and np.isfinite(curve.lower).any():
            for at in range(len(shares)) if look.bands == "all" else [middle]:
                canvas.band(ax, curve.times, curve.lower[:, at], curve.upper[:, at], colour, 0.13)
            legend[f"{chart.band} of a curve"] = Patch(color=GREY, alpha=0.2)
    chart.fit_axes(curves)
    legend[f"{ordinal(shares[middle])} centile"] = Line2D([], [], color=GREY, linewidth=2.0)
    if others := ", ".join(map(ordinal, np.delete(shares, middle))):
        legend[others] = Line2D([], [], color=GREY, linewidth=0.8, linestyle="--")
    for ax in chart.axes:
        legend |= centiles.shade_beyond(ax, spec.response.limits)
    chart.mark_excluded(parts)
    return chart.finish()


def _title_without(title: str, part: str) -> str:
    return title.replace(part, "", 1).replace(", , ", ", ").strip(", ")


def _plot_ageless(fit: Tables, new: Any, look: Look) -> Plot:
    """Draw the chart of a measure that has no age: level centiles, over values spread sideways."""
    state, spec = fit.state, fit.spec
    frame = spec.curve_columns(spec.grid() if new is None else as_frame(new, "new"))
    frame = frame.drop_duplicates() if frame.shape[1] else frame[:1]
    frame = frame.iloc[np.arange(len(frame)).repeat(2)]
    panels = panels_of(frame.assign(**{_ACROSS: np.resize([0.0, 1.0], len(frame))}), _ACROSS)
    site = "" if spec.site and spec.site.column in frame else typical_site(spec)
    titles = [joined(panel.title, site) for panel in panels]
    chart, curves = FitChart(fit, look._replace(xlabel=None), titles, ""), []
    for ax, panel in zip(chart.axes, panels, strict=True):
        table = fit.quantiles(panel.path[:1], look.shares, look.level)
        ends = (np.tile(table[key], (len(_PLACES), 1)) for key in ("estimate", "lower", "upper"))
        curves.append(Trace(_PLACES, *ends))
        ax.set_xticks([])
        if look.data and state.data is not None:
            inside = panel.holds(state.rows.table)
            x = np.random.default_rng(0).random(inside.sum())
            chart.draw_rows(ax, inside, "data, spread out sideways", x)
    chart.fit_axes(curves)
    chart.mark_excluded(panels, x=0.5)
    return chart.finish(chart.draw_curves(curves))


def plot_thumbnail(fit: Tables, probs: Probs, yscale: str) -> Plot:
    """Draw a chart to stand among many: each group's median, within its outermost centiles."""
    spec, grid, shares = fit.spec, fit.spec.grid(), read_probs(probs)
    shares = np.sort([shares.min(), 0.5, shares.max()])
    curves = fit.quantiles(grid, shares)["estimate"].to_numpy().reshape(-1, 3)
    curves = curves.clip(*spec.response.limits)
    figure, groups, legend = canvas.new_figure(3.2, 2.4), spec.extent.groups, {}
    ax, few = figure.add_subplot(), len(groups) <= _THUMBNAIL_COLOURS
    ends = " to ".join(map(percent, shares[[0, -1]]))
    canvas.label_axes(ax, "", spec.time or "", ends)
    for at, group in enumerate(groups):
        inside = in_group(grid, group)
        x = grid.loc[inside, spec.time] if spec.time else [at + 0.1, at + 0.9]
        low, middle, high = np.broadcast_to(curves[inside], (len(x), 3)).T
        colour = GROUP_COLOURS[at] if few else GREY
        canvas.band(ax, x, low, high, colour)
        legend[", ".join(map(label, group.values()))] = ax.plot(x, middle, color=colour)[0]
    yaxis.set_axis(ax, yaxis.is_log(scale_of(fit.state, yscale), curves), curves, curves)
    if spec.time is None:
        ax.set_xticks([])
    canvas.add_legend(figure, legend if few and len(groups) > 1 else {})
    return figure


def _mark_failures(chart: FitChart, panels: Sequence[Panel], checks: bool | pd.DataFrame) -> None:
    """Tint the ages that fail in a table from ``check()``, or else in a test of the centiles."""
    ages = failed_ages(chart.state) if checks is True else getattr(checks, "failed_ages", None)
    if not isinstance(ages, pd.DataFrame):
        raise InputError("checks must be True, False, or the table that check() returned.")
    bar: Any = {"facecolor": _FAILED_COLOUR, "edgecolor": "black", "lw": 0, "hatch": "////"}
    for ax, panel in zip(chart.axes, panels, strict=True):
        for start, end in ages.loc[panel.holds(ages), ["start", "end"]].to_numpy(float):
            if start > panel.times[-1] or end < panel.times[0]:
                continue
            margin = max(_MIN_STRETCH * np.ptp(panel.times) - (end - start), 0.0) / 2
            span = start - margin, end + margin
            ax.axvspan(*span, color=_FAILED_COLOUR, alpha=0.16, linewidth=0, zorder=0.7)
            key = ax.axvspan(*span, 0, 0.025, zorder=3, **bar)
            chart.legend["ages at which a check fails"] = key


def _subject_curves(fit: Tables) -> Floats:
    """Return its subject's curve at each fitted row, in the response's units and design order."""
    if fit.spec.subject is None:
        raise InputError("subjects=True needs subjects. Add (1 | id), or a correlation.")
    point_estimate(fit.state)  # refuses a prior
    return fit.spec.response.inverse(subject_curves(fit.state))


def _predictive(fit: Tables, paths: Sequence[pd.DataFrame], share: float) -> list[Trace]:
    check_positive("predictive", share, 0.9, below=1)
    ends = [(1 - share) / 2, (1 + share) / 2]
    return trace(lambda rows: fit.predictive(rows, ends), paths, time_column(fit.spec))


def _join(ax: Axes, subject: Ints, x: Floats, y: Floats) -> Artist:
    """Draw a line through each subject's points."""
    order = np.lexsort((x, subject))
    paths = np.split(np.column_stack([x, y])[order], np.flatnonzero(np.diff(subject[order])) + 1)
    alpha = float(np.clip(4 / np.sqrt(len(paths)), 0.05, 0.8))
    lines = LineCollection(paths, colors=GREY, linewidths=0.5, alpha=alpha)
    lines.set(zorder=1.6, rasterized=len(paths) > _MANY_LINES)
    return ax.add_collection(lines)


def plot_published(table: "LmsTable", new: Any, data: Any, look: Look) -> Plot:
    """Draw a published table's chart, with the measurements in `data` if there are any."""
    time, response = table.time, table.response
    groups = [table.group] if table.group else []
    frame = read_columns(table.grid() if new is None else as_frame(new, "new"), [time], groups)
    panels = panels_of(frame.dropna().drop_duplicates(), time)
    chart = Chart(look, [joined(table.name, panel.title) for panel in panels], time, response)
    curves = [published_curves(table, panel.path, look.shares) for panel in panels]
    if data is not None:
        rows = read_columns(data, [time, response], groups).dropna()
        for ax, panel in zip(chart.axes, panels, strict=True):
            x, y = rows[[time, response]].to_numpy()[panel.spans(rows, time)].T
            chart.points.append((x, y))
            key = canvas.points(ax, x, y)
        count = sum(len(x) for x, _ in chart.points)
        some = f" ({count:,} of {len(rows):,} rows are on this chart)" if count < len(rows) else ""
        chart.legend[f"data{some}"] = key
    chart.fit_axes(curves)
    pairs = zip(chart.axes, curves, strict=True)
    return chart.finish([centiles.draw_centiles(ax, each, look.shares) for ax, each in pairs])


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
    return published_curves(table, rows_between(path, time, times), shares)
