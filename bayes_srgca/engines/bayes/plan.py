"""A design's variables, each with its prior and its coordinates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design, Labels
from bayes_srgca.core.curves import ROUGHNESS_SCALE, Penalty, penalty_rows
from bayes_srgca.core.parameters import PointFit
from bayes_srgca.engines.bayes.approximation import (
    Approximation,
    CurveLikelihood,
    Held,
    approximate,
    prior_quadratic,
)
from bayes_srgca.engines.bayes.coordinates import Coordinates, LearntScales, Quadratic
from bayes_srgca.engines.bayes.overlap import Overlap
from bayes_srgca.engines.bayes.priors import (
    LKJ_SHAPE,
    ONE_SIDED_MEDIAN,
    ONE_SIDED_WIDTH,
    CurvePrior,
    Priors,
    curve_priors,
    effect_prior,
    one_sided,
)
from bayes_srgca.engines.bayes.spurts import spurt_prior
from bayes_srgca.engines.bayes.subjects import pairs
from bayes_srgca.engines.bayes.turns import Turning
from bayes_srgca.engines.bayes.variables import (
    Coefficients,
    Correlated,
    Roughness,
    SharedScales,
    SymmetricBetas,
)
from bayes_srgca.engines.bayes.working import LevelSums
from bayes_srgca.engines.ml.sandwich import Adjustment, holds_stand_ins
from bayes_srgca.engines.ml.stages import chart_design
from bayes_srgca.engines.quadrature import needs_quadrature

_START_MARGIN = 1.5  # the start of a log scale, above the log of a coefficient that the data need
# The share of `SharedScales`'s stretch that a random walk's scales get. More mixes worse on small
# tables, and less takes more steps on large ones.
_WALK_STRETCH = 0.75
# The log roughness at which sampling from the prior starts; near the prior's median.
_PRIOR_START = -2.0
# The likelihood of a curve that saturates levels off towards low values. So its curvature at the
# mode overstates how firmly it holds a rough curve, and the coordinates take a share of its root.
# The posterior of the curve's level has a long lower tail, which a bend shortens.
_SATURATED_FIRMNESS, _SATURATED_BEND = 0.6, -0.5


class CurvePlan(NamedTuple):
    """One curve's variables, and its penalties as one, with nodes in all of ``roughness``.

    The penalty's log SDs gain ``places @ spurts``. The coordinates follow the `earlier` curves'
    moves from these modes.
    """

    coefficients: Coefficients
    scales: SharedScales | None
    places: Floats
    penalty: Penalty
    overlap: Overlap | None
    earlier: dict[str, Floats]


class EffectsPlan(NamedTuple):
    """The variables of B for the columns ``z @ axes``; `working` has the terms that are latent."""

    axes: Floats
    sds: Coefficients
    correlations: SymmetricBetas | None
    working: list[LevelSums]


@dataclass(frozen=True, eq=False)
class Plan:
    """All that `definition` needs."""

    design: Design
    curves: dict[str, CurvePlan]
    roughness: Roughness | None
    spurts: Correlated | None
    effects: EffectsPlan | None
    adjustment: Adjustment | None
    held: Held

    @cached_property
    def observed(self) -> Design:
        """The design whose likelihood is that of y: the first stage's, if there are two."""
        return chart_design(self.design)

    @cached_property
    def _sizes(self) -> dict[str, int]:
        variables: list[Any] = [self.roughness, self.spurts]
        variables += [each for curve in self.curves.values() for each in curve[:2]]
        variables += [self.effects.sds, self.effects.correlations] if self.effects else []
        return {each.dim: each.size for each in variables if each}

    @property
    def size(self) -> int:
        """The number of the sampler's coordinates, without those of latent effects."""
        return sum(self._sizes.values())

    @property
    def latent_size(self) -> int:
        """The number of latent effects."""
        return sum(each.zwr.size for each in self.effects.working) if self.effects else 0

    def level_dim(self, term: int) -> str:
        """Return the name of the dimension along the levels of a random term."""
        number = term + 1 - len(self.design.effect_blocks) + len(self.design.group_effects)
        return f"group{number}" if number else "subject"

    def coords(self, labels: Labels) -> dict[str, Any]:
        """Return the labels along each dimension of the variables."""
        latent = self.effects.working if self.effects else []
        sizes = self._sizes | {self.level_dim(each.term): len(each.zwr) for each in latent}
        return {dim: np.arange(size) for dim, size in sizes.items()} | coords_of(labels)


