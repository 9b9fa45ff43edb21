"""The tables that follow from a result's draws."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.families import FAMILIES
from bayes_srgca.design.columns import as_frame
from bayes_srgca.design.specification import Rows
from bayes_srgca.design.terms import evaluate
from bayes_srgca.errors import DataWarning, FitWarning, InputError, warn
from bayes_srgca.results.bands import COLUMNS
from bayes_srgca.results.blocks import row_blocks, run_blocks
from bayes_srgca.results.distribution import Reference, pooled_scores
from bayes_srgca.results.fitted import effect_table, residual_table
from bayes_srgca.results.forecast import Forecast
from bayes_srgca.results.histories import align, interleave
from bayes_srgca.results.limits import with_curve_sides, with_row_sides
from bayes_srgca.results.norms import norm_rows
from bayes_srgca.results.parameters import named_draws
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.sigma import sigma_table
from bayes_srgca.results.signs import warn_of_sign
from bayes_srgca.results.simulated import simulated_table
from bayes_srgca.results.state import State
from bayes_srgca.results.tidy import band_table, score_table, spread_out

# Limits on the cache of quantile curves: their number, and the values of one request.
_CACHED_CURVES, _CACHED_VALUES = 100, 100_000
_DIFFERENCE = 1e-5  # the step of a numerical derivative, as a share of the range of time


class Tables:
    """The part of a result that makes its tables, and that checks and plots take.

    The methods of the same names on `Fit` describe the arguments.
    """

    def __init__(self, state: State) -> None:
        self.state, self.spec = state, state.spec
        self._known_curves: dict[tuple[bytes, float, float], Floats] = {}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per parameter: β, θ, the effects' SDs and correlations, and others."""
        named = named_draws(self.spec, self.state.stacked)
        return pd.DataFrame(self.state.bands(level)(named.to_numpy()), named.columns, list(COLUMNS))

    def mean(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the population curve x·β, in the response's units."""
        frame, rows = self.state.read(new, typical=True)
        bands = self.state.bands(level)
        values = self._by_block(frame, rows, lambda part: bands(self._medians(rows, part)), "Mean")
        return with_curve_sides(band_table(frame, values), self.spec)

    def velocity(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the slope of `mean` in time: response units per unit of time."""
        if self.spec.time is None:
            raise InputError("The model has no numeric predictor, so its curve has no slope.")
        frame, rows = self.state.read(new, typical=True)
        if self.spec.site and self.spec.site.column in rows.table:
            return band_table(frame, self._site_velocity(frame, rows, level))
        x, slope = rows.design.x, self.spec.fixed.slope(rows.table, self.spec.time)
        beta, bands = self.state.stacked.beta, self.state.bands(level)
        if (infinite := np.isnan(slope[:, 0])).any():
            at = rows.table[self.spec.time].to_numpy()[infinite][0]
            warn(
                f"The curve is vertical at {self.spec.time} {at:g}, as a root or a power below one "
                "is at zero, so its velocity there is empty.",
                DataWarning,
            )

        def work(part: slice) -> Floats:
            stretch = self.spec.response.inverse_slope(beta @ x[part].T)
            return bands(stretch * (beta @ slope[part].T))

        return band_table(frame, self._by_block(frame, rows, work, "Velocity"))

    def sigma(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the error SD, on the model's scale: of log(y) for a log response."""
        return sigma_table(self.state, at, level)

    def quantiles(self, new: Any = None, probs: Probs = "who", level: float = 0.95) -> pd.DataFrame:
        """Return reference quantiles: the values below which shares of new subjects fall."""
        shares, bands = read_probs(probs), self.state.bands(level)
        frame, rows = self.state.read(new, len(shares), typical=True)
        # A table, a chart and a comparison ask for the same curves, and each takes many integrals.
        digest = _digest(frame, rows)
        known = {share: self._known_curves.get((digest, share, level)) for share in shares}
        found = {share: curve for share, curve in known.items() if curve is not None}
        wanted = np.array([share for share in known if share not in found])

        def work(part: slice) -> Floats:
            reference = Reference(rows.design.take_rows(part), self.state.stacked)
            return bands(self._in_units(reference.quantiles(ndtri(wanted))), "lower median")

        if len(wanted):
            values = self._by_block(frame, rows, work, "Quantiles", (len(wanted),))
            for share, curve in zip(wanted, values.swapaxes(0, 1), strict=True):
                found[share] = curve
                if values.size <= _CACHED_VALUES and len(self._known_curves) < _CACHED_CURVES:
                    self._known_curves[digest, share, level] = curve
        values = np.stack([found[share] for share in shares], 1)
        return self._quantile_table(frame, self._existing(values, rows.positions), shares)

    def predictive(self, new: Any = None, probs: Probs = "who") -> pd.DataFrame:
        """Return quantiles for a new subject, with the parameters' uncertainty averaged in."""
        shares = read_probs(probs)
        frame, rows = self.state.read(new, len(shares))

        def work(part: slice) -> Floats:
            values = Reference(rows.design.take_rows(part), self.state.draws).predictive(
                ndtri(shares)
            )
            out = np.full((*values.shape, 4), np.nan)
            out[..., 0] = self.spec.response.inverse(values)
            return out

        values = self._by_block(frame, rows, work, "Predictive quantiles", (len(shares),))
        return self._quantile_table(frame, self._existing(values, rows.positions), shares)

    def zscores(
        self, new: Any = None, history: Any = None, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """Score measurements against the reference, or against their subjects' earlier visits."""
        new = self.state.fitted_data if new is None else new
        bands = self.state.bands(level)
        if history is not None:

            def given(forecast: Forecast) -> Floats:
                found = bands(scores := forecast.zscores(), "upper median")
                if self._pools_forecasts:
                    _put_estimates(found, pooled_scores(scores), forecast.informed)
                return found

            frame, rows, values = self._given_history(history, new, given, None, progress)
            return with_row_sides(score_table(frame, values), self.spec, rows)
        return self._scores(*self.state.read(new, response=True), level, progress)

    def norm_table(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the centile and z of every value of a score, at each age."""
        # Each score is listed as measured, even one that equals a limit of detection.
        flags = dict.fromkeys(filter(None, [self.state.spec.response.censored]), 0)
        scores = norm_rows(self.state, new).assign(**flags)
        table = self._scores(*self.state.read(scores, response=True, typical=True), level, True)
        return table.drop(columns=["censored", *flags], errors="ignore")

    def log_density(self, new: Any = None) -> pd.Series:
        """Return each row's log density, or its log probability if it is an interval."""
        frame, rows = self.state.read(self.state.fitted_data if new is None else new, response=True)
        draws = self.state.point or self.state.draws

        def work(part: slice) -> Floats:
            found = Reference(rows.design.take_rows(part), draws).log_density()
            # A draw whose Box-Cox median is not positive gives the row no density.
            known = ~np.isnan(found)
            mean = logsumexp(np.where(known, found, -np.inf), axis=0) - np.log(len(found))
            return np.where(known.any(axis=0), mean, np.nan)

        blocks = row_blocks(len(rows.positions), len(draws))
        values = run_blocks(work, blocks, "Densities") if blocks else np.empty(0)
        if self.state.exclusion:
            ends = rows.design.observations.score_ends(self.spec.response.inverse)
            values = self.state.exclusion.broad.mixed_with(values, *ends)
        if lacking := int(np.isnan(values).sum()):
            warn(
                f"The model has no density at {lacking:,} of the rows, which stay empty.",
                FitWarning,
            )
        return pd.Series(
            spread_out(values, rows.positions, len(frame)), frame.index, name="log_density"
        )

    def forecast(
        self, history: Any, new: Any, probs: Probs = (0.05, 0.5, 0.95), level: float = 0.95
    ) -> pd.DataFrame:
        """Return quantiles of subjects' later measurements, given their visits so far."""
        history = self.state.fitted_data if history is None else history
        shares, bands = read_probs(probs), self.state.bands(level)

        def solve(forecast: Forecast) -> Floats:
            quantiles = forecast.quantiles(z := ndtri(shares))
            found = bands(self._in_units(quantiles), "lower median")
            if self._pools_forecasts:
                pooled = self._in_units(forecast.predictive(z, quantiles))
                _put_estimates(found, pooled, forecast.informed[:, None])
            return found

        frame, _, values = self._given_history(history, new, solve, shares, True)
        return with_curve_sides(band_table(frame, values, prob=shares), self.spec)

    def correlation(self, new: Any) -> Floats:
        """Return the correlation between a subject's z-scores at complete rows, in their order."""
        _, rows = self.state.read(new, typical=True)
        term, count = self.spec.correlation, len(rows.table)
        order = np.argsort(evaluate(term.call.x, rows.table)) if term else np.arange(count)
        design = replace(rows.design.take_rows(order), starts=np.array([0, count]))
        found = Reference(design, self.state.point or self.state.draws.mean()).correlation()
        return found[np.ix_(np.argsort(order), np.argsort(order))]

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per fitted subject and ``effect``, on the model's scale."""
        return effect_table(self.state, self.state.bands(level))

    def residuals(self) -> pd.DataFrame:
        """Return the fitted rows with their residuals, on the model's scale."""
        return residual_table(self.state)

    def simulate(self, new: Any = None, seed: int | None = None, n: int = 1) -> pd.DataFrame:
        """Simulate the response for new subjects."""
        return simulated_table(self.state, new, seed, n)

    def _medians(self, rows: Rows, part: slice) -> Floats:
        """Return x·β, or the median at the rows' sites, in the response's units; (draws, rows)."""
        draws, site = self.state.stacked, self.spec.site
        if site is None or site.column not in rows.table:
            return self.spec.response.inverse(draws.beta @ rows.design.x[part].T)
        reference = Reference(rows.design.take_rows(part), draws)
        return self.spec.response.inverse(reference.quantiles(np.zeros(1))[..., 0])

    def _site_velocity(self, frame: pd.DataFrame, rows: Rows, level: float) -> Floats:
        """A site's median moves with σ, skew and tails too, so differences give its slope."""
        time, bands = str(self.spec.time), self.state.bands(level)
        low, high = self.spec.extent.ranges[time]
        times, step = rows.table[time].to_numpy(), _DIFFERENCE * (high - low)
        start = np.where(times + step > high, times - step, times)
        before, after = (
            self.spec.rows(rows.table.assign(**{time: t})) for t in (start, start + step)
        )

        def work(part: slice) -> Floats:
            return bands((self._medians(after, part) - self._medians(before, part)) / step)

        return self._by_block(frame, rows, work, "Velocity")

    def _scores(
        self, frame: pd.DataFrame, rows: Rows, level: float, progress: bool
    ) -> pd.DataFrame:
        bands, draws = self.state.bands(level), self.state.stacked

        def work(part: slice) -> Floats:
            design = rows.design.take_rows(part)
            return bands(
                design.observations.scores(Reference(design, draws).zscores), "upper median"
            )

        values = self._existing(
            self._by_block(frame, rows, work, "Scoring", (), progress), rows.positions
        )
        return with_row_sides(score_table(frame, values), self.spec, rows)

    def _by_block(
        self,
        frame: pd.DataFrame,
        rows: Rows,
        work: Callable[[slice], Floats],
        label: str,
        shape: tuple[int, ...] = (),
        progress: bool = True,
    ) -> Floats:
        """Run `work` on the complete rows; the result has shape (len(frame), *shape, 4)."""
        blocks = row_blocks(len(rows.positions), len(self.state.stacked) * int(np.prod(shape)))
        values = run_blocks(work, blocks, label, progress) if blocks else np.empty((0, *shape, 4))
        return spread_out(values, rows.positions, len(frame))

    @property
    def _pools_forecasts(self) -> bool:
        """Whether a visit given its history is judged by the average of the draws' distributions.

        A history leaves little spread, so the error of a learnt chart is a large part of a
        forecast's. The draws of two stages are no joint posterior, and are not averaged.
        """
        term = self.spec.correlation
        return self.state.kind == "posterior" and bool(term and term.steps and not term.call.staged)

    def _given_history(
        self,
        history: Any,
        new: Any,
        work: Callable[[Forecast], Floats],
        shares: Floats | None,
        progress: bool,
    ) -> tuple[pd.DataFrame, Rows, Floats]:
        """Run `work` subject by subject: for quantiles at `shares`, or for z-scores if None."""
        scoring, count = shares is None, 1 if shares is None else len(shares)
        new = as_frame(new, "new")
        history, frame = align(self.spec, history, new)
        if scoring and len(frame) != len(new):
            raise InputError(f"new needs the column {self.spec.subject!r}, to say whose it is.")
        frame, rows = self.state.read(frame, count, response=scoring, grouped=True)
        if not len(rows.positions):
            return (
                frame,
                rows,
                np.full((len(frame), 4) if scoring else (len(frame), count, 4), np.nan),
            )
        visits, draws = interleave(self.state, history, rows, scoring), self.state.stacked

        def run(block: slice) -> Floats:
            part = visits.take_rows(block)
            return work(Forecast(part.design, draws, part.seen, whole=not scoring))

        size = row_blocks(1, len(draws) * count)[0].stop
        integrated = self.spec.sigma.index == "conditional"  # then each subject takes a while
        blocks = visits.design.subject_blocks(1 if integrated else size)
        values, positions = run_blocks(run, blocks, "Subjects", progress), visits.positions
        values = spread_out(values, positions[~visits.seen], len(frame))
        return frame, rows, self._existing(values, rows.positions)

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


def _digest(frame: pd.DataFrame, rows: Rows) -> bytes:
    """Identify the rows by all that a reference quantile depends on."""
    design, digest = rows.design, hashlib.sha256(str(len(frame)).encode())
    others: list[Any] = [
        c.columns.dense() for c in (*design.others.values(), design.log_sigma) if c
    ]
    others += [design.x, design.z, design.column, design.level, design.outside_site]
    for values in (rows.positions, *others):
        digest.update(values.tobytes())
    return digest.digest()


def _put_estimates(bands: Floats, estimates: Floats, where: Bools) -> None:
    """Replace estimates `where` asked, unless a draw has no value there."""
    np.copyto(bands[..., 0], estimates, where=where & np.isfinite(estimates))
