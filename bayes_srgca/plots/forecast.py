"""A subject's chart: its visits, its forecast and its surprises, over the reference centiles."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import as_frame, column_names, has_column, label, read_columns
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import InputError
from bayes_srgca.plots import Look, canvas, centiles, yaxis
from bayes_srgca.plots.canvas import BLUE, NAVY, RED, Plot
from bayes_srgca.plots.labels import End, curve_ends, label_ends
from bayes_srgca.plots.layers import FitChart
from bayes_srgca.plots.panels import (
    Trace,
    density,
    joined,
    rows_between,
    time_column,
    trace,
    typical_site,
)
from bayes_srgca.results.histories import align
from bayes_srgca.results.paths import Trajectories
from bayes_srgca.results.probs import ordinal, percent

#: The times at which curves are evaluated, before their `density`.
_REFERENCE_POINTS, _FORECAST_POINTS = 41, 21
#: One visit in a hundred is this far out by chance. At one in twenty, most long records have one.
_SURPRISE_Z = 2.58
#: More of these would crowd the legend, or overlap on the panel.
_MAX_RANGES_IN_LEGEND, _MAX_LABELLED_SURPRISES = 3, 3
_TRAJECTORY_COLOUR = "#8E3A80"


def plot_forecast(fit: Trajectories, history: Any, new: Any, trajectory: bool, look: Look) -> Plot:
    """Draw a panel for each subject; a fit's ``plot_forecast`` describes the arguments."""
    state, spec, shares, level = fit.state, fit.spec, look.shares, look.level
    time, response = time_column(spec), spec.response.column
    past, future = _read(spec, state.fitted_data if history is None else history, new, trajectory)
    anonymous = history is not None and not has_column(as_frame(history), spec.subject)
    titles = ["" if anonymous else f"{spec.subject} = {name}" for name in future]
    chart = FitChart(fit, look, titles, time)
    axes, legend = chart.axes, chart.legend
    moving, known = spec.extent.typical, pd.concat(past.values())
    whole, ahead, records = [], {}, []
    for name in future:
        visits = pd.concat([past[name], future[name]]).sort_values(time, kind="stable")
        path = visits.drop(columns=[response, spec.response.flags], errors="ignore")
        (first, end), last = visits[time].iloc[[0, -1]], past[name][time].max()
        times = np.linspace(first, end, density(spec) * _REFERENCE_POINTS)
        whole.append(rows_between(path, time, times, moving))
        if end > last:
            start = min(last, future[name][time].min())
            times = np.linspace(start, end, density(spec) * _FORECAST_POINTS)
            ahead[name] = rows_between(path, time, times, moving)
        records.append(visits.dropna(subset=response).drop_duplicates())
    values = [_measured(spec, visits)[1] for visits in records]
    yscale = yaxis.allowed_scale(chart.look.yscale, values)
    charts = chart.quantiles(whole)
    forecasts = trace(
        lambda rows: fit.forecast(known, rows, shares, level), [*ahead.values()], time
    )
    smooth = trace(lambda rows: fit.trajectory(known, rows, level), whole * trajectory, time)
    shown = np.concatenate([each.estimate.ravel() for each in (*charts, *forecasts, *smooth)])
    limits = spec.response.limits
    log = yaxis.is_log(yscale, np.concatenate([each.estimate for each in charts]).clip(*limits))
    bands = np.concatenate([shown, *(np.ravel(each[2:]) for each in (*forecasts, *smooth))])
    yaxis.set_axis(axes[0], log, np.concatenate([shown.clip(*limits), *values]), bands)
    site = typical_site(spec) if spec.site and spec.site.column not in known else ""
    reference = f"{joined('reference', site)} (centiles in brackets)"
    fans, surprises = dict(zip(ahead, forecasts, strict=True)), _surprises(fit, records)
    for at, (ax, name) in enumerate(zip(axes, future, strict=True)):
        legend |= _visits(ax, spec, past[name], future[name]) | _ring(ax, surprises[at])
        legend[reference], ends = centiles.draw_behind(ax, charts[at], shares)
        if name in fans:
            keys, fan_ends = _fan(ax, fans[name], shares)
            legend |= keys | _bars(ax, fans[name], chart.band)
            ends += fan_ends
        if trajectory:
            legend |= _trajectory(ax, smooth[at], past[name][time].max(), level)
        legend |= centiles.shade_beyond(ax, limits)
        label_ends(ax, ends)
        ax.margins(x=0.015)
    return chart.finish()


def _trajectory(ax: Axes, curve: Trace, last: float, level: float) -> dict[str, Any]:
    """Draw a subject's smooth curve. Its band stops at the `last` visit, where the fan starts."""
    (line,) = ax.plot(*curve[:2], "-.", color=_TRAJECTORY_COLOUR, linewidth=1.4, zorder=2.5)
    x = np.append(curve.times[curve.times < last], last)
    lower, upper = (np.interp(x, curve.times, each[:, 0]) for each in curve[2:])
    band = canvas.band(ax, x, lower, upper, _TRAJECTORY_COLOUR, 0.22)
    return {f"trajectory, with its {percent(level)} band": (band, line)}


