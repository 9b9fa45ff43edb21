"""The growth chart."""

import numbers
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from bayes_srgca._types import Floats, Ints
from bayes_srgca.errors import InputError
from bayes_srgca.plots import canvas
from bayes_srgca.plots.canvas import BLUE, GREY, RED, Plot
from bayes_srgca.plots.labels import EndLabels
from bayes_srgca.plots.panels import by_row, split_panels, time_column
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
) -> Plot:
    """Draw the chart; `Inspection.plot_quantiles` describes the arguments."""
    state, spec, shares = fit._state, fit._spec, np.unique(read_probs(probs))
    frame, panels = split_panels(spec, new)
    time, response = time_column(spec), spec.response.column
    fitted = _subject_curves(fit) if subjects else None
    interval = None if predictive is None else _predictive(fit, frame, predictive)
    figure, axes = canvas.panel_grid([panel.title for panel in panels], time, response, state)
    curves, lower, upper = by_row(fit.quantiles(frame, shares, level), len(frame))
    legend: dict[str, Artist] = {}
    shown = [curves.ravel()] if interval is None else [curves.ravel(), interval.ravel()]
    for ax, panel in zip(axes, panels, strict=True):
        times, rows = panel.times, panel.rows
        if state.data is not None and (data or subjects):
            table = state.rows.table
            own = panel.holds(table) & table[time].between(times[0], times[-1]).to_numpy()
            x, y = table[time].to_numpy()[own], table[response].to_numpy()[own]
            if data and own.any():
                anywhere = " and ".join(spec.extent.typical)
                legend[f"data, at any {anywhere}" if anywhere else "data"] = canvas.points(ax, x, y)
                shown.append(y)
            if fitted is not None and own.any():
                lines = _join(ax, state.rows.design.subject[own], x, fitted[own])
                legend[f"fitted curve of each {spec.subject}"] = lines
                shown.append(fitted[own])
        legend["quantile curve"] = quantile_curves(ax, times, curves[rows], shares, BLUE)
        if np.isfinite(lower).any():
            name = f"{canvas.band_name(state, level)} of the curve"
            for low, high in zip(lower[rows].T, upper[rows].T, strict=True):
                legend[name] = canvas.band(ax, times, low, high)
        if interval is not None and predictive is not None:
            name = f"{canvas.percent(predictive)} predictive interval for a new subject"
            legend[name] = ax.plot(times, interval[rows], "--", color=RED, linewidth=1.2)[0]
        ax.margins(x=0.02)
    if state.kind == "prior" and spec.response.transform == "log":
        axes[0].set_yscale("log")  # such a prior spans many powers of ten
    else:
        reach = 2.0 if state.kind == "prior" else 0.5
        canvas.limit_y(axes[0], np.concatenate(shown), np.append(lower, upper), reach)
    canvas.add_legend(figure, legend)
    return figure


def quantile_curves(ax: Axes, times: Floats, curves: Floats, shares: Floats, colour: str) -> Artist:
    """Draw and label `curves` (times, shares), with a heavier median; return one of them."""
    lines = ax.plot(times, curves, color=colour, linewidth=1.0)
    for line, share in zip(lines, shares, strict=True):
        line.set_linewidth(1.9 if share == 0.5 else 1.0)
    EndLabels(ax, times[-1], curves[-1], [canvas.percent(share) for share in shares], colour)
    return lines[0]


def _subject_curves(fit: Tables) -> Floats:
    """Return each fitted row's own mean, in the response's units and the design's order."""
    if fit._spec.subject is None:
        raise InputError("subjects=True needs random effects. Add a term such as (1 | id).")
    if fit._state.kind == "prior":
        raise InputError("Draws from the prior have no fitted subjects. Use sample() or fit().")
    fitted = fit.residuals()["fitted"].to_numpy()[fit._state.rows.positions]
    return fit._spec.response.inverse(fitted)


def _predictive(fit: Tables, frame: Any, share: float) -> Floats:
    if not isinstance(share, numbers.Real) or not 0 < share < 1:
        raise InputError(f"predictive must lie between 0 and 1, such as 0.9; got {share!r}.")
    return by_row(fit.predictive(frame, [(1 - share) / 2, (1 + share) / 2]), len(frame))[0]


def _join(ax: Axes, subject: Ints, x: Floats, y: Floats) -> Artist:
    """Draw a line through each subject's points."""
    order = np.lexsort((x, subject))
    paths = np.split(np.column_stack([x, y])[order], np.flatnonzero(np.diff(subject[order])) + 1)
    alpha = float(np.clip(4 / np.sqrt(len(paths)), 0.05, 0.8))
    lines = LineCollection(paths, colors=GREY, linewidths=0.6, linestyles="--", alpha=alpha)
    lines.set(zorder=1.6, rasterized=len(paths) > 1000)
    return ax.add_collection(lines)
