"""New responses from the model. This is the one simulator."""

from collections.abc import Callable

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues, covariance_of
from bayes_srgca.core.serial import whitened
from bayes_srgca.core.sites import outside_effects
from bayes_srgca.core.steps import explained, step_errors

Simulator = Callable[[np.random.Generator], Floats]

_MAX_REDRAWS = 1000  # of a subject whose score has no value in the Box-Cox family


def simulate_response(design: Design, draw: Draws, rng: np.random.Generator) -> Floats:
    """Simulate every subject anew from a single draw; shape (rows,), on the model's scale.

    These are the true values, before any censoring or rounding.
    """
    return simulator(design, draw)(rng)


def simulator(design: Design, draw: Draws) -> Simulator:
    """Return `simulate_response` as a function of the generator, with all else prepared once."""
    values = RowValues(design, draw)
    rows = values.errors() | values.margin() | {"total_sd": values.total_sd}

    def sigma_at(offset: Floats) -> Floats:
        return design.sigma_at(draw.theta, values.median + offset)

    def at_sites(rng: np.random.Generator) -> density.Rows:
        """Draw the effects of each added site, and those of an unknown one for each subject."""
        site = design.outside_site
        effects, loadings = outside_effects(design, draw, np.arange(len(site)))
        unit = np.where(site > 0, site, site.max() + 1 + design.subject)
        units, which = np.unique(unit, return_inverse=True)
        v, w, *errors = rng.standard_normal((2 + loadings.shape[2], len(units)))[:, which]
        shift, scale = effects.drawn(v, w)
        shift = shift + sum(each * error for each, error in zip(loadings[0].T, errors, strict=True))
        pairs = zip(density.SITE_CURVES, (shift, scale), strict=True)
        return {name: np.where(site < 0, rows[name], each) for name, each in pairs}

    return row_simulator(
        design,
        rows,
        sigma_at if design.index == "conditional" else None,
        at_sites if (design.outside_site >= 0).any() else None,
    )


def row_simulator(
    design: Design,
    rows: density.Rows,
    sigma_at: Callable[[Floats], Floats] | None = None,
    at_sites: Callable[[np.random.Generator], density.Rows] | None = None,
) -> Simulator:
    """Return a simulator, given the model's values (1, rows) as `core.density` names them.

    `sigma_at` gives a σ that follows z·b, and `at_sites` draws the sites' effects.

    Box-Cox has no y for the most extreme scores. A subject that gets one is drawn again, which
    is the distribution that the density describes; NaN stays where that never succeeds.
    """
    covariance, subject = covariance_of(design, density.error_parts(np, rows)), design.subject
    columns, tails = covariance.loadings[0].T, None
    if "steps" in rows:
        sd = np.exp(covariance.innovations(np.zeros(covariance.sigma.shape)).log_sd)
        tails = rows["steps"] * explained(sd, rows["total_sd"])

    def residual(rng: np.random.Generator) -> Floats:
        offset = rows.get("offset", np.zeros(1))
        if tails is not None or covariance.sharing:
            z = rng.standard_normal(covariance.sigma.shape)
            return offset + covariance.coloured(z if tails is None else step_errors(z, tails))
        effects = rng.standard_normal((design.n_subjects, len(columns)))
        for loading, effect in zip(columns, effects.T, strict=True):
            offset = offset + loading * effect[subject]
        errors = rng.standard_normal((1, len(subject)))
        if covariance.serial is not None:
            errors = whitened(covariance.serial, errors[..., None], inverse=True)[0][..., 0]
        return offset + (covariance.sigma if sigma_at is None else sigma_at(offset)) * errors

    def attempt(rng: np.random.Generator) -> Floats:
        with_sites = rows if at_sites is None else {**rows, **at_sites(rng)}
        return design.family.drawn(residual(rng), rng, with_sites)[0]

    def within_range(rng: np.random.Generator) -> Floats:
        y = attempt(rng)
        for _ in range(_MAX_REDRAWS):
            outside = (y == 0) | np.isinf(y)
            if not outside.any():
                return y
            y = np.where(np.isin(subject, subject[outside]), attempt(rng), y)
        return np.where((y == 0) | np.isinf(y), np.nan, y)

    return within_range if design.family.positive else attempt
