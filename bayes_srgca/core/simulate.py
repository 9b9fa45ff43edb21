"""New responses from the model."""

from collections.abc import Callable

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.serial import whitened
from bayes_srgca.core.sigma import sigma_draws

_MOST_ROUNDS = 1000


def simulate_response(design: Design, draw: Draws, rng: np.random.Generator) -> Floats:
    """Simulate every subject anew from a single draw; shape (rows,), on the model's scale."""
    return simulator(design, draw)(rng)


def simulator(design: Design, draw: Draws) -> Callable[[np.random.Generator], Floats]:
    """Return `simulate_response` as a function of the generator, with all else prepared once.

    Box-Cox has no y for the most extreme scores. A subject that gets one is drawn again, which
    is the distribution that the density describes; NaN stays where that never succeeds.
    """
    values, subject = RowValues(design, draw), design.subject
    marginal, loadings = values.median[0], values.loadings[0].T

    def attempt(rng: np.random.Generator) -> Floats:
        effects = rng.standard_normal((design.n_subjects, design.n_effects))
        own, sigma = np.zeros(1), values.sigma[0]
        for loading, effect in zip(loadings, effects.T, strict=True):
            own = own + loading * effect[subject]
        if design.index == "conditional":
            sigma = sigma_draws(design.sigma, draw.theta, marginal + own, design.level)[0]
        errors = rng.standard_normal(len(sigma))
        if values.serial is not None:
            errors = whitened(values.serial, errors[None, :, None], inverse=True)[0].ravel()
        return values.unwarp((own + sigma * errors)[None])[0]

    def within_range(rng: np.random.Generator) -> Floats:
        y = attempt(rng)
        for _ in range(_MOST_ROUNDS):
            outside = (y == 0) | np.isinf(y)
            if not outside.any():
                return y
            y = np.where(np.isin(subject, subject[outside]), attempt(rng), y)
        return np.where((y == 0) | np.isinf(y), np.nan, y)

    return within_range if design.family.positive else attempt
