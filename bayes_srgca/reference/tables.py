"""The tables that follow from a result's draws."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.design.columns import as_frame
from bayes_srgca.design.specification import Rows
from bayes_srgca.errors import InputError
from bayes_srgca.reference.bands import COLUMNS
from bayes_srgca.reference.blocks import row_blocks, run_blocks
from bayes_srgca.reference.distribution import Reference
from bayes_srgca.reference.fitted import effect_table, residual_table
from bayes_srgca.reference.forecast import forecast_quantiles, forecast_zscores
from bayes_srgca.reference.histories import Pair, align, pair_up
from bayes_srgca.reference.parameters import named_draws
from bayes_srgca.reference.probs import Probs, read_probs
from bayes_srgca.reference.sigma import sigma_table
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
        self._state, self._spec = state, state.spec
        self._known_curves: dict[tuple[bytes, float, float], Floats] = {}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per parameter: β, θ, then the random effects' SDs and correlations."""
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
            values = self.spec.response.inverse(reference.quantiles(ndtri(wanted)))
            return bands(values, "lower median")

        if len(wanted):
            values = self._by_block(frame, rows, work, "Quantiles", (len(wanted),))
            for share, curve in zip(wanted, values.swapaxes(0, 1), strict=True):
                found[share] = curve
                if values.size <= _KEPT_VALUES and len(self._known_curves) < _KEPT_CURVES:
                    self._known_curves[digest, share, level] = curve
        return band_table(frame, np.stack([found[share] for share in shares], 1), prob=shares)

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
        return band_table(frame, values, prob=shares)

    def zscores(
        self, new: Any = None, history: Any = None, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """Score measurements against the reference, or against their subjects' earlier visits."""
        new = self.state.fitted_data if new is None else new
        bands, draws = self.state.bands(level), self.state.stacked

        def score(history: Design | None, rows: Design) -> Floats:
            if history is None:
                return bands(Reference(rows, draws).zscores(rows.y), "upper median")
            return bands(forecast_zscores(history, rows, draws), "upper median")

        if history is not None:
            return score_table(*self._given_history(history, new, score, None, progress))
        frame, rows = self.state.read(new, response=True)
        values = self._by_block(
            frame,
            rows,
            lambda part: score(None, rows.design.take_rows(part)),
            "Scoring",
            (),
            progress,
        )
        return score_table(frame, values)

    def forecast(
        self, history: Any, new: Any, probs: Probs = (0.05, 0.5, 0.95), level: float = 0.95
    ) -> pd.DataFrame:
        """Return quantiles of subjects' later measurements, given their own visits so far."""
        history = self.state.fitted_data if history is None else history
        shares, bands, draws = read_probs(probs), self.state.bands(level), self.state.stacked

        def solve(history: Design | None, rows: Design) -> Floats:
            if history is None:
                values = Reference(rows, draws).quantiles(ndtri(shares))
            else:
                values = forecast_quantiles(history, rows, draws, ndtri(shares))
            return bands(self.spec.response.inverse(values), "lower median")

        return band_table(*self._given_history(history, new, solve, shares, True), prob=shares)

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
        work: Callable[[Design | None, Design], Floats],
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
        pairs = pair_up(self.spec, history, rows, scoring, len(self.state.stacked) * count)
        if not pairs:
            return frame, np.full((len(frame), 4) if scoring else (len(frame), count, 4), np.nan)

        def run(pair: Pair) -> Floats:
            return work(pair.history, pair.new)

        values = run_blocks(run, pairs, "Subjects", progress)
        positions = np.concatenate([pair.positions for pair in pairs])
        return frame, spread_out(values, positions, len(frame))


def _digest(frame: pd.DataFrame, rows: Rows) -> bytes:
    """Identify the rows by all that a reference quantile depends on."""
    design, digest = rows.design, hashlib.sha256(str(len(frame)).encode())
    for values in (rows.positions, design.x, design.z, design.column, design.level):
        digest.update(values.tobytes())
    return digest.digest()
