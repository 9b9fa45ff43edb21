"""Evaluate curves for drawing, with more points where they bend."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.plots.yaxis import is_log, on_axis

#: From a panel's rows and some times, to its rows at those times.
RowsAt = Callable[[pd.DataFrame, Floats], pd.DataFrame]

_ROUNDS, _MAX_PIECES = 2, 5
_MAX_TURN = np.radians(1.5)  # a smaller turn between two segments does not show as a corner
_MIN_SEGMENT = 0.003  # of the panel's size: about a point
_JITTER = 0.01  # of a band's width: a median of draws wavers by up to this much
# A step shorter than this share of the time axis is a jump, and is not cut.
_JUMP = 1e-6


class Trace(NamedTuple):
    """Curves over `times`; the other three have shape (times, curves)."""

    times: Floats
    estimate: Floats
    lower: Floats
    upper: Floats

    def open_ended(self, low: float = -np.inf, high: float = np.inf) -> "Trace":
        """Run a band that lacks one end out to `low` or `high`: a gap would look like certainty."""
        lower = np.where(np.isnan(self.lower) & np.isfinite(self.upper), low, self.lower)
        upper = np.where(np.isnan(self.upper) & np.isfinite(self.lower), high, self.upper)
        return self._replace(lower=lower, upper=upper)

    def typical_band(self) -> Floats:
        """Return the median over time of each end of each band, where it has any value."""
        ends = [end[np.isfinite(end)] for end in (*self.lower.T, *self.upper.T)]
        return np.array([np.median(end) for end in ends if end.size])


def trace(
    table: Callable[[pd.DataFrame], pd.DataFrame],
    paths: Sequence[pd.DataFrame],
    time: str,
    *,
    refine: RowsAt | None = None,
    yscale: str = "linear",
) -> list[Trace]:
    """Return the curves along each path, from one call of `table` for each round.

    Parameters
    ----------
    table : callable
        From rows to their table of estimates and bands.
    paths : sequence of DataFrame
        Each panel's rows, in order of `time`.
    time : str
    refine : callable, optional
        It makes the rows that are added where the curves would show corners. An integral can stand
        behind every point, so a grid that is fine everywhere would cost too much.
    yscale : str
        That of the axis on which the corners would show.
    """
    traces = _evaluate(table, paths, time)
    known = np.concatenate([each.estimate for each in traces])
    log = is_log(yscale, known)
    heights = on_axis(known, log)
    heights = heights[np.isfinite(heights)]
    if refine is None or not heights.size or not (height := np.ptp(heights)):
        return traces
    for _ in range(_ROUNDS):
        drawn = [Trace(each.times, *on_axis(np.array(each[1:]), log)) for each in traces]
        added = [
            refine(path, _between(each.times, _pieces(each, height)))
            for path, each in zip(paths, drawn, strict=True)
        ]
        if not any(map(len, added)):
            break
        traces = list(map(_merge, traces, _evaluate(table, added, time)))
    return traces


def rows_between(time: str, moving: Sequence[str] = ()) -> RowsAt:
    """Return the function that fills in a path: `moving` columns go straight, the others jump."""

    def rows_at(path: pd.DataFrame, times: Floats) -> pd.DataFrame:
        known = path[time].to_numpy()
        rows = path.iloc[np.maximum(np.searchsorted(known, times, side="right") - 1, 0)]
        between = {name: np.interp(times, known, path[name]) for name in moving}
        return rows.assign(**between, **{time: times})

    return rows_at


def _evaluate(
    table: Callable[[pd.DataFrame], pd.DataFrame], paths: Sequence[pd.DataFrame], time: str
) -> list[Trace]:
    rows = pd.concat(paths, ignore_index=True)
    values = table(rows)[["estimate", "lower", "upper"]].to_numpy(float).T.reshape(3, len(rows), -1)
    parts = np.split(values, np.cumsum([len(path) for path in paths])[:-1], axis=1)
    return [Trace(path[time].to_numpy(), *part) for path, part in zip(paths, parts, strict=True)]


def _pieces(curves: Trace, height: float) -> Ints:
    """Return into how many pieces each step must be cut, by the turns at its two ends."""
    if len(curves.times) < 3:
        return np.ones(len(curves.times) - 1, dtype=np.int64)
    across = np.diff(curves.times)[:, None] / np.ptp(curves.times)
    up = np.diff(curves.estimate, axis=0) / height
    turn = np.abs(np.diff(np.arctan2(up, across), axis=0))
    length = np.nan_to_num(np.hypot(across, up))
    jitter = _JITTER * np.nan_to_num(curves.upper - curves.lower)[1:-1] / height
    real = turn * np.maximum(length[:-1], length[1:]) > jitter
    turns = np.pad(np.where(real, turn, 0).max(axis=1), 1)
    wanted = np.ceil(np.maximum(turns[:-1], turns[1:]) / _MAX_TURN)
    allowed = length.max(axis=1) / _MIN_SEGMENT
    allowed[across[:, 0] < _JUMP] = 1
    # Beside an empty value, new rows would only repeat the table's warning about it.
    empty = np.isnan(curves.upper - curves.lower) & np.isfinite(curves[2:]).any()
    empty = (empty | np.isnan(curves.estimate)).any(axis=1)
    allowed[empty[:-1] | empty[1:]] = 1
    return np.clip(np.minimum(wanted, allowed), 1, _MAX_PIECES).astype(np.int64)


def _between(times: Floats, pieces: Ints) -> Floats:
    steps = zip(times[:-1], times[1:], pieces, strict=True)
    return np.concatenate([[], *(np.linspace(a, b, count + 1)[1:-1] for a, b, count in steps)])


def _merge(old: Trace, new: Trace) -> Trace:
    order = np.argsort(np.append(old.times, new.times), kind="stable")
    return Trace(*(np.concatenate(pair)[order] for pair in zip(old, new, strict=True)))
