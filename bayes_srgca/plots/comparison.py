"""Two fits in one figure."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bayes_srgca._types import Floats
from bayes_srgca.checks.comparison import check_pair, fit_names, side_by_side
from bayes_srgca.design.specification import Specification
from bayes_srgca.plots import canvas, yaxis
from bayes_srgca.plots.canvas import BLUE, PLAIN, RED, Plot
from bayes_srgca.plots.curves import sigma_labels, sigma_titles
from bayes_srgca.plots.labels import End, curve_ends, label_ends
from bayes_srgca.plots.layers import scale_of
from bayes_srgca.plots.panels import Panel, joined, split_panels, time_column, typical_rows
from bayes_srgca.plots.tracing import trace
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
    yscale, (frame, panels) = scale_of(first.state, yscale), split_panels(spec, new)
    # With the conditional index each new row costs integrals; those of the grid are kept.
    if new is None and spec.sigma.index != "conditional":
        titles = [panel.title for panel in panels]
        frame, panels = split_panels(spec, _smooth_rows(first, frame, panels, level, yscale))
        panels = [panel._replace(title=title) for panel, title in zip(panels, titles, strict=True)]
    table = side_by_side(first, second, frame, shares, level)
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
    for (start, part, kind, labels), (place, panel) in product(kinds, enumerate(panels)):
        at = start + place
        ax = blocks[0].add_subplot(rows, columns, at + 1, sharey=axes[0] if axes else None)
        y = spec.response.column if at % columns == 0 else ""
        canvas.label_axes(ax, canvas.wrap(joined(kind, panel.title), 2.6), time_column(spec), y)
        ax.tick_params(labelleft=at % columns == 0)
        if not axes:
            shown, bands = _extent(pd.concat([mean, quantile]))
            limits, centiles = spec.response.limits, quantile["estimate_first"].to_numpy()
            log = yaxis.is_log(yscale, centiles.reshape(-1, len(shares)).clip(*limits))
            yaxis.set_axis(ax, log, shown.clip(*limits), np.append(shown, bands))
        legend |= _curves(ax, part, len(frame), panel, labels, names)
        axes.append(ax)
    if len(blocks) > 1:
        left, right = blocks[1].subplots(1, 2)
        _sigma(left, sigma, first)
        _parameters(right, parameter, shared)
    canvas.add_legend(figure, legend)
    return figure


def _smooth_rows(
    fit: Tables, grid: pd.DataFrame, panels: list[Panel], level: float, yscale: str
) -> pd.DataFrame:
    """Return `grid`, with more rows where the mean curve bends."""
    time, paths = time_column(fit.spec), [grid.iloc[panel.rows] for panel in panels]
    rows_at = typical_rows(fit.spec)
    means = trace(lambda rows: fit.mean(rows, level), paths, time, refine=rows_at, yscale=yscale)
    parts = [rows_at(path, mean.times) for path, mean in zip(paths, means, strict=True)]
    return pd.concat(parts, ignore_index=True)


def _curves(
    ax: Axes,
    table: pd.DataFrame,
    count: int,
    panel: Panel,
    shares: Floats | None,
    names: dict[str, str],
) -> dict[str, Artist]:
    def column(name: str) -> Floats:
        return table[name].to_numpy().reshape(count, -1)[panel.rows]

    legend = {}
    for side in _STYLES:
        values = [column(f"{name}_{side}") for name in ("estimate", "lower", "upper")]
        legend[names[side]] = _draw(ax, panel.times, np.array(values), side)
    if shares is not None:
        words, colours = list(map(ordinal, shares)), [BLUE] * len(shares)
        label_ends(ax, curve_ends(ax, panel.times, column("estimate_first"), words, colours))
    if (apart := panel.times[column("disagree").any(axis=1)]).size:
        legend["the curves disagree here"] = ax.plot(
            apart,
            np.full(len(apart), 0.025),
            "x",
            color="black",
            markersize=3.5,
            transform=ax.get_xaxis_transform(),
        )[0]
    ax.margins(x=0.02)
    return legend


def _draw(ax: Axes, x: Floats, values: Floats, side: str) -> Any:
    """Draw one fit's estimate, lower and upper (3, points, curves); return a legend's key."""
    estimate, lower, upper = values
    colour, dashes, _ = _STYLES[side]
    line = ax.plot(x, estimate, dashes, color=colour, linewidth=1.3)[0]
    if np.isnan(lower).all():
        return line
    bands = [canvas.band(ax, x, *pair, colour) for pair in zip(lower.T, upper.T, strict=True)]
    return bands[0], line


def _sigma(ax: Axes, table: pd.DataFrame, fit: Tables) -> None:
    if not len(table):
        ax.remove()
        return
    canvas.label_axes(ax, "Error SD", *sigma_labels(fit.spec))
    curves = _sigma_curves(table, fit.spec)
    for _, x, rows in curves:
        for side in _STYLES:
            names = [f"{name}_{side}" for name in ("estimate", "lower", "upper")]
            _draw(ax, x, rows[names].to_numpy().T[..., None], side)
    if not (fit.spec.sigma.label or fit.spec.sigma.terms.width):
        ax.set_xticks([])
    if len(curves) > 1:
        ends = [End(x[-1], rows["estimate_first"].iloc[-1], n, BLUE) for n, x, rows in curves]
        label_ends(ax, ends)
    shown, bands = _extent(table)
    yaxis.set_axis(ax, False, np.append(shown, 0), bands, reach=1)
    ax.set_ylim(bottom=0)
    ax.margins(x=0.02)


def _sigma_curves(
    table: pd.DataFrame, spec: Specification
) -> list[tuple[str, Floats, pd.DataFrame]]:
    """Return the name, the x and the rows of each curve in the comparison's table of σ."""
    term, titles = spec.sigma, sigma_titles(spec)
    if term.terms.width:  # its rows are the default grid's
        panels = split_panels(spec, None)[1]
        return [(joined(*p.group.values()), p.times, table.iloc[p.rows]) for p in panels]
    if not term.label:
        return [("", np.array([0.0, 1.0]), pd.concat([table, table]))]
    x = table[term.label if term.label in table else f"{term.label}_input"].to_numpy()
    count = len(titles)
    return [(name, x[::count], table.iloc[at::count]) for at, name in enumerate(titles)]


def _parameters(ax: Axes, table: pd.DataFrame, shared: int) -> None:
    """Draw the intervals on one scale: about the first fit's estimate, in the larger SE."""
    if not len(table):
        ax.remove()
        return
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


def _extent(table: pd.DataFrame) -> tuple[Floats, Floats]:
    bands = [f"{name}_{side}" for name in ("lower", "upper") for side in _STYLES]
    return table[["estimate_first", "estimate_second"]].to_numpy(), table[bands].to_numpy()
