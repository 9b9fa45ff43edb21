"""The fitted correlation between a subject's measurements at two times."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.contour import QuadContourSet

from bayes_srgca._types import Floats
from bayes_srgca.design.terms import evaluate
from bayes_srgca.errors import InputError
from bayes_srgca.plots import canvas
from bayes_srgca.plots.canvas import NAVY, Plot
from bayes_srgca.plots.panels import Panel, rows_between, split_panels, time_column
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables

# Closer together towards one, where a small step changes a forecast's width most.
_LEVELS = np.array([-1, -0.6, -0.4, -0.2, 0, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1])
_POINTS = 120
# A contour this near to the map's extremes is left out, so that a correlation that dies away to
# nothing gets none at zero.
_CONTOUR_MARGIN = 1e-3


def plot_correlation(fit: Tables, new: Any, *, xlabel: str | None = None) -> Plot:
    """Draw the correlation of a subject's z-scores as a map over two times, for each group."""
    spec = fit.spec
    if spec.subject is None:
        raise InputError(
            "The model has no subjects, so its measurements are independent. Add a term such as "
            "(1 | id), or correlation=."
        )
    time, panels = time_column(spec), [p for p in split_panels(spec, new) if len(p.path) > 1]
    maps = [_map(fit, panel) for panel in panels]
    titles, name = [panel.title for panel in panels], xlabel or time
    if not spec.random_terms and all(
        np.allclose(each[0], maps[0][0]) and np.allclose(each[1], maps[0][1]) for each in maps
    ):
        maps, titles = maps[:1], [""]  # a serial process alone is the same in every group
    figure, axes = canvas.panel_grid(titles, name, name, fit.state)
    columns = axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    side = {1: 4.8, 2: 3.6}.get(columns, 2.7)
    figure.set_size_inches(columns * side + 1.3, -(-len(axes) // columns) * side + 0.4)
    shades = [_contours(ax, *each) for ax, each in zip(axes, maps, strict=True)]
    scale = figure.colorbar(shades[0], ax=axes, ticks=_LEVELS, format="{x:g}", aspect=30)
    scale.set_label("correlation of a subject's z-scores at the two times", fontsize=canvas.SMALL)
    scale.ax.tick_params(labelsize=canvas.SMALL)
    if min(matrix.min() for _, matrix in maps) >= 0:
        scale.ax.set_ylim(0, 1)
    return figure


def _map(fit: Tables, panel: Panel) -> tuple[Floats, Floats]:
    """Return times along a panel, and the correlation between two visits at each pair of them."""
    known, moving = panel.times, fit.spec.extent.typical
    times = np.interp(np.linspace(0, len(known) - 1, _POINTS), np.arange(len(known)), known)
    # Each time is paired with one just beside it: two visits at one time share no measurement
    # error, so the diagonal is the limit of its neighbours and not one.
    nearby = times + 1e-7 * (times.mean() - times) + 1e-9 * np.ptp(times)
    rows = rows_between(panel.path, time_column(fit.spec), np.append(times, nearby), moving)
    return times, np.clip(correlations(fit.state, rows)[:_POINTS, _POINTS:], -1, 1)


def _contours(ax: Axes, times: Floats, matrix: Floats) -> QuadContourSet:
    below = int((_LEVELS < 0).sum())
    warm = colormaps["Oranges"](np.linspace(0.6, 0.15, below))
    cool = colormaps["Blues"](np.linspace(0.02, 0.72, len(_LEVELS) - 1 - below))
    shades = ax.contourf(times, times, matrix, _LEVELS, colors=np.vstack([warm, cool]))
    low, high = matrix.min() + _CONTOUR_MARGIN, matrix.max() - _CONTOUR_MARGIN
    crossed = _LEVELS[(low < _LEVELS) & (high > _LEVELS)]
    if len(crossed):
        lines = ax.contour(times, times, matrix, crossed, colors=NAVY, linewidths=0.5)
        ax.clabel(lines, fmt="%g", fontsize=7.5)
    else:
        middle = f"{np.median(matrix):.2f}"
        ax.text(0.5, 0.5, middle, ha="center", color=NAVY, transform=ax.transAxes)
    ax.set_box_aspect(1)
    ax.grid(False)
    ax.locator_params(steps=[1, 2, 5, 10])
    return shades


def correlations(state: State, new: Any) -> Floats:
    """Return the correlation between a subject's z-scores at complete rows, in their order."""
    _, rows = state.read(new, typical=True)
    term, count = state.spec.correlation, len(rows.table)
    order = np.argsort(evaluate(term.call.x, rows.table)) if term else np.arange(count)
    design = replace(rows.design.take_rows(order), starts=np.array([0, count]))
    found = Reference(design, state.centre).correlation()
    return found[np.ix_(np.argsort(order), np.argsort(order))]
