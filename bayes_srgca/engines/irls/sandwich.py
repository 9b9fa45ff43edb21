"""The covariance of a constant-σ fit's β, where σ is not in truth constant."""

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.parameters import PointFit


def sandwich_covariance(design: Design, fit: PointFit) -> Floats:
    """Return the HC3 estimate for independent rows, or Liang and Zeger's for subjects.

    `fit` comes from `fit_constant`. Sign constraints on β are ignored.
    """
    columns = np.vstack([design.x.T, design.y - design.x @ fit.beta])
    loadings = design.z @ fit.draws.random_root().repeat(len(columns), axis=0)
    covariance = Covariance(design.starts, np.full(columns.shape, fit.theta[0]), loadings)
    white = covariance.innovations(columns).z
    x, residuals = white[:-1].T, white[-1]
    influence = np.linalg.solve(x.T @ x, x.T).T
    if not design.n_effects:
        residuals = residuals / np.maximum(1 - (influence * x).sum(axis=1), 1e-8)
    by_subject = np.add.reduceat(influence * residuals[:, None], design.starts[:-1])
    return by_subject.T @ by_subject
