"""The parts of a contaminated fit, over the data's histogram."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from scipy.special import ndtri

from bayes_srgca._types import Ints
from bayes_srgca.checks.groups import Groups, age_groups, curve_groups
from bayes_srgca.checks.replicates import generator
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.scale import LOGS
from bayes_srgca.plots import canvas, yaxis
from bayes_srgca.plots.canvas import BLUE, GREY, RED, Plot
from bayes_srgca.plots.panels import joined
from bayes_srgca.results.parts import mixture_of
from bayes_srgca.results.state import State, point_estimate
from bayes_srgca.wild.responses import resolution

_COLOURS = {"main part": BLUE, "low part": "#009E73", "high part": RED}
_AGES, _CURVE_ROWS, _POINTS = 3, 300, 200
_SHOWN = (0.002, 0.995)  # the quantiles of a panel's rows between which it is drawn


def plot_parts(state: State, groups: Any) -> Plot:
    """Draw a panel for each of the chart's groups and each stretch of time."""
    spec, table = state.spec, state.rows.table
    mixture_of(spec, "plot_parts")
    panels: Groups = {}
    for level, rows in curve_groups(spec, table).items():
        cuts = (_AGES if level else 2 * _AGES) if groups is None else groups
        ages = age_groups(spec, table.iloc[rows], cuts) or {"": np.arange(len(rows))}
        panels |= {joined(level, age): rows[at] for age, at in ages.items()}
    titles = [joined(name, f"{len(rows):,} rows") for name, rows in panels.items()]
    figure, axes = canvas.panel_grid(titles, spec.response.column, "rows", state, shared=False)
    legend: dict[str, Artist] = {}
    for ax, rows in zip(axes, panels.values(), strict=True):
        legend |= _panel(ax, state, rows)
    canvas.add_legend(figure, legend)
    return figure


def _panel(ax: Axes, state: State, rows: Ints) -> dict[str, Artist]:
    """Draw the rows' histogram, and the counts that each part expects in a bin's width."""
    response, family = state.spec.response, mixture_of(state.spec, "plot_parts")
    design = state.rows.design.take_rows(rows)
    low, high = design.observations.score_ends(lambda y: y)
    seen = np.isfinite(low) & np.isfinite(high)
    some = design.take_rows(slice(0, None, -(-len(rows) // _CURVE_ROWS)))
    values = RowValues(some, point_estimate(state))
    limits = [values.unwarp(z * values.total_sd).mean() for z in ndtri([0.025, 0.975])]
    low, high = low[seen], high[seen]
    if not response.step:  # values that are rounded all the same would alternate among the bins
        recorded = response.inverse(low)
        half = resolution(recorded) / 2
        low, high = (response.to_model(recorded + each) for each in (-half, half))
        low = np.where(np.isfinite(low), low, high)
    y = low + generator(0).random(len(low)) * (high - low)
    ends = np.append(np.quantile(y, _SHOWN) if len(y) else [], limits)
    edges = np.linspace(ends.min(), ends.max(), int(np.clip(np.sqrt(len(y)), 15, 60)) + 1)
    bars = ax.stairs(np.histogram(y, edges)[0], response.inverse(edges), fill=True, color="0.85")
    grid = np.linspace(edges[0], edges[-1], _POINTS)[:, None]
    margin = values.margin()
    counts = (
        np.mean(family.terms(np, margin | {"y": grid}), axis=2) * len(rows) * (edges[1] - edges[0])
    )
    x, legend = response.inverse(grid[:, 0]), dict[str, Artist]()
    legend["data" if seen.all() else "data that are not censored"] = bars
    for (name, colour), each in zip(_COLOURS.items(), counts, strict=False):
        legend[name] = ax.plot(x, each, color=colour, linewidth=1.6)[0]
    legend["all parts"] = ax.plot(x, counts.sum(axis=0), color="black", linewidth=0.7)[0]
    for limit in response.inverse(np.array(limits)):
        legend["main part's mean 95% limits"] = ax.axvline(limit, color=GREY, lw=0.8, ls="--")
    if response.transform in LOGS and x[0] > 0:
        ax.set_xscale("log")
        yaxis.rule_log(ax.xaxis)
    ax.set_ylim(bottom=0)
    return legend
