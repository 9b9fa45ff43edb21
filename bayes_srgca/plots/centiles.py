"""Centile curves in the manner of printed growth charts, and their uncertainty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayes_srgca._types import Bools, Floats
from bayes_srgca.plots import canvas
from bayes_srgca.plots.canvas import BLUE, GREY, NAVY, RED
from bayes_srgca.plots.labels import End, curve_ends
from bayes_srgca.plots.panels import Trace
from bayes_srgca.results.probs import ordinal

BANDS = ("auto", "all", "none")
NO_LIMITS = (-np.inf, np.inf)

_OUTER = 0.06  # centiles this near to 0 or 100 are those by which subjects are referred
_MAX_OVERLAP = 0.15  # the share of the time axis over which two shaded bands may touch
_BARS = 4  # along each curve
_REFERENCE_COLOUR, _REFERENCE_LABEL_COLOUR = "#A3C9B8", "#2F7A5C"


def colours(shares: Floats) -> list[str]:
    """Return the colour of each centile, as it is the median, an inner or an outer one."""
    outer = np.minimum(shares, 1 - shares) < _OUTER
    return np.where(np.isclose(shares, 0.5), NAVY, np.where(outer, RED, BLUE)).tolist()


def draw_centiles(
    ax: Axes, curves: Trace, shares: Floats, limits: tuple[float, float] = NO_LIMITS
) -> list[End]:
    """Draw the curves, and return their ends; the panel's limits must be set already.

    Outwards from a heavy median they are dashed and solid by turns, so that neighbours differ
    without colour. Beyond the `limits` of detection they are dotted.
    """
    middle = np.isclose(shares, 0.5)
    below, above = (shares < 0.5) & ~middle, (shares > 0.5) & ~middle
    # Counted from the outside, so that the outermost centile is always solid.
    rank = np.where(below, below.cumsum() - 1, above[::-1].cumsum()[::-1] - 1)
    dashed = ~middle & (rank % 2 == 1)
    for at, colour in enumerate(colours(shares)):
        x, within, beyond = _split(ax, curves.times, curves.estimate[:, at], limits)
        style: dict[str, Any] = {"color": colour, "solid_capstyle": "butt", "zorder": 2.2}
        width, dashes = 2.1 if middle[at] else 1.25, (0, (4.5, 1.8)) if dashed[at] else "-"
        ax.plot(x, within, linewidth=width, linestyle=dashes, **style)
        if np.isfinite(beyond).any():
            ax.plot(x, beyond, linewidth=0.8 * width, linestyle=":", **style)
    return curve_ends(ax, *curves[:2], list(map(ordinal, shares)), colours(shares))


def shade_beyond(ax: Axes, limits: tuple[float, float]) -> dict[str, Artist]:
    """Grey the parts of a panel that lie beyond the limits; return the legend's entries."""
    legend: dict[str, Artist] = {}
    for limit, edge, sign in zip(limits, ax.get_ylim(), (-1, 1), strict=True):
        if sign * (edge - limit) > 0:
            zone = ax.axhspan(limit, edge, color="0.5", alpha=0.17, linewidth=0, zorder=0.6)
            side = "below" if sign < 0 else "above"
            legend[f"{side} the limit of {limit:g}: the curves are extrapolated"] = zone
    return legend


def _split(
    ax: Axes, x: Floats, y: Floats, limits: tuple[float, float]
) -> tuple[Floats, Floats, Floats]:
    """Return x, and a curve's parts within and beyond `limits`, which meet where it crosses."""
    scale = ax.yaxis.get_transform()
    for limit in filter(np.isfinite, limits):
        gap = scale.transform(y) - scale.transform(np.array([limit]))
        at = np.flatnonzero(gap[:-1] * gap[1:] < 0)
        crossings = x[at] + np.diff(x)[at] * gap[at] / (gap[at] - gap[at + 1])
        x, y = np.insert(x, at + 1, crossings), np.insert(y, at + 1, limit)
    within, beyond = (y >= limits[0]) & (y <= limits[1]), (y <= limits[0]) | (y >= limits[1])
    return x, np.where(within, y, np.nan), np.where(beyond, y, np.nan)


