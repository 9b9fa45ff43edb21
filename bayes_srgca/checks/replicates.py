"""The data's scores beside those of data sets simulated from the fit.

Whole subjects are simulated at the observed visits and scored just as the data are. So the
simulated scores have the dependence, and the residuals the shrinkage, that the real ones have.
They are censored and rounded as the data were, and an interval gets a random score within it:
a randomised quantile residual.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_srgca._runtime.progress import tracked
from bayes_srgca._types import Floats, Ints
from bayes_srgca.checks.groups import Groups
from bayes_srgca.checks.statistics import Cell, Statistic
from bayes_srgca.checks.surveys import cluster_effects, design_variance, replicate_weights, widened
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.simulate import simulator
from bayes_srgca.errors import check_seed
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.fitted import Fitted, fitted_values
from bayes_srgca.results.state import State, point_estimate

#: The least p-value is then 0.002, which is below the level of a check.
SIMULATIONS = 499
#: Fewer rows say nothing of a distribution's shape. Of more than `MAX_ROWS`, a sample is
#: simulated: it bounds the memory, and gives the overall mean score an SE of about 0.01.
MIN_ROWS, MAX_ROWS = 10, 10_000
#: A smaller group says next to nothing of a spread or a shape.
_MIN_GROUP_ROWS = 8


@dataclass(frozen=True, eq=False)
class Replicates:
    """Scores of shape (1 + simulations, rows), of which the first row is the data's.

    Attributes
    ----------
    design : Design
    table : DataFrame
        The rows, in the design's order: all, or the subjects of a sample of about `MAX_ROWS`.
    fitted : Fitted
        The data's means and σ.
    z : array
        Scores against the reference quantiles; with contamination, against all parts together.
    residuals : array
        Residuals about each subject's predicted curve, over σ, and freed of any serial correlation.
        Without subjects they are `z`.
    resampled : (replicates, rows) array or None
        A survey's weights in each replicate of its bootstrap.
    """

    design: Design
    table: pd.DataFrame
    fitted: Fitted
    z: Floats
    residuals: Floats
    resampled: Floats | None = None

    def apply(self, statistic: Statistic, scores: Floats, rows: Ints) -> Floats:
        """Return a statistic of the `scores` of some `rows`, for the data and each simulation."""
        survey = self.design.observations.survey
        if survey is None or self.resampled is None:
            return statistic(scores, None)
        values = statistic(scores, survey.weight[rows])
        variance = design_variance(statistic(scores[:1], self.resampled[:, rows]), survey.df)
        return np.append(values[0], widened(values[1:], variance))

    def cells(self, statistic: Statistic, groups: Groups, of_residuals: bool = False) -> list[Cell]:
        """Apply `statistic` in each group with enough rows, to `z` or else to the residuals."""
        scores = self.residuals if of_residuals else self.z
        return [
            Cell(where, rows, self.apply(statistic, scores[:, rows], rows), of_residuals)
            for where, rows in groups.items()
            if len(rows) >= _MIN_GROUP_ROWS
        ]


def generator(seed: int | None) -> np.random.Generator:
    """Return a stream that is not ``default_rng(seed)``, which may have simulated the data.

    Random scores within intervals would otherwise follow the rows' ages.
    """
    return np.random.default_rng(np.random.SeedSequence(check_seed(seed), spawn_key=(*b"checks",)))


def with_exact(design: Design, y: Floats) -> Design:
    """Return the design with the exact values `y` in the place of its intervals.

    Where Box-Cox has no such value, the interval's middle or its limit is used.
    """
    seen = design.observations
    if not seen.has_intervals:
        return design
    usable = ~seen.exact & np.isfinite(y) & ((y > 0) | (not seen.positive))
    return design.with_observations(Observations(np.where(usable, y, seen.y)))


def replicate(state: State, seed: int | None) -> Replicates:
    """Score the fitted rows, and `SIMULATIONS` copies of them with simulated responses."""
    draw, rng = point_estimate(state), generator(seed)
    design, table = state.rows.design, state.rows.table
    if len(table) > MAX_ROWS:
        count = max(design.n_subjects * MAX_ROWS // len(table), 1)
        rows = np.flatnonzero(rng.permutation(design.n_subjects)[design.subject] < count)
        design, table = design.take_rows(rows), table.iloc[rows]
    simulate, reference = simulator(design, draw), Reference(design, draw)
    values = RowValues(design, draw)

    def imputed(seen: Design, z: Floats) -> Design:
        if not seen.observations.has_intervals:
            return seen
        return with_exact(seen, values.unwarp(z * values.total_sd)[0])

    def score(seen: Design) -> tuple[Floats, Floats]:
        z = seen.observations.scores(reference.row_scores, rng)[0]
        return z, z if design.independent else fitted_values(imputed(seen, z), draw).errors

    z, residuals = np.empty((2, 1 + SIMULATIONS, len(table)))
    z[0], residuals[0] = score(design)
    for at in tracked(range(1, 1 + SIMULATIONS), SIMULATIONS, "Simulating"):
        z[at], residuals[at] = score(design.with_y(simulate(rng)))
    z[1:] = cluster_effects(design, z[0], rng)(z[1:])
    survey = design.observations.survey
    resampled = None if survey is None else np.array(list(replicate_weights(survey, rng)))
    fitted = fitted_values(imputed(design, z[0]), draw)
    return Replicates(design, table, fitted, z, z if design.independent else residuals, resampled)
