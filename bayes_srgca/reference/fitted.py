"""Results for the fitted rows and subjects."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.engines.effects import draw_effects, effect_means
from bayes_srgca.errors import InputError
from bayes_srgca.reference.bands import Bands
from bayes_srgca.reference.blocks import row_blocks, run_blocks
from bayes_srgca.reference.state import State
from bayes_srgca.reference.tidy import band_table, beside, spread_out

_RESIDUAL_DRAWS = 200


class Fitted(NamedTuple):
    """The two means and σ of each row of a design, on the model's scale."""

    marginal: Floats
    conditional: Floats
    sigma: Floats


def fitted_values(design: Design, draws: Draws) -> Fitted:
    """Average over `draws`, with each subject's effects at their mean given its data."""

    def work(subjects: slice) -> Floats:
        part = _take_subjects(design, subjects)
        marginal = conditional = draws.beta @ part.x.T
        if part.n_effects:
            effects = effect_means(part, draws)[:, part.subject]
            conditional = marginal + np.einsum("dnq,nq->dn", effects, part.z)
        index = part.index_values(marginal, conditional)
        sigma = sigma_draws(part.sigma, draws.theta, index, part.level)
        return np.column_stack([each.mean(axis=0) for each in (marginal, conditional, sigma)])

    visits = -(-len(design.y) // design.n_subjects)
    blocks = row_blocks(design.n_subjects, len(draws) * visits)
    return Fitted(*run_blocks(work, blocks, "Fitted values").T)


def residual_table(state: State) -> pd.DataFrame:
    """Return the fitted rows with their means, residuals and σ."""
    design, positions = state.rows.design, state.rows.positions
    marginal, fitted, sigma = fitted_values(design, state.thinned(_RESIDUAL_DRAWS))
    columns = {
        "marginal": marginal,
        "fitted": fitted,
        "residual": design.y - fitted,
        "sigma": sigma,
        "standardized": (design.y - fitted) / sigma,
    }
    count = len(positions)
    return beside(
        state.fitted_data, {k: spread_out(v, positions, count) for k, v in columns.items()}
    )


def effect_table(state: State, bands: Bands) -> pd.DataFrame:
    """Return each subject's effects, from one draw of them given its data per parameter draw."""
    if state.spec.subject is None:
        raise InputError("The model has no random effects. Add a term such as (1 | id) for them.")
    design, draws = state.rows.design, state.stacked

    def work(subjects: slice) -> Floats:
        part = _take_subjects(design, subjects)
        # A fixed stream: the table must not change from call to call.
        effects = draw_effects(part, draws, np.random.default_rng(subjects.start))
        if state.point is not None:
            effects[0] = effect_means(part, state.point)[0]
        return bands(effects)

    blocks = row_blocks(design.n_subjects, 5 * len(draws))
    subjects = pd.DataFrame({state.spec.subject: state.rows.subjects})
    return band_table(
        subjects, run_blocks(work, blocks, "Random effects"), effect=state.spec.random.names
    )


def _take_subjects(design: Design, subjects: slice) -> Design:
    last = min(subjects.stop, design.n_subjects)
    return design.take_rows(slice(design.starts[subjects.start], design.starts[last]))
