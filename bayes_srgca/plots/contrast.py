"""Plots that compare groups: their difference along time, and their curves in one panel."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayes_srgca.design.columns import label
from bayes_srgca.errors import InputError, check_choice
from bayes_srgca.plots import canvas, centiles, yaxis
from bayes_srgca.plots.canvas import BLUE, GREY, RED, Plot
from bayes_srgca.plots.labels import ordinal
from bayes_srgca.plots.layers import fit_axes, mark_excluded, scale_of
from bayes_srgca.plots.panels import Panel, panels_of, split_panels, time_column, typical_rows
from bayes_srgca.plots.tracing import trace
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables

#: Okabe and Ito's palette, without its yellow.
_COLOURS = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MAX_OVERLAID = len(_COLOURS)


def plot_contrast(
    state: State,
    table: pd.DataFrame,
    column: str,
    prob: float,
    ratio: bool,
    velocity: bool,
    simultaneous: bool,
    level: float,
    xlabel: str | None,
    ylabel: str | None,
) -> Plot:
    """Draw a `table` of contrasts, which was made with the arguments that follow it."""
    spec, time, null = state.spec, time_column(state.spec), float(ratio)
    against = f"{column} = {label(table['baseline'].iloc[0])}"
    table = table.drop(columns="baseline").rename(columns={"baseline_input": "baseline"})
    numeric, categorical = spec.predictors
    known = [*numeric, *categorical, *([spec.site.column] if spec.site else [])]
    frame = table[[name for name in dict.fromkeys([column, *known]) if name in table]].dropna()
    frame = frame.drop_duplicates()
    panels = panels_of(frame, time, list(spec.extent.typical))
    what = f"{'median' if prob == 0.5 else f'{ordinal(prob)} centile'} of {spec.response.column}"
    what = f"rate of the {what}" if velocity else what
    figure, axes = canvas.panel_grid([each.title for each in panels], xlabel or time, "", state)
    y = ylabel or f"{what},\n{'over' if ratio else 'less'} that of {against}"
    figure.supylabel(y, fontsize=10, multialignment="center", **canvas.PLAIN)
    band = "simultaneous " * simultaneous + canvas.band_name(state, level)
    differ = (
        "the groups differ"
        if simultaneous
        else "the groups differ, if this time was chosen beforehand"
    )
    legend: dict[str, Artist] = {}
    for ax, panel in zip(axes, panels, strict=True):
        rows = table.loc[frame.index[panel.rows], ["estimate", "lower", "upper"]]
        estimate, lower, upper = rows.to_numpy().T
        ax.axhline(null, color=GREY, linewidth=0.8)
        name = "ratio" if ratio else "difference"
        legend[name] = ax.plot(panel.times, estimate, color=BLUE, linewidth=1.9)[0]
        if np.isfinite(lower).any():
            legend[band] = canvas.band(ax, panel.times, lower, upper)
        if (apart := (lower > null) | (upper < null)).any():
            style: Any = {"color": RED, "linewidth": 4, "marker": "s", "markersize": 3}
            height = np.where(apart, 0.02, np.nan)
            legend[differ] = ax.plot(
                panel.times, height, transform=ax.get_xaxis_transform(), **style
            )[0]
        ax.margins(x=0.02, y=0.08)
    canvas.add_legend(figure, legend)
    return figure


def plot_overlay(
    fit: Tables,
    column: str,
    new: Any,
    probs: Probs,
    level: float,
    *,
    data: bool,
    bands: str,
    yscale: str,
    xlabel: str | None,
    ylabel: str | None,
) -> Plot:
    """Draw the levels of `column` in one panel, each in its colour. The middle curve has a band."""
    state, spec, shares = fit.state, fit.spec, np.unique(read_probs(probs))
    time, response, (frame, parts) = (
        time_column(spec),
        spec.response.column,
        split_panels(spec, new),
    )
    if not parts[0].group:
        raise InputError("overlay= needs a model with groups, as from by= or a categorical term.")
    check_choice("overlay", column, list(parts[0].group))
    check_choice("bands", bands, centiles.BANDS)
    levels = list(dict.fromkeys(part.group[column] for part in parts))
    if len(levels) > MAX_OVERLAID:
        raise InputError(
            f"{column!r} has {len(levels)} levels, and only {MAX_OVERLAID} can be told apart by "
            "colour. Pass fewer in new, or leave overlay= out."
        )
    titles = [_title_without(part, column) for part in parts]
    panels = list(dict.fromkeys(titles))
    figure, axes = canvas.panel_grid(panels, xlabel or time, ylabel or response, state, ruled=True)
    places, yscale = [axes[panels.index(title)] for title in titles], scale_of(state, yscale)
    curves = trace(
        lambda rows: fit.quantiles(rows, shares, level),
        [frame.iloc[part.rows] for part in parts],
        time,
        refine=typical_rows(spec) if new is None else None,
        yscale=yscale,
    )
    middle, points = int(np.abs(shares - 0.5).argmin()), []
    legend: dict[str, Artist] = {}
    keys: dict[str, Artist] = {}
    for ax, part, curve in zip(places, parts, curves, strict=True):
        colour = _COLOURS[levels.index(part.group[column])]
        if data and state.data is not None:
            rows, side = state.rows.table, state.rows.design.observations.censored
            inside = part.holds(rows) & rows[time].between(*part.times[[0, -1]]).to_numpy()
            x, y = rows[[time, response]].to_numpy()[inside].T
            points.append((x, y))
            before = len(ax.lines)
            keys |= canvas.measurements(ax, x, y, side[inside], "data")
            for dots in ax.lines[before:]:
                dots.set_color(colour)
        lines = ax.plot(curve.times, curve.estimate, "--", color=colour, linewidth=0.8)
        lines[middle].set(linestyle="-", linewidth=2.0)
        legend[f"{column} = {part.group[column]}"] = lines[middle]
        if bands != "none" and np.isfinite(curve.lower).any():
            for at in range(len(shares)) if bands == "all" else [middle]:
                canvas.band(ax, curve.times, curve.lower[:, at], curve.upper[:, at], colour, 0.13)
            keys[f"{canvas.band_name(state, level)} of a curve"] = Patch(color=GREY, alpha=0.2)
    fit_axes(axes[0], curves, [y for _, y in points], yscale, state, bands)
    keys[f"{ordinal(shares[middle])} centile"] = Line2D([], [], color=GREY, linewidth=2.0)
    if others := ", ".join(map(ordinal, np.delete(shares, middle))):
        keys[others] = Line2D([], [], color=GREY, linewidth=0.8, linestyle="--")
    for ax in axes:
        keys |= centiles.shade_beyond(ax, spec.response.limits)
    if points:
        keys |= mark_excluded(places, state, parts, time) | yaxis.mark_off_axis(places, points)
    canvas.add_legend(figure, legend | keys)
    return figure


def _title_without(panel: Panel, column: str) -> str:
    return (
        panel.title.replace(f"{column} = {panel.group[column]}", "", 1)
        .replace(", , ", ", ")
        .strip(", ")
    )
