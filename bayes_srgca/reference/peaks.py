"""The age and the velocity at which a subject, or the median curve, grows fastest."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Floats, Ints
from bayes_srgca.design.columns import label
from bayes_srgca.errors import InputError, recording
from bayes_srgca.reference.histories import align
from bayes_srgca.reference.state import State
from bayes_srgca.reference.trajectory import (
    Paths,
    by_subject,
    middle,
    path_draws,
    require_curves,
    velocity_window,
)

_POINTS = 121
_COLUMNS = ("", "_lower", "_upper")


def peak_table(state: State, history: Any, between: Any, level: float) -> pd.DataFrame:
    """Return the table that `Fit.peak_velocity` describes."""
    spec, tail = state.spec, (1 - state.bands(level).level) / 2
    if history is None:
        return _of_the_median(state, between, tail)
    time = require_curves(state, "peak_velocity")
    times = _grid(state, between)
    history, frame = align(spec, history, {time: times})
    rows = state.read(frame, grouped=True)[1]
    if len(rows.table) != len(times) * len(rows.subjects) or not len(rows.table):
        raise InputError("history must give each subject a value of every predictor.")
    table = rows.table.iloc[np.lexsort((rows.table[time], rows.design.subject))]
    reach = int(
        np.clip(round(velocity_window(spec, history) / (times[1] - times[0]) / 2), 1, _POINTS // 4)
    )

    def summarise(paths: Paths, _: Ints) -> Floats:
        centre, drawn = (
            each.reshape(len(each), -1, len(times)) for each in (paths.centre, paths.drawn)
        )
        return _peaks(times, middle(state, centre), drawn, reach, tail)

    found = _framed(by_subject(state, history, table, -ndtri(tail), summarise), time)
    with recording(quiet=True):  # joining the history has warned of the same things
        past = spec.rows(history, response=True, grouped=True, lenient=True).table
    spans = (
        past[time]
        .groupby(past[spec.subject].array.rename_categories(label), observed=True)
        .agg(["min", "max"])
    )
    first, last = spans.reindex([label(each) for each in rows.subjects]).to_numpy().T
    found["bracketed"] = (first < found[f"{time}_lower"]) & (found[f"{time}_upper"] < last)
    return pd.concat([pd.DataFrame({spec.subject: rows.subjects}), found], axis=1)


def _of_the_median(state: State, between: Any, tail: float) -> pd.DataFrame:
    spec, extent = state.spec, state.spec.extent
    if spec.time is None:
        raise InputError("The model has no numeric predictor, so its curve has no velocity.")
    spec.grid()  # refuses too many groups
    beta, parts, keys = path_draws(state).beta, [], []
    for at, group in enumerate(extent.groups):
        times = _grid(state, extent.span(group) if between is None else between)
        design = state.read(extent.rows_at(at, times), typical=True)[1].design
        curves = spec.response.inverse(beta @ design.x.T)[:, None]
        parts.append(_peaks(times, middle(state, curves), curves, 1, tail))
        keys.append(group)
    found = _framed(np.vstack(parts), spec.time)
    if state.kind == "estimate":
        found[[name for name in found if name.endswith(_COLUMNS[1:])]] = np.nan
    return pd.concat([pd.DataFrame(keys), found], axis=1)


def _grid(state: State, between: Any) -> Floats:
    ends = state.spec.extent.ranges[str(state.spec.time)] if between is None else between
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (np.isfinite([low, high]).all() and low < high):
        raise InputError(
            f"between must be two times, the earlier first, such as (8, 17): {between!r}."
        )
    return np.linspace(low, high, _POINTS)


def _peaks(times: Floats, centre: Floats, drawn: Floats, reach: int, tail: float) -> Floats:
    """Return the peak's time and velocity, each with its interval, and whether it is at an edge.

    `centre` is (curves, times) and `drawn` (paths, curves, times). A velocity is taken over `reach`
    steps to each side. Its interval is that at the estimated time.
    """
    places = np.arange(len(times))
    before, after = np.maximum(places - reach, 0), np.minimum(places + reach, len(times) - 1)
    slopes, sampled = (
        (v[..., after] - v[..., before]) / (times[after] - times[before]) for v in (centre, drawn)
    )
    curves, best = np.arange(len(centre)), slopes.argmax(axis=1)
    edge, inner = (best == 0) | (best == len(times) - 1), np.clip(best, 1, len(times) - 2)
    # The vertex of the parabola through the highest point and its neighbours
    left, top, right = (slopes[curves, inner + k] for k in (-1, 0, 1))
    bend = np.where(edge | (left + right >= 2 * top), -np.inf, left + right - 2 * top)
    time = times[best] + (left - right) / (2 * bend) * (times[1] - times[0])
    early, late = np.quantile(times[sampled.argmax(axis=2)], [tail, 1 - tail], axis=0)
    velocity, half = slopes[curves, best], -ndtri(tail) * sampled[:, curves, best].std(axis=0)
    times_found = time, np.minimum(early, time), np.maximum(late, time)
    return np.column_stack([*times_found, velocity, velocity - half, velocity + half, edge])


def _framed(values: Floats, time: str) -> pd.DataFrame:
    names = [name + end for name in (time, "velocity") for end in _COLUMNS]
    return pd.DataFrame(values[:, :-1], columns=names).assign(at_edge=values[:, -1] > 0)
