"""The tables that follow from a result's draws."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.families import FAMILIES
from bayes_srgca.design.columns import as_frame
from bayes_srgca.design.specification import Rows
from bayes_srgca.design.terms import evaluate
from bayes_srgca.errors import DataWarning, FitWarning, InputError, warn
from bayes_srgca.reference.bands import COLUMNS
from bayes_srgca.reference.blocks import row_blocks, run_blocks
from bayes_srgca.reference.distribution import Reference
from bayes_srgca.reference.fitted import effect_table, residual_table
from bayes_srgca.reference.forecast import Forecast
from bayes_srgca.reference.histories import align, interleave
from bayes_srgca.reference.parameters import named_draws
from bayes_srgca.reference.probs import Probs, read_probs
from bayes_srgca.reference.sigma import sigma_table
from bayes_srgca.reference.signs import warn_of_sign
from bayes_srgca.reference.simulated import simulated_table
from bayes_srgca.reference.state import State
from bayes_srgca.reference.tidy import band_table, score_table, spread_out

_KEPT_CURVES, _KEPT_VALUES = 100, 100_000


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
        frame, rows = self.state.read(new)
        x, beta, bands = rows.design.x, self.state.stacked.beta, self.state.bands(level)
        inverse = self.spec.response.inverse
        values = self._by_block(frame, rows, lambda part: bands(inverse(beta @ x[part].T)), "Mean")
        return band_table(frame, values)

    def velocity(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the slope of `mean` in time: response units per unit of time."""
        if self.spec.time is None:
            raise InputError("The model has no numeric predictor, so its curve has no slope.")
        frame, rows = self.state.read(new)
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
        frame, rows = self.state.read(new, len(shares))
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
                if values.size <= _KEPT_VALUES and len(self._known_curves) < _KEPT_CURVES:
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
        bands, draws = self.state.bands(level), self.state.stacked
        if history is not None:

            def given(forecast: Forecast) -> Floats:
                return bands(forecast.zscores(), "upper median")

            return score_table(*self._given_history(history, new, given, None, progress))
        frame, rows = self.state.read(new, response=True)

        def work(part: slice) -> Floats:
            design = rows.design.take_rows(part)
            return bands(Reference(design, draws).zscores(design.y), "upper median")

        values = self._by_block(frame, rows, work, "Scoring", (), progress)
        return score_table(frame, self._existing(values, rows.positions))

    def forecast(
        self, history: Any, new: Any, probs: Probs = (0.05, 0.5, 0.95), level: float = 0.95
    ) -> pd.DataFrame:
        """Return quantiles of subjects' later measurements, given their own visits so far."""
        history = self.state.fitted_data if history is None else history
        shares, bands = read_probs(probs), self.state.bands(level)

        def solve(forecast: Forecast) -> Floats:
            return bands(self._in_units(forecast.quantiles(ndtri(shares))), "lower median")

        return band_table(*self._given_history(history, new, solve, shares, True), prob=shares)

    def correlation(self, new: Any) -> Floats:
        """Return the correlation between a subject's z-scores at complete rows, in their order."""
        _, rows = self.state.read(new)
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

    def _given_history(
        self,
        history: Any,
        new: Any,
        work: Callable[[Forecast], Floats],
        shares: Floats | None,
        progress: bool,
    ) -> tuple[pd.DataFrame, Floats]:
        """Run `work` subject by subject: for quantiles at `shares`, or for z-scores if None."""
        scoring, count = shares is None, 1 if shares is None else len(shares)
        new = as_frame(new, "new")
        history, frame = align(self.spec, history, new)
        if scoring and len(frame) != len(new):
            raise InputError(f"new needs the column {self.spec.subject!r}, to say whose it is.")
        frame, rows = self.state.read(frame, count, response=scoring, grouped=True)
        if not len(rows.positions):
            return frame, np.full((len(frame), 4) if scoring else (len(frame), count, 4), np.nan)
        visits, draws = interleave(self.spec, history, rows, scoring), self.state.stacked

        def run(block: slice) -> Floats:
            part = visits.take_rows(block)
            return work(Forecast(part.design, draws, part.seen, whole=not scoring))

        size = row_blocks(1, len(draws) * count)[0].stop
        integrated = self.spec.sigma.index == "conditional"  # then each subject takes a while
        blocks = visits.design.subject_blocks(1 if integrated else size)
        values, positions = run_blocks(run, blocks, "Subjects", progress), visits.positions
        values = spread_out(values, positions[~visits.seen], len(frame))
        return frame, self._existing(values, rows.positions)

    def _quantile_table(self, frame: pd.DataFrame, values: Floats, shares: Floats) -> pd.DataFrame:
        warn_of_sign(self.state, values[..., 0], shares)
        return band_table(frame, values, prob=shares)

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
    others = [curve.columns for curve in design.others.values()]
    for values in (rows.positions, design.x, design.z, design.column, design.level, *others):
        digest.update(values.tobytes())
    return digest.digest()
