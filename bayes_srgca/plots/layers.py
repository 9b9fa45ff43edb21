"""The layers of a chart along time or along a covariate: its rows, its axes and its curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.scale import LOGS
from bayes_srgca.errors import check_choice
from bayes_srgca.plots import canvas, centiles, yaxis
from bayes_srgca.plots.labels import End
from bayes_srgca.plots.panels import Panel
from bayes_srgca.plots.tracing import Trace
from bayes_srgca.results.state import State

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


def draw_rows(
    axes: Sequence[Axes], state: State, members: Sequence[Bools], along: str, free: Sequence[str]
) -> tuple[dict[str, Artist], list[yaxis.Points]]:
    """Draw each panel's `members` of the fitted rows; return the legend's entries and the points.

    `free` names the columns that the curves hold fixed and the rows do not.
    """
    spec, rows = state.spec, state.rows
    name = "unweighted data" if spec.survey and spec.survey.weights else "data"
    name += f", at any {' and '.join(free)}" if free else ""
    x, y = rows.table[[along, spec.response.column]].to_numpy().T
    side = rows.design.observations.censored
    legend: dict[str, Artist] = {}
    for ax, inside in zip(axes, members, strict=True):
        legend |= canvas.measurements(ax, x[inside], y[inside], side[inside], name)
    return legend, [(x[inside], y[inside]) for inside in members]


def mark_excluded(
    axes: Sequence[Axes], state: State, panels: Sequence[Panel], along: str
) -> dict[str, Artist]:
    """Cross each panel's wild rows, once the axes are set; those beyond them, at the edge."""
    if state.exclusion is None or (rows := state.exclusion.rows) is None:
        return {}
    marks, beyond = [], False
    for ax, panel in zip(axes, panels, strict=True):
        points = rows.loc[panel.holds(rows), [along, state.spec.response.column]].to_numpy(float)
        shown = points.clip(*np.transpose([ax.get_xlim(), ax.get_ylim()]))
        beyond |= bool((shown != points).any())
        if len(shown):
            style: Any = {
                "color": canvas.RED,
                "markersize": 5,
                "clip_on": False,
                "in_layout": False,
            }
            marks += ax.plot(*shown.T, "x", zorder=4, scalex=False, scaley=False, **style)
    name = "left out as wild" + (" (at the edge, if beyond it)" if beyond else "")
    return {name: marks[0]} if marks else {}


def fit_axes(
    ax: Axes,
    curves: Sequence[Trace],
    values: Sequence[Floats],
    yscale: str,
    state: State | None = None,
    bands: str = "auto",
    others: Sequence[Trace] = (),
) -> None:
    """Fit the common axes to the centile `curves`, any `others`, and the data's `values`."""
    every = [*curves, *others]
    times = np.concatenate([each.times for each in every])
    margin = _X_MARGIN * np.ptp(times)
    ax.set_xlim(times.min() - margin, times.max() + margin)
    # What lies beyond a limit of detection is extrapolated, and may run off the axis.
    limits = state.spec.response.limits if state else centiles.NO_LIMITS
    log = yaxis.is_log(yscale, np.concatenate([c.estimate for c in curves]).clip(*limits))
    shown, optional = [], []
    for each in every:
        # A Box-Cox centile runs off to infinity before it ceases to exist.
        known = np.isfinite(each.estimate).sum(axis=0)
        shown.append(each.estimate[:, known == known.max()].ravel())
        optional.append(each.estimate.ravel())
        if bands != "none":
            optional.append(np.ravel(each[2:]))
    reach = yaxis.BAND_REACH
    if state and state.kind == "prior":
        reach = np.inf if log else _PRIOR_REACH
    elif bands != "none":
        shown += [each.typical_band() for each in curves]
    required = np.concatenate(shown).clip(*limits)
    yaxis.set_axis(ax, log, required, np.concatenate(optional), values, reach)


def draw_curves(
    axes: Sequence[Axes],
    state: State,
    curves: Sequence[Trace],
    shares: Floats,
    level: float,
    bands: str,
) -> tuple[dict[str, Artist], list[list[End]]]:
    """Draw a fit's centiles with their bands; return the legend's entries and each panel's ends."""
    check_choice("bands", bands, centiles.BANDS)
    every = bands == "all" or state.kind == "prior"  # a prior's bands always overlap
    shaded = np.ones(len(shares), bool) if every else centiles.shaded_bands(curves, shares)
    legend: dict[str, Any] = {"quantile curve": Line2D([], [], color=canvas.NAVY, linewidth=1.5)}
    dotted = Line2D([], [], color=canvas.NAVY, linewidth=1.3, linestyle=":")
    limits, ends = state.spec.response.limits, []
    for ax, panel in zip(axes, curves, strict=True):
        ends.append(centiles.draw_centiles(ax, panel, shares, limits))
        if bands != "none":
            name = f"{canvas.band_name(state, level)} of the curve"
            legend |= centiles.draw_uncertainty(ax, panel, shares, shaded, name)
        legend |= {name: (zone, dotted) for name, zone in centiles.shade_beyond(ax, limits).items()}
    return legend, ends
