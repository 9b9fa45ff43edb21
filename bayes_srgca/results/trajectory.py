"""A subject's curve and velocity, given all of its visits."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.design.columns import as_frame
from bayes_srgca.results.bands import COLUMNS
from bayes_srgca.results.histories import align
from bayes_srgca.results.paths import Paths, require_curves, summarise_paths, velocity_window
from bayes_srgca.results.state import State
from bayes_srgca.results.tidy import beside, spread_out

_NAMES = (*COLUMNS, "velocity", *(f"velocity_{name}" for name in COLUMNS[1:]))


def trajectory_table(state: State, history: Any, new: Any, level: float) -> pd.DataFrame:
    """Return the table that `Fit.trajectory` describes."""
    spec, time, z = state.spec, require_curves(state.spec, "trajectory"), state.bands(level).z
    history = state.fitted_data if history is None else history
    if new is None:
        new = {time: np.unique(spec.grid()[time])}
    history, frame = align(spec, history, as_frame(new, "new"))
    frame, rows = state.read(frame, 3, grouped=True)
    table, (low, high) = rows.table, spec.extent.ranges[time]
    # A velocity is a central difference, cut short at the boundaries of the fitted range.
    times, half = table[time].to_numpy(), velocity_window(spec, history) / 2
    before = np.maximum(times - half, np.where(times < low, -np.inf, low))
    after = np.minimum(times + half, np.where(times > high, np.inf, high))
    triples = table.iloc[np.arange(len(table)).repeat(3)]
    triples = triples.assign(**{time: np.c_[before, times, after].ravel()})

    def summarise(paths: Paths, places: Ints) -> Floats:
        first, here, last = (paths.at(slice(k, None, 3)) for k in range(3))
        gap = (after - before)[places[::3] // 3]
        velocity = _point_estimate(state, last.centre - first.centre) / gap
        se = (last.drawn - first.drawn).std(axis=0) / gap
        band = velocity - z * se, velocity + z * se
        return np.column_stack([*_curve(state, here, z), velocity, se, *band])

    found = np.empty((0, len(_NAMES)))
    if len(table):
        found = summarise_paths(state, history, triples, z, summarise)
    columns = spread_out(found, rows.positions, len(frame)).T
    return beside(frame, dict(zip(_NAMES, columns, strict=True)))


def _curve(state: State, paths: Paths, z: float) -> list[Floats]:
    """Return the `COLUMNS`. On each side, the subject's and the parameters' variances add."""
    centre, between_draws = _point_estimate(state, paths.centre), z * paths.centre.std(axis=0)
    # A bootstrap's refits repeat the downward bias of ML's variances, so the estimate's are taken.
    draws = slice(None if state.point is None else 1)
    below, above = (
        np.hypot(np.sqrt(np.mean((end - paths.centre)[draws] ** 2, axis=0)), between_draws)
        for end in (paths.low, paths.high)
    )
    band = np.clip([centre - below, centre + above], *state.spec.response.bounds)
    return [centre, (below + above) / (2 * z), *band]


def _point_estimate(state: State, values: Floats) -> Floats:
    """Return the estimate's values, or else the median over the draws."""
    return values[0] if state.point is not None else np.median(values, axis=0)
