"""The log-likelihood's gradient and information, block by block, with R in place of B = R Rᵀ.

The log-likelihood is Σ (ℓ − ε²/2), where ε is a row's standardised error of prediction and
ℓ = log(dε/dy). By Stein's identity its expected information is that of Σ (∇ε ∇εᵀ + ∇ℓ ∇ℓᵀ). That
holds for any family and covariance, and the sum is never indefinite. An interval's log probability
is concave in the scores of its ends, and its curvature there takes the place of those two terms.

The parameters reach the likelihood through the *parts* of each row: its ``residual``, the
``upper`` end of an interval, ``log_slope``, ``sigma``, ``signal``, ``range`` and the loadings.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.covariance import Covariance, CovarianceGradient
from bayes_srgca.core.dual import Dual, variables
from bayes_srgca.core.intervals import curvature_root
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.processes import PROCESS_CURVES
from bayes_srgca.core.propagation import MAX_SWEEPS, StandIns, stand_ins
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.serial import Serial, lags, stacked
from bayes_srgca.engines.likelihood import UNCHECKED, effect_means, needs_quadrature
from bayes_srgca.engines.quadrature import EffectNodes
from bayes_srgca.integrals import subject_gradient

_STEP = 1e-6  # of a difference through the filter, in SDs
_ROUGH_SWEEPS = 10  # of expectation propagation, where it serves only the information

Slopes = dict[str, Any]


class _Block(NamedTuple):
    """Parameters that move one value in each row by `jacobian`, and how that moves the `parts`."""

    name: str
    jacobian: Columns
    parts: Slopes


class Derivatives:
    """The likelihood of a design near one `draw`, whose B is ``root @ root.T``.

    Results run over the design's curves in order, and then over R's blocks, column by column. If
    `process_only`, they run over the process's curves alone. Those for β are in the coefficients
    of the columns `mean`, which span x.
    """

    def __init__(
        self,
        design: Design,
        draw: Draws,
        root: Floats,
        process_only: bool = False,
        mean: Columns | None = None,
    ) -> None:
        self._design, self._draw, self._root = design, draw, root
        self._process_only = process_only
        self._mean = Columns(design.x) if mean is None else mean
        self._values = RowValues(design, draw, root[None])
        self._gradients: dict[float, tuple[float, Floats]] = {}
        self._weight = design.observations.weight
        self._loadings = [f"loading {k}" for k in range(design.n_effects)]

    def gradient(self, tolerance: float) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient; `tolerance` is the quadrature's."""
        if not np.isfinite(self._parts["residual"].value).all():
            return -np.inf, np.zeros(1)
        if tolerance not in self._gradients:
            loglik, direct, by_row = self._slopes(tolerance)
            slopes = [direct[b.name] + b.jacobian.totals(each)[0] for b, each in by_row]
            self._gradients[tolerance] = loglik, np.concatenate(slopes)
        return self._gradients[tolerance]

    def group_gradients(self, group: Ints, count: int) -> Floats:
        """Return a row of gradient for each group of subjects; not for the conditional index."""
        return np.hstack([b.jacobian.totals(each, group, count) for b, each in self._by_row])

    def gradient_squares(self, factor: Floats | float = 1.0) -> Floats:
        """Return Σ factor·g gᵀ over the subjects' gradients g; `factor` is by row."""
        design, root = self._design, np.sqrt(factor)
        if design.n_subjects == len(design.y):
            blocks, slopes = zip(*self._by_row, strict=True)
            return _cross_products(blocks, [[each * root] for each in slopes])
        gradients = self.group_gradients(design.subject, design.n_subjects)
        gradients *= self._rows(root)[design.first, None]
        return gradients.T @ gradients

    def information(self, power: int = 1) -> Floats:
        """Return the information, with the weights raised to a `power`.

        Under the conditional index, σ is held at the fitted means.
        """
        design = self._design
        root = 1.0 if self._weight is None else self._weight ** (power / 2)
        if design.independent:
            return _cross_products(self._blocks, [root * each for each in self._row_moves])
        covariance, blocks = self._normal.covariance, self._blocks
        if design.index == "conditional":
            offset = design.random_part(effect_means(design, self._draw, UNCHECKED)[0])
            index = self._values.median[0] + offset
            covariance = replace(covariance, sigma=design.sigma_at(self._draw.theta, index))
            blocks = self._blocks_at(index, covariance.sigma[0])
        by_block = [self._moves(block, covariance) for block in blocks]
        moves, sizes = np.vstack(by_block), [len(each) for each in by_block]
        moves *= np.tile(self._rows(root), 2)
        matrix = moves @ moves.T

        def score_sds(loadings: Floats) -> Floats:
            white = np.vstack([covariance.innovations(each[None]).z for each in loadings])
            by_subject = np.add.reduceat((white * root) ** 2, design.starts[:-1], axis=1)
            return np.sqrt((by_subject**2).sum(axis=1) / 2)

        # A loading's information vanishes at zero, where the curvature is its variance's score: add
        # the SD of that. For λ, it is added to the level.
        if design.n_effects and not self._process_only:
            effect = np.nonzero(free_entries(design))[1]
            last = np.arange(-len(effect), 0)
            matrix[last, last] += score_sds(design.z.T)[effect]
        for block, size, end in zip(blocks, sizes, np.cumsum(sizes), strict=True):
            if block.name == "lasting":
                loading = self._rows(block.parts["lasting_loading"])
                matrix[end - size : end, end - size : end] += score_sds(loading[None]) / size**2
        return matrix

    def reml_slopes(self, cov_root: Floats, places: Mapping[str, slice]) -> dict[str, Floats]:
        """Return the slopes of −½·log|XᵀV⁻¹X + S| in the blocks that shape the covariance V.

        X holds the blocks at `places`, whose own covariance is ``cov_root.T @ cov_root``. For
        independent rows that is Σ h·∇log σ, where h is a row's leverage.
        """
        design, named = self._design, {block.name: block for block in self._blocks}
        found: Slopes = {}
        if design.independent:
            moves, cov = dict(zip(named, self._row_moves, strict=True)), cov_root.T @ cov_root
            leverage = sum(
                named[a].jacobian.paired(cov[places[a], places[b]], named[b].jacobian)
                * (moves[a] * moves[b]).sum(axis=0)
                for a in places
                for b in places
            )
            found["theta"] = named["theta"].jacobian.totals(self._weighted(leverage))[0]
        else:
            columns = sum(
                named[name].jacobian.times(cov_root[:, place])
                * self._normal_parts(named[name])["residual"]
                for name, place in places.items()
            )
            slopes = self._normal.covariance.squares_gradient(np.transpose(columns))
            leverage, by = -2 * slopes.log_density, self._by_covariance(slopes)
            for block in self._blocks:
                if block.name in ("theta", "root", *PROCESS_CURVES):
                    part = self._normal_parts(block)
                    by_row = self._weighted(sum(by[name] * part[name] for name in by))
                    before = found.get(block.name, [])  # R has a block for each column
                    found[block.name] = np.append(before, block.jacobian.totals(by_row)[0])
        found = found if design.sigma.link == "log" else {}
        if design.has_sites:
            found["site_scale"] = named["site_scale"].jacobian.totals(self._weighted(leverage))[0]
        return found

    @cached_property
    def _parts(self) -> dict[str, Dual]:
        """Each row's parts, with their slopes in the values of the curves and the loadings."""
        design, values = self._design, self._values
        given = {"median": values.median, "sigma": values.sigma, **values.others}
        given = {name: each[0] for name, each in given.items()}
        given |= dict(zip(self._loadings, values.loadings[0].T, strict=True))
        varying = {n: v for n, v in given.items() if not self._process_only or n in PROCESS_CURVES}
        rows: dict[str, Any] = given | variables(varying) | design.observations.data
        rows["total_sd"] = rows["sigma"]
        if design.n_effects and (design.family.warps or design.has_sites):
            rows["total_sd"] = np.sqrt(sum(rows[n] * rows[n] for n in ("sigma", *self._loadings)))
        found = density.residuals(np, design.family, rows)
        if not (design.independent or needs_quadrature(design)):
            noise = self._normal.noise if design.observations.has_intervals else None
            found |= density.error_parts(np, rows | ({} if noise is None else {"noise": noise[0]}))
        found |= {
            n: rows[n] for n in ("sigma", "range", *self._loadings) if n in rows.keys() - found
        }
        return {name: Dual.of(each) for name, each in found.items()}

    @cached_property
    def _normal(self) -> StandIns:
        design, values = self._design, self._values
        if design.process is None and not design.observations.has_intervals:
            return StandIns(self._parts["residual"].value[None], None, values.covariance)
        return stand_ins(values, sweeps=_ROUGH_SWEEPS if needs_quadrature(design) else MAX_SWEEPS)

    @cached_property
    def _all_loadings(self) -> list[str]:
        """The parts that are the columns of the covariance's loadings."""
        return self._loadings + density.lasting_loadings({name: name for name in self._parts})

    @cached_property
    def _by_row(self) -> list[tuple[_Block, Floats]]:
        return self._slopes(UNCHECKED)[2]

    def _slopes(self, tolerance: float) -> tuple[float, Slopes, list[tuple[_Block, Floats]]]:
        """Return the log-likelihood, its slopes that pass through no row's values, and the rest."""
        design = self._design
        direct: Slopes = defaultdict(float)
        if design.independent or needs_quadrature(design):
            terms, by = self._given_effects()
        else:
            terms, by = self._filtered(tolerance, direct)
        by_row = []
        for block in self._blocks:
            slope = sum(by[part] * factor for part, factor in block.parts.items() if part in by)
            by_row.append((block, self._weighted(slope)))
        return float(self._weighted(terms).sum()), direct, by_row

    def _given_effects(self) -> tuple[Floats, Slopes]:
        """Return each row's term and the slopes in its parts, averaged over any random effects."""
        design, subject = self._design, self._design.subject
        names = self._parts.keys() & {"residual", "upper", "log_slope", "sigma", "mixture"}
        rows = design.observations.data | variables({n: self._parts[n].value for n in names})
        if not design.n_effects:
            found = density.log_density(np, rows)
            return found.value, found.slopes
        nodes = EffectNodes(self._values)
        found = density.log_density(np, rows | variables({"offset": nodes.offset[:, 0]}))
        logliks, shares = nodes.integrate(found.value[:, None])
        weighted = {name: shares[:, 0, subject] * each for name, each in found.slopes.items()}
        by_loadings = np.einsum("kn,knq->qn", weighted.pop("offset"), nodes.effects[:, 0, subject])
        by = {name: each.sum(axis=0) for name, each in weighted.items()}
        return logliks[0, subject] * design.first, by | dict(
            zip(self._loadings, by_loadings, strict=True)
        )

    def _filtered(self, tolerance: float, direct: Slopes) -> tuple[Floats, Slopes]:
        """Do `_given_effects` for normal rows, with the conditional index's part in `direct`."""
        design, normal, exact = self._design, self._normal, self._design.observations.exact
        by: Slopes = {"log_slope": 1.0 * exact}
        found: Any
        if design.index == "conditional":
            response = self._values.median[0] + normal.residual[0]
            found = subject_gradient(design, self._draw, self._root, response, tolerance)
            by["residual"], terms = (
                found.by_response,
                np.full(len(exact), found.loglik / len(exact)),
            )
            direct["beta"] = self._mean.totals(found.by_mean + found.by_response)[0]
            direct["theta"] = found.by_theta
        else:
            found = normal.covariance.gradient(normal.residual)
            by |= {"residual": found.by_residual}
            terms = found.log_density + np.ravel(normal.log_factor)
        if normal.cavity is not None:
            # At the fixed point of expectation propagation, the stand-ins' own moves cancel.
            ends = {str(n): self._parts[n].value for n in ("residual", "upper") if n in self._parts}
            given = {"offset": normal.cavity[0][0], "sigma": normal.cavity[1][0], "log_slope": 0.0}
            rows = design.observations.data | variables(ends) | given
            by_end = density.log_density(np, rows).slopes
            by |= {name: np.where(exact, by.get(name, 0.0), by_end[name]) for name in ends}
        by |= self._by_covariance(found)
        return terms + np.where(exact, self._parts["log_slope"].value, 0.0), by

    def _by_covariance(self, found: Any) -> Slopes:
        """Return a gradient's slopes in the parts that make the covariance."""
        design = self._design
        by: Slopes = dict(zip(self._all_loadings, found.by_loadings.T, strict=True))
        if isinstance(found, CovarianceGradient):
            by["sigma"] = found.by_sigma
        if design.process is not None:
            lag = Dual(lags(self._values.others["range"][0], design.first), {"lag": 1.0})
            entries = design.process.transition(np, lag)
            slopes = stacked([[e.slopes["lag"] for e in row] for row in entries], design.first)
            by_lag = np.einsum("nab,nab->n", found.by_transition, slopes)
            by |= {"range": -np.diff(by_lag, append=0.0), "signal": found.by_signal}
        return by

    @cached_property
    def _blocks(self) -> list[_Block]:
        return self._blocks_at(self._values.median[0], self._values.sigma[0])

    def _blocks_at(self, index: Floats, sigma: Floats) -> list[_Block]:
        design = self._design

        def moved_by(variable: str, factor: Any = None) -> Slopes:
            found = {n: p.slopes[variable] for n, p in self._parts.items() if variable in p.slopes}
            return found if factor is None else {n: each * factor for n, each in found.items()}

        blocks = []
        if not self._process_only:
            by_median, columns = moved_by("median"), design.curves["theta"].columns
            if design.index in ("marginal", "conditional"):
                columns = Columns(design.sigma(index, design.level))
                for part, factor in moved_by("sigma", np.ravel(self._values.sigma_slope)).items():
                    if part != "sigma" or design.index == "marginal":
                        by_median[part] = by_median.get(part, 0.0) + factor
            by_sigma = moved_by("sigma", sigma if design.sigma.link == "log" else None)
            blocks = [_Block("beta", self._mean, by_median), _Block("theta", columns, by_sigma)]
        for name, curve in design.others.items():
            if not self._process_only or name in PROCESS_CURVES:
                by_row, jacobian = curve.slopes(self._draw.others[name][0])
                blocks.append(_Block(name, jacobian, moved_by(name, by_row)))
        for term in [] if self._process_only else design.effect_blocks:
            columns = Columns(design.z[:, term])
            blocks += [_Block("root", columns, moved_by(name)) for name in self._loadings[term]]
        return blocks

    @cached_property
    def _row_moves(self) -> list[Floats]:
        """For each block of independent rows, the factors (2, rows) that give ∇ε and ∇ℓ.

        A mixture has no ε. Its information is taken as the sum of the rows' squared gradients.
        """
        if "mixture" in self._parts:
            return [self._rows(block.parts.get("mixture", 0.0))[None] for block in self._blocks]
        observations, sigma = self._design.observations, self._values.sigma[0]
        ends = [name for name in ("residual", "upper") if name in self._parts]
        low, high = (self._parts[name].value / sigma for name in (ends[0], ends[-1]))
        if observations.has_intervals:
            data, exact = observations.data, observations.exact
            a, b, c = curvature_root(
                np.where(data["open_below"], -np.inf, low),
                np.where(data["open_above"] + exact, np.inf, high),
            )
        found = []
        for block in self._blocks:
            part: Slopes = defaultdict(float, block.parts)
            by_log_sigma = part["sigma"] / sigma
            by_low = part["residual"] / sigma - low * by_log_sigma
            moves = np.array([by_low, self._rows(part["log_slope"] - by_log_sigma)])
            if observations.has_intervals:
                by_high = part[ends[-1]] / sigma - high * by_log_sigma
                moves = np.where(exact, moves, [a * by_low + b * by_high, c * by_low])
            found.append(moves)
        return found

    def _moves(self, block: _Block, covariance: Covariance) -> Floats:
        """Return the slopes of every ε and then every ℓ; shape (parameters, 2·rows)."""
        design, normal = self._design, self._normal
        sigma, jacobian = covariance.sigma[0], block.jacobian.dense().T
        part = self._normal_parts(block)
        units = {"range": 1.0, "signal": 1.0, "log_slope": np.inf}
        size = sum(np.abs(factor) / units.get(name, sigma) for name, factor in part.items())
        step = _STEP / np.maximum(np.abs(jacobian * size).max(axis=1, keepdims=True), 1e-100)
        move = np.vstack([np.zeros(len(sigma)), step * jacobian])  # the first is no move
        loadings, serial = np.repeat(covariance.loadings, len(move), axis=0), covariance.serial
        for k, name in enumerate(self._all_loadings):
            loadings[..., k] += move * part[name]
        if design.process is not None and serial is not None and block.name in PROCESS_CURVES:
            lag = lags(self._values.others["range"] + move * part["range"], design.first)
            signal = np.clip(serial.signal + move * part["signal"], 0.0, 1.0)
            serial = Serial.of(design.process, lag, signal, design.first)
        sigma = sigma + move * part["sigma"]
        moved = replace(covariance, sigma=sigma, loadings=loadings, serial=serial)
        z, log_sd, _, _ = moved.innovations(normal.residual + move * part["residual"])
        by_log = jacobian * part["log_slope"] - (log_sd[1:] - log_sd[0]) / step
        return np.hstack([(z[1:] - z[0]) / step, by_log])

    def _normal_parts(self, block: _Block) -> Slopes:
        """Return a block's `parts`; for an interval, roughly those of its normal stand-in."""
        observations, sigma = self._design.observations, self._values.sigma[0]
        part: Slopes = defaultdict(float, block.parts)
        if not observations.has_intervals:
            return part
        closed = 1 - observations.data["open_below"] - observations.data["open_above"]
        found: Slopes = defaultdict(float, part | {"log_slope": closed * part["log_slope"]})
        if "upper" in found:
            found["residual"] = (found["residual"] + found.pop("upper")) / 2
        if needs_quadrature(self._design):
            found["sigma"] = part["sigma"] * sigma / self._normal.covariance.sigma[0]
        return found

    def _weighted(self, values: Any) -> Floats:
        return self._rows(values if self._weight is None else values * self._weight)

    def _rows(self, values: Any) -> Floats:
        return np.broadcast_to(values, self._design.y.shape)


def free_entries(design: Design) -> Bools:
    """Return which entries of R may differ from zero: those within a term's block."""
    free = np.full((design.n_effects,) * 2, False)
    for block in design.effect_blocks:
        free[block, block] = True
    return free


def _cross_products(blocks: Any, factors: list[Any]) -> Floats:
    """Return Σ v vᵀ, where each v is a row of the blocks' Jacobians times a row of `factors`."""
    rows: list[list[Floats]] = []
    for i, (block, left) in enumerate(zip(blocks, factors, strict=True)):
        rows.append([rows[j][i].T for j in range(i)])
        for other, right in zip(blocks[i:], factors[i:], strict=True):
            rows[i].append(block.jacobian.cross(other.jacobian, np.einsum("kn,kn->n", left, right)))
    return np.vstack([np.hstack(row) for row in rows])
