"""The growth chart, of a fit or of a published table."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from bayes_srgca._types import Floats, Ints
from bayes_srgca.design.columns import as_frame
from bayes_srgca.design.specification import read_columns
from bayes_srgca.errors import InputError, check_choice
from bayes_srgca.plots import canvas, centiles
from bayes_srgca.plots.canvas import GREY, Plot
from bayes_srgca.plots.labels import label_ends
from bayes_srgca.plots.panels import Panel, panels_of, split_panels, time_column
from bayes_srgca.plots.published import curves_behind, published_curves
from bayes_srgca.plots.tracing import Trace, trace
from bayes_srgca.reference.lms.published import Published
from bayes_srgca.reference.probs import Probs, read_probs
from bayes_srgca.reference.tables import Tables


def plot_quantiles(
    fit: Tables,
    new: Any,
    probs: Probs,
    level: float,
    data: bool,
    subjects: bool,
    predictive: float | None,
    *,
    reference: Published | None = None,
    bands: str = "auto",
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Plot:
    """Draw the chart; a fit's ``plot_quantiles`` describes the arguments."""
    check_choice("bands", bands, centiles.BANDS)
    state, spec, shares = fit.state, fit.spec, np.unique(read_probs(probs))
    frame, panels = split_panels(spec, new)
    time, response = time_column(spec), spec.response.column
    titles, paths = [each.title for each in panels], [frame.iloc[each.rows] for each in panels]
    figure, axes = canvas.panel_grid(titles, xlabel or time, ylabel or response, state, ruled=True)
    fitted = _subject_curves(fit) if subjects else None
    behind = (
        [] if reference is None else [curves_behind(reference, time, p, shares) for p in panels]
    )
    intervals = [] if predictive is None else _predictive(fit, paths, predictive, new is None)
    curves = trace(lambda rows: fit.quantiles(rows, shares, level), paths, time, refine=new is None)
    legend: dict[str, Artist] = {}
    shown = []
    for ax, panel in zip(axes, panels, strict=True):
        if state.data is None or not (data or subjects):
            break
        own, x, y = _observed(state.rows.table, panel, time, response)
        if data and own.any():
            anywhere = " and ".join(spec.extent.typical)
            legend[f"data, at any {anywhere}" if anywhere else "data"] = canvas.points(ax, x, y)
            shown.append(y)
        if fitted is not None and own.any():
            lines = _join(ax, state.rows.design.subject[own], x, fitted[own])
            legend[f"fitted curve of each {spec.subject}"] = lines
            shown.append(fitted[own])
    prior = state.kind == "prior"
    if prior and spec.response.transform == "log":
        _log_limits(axes, curves)  # such a prior spans many powers of ten
    else:
        reach = 0.0 if bands == "none" else 2.0 if prior else 0.5
        _limits(axes[0], [*curves, *behind, *intervals], shown, reach)
    # The bands are what a chart of the prior is for, and they always overlap.
    every = bands == "all" or prior
    shaded = np.ones(len(shares), bool) if every else centiles.shaded_bands(curves, shares)
    for at, ax in enumerate(axes):
        ends = centiles.draw_centiles(ax, curves[at], shares)
        legend["quantile curve"] = Line2D([], [], color=canvas.NAVY, linewidth=1.5)
        if bands != "none":
            name = f"{canvas.band_name(state, level)} of the curve"
            legend |= centiles.draw_uncertainty(ax, curves[at], shares, shaded, name)
        if reference is not None:
            name = f"{reference.name} (centiles in brackets)"
            legend[name], theirs = centiles.draw_behind(ax, behind[at], shares)
            ends += theirs
        if predictive is not None:
            name = f"{canvas.percent(predictive)} predictive interval for a new subject"
            legend[name] = ax.plot(*intervals[at][:2], ":", color="black", linewidth=1.3)[0]
        label_ends(ax, ends)
    canvas.add_legend(figure, legend)
    return figure


