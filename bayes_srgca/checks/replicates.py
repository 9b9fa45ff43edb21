"""The data's scores beside those of data sets simulated from the fit.

Whole subjects are simulated at the data's own visits and scored just as the data are. So the
simulated scores have the dependence, and the residuals the shrinkage, that the real ones have.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_srgca._progress import progress_bar
from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.simulate import simulator
from bayes_srgca.errors import InputError, check_seed
from bayes_srgca.reference.distribution import Reference
from bayes_srgca.reference.fitted import Fitted, fitted_values
from bayes_srgca.reference.state import State

SIMULATIONS = 499
#: Fewer rows cannot be checked. Of more than `MOST_ROWS`, a sample is simulated.
LEAST_ROWS, MOST_ROWS = 10, 10_000


@dataclass(frozen=True, eq=False)
class Replicates:
    """Scores of shape (1 + simulations, rows), of which the first row is the data's.

    Attributes
    ----------
    design : Design
    table : DataFrame
        The rows, in the design's order: all, or the subjects of a sample of about `MOST_ROWS`.
    fitted : Fitted
        The data's means and σ.
    z : array
        Scores against the reference quantiles.
    residuals : array
        Residuals about each subject's own curve, over σ, and freed of any serial correlation.
        Without subjects they are `z`.
    """

    design: Design
    table: pd.DataFrame
    fitted: Fitted
    z: Floats
    residuals: Floats


def centre(state: State) -> Draws:
    """Return the one set of parameters that is checked: the estimate, or the posterior mean."""
    if state.kind == "prior":
        raise InputError("Draws from the prior are not a fit. Use sample() or fit() first.")
    return state.point or state.draws.mean()


def scorer(design: Design, draw: Draws) -> Callable[[Floats], tuple[Floats, Floats]]:
    """Return a function from responses to their reference z-scores and standardised residuals."""
    reference = Reference(design, draw)
    independent = not design.n_effects and design.process is None

    def score(y: Floats) -> tuple[Floats, Floats]:
        z = reference.zscores(y)[0]
        return z, z if independent else fitted_values(design.with_y(y), draw).errors

    return score


def replicate(state: State, seed: int | None) -> Replicates:
    """Score the fitted rows, and `SIMULATIONS` copies of them with simulated responses."""
    draw, rng = centre(state), np.random.default_rng(check_seed(seed))
    design, table = state.rows.design, state.rows.table
    if len(table) > MOST_ROWS:
        count = max(design.n_subjects * MOST_ROWS // len(table), 1)
        rows = np.flatnonzero(rng.permutation(design.n_subjects)[design.subject] < count)
        design, table = design.take_rows(rows), table.iloc[rows]
    z, residuals = np.empty((2, 1 + SIMULATIONS, len(table)))
    simulate, score = simulator(design, draw), scorer(design, draw)
    z[0], residuals[0] = score(design.y)
    with progress_bar(SIMULATIONS, "Simulating", True) as bar:
        for at in range(1, 1 + SIMULATIONS):
            z[at], residuals[at] = score(simulate(rng))
            bar.update()
    return Replicates(design, table, fitted_values(design, draw), z, residuals)
