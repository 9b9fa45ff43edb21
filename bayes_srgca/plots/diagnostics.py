"""Residual plots and worm plots, inside envelopes from simulated subjects."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from scipy.special import ndtri

from bayes_srgca._types import Floats, Ints
from bayes_srgca.checks.groups import age_groups
from bayes_srgca.checks.replicates import Replicates, replicate
from bayes_srgca.checks.surveys import design_variance, widened
from bayes_srgca.design.specification import Specification
from bayes_srgca.plots import canvas, yaxis
from bayes_srgca.plots.canvas import BLUE, RED, Plot
from bayes_srgca.results.state import State

_WORM_COLUMNS = 3
_MAX_MARKS = 600  # of σ, one for each row: more would bury the points
_TAIL = 0.025  # of the simulations, on each side of an envelope
_WORM_LIMIT = 2.0  # an outlier beyond this would flatten every worm
_CENSORED_MARKS = {
    -1: ("v", "censored, at a random place below its limit"),
    1: ("^", "censored, at a random place above its limit"),
}
# σ is drawn as a line if its total variation along the fitted values is at most this many times its
# range, which allows for two turns.
_MAX_VARIATION = 3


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
    canvas.label_axes(right, "Normal Q-Q plot", "normal quantile", "standardised residual")
    sampled = len(data.table) < len(state.fitted_data)
    name = f"data (a sample of {len(data.table):,} rows)" if sampled else "data"
    name += ", each at a random place within its step" if spec.response.step else ""
    legend = _residuals(left, spec, data, name)
    units = "subjects" if spec.subject else "data"
    envelope = f"95% pointwise envelope of simulated {units}"
    envelope += ", under the survey's weights and design" if spec.survey else ""
    everyone = np.arange(len(data.table))
    legend[envelope] = _envelope(right, _ordered(data, data.residuals, everyone))
    bottom.suptitle("Worm plots of the reference z-scores", x=0.01, ha="left", fontsize=10)
    axes: list[Axes] = []
    for at, (title, members) in enumerate(ages.items()):
        first = axes[0] if axes else None
        ax = bottom.add_subplot(rows, columns, at + 1, sharex=first, sharey=first)
        low, outer = at + columns >= len(ages), at % columns == 0
        x, y = "normal quantile" if low else "", "z − normal quantile" if outer else ""
        canvas.label_axes(ax, "", x, y)
        ax.set_title(
            f"{title} ({len(members):,} rows)", loc="left", fontsize=canvas.SMALL, **canvas.PLAIN
        )
        ax.tick_params(labelbottom=low, labelleft=outer)
        worms = _ordered(data, data.z, members) - _normal(len(members))
        _envelope(ax, worms)
        legend |= _off_scale(ax, worms[0])
        axes.append(ax)
    reach = min(1.05 * np.abs([ax.dataLim.intervaly for ax in axes]).max(), _WORM_LIMIT)
    axes[0].set_ylim(-reach, reach)
    canvas.add_legend(figure, legend)
    return figure


def _residuals(ax: Axes, spec: Specification, data: Replicates, name: str) -> dict[str, Artist]:
    """Draw the residuals inside ±1.96 σ; return the legend's entries."""
    x, sigma = data.fitted.conditional, data.fitted.sigma
    scores = (data.fitted.warped - x) / sigma
    names = f"fitted {spec.response.label}", "residual"
    # Where σ is no function of the fitted value, a line would zigzag: each row gets a mark.
    smooth = np.abs(np.diff(sigma[np.argsort(x)])).sum() <= _MAX_VARIATION * np.ptp(sigma)
    if not smooth and len(x) > _MAX_MARKS:
        x = data.table[spec.time].to_numpy() if spec.time else x
        names, sigma, smooth = (spec.time or names[0], "residual / σ"), np.ones(len(x)), True
    canvas.label_axes(ax, "Residuals", *names)
    ax.axhline(0, color=BLUE, linewidth=0.8)
    side, order = data.design.observations.censored, np.argsort(x)
    keys = canvas.measurements(ax, x, scores * sigma, side, name, _CENSORED_MARKS)
    limits = 1.96 * sigma[order, None] * [-1, 1]
    marks = ax.plot(x[order], limits, "--" if smooth else "_", color=RED, linewidth=1.2, ms=4)
    return keys | {"±1.96 σ": marks[0]}


def _ordered(data: Replicates, scores: Floats, rows: Ints) -> Floats:
    """Return the sorted scores of some rows, for the data and each simulation.

    In a survey they are weighted quantiles, and the simulated ones vary as the design makes them.
    """
    scores, survey = scores[:, rows], data.design.observations.survey
    if survey is None or data.resampled is None:
        return np.sort(scores, axis=1)
    found = np.array([_weighted_quantiles(each, survey.weight[rows]) for each in scores])
    again = np.array([_weighted_quantiles(scores[0], each) for each in data.resampled[:, rows]])
    return np.vstack([found[0], widened(found[1:], design_variance(again, survey.df, _TAIL))])


def _weighted_quantiles(values: Floats, weights: Floats) -> Floats:
    """Return as many evenly spaced quantiles as values; NaN if no value has weight."""
    order = np.argsort(values)
    order, count = order[weights[order] > 0], len(values)
    if not len(order):
        return np.full(count, np.nan)
    shares = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    return np.interp((np.arange(count) + 0.5) / count, shares, values[order])


def _envelope(ax: Axes, ordered: Floats) -> Artist:
    """Draw the data's `ordered` scores within those of the simulations; return the envelope."""
    normal = _normal(ordered.shape[1])
    lower, middle, upper = np.quantile(ordered[1:], [_TAIL, 0.5, 1 - _TAIL], axis=0)
    ax.plot(normal, middle, color=BLUE, linewidth=0.8)
    canvas.points(ax, normal, ordered[0])
    return canvas.band(ax, normal, lower, upper)


def _off_scale(ax: Axes, worm: Floats) -> dict[str, Artist]:
    """Mark the points of a worm that lie beyond its panel; return their legend, if any do."""
    normal, legend = _normal(len(worm)), {}
    for sign in (-1, 1):
        if (x := normal[sign * worm > _WORM_LIMIT]).size:
            legend["off the scale"] = yaxis.arrows(ax, x, sign)
    return legend


def _normal(count: int) -> Floats:
    return ndtri((np.arange(count) + 0.5) / count)
