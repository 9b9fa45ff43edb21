"""A subject's chart: its visits, its forecast and its surprises, over the reference centiles."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import as_frame, column_names, label
from bayes_srgca.design.specification import Specification, read_columns
from bayes_srgca.errors import InputError
from bayes_srgca.plots import canvas, centiles
from bayes_srgca.plots.canvas import BLUE, NAVY, RED, Plot
from bayes_srgca.plots.labels import End, curve_ends, label_ends, ordinal
from bayes_srgca.plots.panels import time_column
from bayes_srgca.plots.tracing import Trace, rows_at, trace
from bayes_srgca.reference.histories import align
from bayes_srgca.reference.probs import Probs, read_probs
from bayes_srgca.reference.tables import Tables

_REFERENCE_POINTS, _FORECAST_POINTS = 31, 13
#: One visit in a hundred is this far out by chance. At one in twenty, most long records have one.
_SURPRISE = 2.58


def plot_forecast(
    fit: Tables,
    history: Any,
    new: Any,
    probs: Probs,
    level: float,
    *,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Plot:
    """Draw a panel for each subject; a fit's ``plot_forecast`` describes the arguments."""
    spec, shares = fit.spec, np.unique(read_probs(probs))
    time, response = time_column(spec), spec.response.column
    past, future = _read(spec, fit.state.fitted_data if history is None else history, new)
    anonymous = history is not None and spec.subject not in column_names(as_frame(history))
    titles = ["" if anonymous else f"{spec.subject} = {name}" for name in future]
    figure, axes = canvas.panel_grid(
        titles, xlabel or time, ylabel or response, fit.state, ruled=True
    )
    moving, known = list(spec.extent.typical), pd.concat(past.values())
    whole, ahead, records = [], [], []
    for name in future:
        visits = pd.concat([past[name], future[name]]).sort_values(time, kind="stable")
        start, end = min(past[name][time].max(), future[name][time].min()), future[name][time].max()
        times = np.linspace(visits[time].min(), end, _REFERENCE_POINTS)
        whole.append(rows_at(visits, time, times, moving))
        ahead.append(rows_at(visits, time, np.linspace(start, end, _FORECAST_POINTS), moving))
        records.append(visits.dropna(subset=response).drop_duplicates())
    charts = trace(
        lambda rows: fit.quantiles(rows, shares, level), whole, time, refine=True, moving=moving
    )
    fans = trace(
        lambda rows: fit.forecast(known, rows, shares, level),
        ahead,
        time,
        refine=True,
        moving=moving,
    )
    shown = [each.estimate.ravel() for each in (*charts, *fans)]
    shown += [visits[response].to_numpy() for visits in records]
    bands = np.concatenate([np.ravel(each[2:]) for each in fans])
    canvas.limit_y(axes[0], np.concatenate(shown), bands)
    legend: dict[str, Artist] = {}
    for ax, name, chart, fan, odd in zip(
        axes, future, charts, fans, _surprises(fit, records), strict=True
    ):
        legend |= _visits(ax, spec, past[name], future[name]) | _ring(ax, odd)
        legend["reference (centiles in brackets)"], theirs = centiles.draw_behind(ax, chart, shares)
        keys, ends = _fan(ax, fan, shares)
        legend |= keys | _bars(ax, fan, f"{canvas.band_name(fit.state, level)}")
        label_ends(ax, ends + theirs)
        ax.margins(x=0.015)
    canvas.add_legend(figure, legend)
    return figure


