"""The figure that every plot returns, with its colours, panels, labels and legend.

Nothing here touches pyplot or rcParams, so plots can be made in loops and threads.
"""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import AutoMinorLocator, MaxNLocator

from bayes_srgca._types import Floats
from bayes_srgca.errors import InputError
from bayes_srgca.results.probs import percent
from bayes_srgca.results.state import State

# From Okabe and Ito's palette, whose colours stay apart in every common colour blindness.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#555555"
GROUP_COLOURS = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
NAVY = "#0B2A4A"

#: Keywords that keep a user's $ and _ from being read as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
SMALL = 8.5
MAX_PANELS = 100
_ONE_RULED_ROW = {1: (7.0, 4.9), 2: (4.4, 5.2), 3: (3.2, 3.9)}  # a panel's inches, by their number
# Beyond this, a vector file holds the points as one image; its curves and text stay vectors.
_MANY_POINTS = 20_000
#: The marker and the name of a censored value, by its side. It points to where the truth lies.
CENSORED_MARKS = {
    -1: ("v", "censored: this value or less"),
    1: ("^", "censored: this value or more"),
}
_TRIANGLE_SIZE = 1.9  # times a dot's, or its shape would not show
# Roughly how many letters of a title fit in an inch.
_LETTERS_PER_INCH = 11
# Up to this many points are drawn at full size and strength.
_FEW_POINTS = 50


class Plot(Figure):
    """A figure that pyplot does not hold: it is freed like any object, and shows only once."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        # IPython knows how to show a figure only after pyplot has made one.
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=200)
        return image.getvalue(), {"width": round(100 * self.get_figwidth())}

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window, from a script or a terminal."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            adopt: Any = lambda **_: self  # noqa: E731
            pyplot.figure(FigureClass=adopt)
        pyplot.show()


def new_figure(width: float, height: float, *states: State) -> Plot:
    """Return an empty figure, headed by a warning if one of the fits did not converge."""
    figure = Plot(figsize=(width, height), layout="constrained")
    if not all(state.info.get("converged", True) for state in states):
        figure.suptitle("The fit did not converge: do not rely on it", color=RED, fontsize=10)
    return figure


def panel_grid(
    titles: Sequence[str], x: str, y: str, *states: State, ruled: bool = False, shared: bool = True
) -> tuple[Plot, list[Axes]]:
    """Return a figure with a titled panel for each group, on common axes if `shared`.

    `ruled` panels are for reading values off: larger, finely gridded, and each with its scales.
    """
    count = len(titles)
    if count > MAX_PANELS:
        raise InputError(
            f"The plot would have {count:,} panels; the limit is {MAX_PANELS}. Pass fewer groups."
        )
    columns = count if count < 4 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    width, height = {1: (6.0, 4.0), 2: (3.5, 3.0)}.get(columns, (2.7, 2.4))
    if ruled:
        sizes = {2: (4.4, 3.4)} if rows > 1 else _ONE_RULED_ROW
        width, height = sizes.get(columns, (3.1, 2.8))
    figure = new_figure(columns * width + 0.5, rows * height + 0.7, *states)
    axes: list[Axes] = []
    for at, title in enumerate(titles):
        first = axes[0] if axes and shared else None
        ax = figure.add_subplot(rows, columns, at + 1, sharex=first, sharey=first)
        bottom, left = at + columns >= count, at % columns == 0
        label_axes(ax, wrap(title, width), x if bottom else "", y if left else "")
        own_scales = ruled or not shared
        ax.tick_params(labelbottom=bottom or own_scales, labelleft=left or own_scales)
        if ruled:
            add_grid(ax, {1: 12, 2: 10}.get(columns, 6))
        axes.append(ax)
    return figure, axes


def wrap(title: str, inches: float) -> str:
    """Break a title into lines that fit a panel, at its commas where that is enough."""
    max_letters = int(_LETTERS_PER_INCH * inches)
    lines: list[str] = []
    for part in title.split(", "):
        if lines and len(lines[-1]) + len(part) + 2 <= max_letters:
            lines[-1] += f", {part}"
        else:
            lines += textwrap.wrap(part, max_letters)
    return "\n".join(lines)


def label_axes(ax: Axes, title: str, x: str, y: str) -> None:
    """Give a panel its title, its axis labels and the common look."""
    ax.set_title(title, loc="left", fontsize=10, **PLAIN)
    ax.set_xlabel(x, fontsize=10, **PLAIN)
    ax.set_ylabel(y, fontsize=10, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=SMALL)
    ax.grid(color="0.93", linewidth=0.6)
    ax.set_axisbelow(True)


def add_grid(ax: Axes, bins: int) -> None:
    """Make a panel graph paper: a frame, and major and minor lines at round values."""
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(AutoMinorLocator())
    ax.spines[:].set(visible=True, color="0.35", linewidth=0.7)
    ax.grid(which="major", color="0.76", linewidth=0.55)
    ax.grid(which="minor", color="0.91", linewidth=0.4)
    ax.tick_params(which="both", color="0.35")
    ax.tick_params(which="minor", length=0)


def points(ax: Axes, x: Any, y: Any, marker: str = "o", among: int = 0) -> Artist:
    """Draw observations, and return a legend's key.

    The more there are, or the more they stand `among`, the smaller and fainter they are.
    """
    count = max(len(x), among)
    crowd = np.log10(max(count, _FEW_POINTS) / _FEW_POINTS)
    larger = 1.0 if marker == "o" else _TRIANGLE_SIZE
    ax.plot(
        x,
        y,
        marker,
        color=GREY,
        markersize=larger * max(3.4 - 0.75 * crowd, 1.0),
        markeredgewidth=0,
        alpha=max(0.65 - 0.17 * crowd, 0.08),
        rasterized=count > _MANY_POINTS,
        zorder=1.5,
    )
    return Line2D([], [], color=GREY, alpha=0.7, marker=marker, ms=larger * 3.4, lw=0, mew=0)


def measurements(
    ax: Axes,
    x: Floats,
    y: Floats,
    side: Floats,
    name: str,
    marks: Mapping[int, tuple[str, str]] = CENSORED_MARKS,
) -> dict[str, Artist]:
    """Draw dots, and triangles where `side` is not zero; return the legend's entries."""
    return {
        words: points(ax, x[side == sign], y[side == sign], marker, among=len(x))
        for sign, (marker, words) in {0: ("o", name), **marks}.items()
        if (side == sign).any()
    }


