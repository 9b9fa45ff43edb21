"""The LMS table that is closest to a fit. It knows no family: it looks only at quantiles."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import bracket_minimum, find_minimum
from scipy.special import boxcox, inv_boxcox, ndtri

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.design.columns import label
from bayes_srgca.errors import DataWarning, FitWarning, warn
from bayes_srgca.results.blocks import row_blocks, run_blocks
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.state import State, point_estimate
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.tidy import beside, spread_out

#: From the 0.4th to the 99.6th centile. The error of the closest curve peaks near the ends and
#: halfway to them.
SCORES = ndtri(0.996) * np.linspace(-1, 1, 9)
_MIDDLE = len(SCORES) // 2
#: The L of a normal, a log-normal and a squared normal margin.
_SIMPLE_POWERS = (1.0, 0.0, 0.5)
#: A smaller error in z is rounding.
_EXACT = 1e-7
#: An error of this size turns the 3rd centile into the 3.7th.
_Z_LIMIT = 0.1
# Straight lines between the default rows stay this close in z, within so many splits of a step.
_BETWEEN_ROWS, _SPLITS = 0.002, 10


class LmsExport(Tables):
    """The method of `Fit` that exports it as an LMS table."""

    def lms_table(self, new: Any = None) -> pd.DataFrame:
        """Return the reference as an LMS table, which other software and `read_lms` take.

        It is exact for ``family="lms"`` and for normal and log-normal margins. Otherwise it is the
        closest curve with the same median, and a warning comes if it misses by over 0.1 in z.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the model's predictors. By default, a grid over each group's data that is
            fine enough to interpolate along straight lines.

        Returns
        -------
        DataFrame
            `new` with ``L``, ``M``, ``S``, and ``z_error``: the row's largest difference from
            `zscores` between the 0.4th and 99.6th centiles. A posterior's z-scores are medians over
            its draws, so its ``z_error`` is never quite zero.
        """
        centre = point_estimate(self.state)
        frame, rows = self.state.read(
            _fine_grid(self.state, centre) if new is None else new, typical=True
        )
        values = np.empty((0, 4))
        if len(rows.positions):
            # L is 1, 0 or ½ if it is so for the central draw. M and S follow the medians over all
            # the draws, as a posterior's z-scores do.
            reported = central = _quantiles(self.state, rows.design, centre)
            if self.state.point is None:
                reported = _quantiles(self.state, rows.design, self.state.draws)
            values = closest_lms(reported, plain_powers(central))
        _warn_of_errors(self.state, rows.table, values)
        _warn_of_losses(self.state, rows.table, new is None)
        values = spread_out(values, rows.positions, len(frame))
        return beside(frame, dict(zip(("L", "M", "S", "z_error"), values.T, strict=True)))


def plain_powers(quantiles: Floats) -> Floats:
    """Return 1, 0 or ½ for each row (rows, SCORES) that is normal on that scale; otherwise NaN."""
    ratios, powers = _ratios(quantiles), np.full(len(quantiles), np.nan)
    for power in _SIMPLE_POWERS[::-1]:
        powers[_closest_s(ratios, np.full(len(powers), power))[1] < _EXACT] = power
    return powers


def closest_lms(quantiles: Floats, powers: Floats) -> Floats:
    """Return L, M, S and the largest error in z, for each row of quantiles at `SCORES`.

    M is the median. S, and L where `powers` is NaN, make the largest error least.
    """
    ratios, powers = _ratios(quantiles), powers.copy()
    usable = np.isfinite(ratios) & (ratios > 0)
    valid = usable[:, _MIDDLE] & ((usable.sum(axis=1) >= 3) | ~np.isnan(powers))
    if len(free := np.flatnonzero(valid & np.isnan(powers))):
        positive = np.where(usable, ratios, np.nan)
        # L acts through L·log(y/M), so it is sought in units of the inverse of that log's reach.
        unit = 1 / np.nanmax(np.abs(np.log(positive[free])), axis=1)

        def error(scaled: Floats, at: Ints) -> Floats:
            return _closest_s(positive[free[at]], scaled * unit[at])[1]

        at = np.arange(len(free))
        start = bracket_minimum(error, np.zeros(len(at)), xmin=-50.0, xmax=50.0, args=(at,))
        found = find_minimum(error, start.bracket, args=(at,), tolerances={"xatol": 1e-10})
        powers[free] = np.where(start.success, found.x, start.bracket[1]) * unit
    variation, errors = _closest_s(ratios, powers)
    # Only L = 1 reaches below zero.
    errors[(ratios < 0).any(axis=1) & (powers != 1)] = np.inf
    values = np.column_stack([powers, quantiles[:, _MIDDLE], variation, errors])
    return np.where(valid[:, None], values, np.nan)


def _ratios(quantiles: Floats) -> Floats:
    """Return y/M; NaN for a quantile that does not exist, and in rows with no positive median."""
    median = quantiles[:, [_MIDDLE]]
    exists = np.isfinite(quantiles) & (quantiles != 0)
    return np.where(exists, quantiles, np.nan) / np.where(median > 0, median, np.nan)


def _transformed(ratios: Floats, powers: Floats) -> Floats:
    return np.where(powers[:, None] == 1, ratios - 1, boxcox(ratios, powers[:, None]))


def _closest_s(ratios: Floats, powers: Floats) -> tuple[Floats, Floats]:
    """Return the S that makes the largest of |u/S − z| least, and that error.

    At the best S one quantile lies as far out as another lies in, so it is that of the worst pair.
    """
    u = np.abs(np.delete(_transformed(ratios, powers), _MIDDLE, axis=1))
    z = np.abs(np.delete(SCORES, _MIDDLE))
    variations = (u[:, :, None] + u[:, None, :]) / (z[:, None] + z)
    errors = (u[:, :, None] / variations - z[:, None]).reshape(len(u), -1)
    pair = np.arange(len(u)), np.where(np.isnan(errors), -np.inf, errors).argmax(axis=1)
    return variations.reshape(len(u), -1)[pair], np.abs(errors[pair])


def _quantiles(state: State, design: Design, draws: Draws) -> Floats:
    """Return the medians over `draws` of the quantiles at `SCORES`, in the response's units."""

    def work(part: slice) -> Floats:
        values = Reference(design.take_rows(part), draws).quantiles(SCORES)
        middle = (len(draws) - 1) // 2
        values = np.partition(values, middle, axis=0)[middle]
        if design.family.positive:
            values[(values == 0) | np.isinf(values)] = np.nan
        return state.spec.response.inverse(values)

    return run_blocks(work, row_blocks(len(design.y), len(draws) * len(SCORES)), "LMS table")