def _fan(ax: Axes, fan: Trace, shares: Floats) -> tuple[dict[str, Artist], list[End]]:
    """Draw the forecast's centiles, and shade between them: the nearer the median, the darker."""
    legend: dict[str, Artist] = {}
    cover = 0.0
    for low in range(len(shares) // 2):
        high = len(shares) - 1 - low
        tint = max(0.45 / (len(shares) // 2 + 1), 0.02)
        ax.fill_between(fan.times, *fan.estimate.T[[low, high]], color=BLUE, alpha=tint, lw=0)
        cover += (1 - cover) * tint
        if low < 3:
            name = f"{canvas.percent(shares[high] - shares[low])} forecast range"
            legend[name] = Patch(facecolor=to_rgba(BLUE, cover), linewidth=0)
    middle = np.isclose(shares, 0.5)
    colours = np.where(middle, NAVY, BLUE).tolist()
    for curve, colour, heavy in zip(fan.estimate.T, colours, middle, strict=True):
        (line,) = ax.plot(fan.times, curve, color=colour, linewidth=1.8 if heavy else 0.7)
        if heavy or len(shares) == 1:
            legend["forecast median" if heavy else "forecast centile"] = line
    return legend, curve_ends(ax, *fan[:2], list(map(ordinal, shares)), colours)


def _bars(ax: Axes, fan: Trace, name: str) -> dict[str, Artist]:
    """Show how well the centiles are known, near the fan's end; shading would read as the fan."""
    count = fan.estimate.shape[1]
    x = fan.times[-1] - np.ptp(fan.times) * (0.02 + 0.025 * (np.arange(count) % 3))
    lower, upper = (
        np.array([np.interp(x[at], fan.times, each[:, at]) for at in range(count)])
        for each in fan[2:]
    )
    if not np.isfinite(upper - lower).any():
        return {}
    return {name: centiles.error_bars(ax, x, lower, upper, NAVY)}


def _surprises(fit: Tables, records: list[pd.DataFrame]) -> list[Floats]:
    """Return time, response and z of each subject's visits that its earlier ones made unlikely."""
    time, response = time_column(fit.spec), fit.spec.response.column
    visits = pd.concat(records, ignore_index=True)
    z = fit.zscores(visits, history=visits, progress=False)["z"].to_numpy()
    found = []
    for own, scores in zip(
        records, np.split(z, np.cumsum(list(map(len, records)))[:-1]), strict=True
    ):
        # A first visit has nothing before it to be at odds with.
        odd = (np.abs(scores) > _SURPRISE) & (own[time] > own[time].min()).to_numpy()
        found.append(np.column_stack([own[time], own[response], scores])[odd])
    return found


def _ring(ax: Axes, surprises: Floats) -> dict[str, Artist]:
    if not len(surprises):
        return {}
    x, y, z = surprises.T
    (rings,) = ax.plot(x, y, "o", markersize=10, fillstyle="none", color=RED, mew=1.6, zorder=3.1)
    for at in np.argsort(-np.abs(z))[:3]:
        side = 1 if z[at] > 0 else -1
        ax.annotate(
            f"z = {z[at]:+.1f}".replace("-", "−"),
            (x[at], y[at]),
            (-3 * side, 7 * side),
            textcoords="offset points",
            ha="right" if side > 0 else "center",
            va="bottom" if side > 0 else "top",
            fontsize=canvas.SMALL,
            color=RED,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
            in_layout=False,
        )
    return {f"surprise, given earlier visits (|z| > {_SURPRISE:g})": rings}


def _read(
    spec: Specification, history: Any, new: Any
) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """Return each subject's complete rows in order of time: its history, and those to forecast."""
    time, response = time_column(spec), spec.response.column
    end = spec.extent.ranges[time][1]
    history, target = align(spec, history, {time: [end]} if new is None else new)
    if response not in column_names(target):
        target = target.assign(**{response: np.nan})
    numeric, categorical = spec.predictors
    tables = []
    for frame, optional in ((history, []), (target, [response])):
        table = read_columns(frame, [*numeric, response], [*categorical, str(spec.subject)])
        table = table.dropna(subset=table.columns.difference(optional)).sort_values(time)
        groups = table.groupby(spec.subject, observed=True)
        tables.append({label(name): rows for name, rows in groups})
    past, future = tables
    if not future:
        raise InputError("new has no row with every predictor.")
    for name, rows in future.items():
        if name not in past:
            raise InputError(f"history has no complete visit of {spec.subject} {name}.")
        if rows[time].max() <= (last := past[name][time].max()):
            raise InputError(
                f"The history of {spec.subject} {name} runs to {time} {last:g}, which leaves "
                f"nothing to forecast up to {rows[time].max():g}. Pass its earlier visits as "
                "history, or later times as new."
            )
    return {name: past[name] for name in future}, future


def _visits(
    ax: Axes, spec: Specification, past: pd.DataFrame, future: pd.DataFrame
) -> dict[str, Artist]:
    time, response = time_column(spec), spec.response.column
    style: dict[str, Any] = {"markersize": 4, "linewidth": 0.8, "zorder": 3}
    legend: dict[str, Artist] = {
        "history": ax.plot(past[time], past[response], "o-", color="black", **style)[0]
    }
    if future[response].notna().any():
        legend["later visit"] = ax.plot(
            future[time], future[response], "D", color="black", markerfacecolor="white", **style
        )[0]
    return legend
