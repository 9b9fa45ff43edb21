"""Draws of the curves, and the differences between groups along time."""

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import Level, as_frame, label
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.errors import FitWarning, InputError, check_choice, warn
from bayes_srgca.results.blocks import row_blocks, run_blocks
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.tidy import band_table, beside, spread_out

if TYPE_CHECKING:
    import xarray as xr

#: The limit on draws × rows × centiles, which are all held at once: 400 MB.
MAX_VALUES = 50_000_000
_MAX_LEVEL = 1 - 1e-12

Group = dict[str, Level]


class Comparison(NamedTuple):
    """The mean curve of some `groups` against that of their `baselines`, known by `name`."""

    name: Group
    groups: list[Group]
    baselines: list[Group]


def comparisons(
    spec: Specification, column: str, baseline: Any, average: bool, given: Collection[str] = ()
) -> list[Comparison]:
    """Pair each fitted group with the one that differs only by having `baseline` in `column`.

    The columns in `given` are left to the user's rows.
    """
    seen = spec.extent.groups
    if not any(seen):
        raise InputError(
            f"A contrast needs a model with 2 to 100 groups, as from by= or C({column})."
        )
    check_choice("The column of a contrast", column, list(seen[0]))
    if column == "baseline":
        raise InputError("A contrast's table has a column 'baseline' of its own. Rename yours.")
    known = [each.levels for each in spec.categories if each.column == column]
    levels = {label(v): v for v in (known[0] if known else sorted({g[column] for g in seen}))}
    first = next(iter(levels)) if baseline is None else label(baseline)
    check_choice("baseline", first, levels)
    cells = [{k: v for k, v in group.items() if k == column or k not in given} for group in seen]
    cells = list({tuple(cell.values()): cell for cell in cells}.values())
    found = []
    for level in (value for name, value in levels.items() if name != first):
        base = {column: levels[first]}
        paired = [cell for cell in cells if cell[column] == level and cell | base in cells]
        for groups in filter(None, [paired] if average else [[cell] for cell in paired]):
            name = {column: level} if average else groups[0]
            found.append(Comparison(name, groups, [group | base for group in groups]))
    if not found:
        raise InputError(
            f"No two fitted groups differ in {column!r} alone, with {first!r} in one of them, so "
            "its effect cannot be told from that of the other columns."
        )
    return found


def common_span(spec: Specification, groups: Collection[Group]) -> tuple[float, float]:
    """Return the range of time over which all of the `groups` were seen."""
    lows, highs = zip(*map(spec.extent.span, groups), strict=True)
    if max(lows) >= min(highs):
        raise InputError(
            f"The groups were not seen over a common range of {spec.time!r}. Give the times at "
            "which to compare them."
        )
    return max(lows), min(highs)


def mean_of(curves: Iterable[Floats]) -> Floats:
    """Average some groups' curves, with only one of them in memory at a time."""
    mean = np.zeros(1)
    for count, each in enumerate(curves, 1):
        mean = mean + (each - mean) / count
    return mean


def small_sample_z(state: State, z: float) -> float:
    """Return the quantile of Student's t that matches `z`, unless the draws allow for it already.

    MCMC averages over the spread between subjects. The normal approximation and the bootstrap take
    it as known, which makes a difference between a few subjects look too sure.
    """
    info, groups = state.info, len(state.spec.extent.groups)
    if "design" in info:
        # Groups of whole clusters cost a degree of freedom each, but many groups cut across them.
        df = info["design"]["df"]
        t = -stdtrit(max(df + 1 - groups, df / 2, 1), ndtr(-z))
        # A posterior has the variance of Student's t already, but not its tails.
        return float(max(t * np.sqrt((df - 2) / df) if state.point is None and df > 2 else t, z))
    if state.point is None and (info.get("method") != "approximate" or info.get("diagnostics")):
        return z
    return float(-stdtrit(max((info.get("subjects") or info["rows"]) - groups, 1), ndtr(-z)))


def small_sample_level(state: State, level: float) -> float:
    """Return the level at which a percentile interval is as wide as Student's at `level`."""
    return min(1 - 2 * float(ndtr(-small_sample_z(state, state.bands(level).z))), _MAX_LEVEL)


