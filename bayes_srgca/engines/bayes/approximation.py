"""A rough normal approximation of the posterior.

It chooses the sampler's coordinates and starting point, so it changes how fast the chains mix
and never what they converge to.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.serial import whitened
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.engines.bayes.coordinates import Quadratic
from bayes_srgca.engines.bayes.priors import CurvePrior
from bayes_srgca.engines.ml import stages
from bayes_srgca.engines.ml.fit import find_mode
from bayes_srgca.engines.ml.objective import Objective

# A round can at most halve σ, and the floor is ten halvings below the pilot.
_ROUNDS = 14


class SubjectSums(NamedTuple):
    """Each subject's ZᵀWZ, ZᵀWX and ZᵀW(y − X·`beta`), where W is the errors' precision."""

    zwz: Floats
    zwx: Floats
    zwr: Floats
    beta: Floats


class Stages(NamedTuple):
    """What a staged design holds fixed: its first stage's `adjustment`, and the chart's `mode`."""

    adjustment: stages.Adjustment
    mode: RowValues


class Approximation(NamedTuple):
    """The likelihood of each curve's coefficients, and working values of the other parameters.

    The random effects are on the axes that their prior is stated for.
    """

    likelihoods: dict[str, Quadratic]
    roughness: Floats
    effect_cov: Floats
    sums: SubjectSums
    stages: Stages | None = None


def approximate(
    design: Design, pilot: PointFit, priors: dict[str, CurvePrior], axes: Floats
) -> Approximation:
    """Approximate the posterior, where the effects' columns are ``z @ axes``."""
    if design.extended:
        return _at_the_mode(design, axes)
    return _by_reweighting(design, pilot, priors, axes)


def prior_quadratic(prior: CurvePrior) -> Quadratic:
    """Return a normal that is about as wide as `prior` at its widest."""
    bounded = ~prior.free
    sds = prior.scales.copy()
    sds[prior.levels] *= np.exp(2 * prior.level_sds)
    rows = np.vstack([prior.rows, np.diag(1 / sds)[bounded]])
    return Quadratic(rows, prior.centre, np.zeros(len(rows)))


def _at_the_mode(design: Design, axes: Floats) -> Approximation:
    fit = find_mode(design)
    mode, to_axes = fit.draws, np.linalg.inv(axes)
    values = RowValues(design, mode)
    held = Stages(stages.adjustment(design, mode), values) if design.staged else None
    likelihoods: dict[str, Quadratic] = {}
    for stage, objective in enumerate(stages.objectives(design, mode)):
        likelihoods |= _likelihoods(
            objective, mode, held.adjustment if held and not stage else None
        )

    index = design.fitted_index(fit.beta, fit.effects)
    sigma = sigma_draws(design.sigma, mode.theta, index, design.level)[0]
    columns = np.column_stack([design.z @ axes, design.x, values.warp(design.y)[0][0]])
    columns /= sigma[:, None]
    if values.serial is not None:
        columns = whitened(values.serial, columns[None])[0][0]
    count = design.n_effects
    sums = _subject_sums(columns[:, :count], columns, design)
    working = SubjectSums(sums[..., :count], sums[..., count:-1], sums[..., -1], fit.beta)
    roughness = fit.others.get("roughness", np.empty(0))
    cov = to_axes @ fit.random_cov @ to_axes.T
    return Approximation(likelihoods, roughness, cov, working, held)


def _likelihoods(
    objective: Objective, mode: Draws, adjustment: stages.Adjustment | None
) -> dict[str, Quadratic]:
    """Return each curve's likelihood, with all else at the `mode`."""
    x = objective.pack(mode)
    gradient, information = objective.evaluate(x, 1e-2)[1], objective.information(x)
    if "beta" in objective.curves:  # in the vector, β is standardised
        back = np.linalg.inv(objective.to_coefficients)
        gradient = gradient[: len(back)] @ back
        information = back.T @ information[: len(back), : len(back)] @ back
    if adjustment:
        information, gradient = adjustment.information, gradient @ adjustment.matrix
    found = {}
    for name, curve in objective.curves.items():
        own, centre = objective.places[name], mode.blocks[name][0]
        curvature, slope = information[own, own], gradient[own]
        if pull := curve.pull:  # that is part of the prior
            curvature = curvature - pull.precision
            slope = slope + pull.precision @ (centre - pull.centre)
        found[name] = _quadratic(curvature, slope, centre)
    return found