def _fan(ax: Axes, fan: Trace, shares: Floats) -> tuple[dict[str, Artist], list[End]]:
    """Draw the forecast's centiles, and shade between them: the nearer the median, the darker."""
    legend: dict[str, Artist] = {}
    opacity = 0.0  # of the ranges that overlap so far
    for low in range(len(shares) // 2):
        high = len(shares) - 1 - low
        tint = max(0.45 / (len(shares) // 2 + 1), 0.02)
        ax.fill_between(fan.times, *fan.estimate.T[[low, high]], color=BLUE, alpha=tint, lw=0)
        opacity += (1 - opacity) * tint
        if low < _MAX_RANGES_IN_LEGEND:
            name = f"{percent(shares[high] - shares[low])} forecast range"
            legend[name] = Patch(facecolor=to_rgba(BLUE, opacity), linewidth=0)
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


def _surprises(fit: Trajectories, records: list[pd.DataFrame]) -> list[Floats]:
    """Return time, response and z of each subject's visits that its earlier ones made unlikely."""
    visits = pd.concat(records, ignore_index=True)
    z = fit.zscores(visits, history=visits, progress=False)["z"].to_numpy()
    found, cuts = [], np.cumsum(list(map(len, records)))[:-1]
    for record, scores in zip(records, np.split(z, cuts), strict=True):
        x, y, side = _measured(fit.spec, record)
        # A first visit has nothing before it to be at odds with. A censored one has its limit's
        # score, which is a surprise only if the truth lies further out still.
        surprising = (np.abs(scores) > _SURPRISE_Z) & (x > x.min()) & (side * scores >= 0)
        found.append(np.column_stack([x, y, scores])[surprising])
    return found


def _ring(ax: Axes, surprises: Floats) -> dict[str, Artist]:
    if not len(surprises):
        return {}
    x, y, z = surprises.T
    (rings,) = ax.plot(x, y, "o", markersize=10, fillstyle="none", color=RED, mew=1.6, zorder=3.1)
    for at in np.argsort(-np.abs(z))[:_MAX_LABELLED_SURPRISES]:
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
    return {f"surprise, given earlier visits (|z| > {_SURPRISE_Z:g})": rings}


def _read(
    spec: Specification, history: Any, new: Any, trajectory: bool
) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """Return each subject's complete rows in order of time: its history, and those to forecast.

    The response keeps its cells, such as ``<0.15``. With `trajectory`, nothing need lie ahead.
    """
    time, response = time_column(spec), spec.response.column
    end = spec.extent.ranges[time][1]
    history, target = align(spec, history, {time: [end]} if new is None else new)
    if response not in column_names(target):
        target = target.assign(**{response: np.nan})
    (numeric, categorical), sites = spec.predictors, spec.site_in(history)
    if spec.site and not sites and spec.site_in(target):
        raise InputError(f"new has the column {spec.site.column!r}, so history needs it too.")
    required, tables = [*categorical, str(spec.subject)], []
    for frame in (history, target):
        crossed = [g.column for g in spec.groups if not g.nested and has_column(frame, g.column)]
        table = read_columns(frame, numeric, [*required, *sites, *crossed])
        table = table.assign(**spec.response.read(frame))
        table = table.dropna(subset=response) if frame is history else table
        table = table.dropna(subset=[*numeric, *required]).sort_values(time)
        groups = table.groupby(spec.subject, observed=True)
        tables.append({label(name): rows for name, rows in groups})
    past, future = tables
    if not future:
        raise InputError("new has no row with every predictor.")
    for name, rows in future.items():
        if name not in past:
            raise InputError(f"history has no complete visit of {spec.subject} {name}.")
        if rows[time].max() <= (last := past[name][time].max()) and not trajectory:
            raise InputError(
                f"The history of {spec.subject} {name} runs to {time} {last:g}, which leaves "
                f"nothing to forecast up to {rows[time].max():g}. Pass its earlier visits as "
                "history, or later times as new; or draw its curve with trajectory=True."
            )
    return {name: past[name] for name in future}, future


def _measured(spec: Specification, visits: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
    """Return the time and value of each visit that has one, and the side of its censoring."""
    response, visits = spec.response, visits.dropna(subset=spec.response.column)
    times, values = visits[[spec.time, response.column]].to_numpy().T
    return times, values, response.flags_of(visits).side


def _visits(
    ax: Axes, spec: Specification, past: pd.DataFrame, future: pd.DataFrame
) -> dict[str, Artist]:
    style: dict[str, Any] = {"color": "black", "markersize": 4, "linewidth": 0.8, "zorder": 3}
    legend: dict[str, Artist] = {}
    for name, visits, form, face in (
        ("history", past, "o-", "black"),
        ("later visit", future[~future[spec.time].isin(past[spec.time])], "D", "white"),
    ):
        x, y, side = _measured(spec, visits)
        if len(x):
            exact = (side == 0).tolist()
            legend[name] = ax.plot(x, y, form, markevery=exact, mfc=face, **style)[0]
        for sign, (marker, words) in canvas.CENSORED_MARKS.items():
            if (chosen := side == sign).any():
                larger: dict[str, Any] = style | {"markersize": 6}
                legend[words] = ax.plot(x[chosen], y[chosen], marker, mfc=face, **larger)[0]
    return legend
