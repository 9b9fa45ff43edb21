"""Labels at the ends of curves, which keep clear of each other at any size of figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox
from scipy.optimize import isotonic_regression

from bayes_srgca._types import Floats
from bayes_srgca.plots.canvas import PLAIN

_SIZE, _LETTER, _PITCH, _INDENT = 8.0, 5.1, 9.5, 7.0  # in points


class EndLabels(Artist):
    """Names to the right of curves that end at (`x`, `ends`), with `ends` in rising order.

    The panel's size is known only when it is drawn, so they are placed then.
    """

    zorder = 0

    def __init__(self, ax: Axes, x: float, ends: Floats, names: Sequence[str], colour: str) -> None:
        super().__init__()
        self._ax = ax
        leader = {"arrowstyle": "-", "color": colour, "linewidth": 0.4, "relpos": (0, 0.5)}
        self._labels = [
            ax.annotate(
                name,
                (x, end),
                (_INDENT, 0),
                textcoords="offset points",
                va="center",
                color=colour,
                fontsize=_SIZE,
                arrowprops=leader | {"shrinkA": 1, "shrinkB": 1.5, "patchA": None},
                in_layout=False,
                **PLAIN,
            )
            for name, end in zip(names, ends, strict=True)
        ]
        self.set_clip_on(False)
        ax.add_artist(self)

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        """Ask the layout for the labels' width only: their heights follow from the layout."""
        x = self._ax.transData.transform(self._labels[0].xy)[0]
        letters = max(len(label.get_text()) for label in self._labels)
        width = (_INDENT + _LETTER * (letters + 0.5)) * self._ax.figure.dpi / 72
        return Bbox.from_extents(x, self._ax.bbox.y0, x + width, self._ax.bbox.y1)

    def draw(self, renderer: Any) -> None:
        """Move the labels as little as keeps them apart; drop some if there is no room."""
        point = renderer.points_to_pixels(1.0)
        wanted = self._ax.transData.transform([each.xy for each in self._labels])[:, 1] / point
        low, high = self._ax.bbox.intervaly / point
        room = max(int((high - low) / _PITCH), 1)
        kept = np.linspace(0, len(wanted) - 1, min(room, len(wanted))).round().astype(int)
        steps = _PITCH * np.arange(len(kept))
        packed = isotonic_regression(wanted[kept] - steps).x
        placed = np.clip(packed, low + _PITCH / 2, high - _PITCH / 2 - steps[-1]) + steps
        for at, label in enumerate(self._labels):
            label.set_visible(at in kept)
        for at, height in zip(kept, placed, strict=True):
            self._labels[at].xyann = (_INDENT, height - wanted[at])
