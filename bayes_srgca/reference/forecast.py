"""The distribution of a subject's new visits, given its earlier ones, on the model's scale.

Each new row is taken alone, given the whole history. It is normal unless σ follows the conditional
mean; then it is integrated.
"""

import numpy as np
from scipy.special import ndtri_exp

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import mean_and_sigma, normal_effects
from bayes_srgca.core.parameters import Draws
from bayes_srgca.engines.likelihood import batches, warn_if_inaccurate
from bayes_srgca.integrals.forecast import FARTHEST, forecast_all
from bayes_srgca.integrals.integrand import ROW_COLUMNS, padded, sigma_curves
from bayes_srgca.integrals.mean_density import make_table
from bayes_srgca.integrals.quadrature import make_space


def forecast_quantiles(history: Design, new: Design, draws: Draws, z: Floats) -> Floats:
    """Return quantiles at the normal scores `z`; shape (draws, new rows, len(z)).

    `history` holds one subject.
    """
    if history.index == "conditional":
        return _integrated(history, new, draws, np.clip(z, -FARTHEST, FARTHEST))
    mean, sd = _normal(history, new, draws)
    return mean[..., None] + sd[..., None] * z


def forecast_zscores(history: Design, new: Design, draws: Draws) -> Floats:
    """Return the normal score of each new row's y; shape (draws, new rows).

    `history` holds one subject. Under the conditional index, a score beyond ±35 is approximate.
    """
    if history.index == "conditional":
        found = _integrated(history, new, draws, np.empty(0))
        return -found[..., 0] * ndtri_exp(found[..., 1])
    mean, sd = _normal(history, new, draws)
    return (new.y - mean) / sd


def _normal(history: Design, new: Design, draws: Draws) -> tuple[Floats, Floats]:
    centre, sd = np.full((2, len(draws), len(new.y)), np.nan)
    for which, part in batches(draws, len(history.y) + len(new.y)):
        root = part.random_root()
        mean, sigma = mean_and_sigma(history, part)
        _, u, spread = normal_effects(history, history.y - mean, sigma, root)
        mean, sigma = mean_and_sigma(new, part)
        loadings = new.z @ root
        centre[which] = mean + np.einsum("dnq,dq->dn", loadings, u[:, 0])
        sd[which] = np.hypot(np.linalg.norm(loadings @ spread[:, 0], axis=2), sigma)
    return centre, sd


def _integrated(history: Design, new: Design, draws: Draws, z: Floats) -> Floats:
    effects = history.n_effects
    # Many draws are averaged afterwards, with a larger Monte Carlo error than this.
    tolerance = (1e-7, 1e-6, 1e-5)[effects - 1] if len(draws) == 1 else 1e-3
    values = np.full((len(draws), len(new.y), len(z) or 2), np.nan)
    accurate = np.ones(values.shape[:2], dtype=bool)
    rows = np.empty((len(history.y), ROW_COLUMNS)), np.empty((len(new.y), ROW_COLUMNS))
    scratch = (*rows, make_table(), make_space(effects))
    for which, part in batches(draws, len(new.y) * 10**effects):
        past, later = (
            (np.array(each.y), part.beta @ each.x.T, padded(each.z), np.array(each.level))
            for each in (history, new)
        )
        roots, curves = padded(part.random_root(), 2), sigma_curves(history.sigma, part.theta)
        results = values[which], accurate[which]
        forecast_all(past, later, roots, curves, z, tolerance, *scratch, *results)
        values[which], accurate[which] = results
    warn_if_inaccurate(accurate, "forecasts")
    return values
