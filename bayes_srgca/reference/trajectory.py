"""A subject's own curve and velocity, given all of its visits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.design.columns import as_frame
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import InputError
from bayes_srgca.reference.bands import COLUMNS
from bayes_srgca.reference.blocks import check_table_size, row_blocks, run_blocks
from bayes_srgca.reference.conditioning import Conditioned
from bayes_srgca.reference.histories import align, interleave
from bayes_srgca.reference.state import State
from bayes_srgca.reference.tidy import beside, spread_out

#: The paths that are drawn for each subject. Their SD is then known within 3%.
PATHS = 500
#: A velocity is the slope over this share of the fitted range of time.
_INSTANT = 1e-3


class Paths(NamedTuple):
    """A subject's curve at some rows, in the response's units; arrays are (paths, rows).

    `centre`, `low` and `high` are its mean and its band under each draw, and `drawn` one path. The
    first draw is the estimate, if the fit has one.
    """

    centre: Floats
    low: Floats
    high: Floats
    drawn: Floats

    def at(self, rows: Ints | slice) -> "Paths":
        """Return some rows."""
        return Paths(*(each[:, rows] for each in self))


def trajectory_table(state: State, history: Any, new: Any, level: float) -> pd.DataFrame:
    """Return the table that `Fit.trajectory` describes."""
    spec, time = state.spec, require_curves(state, "trajectory")
    history = state.fitted_data if history is None else history
    if new is None:
        new = {time: np.unique(spec.extent.grid()[time])}
    history, frame = align(spec, history, as_frame(new, "new"))
    frame, rows = state.read(frame, 3, grouped=True)
    table, (low, high) = rows.table, spec.extent.ranges[time]
    times, half = table[time].to_numpy(), velocity_window(spec, history) / 2
    before = np.maximum(times - half, np.where(times < low, -np.inf, low))
    after = np.minimum(times + half, np.where(times > high, np.inf, high))
    triples = table.iloc[np.arange(len(table)).repeat(3)].assign(
        **{time: np.c_[before, times, after].ravel()}
    )
    gaps, z = after - before, state.bands(level).z

    def summarise(paths: Paths, places: Ints) -> Floats:
        first, here, last = (paths.at(slice(k, None, 3)) for k in range(3))
        centre, spread = middle(state, here.centre), z * here.centre.std(axis=0)
        below, above = (
            np.hypot(np.sqrt(np.mean((end - here.centre) ** 2, axis=0)), spread)
            for end in (here.low, here.high)
        )
        curve = np.clip([centre, centre - below, centre + above], *spec.response.bounds)
        gap = gaps[places[::3] // 3]
        velocity = middle(state, last.centre - first.centre) / gap
        se = (last.drawn - first.drawn).std(axis=0) / gap
        return np.column_stack(
            [
                curve[0],
                (below + above) / (2 * z),
                *curve[1:],
                velocity,
                se,
                velocity - z * se,
                velocity + z * se,
            ]
        )

    found = by_subject(state, history, triples, z, summarise) if len(table) else np.empty((0, 8))
    names = [*COLUMNS, "velocity", *(f"velocity_{name}" for name in COLUMNS[1:])]
    return beside(
        frame, dict(zip(names, spread_out(found, rows.positions, len(frame)).T, strict=True))
    )


def require_curves(state: State, method: str) -> str:
    """Return the column of time, or refuse a fit that gives no subject's curve."""
    if state.spec.time is None:
        raise InputError(
            f"The model has no numeric predictor, so {method}() has no curve to follow."
        )
    if state.spec.sigma.index == "conditional":
        raise InputError(
            f"A σ of conditional_mean is the paper's model, and has no {method}(). Use forecast(), "
            "or make σ a function of marginal_mean or of a column."
        )
    return state.spec.time


def velocity_window(spec: Specification, history: pd.DataFrame) -> float:
    """Return the time over which a velocity is taken.

    A process whose paths have no slope has a velocity only over an interval: here the median time
    between the history's visits.
    """
    time = str(spec.time)
    low, high = spec.extent.ranges[time]
    rows = spec.rows(history, grouped=True)
    if rows.design.process is None or len(rows.design.process.transition(np, 0.0)) > 1:
        return _INSTANT * (high - low)
    gaps = np.diff(rows.table[time].to_numpy(), prepend=0.0)[~rows.design.first]
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else (high - low) / 10


def middle(state: State, values: Floats) -> Floats:
    """Return the estimate's values, or else the median over the paths."""
    return values[0] if state.point is not None else np.median(values, axis=0)


def by_subject(
    state: State,
    history: pd.DataFrame,
    new: pd.DataFrame,
    z: float,
    summarise: Callable[[Paths, Ints], Floats],
) -> Floats:
    """Summarise the `Paths` at the complete rows `new`, whose subjects must follow each other.

    `summarise` gets some whole subjects, in the order of `new`, and their places there.
    """
    spec, draws = state.spec, path_draws(state)
    check_table_size(len(new))
    visits = interleave(spec, history, spec.rows(new, grouped=True), earlier_only=False)

    def work(block: slice) -> Floats:
        part = visits.take_rows(block)
        rows = np.flatnonzero(~part.seen)
        rows = rows[np.argsort(part.positions[rows])]
        values = RowValues(part.design, draws)
        given = Conditioned(values, part.seen, whole=True)
        centre, sd = given.curve()
        # A fixed stream: the table must not change from call to call.
        errors = given.curve_errors(np.random.default_rng(block.start))
        residuals = np.array([centre, centre - z * sd, centre + z * sd, centre + errors])[..., rows]
        return summarise(
            Paths(*spec.response.inverse(values.unwarp(residuals, rows))), part.positions[rows]
        )

    size = row_blocks(1, 4 * len(draws))[0].stop
    return run_blocks(work, visits.design.subject_blocks(size), "Subjects")


def path_draws(state: State) -> Draws:
    """Return a draw for each path: the estimate first, if there is one, and then evenly spaced."""
    spaced = state.draws[np.arange(PATHS) * len(state.draws) // PATHS]
    return spaced if state.point is None else Draws.join([state.point, spaced])
