"""The penalised log-likelihood as a function of one vector.

The vector holds each curve's coefficients and then R, with B = R Rᵀ. R has a full block for each
random term and no constraint, so a singular B is an interior point like any other. β and R are
those of columns freed of their units and origins.

The rows may barely reach a column of σ's basis, and its θ is then one residual divided by almost
nothing. So, without a log link, a penalty holds each θ near a ceiling. Below it there is none.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import inverse_root, standard_axes
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.curves import WeakPrior, penalty_rows
from bayes_srgca.core.density import Rows
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.processes import PROCESS_CURVES
from bayes_srgca.engines.likelihood import UNCHECKED, quadrature_tolerance
from bayes_srgca.engines.ml.derivatives import Derivatives
from bayes_srgca.engines.quadrature import node_count

_CEILING_SD = 0.1  # the SD of the ceiling's penalty, as a share of the ceiling
#: Rows, and rows times the nodes of an integral, that are worked on at a time.
_BLOCK_ROWS, _BLOCK_NODES = 10_000, 200_000
# This share of the information's diagonal is added to it, so that it can be factorised.
_RIDGE = 1e-10
# Added to θ's information, over (Σθ)², so that the θ of a column that no row reaches stays put.
_THETA_RIDGE = 1e-3
_DIFFERENCE_STEP = 0.01  # in standard errors
#: The curves that REML integrates out.
_LOCATIONS = ("beta", "site_shift")


class Objective:
    """One design's likelihood, with its weak priors, and the rows of its roughness penalties.

    Parameters
    ----------
    design : Design
    ceiling : array, optional
        For θ.
    chart : Draws, optional
        One draw, at which everything but the process is held. The vector then has only that.

    Attributes
    ----------
    curves : dict of Curve
        Those in the vector.
    places : dict of slice
        Where each of them, and ``root``, lies in the vector.
    to_coefficients : square array
        The map from the vector, without R, to the curves' coefficients in the data's units.
    lower : array
    weak_prior : WeakPrior
        The weak priors, on the vector.
    differences, nodes : arrays
        Every `Penalty`'s rows, on the vector, and their weights on the block ``roughness``.
    node_counts : list of int
        The number of nodes of each penalty.
    prior_roughness : array
        The log of each node's prior median.
    """

    def __init__(
        self, design: Design, ceiling: Floats | None = None, chart: Draws | None = None
    ) -> None:
        self.design, self._chart = design, chart
        self.curves = {n: c for n, c in design.curves.items() if not chart or n in PROCESS_CURVES}
        to_beta, mean = design.curves["beta"].standardised
        terms = [design.z[:, block] for block in design.effect_blocks]
        self._to_effects = _diagonal([standard_axes(z, np.full(len(z.T), False)) for z in terms])
        self._entries = design.root_entries
        self._blocks = design.subject_blocks(min(_BLOCK_ROWS, _BLOCK_NODES // node_count(design)))
        self._means = [mean[rows] for rows in self._blocks]
        standard = replace(design, z=design.z @ self._to_effects) if design.n_effects else design
        self._parts = [standard]
        if len(self._blocks) > 1:
            self._parts = [standard.take_rows(rows) for rows in self._blocks]
        self._information: Floats | None = None
        self._latest: tuple[Floats, list[Derivatives]] | None = None
        self._held: dict[str, Floats] = {}
        if chart:
            self._held = {n: chart.blocks[n] for n in design.curves if n not in self.curves}
            self._held["root"] = self._root(chart, 0.0)[None]

        lower = {name: curve.lower for name, curve in self.curves.items()}
        axes = {name: np.eye(len(each)) for name, each in lower.items()}
        if not chart:
            # The standardised coefficients with a sign come last, each a multiple of one β.
            lower["beta"], axes["beta"] = np.sort(lower["beta"]), to_beta
            if design.sigma.link == "log" and design.sigma_floor:
                floor = np.log(design.sigma_floor)
                lower["theta"] = np.where(design.theta_anchors, floor, lower["theta"])
        lower["root"] = np.full(0 if chart else self._entries.sum(), -np.inf)
        self.places, self.lower = _places(lower), np.concatenate(list(lower.values()))
        self.to_coefficients = _diagonal(axes.values())

        rows, centres, precisions = [], [], []
        for curve, to in zip(self.curves.values(), axes.values(), strict=True):
            centre, precision = curve.weak_prior or (np.zeros(len(to)), 0 * to)
            rows.append(penalty_rows(curve.penalties, len(to)) @ to)
            centres.append(centre)  # β's is zero on any axes
            precisions.append(to.T @ precision @ to)
        roots = np.zeros(len(lower["root"]))
        self.differences = _diagonal([*rows, np.empty((0, len(roots)))])
        precision = _diagonal([*precisions, np.diag(roots)])
        self.weak_prior = WeakPrior(np.concatenate([*centres, roots]), precision)
        penalties = [penalty for curve in self.curves.values() for penalty in curve.penalties]
        self.nodes = _diagonal([each.nodes for each in penalties])
        self.node_counts = [each.nodes.shape[1] for each in penalties]
        self.prior_roughness = np.log([each.scale for each in penalties]).repeat(self.node_counts)
        self._ceiling = np.full(len(self.lower), np.inf)
        if ceiling is not None and design.sigma.link == "identity":
            self._ceiling[self.places["theta"]] = ceiling
        self._ceiling_precision = 1 / (_CEILING_SD * self._ceiling) ** 2

    def pack(self, draw: Draws, least_sd: float = 0.0) -> Floats:
        """Return a draw's vector, with R lower triangular and at least `least_sd` on each axis."""
        coefficients = np.concatenate([draw.blocks[name][0] for name in self.curves])
        vector = np.linalg.solve(self.to_coefficients, coefficients)
        vector = vector if self._chart else np.append(vector, self._root(draw, least_sd))
        return np.maximum(vector, self.lower)

    def roughness(self, draw: Draws) -> Floats:
        """Return this objective's part of a draw's roughness; a typical one if it has none."""
        count = sum(self.node_counts)
        values = draw.others.get("roughness", self.prior_roughness[None])[0]
        return values[len(values) - count :] if self._chart else values[:count]

    def unpack(self, vectors: Floats, roughness: Floats) -> Draws:
        """Return draws in the data's units, given a row of `vectors` and `roughness` for each."""
        standard, _ = self._standard(vectors)
        cov = self._to_effects @ standard.random_cov @ self._to_effects.T
        learnt = {"roughness": roughness} if roughness.size else {}
        cov = (cov + cov.transpose(0, 2, 1)) / 2
        return Draws(standard.beta, standard.theta, cov, {**standard.others, **learnt})

    def gradient_squares(self, x: Floats, y: Floats | None = None) -> Floats:
        """Return Σ g gᵀ over the subjects' gradients g, for the data or for true values `y`."""
        if y is None:
            return reduce(np.add, (each.gradient_squares() for each in self._derivatives(x)))
        observations = self.design.observations.like(y)
        parts = (
            p.with_observations(observations[r])
            for p, r in zip(self._parts, self._blocks, strict=True)
        )
        return reduce(np.add, (each.gradient_squares() for each in self._at(x, parts)))

    def survey_variance(self, x: Floats) -> Floats:
        """Return the variance of the gradient under the survey's design."""
        survey = self.design.observations.survey
        assert survey is not None
        parts = list(zip(self._derivatives(x), self._blocks, strict=True))
        if survey.clustered:
            count = len(survey.stratum)
            totals = sum(each.group_gradients(survey.cluster[rows], count) for each, rows in parts)
            deviations = survey.deviations(np.asarray(totals))
            return deviations.T @ deviations
        # The same, without a row of totals for each subject. One alone in its stratum is taken
        # about zero.
        sizes, stratum = survey.sizes, survey.stratum[survey.cluster]
        factors = sizes / np.maximum(sizes - 1, 1)
        squares = sum(each.gradient_squares(factors[stratum[rows]]) for each, rows in parts)
        totals = sum(each.group_gradients(stratum[rows], len(sizes)) for each, rows in parts)
        return squares - np.transpose(totals) * ((sizes > 1) * factors / sizes) @ totals

    def weighted_variance(self, x: Floats) -> Floats:
        """Return the variance that the gradient would have if the subjects were independent."""
        return reduce(np.add, (part.information(power=2) for part in self._derivatives(x)))

    def evaluate(self, x: Floats, tolerance: float | None = None) -> tuple[float, Floats]:
        """Return the value and gradient without the roughness penalty; −∞ outside the model."""
        tolerance = tolerance or quadrature_tolerance(self.design, draws=1)
        prior_slope = self.weak_prior.precision @ (x - self.weak_prior.centre)
        excess = np.maximum(x - self._ceiling, 0.0)
        value = (
            -(prior_slope @ (x - self.weak_prior.centre) + self._ceiling_precision @ excess**2) / 2
        )
        gradient = -prior_slope - self._ceiling_precision * excess
        with np.errstate(all="ignore"):  # a trial step may overflow, or leave the family's range
            for part in self._derivatives(x):
                loglik, slope = part.gradient(tolerance)
                value, gradient = value + loglik, gradient + slope
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(len(x))
        return float(value), gradient

    def information(self, x: Floats) -> Floats:
        """Return a positive semi-definite stand-in for minus the Hessian of `evaluate`."""
        parts = self._derivatives(x)
        if self._information is None:
            self._information = reduce(np.add, (part.information() for part in parts))
        matrix = self._information
        ridge = _RIDGE * np.diagonal(matrix) + self._ceiling_precision * (x > self._ceiling)
        if self.design.sigma.link == "identity" and (theta_at := self.places.get("theta")):
            ridge[theta_at] += _THETA_RIDGE / x[theta_at].sum() ** 2
        return matrix + self.weak_prior.precision + np.diag(ridge)

    def curvatures(self, x: Floats, axes: Floats) -> tuple[Floats, Floats]:
        """Return minus the log-likelihood's Hessian along `axes`, whose rows are about an SE long.

        The second result is the same with the intervals' stand-ins held as they are at `x`. The
        axes are lower triangular, so the steps still span them where a bound of σ cuts one short.
        """
        points, theta = x + _DIFFERENCE_STEP * axes, self.places["theta"]
        points[:, theta] = np.maximum(points[:, theta], self.lower[theta])
        to_axes = axes[:, : len(axes)] @ np.linalg.inv((points - x)[:, : len(axes)])

        def curvature(held: list[Rows]) -> Floats:
            parts = (self._at(at, self._parts, held) for at in [x, *points])
            slopes = np.array([sum(p.gradient(UNCHECKED)[1] for p in each) for each in parts])
            found = to_axes @ (slopes[0] - slopes[1:]) @ axes.T
            return (found + found.T) / 2

        # The stand-ins' own likelihood stays smooth where a tiny σ defeats the quadrature.
        anew: list[Rows] = [{}] * len(self._parts)
        return curvature(anew), curvature([p.stand_ins for p in self._at(x, self._parts, anew)])

    def reml_gradient(self, x: Floats, curvature: Floats) -> Floats:
        """Return what integrating β and the sites' shifts out adds to the gradient of a learnt σ.

        Without it a flexible median passes through a lone point, and σ then falls to zero there.
        It bears on all of a subject's covariance: on σ alone, it would widen the chart for nothing,
        as the process can keep the steps as they were.
        """
        if self._chart or not (self.design.sigma.link == "log" or self.design.has_sites):
            return np.zeros(len(x))
        entries = {n: np.arange(len(x))[self.places[n]] for n in _LOCATIONS if n in self.curves}
        root = inverse_root(curvature[np.ix_(*[np.concatenate(list(entries.values()))] * 2)])
        return reduce(np.add, (p.reml_slopes(root, _places(entries)) for p in self._derivatives(x)))

    def penalty_root(self, roughness: Floats) -> Floats:
        """Return the matrix that turns the vector into standard normal differences."""
        return self.differences * np.exp(-self.nodes @ roughness)[:, None]

    def _root(self, draw: Draws, least_sd: float) -> Floats:
        terms = self.design.effect_blocks
        root = np.linalg.solve(self._to_effects, draw.random_root(terms)[0])
        for term in terms:
            axes, sds, _ = np.linalg.svd(root[term, term])
            root[term, term] = np.linalg.qr((axes * np.maximum(sds, least_sd)).T, mode="r")
        return root[self._entries]

    def _standard(self, vectors: Floats) -> tuple[Draws, Floats]:
        size = len(self.to_coefficients)
        values = np.hstack([vectors[:, :size] @ self.to_coefficients.T, vectors[:, size:]])
        blocks = {name: np.array(values[:, place]) for name, place in self.places.items()}
        blocks |= {name: each.repeat(len(vectors), axis=0) for name, each in self._held.items()}
        root = np.zeros((len(vectors), *self._entries.shape))
        root.transpose(0, 2, 1)[:, self._entries] = blocks.pop("root")
        return Draws.of(blocks | {"random_cov": root @ root.transpose(0, 2, 1)}), root

    def _derivatives(self, x: Floats) -> list[Derivatives]:
        """Return each part's at `x`; the value and the information there both ask for them."""
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._latest = self._information = None  # frees the memory first
            self._latest = x.copy(), list(self._at(x, self._parts))
        return self._latest[1]

    def _at(
        self, x: Floats, parts: Iterable[Design], stand_ins: list[Rows] | None = None
    ) -> Iterator[Derivatives]:
        draw, root = self._standard(x[None])
        for k, (part, mean) in enumerate(zip(parts, self._means, strict=True)):
            yield Derivatives(
                part, draw, root[0], self._held, mean, stand_ins[k] if stand_ins else None
            )


def _places(parts: dict[str, Any]) -> dict[str, slice]:
    ends = pairwise(accumulate(map(len, parts.values()), initial=0))
    return {name: slice(*pair) for name, pair in zip(parts, ends, strict=True)}


def _diagonal(blocks: Collection[Floats]) -> Floats:
    """Do SciPy's ``block_diag``, whose overhead would show in a bootstrap."""
    corners = np.cumsum([(0, 0), *(each.shape for each in blocks)], axis=0)
    matrix = np.zeros(corners[-1])
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        matrix[top:bottom, left:right] = block
    return matrix
