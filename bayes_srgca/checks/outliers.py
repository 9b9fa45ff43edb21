"""The check for single rows that lie implausibly far out."""

import numpy as np
from scipy.special import ndtr

from bayes_srgca._types import Floats
from bayes_srgca.checks import remedies
from bayes_srgca.checks.replicates import Replicates, with_exact
from bayes_srgca.checks.statistics import ALPHA
from bayes_srgca.checks.table import Verdict
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues
from bayes_srgca.design.columns import row_name
from bayes_srgca.design.exclusion import values_of, wild_values
from bayes_srgca.errors import private
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.fitted import fitted_values
from bayes_srgca.results.state import State, point_estimate


def outliers(state: State, data: Replicates) -> Verdict:
    """Test the farthest of all the rows, by Bonferroni's bound, and look for wild values."""
    rows, subject = state.rows, state.spec.subject
    z, residuals = np.abs(_mildest_scores(rows.design, point_estimate(state)))
    # A survey may seek out extreme subjects, so the rows share the level by their weights.
    weight = rows.design.observations.weight
    tests = (len(z) if weight is None else weight.sum() / weight) * (2 if subject else 1)
    tails = [2 * ndtr(-z), 2 * ndtr(-residuals)]
    if "steps" in rows.design.others:  # heavy-tailed innovations: the scores are not normal
        simulated = _share_beyond(data.z[1:], z), _share_beyond(data.residuals[1:], residuals)
        tails = list(np.maximum(tails, simulated))
    sizes, p_values = np.maximum(z, residuals), np.minimum(np.minimum(*tails) * tests, 1.0)
    far, p_value = p_values <= ALPHA, float(p_values.min())
    # Heavy tails, or a curve that reaches out to it, can give a wild value an ordinary score.
    wild = [] if state.exclusion else wild_values(state.fitted_data, state.spec.roles)
    if not far.any():
        left = state.exclusion.count if state.exclusion else 0
        none = f"With {left:,} left out as wild, no" if left else "No"
        return Verdict(not wild, p_value, " ".join(wild) or f"{none} row lies implausibly far out.")
    worst, count = int(np.where(far, sizes, 0).argmax()), int(far.sum())
    names = [name for name in (state.spec.time, state.spec.response.column) if name]
    facts = values_of(rows.table, worst, names)
    found = (
        f"{count:,} of {len(sizes):,} rows {'lies' if count == 1 else 'lie'} implausibly far out. "
        f"The farthest, by {sizes[worst]:.1f} SDs, is {row_name(rows.table.index, worst)}"
        f"{private(f' ({facts})')}."
    )
    if state.spec.correlation and not wild and (tails[0] * tests > ALPHA).all():
        advice = "It is far from what the subject's earlier visits predict: check those too."
        return Verdict(False, p_value, f"{found} {advice} {remedies.FORECASTS}", True)
    advice = "Check such rows in zscores() and residuals(): they widen the centiles."
    advice += "".join(f" {each}" for each in wild) or remedies.for_outliers(state.spec)
    return Verdict(False, p_value, f"{found} {advice}")


def _share_beyond(simulated: Floats, sizes: Floats) -> Floats:
    """Return the share of the simulated scores that are larger than each of `sizes`."""
    ordered = np.sort(np.abs(simulated), axis=None)
    return 1 - np.searchsorted(ordered, sizes) / len(ordered)


def _mildest_scores(design: Design, draw: Draws) -> tuple[Floats, Floats]:
    """Return z-scores and residuals, with each interval at its point nearest to what is expected.

    A random score within the interval could make a row an outlier by chance.
    """
    z = np.clip(0.0, *design.observations.score_ends(Reference(design, draw).row_scores))[0]
    if design.independent:
        return z, z
    if design.observations.has_intervals:
        values = RowValues(design, draw)
        normal = stand_ins(values)
        expected = normal.covariance.smoothed(normal.residual)[0]
        design = with_exact(design, values.unwarp(np.clip(expected, *values.residual_ends()))[0])
    return z, fitted_values(design, draw).errors
