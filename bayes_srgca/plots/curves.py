"""Plots of one curve with its band: σ, velocity, and a contrast of groups."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import label
from bayes_srgca.design.specification import Specification
from bayes_srgca.plots import Look, canvas, yaxis
from bayes_srgca.plots.canvas import BLUE, GREY, RED, Plot
from bayes_srgca.plots.panels import panels_of, split_panels, time_column, typical_rows
from bayes_srgca.plots.tracing import Trace, rows_between, trace
from bayes_srgca.results.fitted import FittedRows
from bayes_srgca.results.state import State

_MAX_RUG_MARKS = 1000  # more would merge into a bar


def plot_sigma(fit: FittedRows, look: Look) -> Plot:
    """Draw σ over its index, with a rug that shows where the data are."""
    state, spec = fit.state, fit.spec
    along = _sigma_by_group if spec.sigma.terms.width else _sigma_by_level
    titles, curves, rugs = along(fit, look.level)
    x, y = sigma_labels(spec)
    figure, axes = canvas.panel_grid(titles, look.xlabel or x, look.ylabel or y, state)
    legend: dict[str, Artist] = {}
    for ax, curve in zip(axes, curves, strict=True):
        legend |= _curve(ax, curve, "error SD", canvas.band_name(state, look.level))
    for ax, values in zip(axes, rugs, strict=False):
        legend["data"] = _rug(ax, values)
    if spec.sigma.index == "none" and not spec.sigma.terms.width:
        axes[0].set_xticks([])
    _limit(axes[0], curves, 3 if state.kind == "prior" else 1)
    axes[0].set_ylim(bottom=0)
    canvas.add_legend(figure, legend)
    return figure


def _sigma_by_level(fit: FittedRows, level: float) -> tuple[list[str], list[Trace], list[Floats]]:
    """Return the title, the curve and the rows' index values of each level of σ's spline."""
    state, term = fit.state, fit.spec.sigma
    path = pd.DataFrame({"at": np.linspace(*term.basis.knots.boundary, 101)})
    (found,) = trace(
        lambda rows: fit.sigma(rows["at"], level), [path], "at", refine=rows_between("at")
    )
    codes, rugs = range(term.basis.levels), []
    if term.index != "none" and state.data is not None and state.kind != "prior":
        design, means = state.rows.design, fit.residuals().iloc[state.rows.positions]
        index = design.index_values(means["marginal"].to_numpy(), means["fitted"].to_numpy())
        rugs = [index[design.level == code] for code in codes]
    curves = [Trace(found.times, *(each[:, [code]] for each in found[1:])) for code in codes]
    return sigma_titles(fit.spec), curves, rugs


def _sigma_by_group(fit: FittedRows, level: float) -> tuple[list[str], list[Trace], list[Floats]]:
    """Do the same for a σ of several terms: along time, in the chart's panels."""
    time, (grid, panels) = time_column(fit.spec), split_panels(fit.spec, None)
    paths, rugs = [grid.iloc[panel.rows] for panel in panels], []
    curves = trace(lambda rows: fit.sigma(rows, level), paths, time, refine=typical_rows(fit.spec))
    if fit.state.data is not None:
        table = fit.state.rows.table
        rugs = [table[time].to_numpy()[panel.holds(table)] for panel in panels]
    return [panel.title for panel in panels], curves, rugs


def plot_velocity(fit: FittedRows, new: Any, look: Look) -> Plot:
    """Draw the slope of the population curve, in a panel for each group."""
    spec, time = fit.spec, time_column(fit.spec)
    frame, panels = split_panels(spec, new)
    paths = [frame.iloc[panel.rows] for panel in panels]
    refine = typical_rows(spec) if new is None else None
    if refine:
        pairs = zip(paths, panels, strict=True)
        paths = [refine(path, _with_left_limits(panel.times)) for path, panel in pairs]
    y = look.ylabel or f"{spec.response.column} per unit of {time}"
    titles = [panel.title for panel in panels]
    figure, axes = canvas.panel_grid(titles, look.xlabel or time, y, fit.state, ruled=True)
    curves = trace(lambda rows: fit.velocity(rows, look.level), paths, time, refine=refine)
    # It is the partial derivative, and so not the slope of a chart along which a covariate moves.
    moving = " and ".join(spec.extent.moving)
    name = f"velocity, if {moving} did not change" if moving else "velocity"
    legend: dict[str, Artist] = {}
    for ax, curve in zip(axes, curves, strict=True):
        ax.axhline(0, color=GREY, linewidth=0.6)
        legend |= _curve(ax, curve, name, canvas.band_name(fit.state, look.level))
    _limit(axes[0], curves, 1)
    canvas.add_legend(figure, legend)
    return figure


