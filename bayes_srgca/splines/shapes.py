"""Bases in which a shape is no more than the signs of the coefficients.

A shape with a turn has the columns and signs of a weaker shape, and a `Turn` besides.

Columns carry no unit: each spans a range of one over the boundary. A coefficient is therefore
in the response's units, whatever the unit of time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.piecewise import Piecewise
from bayes_srgca.splines.turns import Turn

SIGN_SHAPES = (
    "increasing",
    "decreasing",
    "convex",
    "concave",
    "increasing convex",
    "increasing concave",
    "decreasing convex",
    "decreasing concave",
    "free",
)
#: The shapes with a turn, and the weaker shape of each.
TURN_SHAPES = {"sigmoid": "increasing", "unimodal": "free"}
SHAPES = (*SIGN_SHAPES, *TURN_SHAPES)


@dataclass(frozen=True)
class MeanBasis:
    """Columns for a mean curve. All are zero at the lower boundary; the intercept is apart.

    Beyond the boundary a curve goes on as a straight line, which keeps every shape.
    """

    shape: str
    knots: Knots

    @cached_property
    def pieces(self) -> Piecewise:
        """The columns as piecewise polynomials."""
        parts = _Parts(self.knots)
        direction, _, bend = self.shape.partition(" ")
        if self.shape in ("convex", "concave"):
            sign = 1 if self.shape == "convex" else -1
            coef = np.dstack([parts.line, sign * parts.rising("convex")[..., 1:]])
        elif direction == "decreasing":
            coef = -parts.rising(_MIRRORED[bend])
        else:
            coef = parts.rising(bend)
        return parts.piecewise(coef)

    @cached_property
    def turn(self) -> Turn | None:
        """What the shape asks beyond signs."""
        if self.shape not in TURN_SHAPES:
            return None
        # An I-spline's coefficient is a difference of those of B-splines.
        of_curve = Turn(np.arange(self.knots.df), np.tri(self.knots.df), from_zero=True)
        turn = _turn_of_slope(self.knots) if self.shape == "sigmoid" else of_curve
        return turn if turn.inner.any() else None

    @property
    def nonnegative(self) -> Bools:
        """Which coefficients must be at least zero; shape (columns,)."""
        signs = np.full(self.pieces.coef.shape[2], self.shape not in ("free", "unimodal"))
        if self.shape in ("convex", "concave"):
            signs[0] = False
        return signs

    def __call__(self, x: Floats) -> Floats:
        """Evaluate the columns; shape (n, columns)."""
        return self.pieces.continued(x)


@dataclass(frozen=True)
class SigmaBasis:
    """Non-negative columns for an error SD, constant beyond the boundary: σ(v) = basis(v) @ θ.

    Any θ ≥ 0 gives the shape. The first column is the constant, except for two shapes: a
    ``concave`` σ starts with its values at the two ends, and a ``free`` one is a sum of
    B-splines. A ``convex`` σ is a constant plus a falling and a rising part, so it has more
    columns than its `rank`, and only the curve, not θ, is identified.

    With several `levels` there is one curve for each, and θ holds theirs one after another.
    The default is the constant σ, with the single column 1.

    With the `link` ``"log"``, log σ(v) = basis(v) @ θ. The shape is then that of log σ, and the
    θ of the `anchors` take any sign.
    """

    shape: str = "constant"
    knots: Knots = Knots(0, (), (0.0, 1.0))  # noqa: RUF009 (frozen)
    levels: int = 1
    link: str = "identity"

    @cached_property
    def pieces(self) -> Piecewise:
        """One level's columns, as piecewise polynomials."""
        parts = _Parts(self.knots)
        one = parts.one
        direction, _, bend = self.shape.partition(" ")
        if self.shape == "constant":
            columns = [one]
        elif self.shape in ("free", "unimodal"):
            columns = [parts.bsplines()]
        elif self._redundant:
            columns = [one, one - parts.rising("concave"), parts.rising("convex")]
        elif self.shape in ("convex", "concave"):
            sign = 1 if self.shape == "concave" else -1
            columns = [one - parts.line, parts.line, sign * parts.arches()]
        elif direction == "decreasing":
            columns = [one, one - parts.rising(_MIRRORED[bend])]
        else:
            columns = [one, parts.rising(bend)]
        return parts.piecewise(np.dstack(columns))

    @cached_property
    def turns(self) -> tuple[Turn, ...]:
        """What the shape asks beyond signs, for each level."""
        if self.shape not in TURN_SHAPES:
            return ()
        width = self.size // self.levels
        of_curve = Turn(np.arange(width), np.eye(width))
        turn = _turn_of_slope(self.knots).moved(1) if self.shape == "sigmoid" else of_curve
        return tuple(map(turn.moved, range(0, self.size, width))) if turn.inner.any() else ()

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.levels * self.pieces.coef.shape[2]

    @property
    def rank(self) -> int:
        """The number of free parameters in the curve, as AIC and BIC count them."""
        return self.levels * (self.knots.df + 2) if self._redundant else self.size

    @property
    def _redundant(self) -> bool:
        return self.shape == "convex" and self.link == "identity"

    @property
    def anchors(self) -> Bools:
        """The columns that sum to one: with their θ at least c, σ is at least c everywhere."""
        ends = 1 if self._redundant else 2
        count = {"free": self.size, "unimodal": self.size, "concave": 2, "convex": ends}.get(
            self.shape, 1
        )
        return np.arange(self.size) % (self.size // self.levels) < count

    def __call__(self, v: ArrayLike, level: Ints | None = None) -> Floats:
        """Evaluate the columns, given each point's `level`; ``(*v.shape, size)``."""
        columns = self.pieces(v)
        if self.link == "identity":
            columns = np.maximum(columns, 0.0)  # a falling column can end at -1e-16
        if self.levels == 1:
            return columns
        if level is None:
            raise TypeError("A σ with several curves needs each point's level.")
        indicators = np.eye(self.levels)[level][..., None]
        return (indicators * columns[..., None, :]).reshape(*columns.shape[:-1], self.size)


def _turn_of_slope(knots: Knots) -> Turn:
    """The slope of an I-spline is an M-spline, which is a B-spline over its area."""
    areas = knots.bsplines().integral()(knots.boundary[1])
    return Turn(np.arange(knots.df), np.diag(areas.mean() / areas))


# One minus an increasing convex curve is decreasing and concave, and the other way round.
_MIRRORED = {"": "", "convex": "concave", "concave": "convex"}


class _Parts:
    """Coefficient arrays of 1, the line from 0 to 1, and the I- and C-splines, of one order."""

    def __init__(self, knots: Knots) -> None:
        isplines = knots.msplines().integral()
        low, high = knots.boundary
        self.breaks = isplines.breaks
        self._isplines = np.pad(isplines.coef, ((0, 0), (0, 1), (0, 0)))
        self._csplines = isplines.integral().coef / (high - low)
        self.one = np.zeros((*self._csplines.shape[:2], 1))
        self.one[:, 0] = 1
        self.line = np.zeros_like(self.one)
        self.line[:, 0, 0] = (self.breaks[:-1] - low) / (high - low)
        self.line[:, 1, 0] = 1 / (high - low)

    def rising(self, bend: str) -> Floats:
        """Columns that rise from 0 to 1; with a bend, the line comes first."""
        if not bend:
            return self._isplines
        # The slope of C_k climbs to that of the line, so their difference never falls.
        curves = self._csplines if bend == "convex" else self.line - self._csplines
        return np.dstack([self.line, curves / self._at_end(curves)])

    def bsplines(self) -> Floats:
        """Columns that sum to one, each exactly zero outside its support, for sparse storage."""
        steps = np.dstack([self.one, self._isplines, 0 * self.one])
        # Once it has risen, an I-spline is one only to rounding.
        flat = ~steps[:, 1:].any(axis=1, keepdims=True)
        return -np.diff(np.where(flat, steps.round(), steps), axis=2)

    def arches(self) -> Floats:
        """Concave columns that are zero at both ends and peak near one."""
        ends = self._at_end(self._csplines)
        return (self.line * ends - self._csplines) / (ends * (1 - ends))

    def piecewise(self, coef: Floats) -> Piecewise:
        """Wrap `coef`, without the highest powers that no column uses."""
        order = np.flatnonzero(coef.any(axis=(0, 2))).max() + 1
        return Piecewise(self.breaks, np.ascontiguousarray(coef[:, :order]))

    def _at_end(self, coef: Floats) -> Floats:
        return Piecewise(self.breaks, coef)(self.breaks[-1])
