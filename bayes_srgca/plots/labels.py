"""Labels at the ends of curves, which keep clear of each other at any size of figure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox
from scipy.optimize import isotonic_regression

from bayes_srgca._types import Floats
from bayes_srgca.plots.canvas import PLAIN

_SIZE, _LETTER, _PITCH, _INDENT = 8.5, 5.2, 10.0, 7.0  # in points
_NEAR = 0.12  # of the x axis: about the length of a label


class End(NamedTuple):
    """Where a curve ends, and what is written there."""

    x: float
    y: float
    name: str
    colour: str


def curve_ends(
    ax: Axes, x: Floats, curves: Floats, names: Sequence[str], colours: Sequence[str]
) -> list[End]:
    """Return the last point in view of each of `curves` (points, curves) that has one."""
    low, high = ax.get_ylim()
    seen = (curves >= low) & (curves <= high)
    return [
        End(x[inside][-1], curve[inside][-1], name, colour)
        for curve, inside, name, colour in zip(curves.T, seen.T, names, colours, strict=True)
        if inside.any()
    ]


def label_ends(ax: Axes, ends: Sequence[End]) -> None:
    """Write each name beside its curve's end; those that end near each other form a column."""
    left = sorted(ends, key=lambda end: end.y)
    while left:
        start = max(end.x for end in left) - _NEAR * np.ptp(ax.get_xlim())
        _LabelStack(ax, [end for end in left if end.x >= start])
        left = [end for end in left if end.x < start]


class _LabelStack(Artist):
    """Names to the right of curves that end at about one x, in rising order.

    The panel's size is known only when it is drawn, so they are placed then.
    """

    zorder = 0

    def __init__(self, ax: Axes, ends: Sequence[End]) -> None:
        super().__init__()
        self._ax = ax
        leader = {"arrowstyle": "-", "linewidth": 0.4, "relpos": (0, 0.5), "patchA": None}
        self._labels = [
            ax.annotate(
                name,
                (x, y),
                (_INDENT, 0),
                textcoords="offset points",
                va="center",
                color=colour,
                fontsize=_SIZE,
                arrowprops=leader | {"shrinkA": 1, "shrinkB": 1.5, "color": colour},
                annotation_clip=False,
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.3},
                in_layout=False,
                zorder=2,  # over the points, and under any curve that runs on
                **PLAIN,
            )
            for x, y, name, colour in ends
        ]
        self.set_clip_on(False)
        ax.add_artist(self)

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        """Ask the layout for the labels' width only: their heights follow from the layout."""
        x = self._ax.transData.transform([each.xy for each in self._labels])[:, 0].max()
        letters = max(len(label.get_text()) for label in self._labels)
        width = (_INDENT + _LETTER * (letters + 0.5)) * self._ax.figure.dpi / 72
        return Bbox.from_extents(x, self._ax.bbox.y0, x + width, self._ax.bbox.y1)

    def draw(self, renderer: Any) -> None:
        """Move the labels as little as keeps them apart; drop some if there is no room."""
        point = renderer.points_to_pixels(1.0)
        x, wanted = self._ax.transData.transform([each.xy for each in self._labels]).T / point
        low, high = self._ax.bbox.intervaly / point
        room = max(int((high - low) / _PITCH), 1)
        kept = np.linspace(0, len(wanted) - 1, min(room, len(wanted))).round().astype(int)
        steps = _PITCH * np.arange(len(kept))
        packed = isotonic_regression(wanted[kept] - steps).x
        placed = np.clip(packed, low + _PITCH / 2, high - _PITCH / 2 - steps[-1]) + steps
        for at, label in enumerate(self._labels):
            label.set_visible(at in kept)
        for at, height in zip(kept, placed, strict=True):
            self._labels[at].xyann = (_INDENT + x.max() - x[at], height - wanted[at])
