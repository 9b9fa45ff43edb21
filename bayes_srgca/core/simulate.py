"""New responses from the model."""

from collections.abc import Callable

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import sigma_draws


def simulate_response(design: Design, draw: Draws, rng: np.random.Generator) -> Floats:
    """Simulate every subject anew from a single draw; shape (rows,), on the model's scale."""
    return simulator(design, draw)(rng)


def simulator(design: Design, draw: Draws) -> Callable[[np.random.Generator], Floats]:
    """Return `simulate_response` as a function of the generator, with all else prepared once."""
    marginal, subject = design.x @ draw.beta[0], design.subject
    loadings = (design.z @ draw.random_root()[0]).T

    def sigma(index: Floats) -> Floats:
        return sigma_draws(design.sigma, draw.theta, index, design.level)[0]

    fixed = sigma(design.index_values(marginal, marginal))

    def simulate(rng: np.random.Generator) -> Floats:
        effects = rng.standard_normal((design.n_subjects, design.n_effects))
        conditional = marginal
        for loading, effect in zip(loadings, effects.T, strict=True):
            conditional = conditional + loading * effect[subject]
        spread = sigma(conditional) if design.index == "conditional" else fixed
        return conditional + spread * rng.standard_normal(len(spread))

    return simulate
