"""The log-likelihood with the random effects integrated out."""

from collections.abc import Iterator

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import mean_and_sigma, normal_effects
from bayes_srgca.core.parameters import Draws
from bayes_srgca.errors import FitWarning, warn
from bayes_srgca.integrals.subjects import integrate_subjects


def subject_logliks(design: Design, draws: Draws) -> tuple[Floats, Bools]:
    """Return each subject's log-likelihood for each draw, on the model's scale.

    Returns
    -------
    values : (draws, subjects) array
        NaN for a draw that holds a NaN.
    accurate : (draws, subjects) array
        False where the quadrature could not meet `quadrature_tolerance`.
    """
    values = np.full((len(draws), design.n_subjects), np.nan)
    accurate = np.ones(values.shape, dtype=bool)
    tolerance = quadrature_tolerance(design, len(draws))
    for which, part in batches(draws, len(design.y)):
        root = part.random_root()
        if design.index == "conditional":
            found = integrate_subjects(design, part.beta, part.theta, root, tolerance)
            values[which], accurate[which] = found.loglik, found.accurate
        else:
            mean, sigma = mean_and_sigma(design, part)
            values[which] = normal_effects(design, design.y - mean, sigma, root).loglik
    return values, accurate


def quadrature_tolerance(design: Design, draws: int) -> float:
    """Return the error to aim for in a subject's log-likelihood.

    Many draws are averaged afterwards, with a far larger Monte Carlo error, so they get less care.
    """
    single, many = ((1e-7, 1e-5), (1e-6, 3e-4), (1e-5, 1e-3))[max(design.n_effects, 1) - 1]
    return single if draws == 1 else many


def warn_if_inaccurate(accurate: Bools, what: str) -> None:
    """Warn if any column of `accurate` (draws, cases) fails in over 1% of the draws."""
    failed = int(np.count_nonzero(accurate.mean(axis=0) < 0.99))
    if failed:
        warn(
            f"The integral over the random effects missed its accuracy for {failed:,} of the "
            f"{what}. This happens where σ comes close to zero or rises very steeply. Give σ a "
            "lower df, or index it by marginal_mean.",
            FitWarning,
        )


def batches(draws: Draws, cost: int) -> Iterator[tuple[Ints, Draws]]:
    """Yield the finite draws, with their places, a few at a time; one draw has `cost` rows.

    Small batches bound the memory, and let Ctrl-C through between kernels.
    """
    sums = draws.beta.sum(axis=1) + draws.theta.sum(axis=1) + draws.random_cov.sum(axis=(1, 2))
    finite = np.flatnonzero(np.isfinite(sums))
    size = min(max(20_000 // max(cost, 1), 1), 500)
    for first in range(0, len(finite), size):
        which = finite[first : first + size]
        yield which, draws[which]
