"""Plots of one curve with its band: σ, velocity, and a contrast of groups."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import label
from bayes_srgca.design.specification import Specification
from bayes_srgca.plots import Look, canvas, yaxis
from bayes_srgca.plots.canvas import BLUE, GREY, RED, Plot
from bayes_srgca.plots.panels import (
    Panel,
    Trace,
    panels_of,
    rows_between,
    split_panels,
    time_column,
    trace,
)
from bayes_srgca.results.fitted import FittedRows
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables

_SIGMA_POINTS = 201
_MAX_RUG_MARKS = 1000  # more would merge into a bar


def plot_sigma(fit: FittedRows, look: Look) -> Plot:
    """Draw σ over its index, with a rug that shows where the data are."""
    state, spec = fit.state, fit.spec
    titles, curves = sigma_curves(fit, look.level)
    x, y = sigma_labels(spec)
    figure, axes = canvas.panel_grid(titles, look.xlabel or x, look.ylabel or y, state)
    legend = _draw(axes, curves, "error SD", canvas.band_name(state, look.level))
    for ax, values in zip(axes, _sigma_rows(fit), strict=False):
        legend["data"] = _rug(ax, values)
    if spec.sigma.index == "none" and not spec.sigma.terms.width:
        axes[0].set_xticks([])
    limit_axis(axes[0], curves, 3 if state.kind == "prior" else 1)
    axes[0].set_ylim(bottom=0)
    canvas.add_legend(figure, legend)
    return figure


def sigma_curves(
    fit: Tables, level: float, span: tuple[float, float] | None = None
) -> tuple[list[str], list[Trace]]:
    """Return the names and the curves of σ: each level's over a `span` of its index.

    A σ of several terms runs along time instead, with a curve for each of the chart's groups.
    """
    term = fit.spec.sigma
    if term.terms.width:
        panels, time = split_panels(fit.spec, None), time_column(fit.spec)
        curves = trace(lambda rows: fit.sigma(rows, level), [each.path for each in panels], time)
        return [each.title for each in panels], curves
    path = pd.DataFrame({"at": np.linspace(*span or term.basis.knots.boundary, _SIGMA_POINTS)})
    (found,) = trace(lambda rows: fit.sigma(rows["at"], level), [path], "at")
    names = [f"{term.by.column} = {label(each)}" for each in term.by.levels] if term.by else [""]
    return names, [Trace(found.times, *(a[:, [k]] for a in found[1:])) for k in range(len(names))]


def _sigma_rows(fit: FittedRows) -> list[Floats]:
    """Return where the fitted rows lie along each of the `sigma_curves`."""
    state, spec = fit.state, fit.spec
    if state.data is None or state.kind == "prior" or spec.sigma.index == "none":
        return []
    design, positions, _, table = state.rows
    if spec.sigma.terms.width:
        return [table[spec.time].to_numpy()[p.holds(table)] for p in split_panels(spec, None)]
    means = fit.residuals().iloc[positions]
    index = design.index_values(means["marginal"].to_numpy(), means["fitted"].to_numpy())
    return [index[design.level == code] for code in range(spec.sigma.basis.levels)]


def plot_velocity(fit: FittedRows, new: Any, look: Look) -> Plot:
    """Draw the slope of the population curve, in a panel for each group."""
    spec, time, panels = fit.spec, time_column(fit.spec), split_panels(fit.spec, new)
    paths = [_with_left_limits(spec, each) if new is None else each.path for each in panels]
    curves = trace(lambda rows: fit.velocity(rows, look.level), paths, time)
    # It is the partial derivative, and so not the slope of a chart along which a covariate moves.
    moving = " and ".join(spec.extent.moving)
    name = f"velocity, if {moving} did not change" if moving else "velocity"
    titles, x = [panel.title for panel in panels], look.xlabel or time
    y = look.ylabel or f"{spec.response.column} per unit of {time}"
    figure, axes = canvas.panel_grid(titles, x, y, fit.state, ruled=True)
    legend = _draw(axes, curves, name, canvas.band_name(fit.state, look.level), 0.0)
    limit_axis(axes[0], curves, 1)
    canvas.add_legend(figure, legend)
    return figure


def plot_contrast(
    state: State, table: pd.DataFrame, column: str, what: str, ratio: bool, joint: bool, look: Look
) -> Plot:
    """Draw a `table` of contrasts of `what`, whose band is simultaneous if `joint`."""
    spec, time, null = state.spec, time_column(state.spec), float(ratio)
    against = f"{column} = {label(table['baseline'].iloc[0])}"
    table = table.drop(columns="baseline").rename(columns={"baseline_input": "baseline"})
    numeric, categorical = spec.predictors
    known = [*numeric, *categorical, *([spec.site.column] if spec.site else [])]
    frame = table[[name for name in dict.fromkeys([column, *known]) if name in table]]
    panels = panels_of(frame.dropna().drop_duplicates(), time, list(spec.extent.typical))
    rows = (
        table.loc[each.path.index, ["estimate", "lower", "upper"]].to_numpy() for each in panels
    )
    curves = [Trace(p.times, *each.T[..., None]) for p, each in zip(panels, rows, strict=True)]
    figure, axes = canvas.panel_grid([p.title for p in panels], look.xlabel or time, "", state)
    band = "simultaneous " * joint + canvas.band_name(state, look.level)
    legend = _draw(axes, curves, "ratio" if ratio else "difference", band, null)
    y = f"{what} of {spec.response.column},\n{'over' if ratio else 'less'} that of {against}"
    figure.supylabel(look.ylabel or y, fontsize=10, multialignment="center", **canvas.PLAIN)
    differ = "the groups differ" + ("" if joint else ", if this time was chosen beforehand")
    style: Any = {"color": RED, "linewidth": 4, "marker": "s", "markersize": 3}
    for ax, curve in zip(axes, curves, strict=True):
        if (apart := (curve.lower > null) | (curve.upper < null)).any():
            height, place = np.where(apart, 0.02, np.nan), ax.get_xaxis_transform()
            legend[differ] = ax.plot(curve.times, height, transform=place, **style)[0]
        ax.margins(y=0.08)
    canvas.add_legend(figure, legend)
    return figure


def _with_left_limits(spec: Specification, panel: Panel) -> pd.DataFrame:
    """Add a row just before each but the first, as a slope can jump at a knot."""
    times = np.sort(np.append(panel.times, panel.times[1:] - 1e-10 * np.ptp(panel.times)))
    return rows_between(panel.path, str(spec.time), times, spec.extent.typical)


def sigma_labels(spec: Specification) -> tuple[str, str]:
    """Name σ's index, and σ."""
    term, response = spec.sigma, spec.response.label
    if term.terms.width:
        return time_column(spec), f"σ of {response}"
    kind = f"{term.index} mean" if spec.subject else "mean"
    x = {"none": "σ is constant", "column": term.label}.get(term.index, f"{kind} of {response}")
    return x, f"σ of {response}"


