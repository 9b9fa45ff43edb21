"""Subjects' forecasts, over the reference chart."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import as_frame, column_names, label
from bayes_srgca.design.specification import Specification, read_columns
from bayes_srgca.errors import InputError
from bayes_srgca.plots import canvas
from bayes_srgca.plots.canvas import BLUE, RED, Plot
from bayes_srgca.plots.chart import quantile_curves
from bayes_srgca.plots.panels import by_row, time_column
from bayes_srgca.reference.histories import align
from bayes_srgca.reference.probs import Probs, read_probs
from bayes_srgca.reference.tables import Tables

_REFERENCE_POINTS, _FORECAST_POINTS = 41, 15


def plot_forecast(fit: Tables, history: Any, new: Any, probs: Probs, level: float) -> Plot:
    """Draw a panel for each subject; `Inspection.plot_forecast` describes the arguments."""
    spec, shares = fit._spec, np.unique(read_probs(probs))
    time, response = time_column(spec), spec.response.column
    past, future = _read(spec, fit._state.fitted_data if history is None else history, new)
    names = list(future)
    anonymous = history is not None and spec.subject not in column_names(as_frame(history))
    titles = ["" if anonymous else f"{spec.subject} = {name}" for name in names]
    figure, axes = canvas.panel_grid(titles, time, response, fit._state)
    whole, ahead = [], []
    for name in names:
        visits = pd.concat([past[name], future[name]]).sort_values(time, kind="stable")
        start, end = min(past[name][time].max(), future[name][time].min()), future[name][time].max()
        whole.append(_path(spec, visits, visits[time].min(), visits[time].max(), _REFERENCE_POINTS))
        ahead.append(_path(spec, visits, start, end, _FORECAST_POINTS))
    table = fit.quantiles(pd.concat(whole, ignore_index=True), shares, level)
    reference = by_row(table, len(names) * _REFERENCE_POINTS)[0]
    table = fit.forecast(
        pd.concat(past.values()), pd.concat(ahead, ignore_index=True), shares, level
    )
    forecast = by_row(table, len(names) * _FORECAST_POINTS)
    legend: dict[str, Artist] = {}
    for ax, name, rows, later, chart, (curves, lower, upper) in zip(
        axes,
        names,
        whole,
        ahead,
        np.split(reference, len(names)),
        np.split(forecast, len(names), axis=1),
        strict=True,
    ):
        legend |= _visits(ax, spec, past[name], future[name])
        legend["reference quantile, with no history"] = ax.plot(
            rows[time], chart, ":", color="0.45", linewidth=1
        )[0]
        times = later[time].to_numpy()
        legend["forecast quantile"] = quantile_curves(ax, times, curves, shares, BLUE)
        if np.isfinite(lower).any():
            key = f"{canvas.band_name(fit._state, level)} of the forecast quantile"
            for low, high in zip(lower.T, upper.T, strict=True):
                legend[key] = canvas.band(ax, times, low, high)
        ax.margins(x=0.02)
    canvas.add_legend(figure, legend)
    return figure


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


def _path(
    spec: Specification, visits: pd.DataFrame, start: float, end: float, count: int
) -> pd.DataFrame:
    """Return even steps in time; covariates go straight between visits, and factors jump."""
    time = time_column(spec)
    known, times = visits[time].to_numpy(), np.linspace(start, end, count)
    rows = visits.iloc[np.searchsorted(known, times, side="right") - 1]
    moving: dict[str, Floats] = {
        name: np.interp(times, known, visits[name]) for name in spec.extent.typical
    }
    return rows.assign(**moving, **{time: times})


def _visits(
    ax: Axes, spec: Specification, past: pd.DataFrame, future: pd.DataFrame
) -> dict[str, Artist]:
    time, response = time_column(spec), spec.response.column
    style: dict[str, Any] = {"markersize": 4, "linewidth": 0.8, "zorder": 3}
    legend: dict[str, Artist] = {
        "history": ax.plot(past[time], past[response], "o-", color="black", **style)[0]
    }
    if future[response].notna().any():
        legend["later visit"] = ax.plot(future[time], future[response], "D", color=RED, **style)[0]
    return legend
