"""The penalised log-likelihood as a function of one vector.

The vector holds each curve's coefficients and then R, with B = R Rᵀ. R is a full matrix with no
constraint, so a singular B is an interior point like any other. β and R are those of columns
freed of their units and origins.

The rows may barely reach a column of σ's basis, and its θ is then one residual divided by almost
nothing. So, on σ's own scale, a penalty holds each θ near a ceiling. Below it there is none.
"""

from dataclasses import replace
from itertools import accumulate

import numpy as np
from scipy.linalg import block_diag

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import standard_axes
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.curves import Pull, penalty_rows
from bayes_srgca.core.parameters import Draws
from bayes_srgca.engines.likelihood import quadrature_tolerance
from bayes_srgca.engines.ml.derivatives import Derivatives

_SLACK = 0.1  # the SD of the ceiling's penalty, as a share of the ceiling
_BLOCK_ROWS = 10_000  # at a time, which bounds the memory


class Objective:
    """One design's likelihood, with its weak pulls, and the rows of its roughness penalties.

    Attributes
    ----------
    places : dict of slice
        Where each curve, and ``root``, lies in the vector.
    lower : array
    differences, nodes : arrays
        Every `Penalty`'s rows, on the vector, and their weights on the block ``roughness``.
    node_counts : list of int
        The number of nodes of each penalty.
    """

    def __init__(self, design: Design, ceiling: Floats | None = None) -> None:
        curves, q = design.curves, design.n_effects
        self.design = design
        self._to_beta = standard_axes(curves["beta"].spanning_rows(), design.nonnegative)
        self._to_effects = standard_axes(design.z, np.full(q, False))
        standard = replace(design, x=design.x @ self._to_beta, z=design.z @ self._to_effects)
        self._parts = [standard.take_rows(rows) for rows in design.subject_blocks(_BLOCK_ROWS)]

        sizes = {name: len(curve.lower) for name, curve in curves.items()} | {"root": q * q}
        ends = dict(zip(sizes, accumulate(sizes.values()), strict=True))
        self.places = {name: slice(ends[name] - size, ends[name]) for name, size in sizes.items()}
        self.lower = np.concatenate([*(c.lower for c in curves.values()), np.full(q * q, -np.inf)])
        # A coefficient with a sign constraint is a multiple of one standardised coefficient.
        signed = self._to_beta[design.nonnegative].any(axis=0)
        self.lower[self.places["beta"]] = np.where(signed, 0.0, -np.inf)

        rows = [penalty_rows(curve.penalties, sizes[name]) for name, curve in curves.items()]
        self.differences = block_diag(rows[0] @ self._to_beta, *rows[1:], np.empty((0, q * q)))
        nodes = [penalty.nodes for curve in curves.values() for penalty in curve.penalties]
        self.nodes = block_diag(np.empty((0, 0)), *nodes)
        self.node_counts = [each.shape[1] for each in nodes]

        self._pull = Pull(np.zeros(len(self.lower)), np.zeros((len(self.lower),) * 2))
        for name, curve in curves.items():
            if curve.pull is not None:
                own = self.places[name]
                self._pull.centre[own], self._pull.precision[own, own] = curve.pull
        self._ceiling = np.full(len(self.lower), np.inf)
        if ceiling is not None and design.sigma.link == "identity":
            self._ceiling[self.places["theta"]] = ceiling
        self._stiffness = 1 / (_SLACK * self._ceiling) ** 2

    def pack(self, draw: Draws, least_sd: float = 0.0) -> Floats:
        """Return a draw's vector, with R lower triangular and at least `least_sd` on each axis."""
        axes, sds, _ = np.linalg.svd(np.linalg.solve(self._to_effects, draw.random_root()[0]))
        blocks = {name: values[0] for name, values in draw.blocks.items()}
        blocks["beta"] = np.linalg.solve(self._to_beta, blocks["beta"])
        blocks["root"] = np.linalg.qr((axes * np.maximum(sds, least_sd)).T, mode="r").ravel()
        return np.maximum(np.concatenate([blocks[name] for name in self.places]), self.lower)

    def unpack(self, vectors: Floats, roughness: Floats) -> Draws:
        """Return draws in the data's units, given a row of `vectors` and `roughness` for each."""
        standard, _ = self._standard(vectors)
        cov = self._to_effects @ standard.random_cov @ self._to_effects.T
        learnt = {"roughness": roughness} if roughness.size else {}
        beta, cov = standard.beta @ self._to_beta.T, (cov + cov.transpose(0, 2, 1)) / 2
        return Draws(beta, standard.theta, cov, {**standard.others, **learnt})

    def raw_information(self, x: Floats) -> Floats:
        """Return `information` for the curves' own coefficients, with R held still."""
        size = self.places["root"].start
        back = block_diag(np.linalg.inv(self._to_beta), np.eye(size - len(self._to_beta)))
        return back.T @ self.information(x)[:size, :size] @ back

    def evaluate(self, x: Floats, tolerance: float | None = None) -> tuple[float, Floats]:
        """Return the value and gradient without the roughness penalty; −∞ outside the model."""
        tolerance = tolerance or quadrature_tolerance(self.design, draws=1)
        draw, root = self._standard(x[None])
        pulled = self._pull.precision @ (x - self._pull.centre)
        excess = np.maximum(x - self._ceiling, 0.0)
        value = -(pulled @ (x - self._pull.centre) + self._stiffness @ excess**2) / 2
        gradient = -pulled - self._stiffness * excess
        # A trial step may overflow, or take a positive family's median below zero.
        with np.errstate(all="ignore"):
            for part in self._parts:
                if part.family.positive and not (part.x @ draw.beta[0] > 0).all():
                    return -np.inf, np.zeros(len(x))
                own, slope = Derivatives(part, draw, root[0]).gradient(tolerance)
                value, gradient = value + own, gradient + slope
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(len(x))
        return float(value), gradient

    def information(self, x: Floats) -> Floats:
        """Return a positive semi-definite stand-in for minus the Hessian of `evaluate`."""
        draw, root = self._standard(x[None])
        matrix = np.sum([Derivatives(p, draw, root[0]).information() for p in self._parts], axis=0)
        ridge = 1e-10 * np.diagonal(matrix) + self._stiffness * (x > self._ceiling)
        if self.design.sigma.link == "identity":  # a column that no row reaches stays put
            ridge[self.places["theta"]] += 1e-3 / draw.theta.sum() ** 2
        return matrix + self._pull.precision + np.diag(ridge)

    def penalty_root(self, roughness: Floats) -> Floats:
        """Return the matrix that turns the vector into standard normal differences."""
        return self.differences * np.exp(-self.nodes @ roughness)[:, None]

    def _standard(self, vectors: Floats) -> tuple[Draws, Floats]:
        blocks = {name: np.array(vectors[:, own]) for name, own in self.places.items()}
        q = self.design.n_effects
        root = blocks.pop("root").reshape(len(vectors), q, q).transpose(0, 2, 1)
        return Draws.of(blocks | {"random_cov": root @ root.transpose(0, 2, 1)}), root