def _draw(
    axes: list[Axes], curves: list[Trace], name: str, band: str, null: float | None = None
) -> dict[str, Artist]:
    """Draw each panel's curve with its `band`, and a line at any `null`; return the legend."""
    legend: dict[str, Artist] = {}
    for ax, (times, *values) in zip(axes, curves, strict=True):
        estimate, lower, upper = (each[:, 0] for each in values)
        if null is not None:
            ax.axhline(null, color=GREY, linewidth=0.7)
        legend[name] = ax.plot(times, estimate, color=BLUE, linewidth=1.9)[0]
        if np.isfinite(lower).any():
            legend[band] = canvas.band(ax, times, lower, upper)
        ax.margins(x=0.02)
    return legend


def limit_axis(ax: Axes, curves: list[Trace], reach: float) -> None:
    """Fit the axis to zero and the curves; it follows their bands for `reach` times that range."""
    shown = np.concatenate([[0.0], *(each.estimate.ravel() for each in curves)])
    bands = np.concatenate([np.ravel(each[2:]) for each in curves])
    yaxis.set_axis(ax, False, shown, bands, reach=reach)


def _rug(ax: Axes, values: Floats) -> Artist:
    marks = np.sort(values)[:: -(-len(values) // _MAX_RUG_MARKS) or 1]
    style: dict[str, Any] = {"color": GREY, "alpha": 0.4, "markersize": 6, "markeredgewidth": 0.6}
    height = np.full(len(marks), 0.015)
    return ax.plot(marks, height, "|", transform=ax.get_xaxis_transform(), **style)[0]
