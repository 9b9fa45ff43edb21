"""One group's parameters over time: straight between rows, and never across a break."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Floats, Ints

# As a share of the table's span. A time converted from another unit can miss a row by rounding.
_TIME_TOLERANCE = 1e-9
# A jump moves the median this many times as fast as the steps around it, and by this many SDs.
# The one from length to height, 0.7 cm in a day, is over 20 times as fast and 0.2 SDs.
_JUMP_RATIO, _JUMP_SDS = 10.0, 0.1
# The next piece is one step away up to this ratio, as printed times are rounded.
_MAX_STEP_RATIO = 1.01


class Piece(NamedTuple):
    """Rows with rising `times` and no break among them; `values` is (parameters, rows)."""

    times: Floats
    values: Floats

    def split(self, starts: Sequence[float]) -> list["Piece"]:
        """Cut before the first row at or after each of `starts`."""
        cuts = np.unique([0, *np.searchsorted(self.times, starts), len(self.times)])
        return [Piece(self.times[a:b], self.values[:, a:b]) for a, b in pairwise(cuts)]

    def jumps(self) -> list[float]:
        """Return the times of the rows at which the median has just jumped."""
        if len(self.times) < 6:  # a step is compared with two on each side
            return []
        _, median, variation = self.values[:3]
        steps = np.abs(np.diff(median))
        near = np.lib.stride_tricks.sliding_window_view(steps / np.diff(self.times), 5)
        sudden = near[:, 2] > _JUMP_RATIO * near[:, [0, 1, 3, 4]].max(axis=1)
        large = steps[2:-2] > _JUMP_SDS * (median * variation)[2:-3]
        return self.times[3:-2][sudden & large].tolist()


@dataclass(frozen=True, eq=False)
class LmsCurve:
    """Rows, each of which holds from its time up to its end, along its slope.

    Attributes
    ----------
    times, ends : (rows,) arrays
    values, slopes : (parameters, rows) arrays
    breaks : array
        The first time of each piece but the first.
    day : float or None
        For a curve with a row for each day, the length of a day in its unit of time.
    """

    times: Floats
    ends: Floats
    values: Floats
    slopes: Floats
    breaks: Floats
    day: float | None = None

    @classmethod
    def join(cls, pieces: Sequence[Piece]) -> "LmsCurve":
        """Join pieces that are in order, and share at most a time at their ends.

        A piece's last line goes on to the next piece if that is at most a step away, as from day
        730 to day 731. A wider gap has no values, and nor have the steps beside an empty row.
        """
        ends, slopes = [], []
        starts = [piece.times[0] for piece in pieces[1:]]
        for (times, values), following in zip(pieces, [*starts, np.inf], strict=True):
            steps = np.diff(times)
            slope = np.c_[np.diff(values) / steps, np.full(len(values), np.nan)]
            slope[:, 1:] = np.where(np.isnan(slope[:, 1:]), slope[:, :-1], slope[:, 1:])
            complete = ~np.isnan(values).any(axis=0)
            end = np.append(np.where(complete[1:], times[1:], times[:-1]), times[-1])
            if len(steps) and following - times[-1] <= _MAX_STEP_RATIO * steps[-1] and complete[-2]:
                end[-1] = following
            ends.append(np.where(complete, end, np.nan))
            slopes.append(np.nan_to_num(slope))
        times, values = (np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True))
        return cls(times, np.concatenate(ends), values, np.hstack(slopes), np.array(starts))

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time."""
        return float(self.times[0]), float(self.times[-1])

    def at(self, times: Floats) -> Floats:
        """Return the parameters (parameters, len(times)); NaN where the table has none."""
        row, since = self._locate(times)
        values = self.slopes.take(row, axis=1)
        values *= since
        values += self.values.take(row, axis=1)
        return values

    def slope_at(self, times: Floats) -> Floats:
        """Return the parameters' slopes; at a row, those of the step after it."""
        row, since = self._locate(times)
        return np.where(np.isnan(since), np.nan, self.slopes[:, row])

    def grid(self) -> Floats:
        """Return the rows' times. One that stands twice is moved back, to reach both its rows."""
        twice = np.append(np.diff(self.times) == 0, False)
        return self.times - twice * 100 * _TIME_TOLERANCE * np.ptp(self.times)

    def in_units_of(self, per: float, response_per: float) -> "LmsCurve":
        """Return the curve with its times divided by `per`, and its median by `response_per`."""
        times, ends, breaks = (each / per for each in (self.times, self.ends, self.breaks))
        values, slopes = self.values.copy(), self.slopes * per
        values[1] /= response_per
        slopes[1] /= response_per
        return LmsCurve(times, ends, values, slopes, breaks, self.day and self.day / per)

    def _rounded(self, times: Floats) -> Floats:
        """Return the times at which the curve is read.

        A daily curve is read as WHO's software does: at the nearest day, with a half rounded up.
        """
        if self.day is None:
            return times
        days = np.floor(times / self.day + 0.5 + _TIME_TOLERANCE)
        return np.where(times < 0, times, days * self.day)

    def _locate(self, times: Floats) -> tuple[Ints, Floats]:
        """Return the row that holds at each time, and the time since it; NaN if none does."""
        times, tolerance = self._rounded(times), _TIME_TOLERANCE * np.ptp(self.times)
        row = np.searchsorted(self.times - tolerance, times, side="right") - 1
        inside = (row >= 0) & (times <= (self.ends + tolerance)[row])
        return row, np.where(inside, times - self.times[row], np.nan)
