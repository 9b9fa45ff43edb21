"""The log-likelihood with the random effects integrated out, and those effects given the data."""

from collections.abc import Iterator

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.steps import explained, step_log_density
from bayes_srgca.engines.quadrature import EffectNodes, node_count
from bayes_srgca.integrals import subject_integrals

#: With intervals, an integral is accurate if a rougher rule comes this close to it.
_RULES_AGREE = 0.01
#: The tolerance that asks for one Gauss–Hermite rule with no check, where a rough answer will do.
UNCHECKED = 1.0


def subject_logliks(design: Design, draws: Draws) -> tuple[Floats, Bools]:
    """Return each subject's log-likelihood for each draw, on the model's scale, unweighted.

    It is given the earlier subjects of its cluster.

    Returns
    -------
    values : (draws, subjects) array
        NaN for a draw that holds a NaN.
    accurate : (draws, subjects) array
        False where the quadrature could not meet `quadrature_tolerance`.
    """
    logliks = np.full((len(draws), design.n_subjects), np.nan)
    accurate = np.ones(logliks.shape, dtype=bool)
    tolerance, firsts = quadrature_tolerance(design, len(draws)), design.starts[:-1]
    for which, values in _batches(design, draws):
        rows = values.margin() | design.observations.data | {"sigma": values.sigma}
        if design.family.positive:
            rows["y"] = np.where(rows["y"] > 0, rows["y"], np.nan)
        if design.independent or needs_quadrature(design):
            rows |= density.residuals(np, design.family, rows)
        if design.independent:
            logliks[which] = np.add.reduceat(density.log_density(np, rows), firsts, axis=1)
        elif needs_quadrature(design):
            logliks[which] = _integrated(values, rows)
            if len(draws) == 1:
                rough = _integrated(values, rows, rough=True)
                accurate[which] = ~(np.abs(rough - logliks[which]) > _RULES_AGREE)
        else:
            residual, log_slope = values.warp(design.y)
            by_row = np.where(design.observations.exact, log_slope, 0 * residual)
            by_subject: Floats | float = 0.0
            if design.index == "conditional":
                found = subject_integrals(design, values.draws, values.median + residual, tolerance)
                by_subject, accurate[which] = found.loglik, found.accurate
            else:
                by_row += _filtered(values)
            logliks[which] = by_subject + np.add.reduceat(by_row, firsts, axis=1)
    return logliks, accurate


def needs_quadrature(design: Design) -> bool:
    """Whether the rows have intervals, and are independent given a subject's own effects."""
    plain = design.process is None and not design.group_effects
    return design.observations.has_intervals and design.n_effects > 0 and plain


def _integrated(values: RowValues, rows: density.Rows, rough: bool = False) -> Floats:
    nodes = EffectNodes(values, rough)
    return nodes.integrate(density.log_density(np, {**rows, "offset": nodes.offset}))[0]


def _filtered(values: RowValues) -> Floats:
    """Return each row's term, given the earlier rows of its subject."""
    normal = stand_ins(values)
    found = normal.covariance.innovations(normal.residual)
    if "steps" not in values.others:
        return found.log_density + normal.log_factor
    tails = values.others["steps"] * explained(np.exp(found.log_sd), values.total_sd)
    return step_log_density(np, found.z, tails) - found.log_sd + normal.log_factor


def quadrature_tolerance(design: Design, draws: int) -> float:
    """Return the error to aim for in a subject's log-likelihood.

    Many draws are averaged afterwards, with a far larger Monte Carlo error, so they get less care.
    """
    by_effects = {2: (1e-6, 3e-4), 3: (1e-5, 1e-3)}
    single, many = by_effects.get(design.n_effects, (1e-7, 1e-5))
    return single if draws == 1 else many


def effect_means(
    design: Design, draws: Draws, tolerance: float | None = None, rows: Ints | None = None
) -> Floats:
    """Return E[b | y] at `rows`, by default each subject's first; shape (draws, rows, effects)."""
    return _effects(design, draws, None, tolerance, rows)


def draw_effects(
    design: Design, draws: Draws, rng: np.random.Generator, rows: Ints | None = None
) -> Floats:
    """Return one draw of each of the b | y whose means `effect_means` gives."""
    return _effects(design, draws, rng, None, rows)


def _effects(
    design: Design,
    draws: Draws,
    rng: np.random.Generator | None,
    tolerance: float | None,
    rows: Ints | None,
) -> Floats:
    rows = design.starts[:-1] if rows is None else rows
    effects = np.full((len(draws), len(rows), design.n_effects), np.nan)
    if design.n_effects == 0:
        return effects
    tolerance = tolerance or quadrature_tolerance(design, len(draws))
    for which, values in _batches(design, draws):
        if design.index == "conditional":
            response = values.median + values.warp(design.y)[0]
            u = subject_integrals(design, values.draws, response, tolerance, rng).effects
        else:
            normal = stand_ins(values)
            _, _, u, root = normal.covariance.innovations(normal.residual)
            if rng is not None:
                u = u + np.einsum("dsik,dsk->dsi", root, rng.standard_normal(u.shape))
        u = u[:, design.subject[rows]]
        u = values.covariance.at_rows(u, rows) if design.sharing else u
        effects[which] = u[..., : design.n_effects] @ values.root.transpose(0, 2, 1)
    return effects


def _batches(design: Design, draws: Draws) -> Iterator[tuple[Ints, RowValues]]:
    nodes = node_count(design.n_effects) if needs_quadrature(design) else 1
    shared = design.sharing.width if design.sharing else 1
    for which, part in draws.batches(len(design.y) * nodes * shared):
        yield which, RowValues(design, part)
