"""M-splines and their first two integrals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from bayes_srgca._types import Floats
from bayes_srgca.errors import InputError, check_count
from bayes_srgca.splines.piecewise import Piecewise

MAX_DEGREE = 10
MAX_DF = 100


@dataclass(frozen=True)
class Knots:
    """Everything that fixes an M-spline basis, so that prediction cannot derive it anew."""

    degree: int
    interior: tuple[float, ...]
    boundary: tuple[float, float]

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 0, MAX_DEGREE)
        check_count("df", self.df, 1, MAX_DF)
        ends = self.boundary
        if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] >= ends[1]:
            raise InputError(f"boundary must be two finite numbers, the lower first, not {ends}.")
        for knot in self.interior:
            if not ends[0] < knot < ends[1]:
                raise InputError(
                    f"The knot {knot:g} is on or outside the boundary ({ends[0]:g}, {ends[1]:g}). "
                    "List interior knots only, or widen boundary=."
                )
        if (np.diff(self.interior) <= 0).any():
            raise InputError(f"Knots must rise, with no repeats; got {list(self.interior)}.")

    @property
    def df(self) -> int:
        """The number of M-, I- or C-spline columns."""
        return len(self.interior) + self.degree + 1

    def msplines(self) -> Piecewise:
        """Return the M-splines: B-splines scaled so that each integrates to one."""
        return self._splines(scaled=True)

    def bsplines(self) -> Piecewise:
        """Return the B-splines, which sum to one."""
        return self._splines(scaled=False)

    def _splines(self, scaled: bool) -> Piecewise:
        order = self.degree + 1
        breaks = np.array([self.boundary[0], *self.interior, self.boundary[1]], dtype=float)
        padded = np.pad(breaks, self.degree, mode="edge")
        scales = order / (padded[order:] - padded[:-order]) if scaled else np.ones(self.df)
        splines = BSpline(padded, np.diag(scales), self.degree)
        taylor = [splines(breaks[:-1], nu=power) / math.factorial(power) for power in range(order)]
        return Piecewise(breaks, np.stack(taylor, axis=1))


def mspline(
    x: ArrayLike,
    knots: Sequence[float] = (),
    degree: int = 1,
    boundary: tuple[float, float] | None = None,
    derivative: int = 0,
) -> Floats:
    """Evaluate M-splines: non-negative columns that each integrate to one.

    Parameters
    ----------
    x : (n,) array
        Points within the boundary.
    knots : sequence of float
        Interior knots, rising.
    degree : int
        The M-splines' degree.
    boundary : (float, float), optional
        By default the range of `x`.
    derivative : int
        The order of the derivative. At a knot it is taken from the right.

    Returns
    -------
    (n, len(knots) + degree + 1) array
    """
    return _evaluate(0, x, knots, degree, boundary, derivative)


def ispline(
    x: ArrayLike,
    knots: Sequence[float] = (),
    degree: int = 1,
    boundary: tuple[float, float] | None = None,
    derivative: int = 0,
) -> Floats:
    """Evaluate I-splines, the integrals of M-splines, which rise from 0 to 1.

    The arguments and the result's shape are those of `mspline`; `degree` is the M-splines'.
    """
    return _evaluate(1, x, knots, degree, boundary, derivative)


def cspline(
    x: ArrayLike,
    knots: Sequence[float] = (),
    degree: int = 1,
    boundary: tuple[float, float] | None = None,
    derivative: int = 0,
) -> Floats:
    """Evaluate C-splines, the integrals of I-splines (splines2's ``scale = FALSE``).

    The arguments and the result's shape are those of `mspline`; `degree` is the M-splines'.
    """
    return _evaluate(2, x, knots, degree, boundary, derivative)


def _evaluate(
    integrals: int,
    x: ArrayLike,
    knots: Sequence[float],
    degree: int,
    boundary: tuple[float, float] | None,
    derivative: int,
) -> Floats:
    points = np.atleast_1d(np.asarray(x, dtype=float))
    if not points.size or not np.isfinite(points).all():
        raise InputError("x must hold one or more finite numbers.")
    if boundary is None:
        boundary = (float(points.min()), float(points.max()))
    basis = Knots(degree, tuple(map(float, knots)), boundary).msplines()
    if points.min() < boundary[0] or points.max() > boundary[1]:
        raise InputError(
            f"x runs from {points.min():g} to {points.max():g}, outside the boundary {boundary}. "
            "Widen boundary=."
        )
    for _ in range(integrals):
        basis = basis.integral()
    return basis(points, check_count("derivative", derivative, 0, MAX_DEGREE + 3))
