"""The log-likelihood's gradient and information, block by block, with R in place of B = R Rᵀ.

The log-likelihood is Σ (ℓ − ε²/2), where ε is a row's standardised error of prediction and
ℓ = log(dε/dy). By Stein's identity its expected information is that of Σ (∇ε ∇εᵀ + ∇ℓ ∇ℓᵀ). That
holds for any family and covariance, and the sum is never indefinite.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.dual import Dual
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.processes import PROCESS_CURVES
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.serial import Serial, lags, stacked
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.engines.likelihood import effect_means
from bayes_srgca.integrals import subject_gradient

_STEP = 1e-6  # of a difference through the filter, in SDs


class _Block(NamedTuple):
    """Parameters that move one value in each row by `jacobian`, and how that moves the `parts`."""

    name: str
    jacobian: Floats
    parts: dict[str, Any]


class Derivatives:
    """The likelihood of a design near one `draw`, whose B is ``root @ root.T``.

    Results run over the design's curves in order, and then over R, column by column. If
    `process_only`, they run over its range and nugget alone.
    """

    def __init__(
        self, design: Design, draw: Draws, root: Floats, process_only: bool = False
    ) -> None:
        self._design, self._draw, self._root = design, draw, root
        self._process_only = process_only
        self._values = values = RowValues(design, draw, root[None])
        median, family = Dual(values.median[0], {"median": 1.0}), design.family
        self._residual, self._log_slope = design.y - median, Dual.of(0.0)
        if family.shapes:
            shapes = {name: Dual(values.others[name][0], {name: 1.0}) for name in family.shapes}
            total_sd = Dual(values.total_sd[0], {"total_sd": 1.0})
            self._residual, self._log_slope = family.warp(np, design.y, median, total_sd, shapes)

    def gradient(self, tolerance: float) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient; `tolerance` is the quadrature's."""
        if not np.isfinite(self._residual.value).all():
            return -np.inf, np.zeros(1)
        loglik, direct, by_row = self._slopes(tolerance)
        return loglik, np.concatenate([direct[b.name] + each @ b.jacobian for b, each in by_row])

    def subject_gradients(self) -> Floats:
        """Return each subject's gradient, as a row; not for the conditional index."""
        rows = [each[:, None] * block.jacobian for block, each in self._slopes(1.0)[2]]
        return np.add.reduceat(np.hstack(rows), self._design.starts[:-1])

    def _slopes(
        self, tolerance: float
    ) -> tuple[float, dict[str, Any], list[tuple[_Block, Floats]]]:
        """Return the log-likelihood, its slopes that pass through no row's values, and the rest."""
        design, values, residual = self._design, self._values, self._residual.value
        by: dict[str, Any] = defaultdict(float, log_slope=1.0)
        direct: dict[str, Any] = defaultdict(float)
        found: Any
        if design.index == "conditional":
            response = values.median[0] + residual
            found = subject_gradient(design, self._draw, self._root, response, tolerance)
            by["residual"] = found.by_response
            direct.update(beta=(found.by_mean + found.by_response) @ design.x, theta=found.by_theta)
        else:
            found = values.covariance.gradient(residual[None])
            by.update(residual=found.by_residual, sigma=found.by_sigma)
        by |= {f"loading {k}": each for k, each in enumerate(found.by_loadings.T)}
        if design.process is not None:
            by |= self._by_process(found.by_transition, found.by_signal)
        by_row = [
            (block, self._rows(sum(by[part] * factor for part, factor in block.parts.items())))
            for block in self._blocks(values.median[0], values.sigma[0])
        ]
        return found.loglik + float(np.sum(self._log_slope.value)), direct, by_row

    def information(self) -> Floats:
        """Return the information. Under the conditional index, σ is held at the fitted means."""
        design, covariance, index = self._design, self._values.covariance, self._values.median[0]
        if design.index == "conditional":
            index = index + design.random_part(effect_means(design, self._draw, 1.0)[0])
            sigma = sigma_draws(design.sigma, self._draw.theta, index, design.level)
            covariance = replace(covariance, sigma=sigma)
        blocks = self._blocks(index, covariance.sigma[0])
        moves = np.vstack([self._moves(block, covariance) for block in blocks])
        matrix = moves @ moves.T
        if (count := design.n_effects) and not self._process_only:
            # That vanishes with R, where the curvature is the score of B: add that score's SD.
            white = np.vstack([covariance.innovations(each[None]).z for each in design.z.T])
            own = np.add.reduceat(white**2, design.starts[:-1], axis=1)
            last = np.arange(-count * count, 0)
            matrix[last, last] += np.tile(np.sqrt((own**2).sum(axis=1) / 2), count)
        return matrix

    def leverage_slope(self, beta_root: Floats) -> Floats:
        """Return Σ h·∇log σ in θ, where h is a row's leverage on β; σ has a log link.

        ``beta_root @ beta_root.T`` is the covariance of β.
        """
        covariance = self._values.covariance
        beta, theta, *_ = self._blocks(self._values.median[0], covariance.sigma[0])
        leverage = np.square(beta_root.T @ self._moves(beta, covariance)).sum(axis=0)
        return leverage.reshape(2, -1).sum(axis=0) @ theta.jacobian

    def _blocks(self, index: Floats, sigma: Floats) -> list[_Block]:
        design, values = self._design, self._values

        def warped(variable: str, factor: Any = 1.0) -> dict[str, Any]:
            pairs = {"residual": self._residual, "log_slope": self._log_slope}
            return {
                k: v.slopes[variable] * factor for k, v in pairs.items() if variable in v.slopes
            }

        total_sd = values.total_sd[0]
        by_sigma = warped("total_sd", values.sigma[0] / total_sd)
        by_median, columns = warped("median"), design.curves["theta"].columns
        by_sigma["sigma"] = 1.0
        if design.index in ("marginal", "conditional"):
            columns = design.sigma(index, design.level)
            for part, factor in by_sigma.items():
                if part != "sigma" or design.index == "marginal":
                    by_median[part] = by_median.get(part, 0.0) + factor * values.sigma_slope[0]
        if design.sigma.link == "log":
            by_sigma = {part: factor * sigma for part, factor in by_sigma.items()}
        blocks = [_Block("beta", design.x, by_median), _Block("theta", columns, by_sigma)]
        for name, curve in design.others.items():
            by_row, by_coefficient = curve.slopes(self._draw.others[name][0])
            parts = warped(name, by_row) if name in design.family.shapes else {name: by_row}
            blocks.append(_Block(name, curve.columns * by_coefficient, parts))
        for k, loading in enumerate(values.loadings[0].T):
            parts = warped("total_sd", loading / total_sd) | {f"loading {k}": 1.0}
            blocks.append(_Block("root", design.z, parts))
        return [b for b in blocks if not self._process_only or b.name in PROCESS_CURVES]

    def _by_process(self, by_transition: Floats, by_signal: Floats) -> dict[str, Floats]:
        """Turn slopes in the filter's arrays into those in each row's clock and nugget."""
        design, values = self._design, self._values
        assert design.process is not None and values.serial is not None
        lag = Dual(lags(values.others["range"][0], design.first), {"lag": 1.0})
        entries = design.process.transition(np, lag)
        slopes = stacked([[each.slopes["lag"] for each in row] for row in entries], design.first)
        by_lag = np.einsum("nab,nab->n", by_transition, slopes)
        by_nugget = -by_signal / (2 * values.serial.signal[0])
        return {"range": -np.diff(by_lag, append=0.0), "nugget": by_nugget}

    def _moves(self, block: _Block, covariance: Covariance) -> Floats:
        """Return the slopes of every ε and then every ℓ; shape (parameters, 2·rows)."""
        design, values, residual = self._design, self._values, self._residual.value
        sigma, jacobian = covariance.sigma[0], block.jacobian.T
        part: dict[str, Any] = defaultdict(float, block.parts)
        if not design.n_effects and design.process is None:
            by_z = (part["residual"] - residual / sigma * part["sigma"]) / sigma
            by_log = part["log_slope"] - part["sigma"] / sigma
            return np.hstack([jacobian * by_z, jacobian * by_log])

        units = {"range": 1.0, "nugget": 1.0, "log_slope": np.inf}
        size = sum(np.abs(factor) / units.get(name, sigma) for name, factor in part.items())
        step = _STEP / np.maximum(np.abs(jacobian * size).max(axis=1, keepdims=True), 1e-100)
        move = np.vstack([np.zeros(len(sigma)), step * jacobian])  # the first is no move
        loadings, serial = np.repeat(covariance.loadings, len(move), axis=0), covariance.serial
        for k in range(design.n_effects):
            loadings[..., k] += move * part[f"loading {k}"]
        if design.process is not None and block.name in PROCESS_CURVES:
            clock = values.others["range"] + move * part["range"]
            nugget = np.clip(values.others.get("nugget", 0.0) + move * part["nugget"], 0.0, 1.0)
            serial = Serial.of(design.process, clock, nugget, design.first)
        moved = Covariance(design.starts, sigma + move * part["sigma"], loadings, serial)
        z, log_sd, _, _ = moved.innovations(residual + move * part["residual"])
        by_log = jacobian * part["log_slope"] - (log_sd[1:] - log_sd[0]) / step
        return np.hstack([(z[1:] - z[0]) / step, by_log])

    def _rows(self, values: Any) -> Floats:
        return np.broadcast_to(values, self._design.y.shape)
