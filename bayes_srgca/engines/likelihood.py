"""The log-likelihood with the random effects integrated out, and those effects given the data."""

from collections.abc import Iterator

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.integrals import subject_integrals


def subject_logliks(design: Design, draws: Draws) -> tuple[Floats, Bools]:
    """Return each subject's log-likelihood for each draw, on the model's scale.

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
        residual, by_row = values.warp(design.y)
        by_subject: Floats | float = 0.0
        if design.index == "conditional":
            found = subject_integrals(design, values.draws, values.median + residual, tolerance)
            by_subject, accurate[which] = found.loglik, found.accurate
        else:
            by_row = by_row + values.covariance.innovations(residual).log_density
        by_row = np.broadcast_to(by_row, residual.shape)
        logliks[which] = by_subject + np.add.reduceat(by_row, firsts, axis=1)
    return logliks, accurate


def quadrature_tolerance(design: Design, draws: int) -> float:
    """Return the error to aim for in a subject's log-likelihood.

    Many draws are averaged afterwards, with a far larger Monte Carlo error, so they get less care.
    """
    by_effects = {2: (1e-6, 3e-4), 3: (1e-5, 1e-3)}
    single, many = by_effects.get(design.n_effects, (1e-7, 1e-5))
    return single if draws == 1 else many


def effect_means(design: Design, draws: Draws, tolerance: float | None = None) -> Floats:
    """Return E[b | y] for each draw; shape (draws, subjects, effects)."""
    return _effects(design, draws, None, tolerance)


def draw_effects(design: Design, draws: Draws, rng: np.random.Generator) -> Floats:
    """Return one draw of b | y for each draw; shape (draws, subjects, effects)."""
    return _effects(design, draws, rng, None)


def _effects(
    design: Design, draws: Draws, rng: np.random.Generator | None, tolerance: float | None
) -> Floats:
    effects = np.full((len(draws), design.n_subjects, design.n_effects), np.nan)
    if design.n_effects == 0:
        return effects
    tolerance = tolerance or quadrature_tolerance(design, len(draws))
    for which, values in _batches(design, draws):
        residual = values.warp(design.y)[0]
        if design.index == "conditional":
            response = values.median + residual
            u = subject_integrals(design, values.draws, response, tolerance, rng).effects
        else:
            _, _, u, root = values.covariance.innovations(residual)
            if rng is not None:
                u = u + np.einsum("dsik,dsk->dsi", root, rng.standard_normal(u.shape))
        effects[which] = u @ values.draws.random_root().transpose(0, 2, 1)
    return effects


def _batches(design: Design, draws: Draws) -> Iterator[tuple[Ints, RowValues]]:
    for which, part in draws.batches(len(design.y)):
        yield which, RowValues(design, part)
