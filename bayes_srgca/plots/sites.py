"""The effects of the sites."""

import numpy as np
from matplotlib.artist import Artist

from bayes_srgca.design.columns import label
from bayes_srgca.plots import canvas, yaxis
from bayes_srgca.plots.canvas import BLUE, GREY, PLAIN, RED, Plot
from bayes_srgca.results.sites import require_sites, site_table
from bayes_srgca.results.state import State

#: With more sites, the figure grows no taller, and only those that were added are named.
_MAX_NAMED = 60
_SITE_HEIGHT = 0.19  # inches
_PANELS = {"shift": ("shift, in SDs", 0.0), "scale": ("scale, as a ratio of SDs", 1.0)}


def plot_sites(state: State, level: float) -> Plot:
    """Draw each site's shift and scale with their intervals, in the order of the shifts."""
    column = require_sites(state, "plot_sites").column
    table = site_table(state, level)
    sites = table.iloc[:, 0].map(label).to_numpy()
    order = np.argsort(table["shift"].to_numpy(), kind="stable")
    sites, table, places = sites[order], table.iloc[order], np.arange(len(table))
    added, few = table["added"].to_numpy(), len(table) <= _MAX_NAMED
    figure = canvas.new_figure(7.5, _SITE_HEIGHT * min(len(table), _MAX_NAMED) + 1.6, state)
    axes = figure.subplots(1, 2, sharey=True)
    kinds = {f"fitted {column}": (~added, BLUE, "o"), f"{column} from controls": (added, RED, "D")}
    legend: dict[str, Artist] = {}
    for ax, (effect, (title, typical)) in zip(axes, _PANELS.items(), strict=True):
        canvas.label_axes(ax, "", title, "")
        legend[f"typical {column}"] = ax.axvline(typical, color=GREY, linewidth=0.8, linestyle="--")
        estimate, lower, upper = table[[effect, f"{effect}_lower", f"{effect}_upper"]].to_numpy().T
        for name, (chosen, colour, marker) in kinds.items():
            if not chosen.any():
                continue
            y, size = places[chosen], 4 if few else 2
            legend[name] = ax.plot(estimate[chosen], y, marker, color=colour, markersize=size)[0]
            if np.isfinite(lower).any():
                bars = ax.hlines(y, lower[chosen], upper[chosen], color=colour, linewidth=size / 4)
                legend.setdefault(canvas.band_name(state, level).replace("band", "interval"), bars)
    axes[1].set_xscale("log")
    yaxis.rule_log(axes[1].xaxis)
    named = added | few
    names = [f"{site} ({rows:,})" for site, rows in zip(sites, table["rows"], strict=True)]
    axes[0].set_yticks(places[named], np.array(names)[named], **PLAIN)
    axes[0].set_ylabel(f"{column} (rows)" if few else f"{len(table):,} values of {column}", **PLAIN)
    axes[0].set_ylim(-0.7, len(table) - 0.3)
    canvas.add_legend(figure, legend)
    return figure
