"""A chart small enough to stand among many."""

import numpy as np

from bayes_srgca.design.columns import label
from bayes_srgca.plots import canvas, yaxis
from bayes_srgca.plots.canvas import BLUE, GREY, RED, Plot
from bayes_srgca.plots.layers import scale_of
from bayes_srgca.plots.panels import Panel
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.tables import Tables

_COLOURS = (BLUE, RED, "#009E73", "#CC79A7")  # more groups are all grey


def plot_thumbnail(fit: Tables, probs: Probs, yscale: str) -> Plot:
    """Draw each group's median, and shade the space between its outermost centiles."""
    spec, grid, shares = fit.spec, fit.spec.grid(), read_probs(probs)
    shares = np.sort([shares.min(), 0.5, shares.max()])
    curves = fit.quantiles(grid, shares)["estimate"].to_numpy().reshape(-1, 3)
    curves = curves.clip(*spec.response.limits)
    figure, groups, legend = canvas.new_figure(3.2, 2.4), spec.extent.groups, {}
    ax, few = figure.add_subplot(), len(groups) <= len(_COLOURS)
    ends = " to ".join(map(canvas.percent, shares[[0, -1]]))
    canvas.label_axes(ax, "", spec.time or "", ends)
    for at, group in enumerate(groups):
        levels = {name: label(level) for name, level in group.items()}
        inside = Panel("", np.empty(0, int), np.empty(0), levels).holds(grid)
        x = grid.loc[inside, spec.time] if spec.time else [at + 0.1, at + 0.9]
        low, middle, high = np.broadcast_to(curves[inside], (len(x), 3)).T
        colour = _COLOURS[at] if few else GREY
        canvas.band(ax, x, low, high, colour)
        legend[", ".join(levels.values())] = ax.plot(x, middle, color=colour)[0]
    yaxis.set_axis(ax, yaxis.is_log(scale_of(fit.state, yscale), curves), curves, curves)
    if spec.time is None:
        ax.set_xticks([])
    canvas.add_legend(figure, legend if few and len(groups) > 1 else {})
    return figure
