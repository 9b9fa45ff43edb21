"""The parameters and the population's curves, as tables."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.families import FAMILIES
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.design.columns import as_frame, get_column, read_numbers
from bayes_srgca.design.specification import Rows
from bayes_srgca.errors import DataWarning, FitWarning, InputError, warn
from bayes_srgca.results.bands import COLUMNS, unbanded
from bayes_srgca.results.blocks import check_table_size, row_blocks, run_blocks
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.parameters import named_draws
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.signs import warn_of_sign
from bayes_srgca.results.state import State
from bayes_srgca.results.tidy import band_table, spread_out, with_curve_sides

# Limits on the cache of quantile curves: their number, and the values of one request.
_CACHED_CURVES, _CACHED_VALUES = 100, 100_000
_SIGMA_POINTS = 101
_DIFFERENCE = 1e-5  # the step of a numerical derivative, as a share of the range of time


class Tables:
    """The methods of `Fit` that give the population's curves, and the base of its other tables.

    Within the package, checks and plots reach all that a result holds through `state` and `spec`.
    """

    def __init__(self, state: State) -> None:
        self.state, self.spec = state, state.spec
        self._known_curves: dict[tuple[Hashable, float], Floats] = {}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per parameter: β, θ, then the random effects' SDs and correlations.

        Parameters
        ----------
        level : float
            The probability of the equal-tailed interval, here and in every other table.
        """
        named = named_draws(self.spec, self.state.stacked)
        return pd.DataFrame(self.state.bands(level)(named.to_numpy()), named.columns, list(COLUMNS))

    def mean(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the population curve x·β, in the response's units.

        For a log or square-root response this is the curve transformed back: the middle of the
        population, which lies below the arithmetic mean.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the model's predictors. By default, a grid over each group's data.
        level : float
        """
        frame, rows = self.state.read(new, typical=True)
        bands = self.state.bands(level)
        values = self._by_block(frame, rows, lambda part: bands(self._medians(rows, part)), "Mean")
        return with_curve_sides(band_table(frame, values), self.spec)

    def velocity(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the slope of `mean` in time: response units per unit of time.

        At a knot where the slope jumps, it is the slope after the knot.
        """
        time, bands = self._time("its curve has no slope"), self.state.bands(level)
        frame, rows = self.state.read(new, typical=True)
        if self.spec.site and self.spec.site.column in rows.table:
            # A site's median moves with σ, skew and tails too, so differences give its slope.
            later, step = self._moments_later(rows)

            def difference(part: slice) -> Floats:
                return bands((self._medians(later, part) - self._medians(rows, part)) / step[part])

            return band_table(frame, self._by_block(frame, rows, difference, "Velocity"))
        beta, x = self.state.stacked.beta, rows.design.x
        slope = self.spec.fixed.slope(rows.table, time)
        if (infinite := np.isnan(slope[:, 0])).any():
            warn(
                f"The curve is vertical at {time} {rows.table[time].to_numpy()[infinite][0]:g}, as "
                "a root or a power below one is at zero, so its velocity there is empty.",
                DataWarning,
            )

        def work(part: slice) -> Floats:
            stretch = self.spec.response.inverse_slope(beta @ x[part].T)
            return bands(stretch * (beta @ slope[part].T))

        return band_table(frame, self._by_block(frame, rows, work, "Velocity"))

    def sigma(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the error SD, on the model's scale: of log(y) for a log response.

        Parameters
        ----------
        at : float or sequence of float, optional
            Values of σ's index; by default a grid over its boundary. If σ has ``by=``, the table
            has a row for each value and level. A σ of several terms takes times, or rows with the
            model's predictors.
        level : float
        """
        term, bands = self.spec.sigma, self.state.bands(level)
        if term.terms.width:
            return self._sigma_of_terms(at, level)
        name = term.label or "index"
        low, high = term.basis.knots.boundary
        if at is None:
            at = np.linspace(low, high, _SIGMA_POINTS) if term.label else [0.0]
        if np.ndim(at) == 2 or isinstance(at, dict):
            at = get_column(as_frame(at, "at"), name)
        values = read_numbers(pd.Series(np.atleast_1d(at), name="at"))
        check_table_size(len(values) * term.basis.levels)
        if term.label and ((values < low) | (values > high)).any():
            warn(
                f"Some values lie outside σ's boundary, {low:g} to {high:g}. σ is taken to be "
                "constant beyond it.",
                DataWarning,
            )
        theta, levels = self.state.stacked.theta, term.basis.levels

        def work(part: slice) -> Floats:
            index, count = values[part].repeat(levels), len(values[part])
            sigma = sigma_draws(term.basis, theta, index, np.tile(np.arange(levels), count))
            return bands(sigma.reshape(len(theta), count, levels))

        blocks = row_blocks(max(len(values), 1), len(theta) * levels)
        inner = {term.by.column: pd.Series(term.by.levels)} if term.by else {}
        return band_table(pd.DataFrame({name: values}), run_blocks(work, blocks, "σ"), **inner)

    def quantiles(self, new: Any = None, probs: Probs = "who", level: float = 0.95) -> pd.DataFrame:
        """Return reference quantiles: the values below which shares of new subjects fall.

        ``estimate`` is the quantile curve (for a posterior, its median over the draws).
        ``lower`` and ``upper`` are the band that shows how well that curve is known; they are
        not a range for subjects.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the model's predictors. By default, a grid over each group's data, with each
            covariate at its typical value for the age. Without a column of sites, the curves are
            those of the typical site.
        probs : str or sequence of float
            Probabilities, or ``"who"``, ``"cdc"`` or ``"uk90"``.
        level : float

        Returns
        -------
        DataFrame
            A row per input row and ``prob``, in the response's units. If fitted rows were
            censored, ``censored`` is ``left`` or ``right`` where the estimate lies beyond their
            limit, and so rests on the family alone.
        """
        shares, bands = read_probs(probs), self.state.bands(level)
        frame, rows = self.state.read(new, len(shares), typical=True)
        # A table, a chart and a comparison ask for the same curves, and each takes many integrals.
        hashes = pd.util.hash_pandas_object(rows.table.set_axis(rows.positions)).to_numpy()
        key = len(frame), tuple(rows.table), hashes.tobytes(), level
        known = {share: self._known_curves.get((key, share)) for share in shares}
        found = {share: curve for share, curve in known.items() if curve is not None}
        wanted = np.array([share for share in known if share not in found])

        def work(part: slice) -> Floats:
            reference = Reference(rows.design.take_rows(part), self.state.stacked)
            return bands(self._in_units(reference.quantiles(ndtri(wanted))), "lower median")

        if len(wanted):
            values = self._by_block(frame, rows, work, "Quantiles", (len(wanted), 4))
            for share, curve in zip(wanted, values.swapaxes(0, 1), strict=True):
                found[share] = curve
                if values.size <= _CACHED_VALUES and len(self._known_curves) < _CACHED_CURVES:
                    self._known_curves[key, share] = curve
        values = np.stack([found[share] for share in shares], 1)
        return self._quantile_table(frame, self._existing(values, rows.positions), shares)

    def predictive(self, new: Any = None, probs: Probs = "who") -> pd.DataFrame:
        """Return quantiles for a new subject, with the parameters' uncertainty averaged in.

        Two of them bound a predictive interval. They hold the uncertainty already, so ``se``,
        ``lower`` and ``upper`` are empty. The arguments are those of `quantiles`.
        """
        shares = read_probs(probs)
        frame, rows = self.state.read(new, len(shares))

        def work(part: slice) -> Floats:
            reference = Reference(rows.design.take_rows(part), self.state.draws)
            return unbanded(self.spec.response.inverse(reference.predictive(ndtri(shares))))

        values = self._by_block(frame, rows, work, "Predictive quantiles", (len(shares), 4))
        return self._quantile_table(frame, self._existing(values, rows.positions), shares)

    def _sigma_of_terms(self, at: Any, level: float) -> pd.DataFrame:
        """Return a σ of several terms at rows; times stand for each group's typical rows there."""
        spec, bands = self.spec, self.state.bands(level)
        if at is not None and np.ndim(at) < 2 and not isinstance(at, dict):
            if not (spec.time and spec.extent.groups and spec.sigma.label in ("", spec.time)):
                raise InputError("This σ has several terms. Give at= rows with its predictors.")
            times = read_numbers(pd.Series(np.atleast_1d(at), name="at"))
            parts = [spec.extent.rows_at(k, times) for k in range(len(spec.extent.groups))]
            at = pd.concat(parts, ignore_index=True)
        frame, rows = self.state.read(at, typical=True)
        curve, theta = rows.design.curves["theta"], self.state.stacked.theta
        values = self._by_block(frame, rows, lambda part: bands(curve.take_rows(part)(theta)), "σ")
        return band_table(frame, values)

    def _medians(self, rows: Rows, part: slice) -> Floats:
        """Return x·β, or the median at the rows' sites, in the response's units; (draws, rows)."""
        draws, site = self.state.stacked, self.spec.site
        if site is None or site.column not in rows.table:
            return self.spec.response.inverse(draws.beta @ rows.design.x[part].T)
        reference = Reference(rows.design.take_rows(part), draws)
        return self.spec.response.inverse(reference.quantiles(np.zeros(1))[..., 0])

    def _moments_later(self, rows: Rows) -> tuple[Rows, Floats]:
        """Return the rows a moment later, and the step. At the fitted range's end it is back."""
        time = self._time("its curve has no slope")
        (low, high), times = self.spec.extent.ranges[time], rows.table[time].to_numpy()
        step = _DIFFERENCE * (high - low)
        steps = np.where((times <= high) & (times + step > high), -step, step)
        return self.spec.rows(rows.table.assign(**{time: times + steps}), typical=True), steps

    def _time(self, otherwise: str) -> str:
        if self.spec.time is None:
            raise InputError(f"The model has no numeric predictor, so {otherwise}.")
        return self.spec.time

    def _by_block(
        self,
        frame: pd.DataFrame,
        rows: Rows,
        work: Callable[[slice], Floats],
        label: str,
        shape: tuple[int, ...] = (4,),
        progress: bool = True,
    ) -> Floats:
        """Run `work` on the complete rows; the result has shape (len(frame), *shape)."""
        blocks = row_blocks(len(rows.positions), len(self.state.stacked) * math.prod(shape[:-1]))
        values = run_blocks(work, blocks, label, progress) if blocks else np.empty((0, *shape))
        return spread_out(values, rows.positions, len(frame))

    def _quantile_table(self, frame: pd.DataFrame, values: Floats, shares: Floats) -> pd.DataFrame:
        warn_of_sign(self.state, values[..., 0], shares)
        return with_curve_sides(band_table(frame, values, prob=shares), self.spec)

    def _in_units(self, quantiles: Floats) -> Floats:
        """Transform quantiles back. One beyond the family's range is infinite, to keep its rank."""
        values = self.spec.response.inverse(quantiles)
        if not FAMILIES[self.spec.family].positive:
            return values
        return np.where(quantiles == 0, -np.inf, np.where(np.isinf(quantiles), np.inf, values))

    def _existing(self, bands: Floats, positions: Ints) -> Floats:
        """Empty the results that do not exist, and say so if any complete row has one."""
        lacking = np.isnan(bands[positions, ..., 0]) | np.isinf(bands[positions]).any(axis=-1)
        if lacking.any():
            cause = "The model gives no finite value there."
            if FAMILIES[self.spec.family].positive:
                cause = (
                    f"With family={self.spec.family!r} the median must be above zero, and the "
                    "most extreme centiles do not exist. family='flexible' has no such limit."
                )
            warn(
                f"{lacking.sum():,} of {lacking.size:,} results, or ends of their bands, are "
                f"empty. {cause}",
                FitWarning,
            )
        return np.where(np.isinf(bands), np.nan, bands)
