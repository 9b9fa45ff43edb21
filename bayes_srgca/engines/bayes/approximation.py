"""A rough normal approximation of the posterior.

It chooses the sampler's coordinates and starting point, so it changes how fast the chains mix.
Only what is `Held` or adjusted bears on what they converge to.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.algebra import inverse_root
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.density import SITE_CURVES
from bayes_srgca.core.parameters import Draws, PointFit
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues
from bayes_srgca.engines.bayes.coordinates import Quadratic
from bayes_srgca.engines.bayes.observations import held_stand_ins
from bayes_srgca.engines.bayes.priors import CurvePrior
from bayes_srgca.engines.bayes.working import LevelSums, level_sums
from bayes_srgca.engines.irls.rounds import irls_applies
from bayes_srgca.engines.ml import sandwich, stages
from bayes_srgca.engines.ml.fit import find_mode
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.steps import last_stage, observed_steps

# A round can at most halve σ, and the floor is 13.3 halvings below the pilot.
_ROUNDS = 14
# The quadrature's tolerance for the gradient, which only centres the coordinates.
_GRADIENT_TOLERANCE = 1e-2
# A smaller eigenvalue of an information matrix with a unit diagonal is rounding error.
_MIN_EIGENVALUE = 1e-13


class Held(NamedTuple):
    """What is taken from the mode: a staged `chart`'s rows, `observed_steps`, `held_stand_ins`."""

    chart: dict[str, Floats] | None = None
    steps: tuple[Floats, Floats, Floats] | None = None
    stand_ins: dict[str, Floats] | None = None


class CurveLikelihood(NamedTuple):
    """A curve's likelihood, given the curves whose modes are in `earlier`."""

    quadratic: Quadratic
    earlier: dict[str, Floats]


class Approximation(NamedTuple):
    """The likelihood of each curve's coefficients, and working values of the other parameters.

    The curves are in the order in which they are sampled. The random effects are on the axes
    that their prior is stated for.
    """

    likelihoods: dict[str, CurveLikelihood]
    roughness: Floats
    effect_cov: Floats
    sums: list[LevelSums]
    adjustment: sandwich.Adjustment | None = None
    held: Held = Held()


def approximate(
    design: Design, pilot: PointFit, priors: dict[str, CurvePrior], axes: Floats
) -> Approximation:
    """Approximate the posterior, where the effects' columns are ``z @ axes``."""
    if not irls_applies(design):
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
    adjustment = sandwich.adjustment(design, mode) if sandwich.is_adjusted(design) else None
    likelihoods: dict[str, CurveLikelihood] = {}
    for stage, objective in enumerate(stages.objectives(design, mode)):
        likelihoods |= _likelihoods(objective, mode, None if stage else adjustment)
    for name, (centre, sd) in last_stage(design, mode).items():
        quadratic = Quadratic(np.array([[1 / sd]]), np.array([centre]), np.zeros(1))
        likelihoods[name] = CurveLikelihood(quadratic, {})

    values = RowValues(stages.chart_design(design), mode)
    normal = stand_ins(values)
    covariance = normal.covariance
    if design.index == "conditional":
        sigma = design.sigma_at(mode.theta, design.fitted_index(fit.beta, fit.effects))
        covariance = replace(covariance, sigma=sigma)
    working = level_sums(design, covariance, normal.residual[0], axes, fit.beta)
    roughness = fit.others.get("roughness", np.empty(0))
    cov = to_axes @ fit.random_cov @ to_axes.T
    held = Held(
        _held_chart(design, mode) if design.staged else None,
        observed_steps(design, mode) if "steps" in design.others else None,
        held_stand_ins(values, normal) if sandwich.holds_stand_ins(design) else None,
    )
    return Approximation(likelihoods, roughness, cov, working, adjustment, held)


def _held_chart(design: Design, mode: Draws) -> dict[str, Floats]:
    values, weight = RowValues(design, mode), design.observations.weight
    residual, noise, *_ = stand_ins(values)
    rows = {"y": residual[0], "median": np.zeros(len(design.y)), "sigma": values.sigma[0]}
    rows |= {f"loading_{j}": each for j, each in enumerate(values.loadings[0].T)}
    rows |= ({} if noise is None else {"noise": noise[0]}) | (
        {} if weight is None else {"weight": weight}
    )
    return rows


