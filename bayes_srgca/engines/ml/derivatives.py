"""The gradient and information of `core.density`, with R in place of B = R Rᵀ.

The density runs on arrays that carry their slopes. Their variables are the rows' linear predictors,
one for each curve and for each column of R, so one product with its columns does the rest.

The log-likelihood is Σ (ℓ − ε²/2), where ε is a row's standardised error of prediction and
ℓ = log(dε/dy). By Stein's identity its expected information is that of Σ (∇ε ∇εᵀ + ∇ℓ ∇ℓᵀ). That
holds for any family and covariance, and the sum is never indefinite. An interval's log probability
is concave in the scores of its ends, and its curvature there takes the place of those two terms.
"""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.covariance import CovarianceGradient
from bayes_srgca.core.density import Rows
from bayes_srgca.core.dual import Dual, chained, values_of, variables
from bayes_srgca.core.intervals import curvature_root
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues, covariance_of
from bayes_srgca.core.serial import stacked
from bayes_srgca.core.sigma import sigma_and_slope_draws
from bayes_srgca.engines.likelihood import UNCHECKED, effect_means
from bayes_srgca.engines.quadrature import (
    by_quadrature,
    has_stand_ins,
    needs_quadrature,
    normal_rows,
)
from bayes_srgca.integrals import subject_gradient

_STEP = 1e-6  # of a difference through the filter, in SDs
#: Under the conditional index θ moves σ anew at each node, so each θ has slopes of its own.
_EACH_THETA = "each theta"


class _Linear(density.Splines):
    """Makes a variable of each linear predictor that is not held, and keeps its `jacobians`.

    Arrays are (1, rows).
    """

    xp = np

    def __init__(self) -> None:
        self.jacobians: dict[str, Columns] = {}

    def at_rows(self, name: str, columns: Columns, coefficients: Any) -> Any:
        if not isinstance(coefficients, Dual):
            return columns.times(coefficients)
        (slope,) = coefficients.slopes.values()  # of the link's inner part
        self.jacobians[name] = columns.mixed(np.diagflat(slope)) if np.ndim(slope) else columns
        return Dual(columns.times(coefficients.value), {name: 1.0})

    def sigma_of_mean(self, design: Design, mean: Any, theta: Any) -> Any:
        index = Dual.of(mean).value
        sigma, slope = sigma_and_slope_draws(
            design.sigma, Dual.of(theta).value, index, design.level
        )
        if isinstance(theta, Dual):
            self.jacobians["theta"] = Columns(design.sigma(index[0], design.level))
        by = {"theta": sigma if design.sigma.link == "log" else 1.0, "mean": slope}
        return chained(sigma, by, {"theta": theta, "mean": mean})


