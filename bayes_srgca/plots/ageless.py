"""The chart of a measure that has no age: level centiles, over values spread out sideways."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import as_frame
from bayes_srgca.plots import canvas, yaxis
from bayes_srgca.plots.canvas import Plot
from bayes_srgca.plots.labels import label_ends
from bayes_srgca.plots.layers import draw_curves, fit_axes, mark_excluded, scale_of
from bayes_srgca.plots.panels import joined, panels_of, typical_site
from bayes_srgca.plots.tracing import Trace
from bayes_srgca.results.tables import Tables

_ACROSS = "`across`"  # no formula can name this column
_PLACES = np.linspace(0, 1, 21)


def plot_ageless(
    fit: Tables,
    new: Any,
    shares: Floats,
    level: float,
    data: bool,
    bands: str,
    yscale: str,
    ylabel: str | None,
) -> Plot:
    """Draw a panel for each group; a fit's ``plot_quantiles`` describes the arguments."""
    state, spec, response = fit.state, fit.spec, fit.spec.response.column
    frame = spec.curve_columns(spec.grid() if new is None else as_frame(new, "new"))
    frame = frame.drop_duplicates() if frame.shape[1] else frame[:1]
    frame = frame.iloc[np.arange(len(frame)).repeat(2)]
    panels = panels_of(frame.assign(**{_ACROSS: np.resize([0.0, 1.0], len(frame))}), _ACROSS)
    site = "" if spec.site and spec.site.column in frame else typical_site(spec)
    titles = [joined(panel.title, site) for panel in panels]
    figure, axes = canvas.panel_grid(titles, "", ylabel or response, state, ruled=True)
    legend, curves, points = dict[str, Any](), [], []
    for ax, panel in zip(axes, panels, strict=True):
        table = fit.quantiles(frame.iloc[panel.rows[:1]], shares, level)
        ends = (np.tile(table[key], (len(_PLACES), 1)) for key in ("estimate", "lower", "upper"))
        curves.append(Trace(_PLACES, *ends))
        ax.set_xticks([])
        if data and state.data is not None:
            inside = panel.holds(state.rows.table)
            y = state.rows.table[response].to_numpy()[inside]
            points.append((np.random.default_rng(0).random(len(y)), y))
            side = state.rows.design.observations.censored[inside]
            legend |= canvas.measurements(ax, *points[-1], side, "data, spread out sideways")
    fit_axes(axes[0], curves, [y for _, y in points], scale_of(state, yscale), state, bands)
    if data and (wild := state.exclusion) and wild.rows is not None:
        wild = wild._replace(rows=wild.rows.assign(**{_ACROSS: 0.5}))
        legend |= mark_excluded(axes, replace(state, exclusion=wild), panels, _ACROSS)
    keys, labels = draw_curves(axes, state, curves, shares, level, bands)
    for ax, each in zip(axes, labels, strict=True):
        label_ends(ax, each)
    canvas.add_legend(figure, legend | keys | yaxis.mark_off_axis(axes, points))
    return figure