def draw_behind(ax: Axes, curves: Trace, shares: Floats) -> tuple[Artist, list[End]]:
    """Draw another reference's centiles as pale, broad lines; return a key and the ends."""
    lines = ax.plot(
        *curves[:2], color=_REFERENCE_COLOUR, linewidth=2.4, solid_capstyle="butt", zorder=1.7
    )
    for at in np.flatnonzero(np.isclose(shares, 0.5)):
        lines[at].set_linewidth(4.0)
    names = [f"({ordinal(share)})" for share in shares]  # brackets tell them apart without colour
    return lines[0], curve_ends(ax, *curves[:2], names, [_REFERENCE_LABEL_COLOUR] * len(shares))


def shaded_bands(panels: Sequence[Trace], shares: Floats) -> Bools:
    """Choose the curves whose bands can be shaded without merging, alike in every panel."""
    places, last = np.arange(len(shares)), len(shares) - 1
    outer, median = np.isin(places, [0, last]), np.isclose(shares, 0.5)
    alternate = np.minimum(places, last - places) % 2 == 0
    for chosen in (np.ones(len(shares), dtype=bool), alternate, outer | median, outer):
        if all(_apart(each, chosen) for each in panels):
            return chosen
    return median


def draw_uncertainty(
    ax: Axes, curves: Trace, shares: Floats, shaded: Bools, name: str
) -> dict[str, Artist]:
    """Shade the bands of some curves, and give the rest error bars; return the legend's entries."""
    legend: dict[str, Artist] = {}
    low, high = ax.get_ylim()
    curves = curves.open_ended(2 * low - high, 2 * high - low)
    known = np.isfinite(curves.upper - curves.lower).any(axis=0)
    tints = colours(shares)
    # Bands that were asked for although they merge are paler, or together they would be opaque.
    alpha = 0.16 if _apart(curves, shaded) else max(0.25 / shaded.sum(), 0.01)
    for at in np.flatnonzero(known & shaded):
        canvas.band(ax, curves.times, curves.lower[:, at], curves.upper[:, at], tints[at], alpha)
        legend[name] = Patch(facecolor=GREY, alpha=0.22, linewidth=0)
    barred = np.flatnonzero(known & ~shaded)
    for turn, at in enumerate(barred):
        # Neighbours' bars stand at different times, as they would run into each other.
        steps = (np.arange(_BARS) + 0.9 - 0.13 * (turn % 4)) / _BARS
        x = curves.times[0] + steps * np.ptp(curves.times)
        lower, upper = (np.interp(x, curves.times, each[:, at]) for each in curves[2:])
        key = "the same, where bands would merge" if shaded.any() else name
        legend[key] = error_bars(ax, x, lower, upper, tints[at])
    return legend


def error_bars(ax: Axes, x: Floats, lower: Floats, upper: Floats, colour: str) -> Artist:
    """Draw a capped bar at each `x`; return a legend's key."""
    heights = np.column_stack([lower, upper, np.full(len(x), np.nan)]).ravel()
    style: dict[str, Any] = {"markersize": 3.5, "markeredgewidth": 0.7, "linewidth": 0.7}
    ax.plot(x.repeat(3), heights, marker="_", color=colour, zorder=2.1, **style)
    return Line2D([], [], color=GREY, marker="|", markersize=9, linewidth=0, mew=0.9)


def _apart(curves: Trace, chosen: Bools) -> bool:
    """Return whether each chosen band is clear of the next, over most of the time axis."""
    curves = curves.open_ended()
    touch = (curves.upper[:, chosen][:, :-1] > curves.lower[:, chosen][:, 1:]).astype(float)
    lengths = np.diff(curves.times) @ (touch[:-1] + touch[1:]) / 2
    return bool((lengths <= _MAX_OVERLAP * np.ptp(curves.times)).all())
