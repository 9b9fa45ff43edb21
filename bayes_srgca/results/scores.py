"""Measurements against the reference, or against their subjects' earlier visits."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.design.columns import as_frame
from bayes_srgca.design.specification import Rows
from bayes_srgca.errors import FitWarning, InputError, warn
from bayes_srgca.results.blocks import check_table_size, row_blocks, run_blocks
from bayes_srgca.results.distribution import Reference, pooled_scores
from bayes_srgca.results.forecast import Forecast
from bayes_srgca.results.histories import align, interleave
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.tidy import (
    band_table,
    beside,
    crossed,
    score_table,
    spread_out,
    with_curve_sides,
    with_row_sides,
)

#: Without a bound, the scores run out to this centile and its mirror, and over all fitted rows.
_OUTERMOST = 1e-4
_MEMBERSHIP_DRAWS = 200  # their mean is within about a fourteenth of a posterior SD


class Scores(Tables):
    """The methods of `Fit` that score and forecast measurements."""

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
            ``centile_lower`` and ``centile_upper``. For a posterior, ``z`` is the median. With
            ``step``, a value's centile is the middle of its probability, also on a bound. Any
            other censored row has the score of its limit. ``censored`` says on which side of the
            limit or bound a row's truth lies. With ``contaminated=True`` the scores are against the
            main part, and ``p_main`` is the probability that the row belongs to it.
        """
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
        """Return `zscores` for every value of a score with a ``step``, at each age.

        By default the ages are those seen, if they are few, and otherwise round ones.
        """
        response = self.spec.response
        if not response.step:
            raise InputError(
                "A norm table lists a score's values. Give the model step=, such as 1."
            )
        frame = self.spec.extent.table_rows() if new is None else as_frame(new, "new")
        frame = frame.drop(columns=[response.column, response.flags], errors="ignore")
        values = _possible_scores(self.state, self.spec.rows(frame, typical=True).design)
        check_table_size(len(frame) * len(values))
        # Each score is listed as measured, even one that equals a limit of detection.
        flags = dict.fromkeys(filter(None, [response.censored]), 0)
        scores = crossed(frame, {response.column: values}).assign(**flags)
        table = self._scores(*self.state.read(scores, response=True, typical=True), level, True)
        return table.drop(columns=["censored", *flags], errors="ignore")

    def log_density(self, new: Any = None) -> pd.Series:
        """Return each row's log density in the response's units, as a new subject's.

        For a censored or rounded row it is the log probability. A posterior gives the log of the
        mean over its draws. On rows that were not fitted, the mean ranks models. If wild values
        were left out, a broad density has their share. `new` is as for `zscores`.
        """
        frame, rows = self.state.read(self.state.fitted_data if new is None else new, response=True)
        draws = self.state.point or self.state.draws

        def work(part: slice) -> Floats:
            found = Reference(rows.design.take_rows(part), draws).log_density()
            # A draw whose Box-Cox median is not positive gives the row no density.
            known = ~np.isnan(found)
            mean = logsumexp(np.where(known, found, -np.inf), axis=0) - np.log(len(found))
            return np.where(known.any(axis=0), mean, np.nan)

        values = self._by_block(frame, rows, work, "Densities", ())
        if lacking := int(np.isnan(values[rows.positions]).sum()):
            warn(
                f"The model has no density at {lacking:,} of the rows, which stay empty.",
                FitWarning,
            )
        if self.state.exclusion:
            ends = rows.design.observations.score_ends(self.spec.response.inverse)
            values[rows.positions] = self.state.exclusion.broad.mixed_with(
                values[rows.positions], *ends
            )
        return pd.Series(values, frame.index, name="log_density")

    def forecast(
        self, history: Any, new: Any, probs: Probs = (0.05, 0.5, 0.95), level: float = 0.95
    ) -> pd.DataFrame:
        """Return quantiles of subjects' later measurements, given their visits so far.

        The parameters are not updated by `history`; only the subject's effects are. With a
        learnt chart and a correlation, a posterior's estimates count their uncertainty, as those of
        `predictive` do.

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

    def _scores(
        self, frame: pd.DataFrame, rows: Rows, level: float, progress: bool
    ) -> pd.DataFrame:
        bands, draws = self.state.bands(level), self.state.stacked

        def work(part: slice) -> Floats:
            design = rows.design.take_rows(part)
            return bands(
                design.observations.scores(Reference(design, draws).zscores), "upper median"
            )

        def main_probability(part: slice) -> Floats:
            reference = Reference(
                rows.design.take_rows(part), self.state.thinned(_MEMBERSHIP_DRAWS)
            )
            return np.nanmean(reference.main_probability(), axis=0)

        values = self._by_block(frame, rows, work, "Scoring", progress=progress)
        table = score_table(frame, self._existing(values, rows.positions))
        if self.spec.contaminated:
            chances = self._by_block(frame, rows, main_probability, "Parts", (), progress)
            table = beside(table, {"p_main": chances})
        return with_row_sides(table, self.spec, rows)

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
            shape = (4,) if scoring else (count, 4)
            return frame, rows, np.full((len(frame), *shape), np.nan)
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


def _put_estimates(bands: Floats, estimates: Floats, where: Bools) -> None:
    """Replace estimates `where` asked, unless a draw has no value there."""
    np.copyto(bands[..., 0], estimates, where=where & np.isfinite(estimates))


def _possible_scores(state: State, design: Design) -> Floats:
    response = state.spec.response
    z = ndtri(np.array([_OUTERMOST, 1 - _OUTERMOST]))
    values = response.inverse(Reference(design, state.centre).quantiles(z)).ravel()
    if state.data is not None:
        values = np.append(values, state.data[response.column])
    values = np.append(values, response.bounds)
    low, high = response.rounded(np.quantile(values[np.isfinite(values)], [0, 1]))
    count = round((high - low) / response.step) + 1
    check_table_size(count)
    scores = response.rounded(np.linspace(low, high, count))
    ends = response.ends(scores, np.zeros(count))
    scores = scores[ends[1] > (0.0 if design.family.positive else -np.inf)]
    return scores if (scores % 1).any() else scores.astype(np.int64)
