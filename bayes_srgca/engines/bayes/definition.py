"""The priors around `core.density`. A `Builder` makes them a PyMC model, a tape or a prior draw."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.curves import LINKS
from bayes_srgca.core.density import normal_log_density
from bayes_srgca.core.families import NORMAL
from bayes_srgca.core.processes import PROCESS_CURVES
from bayes_srgca.core.steps import step_log_density
from bayes_srgca.engines.bayes import subjects
from bayes_srgca.engines.bayes.approximation import Held
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.observations import log_likelihood
from bayes_srgca.engines.bayes.plan import Plan
from bayes_srgca.engines.bayes.spurts import with_spurts
from bayes_srgca.engines.bayes.subjects import Matrix
from bayes_srgca.engines.bayes.variables import Variable
from bayes_srgca.splines.shapes import SigmaBasis

Blocks = dict[str, Tensor]


class Builder(density.Splines):
    """Receives the model's variables and factors."""

    @abstractmethod
    def sample(self, variable: Variable, *given: Tensor) -> Tensor:
        """Add a variable with its prior, and return it."""

    @abstractmethod
    def derive(self, name: str, dims: tuple[str, ...], value: Callable[[], Tensor]) -> None:
        """Add a function of the variables to the trace."""

    @abstractmethod
    def penalise(self, name: str, log_density: Tensor) -> None:
        """Multiply the density by a further factor."""

    def sigma_of_mean(self, design: Design, mean: Tensor, theta: Tensor) -> Tensor:
        return sigma_of_mean(self.xp, mean, theta, design.sigma, design.level)


def add_parameters(builder: Builder, plan: Plan) -> tuple[Blocks, list[Matrix]]:
    """Add the priors; return each curve's coefficients, and each term's R on its prior's axes."""
    xp, blocks = builder.xp, Blocks()
    roughness: Tensor = builder.sample(plan.roughness) if plan.roughness else None
    spurts: Tensor = builder.sample(plan.spurts) if plan.spurts else None
    for name, curve in plan.curves.items():
        prior, log_sds = curve.coefficients.prior, []
        if curve.scales:
            log_sds.append(builder.sample(curve.scales) + np.log(prior.typical))
        if len(curve.penalty.rows):
            log_sds.append(curve.penalty.nodes @ roughness)
        if curve.places.any():
            log_sds[-1] = with_spurts(xp, log_sds[-1], curve.places @ spurts)
        given = log_sds + [blocks[other] - centre for other, centre in curve.earlier.items()]
        given = [xp.concatenate(given)] if given else []
        blocks[name] = builder.sample(curve.coefficients, *given)
        if len(curve.penalty.rows):
            standardised = curve.penalty.rows @ blocks[name] * xp.exp(-log_sds[-1])
            terms = normal_log_density(xp, standardised, log_sds[-1])
            total = terms.sum()
            if curve.overlap:
                total = total + curve.overlap.log_factor(xp, *log_sds)
            builder.penalise(f"{name}_smoothness", total)
    return blocks, _add_covariance(builder, plan)


def _add_covariance(builder: Builder, plan: Plan) -> list[Matrix]:
    xp, effects, blocks = builder.xp, plan.effects, plan.design.effect_blocks
    if effects is None:
        return []
    sds, correlations = builder.sample(effects.sds), []
    if effects.correlations:
        drawn = 2 * builder.sample(effects.correlations) - 1
        correlations = [drawn[k] for k in range(effects.correlations.size)]
    remaining = iter(correlations)
    by_term = ([sds[k] for k in range(block.start, block.stop)] for block in blocks)
    roots = [subjects.covariance_root(xp, each, remaining) for each in by_term]

    def root_columns() -> list[Tensor]:
        return [effects.axes[:, at] @ column for at, column in _root_columns(xp, blocks, roots)]

    def covariance() -> Tensor:
        return sum(column[:, None] * column[None, :] for column in root_columns())

    builder.derive("random_sd", ("effect",), lambda: xp.sqrt(sum(c * c for c in root_columns())))
    builder.derive("random_cov", ("effect", "other_effect"), covariance)
    return roots


def _root_columns(xp: Any, blocks: list[slice], roots: list[Matrix]) -> list[tuple[slice, Tensor]]:
    """Return each column of R from the diagonal to the end of its block, and where that lies."""
    return [
        (slice(block.start + j, block.stop), column)
        for block, root in zip(blocks, roots, strict=True)
        for j, column in enumerate(subjects.columns_of(xp, root))
    ]


