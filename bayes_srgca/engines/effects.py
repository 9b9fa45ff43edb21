"""The random effects of each subject, given its data."""

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import mean_and_sigma, normal_effects
from bayes_srgca.core.parameters import Draws
from bayes_srgca.engines.likelihood import batches, quadrature_tolerance
from bayes_srgca.integrals.subjects import integrate_subjects


def effect_means(design: Design, draws: Draws) -> Floats:
    """Return E[b | y] for each draw; shape (draws, subjects, effects)."""
    return _effects(design, draws, None)


def draw_effects(design: Design, draws: Draws, rng: np.random.Generator) -> Floats:
    """Return one draw of b | y for each draw; shape (draws, subjects, effects)."""
    return _effects(design, draws, rng)


def _effects(design: Design, draws: Draws, rng: np.random.Generator | None) -> Floats:
    effects = np.full((len(draws), design.n_subjects, design.n_effects), np.nan)
    if design.n_effects == 0:
        return effects
    tolerance = quadrature_tolerance(design, len(draws))
    for which, part in batches(draws, len(design.y)):
        root = part.random_root()
        if design.index == "conditional":
            found = integrate_subjects(design, part.beta, part.theta, root, tolerance, rng)
            u = (found.mean if rng is None else found.sample)[..., : design.n_effects]
        else:
            mean, sigma = mean_and_sigma(design, part)
            _, u, spread = normal_effects(design, design.y - mean, sigma, root)
            if rng is not None:
                u = u + np.einsum("dsik,dsk->dsi", spread, rng.standard_normal(u.shape))
        effects[which] = u @ root.transpose(0, 2, 1)
    return effects
