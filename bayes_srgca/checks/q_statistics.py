"""Royston and Wright's (2000) Q statistics: four moments of the z-scores, by age group."""

import math

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_srgca._types import Floats
from bayes_srgca.checks.groups import Groups, bins, group_codes
from bayes_srgca.checks.replicates import Replicates, centre
from bayes_srgca.design.columns import label
from bayes_srgca.design.specification import Specification
from bayes_srgca.engines.ml.curvature import curve_parameters
from bayes_srgca.reference.state import State

MOMENTS = ("mean", "variance", "skewness", "kurtosis")
_GROUPS, _MOST_GROUPS = 10, 100
_LEAST_ROWS = 20  # for the normal approximation to the kurtosis


def q_statistics(state: State, z: Floats, data: Replicates, cuts: object) -> pd.DataFrame:
    """Return each group's normal deviates, then their sums of squares ``Q``, with ``df`` and p.

    `z` holds the scores of all the fitted rows. A subject's visits are not independent, so with
    subjects the rows are those of `data`, and Q is ranked among its simulations.
    """
    spec, table, scores = state.spec, state.rows.table, z[None]
    if spec.subject:
        table, scores = data.table, data.z
    counts = curve_parameters(state.rows.design, centre(state))
    shapes = [counts.get(name, 0.0) for name in ("skew", "tails")]
    spent = np.array([counts["beta"], (counts["theta"] + 1) / 2, *shapes])
    groups = _groups(spec, table, cuts, spent.max())
    deviates = np.array([normal_deviates(scores[:, rows]) for rows in groups.values()])
    used = np.isfinite(deviates[..., 0]).sum(axis=0)
    totals = np.where(used[:, None] > 0, np.nansum(deviates**2, axis=0), np.nan)
    df = np.where((used > spent) & (not spec.subject), used - spent, np.nan)
    p_values = chdtrc(df, totals[:, 0])
    if spec.subject:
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
    if count >= _LEAST_ROWS and (varied := variance > 1e-12).any():
        for row, test in ((2, skewtest), (3, kurtosistest)):
            found[row, varied] = test(scores[varied], axis=1).statistic
    return found


def _groups(spec: Specification, table: pd.DataFrame, cuts: object, spent: float) -> Groups:
    """Cut by age within each level, into enough groups to leave the tests two df or more."""
    categorical = [name for name in spec.predictors[1] if name != spec.time]
    codes = group_codes(table, categorical)
    if np.bincount(codes).min() < _LEAST_ROWS or codes.max() >= _MOST_GROUPS:
        categorical, codes = [], np.zeros_like(codes)
    wanted = max(_GROUPS, math.ceil((spent + 2) / (codes.max() + 1)))
    groups: Groups = {}
    for rows in (np.flatnonzero(codes == code) for code in range(codes.max() + 1)):
        level = [f"{name} {label(table[name].iloc[rows[0]])}" for name in categorical]
        if spec.time is None:
            groups[", ".join(level) or "all"] = rows
            continue
        count = max(min(wanted, len(rows) // _LEAST_ROWS, _MOST_GROUPS), 1)
        ages = bins(table[spec.time].to_numpy()[rows], spec.time, count if cuts is None else cuts)
        groups |= {", ".join([*level, name]): rows[part] for name, part in ages.items()}
    return groups