class Contrasts(Tables):
    """The methods of `Fit` that compare its groups' curves."""

    def contrast(
        self,
        column: str,
        new: Any = None,
        baseline: Any = None,
        prob: float = 0.5,
        ratio: bool = False,
        velocity: bool = False,
        simultaneous: bool = False,
        level: float = 0.95,
        *,
        average: bool = False,
    ) -> pd.DataFrame:
        """Return each level's curve less the baseline's, in the response's units.

        Bands that do not come from MCMC are widened by Student's t, for the number of subjects less
        that of groups.

        Parameters
        ----------
        column : str
            A categorical or two-valued predictor, such as the treatment.
        new : DataFrame or dict, optional
            Rows with the numeric predictors. They are repeated for each level of `column`, and of
            any other group that they lack. By default, a grid over the time that both sides share.
        baseline : optional
            A level of `column`; by default the first.
        prob : float
            The centile that is compared; by default the median.
        ratio : bool
            Whether to divide by the baseline instead.
        velocity : bool
            Whether to compare the curves' slopes in time.
        simultaneous : bool
            If True, `level` is the probability that the band holds at all rows of the table at
            once. Use it to ask whether groups differ at any time.
        level : float
        average : bool
            If True, the curves are first averaged, with equal weights, over the other groups that
            `new` lacks. In a factorial design that gives the main effect.

        Returns
        -------
        DataFrame
            `new` with `column`, ``baseline``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        spec, shares = self.spec, read_probs(prob)
        bands = self.state.bands(small_sample_level(self.state, level))
        if len(shares) > 1:
            raise InputError(f"prob is one probability, such as 0.5 for the median; got {prob!r}.")
        if simultaneous and self.state.kind == "estimate":
            raise InputError(
                "simultaneous=True needs draws, and an estimate has none. Call bootstrap() on it, "
                "or use the model's sample() or approximate()."
            )
        given = None if new is None else as_frame(new, "new")
        if given is not None and column in list(given):
            given = given.drop(columns=column).drop_duplicates()
        frames, parts = [], []
        for each in comparisons(
            spec, column, baseline, average, [] if given is None else list(given)
        ):
            rows = _default_rows(spec, each) if given is None else given
            frames.append(beside(rows.assign(**each.name), {"baseline": each.baselines[0][column]}))
            _check_size(self.state, sum(map(len, frames)))
            one, other = (
                mean_of(self._curves(rows.assign(**group), shares, velocity) for group in side)
                for side in (each.groups, each.baselines)
            )
            parts.append(_ratio(one, other) if ratio else one - other)
        values = np.hstack(parts)[..., 0]
        linear = np.log(values) if ratio else values
        found = bands(linear)
        if simultaneous:
            half = (
                _largest_t(self.state, linear[-len(self.state.draws) :], found, level) * found[:, 1]
            )
            found[:, 2] = np.minimum(found[:, 2], found[:, 0] - half)
            found[:, 3] = np.maximum(found[:, 3], found[:, 0] + half)
        if ratio:
            found = np.exp(found)
            found[:, 1] = bands(values)[:, 1]
        return band_table(pd.concat(frames, ignore_index=True), found)

    def curve_draws(
        self, new: Any = None, probs: Probs = (0.5,), *, velocity: bool = False
    ) -> "xr.DataArray":
        """Return the draws behind `quantiles`, or their slopes, to derive anything else from.

        Returns
        -------
        DataArray
            Its dimensions are ``draw``, ``row`` and ``prob``, and the columns of `new` are
            coordinates along ``row``. A bootstrap's draws are its replicates; an estimate has one.
        """
        import xarray as xr

        frame, shares = self.spec.grid() if new is None else as_frame(new, "new"), read_probs(probs)
        values = self._curves(frame, shares, velocity)[-len(self.state.draws) :]
        coords: dict[str, Any] = {"prob": shares}
        for name, column in beside(frame, dict.fromkeys(("draw", "row", "prob"))).items():
            if name not in ("draw", "row", "prob"):
                coords[str(name)] = ("row", column.to_numpy())
        return xr.DataArray(values, coords, ("draw", "row", "prob"), self.spec.response.column)

    def _curves(self, frame: pd.DataFrame, shares: Floats, velocity: bool) -> Floats:
        """Return quantiles, or their slopes in time; shape (stacked draws, rows, shares)."""
        spec, draws = self.spec, self.state.stacked
        _check_size(self.state, len(frame) * len(shares))

        def at(rows: Rows) -> Floats:
            def work(part: slice) -> Floats:
                found = Reference(rows.design.take_rows(part), draws).quantiles(ndtri(shares))
                exists = np.isfinite(found) & ((found > 0) | (not rows.design.family.positive))
                return np.where(exists, spec.response.inverse(found), np.nan).swapaxes(0, 1)

            blocks = row_blocks(len(rows.positions), len(draws) * len(shares))
            return run_blocks(work, blocks or [slice(0)], "Curves")

        rows = self.state.read(frame, typical=True)[1]
        values = at(rows)
        if velocity:
            later, step = self._moments_later(rows)
            values = (at(later) - values) / step[:, None, None]
        return spread_out(values, rows.positions, len(frame)).swapaxes(0, 1)


def _default_rows(spec: Specification, comparison: Comparison) -> pd.DataFrame:
    """Return the baseline's grid where both sides were seen. Both get its covariates."""
    grid, first = spec.grid(), comparison.baselines[0]
    rows = grid[(grid[list(first)] == pd.Series(first)).all(axis=1)]
    if spec.time is not None:
        span = common_span(spec, comparison.groups + comparison.baselines)
        times = np.unique(rows[spec.time].clip(*span))
        rows = spec.extent.rows_at(spec.extent.groups.index(first), times)
    return rows.drop(columns=[name for name in first if name not in comparison.name])


def _check_size(state: State, values: int) -> None:
    if values * len(state.draws) > MAX_VALUES:
        raise InputError(
            f"{len(state.draws):,} draws of {values:,} values are more than the limit of "
            f"{MAX_VALUES:,} in all. Ask for fewer rows at a time."
        )


def _ratio(one: Floats, other: Floats) -> Floats:
    """Divide draws (draws, rows, 1). Where a side can be zero, a ratio has no finite band."""
    unsure = (one * other <= 0).any(axis=0)
    if unsure.any():
        warn(
            f"At {unsure.sum():,} of {len(unsure):,} rows the two curves may differ in sign or be "
            "zero, so their ratio is empty. Their difference has no such limit.",
            FitWarning,
        )
    return one / np.where(unsure, np.nan, other)


def _largest_t(state: State, draws: Floats, bands: Floats, level: float) -> float:
    """Return the number of SEs within which a share `level` of the draws stay at every row."""
    varies = bands[:, 1] > 0
    gaps = np.abs(draws[:, varies] - bands[varies, 0]) / bands[varies, 1]
    return small_sample_z(state, float(np.quantile(gaps.max(axis=1, initial=0.0), level)))