def _fine_grid(state: State, centre: Draws) -> pd.DataFrame:
    """Return the default rows, with round times between them until a reader can interpolate."""
    frame, time = state.spec.extent.table_rows(dense=True), state.spec.time
    if time is None:
        return frame

    def evaluate(rows: pd.DataFrame) -> Floats:
        quantiles = _quantiles(state, state.spec.rows(rows, typical=True).design, centre)
        return closest_lms(quantiles, plain_powers(quantiles))[:, :3]

    moving = [time, *state.spec.extent.moving]
    values, keys = evaluate(frame), frame.drop(columns=moving)
    curve = (keys != keys.shift()).any(axis=1).cumsum().to_numpy()
    steps = np.flatnonzero(np.diff(curve) == 0)
    for _ in range(_SPLITS):
        if not len(steps):
            break
        places = frame[moving].to_numpy()
        middles = frame.iloc[steps].copy()
        start, width = places[steps], places[steps + 1] - places[steps]
        digits = -np.floor(np.log10(width[:, 0] / 2) + 1e-9).astype(int)
        times = np.array(list(map(round, (start + width / 2)[:, 0].tolist(), digits.tolist())))
        share = (times[:, None] - start[:, :1]) / width[:, :1]
        middles[moving] = start + share * width
        middles[time] = times
        exact = evaluate(middles)
        gaps = _gap(exact, (1 - share) * values[steps] + share * values[steps + 1])
        # A line misses a parabola most in the middle.
        rough = gaps > _BETWEEN_ROWS * (4 * share * (1 - share))[:, 0]
        after = steps[rough] + 1
        order = np.insert(np.arange(len(frame)), after, len(frame) + np.arange(len(after)))
        frame = pd.concat([frame, middles[rough]]).iloc[order].reset_index(drop=True)
        values = np.vstack([values, exact[rough]])[order]
        added = after + np.arange(len(after))
        steps = np.sort(np.r_[added - 1, added])
    return frame


def _gap(true: Floats, other: Floats) -> Floats:
    """Return the largest error in z of the LMS rows `other` (rows, 3), against `true`."""
    power, median, variation = true.T[:, :, None]
    y = median * inv_boxcox(variation * SCORES, power)
    z = boxcox(y / other[:, [1]], other[:, [0]]) / other[:, [2]]
    return np.nan_to_num(np.abs(z - SCORES)).max(axis=1)


def _warn_of_losses(state: State, table: pd.DataFrame, default_grid: bool) -> None:
    """Warn of what the fit knows and an LMS table cannot say."""
    spec, response = state.spec, state.spec.response
    lost = ["its bounds, which the table's outer centiles may pass"] * response.bounded
    lost += ["its step, so a score's centile will differ: see norm_table()"] * bool(response.step)
    if np.isfinite(response.limits).any():
        limits = " and ".join(f"{end:g}" for end in response.limits if np.isfinite(end))
        lost.append(f"its limit of {limits}, beyond which the curves rest on the family alone")
    if default_grid and spec.extent.typical:
        value = f"typical value for each {spec.time}" if spec.extent.moving else "median"
        lost.append(
            f"the effect of {' and '.join(spec.extent.typical)}, which it holds at the {value}"
        )
    if spec.site and spec.site.column not in table:
        lost.append(f"its sites, as it is the chart of the typical {spec.site.column}")
    if lost:
        warn(
            f"An LMS table cannot hold all of this fit. It loses {'; and '.join(lost)}.", FitWarning
        )


def _warn_of_errors(state: State, table: pd.DataFrame, values: Floats) -> None:
    errors, extent = values[:, 3], state.spec.extent

    def place(at: int) -> str:
        parts = [f"{extent.time} {table[extent.time].iloc[at]:g}"] if extent.time else []
        parts += [f"{name} {label(table[name].iloc[at])}" for name in next(iter(extent.groups), {})]
        return ", ".join(parts) or "every age"

    if (empty := np.isnan(errors)).any():
        warn(
            f"An LMS curve needs positive measurements, so {empty.sum():,} of {len(errors):,} rows "
            f"are empty (first at {place(int(empty.argmax()))}).",
            DataWarning,
        )
    if (far := errors > _Z_LIMIT).any():
        worst = int(np.nanargmax(errors))
        size = "it has no centile below zero" if np.isinf(errors[worst]) else f"{errors[worst]:.2f}"
        warn(
            f"The closest LMS curve misses the fit's z-scores by over {_Z_LIMIT} in {far.sum():,} "
            f"of {len(errors):,} rows (most at {place(worst)}: {size}); see z_error. "
            "Score with the fit itself. On the response's own scale, and with no bounds, "
            "family='lms' gives a table that is exact.",
            FitWarning,
        )
