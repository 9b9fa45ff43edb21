"""Residual plots and worm plots, inside envelopes from simulated subjects."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from scipy.special import ndtri

from bayes_srgca._types import Floats
from bayes_srgca.checks.groups import age_groups
from bayes_srgca.checks.replicates import Replicates, replicate
from bayes_srgca.design.specification import Specification
from bayes_srgca.plots import canvas
from bayes_srgca.plots.canvas import BLUE, GREY, RED, Plot
from bayes_srgca.reference.state import State

_WORM_COLUMNS = 3
_MOST_MARKS = 600
_WORM_REACH = 2.0  # an outlier beyond this would flatten every worm


def plot_diagnostics(state: State, groups: object, seed: int | None) -> Plot:
    """Draw the residuals, their Q-Q plot, and a worm plot of the z-scores in each age group."""
    spec, data = state.spec, replicate(state, seed)
    ages = age_groups(spec, data.table, groups) or {"all rows": np.arange(len(data.table))}
    columns = 2 if len(ages) == 4 else min(len(ages), _WORM_COLUMNS)
    rows = -(-len(ages) // columns)
    heights = [3.1, 1.9 * rows + 0.4]
    figure = canvas.new_figure(7.5, sum(heights) + 0.4, state)
    top, bottom = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    left, right = top.subplots(1, 2)
    canvas.dress(right, "Normal Q-Q plot", "normal quantile", "standardised residual")
    sampled = len(data.table) < len(state.fitted_data)
    name = f"data (a sample of {len(data.table):,} rows)" if sampled else "data"
    legend = dict(zip((name, "±1.96 σ"), _residuals(left, spec, data), strict=True))
    units = "subjects" if spec.subject else "data"
    legend[f"95% pointwise envelope of simulated {units}"] = _ordered(right, data.residuals)
    bottom.suptitle("Worm plots of the reference z-scores", x=0.01, ha="left", fontsize=10)
    axes: list[Axes] = []
    for at, (title, own) in enumerate(ages.items()):
        first = axes[0] if axes else None
        ax = bottom.add_subplot(rows, columns, at + 1, sharex=first, sharey=first)
        low, outer = at + columns >= len(ages), at % columns == 0
        x, y = "normal quantile" if low else "", "z − normal quantile" if outer else ""
        canvas.dress(ax, "", x, y)
        ax.set_title(
            f"{title} ({len(own):,} rows)", loc="left", fontsize=canvas.SMALL, **canvas.PLAIN
        )
        ax.tick_params(labelbottom=low, labelleft=outer)
        _ordered(ax, data.z[:, own], worm=True)
        legend |= _off_scale(ax, data.z[0, own])
        axes.append(ax)
    reach = min(1.05 * np.abs([ax.dataLim.intervaly for ax in axes]).max(), _WORM_REACH)
    axes[0].set_ylim(-reach, reach)
    canvas.add_legend(figure, legend)
    return figure


def _residuals(ax: Axes, spec: Specification, data: Replicates) -> tuple[Artist, Artist]:
    """Draw the residuals inside ±1.96 σ; return the keys of both."""
    x, sigma = data.fitted.conditional, data.fitted.sigma
    scores = (data.fitted.warped - x) / sigma
    names = f"fitted {spec.response.label}", "residual"
    # Where σ is no function of the fitted value, a line would zigzag: each row gets its own mark.
    smooth = np.abs(np.diff(sigma[np.argsort(x)])).sum() <= 3 * np.ptp(sigma)
    if not smooth and len(x) > _MOST_MARKS:  # so many marks would bury the points
        x = data.table[spec.time].to_numpy() if spec.time else x
        names, sigma, smooth = (spec.time or names[0], "residual / σ"), np.ones(len(x)), True
    canvas.dress(ax, "Residuals", *names)
    ax.axhline(0, color=BLUE, linewidth=0.8)
    dots, order = canvas.points(ax, x, scores * sigma), np.argsort(x)
    limits = 1.96 * sigma[order, None] * [-1, 1]
    marks = ax.plot(x[order], limits, "--" if smooth else "_", color=RED, linewidth=1.2, ms=4)
    return dots, marks[0]


def _ordered(ax: Axes, scores: Floats, worm: bool = False) -> Artist:
    """Draw the data's sorted scores, for a `worm` less the normal ones; return the envelope."""
    normal = _normal(scores.shape[1])
    ordered = np.sort(scores, axis=1) - worm * normal
    lower, middle, upper = np.quantile(ordered[1:], [0.025, 0.5, 0.975], axis=0)
    ax.plot(normal, middle, color=BLUE, linewidth=0.8)
    canvas.points(ax, normal, ordered[0])
    return canvas.band(ax, normal, lower, upper)


def _off_scale(ax: Axes, z: Floats) -> dict[str, Artist]:
    """Mark the points of a worm that lie beyond its panel; return their legend, if any do."""
    normal = _normal(len(z))
    worm, legend = np.sort(z) - normal, {}
    for sign, marker in ((-1, "v"), (1, "^")):
        if (x := normal[sign * worm > _WORM_REACH]).size:
            y = np.full(len(x), sign * 0.96 * _WORM_REACH)
            legend["off the scale"] = ax.plot(x, y, marker, color=GREY, markersize=4)[0]
    return dict(legend)


def _normal(count: int) -> Floats:
    return ndtri((np.arange(count) + 0.5) / count)