def _likelihoods(
    objective: Objective, mode: Draws, adjustment: sandwich.Adjustment | None
) -> dict[str, CurveLikelihood]:
    """Return each curve's likelihood given the earlier curves, with the later integrated out.

    The sites come first: their mean shift is confounded with the median, up to their prior SD.
    """
    x, size = objective.pack(mode), objective.places["root"].start
    to_vector = (
        np.linalg.inv(objective.to_coefficients) if "beta" in objective.curves else np.eye(size)
    )
    weak_precision = objective.weak_prior.precision[:size, :size]
    root = objective.penalty_root(objective.roughness(mode))[:, :size] @ to_vector
    prior = to_vector.T @ weak_precision @ to_vector + root.T @ root
    prior_slope = weak_precision @ (x - objective.weak_prior.centre)[:size]
    gradient = (objective.evaluate(x, _GRADIENT_TOLERANCE)[1][:size] + prior_slope) @ to_vector
    information = (
        to_vector.T @ (objective.information(x)[:size, :size] - weak_precision) @ to_vector
    )
    if adjustment:
        matrix = adjustment.matrix
        information, gradient = matrix.T @ information @ matrix, gradient @ matrix
    names = sorted(objective.curves, key=lambda name: name not in SITE_CURVES)
    entries = {name: np.arange(size)[objective.places[name]] for name in names}
    found = {}
    for at in reversed(range(len(names))):
        earlier = {name: mode.blocks[name][0] for name in names[:at]}
        current, before = (
            entries[names[at]],
            np.concatenate([[], *map(entries.get, earlier)]).astype(int),
        )
        curvature, shared = (
            information[np.ix_(current, current)],
            information[np.ix_(current, before)],
        )
        slopes = np.column_stack([gradient[current], -shared])
        found[names[at]] = CurveLikelihood(
            _quadratic(curvature, slopes, mode.blocks[names[at]][0]), earlier
        )
        explained = inverse_root(curvature + prior[np.ix_(current, current)]) @ shared
        information[np.ix_(before, before)] -= explained.T @ explained
    return {name: found[name] for name in names}


def _quadratic(information: Floats, slopes: Floats, centre: Floats) -> Quadratic:
    """The first column of `slopes` is the gradient, and the rest its slopes in earlier curves."""
    unit = np.sqrt(np.maximum(np.diag(information), 0.0))
    unit[unit == 0] = 1.0
    values, vectors = np.linalg.eigh(information / np.outer(unit, unit))
    kept = values > _MIN_EIGENVALUE
    roots, vectors = np.sqrt(values[kept])[:, None], vectors[:, kept].T
    targets = vectors @ (slopes / unit[:, None]) / roots
    return Quadratic(roots * vectors * unit, centre, targets[:, 0], targets[:, 1:])


def _by_reweighting(
    design: Design, pilot: PointFit, priors: dict[str, CurvePrior], axes: Floats
) -> Approximation:
    """Alternate weighted least squares for β with an EM step for B and a scoring step for θ.

    This uses the priors, and unlike the maximum never has a spike in σ. The paper's σ has no
    penalty, and mixes worse from `_at_the_mode`, with more divergences beside a lone point.
    """
    x, z, subject, to_axes = design.x, design.z @ axes, design.subject, np.linalg.inv(axes)
    sigma = np.full(len(x), max(pilot.theta[0], design.sigma_floor))
    ridge = np.eye(design.n_effects) * sigma[0] ** 2 / len(x)  # the pilot's B may be singular
    cov = to_axes @ pilot.random_cov @ to_axes.T + 4 * ridge
    beta, lower = pilot.beta, design.theta_lower
    beta_prior, theta_prior = prior_quadratic(priors["beta"]), prior_quadratic(priors["theta"])

    for _ in range(_ROUNDS):
        columns = np.column_stack([x, design.y - x @ beta])
        wz = z / sigma[:, None] ** 2
        zwz, zwc = (_subject_sums(wz, each, design) for each in (z, columns))
        sums = LevelSums(zwz, zwc[..., :-1], zwc[..., -1], beta, 0, subject, wz)
        effect_var = np.linalg.inv(np.linalg.inv(cov) + zwz)
        effects = effect_var @ zwc
        within = columns - np.einsum("nq,nqp->np", z, effects[subject])
        between = np.linalg.solve(np.linalg.cholesky(cov), effects).reshape(-1, columns.shape[1])
        of_beta = _reduced(np.vstack([within / sigma[:, None], between]), beta)
        rows = np.vstack([of_beta.about(beta), beta_prior.about(beta)])
        step, beta_root = _bounded_step(rows, -beta, design.nonnegative)
        beta, combine = beta + step, np.append(-step, 1.0)

        # Expected squared errors: adding the fitted mean's variance keeps σ from collapsing onto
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

    likelihoods = {"beta": CurveLikelihood(of_beta, {}), "theta": CurveLikelihood(of_theta, {})}
    return Approximation(likelihoods, np.empty(0), cov, [sums])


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
