"""Subjects' curves given all of their visits, from which trajectories and peaks are summarised."""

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
from bayes_srgca.results.bands import COLUMNS
from bayes_srgca.results.blocks import check_table_size, row_blocks, run_blocks
from bayes_srgca.results.conditioning import Conditioned, GivenEffects
from bayes_srgca.results.histories import align, interleave
from bayes_srgca.results.scores import Scores
from bayes_srgca.results.state import State
from bayes_srgca.results.tidy import beside, spread_out

#: The paths that are drawn for each subject. Their SD is then known within about 2%.
_PATHS = 1000
#: The most draws of the parameters that they share. Few will do, as the subject's
#: uncertainty is usually far greater than theirs.
_MAX_DRAWS = 200
#: A velocity is a difference over this share of the fitted range of time: short beside the gaps
#: between knots, and long enough that rounding error does not show.
_SMOOTH_WINDOW = 1e-3
#: With no two visits to go by, a rough path's velocity is taken over this share of that range, as
#: if the subject were seen about ten times.
_ROUGH_WINDOW = 0.1

_NAMES = (*COLUMNS, "velocity", *(f"velocity_{name}" for name in COLUMNS[1:]))


class Paths(NamedTuple):
    """Subjects' curves at some rows, in the response's units.

    Attributes
    ----------
    centre, low, high : (draws, rows) arrays
        The median and the band under each draw of the parameters. The first draw is the estimate,
        if the fit has one.
    drawn : (paths, rows) array
        Random curves, which carry the uncertainty of both the subject and the parameters.
    """

    centre: Floats
    low: Floats
    high: Floats
    drawn: Floats

    def at(self, rows: Ints | slice) -> "Paths":
        """Return some rows."""
        return Paths(*(each[:, rows] for each in self))


def require_curves(spec: Specification, method: str) -> str:
    """Return the column of time, or refuse a model that gives no subject's curve."""
    if spec.time is None:
        raise InputError(
            f"The model has no numeric predictor, so {method}() has no curve to follow."
        )
    if spec.correlation is not None and spec.time not in spec.correlation.call.x.columns:
        raise InputError(
            f"{method}() follows a curve along {spec.time!r}, but the correlation runs along "
            f"{spec.correlation.call.x.label!r}. Give both one column of time, or use forecast()."
        )
    return spec.time


def velocity_window(spec: Specification, history: pd.DataFrame) -> float:
    """Return the time over which a velocity is taken.

    A process whose paths have no slope has a velocity only over an interval: here the median time
    between the history's visits.
    """
    time = str(spec.time)
    low, high = spec.extent.ranges[time]
    rows = spec.rows(history, grouped=True)
    if rows.design.process is None or rows.design.process.has_slope:
        return _SMOOTH_WINDOW * (high - low)
    gaps = np.diff(rows.table[time].to_numpy(), prepend=0.0)[~rows.design.first]
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else _ROUGH_WINDOW * (high - low)


def spaced_draws(state: State, most: int = _MAX_DRAWS) -> Draws:
    """Return the estimate, if there is one, and evenly spaced draws."""
    count = min(len(state.stacked), most)
    return state.stacked[np.arange(count) * len(state.stacked) // count]


def summarise_paths(
    state: State,
    history: pd.DataFrame,
    new: pd.DataFrame,
    z: float,
    summarise: Callable[[Paths, Ints], Floats],
) -> Floats:
    """Summarise the `Paths` at the complete rows `new`, whose subjects must follow each other.

    Their bands are `z` SDs to each side. `summarise` gets some whole subjects, in the order of
    `new`, and their places there.
    """
    spec, draws = state.spec, spaced_draws(state)
    check_table_size(len(new))
    visits = interleave(state, history, spec.rows(new, grouped=True), earlier_only=False)

    def work(block: slice) -> Floats:
        part = visits.take_rows(block)
        rows = np.flatnonzero(~part.seen)
        rows = rows[np.argsort(part.positions[rows])]
        values = RowValues(part.design, draws)
        own = part.design.index == "conditional"
        given = GivenEffects(values, part.seen) if own else Conditioned(values, part.seen, True)
        centre, sd = given.curve()
        drawn = centre + given.curve_errors(_PATHS // len(draws))
        found = (
            spec.response.inverse(values.unwarp(each[..., rows], rows)).reshape(-1, len(rows))
            for each in (centre, centre - z * sd, centre + z * sd, drawn)
        )
        return summarise(Paths(*found), part.positions[rows])

    size = row_blocks(1, _PATHS)[0].stop
    return run_blocks(work, visits.design.subject_blocks(size), "Subjects")


class Trajectories(Scores):
    """The method of `Fit` that follows a subject's own curve."""

    def trajectory(self, history: Any, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return subjects' own smooth curves, given all of their visits.

        The curve has no error of measurement. Its band holds the uncertainty of both the subject
        and the parameters. The arguments are those of `forecast`; by default `new` is a grid of
        times.

        Returns
        -------
        DataFrame
            `new` with ``estimate``, ``se``, ``lower`` and ``upper``, and with ``velocity``,
            ``velocity_se``, ``velocity_lower`` and ``velocity_upper``. With ``car1``, whose paths
            have no slope, the velocity is taken over the median time between visits.
        """
        spec, z = self.spec, self.state.bands(level).z
        time = require_curves(spec, "trajectory")
        history = self.state.fitted_data if history is None else history
        if new is None:
            new = {time: np.unique(spec.grid()[time])}
        history, frame = align(spec, history, as_frame(new, "new"))
        frame, rows = self.state.read(frame, 3, grouped=True)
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
            velocity = _point_estimate(self.state, last.centre - first.centre) / gap
            se = (last.drawn - first.drawn).std(axis=0) / gap
            band = velocity - z * se, velocity + z * se
            return np.column_stack([*_curve(self.state, here, z), velocity, se, *band])

        found = np.empty((0, len(_NAMES)))
        if len(table):
            found = summarise_paths(self.state, history, triples, z, summarise)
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
