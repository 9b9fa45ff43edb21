"""The tables that describe subjects, on top of those of the population."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.simulate import simulate_response
from bayes_srgca.design.columns import as_frame, column_names
from bayes_srgca.errors import InputError, check_count, check_seed
from bayes_srgca.reference.blocks import MAX_TABLE_ROWS, run_blocks
from bayes_srgca.reference.curves import Curves
from bayes_srgca.reference.distribution import Reference
from bayes_srgca.reference.fitted import effect_table, residual_table
from bayes_srgca.reference.forecast import forecast_quantiles, forecast_zscores
from bayes_srgca.reference.histories import Pair, align, pair_up
from bayes_srgca.reference.probs import Probs, read_probs
from bayes_srgca.reference.tidy import band_table, beside, score_table, spread_out


class Tables(Curves):
    """Every table of a result."""

    @property
    def data(self) -> pd.DataFrame | None:
        """The used columns of the fitted rows; None if the fit was saved without them."""
        return None if self._state.data is None else self._state.data.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What building and fitting the model warned of."""
        return self._state.data_warnings + self._state.warnings

    def zscores(
        self, new: Any = None, history: Any = None, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """Score measurements against the reference, or against their subjects' earlier visits.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the predictors and the response. By default, the fitted rows.
        history : DataFrame or dict, optional
            Visits of the same subjects. Each new row is then scored given its subject's visits
            at earlier times, which is how faltering growth shows. Pass one table as both to
            score every visit given those before it.
        level : float
        progress : bool

        Returns
        -------
        DataFrame
            `new` with ``z``, ``z_se``, ``z_lower``, ``z_upper``, and ``centile`` (0 to 100),
            ``centile_lower`` and ``centile_upper``. For a posterior, ``z`` is the median.
        """
        new = self._state.fitted_data if new is None else new
        bands, draws = self._bands(level), self._state.stacked

        def score(history: Design | None, rows: Design) -> Floats:
            if history is None:
                return bands(Reference(rows, draws).zscores(rows.y), "upper median")
            return bands(forecast_zscores(history, rows, draws), "upper median")

        if history is not None:
            return score_table(*self._given_history(history, new, score, None, progress))
        frame, rows = self._read(new, response=True)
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
        """Return quantiles of subjects' later measurements, given their own visits so far.

        The parameters are not updated by `history`; only the subject's effects are.

        Parameters
        ----------
        history : DataFrame, dict or None
            Visits with the predictors and the response; None for the fitted rows.
        new : DataFrame or dict
            The rows to forecast. Without a subject column they are repeated for each subject in
            `history`. A predictor that is constant in a subject's history may be left out.
        probs : str or sequence of float
        level : float

        Returns
        -------
        DataFrame
            As from `quantiles`: the 0.05 and 0.95 rows bound a 90% forecast interval.
        """
        history = self._state.fitted_data if history is None else history
        shares, bands, draws = read_probs(probs), self._bands(level), self._state.stacked

        def solve(history: Design | None, rows: Design) -> Floats:
            if history is None:
                values = Reference(rows, draws).quantiles(ndtri(shares))
            else:
                values = forecast_quantiles(history, rows, draws, ndtri(shares))
            return bands(self._spec.response.inverse(values), "lower median")

        return band_table(*self._given_history(history, new, solve, shares, True), prob=shares)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per fitted subject and ``effect``, on the model's scale."""
        return effect_table(self._state, self._bands(level))

    def residuals(self) -> pd.DataFrame:
        """Return the fitted rows with their residuals, on the model's scale.

        The added columns are ``marginal`` (x·β), ``fitted`` (x·β + z·b), ``residual``, ``sigma``
        and ``standardized`` (the residual over σ).
        """
        return residual_table(self._state)

    def simulate(self, new: Any = None, seed: int | None = None, n: int = 1) -> pd.DataFrame:
        """Simulate the response for new subjects.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the predictors; by default the fitted rows. Rows of one subject share its
            simulated effects. Without a subject column, each row is another subject.
        seed : int, optional
        n : int
            The number of data sets, each from one draw of the parameters. With more than one,
            the column ``replicate`` numbers them.

        Returns
        -------
        DataFrame
            `new`, with simulated values in the response's column.
        """
        n = check_count("n", n, 1, MAX_TABLE_ROWS)
        frame = as_frame(self._state.fitted_data if new is None else new, "new")
        frame, rows = self._read(frame, n, grouped=self._spec.subject in column_names(frame))
        rng = np.random.default_rng(check_seed(seed))
        values = np.empty((len(rows.positions), n))
        for replicate, draw in enumerate(rng.integers(len(self.draws), size=n)):
            values[:, replicate] = simulate_response(rows.design, self.draws[draw : draw + 1], rng)
        values = spread_out(self._spec.response.inverse(values), rows.positions, len(frame))
        name = self._spec.response.column
        frame = frame.loc[:, [each != name for each in column_names(frame)]]
        if n > 1:
            copies = frame.iloc[np.tile(np.arange(len(frame)), n)].reset_index(drop=True)
            frame = beside(copies, {"replicate": np.arange(n).repeat(len(frame))})
        return beside(frame, {name: values.T.ravel()})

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
        history, frame = align(self._spec, history, new)
        if scoring and len(frame) != len(new):
            raise InputError(f"new needs the column {self._spec.subject!r}, to say whose it is.")
        frame, rows = self._read(frame, count, response=scoring, grouped=True)
        pairs = pair_up(self._spec, history, rows, scoring, len(self._state.stacked) * count)
        if not pairs:
            return frame, np.full((len(frame), 4) if scoring else (len(frame), count, 4), np.nan)

        def run(pair: Pair) -> Floats:
            return work(pair.history, pair.new)

        values = run_blocks(run, pairs, "Subjects", progress)
        positions = np.concatenate([pair.positions for pair in pairs])
        return frame, spread_out(values, positions, len(frame))
