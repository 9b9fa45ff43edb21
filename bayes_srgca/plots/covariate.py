"""The centiles along a covariate, at a few ages."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats
from bayes_srgca.design.columns import label, read_numbers
from bayes_srgca.design.extent import Extent
from bayes_srgca.errors import InputError, check_choice, listing
from bayes_srgca.plots import Look, canvas
from bayes_srgca.plots.canvas import Plot
from bayes_srgca.plots.layers import FitChart, data_name
from bayes_srgca.plots.panels import (
    in_group,
    joined,
    time_column,
    typical_site,
)
from bayes_srgca.results.contrasts import Group
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables

#: The default ages are the middles of the thirds of the fitted rows.
_DEFAULT_SHARES = (1 / 6, 1 / 2, 5 / 6)
#: A panel shows this share of its group's rows, the nearest in age, and at least so many.
_NEAR_SHARE, _NEAR_ROWS = 0.05, 30
#: An envelope has a margin around the rows. They fill about this share of it, in the middle.
_FILLED = 0.6
_POINTS = 41


def plot_covariate(fit: Tables, covariate: str | None, at: Any, look: Look) -> Plot:
    """Draw a panel for each group and age; a fit's ``plot_covariate`` describes the arguments."""
    state, spec = fit.state, fit.spec
    time, name = time_column(spec), _chosen(spec.extent, covariate)
    others = [each for each in spec.extent.typical if each != name]
    spec.grid()  # refuses too many groups
    few = len(spec.extent.groups) * len(_DEFAULT_SHARES) <= canvas.MAX_PANELS
    shares = _DEFAULT_SHARES if few else (0.5,)
    titles, paths, members = [], [], []
    for number, group in enumerate(spec.extent.groups):
        times = _default_times(spec.extent, group, shares) if at is None else _read_times(at)
        rows = spec.extent.rows_at(number, times)
        for place, age in enumerate(times):
            seen = np.empty(0)
            if state.data is not None:
                members.append(_nearest(state, group, age))
                seen = state.rows.table[name].to_numpy()[members[-1]]
            low, high = _range_at(spec.extent, name, age, seen)
            path = rows.iloc[np.full(_POINTS, place)]
            paths.append(path.assign(**{name: np.linspace(low, high, _POINTS)}))
            words = [f"{column} = {label(value)}" for column, value in group.items()]
            words += [f"{each} = {rows[each].iloc[place]:.4g}" for each in (time, *others)]
            titles.append(joined(*words, typical_site(spec)))
    chart = FitChart(fit, look, titles, name)
    curves = chart.quantiles(paths)
    free = [*others, *([spec.site.column] if spec.site else [])]
    for ax, inside in zip(chart.axes, members if look.data else [], strict=False):
        chart.draw_rows(ax, inside, data_name(spec, free, f" nearest in {time}"))
    chart.fit_axes(curves)
    return chart.finish(chart.draw_curves(curves))


def _chosen(extent: Extent, covariate: str | None) -> str:
    names = list(extent.typical)
    if not names:
        raise InputError(
            f"plot_covariate() needs a numeric predictor besides {extent.time!r} with more than "
            "two values, and the model has none. plot_quantiles() has a panel for each category."
        )
    if covariate is None and len(names) > 1:
        raise InputError(f"The model has the covariates {listing(names)}. Name one of them.")
    chosen = names[0] if covariate is None else covariate
    check_choice("covariate", chosen, names)
    return chosen


def _read_times(at: Any) -> Floats:
    times = read_numbers(pd.Series(np.ravel(at), name="at"))
    if not len(times) or np.isnan(times).any():
        raise InputError(f"at must be one or more ages, such as [8, 20, 60], not {at!r}.")
    return times


def _default_times(extent: Extent, group: Group, shares: tuple[float, ...]) -> Floats:
    """Return round ages that are spread as the fitted rows are."""
    low, high = extent.span(group)
    cuts = [cut for cut in extent.envelopes[0].cuts if low < cut < high]  # quantiles of time
    times = np.quantile([low, *cuts, high], shares)
    decimals = -int(np.floor(np.log10(np.diff([low, *times]).min() / 2))) if high > low else 15
    return np.unique(times.round(decimals).clip(low, high))


def _nearest(state: State, group: Group, age: float) -> Bools:
    """Return which fitted rows are the group's nearest to `age`."""
    table = state.rows.table
    inside, gaps = in_group(table, group), np.abs(table[state.spec.time].to_numpy() - age)
    count = max(_NEAR_ROWS, int(_NEAR_SHARE * inside.sum()))
    return inside & (gaps <= np.sort(gaps[inside])[:count].max(initial=0.0))


def _range_at(extent: Extent, name: str, age: float, seen: Floats) -> Floats:
    """Return the range of the values `seen` near an age; without them, about that range."""
    low, high = extent.ranges[name]  # beyond these, a row of this age counts as unseen
    for each in extent.envelopes:
        if (each.along, each.column) == (extent.time, name):
            at = int(np.searchsorted(each.cuts, age))
            low, high = each.lows[at], each.highs[at]
    if len(seen := np.unique(seen[(seen >= low) & (seen <= high)])) > 1:
        return seen[[0, -1]]
    margin = (1 - _FILLED) / 2 * (high - low)
    return np.clip([low + margin, high - margin], *extent.ranges[name])