def plot_contrast(
    state: State, table: pd.DataFrame, column: str, what: str, ratio: bool, joint: bool, look: Look
) -> Plot:
    """Draw a `table` of contrasts of `what`, whose band is simultaneous if `joint`."""
    spec, time, null = state.spec, time_column(state.spec), float(ratio)
    against = f"{column} = {label(table['baseline'].iloc[0])}"
    table = table.drop(columns="baseline").rename(columns={"baseline_input": "baseline"})
    numeric, categorical = spec.predictors
    known = [*numeric, *categorical, *([spec.site.column] if spec.site else [])]
    frame = table[[name for name in dict.fromkeys([column, *known]) if name in table]].dropna()
    frame = frame.drop_duplicates()
    panels = panels_of(frame, time, list(spec.extent.typical))
    figure, axes = canvas.panel_grid([p.title for p in panels], look.xlabel or time, "", state)
    y = f"{what} of {spec.response.column},\n{'over' if ratio else 'less'} that of {against}"
    figure.supylabel(look.ylabel or y, fontsize=10, multialignment="center", **canvas.PLAIN)
    differ = "the groups differ" + ("" if joint else ", if this time was chosen beforehand")
    band = "simultaneous " * joint + canvas.band_name(state, look.level)
    style: Any = {"color": RED, "linewidth": 4, "marker": "s", "markersize": 3}
    legend: dict[str, Artist] = {}
    for ax, panel in zip(axes, panels, strict=True):
        rows = table.loc[frame.index[panel.rows], ["estimate", "lower", "upper"]]
        curve = Trace(panel.times, *rows.to_numpy().T[..., None])
        ax.axhline(null, color=GREY, linewidth=0.8)
        legend |= _curve(ax, curve, "ratio" if ratio else "difference", band)
        if (apart := (curve.lower > null) | (curve.upper < null)).any():
            height, place = np.where(apart, 0.02, np.nan), ax.get_xaxis_transform()
            legend[differ] = ax.plot(panel.times, height, transform=place, **style)[0]
        ax.margins(y=0.08)
    canvas.add_legend(figure, legend)
    return figure


def _with_left_limits(times: Floats) -> Floats:
    """Add a time just before each but the first, as a slope can jump at a knot."""
    return np.sort(np.append(times, times[1:] - 1e-10 * np.ptp(times)))


def sigma_titles(spec: Specification) -> list[str]:
    """Name each of σ's curves."""
    by = spec.sigma.by
    return [f"{by.column} = {label(level)}" for level in by.levels] if by else [""]


def sigma_labels(spec: Specification) -> tuple[str, str]:
    """Name σ's index, and σ."""
    term, response = spec.sigma, spec.response.label
    if term.terms.width:
        return time_column(spec), f"σ of {response}"
    kind = f"{term.index} mean" if spec.subject else "mean"
    x = {"none": "σ is constant", "column": term.label}.get(term.index, f"{kind} of {response}")
    return x, f"σ of {response}"


def _curve(ax: Axes, curves: Trace, name: str, band: str) -> dict[str, Artist]:
    x, (estimate, lower, upper) = curves.times, (each[:, 0] for each in curves[1:])
    legend: dict[str, Artist] = {name: ax.plot(x, estimate, color=BLUE, linewidth=1.9)[0]}
    if np.isfinite(lower).any():
        legend[band] = canvas.band(ax, x, lower, upper)
    ax.margins(x=0.02)
    return legend


def _limit(ax: Axes, curves: list[Trace], reach: float) -> None:
    shown = np.concatenate([[0.0], *(each.estimate.ravel() for each in curves)])
    bands = np.concatenate([np.ravel(each[2:]) for each in curves])
    yaxis.set_axis(ax, False, shown, bands, reach=reach)


def _rug(ax: Axes, values: Floats) -> Artist:
    marks = np.sort(values)[:: -(-len(values) // _MAX_RUG_MARKS) or 1]
    style: dict[str, Any] = {"color": GREY, "alpha": 0.4, "markersize": 6, "markeredgewidth": 0.6}
    height = np.full(len(marks), 0.015)
    return ax.plot(marks, height, "|", transform=ax.get_xaxis_transform(), **style)[0]
