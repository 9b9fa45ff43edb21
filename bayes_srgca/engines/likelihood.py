"""The log-likelihood with the random effects integrated out, and those effects given the data."""

from collections.abc import Iterator

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues, covariance_of
from bayes_srgca.core.steps import explained, step_log_density
from bayes_srgca.engines.quadrature import (
    by_quadrature,
    has_stand_ins,
    needs_quadrature,
    node_count,
    normal_rows,
)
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
    for which, values in _batches(design, draws):
        terms, accurate[which] = _terms(values, len(draws))
        logliks[which] = np.add.reduceat(terms, design.starts[:-1], axis=1)
    return logliks, accurate


def _terms(values: RowValues, draws: int) -> tuple[Floats, Bools]:
    """Return each row's term of `core.density`, and whether each subject's are accurate."""
    design, firsts = values.design, values.design.starts[:-1]
    rows = values.errors() | values.observed()
    accurate = np.ones((len(values.draws), design.n_subjects), dtype=bool)
    held = normal_rows(values, needs_quadrature(design)) if has_stand_ins(design) else {}
    normal = density.parts_of(np, design.family, rows | held)

    def integral(parts: density.Rows) -> Floats:
        terms = np.zeros(values.median.shape)
        if design.index == "conditional":
            tolerance = quadrature_tolerance(design, draws)
            terms[:, firsts], accurate[:], _ = subject_integrals(
                values, parts["residual"], tolerance
            )
        elif needs_quadrature(design):
            terms = by_quadrature(design, parts, normal).value
            if draws == 1:
                miss = by_quadrature(design, parts, normal, rough=True).value - terms
                accurate[:] = ~(np.abs(miss[:, firsts]) > _RULES_AGREE)
        else:
            found = covariance_of(design, parts).innovations(parts["residual"])
            terms = found.log_density
            if "steps" in parts:
                tails = parts["steps"] * explained(np.exp(found.log_sd), values.total_sd)
                terms = step_log_density(np, found.z, tails) - found.log_sd
        return terms

    parts = density.parts_of(np, design.family, rows) if needs_quadrature(design) else normal
    return density.log_likelihood(np, parts, integral), accurate


def quadrature_tolerance(design: Design, draws: int) -> float:
    """Return the error to aim for in a subject's log-likelihood.

    Many draws are averaged afterwards, with a far larger Monte Carlo error, so they get less care.
    """
    by_effects = {2: (1e-6, 3e-4), 3: (1e-5, 1e-3)}
    single, many = by_effects.get(design.n_effects, (1e-7, 1e-5))
    return single if draws == 1 else many


def effect_means(
    design: Design,
    draws: Draws,
    tolerance: float | None = None,
    rows: Ints | None = None,
    rng: np.random.Generator | None = None,
) -> Floats:
    """Return E[b | y] at `rows`, by default each subject's first; shape (draws, rows, effects).

    With `rng`, return one draw of b | y.
    """
    rows = design.starts[:-1] if rows is None else rows
    effects = np.full((len(draws), len(rows), design.n_effects), np.nan)
    if design.n_effects == 0:
        return effects
    tolerance = tolerance or quadrature_tolerance(design, len(draws))
    for which, values in _batches(design, draws):
        if design.index == "conditional":
            u = subject_integrals(values, values.warp(design.y)[0], tolerance, rng)[2]
        else:
            normal = stand_ins(values)
            _, _, u, root = normal.covariance.innovations(normal.residual)
            if rng is not None:
                u = u + np.einsum("dsik,dsk->dsi", root, rng.standard_normal(u.shape))
        u = u[:, design.subject[rows]]
        u = values.covariance.at_rows(u, rows) if design.sharing else u
        effects[which] = u[..., : design.n_effects] @ values.root.transpose(0, 2, 1)
    return effects


def draw_effects(
    design: Design, draws: Draws, rng: np.random.Generator, rows: Ints | None = None
) -> Floats:
    """Return one draw of each of the b | y whose means `effect_means` gives."""
    return effect_means(design, draws, rows=rows, rng=rng)


def _batches(design: Design, draws: Draws) -> Iterator[tuple[Ints, RowValues]]:
    shared = design.sharing.width if design.sharing else 1
    for which, part in draws.batches(len(design.y) * node_count(design) * shared):
        yield which, RowValues(design, part)
