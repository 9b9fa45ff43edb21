"""The layers of a chart along time or along a covariate: its rows, its axes and its curves."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.scale import LOGS
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import check_choice
from bayes_srgca.plots import Look, canvas, centiles, yaxis
from bayes_srgca.plots.canvas import Plot
from bayes_srgca.plots.labels import End, label_ends
from bayes_srgca.plots.panels import Panel, Trace, trace
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables

# The bands are what a chart of the prior is for, so its axis follows them this much further.
_PRIOR_REACH = 2.0
_X_MARGIN = 0.008  # so that a point at either end shows whole


def scale_of(state: State, yscale: str) -> str:
    """Check `yscale`, and settle ``"auto"`` where the model or its data decide."""
    response = state.spec.response
    if yscale == "auto" and state.kind == "prior":  # on a log scale, it spans many powers of ten
        return "log" if response.transform in LOGS and not response.shift else "linear"
    values = [] if state.data is None else [state.data[response.column].to_numpy()]
    return yaxis.allowed_scale(yscale, values, response.bounds)


class Chart:
    """A figure with a ruled panel for each title, on which the layers are drawn in turn.

    `places` has the axes of each group's curves. They are the panels, unless groups share one.
    """

    #: A fit's limits of detection, whether it is of the prior, and the name of its bands.
    limits, prior, band = centiles.NO_LIMITS, False, ""

    def __init__(self, look: Look, titles: Sequence[str], x: str, y: str, *states: State) -> None:
        check_choice("bands", look.bands, centiles.BANDS)
        self.look, self.along, names = look, x, (look.xlabel or x, look.ylabel or y)
        self.figure, self.axes = canvas.panel_grid(titles, *names, *states, ruled=True)
        self.places = self.axes
        self.legend: dict[str, Any] = {}
        self.points: list[yaxis.Points] = []

    def fit_axes(
        self, curves: Sequence[Trace], others: Sequence[Trace] = (), values: Sequence[Floats] = ()
    ) -> None:
        """Fit the axes to the centiles, any `others`, the rows drawn and any further `values`."""
        ax, every, banded = self.axes[0], [*curves, *others], self.look.bands != "none"
        values = [*(y for _, y in self.points), *values]
        times = np.concatenate([each.times for each in every])
        ax.set_xlim(
            times.min() - _X_MARGIN * np.ptp(times), times.max() + _X_MARGIN * np.ptp(times)
        )
        # What lies beyond a limit of detection is extrapolated, and may run off the axis.
        centre = np.concatenate([each.estimate for each in curves]).clip(*self.limits)
        log = yaxis.is_log(yaxis.allowed_scale(self.look.yscale, values), centre)
        shown = [each.typical_band() for each in curves if banded and not self.prior]
        for each in every:
            # A Box-Cox centile runs off to infinity before it ceases to exist.
            known = np.isfinite(each.estimate).sum(axis=0)
            shown.append(each.estimate[:, known == known.max()].ravel())
        optional = np.concatenate([np.ravel(each[1:] if banded else each[1]) for each in every])
        reach = (np.inf if log else _PRIOR_REACH) if self.prior else yaxis.BAND_REACH
        yaxis.set_axis(ax, log, np.concatenate(shown).clip(*self.limits), optional, values, reach)

    def draw_curves(self, curves: Sequence[Trace]) -> list[list[End]]:
        """Draw the centiles with their bands; return each panel's ends."""
        shares, bands, ends = self.look.shares, self.look.bands, []
        every = bands == "all" or self.prior  # a prior's bands always overlap
        shaded = np.ones(len(shares), bool) if every else centiles.shaded_bands(curves, shares)
        self.legend["quantile curve"] = Line2D([], [], color=canvas.NAVY, linewidth=1.5)
        dotted = Line2D([], [], color=canvas.NAVY, linewidth=1.3, linestyle=":")
        for ax, panel in zip(self.axes, curves, strict=True):
            ends.append(centiles.draw_centiles(ax, panel, shares, self.limits))
            if bands != "none":
                name = f"{self.band} of the curve"
                self.legend |= centiles.draw_uncertainty(ax, panel, shares, shaded, name)
            for name, zone in centiles.shade_beyond(ax, self.limits).items():
                self.legend[name] = zone, dotted
        return ends

    def finish(self, ends: Sequence[Sequence[End]] = ()) -> Plot:
        """Name the curves at their `ends`, point at values off the axis, and add the legend."""
        for ax, panel_ends in zip(self.axes, ends, strict=False):
            label_ends(ax, panel_ends)
        canvas.add_legend(self.figure, self.legend | yaxis.mark_off_axis(self.places, self.points))
        return self.figure


class FitChart(Chart):
    """The chart of a fit, which may show its rows."""

    def __init__(self, fit: Tables, look: Look, titles: Sequence[str], along: str) -> None:
        state, response = fit.state, fit.spec.response
        look = look._replace(yscale=scale_of(state, look.yscale))
        super().__init__(look, titles, along, response.column, state)
        self.fit, self.state, self.band = fit, state, canvas.band_name(state, look.level)
        self.limits, self.prior = response.limits, state.kind == "prior"

    def quantiles(self, paths: Sequence[pd.DataFrame]) -> list[Trace]:
        """Return the centiles along each path."""
        table = partial(self.fit.quantiles, probs=self.look.shares, level=self.look.level)
        return trace(table, paths, self.along)

    def draw_rows(self, ax: Axes, inside: Bools, name: str, x: Floats | None = None) -> None:
        """Draw the fitted rows that are `inside`: at their own places, or else at `x`."""
        rows, response = self.state.rows, self.state.spec.response.column
        x = rows.table[self.along].to_numpy()[inside] if x is None else x
        self.points.append((x, rows.table[response].to_numpy()[inside]))
        side = rows.design.observations.censored[inside]
        self.legend |= canvas.measurements(ax, *self.points[-1], side, name)

    def mark_excluded(self, panels: Sequence[Panel], x: float | None = None) -> None:
        """Cross each group's wild rows, once the axes are set; those beyond them, at the edge."""
        if not (self.look.data and self.state.exclusion) or self.state.exclusion.rows is None:
            return
        rows, beyond, marks = self.state.exclusion.rows, False, []
        across = rows[self.along] if x is None else np.full(len(rows), x)
        points = np.column_stack([across, rows[self.state.spec.response.column]])
        style: Any = {"color": canvas.RED, "markersize": 5, "clip_on": False, "in_layout": False}
        for ax, panel in zip(self.places, panels, strict=True):
            if len(own := points[panel.holds(rows)]):
                shown = own.clip(*np.transpose([ax.get_xlim(), ax.get_ylim()]))
                beyond |= bool((shown != own).any())
                marks += ax.plot(*shown.T, "x", zorder=4, scalex=False, scaley=False, **style)
        if marks:
            self.legend["left out as wild" + " (at the edge, if beyond it)" * beyond] = marks[0]


def data_name(spec: Specification, free: Sequence[str], which: str = "") -> str:
    """Name a chart's rows. The curves hold the columns in `free` fixed, and the rows do not."""
    name = "unweighted data" if spec.survey and spec.survey.weights else "data"
    return name + which + (f", at any {' and '.join(free)}" if free else "")