def coords_of(labels: Labels) -> dict[str, Any]:
    """Return the labels along each dimension that has any."""
    coords = {dim_of(name): list(terms) for name, terms in labels.others.items()}
    coords["coefficient"] = list(labels.coefficients)
    if names := list(labels.effects):
        coords |= {"effect": names, "other_effect": names, "subject": list(labels.subjects)}
    terms = labels.terms or [0] * len(names)
    if within := [(i, j) for i, j in pairs(len(names)) if terms[i] == terms[j]]:
        coords["effect_pair"] = [f"{names[j]}, {names[i]}" for i, j in within]
    return coords


def dim_of(block: str) -> str:
    """Return the name of the dimension along a block of coefficients."""
    return {"beta": "coefficient", "theta": "basis"}.get(block, f"{block}_term")


def _needs_latent(design: Design) -> bool:
    exact = needs_quadrature(chart_design(design).without_groups()) and not holds_stand_ins(design)
    return design.index == "conditional" or exact


def make_plan(
    design: Design,
    pilot: PointFit,
    priors: Priors,
    factor: float = 1.0,
    observed: bool = True,
    latent: bool = False,
) -> Plan:
    """Plan the posterior, or the prior if not `observed`, with every scale times `factor`.

    If `latent`, the effects are variables even where they could be integrated out.
    """
    resolved = curve_priors(priors, design, pilot, factor)
    axes, sd_prior = effect_prior(priors, design, factor)
    approximation = approximate(design, pilot, resolved, axes) if observed else None

    penalties = [each for curve in design.curves.values() for each in curve.penalties]
    nodes = block_diag(np.empty((0, 0)), *(each.nodes for each in penalties))
    start = approximation.roughness if approximation else np.full(nodes.shape[1], _PRIOR_START)
    curves, used, (places, root) = {}, 0, spurt_prior(design)
    for name, prior in resolved.items():
        rows = penalty_rows(design.curves[name].penalties, len(prior.lower))
        penalty = Penalty(rows, nodes[used : (used := used + len(rows))])
        likelihood = approximation.likelihoods[name] if approximation else None
        smoothness = places[name], penalty, penalty.nodes @ start
        curves[name] = _curve_plan(design, name, prior, likelihood, *smoothness)
    curves = {
        name: curves[name] for name in (approximation.likelihoods if approximation else curves)
    }
    roughness = _roughness(design, resolved, start, approximation, factor) if penalties else None
    effects = (
        _effects_plan(design, axes, sd_prior, approximation, latent) if design.n_effects else None
    )
    stages = (approximation.adjustment, approximation.held) if approximation else (None, Held())
    spurts = Correlated("spurt", "spurt_place", len(root), root) if len(root) else None
    return Plan(design, curves, roughness, spurts, effects, *stages)


def _roughness(
    design: Design,
    priors: dict[str, CurvePrior],
    start: Floats,
    approximation: Approximation | None,
    factor: float,
) -> Roughness:
    counts, factors, widths, df, walks, used = [], [], [], [], [], 0
    for name, curve in design.curves.items():
        for penalty in curve.penalties:
            counts.append(penalty.nodes.shape[1])
            sided = one_sided(curve, penalty)
            median = ONE_SIDED_MEDIAN if sided else 1.0
            factors.append(factor * median * penalty.scale / ROUGHNESS_SCALE)
            widths.append(ONE_SIDED_WIDTH if sided else 1.0)
            sds = np.exp(penalty.nodes @ start[used : (used := used + counts[-1])])
            # At the mode, the penalty's sum of squares is about the degrees of freedom under it.
            mode = approximation.likelihoods[name].quadratic.centre if approximation else None
            df.append(0.0 if mode is None else np.square(penalty.rows @ mode / sds).sum())
            walks.append(penalty.touched[:, priors[name].shared].any())
    by_penalty = map(np.array, (counts, factors, widths, df, walks))
    return Roughness("roughness", "roughness_term", len(start), start, *by_penalty)


