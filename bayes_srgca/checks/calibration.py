"""The share of the data below each reference quantile."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._runtime.progress import tracked
from bayes_srgca._runtime.threads import one_blas_thread
from bayes_srgca._types import Floats
from bayes_srgca.checks.groups import age_groups
from bayes_srgca.checks.replicates import SIMULATIONS, generator
from bayes_srgca.checks.statistics import location
from bayes_srgca.checks.surveys import design_variance, replicate_weights, widened
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.simulate import simulator
from bayes_srgca.design.columns import as_frame, column_names, has_column
from bayes_srgca.design.specification import Rows
from bayes_srgca.errors import DataWarning, InputError, listing, warn
from bayes_srgca.results.blocks import check_table_size
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.state import State, point_estimate
from bayes_srgca.results.tables import Tables


class Calibration(Tables):
    """The method of `Fit` that counts the measurements below its quantiles."""

    @one_blas_thread
    def calibration(
        self,
        new: Any = None,
        probs: Probs = "who",
        level: float = 0.95,
        *,
        groups: int | Sequence[float] | None = None,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Return the share of measurements below each reference quantile, by age group.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the predictors and the response, to try the reference on other subjects.
            By default, the fitted rows. For a survey's fit, they have all the columns of its
            design, or none if they are a simple random sample.
        probs : str or sequence of float
        level : float
            The probability of the expected range.
        groups : int or sequence of float, optional
            The number of age groups, or the times at which a new one starts. By default there
            are up to six, of equal size.
        seed : int or None

        Returns
        -------
        DataFrame
            A row per ``group`` and ``prob``, with the number of ``rows``, the ``share`` below the
            quantile (weighted, in a survey), the range of that share among simulated data sets
            (``expected_lower``, ``expected_upper``), and whether it lies ``outside``.
        """
        shares, bands = read_probs(probs), self.state.bands(level)
        draw, rng = point_estimate(self.state), generator(seed)
        if new is None:
            rows, sources = self.state.rows, draw
        else:
            # The fit has not seen these rows, so the parameters' error moves their shares too.
            rows, sources = _new_rows(self.state, as_frame(new, "new")), self.state.draws
        design = rows.design
        check_table_size(len(design.y) * len(shares))
        parts = age_groups(self.spec, rows.table, groups) | {"all": np.arange(len(design.y))}
        reference, seen, z = Reference(design, draw), design.observations, ndtri(shares)
        quantiles = reference.quantiles(z)[0]

        def is_below(observations: Observations) -> Floats:
            if observations.has_intervals:
                return 1.0 * (observations.scores(reference.zscores, rng)[0] < z[:, None])
            return 1.0 * (observations.y < quantiles.T)

        def by_group(below: Floats, weight: Floats | None) -> Floats:
            found = [
                location(below[:, at], None if weight is None else weight[at])
                for at in parts.values()
            ]
            return np.concatenate(found)

        simulated = np.empty((SIMULATIONS, len(parts) * len(shares)))
        prepared = lru_cache(1)(lambda at: simulator(design, sources[at : at + 1]))
        chosen = enumerate(rng.integers(len(sources), size=SIMULATIONS))
        for row, at in tracked(chosen, SIMULATIONS, "Simulating"):
            simulated[row] = by_group(is_below(seen.like(prepared(at)(rng))), seen.weight)
        tail, below = (1 - bands.level) / 2, is_below(seen)
        observed = by_group(below, seen.weight)
        if survey := seen.survey:
            resampled = np.array([by_group(below, each) for each in replicate_weights(survey, rng)])
            variance = design_variance(resampled, survey.df, tail)
            simulated = np.clip(widened(simulated, variance), 0.0, 1.0)
        lower = np.quantile(simulated, tail, axis=0, method="lower")
        upper = np.quantile(simulated, 1 - tail, axis=0, method="higher")
        return pd.DataFrame(
            {
                "group": np.repeat(list(parts), len(shares)),
                "rows": np.repeat([len(part) for part in parts.values()], len(shares)),
                "prob": np.tile(shares, len(parts)),
                "share": observed,
                "expected_lower": lower,
                "expected_upper": upper,
                "outside": (observed < lower) | (observed > upper),
            }
        )


def _new_rows(state: State, frame: pd.DataFrame) -> Rows:
    """Read other rows, with their subjects and their survey's design if they have the columns."""
    spec, names = state.spec, column_names(frame)
    columns = [name for kind in spec.survey.columns for name in kind] if spec.survey else []
    lacking = [name for name in columns if name not in names]
    if 0 < len(lacking) < len(columns):
        raise InputError(
            f"new has only a part of the survey's design: it lacks {listing(lacking)}. Give all of "
            f"{listing(columns)}, or none of them for a simple random sample."
        )
    if spec.survey:  # the new rows' clusters are not the fitted ones
        state = replace(state, spec=replace(spec, survey=replace(spec.survey, sizes={})))
    _, rows = state.read(
        frame, response=True, grouped=has_column(frame, spec.subject), sampled=not lacking
    )
    if not len(rows.table):
        raise InputError("new has no complete row.")
    if missing := len(frame) - len(rows.table):
        cause = " or no weight" if rows.design.observations.survey else ""
        warn(f"Left out {missing:,} rows with missing values{cause}.", DataWarning)
    return rows