def band(
    ax: Axes, x: Any, lower: Any, upper: Any, colour: str = BLUE, alpha: float = 0.16
) -> Artist:
    """Shade the space between two curves, under every line; a hairline edge keeps bands apart."""
    face, edge = to_rgba(colour, alpha), to_rgba(colour, 0.3)
    return ax.fill_between(x, lower, upper, facecolor=face, edgecolor=edge, linewidth=0.3)


def band_name(state: State, level: float) -> str:
    """Name the uncertainty of a curve, such as ``95% credible band``."""
    kind = {"posterior": "credible", "prior": "prior"}.get(state.kind, "confidence")
    approximate = "approximate " if state.info.get("method") == "approximate" else ""
    return f"{approximate}{percent(level)} {kind} band"


def add_legend(figure: Figure, entries: Mapping[str, Any]) -> None:
    """Put one legend under the panels, in as many columns as fit."""
    if not entries:
        return
    inches = sorted((0.065 * len(name) + 0.6 for name in entries), reverse=True)
    max_columns = max(int(np.searchsorted(np.cumsum(inches), figure.get_figwidth())), 1)
    columns = math.ceil(len(entries) / math.ceil(len(entries) / max_columns))
    legend = figure.legend(
        list(entries.values()),
        ["-"] * len(entries),  # Matplotlib drops a label that starts with an underscore
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=SMALL,
    )
    for text, name in zip(legend.get_texts(), entries, strict=True):
        text.set(text=name, **PLAIN)
