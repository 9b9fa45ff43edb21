"""The age and the velocity at which a subject, or the median curve, grows fastest."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.design.columns import label
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.design.spelling import as_floats
from bayes_srgca.errors import FitWarning, InputError, recording, warn
from bayes_srgca.results.histories import align
from bayes_srgca.results.paths import (
    Paths,
    require_curves,
    spaced_draws,
    summarise_paths,
    velocity_window,
)
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables

#: The points of the grid of times, for a subject's curve and for the median, which costs far less.
#: A parabola places the peak between them.
_SUBJECT_POINTS, _MEDIAN_POINTS = 121, 1001
#: The draws behind the median's interval. Its ends are then known within about 0.06 SD.
_MEDIAN_DRAWS = 2000
#: Velocities that differ by less than this share of the largest are equal but for rounding.
_TIE = 1e-7
_ENDS = ("_lower", "_upper")


class Peaks(Tables):
    """The method of `Fit` that finds the steepest growth."""

    def peak_velocity(
        self, history: Any = None, between: tuple[float, float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the time at which each subject's `trajectory` is steepest, and its velocity there.

        Parameters
        ----------
        history : DataFrame or dict, optional
            Visits of one or more subjects. Without it, the peak of each group's median curve.
        between : (float, float), optional
            The times to search; by default all. For puberty, leave infancy out.
        level : float

        Returns
        -------
        DataFrame
            A row per subject: its id, the time under the name of its column and ``velocity``, each
            with ``_lower`` and ``_upper``. ``at_edge`` marks a peak at an end of `between`.
            ``bracketed`` is False unless there are visits on both sides of the time's interval; the
            peak is then partly a forecast.
        """
        spec, z = self.spec, self.state.bands(level).z
        if history is None:
            return _of_the_median(self.state, between, z)
        time = require_curves(spec, "peak_velocity")
        times = times_between(
            spec.extent.ranges[time] if between is None else between, _SUBJECT_POINTS
        )
        remedy = "peak_velocity() needs it constant; trajectory() takes its value at each time."
        history, frame = align(spec, history, {time: times}, remedy)
        rows = self.state.read(frame, grouped=True)[1]
        _warn_if_straight(spec, rows)
        table = rows.table.iloc[np.lexsort((rows.table[time], rows.design.subject))]
        steps = round(velocity_window(spec, history) / (times[1] - times[0]) / 2)
        # A velocity spans at most half of the grid, or a peak could not be told from an edge.
        half_window, corners = int(np.clip(steps, 1, len(times) // 4)), velocity_corners(spec)

        def summarise(paths: Paths, _: Ints) -> Floats:
            centre, drawn = (v.reshape(len(v), -1, len(times)) for v in (paths.centre, paths.drawn))
            return _peaks(
                times, _central_curves(self.state, centre), drawn, half_window, z, corners
            )

        found = _as_table(summarise_paths(self.state, history, table, z, summarise), time)
        first, last = _visit_spans(spec, history, rows.subjects)
        found["bracketed"] = (first < found[f"{time}_lower"]) & (found[f"{time}_upper"] < last)
        return pd.concat([pd.DataFrame({spec.subject: rows.subjects}), found], axis=1)


def _of_the_median(state: State, between: Any, z: float) -> pd.DataFrame:
    spec, extent = state.spec, state.spec.extent
    if spec.time is None:
        raise InputError("The model has no numeric predictor, so its curve has no velocity.")
    spec.grid()  # refuses too many groups
    beta, parts = spaced_draws(state, _MEDIAN_DRAWS).beta, []
    for at, group in enumerate(extent.groups):
        times = times_between(extent.span(group) if between is None else between, _MEDIAN_POINTS)
        design = state.read(extent.rows_at(at, times), typical=True)[1].design
        curves = spec.response.inverse(beta @ design.x.T)[:, None]
        parts.append(
            _peaks(times, _central_curves(state, curves), curves, 1, z, velocity_corners(spec))
        )
    found = _as_table(np.vstack(parts), spec.time)
    if state.kind == "estimate":
        found[[name + end for name in (spec.time, "velocity") for end in _ENDS]] = np.nan
    return pd.concat([pd.DataFrame(list(extent.groups)), found], axis=1)


def times_between(between: Any, points: int) -> Floats:
    """Return evenly spaced times from the first of a user's two to the second."""
    ends = as_floats(between).ravel()
    if not (len(ends) == 2 and np.isfinite(ends).all() and ends[0] < ends[1]):
        raise InputError(
            f"between must be two times, the earlier first, such as (8, 17); got {between!r}."
        )
    return np.linspace(ends[0], ends[1], points)


def _central_curves(state: State, curves: Floats) -> Floats:
    """Return the estimate's curves, or else the draws' mean; their median would have kinks."""
    return curves[0] if state.point is not None else curves.mean(axis=0)


def _warn_if_straight(spec: Specification, grid: Rows) -> None:
    """Warn if subjects can differ only by straight lines, given their rows at even times."""
    z = grid.design.z[: grid.design.starts[1]]
    bends = np.abs(np.diff(z, 2, axis=0)) > _TIE * np.abs(z).max(axis=0)
    if spec.correlation is None and not bends.any():
        warn(
            f"In this model, subjects differ only by straight lines in {spec.time!r}, so a peak's "
            "time and its interval follow from the median curve, and not from the subject's "
            "spurt. Add a correlation.",
            FitWarning,
        )


def velocity_corners(spec: Specification) -> Floats:
    """Return the knots and boundaries of the median's splines of time that are below cubic."""
    pieces = [each.basis.pieces for each in spec.fixed.splines if each.x.column == spec.time]
    return np.unique([knot for p in pieces if not p.coef[:, 3:].any() for knot in p.breaks])


def _visit_spans(spec: Specification, history: pd.DataFrame, subjects: list[Any]) -> Floats:
    """Return the times of the subjects' first and last usable visits; shape (2, subjects)."""
    with recording(quiet=True):  # joining the history has warned of the same things
        past = spec.rows(history, response=True, grouped=True, lenient=True)
    ids = np.array([label(each) for each in past.subjects], dtype=object)[past.design.subject]
    spans = past.table[spec.time].groupby(ids).agg(["min", "max"])
    return spans.reindex([label(each) for each in subjects]).to_numpy().T


def _peaks(
    times: Floats, centre: Floats, drawn: Floats, half_window: int, z: float, corners: Floats
) -> Floats:
    """Return the peak's time and velocity, each with its interval, and whether it is at an edge.

    `centre` is (curves, times) and `drawn` (paths, curves, times). A velocity is taken over
    `half_window` steps to each side. Its interval is that at the estimated time.
    """
    places = np.arange(len(times))
    before = np.maximum(places - half_window, 0)
    after = np.minimum(places + half_window, len(times) - 1)
    slopes, sampled = (
        (v[..., after] - v[..., before]) / (times[after] - times[before]) for v in (centre, drawn)
    )
    time, latest, edge = time_of_maximum(times, slopes)
    early, late, _ = time_of_maximum(times, sampled)
    early = np.minimum(np.quantile(early, ndtr(-z), axis=0), time)
    late = np.maximum(np.quantile(late, ndtr(z), axis=0), latest)
    # A velocity that is straight between knots peaks on a knot in every draw. That places the peak
    # no better than halfway to the next knots.
    for left, knot, right in zip(corners, corners[1:], corners[2:], strict=False):
        on_knot = np.abs(time - knot) <= times[1] - times[0]
        early = np.where(on_knot, np.minimum(early, max((left + knot) / 2, times[0])), early)
        late = np.where(on_knot, np.maximum(late, min((knot + right) / 2, times[-1])), late)
    curves, best = np.arange(len(centre)), slopes.argmax(axis=1)
    velocity, half = slopes[curves, best], z * sampled[:, curves, best].std(axis=0)
    return np.column_stack([time, early, late, velocity, velocity - half, velocity + half, edge])


def time_of_maximum(times: Floats, values: Floats) -> tuple[Floats, Floats, Bools]:
    """Return when `values` (..., times) are first and last highest, and whether that is at an end.

    The two times differ only for a flat top, such as a straight line's velocity has.
    """
    tolerance = _TIE * np.abs(values).max(axis=-1, keepdims=True)
    top = values >= values.max(axis=-1, keepdims=True) - tolerance
    first, last = top.argmax(axis=-1), len(times) - 1 - top[..., ::-1].argmax(axis=-1)
    edge = top[..., 0] | top[..., -1]
    flat = edge | (last > first + 1)
    # The vertex of the parabola through the highest point and its neighbours
    inner = np.clip(first, 1, len(times) - 2)[..., None]
    left, middle, right = (np.take_along_axis(values, inner + k, -1)[..., 0] for k in (-1, 0, 1))
    curvature = np.where(flat | (left + right >= 2 * middle), -np.inf, left + right - 2 * middle)
    time = times[first] + (left - right) / (2 * curvature) * (times[1] - times[0])
    return time, np.where(flat, times[last], time), edge


def _as_table(values: Floats, time: str) -> pd.DataFrame:
    names = [name + end for name in (time, "velocity") for end in ("", *_ENDS)]
    return pd.DataFrame(values[:, :-1], columns=names).assign(at_edge=values[:, -1] > 0)