def plot_published(
    table: Published,
    new: Any,
    probs: Probs,
    *,
    data: Any = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Plot:
    """Draw a published table's chart, with the measurements in `data` if there are any."""
    shares, time, response = np.unique(read_probs(probs)), table.time, table.response
    groups = [table.group] if table.group else []
    frame = read_columns(table.grid() if new is None else as_frame(new, "new"), [time], groups)
    frame = frame.dropna().drop_duplicates()
    panels = panels_of(frame, time)
    titles = [", ".join(filter(None, [table.name, panel.title])) for panel in panels]
    figure, axes = canvas.panel_grid(titles, xlabel or time, ylabel or response, ruled=True)
    curves = [published_curves(table, frame.iloc[panel.rows], shares) for panel in panels]
    legend: dict[str, Artist] = {}
    shown = []
    if data is not None:
        rows = read_columns(as_frame(data, "data"), [time, response], groups).dropna()
        for ax, panel in zip(axes, panels, strict=True):
            _, x, y = _observed(rows, panel, time, response)
            shown.append(y)
            key = canvas.points(ax, x, y)
        count = sum(map(len, shown))
        some = f" ({count:,} of {len(rows):,} rows are on this chart)" if count < len(rows) else ""
        legend[f"data{some}"] = key
    _limits(axes[0], curves, shown, 0.5)
    for ax, own in zip(axes, curves, strict=True):
        label_ends(ax, centiles.draw_centiles(ax, own, shares))
    canvas.add_legend(figure, legend)
    return figure


def _observed(
    table: pd.DataFrame, panel: Panel, time: str, response: str
) -> tuple[Any, Floats, Floats]:
    """Return which rows belong in a panel, and their times and responses."""
    own = panel.holds(table) & table[time].between(*panel.times[[0, -1]]).to_numpy()
    return own, table[time].to_numpy()[own], table[response].to_numpy()[own]


def _limits(ax: Axes, curves: Sequence[Trace], shown: list[Floats], reach: float) -> None:
    """Fit the common axes to the curves and the data, and to the bands within `reach`."""
    _limit_x(ax, curves)
    whole, loose = list(shown), []
    for each in curves:
        # A Box-Cox centile runs off to infinity before it ceases to exist.
        known = np.isfinite(each.estimate)
        complete = known.sum(axis=0) == known.sum(axis=0).max()
        whole.append(each.estimate[:, complete].ravel())
        loose += [values.ravel() for values in each[1:]]
    canvas.limit_y(ax, np.concatenate(whole), np.concatenate(loose), reach)


def _limit_x(ax: Axes, curves: Sequence[Trace]) -> None:
    times = np.concatenate([each.times for each in curves])
    margin = 0.008 * np.ptp(times)  # so that a point at either end shows whole
    ax.set_xlim(times.min() - margin, times.max() + margin)


def _log_limits(axes: Sequence[Axes], curves: Sequence[Trace]) -> None:
    values = np.concatenate([np.ravel(each[1:]) for each in curves])
    values = values[np.isfinite(values) & (values > 0)]
    _limit_x(axes[0], curves)
    axes[0].set_ylim(values.min(), values.max())
    axes[0].set_yscale("log")
    axes[0].yaxis.set_minor_locator(NullLocator())


def _subject_curves(fit: Tables) -> Floats:
    """Return each fitted row's own mean, in the response's units and the design's order."""
    if not fit.spec.random.names:
        raise InputError("subjects=True needs random effects. Add a term such as (1 | id).")
    if fit.state.kind == "prior":
        raise InputError("Draws from the prior have no fitted subjects. Use sample() or fit().")
    fitted = fit.residuals()["fitted"].to_numpy()[fit.state.rows.positions]
    return fit.spec.response.inverse(fitted)


def _predictive(
    fit: Tables, paths: Sequence[pd.DataFrame], share: float, refine: bool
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
    lines.set(zorder=1.6, rasterized=len(paths) > 1000)
    return ax.add_collection(lines)
