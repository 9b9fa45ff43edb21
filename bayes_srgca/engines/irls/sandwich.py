"""The covariance of a constant-σ fit's β, where σ is not in truth constant."""

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import PointFit


def sandwich_covariance(design: Design, fit: PointFit) -> Floats:
    """Return the HC3 estimate for independent rows, or Liang and Zeger's for subjects.

    `fit` comes from `fit_constant`. Sign constraints on β are ignored.
    """
    x, z, subject, starts = design.x, design.z, design.subject, design.starts[:-1]
    # σ²V⁻¹X by Woodbury's identity, subject by subject
    loadings = z @ fit.draws.random_root()[0] / fit.theta[0]
    inner = np.add.reduceat(loadings[:, :, None] * loadings[:, None], starts)
    across = np.add.reduceat(loadings[:, :, None] * x[:, None], starts)
    solved = np.linalg.solve(inner + np.eye(design.n_effects), across)
    weighted = x - np.einsum("nq,nqp->np", loadings, solved[subject])
    influence = np.linalg.solve(x.T @ weighted, weighted.T).T
    residuals = design.y - x @ fit.beta
    if not design.n_effects:
        residuals /= np.maximum(1 - (influence * x).sum(axis=1), 1e-8)
    scores = np.add.reduceat(influence * residuals[:, None], starts)
    return scores.T @ scores
