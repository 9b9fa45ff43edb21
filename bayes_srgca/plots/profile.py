"""One person's z-scores on many measures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist

from bayes_srgca.plots import canvas
from bayes_srgca.plots.canvas import BLUE, GREY, PLAIN, RED, SMALL, Plot
from bayes_srgca.results.probs import percent
from bayes_srgca.results.tidy import is_extreme

#: With more measures, the figure grows no taller, and only the extreme ones are named.
_MAX_NAMED = 60
_LINE_HEIGHT = 0.22  # inches
#: A score further out is drawn at this edge, so that it does not squeeze the others.
_EDGE = 6.0
_MARKS = {
    "none": ("o", "z-score"),
    "left": ("<", "censored: this or less"),
    "right": (">", "censored: this or more"),
}


def plot_profile(scores: pd.Series, names: Sequence[str], level: float, extreme: float) -> Plot:
    """Draw a row of `Measures.zscores`."""
    z, lower, upper = (
        scores[[f"{name}_{key}" for name in names]].to_numpy(float)
        for key in ("z", "z_lower", "z_upper")
    )
    sides = np.array([str(scores.get(f"{name}_censored", "none")) for name in names])
    beyond = is_extreme(z, sides, extreme)
    places, few = np.arange(len(names)), len(names) <= _MAX_NAMED
    figure = canvas.new_figure(6.5, _LINE_HEIGHT * min(len(names), _MAX_NAMED) + 1.5)
    ax = figure.add_subplot()
    title = f"{beyond.sum()} of {np.sum(~np.isnan(z))} scores lie beyond ±{extreme:g}"
    canvas.label_axes(ax, title, "z-score", "")
    reach = np.clip(np.nanmax(np.abs([*z, *lower, *upper, extreme + 1])), None, max(_EDGE, extreme))
    at, colours = z.clip(-reach, reach), np.where(beyond, RED, BLUE)
    zone = ax.axvspan(-extreme, extreme, color=BLUE, alpha=0.08, linewidth=0)
    legend: dict[str, Artist] = {f"within ±{extreme:g}": zone}
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    for side, (marker, words) in _MARKS.items():
        if (chosen := (sides == side) & ~np.isnan(z)).any():
            ax.scatter(at[chosen], places[chosen], 24 if few else 8, colours[chosen], marker=marker)
            legend[words] = ax.plot([], [], marker, color=GREY, markersize=5)[0]
    if np.isfinite(lower).any():
        ax.hlines(places, lower, upper, colors=list(colours), linewidth=1.2 if few else 0.5)
        legend[f"{percent(level)} interval"] = ax.plot([], [], color=GREY)[0]
    named = beyond | few
    ax.set_yticks(places[named], np.array(names)[named], **PLAIN)
    ax.set(xlim=(-1.04 * reach, 1.04 * reach), ylim=(len(names) - 0.4, -0.6))
    values = ax.secondary_yaxis("right")
    texts = ["no score" if np.isnan(v) else f"{v:+.2f}".replace("-", "−") for v in z[named]]
    values.set_yticks(places[named], texts, fontsize=SMALL)
    values.tick_params(length=0)
    values.spines["right"].set_visible(False)
    canvas.add_legend(figure, legend)
    return figure