class Derivatives:
    """The likelihood of a design near one `draw`, whose B is ``root @ root.T``.

    Results run over the design's curves in order, and then over R's blocks, column by column; the
    blocks that are `held`, with R as ``root``, are left out. Those for β are in the coefficients
    of the columns `mean`, which span x. Given `stand_ins` take the place of any quadrature: those
    of another draw, or if empty, this one's own.
    """

    def __init__(
        self,
        design: Design,
        draw: Draws,
        root: Floats,
        held: Collection[str] = (),
        mean: Columns | None = None,
        stand_ins: Rows | None = None,
    ) -> None:
        self._design, self._draw, self._with_root = design, draw, "root" not in held
        self._given, self._by_nodes = stand_ins, stand_ins is None and needs_quadrature(design)
        self._found: dict[float, tuple[float, list[tuple[Columns, Floats]]]] = {}
        linear, free = _Linear(), [name for name in design.curves if name not in held]
        blocks = draw.blocks | variables({name: draw.blocks[name] for name in free})
        effects = {}
        for term in design.effect_blocks:
            for k in range(term.start, term.stop):
                name, entries = f"loading_{k}", root[None, term, k]
                column = Dual(entries, {name: 1.0}) if self._with_root else entries
                effects[name] = linear.at_rows(name, Columns(design.z[:, term]), column)
        self._values = density.row_values(linear, design, blocks, list(effects.values()))
        self._values |= effects | design.observations.weighted_data
        if mean is not None:
            linear.jacobians["beta"] = mean
        self._jacobians = {n: linear.jacobians[n] for n in free + list(effects) * self._with_root}

    def gradient(self, tolerance: float) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient; `tolerance` is the quadrature's."""
        if not np.isfinite(Dual.of(self._parts["residual"]).value).all():
            return -np.inf, np.zeros(1)
        loglik, slopes = self._slopes(tolerance)
        return loglik, np.concatenate([jacobian.totals(each)[0] for jacobian, each in slopes])

    def group_gradients(self, group: Ints, count: int) -> Floats:
        """Return a row of gradient for each group of subjects."""
        slopes = self._slopes(UNCHECKED)[1]
        return np.hstack([jacobian.totals(each, group, count) for jacobian, each in slopes])

    def gradient_squares(self, factor: Floats | float = 1.0) -> Floats:
        """Return Σ factor·g gᵀ over the subjects' gradients g; `factor` is by row."""
        design, root = self._design, self._rows(np.sqrt(factor))
        if design.n_subjects == len(design.y):
            jacobians, slopes = zip(*self._slopes(UNCHECKED)[1], strict=True)
            return _cross_products(jacobians, [[each * root] for each in slopes])
        gradients = self.group_gradients(design.subject, design.n_subjects)
        gradients *= root[design.first, None]
        return gradients.T @ gradients

    def information(self, power: int = 1) -> Floats:
        """Return the information, with the weights raised to a `power`.

        Under the conditional index, σ is held at the fitted means.
        """
        design, jacobians = self._design, self._jacobians
        root = self._rows(self._values.get("weight", 1.0) ** (power / 2))
        if design.independent:
            return _cross_products(jacobians.values(), [root * m for m in self._row_moves.values()])
        parts = dict(self._normal)
        if design.index == "conditional":
            offset = design.random_part(effect_means(design, self._draw, UNCHECKED)[0])
            linear, theta = _Linear(), Dual(self._draw.theta, {"theta": 1.0})
            parts["sigma"] = linear.sigma_of_mean(design, parts["median"].value + offset, theta)
            jacobians = jacobians | linear.jacobians
        by_variable = [self._moves(parts, *each) for each in jacobians.items()]
        moves, covariance = np.vstack(by_variable), covariance_of(design, values_of(parts))
        moves *= np.tile(root, 2)
        matrix = moves @ moves.T

        def score_sds(loadings: Floats) -> Floats:
            white = np.vstack([covariance.innovations(each[None]).z for each in loadings])
            by_subject = np.add.reduceat((white * root) ** 2, design.starts[:-1], axis=1)
            return np.sqrt((by_subject**2).sum(axis=1) / 2)

        # A loading's information vanishes at zero, where the curvature is its variance's score: add
        # the SD of that. Where the loading is a curve, it is added to the level.
        if design.n_effects and self._with_root:
            effect = np.nonzero(design.root_entries)[1]
            last = np.arange(-len(effect), 0)
            matrix[last, last] += score_sds(design.z.T)[effect]
        end = 0
        for name, size in zip(jacobians, map(len, by_variable), strict=True):
            place = slice(end, end := end + size)
            if loading := parts.get(f"loading_{name}"):
                matrix[place, place] += score_sds(loading.slopes[name]) / size**2
        return matrix

    def reml_slopes(self, cov_root: Floats, places: Mapping[str, slice]) -> Floats:
        """Return the gradient of −½·log|XᵀV⁻¹X + S|, through the covariance V.

        X holds the blocks at `places`, whose own covariance is ``cov_root.T @ cov_root``. For
        independent rows that is Σ h·∇log σ, where h is a row's leverage. A site's scale is a
        factor on σ, and V counts only where σ has a log link.
        """
        design, jacobians, weight = self._design, self._jacobians, self._values.get("weight", 1.0)
        if design.independent:
            moves, cov = self._row_moves, cov_root.T @ cov_root
            leverage = sum(
                jacobians[a].paired(cov[places[a], places[b]], jacobians[b])
                * (moves[a] * moves[b]).sum(axis=0)
                for a in places
                for b in places
            )
            slopes = {"theta": leverage}
        else:
            parts = self._normal
            columns = sum(
                jacobians[name].times(cov_root[:, place]) * parts["residual"].slopes[name]
                for name, place in places.items()
            )
            found = covariance_of(design, values_of(parts)).squares_gradient(np.transpose(columns))
            leverage = -2 * found.log_density
            slopes = self._chained(found._replace(by_residual=np.zeros(1)), parts).slopes
        slopes = (slopes if design.sigma.link == "log" else {}) | {"site_scale": leverage}
        by_row = {n: 0.0 if n in places else slopes.get(n, 0.0) * weight for n in jacobians}
        return np.concatenate([jacobians[n].totals(self._rows(by_row[n]))[0] for n in jacobians])

    @cached_property
    def stand_ins(self) -> Rows:
        """The normal values that stand in for intervals, where rows are not independent."""
        if self._given or not has_stand_ins(self._design):
            return self._given or {}
        return normal_rows(RowValues(self._design, self._draw), self._by_nodes)

    @cached_property
    def _normal(self) -> Rows:
        """The parts, with the `stand_ins`."""
        return density.parts_of(np, self._design.family, {**self._values, **self.stand_ins})

    @cached_property
    def _parts(self) -> Rows:
        """The parts that the integral takes."""
        if self._by_nodes:
            return density.parts_of(np, self._design.family, self._values)
        return self._normal

    def _slopes(self, tolerance: float) -> tuple[float, list[tuple[Columns, Floats]]]:
        """Return the log-likelihood, and each variable's columns and its slope in each row."""
        if tolerance not in self._found:
            terms = density.log_likelihood(np, self._parts, partial(self._integral, tolerance))
            found = {
                n: (c, self._rows(terms.slopes.get(n, 0.0))) for n, c in self._jacobians.items()
            }
            if _EACH_THETA in terms.slopes:
                columns, slope = found["theta"]
                whole = columns.dense() * slope[:, None] + terms.slopes[_EACH_THETA].T
                found["theta"] = Columns(whole), self._rows(1.0)
            self._found[tolerance] = float(terms.value.sum()), list(found.values())
        return self._found[tolerance]

    def _integral(self, tolerance: float, parts: Rows) -> Dual:
        """Return a `density.Integral`, with the slopes of the subject's total in each row."""
        design, given = self._design, values_of(parts)
        if self._by_nodes:
            return by_quadrature(design, parts, values_of(self._normal))
        covariance, mean, residual = (
            covariance_of(design, given),
            given["median"],
            given["residual"],
        )
        if design.index != "conditional":
            return self._chained(covariance.gradient(residual), parts)
        found, by_mean, by_theta = subject_gradient(
            design, self._draw.theta, covariance, mean, mean + residual, tolerance
        )
        through_mean = chained(0.0, {"median": by_mean + found.by_residual}, parts)
        return self._chained(found, parts) + through_mean + Dual(0.0, {_EACH_THETA: by_theta})

    def _chained(self, found: CovarianceGradient, parts: Rows) -> Dual:
        by = dict(zip(density.loadings(parts), found.by_loadings.T, strict=True))
        by |= {"residual": found.by_residual, "sigma": found.by_sigma}
        if (process := self._design.process) and found.by_transition is not None:
            entries = process.transition(np, Dual(Dual.of(parts["lag"]).value[0], {"lag": 1.0}))
            slopes = stacked(
                [[e.slopes["lag"] for e in row] for row in entries], self._design.first
            )
            by["lag"] = np.einsum("nab,nab->n", found.by_transition, slopes)
            by["signal"] = found.by_signal
        return chained(found.log_density, by, parts)

    @cached_property
    def _row_moves(self) -> dict[str, Floats]:
        """For each variable of independent rows, the factors (2, rows) that give ∇ε and ∇ℓ."""
        parts = self._parts
        low: Any = Dual.of(parts["residual"] / parts["sigma"])
        pair = low, parts["log_slope"] - np.log(parts["sigma"])
        if "exact" in parts:
            high = parts["upper"] / parts["sigma"] if "upper" in parts else low
            a, b, c = curvature_root(
                np.where(parts["open_below"], -np.inf, low.value),
                np.where(parts["open_above"] + parts["exact"], np.inf, high.value),
            )
            exact = parts["exact"] > 0
            pair = np.where(exact, low, a * low + b * high), np.where(exact, pair[1], c * low)
        return {
            name: np.array([self._rows(each.slopes.get(name, 0.0)) for each in pair])
            for name in self._jacobians
        }

    def _moves(self, parts: Rows, name: str, columns: Columns) -> Floats:
        """Return the slopes of every ε and then every ℓ; shape (parameters, 2·rows)."""
        moved, jacobian = values_of(parts), columns.dense().T
        slopes = {part: Dual.of(each).slopes.get(name, 0.0) for part, each in parts.items()}
        units = dict.fromkeys(["residual", "sigma", *density.loadings(parts)], moved["sigma"])
        units |= {part: 1.0 for part in ("lag", "signal") if np.any(slopes.get(part, 0.0))}
        size = sum(np.abs(slopes[part]) / unit for part, unit in units.items())
        step = _STEP / np.maximum(np.abs(jacobian * size).max(axis=1, keepdims=True), 1e-100)
        move = np.vstack([np.zeros(len(columns)), step * jacobian])  # the first is no move
        moved |= {part: moved[part] + move * slopes[part] for part in units}
        moved["signal"] = np.clip(moved.get("signal", 1.0), 0.0, 1.0)
        z, log_sd, _, _ = covariance_of(self._design, moved).innovations(moved["residual"])
        by_log = jacobian * slopes["log_slope"] - (log_sd[1:] - log_sd[0]) / step
        return np.hstack([(z[1:] - z[0]) / step, by_log])

    def _rows(self, values: Any) -> Floats:
        return np.ravel(values) if np.size(values) > 1 else np.full(len(self._design.y), values)


def _cross_products(jacobians: Iterable[Columns], factors: list[Any]) -> Floats:
    """Return Σ v vᵀ, where each v is a row of the `jacobians` times a row of `factors`."""
    pairs, rows = list(zip(jacobians, factors, strict=True)), list[list[Floats]]()
    for i, (first, left) in enumerate(pairs):
        rows.append([rows[j][i].T for j in range(i)])
        rows[i] += [first.cross(c, np.einsum("kn,kn->n", left, right)) for c, right in pairs[i:]]
    return np.vstack([np.hstack(row) for row in rows])
