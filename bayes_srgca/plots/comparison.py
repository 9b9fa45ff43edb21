"""Two fits in one figure."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bayes_srgca._types import Floats
from bayes_srgca.checks.comparison import check_pair, fit_names, shared_index, side_by_side
from bayes_srgca.plots import canvas, yaxis
from bayes_srgca.plots.canvas import BLUE, PLAIN, RED, Plot
from bayes_srgca.plots.curves import limit_axis, sigma_curves, sigma_labels
from bayes_srgca.plots.labels import End, curve_ends, label_ends
from bayes_srgca.plots.layers import scale_of
from bayes_srgca.plots.panels import Trace, joined, split_panels, time_column
from bayes_srgca.results.probs import Probs, ordinal, read_probs
from bayes_srgca.results.tables import Tables

_STYLES = {"first": (BLUE, "-", "o"), "second": (RED, "--", "s")}
_COLUMNS = 4
_MAX_PARAMETERS = 30  # more labels would not be legible
_PANEL_HEIGHT, _PARAMETER_HEIGHT = 2.7, 0.17  # inches


def plot_comparison(
    first: Tables, second: Tables, new: Any, probs: Probs, level: float, yscale: str
) -> Plot:
    """Draw each group's mean curve and quantile curves, then σ and the parameters."""
    check_pair(first, second)
    spec, shares = first.spec, np.unique(read_probs(probs))
    yscale, panels = scale_of(first.state, yscale), split_panels(spec, new)
    table = side_by_side(first, second, pd.concat(each.path for each in panels), shares, level)
    mean, quantile, sigma, parameter = (
        table[table["quantity"] == name] for name in ("mean", "quantile", "sigma", "parameter")
    )
    shared = len(parameter)
    if shared > _MAX_PARAMETERS:
        apart = parameter["difference_ses"].abs().fillna(0)
        parameter = parameter.loc[apart.nlargest(_MAX_PARAMETERS).index.sort_values()]
    # The means fill whole rows, above the quantiles; a single group has the two side by side.
    per_kind = -(-len(panels) // _COLUMNS)
    columns = max(-(-len(panels) // per_kind), 2)
    rows, stride = (2 * per_kind, per_kind * columns) if len(panels) > 1 else (1, 1)
    heights = [_PANEL_HEIGHT * rows]
    if len(sigma) or len(parameter):
        heights.append(max(_PANEL_HEIGHT, _PARAMETER_HEIGHT * len(parameter) + 0.8))
    figure = canvas.new_figure(
        max(2.7 * columns, 8.0), sum(heights) + 0.5, first.state, second.state
    )
    blocks = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    names = {
        side: name
        if fit.state.kind == "estimate"
        else f"{name}, {canvas.band_name(fit.state, level)}"
        for side, name, fit in zip(_STYLES, fit_names(first, second), (first, second), strict=True)
    }
    legend: dict[str, Artist] = {}
    axes: list[Axes] = []
    kinds = [(0, mean, "Mean", None), (stride, quantile, "Quantiles", shares)]
    for start, part, kind, labels in kinds:
        ends = np.cumsum([len(each.path) for each in panels]) * len(part) // len(mean)
        for at, (panel, span) in enumerate(zip(panels, pairwise([0, *ends]), strict=True), start):
            ax = blocks[0].add_subplot(rows, columns, at + 1, sharey=axes[0] if axes else None)
            title, y = joined(kind, panel.title), spec.response.column * (at % columns == 0)
            canvas.label_axes(ax, canvas.wrap(title, 2.6), time_column(spec), y)
            ax.tick_params(labelleft=at % columns == 0)
            if not axes:
                both, limits = pd.concat([mean, quantile]), spec.response.limits
                centiles = quantile["estimate_first"].to_numpy().reshape(-1, len(shares))
                shown = both[["estimate_first", "estimate_second"]].to_numpy().clip(*limits)
                bands = both.filter(regex="^(estimate|lower|upper)_(first|second)$").to_numpy()
                yaxis.set_axis(ax, yaxis.is_log(yscale, centiles.clip(*limits)), shown, bands)
            legend |= _curves(ax, part.iloc[slice(*span)], panel.times, labels, names)
            axes.append(ax)
    if len(blocks) > 1:
        left, right = blocks[1].subplots(1, 2)
        _sigma(left, first, second, level) if len(sigma) else left.remove()
        _parameters(right, parameter, shared) if len(parameter) else right.remove()
    canvas.add_legend(figure, legend)
    return figure


def _curves(
    ax: Axes, table: pd.DataFrame, times: Floats, shares: Floats | None, names: dict[str, str]
) -> dict[str, Artist]:
    def column(name: str) -> Floats:
        return table[name].to_numpy().reshape(len(times), -1)

    legend = {}
    for side in _STYLES:
        values = (column(f"{name}_{side}") for name in ("estimate", "lower", "upper"))
        legend[names[side]] = _draw(ax, Trace(times, *values), side)
    if shares is not None:
        words, colours = list(map(ordinal, shares)), [BLUE] * len(shares)
        label_ends(ax, curve_ends(ax, times, column("estimate_first"), words, colours))
    if (apart := times[column("disagree").any(axis=1)]).size:
        style: Any = {"color": "black", "markersize": 2.5, "transform": ax.get_xaxis_transform()}
        (marks,) = ax.plot(apart, np.full(len(apart), 0.025), "s", **style)
        legend["the curves disagree here"] = marks
    return legend


def _draw(ax: Axes, curves: Trace, side: str) -> Any:
    """Draw one fit's curves with their bands; return a legend's key."""
    x, estimate, lower, upper = curves
    ax.margins(x=0.02)
    colour, dashes, _ = _STYLES[side]
    line = ax.plot(x, estimate, dashes, color=colour, linewidth=1.3)[0]
    if np.isnan(lower).all():
        return line
    bands = [canvas.band(ax, x, *pair, colour) for pair in zip(lower.T, upper.T, strict=True)]
    return bands[0], line


def _sigma(ax: Axes, first: Tables, second: Tables, level: float) -> None:
    canvas.label_axes(ax, "Error SD", *sigma_labels(first.spec))
    span = shared_index(first, second)
    (names, ones), (_, others) = (sigma_curves(fit, level, span) for fit in (first, second))
    for pair in zip(ones, others, strict=True):
        for side, curve in zip(_STYLES, pair, strict=True):
            _draw(ax, curve, side)
    if not (first.spec.sigma.label or first.spec.sigma.terms.width):
        ax.set_xticks([])
    if len(names) > 1:
        pairs = zip(names, ones, strict=True)
        label_ends(ax, [End(c.times[-1], c.estimate[-1, 0], name, BLUE) for name, c in pairs])
    limit_axis(ax, [*ones, *others], 1)
    ax.set_ylim(bottom=0)


def _parameters(ax: Axes, table: pd.DataFrame, shared: int) -> None:
    """Draw the intervals on one scale: about the first fit's estimate, in the larger SE."""
    some = f": the {len(table)} of {shared} that differ most" if shared > len(table) else ""
    canvas.label_axes(
        ax, canvas.wrap(f"Parameters{some}", 2.6), "SEs from the first fit's estimate", ""
    )
    unit = np.fmax(table["se_first"], table["se_second"]).replace(0.0, np.nan)
    places = np.arange(len(table))
    for (side, (colour, _, marker)), lift in zip(_STYLES.items(), (-0.17, 0.17), strict=True):
        estimate, lower, upper = (
            (table[f"{name}_{side}"] - table["estimate_first"]) / unit
            for name in ("estimate", "lower", "upper")
        )
        ax.hlines(places + lift, lower, upper, color=colour, linewidth=1.0)
        ax.plot(estimate, places + lift, marker, color=colour, markersize=3)
    ax.set_yticks(places, table["where"], fontsize=7.5, **PLAIN)
    ax.set_ylim(len(table) - 0.4, -0.6)
