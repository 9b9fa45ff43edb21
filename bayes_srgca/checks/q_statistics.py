"""Royston and Wright's (2000) Q statistics: four moments of the z-scores, by age group."""

import math

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_srgca._types import Floats, Ints
from bayes_srgca.checks.groups import Groups, bins, group_codes
from bayes_srgca.checks.replicates import Replicates, generator
from bayes_srgca.checks.statistics import l_kurtosis, l_skewness, location, log_size
from bayes_srgca.design.columns import label
from bayes_srgca.design.specification import Specification
from bayes_srgca.engines.ml.curvature import curve_parameters
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.state import State, point_estimate

MOMENTS = ("mean", "variance", "skewness", "kurtosis")
#: The age groups by default, as in gamlss, and the most that a table can usefully show.
_GROUPS, _MAX_GROUPS = 10, 100
_MIN_ROWS = 20  # for the normal approximation to the kurtosis
_MIN_DF = 2  # that the default groups leave for each test, after the curve's


def q_statistics(state: State, data: Replicates, cuts: object, seed: int | None) -> pd.DataFrame:
    """Return each group's normal deviates, then their sums of squares ``Q``, with ``df`` and p.

    Rows of one subject or cluster are not independent. With subjects or a survey the rows are
    therefore those of `data`, and Q is ranked among its simulations.
    """
    spec, table, scores = state.spec, data.table, data.z
    simulated = bool(spec.subject or spec.survey)
    if not simulated:
        design, table, rng = state.rows.design, state.rows.table, generator(seed)
        scores = design.observations.scores(
            Reference(design, point_estimate(state)).row_scores, rng
        )
    counts = curve_parameters(state.rows.design, point_estimate(state))
    shapes = [counts.get(spec.distribution.curve_for(moment) or "", 0.0) for moment in (3, 4)]
    fitted_df = np.array([counts["beta"], (counts["theta"] + 1) / 2, *shapes])
    groups = _groups(spec, table, cuts, fitted_df.max())
    deviates = np.array(
        [
            _survey_deviates(data, rows) if spec.survey else normal_deviates(scores[:, rows])
            for rows in groups.values()
        ]
    )
    used = np.isfinite(deviates[..., 0]).sum(axis=0)
    totals = np.where(used[:, None] > 0, np.nansum(deviates**2, axis=0), np.nan)
    df = np.where((used > fitted_df) & (not simulated), used - fitted_df, np.nan)
    p_values = chdtrc(df, totals[:, 0])
    if simulated:
        p_values = np.where(used > 0, (totals >= totals[:, :1]).mean(axis=1), np.nan)
    found = pd.DataFrame(
        [*deviates[..., 0], totals[:, 0], df, p_values],
        pd.Index([*groups, "Q", "df", "p_value"], name="group"),
        MOMENTS,
    )
    sizes = [*map(len, groups.values()), len(table), None, None]
    return found.assign(rows=pd.array(sizes, dtype="Int64"))


def normal_deviates(scores: Floats) -> Floats:
    """Test scores (data sets, rows) for each of `MOMENTS`; shape (4, data sets).

    The variance goes through Wilson and Hilferty's cube root. The tests of shape are
    D'Agostino's, and Anscombe and Glynn's; they are NaN for a small group.
    """
    from scipy.stats import kurtosistest, skewtest

    count, variance = scores.shape[1], scores.var(axis=1)
    found = np.full((4, len(scores)), np.nan)
    found[0] = math.sqrt(count) * scores.mean(axis=1)
    if count > 1:
        share = 2 / (9 * (count - 1))
        found[1] = (np.cbrt(variance) - 1 + share) / math.sqrt(share)
    if count >= _MIN_ROWS and (varied := variance > 1e-12).any():
        for row, test in ((2, skewtest), (3, kurtosistest)):
            found[row, varied] = test(scores[varied], axis=1).statistic
    return found


def _survey_deviates(data: Replicates, rows: Ints) -> Floats:
    """Return `normal_deviates` for a survey: weighted statistics, over their standard errors."""
    found = np.full((4, len(data.z)), np.nan)
    for at, statistic in enumerate((location, log_size, l_skewness, l_kurtosis)):
        if statistic in (location, log_size) or len(rows) >= _MIN_ROWS:
            values = data.apply(statistic, data.z[:, rows], rows)
            found[at] = (values - values[1:].mean()) / values[1:].std()
    return found


def _groups(spec: Specification, table: pd.DataFrame, cuts: object, fitted_df: float) -> Groups:
    """Cut by age within each level, into enough groups to leave the tests two df or more."""
    categorical = [name for name in spec.predictors[1] if name != spec.time]
    codes = group_codes(table, categorical)
    if np.bincount(codes).min() < _MIN_ROWS or codes.max() >= _MAX_GROUPS:
        categorical, codes = [], np.zeros_like(codes)
    wanted = max(_GROUPS, math.ceil((fitted_df + _MIN_DF) / (codes.max() + 1)))
    groups: Groups = {}
    for rows in (np.flatnonzero(codes == code) for code in range(codes.max() + 1)):
        level = [f"{name} {label(table[name].iloc[rows[0]])}" for name in categorical]
        if spec.time is None:
            groups[", ".join(level) or "all"] = rows
            continue
        count = max(min(wanted, len(rows) // _MIN_ROWS, _MAX_GROUPS), 1)
        ages = bins(table[spec.time].to_numpy()[rows], spec.time, count if cuts is None else cuts)
        groups |= {", ".join([*level, name]): rows[part] for name, part in ages.items()}
    return groups
