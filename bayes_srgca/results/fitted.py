"""Results for the fitted rows and subjects."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.core.simulate import simulate_response
from bayes_srgca.core.steps import explained, step_scores
from bayes_srgca.design.columns import as_frame, column_names, has_column, read_categories
from bayes_srgca.engines.likelihood import draw_effects, effect_means
from bayes_srgca.errors import InputError, check_choice, check_count, check_seed
from bayes_srgca.results.blocks import MAX_TABLE_ROWS, row_blocks, run_blocks
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.tidy import band_table, beside, spread_out, with_row_sides

_RESIDUAL_DRAWS = 200  # their mean is within about a fourteenth of a posterior SD


class Fitted(NamedTuple):
    """Values for each row of a design, on the model's scale.

    Attributes
    ----------
    marginal, conditional, sigma : arrays
        x·β, x·β + z·b and σ.
    warped : array
        The response after the family's warp, which is normal about `conditional`.
    subject_median : array
        The subject's curve: `conditional`, warped back.
    errors : array
        (`warped` − `conditional`)/σ, freed of any serial correlation.
    """

    marginal: Floats
    conditional: Floats
    sigma: Floats
    warped: Floats
    subject_median: Floats
    errors: Floats


def fitted_values(design: Design, draws: Draws) -> Fitted:
    """Average over `draws`, with each subject's effects at their mean given its data."""

    def work(clusters: slice) -> Floats:
        part = design.take_rows(_rows_of(design, clusters))
        values = RowValues(part, draws)
        marginal, sigma = values.median, values.sigma
        residual = values.warp(part.y)[0]
        effects = effect_means(part, draws, rows=np.arange(len(part.y)))
        offset = np.einsum("dnq,nq->dn", effects, part.z)
        if part.index == "conditional":
            sigma = sigma_draws(part.sigma, draws.theta, marginal + offset, part.level)
        errors = (residual - offset) / sigma
        if part.process is not None:
            covariance = values.covariance
            further = covariance.loadings[..., part.n_effects :]
            given = replace(covariance, loadings=further, sharing=None)
            given = replace(given, sigma=sigma) if part.index == "conditional" else given
            errors, log_sd, _, _ = given.innovations(residual - offset)
            if "steps" in values.others:
                tails = values.others["steps"] * explained(np.exp(log_sd), sigma)
                errors = step_scores(np, errors, tails)[0]
        median = values.unwarp(offset)
        found = Fitted(marginal, marginal + offset, sigma, marginal + residual, median, errors)
        return np.column_stack([each.mean(axis=0) for each in found])

    count = len(design.cluster_starts) - 1
    blocks = row_blocks(count, len(draws) * -(-len(design.y) // count))
    return Fitted(*run_blocks(work, blocks, "Fitted values").T)


def subject_curves(state: State) -> Floats:
    """Return each row's true value given all of its subject's visits, on the model's scale."""
    design = state.rows.design
    if design.process is None or design.index == "conditional":
        return fitted_values(design, state.thinned(_RESIDUAL_DRAWS)).subject_median
    values = RowValues(design, state.centre)
    normal = stand_ins(values)
    return values.unwarp(normal.covariance.smoothed(normal.residual)[0])[0]


class FittedRows(Tables):
    """The methods of `Fit` that describe its rows and subjects, or simulate others like them."""

    def random_effects(self, level: float = 0.95, *, group: str | None = None) -> pd.DataFrame:
        """Return a row per fitted subject and ``effect``, on the model's scale.

        `group` names another grouping factor, whose levels then take the subjects' place.
        """
        terms, (design, _, _, table) = self.spec.random_terms, self.state.rows
        if not terms:
            raise InputError(
                "The model has no random effects. Add a term such as (1 | id) for them."
            )
        group = terms[0].column if group is None else group
        check_choice("group", group, [term.column for term in terms])
        own = np.array([term.column == group for term in terms])[self.spec.effect_terms]
        names = [name for term in terms if term.column == group for name in term.terms.names]
        draws, bands, firsts = self.state.stacked, self.state.bands(level), ~table.duplicated(group)

        def work(clusters: slice) -> Floats:
            rows = _rows_of(design, clusters)
            part, at = design.take_rows(rows), np.flatnonzero(firsts.iloc[rows])
            # A fixed stream: the table must not change from call to call.
            effects = draw_effects(part, draws, np.random.default_rng(clusters.start), at)
            if self.state.point is not None:
                effects[0] = effect_means(part, self.state.point, rows=at)[0]
            return bands(effects[..., own])

        blocks = row_blocks(len(design.cluster_starts) - 1, 5 * len(draws))
        levels = read_categories(table[group][firsts.to_numpy()])
        found = run_blocks(work, blocks, "Random effects")[levels.argsort()]
        return band_table(pd.DataFrame({group: levels.categories.tolist()}), found, effect=names)

    def residuals(self) -> pd.DataFrame:
        """Return the fitted rows with their residuals, on the model's scale.

        The added columns are ``marginal`` (x·β), ``fitted`` (x·β + z·b), ``residual``, ``sigma``
        and ``standardized`` (the residual over σ).
        """
        design, positions = self.state.rows.design, self.state.rows.positions
        found = fitted_values(design, self.state.thinned(_RESIDUAL_DRAWS))
        columns = {
            "marginal": found.marginal,
            "fitted": found.subject_median,
            "residual": design.y - found.subject_median,
            "sigma": found.sigma,
            "standardized": (found.warped - found.conditional) / found.sigma,
        }
        count = len(positions)
        table = beside(
            self.state.fitted_data, {k: spread_out(v, positions, count) for k, v in columns.items()}
        )
        return with_row_sides(table, self.spec, self.state.rows)

    def simulate(self, new: Any = None, seed: int | None = None, n: int = 1) -> pd.DataFrame:
        """Simulate the response for new subjects.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the predictors; by default the fitted rows. Rows of one subject share its
            simulated effects, as do those of a group. Without a subject column, each row is another
            subject in other groups.
        seed : int, optional
        n : int
            The number of data sets, each from one draw of the parameters. With more than one,
            the column ``replicate`` numbers them.

        Returns
        -------
        DataFrame
            `new`, with simulated values in the response's column. They keep ``bounds`` and
            ``step``, and are not censored.
        """
        n = check_count("n", n, 1, MAX_TABLE_ROWS)
        frame = as_frame(self.state.fitted_data if new is None else new, "new")
        grouped, linked = has_column(frame, self.spec.subject), bool(self.spec.groups)
        frame, rows = self.state.read(frame, n, grouped=grouped, sampled=linked)
        rng = np.random.default_rng(check_seed(seed))
        values = np.empty((len(rows.positions), n))
        for replicate, draw in enumerate(rng.integers(len(self.state.draws), size=n)):
            values[:, replicate] = simulate_response(
                rows.design, self.state.draws[draw : draw + 1], rng
            )
        response, name = self.spec.response, self.spec.response.column
        values = spread_out(response.rounded(response.inverse(values)), rows.positions, len(frame))
        frame = frame.loc[
            :, [each not in (name, response.censored) for each in column_names(frame)]
        ]
        if n > 1:
            copies = frame.iloc[np.tile(np.arange(len(frame)), n)].reset_index(drop=True)
            frame = beside(copies, {"replicate": np.arange(n).repeat(len(frame))})
        return beside(frame, {name: values.T.ravel()})


def _rows_of(design: Design, clusters: slice) -> slice:
    starts = design.cluster_starts
    return slice(starts[clusters.start], starts[min(clusters.stop, len(starts) - 1)])
