"""New responses from the model."""

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.design.arrays import Design
from bayes_srgca.likelihood.parameters import Draws


def simulate_response(design: Design, draw: Draws, rng: np.random.Generator) -> Floats:
    """Simulate every subject anew from a single draw; shape (rows,), on the model's scale."""
    effects = rng.standard_normal((design.n_subjects, design.n_effects)) @ draw.random_root()[0].T
    marginal = design.x @ draw.beta[0]
    conditional = marginal + np.einsum("nq,nq->n", design.z, effects[design.subject])
    sigma = design.sigma(design.index_values(marginal, conditional), design.level) @ draw.theta[0]
    return conditional + sigma * rng.standard_normal(len(sigma))
