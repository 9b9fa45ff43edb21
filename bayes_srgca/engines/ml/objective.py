"""The penalised log-likelihood as a function of one vector.

The vector holds each curve's coefficients and then R, with B = R Rᵀ. R is a full matrix with no
constraint, so a singular B is an interior point like any other. β and R are those of columns
freed of their units and origins.

The rows may barely reach a column of σ's basis, and its θ is then one residual divided by almost
nothing. So, on σ's own scale, a penalty holds each θ near a ceiling. Below it there is none.
"""

from dataclasses import replace
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import standard_axes
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.curves import ROUGHNESS_SCALE, Pull, penalty_rows
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.processes import PROCESS_CURVES
from bayes_srgca.engines.likelihood import quadrature_tolerance
from bayes_srgca.engines.ml.derivatives import Derivatives

_SLACK = 0.1  # the SD of the ceiling's penalty, as a share of the ceiling
_BLOCK_ROWS = 10_000  # at a time, which bounds the memory


class Objective:
    """One design's likelihood, with its weak pulls, and the rows of its roughness penalties.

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
    lower : array
    differences, nodes : arrays
        Every `Penalty`'s rows, on the vector, and their weights on the block ``roughness``.
    node_counts : list of int
        The number of nodes of each penalty.
    """

    def __init__(
        self, design: Design, ceiling: Floats | None = None, chart: Draws | None = None
    ) -> None:
        self.design, self._chart = design, chart
        self.curves = {n: c for n, c in design.curves.items() if not chart or n in PROCESS_CURVES}
        spanning = design.curves["beta"].condensed().spanning_rows()
        self._to_beta = standard_axes(spanning, design.nonnegative)
        self._to_effects = standard_axes(design.z, np.full(design.n_effects, False))
        standard = replace(design, x=design.x @ self._to_beta, z=design.z @ self._to_effects)
        self._blocks = design.subject_blocks(_BLOCK_ROWS)
        self._parts = [standard.take_rows(rows) for rows in self._blocks]
        self._latest: tuple[Floats, list[Derivatives]] | None = None
        self._held = self._standard_blocks(chart, 0.0) if chart else {}

        roots = 0 if chart else design.n_effects**2
        lower = {n: c.lower for n, c in self.curves.items()} | {"root": np.full(roots, -np.inf)}
        rows = {n: penalty_rows(c.penalties, len(c.lower)) for n, c in self.curves.items()}
        if not chart:
            # A coefficient with a sign constraint is a multiple of one standardised coefficient.
            lower["beta"] = np.where(self._to_beta[design.nonnegative].any(axis=0), 0.0, -np.inf)
            if design.sigma.link == "log" and design.sigma_floor:
                lower["theta"] = np.where(design.sigma.anchors, np.log(design.sigma_floor), 0.0)
            rows["beta"] = rows["beta"] @ self._to_beta
        ends = pairwise(accumulate(map(len, lower.values()), initial=0))
        self.places = {name: slice(*pair) for name, pair in zip(lower, ends, strict=True)}
        self.lower = np.concatenate(list(lower.values()))
        self.differences = block_diag(*rows.values(), np.empty((0, roots)))
        nodes = [penalty.nodes for curve in self.curves.values() for penalty in curve.penalties]
        self.nodes = block_diag(np.empty((0, 0)), *nodes)
        self.node_counts = [each.shape[1] for each in nodes]

        self._pull = Pull(np.zeros(len(self.lower)), np.zeros((len(self.lower),) * 2))
        for name, curve in self.curves.items():
            if curve.pull is not None:
                own = self.places[name]
                self._pull.centre[own], self._pull.precision[own, own] = curve.pull
        self._ceiling = np.full(len(self.lower), np.inf)
        if ceiling is not None and design.sigma.link == "identity":
            self._ceiling[self.places["theta"]] = ceiling
        self._stiffness = 1 / (_SLACK * self._ceiling) ** 2

    def pack(self, draw: Draws, least_sd: float = 0.0) -> Floats:
        """Return a draw's vector, with R lower triangular and at least `least_sd` on each axis."""
        blocks = self._standard_blocks(draw, least_sd)
        vector = np.concatenate([blocks[name] for name in self.places])[: len(self.lower)]
        return np.maximum(vector, self.lower)

    def roughness(self, draw: Draws) -> Floats:
        """Return this objective's part of a draw's roughness; a typical one if it has none."""
        count = sum(self.node_counts)
        values = draw.others.get("roughness", np.full((1, count), np.log(ROUGHNESS_SCALE)))[0]
        return values[len(values) - count :] if self._chart else values[:count]

    def unpack(self, vectors: Floats, roughness: Floats) -> Draws:
        """Return draws in the data's units, given a row of `vectors` and `roughness` for each."""
        standard, _ = self._standard(vectors)
        cov = self._to_effects @ standard.random_cov @ self._to_effects.T
        learnt = {"roughness": roughness} if roughness.size else {}
        beta, cov = standard.beta @ self._to_beta.T, (cov + cov.transpose(0, 2, 1)) / 2
        return Draws(beta, standard.theta, cov, {**standard.others, **learnt})

    @property
    def to_coefficients(self) -> Floats:
        """The map from the vector, without R, to the curves' own coefficients."""
        size = self.places["root"].start
        return block_diag(self._to_beta, np.eye(size - len(self._to_beta)))

    def raw_information(self, x: Floats) -> Floats:
        """Return `information` for the curves' own coefficients, with R held still."""
        back = np.linalg.inv(self.to_coefficients)
        return back.T @ self.information(x)[: len(back), : len(back)] @ back

    def gradient_squares(self, x: Floats, y: Floats) -> Floats:
        """Return Σ g gᵀ over the subjects' gradients g of the log-likelihood of another `y`."""
        draw, root = self._standard(x[None])
        total = np.zeros((len(x), len(x)))
        for part, rows in zip(self._parts, self._blocks, strict=True):
            gradients = Derivatives(replace(part, y=y[rows]), draw, root[0]).subject_gradients()
            total += gradients.T @ gradients
        return total

    def evaluate(self, x: Floats, tolerance: float | None = None) -> tuple[float, Floats]:
        """Return the value and gradient without the roughness penalty; −∞ outside the model."""
        tolerance = tolerance or quadrature_tolerance(self.design, draws=1)
        pulled = self._pull.precision @ (x - self._pull.centre)
        excess = np.maximum(x - self._ceiling, 0.0)
        value = -(pulled @ (x - self._pull.centre) + self._stiffness @ excess**2) / 2
        gradient = -pulled - self._stiffness * excess
        with np.errstate(all="ignore"):  # a trial step may overflow, or leave the family's range
            for part in self._derivatives(x):
                own, slope = part.gradient(tolerance)
                value, gradient = value + own, gradient + slope
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(len(x))
        return float(value), gradient

    def information(self, x: Floats) -> Floats:
        """Return a positive semi-definite stand-in for minus the Hessian of `evaluate`."""
        matrix = reduce(np.add, (part.information() for part in self._derivatives(x)))
        ridge = 1e-10 * np.diagonal(matrix) + self._stiffness * (x > self._ceiling)
        if self.design.sigma.link == "identity" and (own := self.places.get("theta")):
            ridge[own] += 1e-3 / x[own].sum() ** 2  # a column that no row reaches stays put
        return matrix + self._pull.precision + np.diag(ridge)

    def tilt(self, x: Floats, curvature: Floats) -> Floats:
        """Return the gradient that integrating β out adds, as in REML, for a learnt σ.

        Without it a flexible median passes through a lone point, and σ then falls to zero there.
        """
        tilt = np.zeros(len(x))
        if self.design.sigma.link == "log" and not self._chart:
            own = self.places["beta"]
            root = np.linalg.inv(cholesky(curvature[own, own])).T
            tilt[self.places["theta"]] = sum(p.leverage_slope(root) for p in self._derivatives(x))
        return tilt

    def penalty_root(self, roughness: Floats) -> Floats:
        """Return the matrix that turns the vector into standard normal differences."""
        return self.differences * np.exp(-self.nodes @ roughness)[:, None]

    def _standard_blocks(self, draw: Draws, least_sd: float) -> dict[str, Floats]:
        axes, sds, _ = np.linalg.svd(np.linalg.solve(self._to_effects, draw.random_root()[0]))
        blocks = {name: draw.blocks[name][0] for name in self.design.curves if name in draw.blocks}
        blocks["beta"] = np.linalg.solve(self._to_beta, blocks["beta"])
        blocks["root"] = np.linalg.qr((axes * np.maximum(sds, least_sd)).T, mode="r").ravel()
        return blocks

    def _standard(self, vectors: Floats) -> tuple[Draws, Floats]:
        blocks = {name: np.tile(values, (len(vectors), 1)) for name, values in self._held.items()}
        for name, own in self.places.items():
            if name in self.curves or not self._chart:
                blocks[name] = np.array(vectors[:, own])
        q = self.design.n_effects
        root = blocks.pop("root").reshape(len(vectors), q, q).transpose(0, 2, 1)
        return Draws.of(blocks | {"random_cov": root @ root.transpose(0, 2, 1)}), root

    def _derivatives(self, x: Floats) -> list[Derivatives]:
        """Return each part's at `x`; the value, information and tilt there all ask for them."""
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._latest, (draw, root) = None, self._standard(x[None])
            parts = [Derivatives(part, draw, root[0], bool(self._chart)) for part in self._parts]
            self._latest = x.copy(), parts
        return self._latest[1]


def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor of a matrix that rounding may have made barely indefinite."""
    return np.linalg.cholesky(matrix + np.diag(1e-12 * np.diagonal(matrix)))