def _curve_plan(
    design: Design,
    name: str,
    prior: CurvePrior,
    likelihood: CurveLikelihood | None,
    places: Floats,
    penalty: Penalty,
    log_sds: Floats,
) -> CurvePlan:
    size, shared, scales = len(prior.lower), prior.shared, None
    saturates = name in design.family.shapes and design.family.shapes[name].saturates
    turns = design.curves[name].terms.turns
    rows = np.vstack([np.eye(size)[shared], penalty.rows])
    which = np.unique(np.hstack([penalty.nodes, places]), axis=0, return_inverse=True)[1].ravel()
    half_normal, start = np.arange(len(rows)) < len(shared), np.r_[0.0 * shared, log_sds]
    learnt = LearntScales(rows, half_normal, start, np.r_[: len(shared), len(shared) + which])
    parts, earlier = ([likelihood.quadratic], likelihood.earlier) if likelihood else ([], {})
    if saturates and len(penalty.rows):
        parts = [each.scaled(_SATURATED_FIRMNESS) for each in parts]
    bend = _SATURATED_BEND if saturates and likelihood else 0.0
    arguments = [*parts, prior_quadratic(prior)], prior.lower, learnt, bend
    coordinates = Turning(turns, *arguments) if turns else Coordinates(*arguments)
    if len(shared):
        means, sds = coordinates.means[shared], coordinates.sds[shared]
        # The data need a coefficient not at all at two SDs from its bound, and fully at four.
        needed = np.clip((means / sds - 2) / 2, 0, 1)
        start = needed * (np.log(np.maximum(means, sds) / prior.typical) + _START_MARGIN)
        # The scales of a walk move as one, and unequal stretches would bend that ridge.
        needed = np.where(np.repeat(prior.walks, prior.lengths), _WALK_STRETCH * needed, needed)
        dim = f"{name}_shaped"
        scales = SharedScales(
            f"{name}_log_scale", dim, len(shared), prior.scale_root, start, needed
        )
    coefficients = Coefficients(name, dim_of(name), size, prior, coordinates)
    return CurvePlan(coefficients, scales, places, penalty, Overlap.of(prior, penalty), earlier)


def _effects_plan(
    design: Design,
    axes: Floats,
    prior: CurvePrior,
    approximation: Approximation | None,
    latent: bool,
) -> EffectsPlan:
    count, parts = design.n_effects, [prior_quadratic(prior)]
    if approximation:
        sds = np.sqrt(np.maximum(np.diag(approximation.effect_cov), 0.0))
        by_term = sorted(approximation.sums, key=lambda each: each.term)
        weights = [w for each in by_term for w in np.diagonal(each.zwz, axis1=1, axis2=2).T]
        shares = (w / (1 + w * sd**2) for w, sd in zip(weights, sds, strict=True))
        variance_ses = np.array([each @ each / 2 for each in shares]) ** -0.5
        ses = np.sqrt(sds**2 + variance_ses) - sds
        parts.insert(0, Quadratic(np.diag(1 / ses), sds, 0 * sds))
    latent = latent or _needs_latent(design)
    no_scales = LearntScales(np.empty((0, count)), np.empty(0, bool), np.empty(0), np.empty(0, int))
    coordinates = Coordinates(parts, prior.lower, no_scales)
    # LKJ's prior makes the partial correlations independent betas on (−1, 1).
    sizes = [block.stop - block.start for block in design.effect_blocks]
    shapes = np.array([LKJ_SHAPE + (size - 2 - j) / 2 for size in sizes for _, j in pairs(size)])
    # The groups' effects are always latent, and their sums come first.
    working = approximation.sums if approximation else []
    return EffectsPlan(
        axes,
        Coefficients("scaled_sd", "effect", count, prior, coordinates),
        SymmetricBetas("lkj_beta", "effect_pair", len(shapes), shapes) if len(shapes) else None,
        working if latent else working[: len(design.group_effects)],
    )
