"""Numbers that sum up a group's curve, and their differences between groups.

A draw can place a time only within a range: after the end, or somewhere along a flat top. So a
trait is three arrays of draws: its least value, its value and its greatest. An interval takes each
of its ends from the array on that side.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import simpson

from bayes_srgca._types import Floats
from bayes_srgca.design.spelling import as_floats
from bayes_srgca.errors import InputError
from bayes_srgca.results.bands import COLUMNS, Bands
from bayes_srgca.results.contrasts import (
    Comparison,
    Group,
    common_span,
    comparisons,
    mean_of,
    small_sample_level,
)
from bayes_srgca.results.peaks import time_of_maximum, times_between, velocity_corners
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.tidy import beside

TRAITS = ("gain", "area", "relative_rate", "peak_rate", "peak_age")
MAX_TARGETS = 100
_POINTS = 401


class Traits(Tables):
    """The method of `Fit` that sums its curves up."""

    def traits(
        self,
        between: tuple[float, float] | None = None,
        reach: float | Sequence[float] | None = None,
        contrast: str | None = None,
        level: float = 0.95,
        *,
        baseline: Any = None,
        average: bool = False,
    ) -> pd.DataFrame:
        """Sum up each group's `mean` curve in a few numbers, with their intervals.

        They are the ``gain``, the ``area`` under the curve, the ``relative_rate`` (the gain in the
        log per unit of time), the ``peak_rate`` with its ``peak_age``, and the ``time_to`` a value.

        Parameters
        ----------
        between : (float, float), optional
            The stretch of time. By default, that over which every group was seen.
        reach : float or sequence of float, optional
            Values of the response. ``time_to`` is the time, on the model's axis, at which the curve
            first reaches each.
        contrast : str, optional
            A column. The rows are then differences from its baseline, as in `contrast`.
        level : float
        baseline, average : optional
            As in `contrast`.

        Returns
        -------
        DataFrame
            A row per group, ``trait`` and ``target``, with ``estimate``, ``se``, ``lower`` and
            ``upper``. ``reached`` is the share of the draws that reach the target, or their peak,
            inside `between`. If too few reach a target, an end of the interval is infinite, and
            then the estimate is empty.
        """
        spec, targets = self.spec, _read_targets(reach)
        self._time("it has no curve to sum up")
        if contrast is None and (average or baseline is not None):
            raise InputError(
                "baseline= and average= describe a contrast. Name its column in contrast=."
            )
        spec.grid()  # refuses too many groups
        groups, bands = spec.extent.groups, self.state.bands(small_sample_level(self.state, level))
        times = times_between(common_span(spec, groups) if between is None else between, _POINTS)

        def traits(side: list[Group], covariates_of: Group) -> tuple[Floats, Floats]:
            rows = spec.extent.rows_at(groups.index(covariates_of), times)
            designs = (
                self.state.read(rows.assign(**group), typical=True)[1].design for group in side
            )
            curves = mean_of(
                spec.response.inverse(self.state.stacked.beta @ each.x.T) for each in designs
            )
            return _traits(self.state, times, curves, targets)

        def difference(each: Comparison) -> tuple[Group, Group, Floats, Floats]:
            first = each.baselines[0]
            (one, inside), (other, both) = traits(each.groups, first), traits(each.baselines, first)
            with np.errstate(invalid="ignore"):  # neither reaches a target
                return (
                    each.name,
                    {"baseline": first[str(contrast)]},
                    one - other[::-1],
                    inside * both,
                )

        if contrast is None:
            found = [(group, Group(), *traits([group], group)) for group in groups]
        else:
            found = list(map(difference, comparisons(spec, contrast, baseline, average)))
        names = [*TRAITS, *["time_to"] * len(targets)]
        keys = {"trait": names, "target": np.append(np.full(len(TRAITS), np.nan), targets)}
        tables = [
            beside(
                pd.DataFrame(name, range(len(names))),
                base
                | keys
                | dict(zip(COLUMNS, _summary(bands, values).T, strict=True))
                | {"reached": inside[-len(self.state.draws) :].mean(axis=0)},
            )
            for name, base, values, inside in found
        ]
        return pd.concat(tables, ignore_index=True)


def _read_targets(reach: Any) -> Floats:
    targets = as_floats(() if reach is None else reach)
    if targets.ndim > 1 or len(targets) > MAX_TARGETS or not np.isfinite(targets).all():
        raise InputError(
            f"reach must be at most {MAX_TARGETS} values of the response, such as [80]; "
            f"got {reach!r}."
        )
    return targets


def _traits(state: State, times: Floats, curves: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Return traits (3, draws, traits), and whether each is reached in `times` (draws, traits)."""
    rates = np.gradient(curves, times[1] - times[0], axis=1, edge_order=2)
    logs = np.log(np.where(curves[:, [0, -1]] > 0, curves[:, [0, -1]], np.nan))
    exact = [
        curves[:, -1] - curves[:, 0],
        simpson(curves, x=times),
        (logs[:, 1] - logs[:, 0]) / np.ptp(times),
        rates.max(axis=1),
    ]
    first, last, at_edge = time_of_maximum(times, rates)
    peak = np.array([first, (first + last) / 2, last])
    # A rate that is straight between knots peaks on a knot in every draw. That places the peak no
    # better than halfway to the next knots.
    corners = velocity_corners(state.spec)
    for left, knot, right in zip(corners, corners[1:], corners[2:], strict=False):
        halfway = np.clip([(left + knot) / 2, (knot + right) / 2], times[0], times[-1])
        peak[::2, (np.abs(peak[::2] - knot) <= times[1] - times[0]).all(axis=0)] = halfway[:, None]
    peak[1, (first == times[0]) & (last == times[-1])] = np.nan  # a straight line has no peak
    centre = curves[0] if state.point is not None else curves.mean(axis=0)
    reached = [_time_to(times, curves - target, centre - target) for target in targets]
    values = [np.tile(each, (3, 1)) for each in exact] + [peak]
    values += [np.array([t.clip(max=times[-1]), t, t.clip(min=times[0])]) for t in reached]
    inside = [np.full(len(curves), np.nan)] * 3 + [~at_edge] * 2 + list(map(np.isfinite, reached))
    return np.stack(values, axis=-1), np.column_stack(inside)


def _time_to(times: Floats, gaps: Floats, centre: Floats) -> Floats:
    """Return when each curve's `gaps` to a target first close: ∞ if never, −∞ if before the start.

    The central curve says from which side. If it only moves away, it has passed the target.
    """
    passed = np.abs(centre).argmin() == 0 and (centre * centre[0] > 0).all()
    gaps = gaps * (1 if (centre[0] < 0) != passed else -1)
    draws, at = np.arange(len(gaps)), (gaps >= 0).argmax(axis=1)
    before, after = gaps[draws, at - 1], gaps[draws, at]
    found = times[at] - (times[1] - times[0]) * after / np.where(at > 0, after - before, 1.0)
    return np.select([after < 0, gaps[:, 0] > 0], [np.inf, -np.inf], found)


def _summary(bands: Bands, values: Floats) -> Floats:
    """Reduce (3, draws, traits) to (traits, 4). A time's estimate is its median."""
    least, found, greatest = (bands(each) for each in values)
    is_time = slice(TRAITS.index("peak_age"), None)
    found[is_time, 0] = bands(values[1][:, is_time], "lower median")[:, 0]
    found[np.isinf(found[:, 0]), 0] = np.nan
    return np.column_stack([found[:, :2], least[:, 2], greatest[:, 3]])