def adjusted(builder: Builder, plan: Plan, blocks: Blocks) -> Blocks:
    """Return the coefficients at which the chart's likelihood is taken; see `Adjustment`."""
    if plan.adjustment is None:
        return blocks
    centre, matrix, places = plan.adjustment
    moved = matrix @ (builder.xp.concatenate([blocks[name] for name in places]) - centre) + centre
    return {name: moved[place] for name, place in places.items()}


def add_effects(builder: Builder, plan: Plan, beta: Tensor, roots: list[Matrix]) -> Tensor | None:
    """Add the latent effects, and return their sum z·b at each row; None if there are none."""
    xp, effects, offset = builder.xp, plan.effects, None
    if effects is None:
        return None
    for sums in effects.working:
        block, dim = plan.design.effect_blocks[sums.term], plan.level_dim(sums.term)
        zwr = [sums.zwr[:, i] - sums.zwx[:, i] @ (beta - sums.beta) for i in range(len(sums.wz.T))]
        if offset is not None:
            earlier = (xp.add_at(offset * each, sums.level, len(sums.zwr)) for each in sums.wz.T)
            zwr = [total - part for total, part in zip(zwr, earlier, strict=True)]
        found = subjects.latent(xp, builder.sample, roots[sums.term], sums.zwz, zwr, dim)
        if not plan.design.group_effects:
            builder.derive("effects", (dim, "effect"), partial(_in_units, xp, found, effects.axes))
        z = plan.design.z @ effects.axes[:, block]
        own = subjects.dot([each[sums.level] for each in found], list(z.T))
        offset = own if offset is None else offset + own
    return offset


def _in_units(xp: Any, effects: list[Tensor], axes: Floats) -> Tensor:
    return xp.stack([subjects.dot(effects, list(row)) for row in axes], axis=1)


def row_values(builder: Builder, plan: Plan, design: Design) -> dict[str, Tensor]:
    """Add all variables, and return their values at the rows of `design`, the plan's `observed`."""
    xp = builder.xp
    blocks, roots = add_parameters(builder, plan)
    _add_later_stages(builder, plan.design, plan.held, blocks)
    blocks = adjusted(builder, plan, blocks)
    offset = add_effects(builder, plan, blocks["beta"], roots)
    latent = plan.effects.working if plan.effects else []
    integrated = design.n_effects - sum(len(each.wz.T) for each in latent)
    z = design.z if plan.effects is None else design.z @ plan.effects.axes
    columns = _root_columns(xp, design.effect_blocks, roots)[
        : None if design.warped else integrated
    ]
    effects = [builder.at_rows("loading", Columns(z[:, at]), each) for at, each in columns]
    rows = density.row_values(builder, design, blocks, effects, offset)
    rows |= {f"loading_{j}": each for j, each in enumerate(effects[:integrated])}
    return rows | (plan.held.stand_ins or {})


def _add_later_stages(builder: Builder, design: Design, held: Held, blocks: Blocks) -> None:
    """Add the likelihoods of the later stages, each with the earlier ones held at their mode."""
    xp = builder.xp
    if held.chart is not None:
        names = [name for name in design.others if name in PROCESS_CURVES]
        rows = {**held.chart, **density.curve_values(builder, design, blocks, names)}
        builder.penalise("process", log_likelihood(xp, replace(design, family=NORMAL), rows).sum())
    if held.steps is not None:
        errors, share, weight = held.steps
        tails = xp.exp(blocks["steps"][0]) * share
        builder.penalise("step_tails", weight @ step_log_density(xp, errors, tails))


def sigma_of_mean(xp: Any, mean: Tensor, theta: Tensor, basis: SigmaBasis, level: Any) -> Tensor:
    """Return σ for each row: contract the basis with θ, and evaluate the polynomials."""
    coef = basis.pieces.coef
    pieces = np.kron(np.eye(basis.levels), coef.reshape(math.prod(coef.shape[:2]), -1))
    polynomials = (pieces @ theta).reshape((basis.levels * len(coef), coef.shape[1]))
    linear = xp.piecewise(mean, polynomials, basis.pieces.breaks, level * len(coef))
    return LINKS[basis.link].outer(xp, linear)
