"""Plots of one curve with its band: σ, and velocity."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import label
from bayes_srgca.design.specification import Specification
from bayes_srgca.plots import canvas
from bayes_srgca.plots.canvas import BLUE, GREY, Plot
from bayes_srgca.plots.panels import split_panels, time_column
from bayes_srgca.plots.tracing import Trace, trace
from bayes_srgca.reference.state import State
from bayes_srgca.reference.tables import Tables


def plot_sigma(
    fit: Tables, level: float, *, xlabel: str | None = None, ylabel: str | None = None
) -> Plot:
    """Draw σ over its index, with a rug that shows where the data are."""
    state, term = fit.state, fit.spec.sigma
    path = pd.DataFrame({"at": np.linspace(*term.basis.knots.boundary, 101)})
    (curves,) = trace(lambda rows: fit.sigma(rows["at"], level), [path], "at", refine=True)
    x, y = sigma_labels(fit.spec)
    figure, axes = canvas.panel_grid(sigma_titles(fit.spec), xlabel or x, ylabel or y, state)
    legend: dict[str, Artist] = {}
    for code, ax in enumerate(axes):
        legend |= _curve(ax, curves, code, "error SD", state, level)
    if term.index == "none":
        axes[0].set_xticks([])
    elif state.data is not None and state.kind != "prior":
        design, means = state.rows.design, fit.residuals().iloc[state.rows.positions]
        index = design.index_values(means["marginal"].to_numpy(), means["fitted"].to_numpy())
        for code, ax in enumerate(axes):
            legend["data"] = _rug(ax, index[design.level == code])
    _limit(axes[0], [curves], 3 if state.kind == "prior" else 1)
    axes[0].set_ylim(bottom=0)
    canvas.add_legend(figure, legend)
    return figure


def plot_velocity(
    fit: Tables, new: Any, level: float, *, xlabel: str | None = None, ylabel: str | None = None
) -> Plot:
    """Draw the slope of the population curve, in a panel for each group."""
    time, default = time_column(fit.spec), new is None
    if default:
        # The slope can jump at a knot, so each point of the grid gets a twin just before it.
        grid = fit.spec.grid()
        before = grid[time] - 1e-10 * np.ptp(grid[time].to_numpy())
        new = pd.concat([grid, grid.assign(**{time: before})[before > grid[time].min()]])
    frame, panels = split_panels(fit.spec, new)
    titles = [panel.title for panel in panels]
    y = ylabel or f"{fit.spec.response.column} per unit of {time}"
    figure, axes = canvas.panel_grid(titles, xlabel or time, y, fit.state, ruled=True)
    paths = [frame.iloc[panel.rows] for panel in panels]
    curves = trace(lambda rows: fit.velocity(rows, level), paths, time, refine=default)
    legend: dict[str, Artist] = {}
    for ax, own in zip(axes, curves, strict=True):
        ax.axhline(0, color=GREY, linewidth=0.6)
        legend |= _curve(ax, own, 0, "velocity", fit.state, level)
    _limit(axes[0], curves, 1)
    canvas.add_legend(figure, legend)
    return figure


def sigma_titles(spec: Specification) -> list[str]:
    """Name each of σ's curves."""
    by = spec.sigma.by
    return [f"{by.column} = {label(level)}" for level in by.levels] if by else [""]


def sigma_labels(spec: Specification) -> tuple[str, str]:
    """Name σ's index, and σ."""
    term, response = spec.sigma, spec.response.label
    kind = f"{term.index} mean" if spec.subject else "mean"
    x = {"none": "σ is constant", "column": term.label}.get(term.index, f"{kind} of {response}")
    return x, f"σ of {response}"


def _curve(
    ax: Axes, curves: Trace, which: int, name: str, state: State, level: float
) -> dict[str, Artist]:
    x, (estimate, lower, upper) = curves.times, (each[:, which] for each in curves[1:])
    legend: dict[str, Artist] = {name: ax.plot(x, estimate, color=BLUE, linewidth=1.9)[0]}
    if np.isfinite(lower).any():
        legend[canvas.band_name(state, level)] = canvas.band(ax, x, lower, upper)
    ax.margins(x=0.02)
    return legend


def _limit(ax: Axes, curves: list[Trace], reach: float) -> None:
    shown = np.concatenate([[0.0], *(each.estimate.ravel() for each in curves)])
    canvas.limit_y(ax, shown, np.concatenate([np.ravel(each[2:]) for each in curves]), reach)


def _rug(ax: Axes, values: Floats) -> Artist:
    marks = np.sort(values)[:: -(-len(values) // 1000) or 1]
    style: dict[str, Any] = {"color": GREY, "alpha": 0.4, "markersize": 6, "markeredgewidth": 0.6}
    height = np.full(len(marks), 0.015)
    return ax.plot(marks, height, "|", transform=ax.get_xaxis_transform(), **style)[0]
