"""The check that IRLS could see σ: it fits σ to residuals that the random effects have shrunk.

A residual keeps the share 1 − h of its row's variance, where h = Var(z·b | y)/σ². The mixed
model's scale makes up for the average share only. Where σ is small beside the random effects,
h is large, σ comes out too small, and that raises h again.
"""

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.parameters import PointFit

# The warning comes if residuals shrink to below this share of the usual, in SDs, in that share of
# the rows. σ is then about a quarter too small there.
_MIN_SD_RATIO = 0.75
_SHARE_OF_ROWS = 0.05


def shrinkage_problems(design: Design, fit: PointFit) -> list[str]:
    """Return a warning's text if the IRLS estimate `fit` understates σ for many rows."""
    if design.index == "none" or not design.n_effects:
        return []
    kept = 1 - leverage(design, fit)
    share = np.mean(kept < _MIN_SD_RATIO**2 * kept.mean())
    if share < _SHARE_OF_ROWS:
        return []
    return [
        f"IRLS probably understates σ for {share:.0%} of the rows. There σ is small beside the "
        "random effects, whose predictions absorb much of the residuals that IRLS fits σ to. "
        "fit('ml') and sample() do not have this bias."
    ]


def leverage(design: Design, fit: PointFit) -> Floats:
    """Return h for each row."""
    index = design.fitted_index(fit.beta, fit.effects)
    sigma = design.sigma_at(fit.theta[None], index)
    return Covariance(design.starts, sigma, design.z @ fit.draws.random_root()).leverage()[0]