def _quadratic(information: Floats, gradient: Floats, centre: Floats) -> Quadratic:
    unit = np.sqrt(np.maximum(np.diag(information), 0.0))
    unit[unit == 0] = 1.0
    values, vectors = np.linalg.eigh(information / np.outer(unit, unit))
    kept = values > 1e-13
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept].T
    return Quadratic(roots[:, None] * vectors * unit, centre, vectors @ (gradient / unit) / roots)


def _by_reweighting(
    design: Design, pilot: PointFit, priors: dict[str, CurvePrior], axes: Floats
) -> Approximation:
    """Alternate weighted least squares for β with an EM step for B and a scoring step for θ.

    This takes milliseconds, heeds the priors, and unlike the maximum never has a spike in σ.
    """
    x, z, subject, to_axes = design.x, design.z @ axes, design.subject, np.linalg.inv(axes)
    sigma = np.full(len(x), max(pilot.theta[0], design.sigma_floor))
    ridge = np.eye(design.n_effects) * sigma[0] ** 2 / len(x)  # the pilot's B may be singular
    cov = to_axes @ pilot.random_cov @ to_axes.T + 4 * ridge
    beta, lower = pilot.beta, design.theta_lower
    beta_prior, theta_prior = prior_quadratic(priors["beta"]), prior_quadratic(priors["theta"])

    for _ in range(_ROUNDS):
        columns = np.column_stack([x, design.y - x @ beta])
        zwz, zwc = (_subject_sums(z / sigma[:, None] ** 2, each, design) for each in (z, columns))
        sums = SubjectSums(zwz, zwc[..., :-1], zwc[..., -1], beta)
        effect_var = np.linalg.inv(np.linalg.inv(cov) + zwz)
        effects = effect_var @ zwc
        within = columns - np.einsum("nq,nqp->np", z, effects[subject])
        between = np.linalg.solve(np.linalg.cholesky(cov), effects).reshape(-1, columns.shape[1])
        of_beta = _reduced(np.vstack([within / sigma[:, None], between]), beta)
        rows = np.vstack([of_beta.about(beta), beta_prior.about(beta)])
        step, beta_root = _bounded_step(rows, -beta, design.nonnegative)
        beta, combine = beta + step, np.append(-step, 1.0)

        # Expected squared errors: counting the fit's own variance keeps σ from collapsing onto
        # a lone point that the mean passes through.
        errors, means = within @ combine, effects @ combine
        squares = errors**2 + np.einsum("nq,nqr,nr->n", z, effect_var[subject], z)
        squares += np.square(within[:, :-1] @ np.linalg.inv(beta_root)).sum(axis=1)
        cov = means.T @ means / len(means) + effect_var.mean(axis=0) + ridge * 1e-6

        # The information about σ in a row is 2/σ².
        basis = design.sigma(design.index_values(x @ beta, design.y - errors), design.level)
        working = np.column_stack([basis, (sigma + squares / sigma) / 2 - basis @ lower])
        of_theta = _reduced(working * (np.sqrt(2) / sigma[:, None]), lower)
        rows = np.vstack([of_theta.about(lower), theta_prior.about(lower)])
        theta = lower + _bounded_step(rows, 0 * lower, np.isfinite(lower))[0]
        sigma = np.maximum(basis @ theta, sigma / 2)

    return Approximation({"beta": of_beta, "theta": of_theta}, np.empty(0), cov, sums)


def _reduced(rows: Floats, centre: Floats) -> Quadratic:
    """Return the regression of the last column on the others, in as few rows as QR needs."""
    triangle = np.linalg.qr(rows, mode="r")
    return Quadratic(triangle[:, :-1], centre, triangle[:, -1])


def _subject_sums(left: Floats, right: Floats, design: Design) -> Floats:
    """Return each subject's leftᵀ right; shape (subjects, left's columns, right's columns)."""
    return np.add.reduceat(left[:, :, None] * right[:, None, :], design.starts[:-1])


def _bounded_step(rows: Floats, lower: Floats, bounded: Bools) -> tuple[Floats, Floats]:
    """Regress the last column on the others, with some lower bounds; also return the R of QR."""
    triangle = np.linalg.qr(rows, mode="r")
    root, target = triangle[:-1, :-1], triangle[:-1, -1]
    origin, norms = np.where(bounded, lower, 0.0), np.linalg.norm(root, axis=0)
    unit = root / norms
    # A free coefficient is the difference of two non-negative ones.
    parts, _ = nnls(np.hstack([unit, -unit[:, ~bounded]]), target - root @ origin, maxiter=10_000)
    step = parts[: len(norms)]
    step[~bounded] -= parts[len(norms) :]
    return origin + step / norms, root
