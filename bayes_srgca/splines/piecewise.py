"""Piecewise polynomials, the form in which every basis is evaluated."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly

from bayes_srgca._types import Floats


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Columns of piecewise polynomials over shared intervals.

    On interval j, column k is ``sum(coef[j, r, k] * (x - breaks[j]) ** r for r in ...)``.
    An interior break belongs to the interval on its right.

    Attributes
    ----------
    breaks : (intervals + 1,) array
    coef : (intervals, order, columns) array
    """

    breaks: Floats
    coef: Floats

    def __call__(self, x: ArrayLike, derivative: int = 0) -> Floats:
        """Evaluate at `x`, which is first clipped to the breaks; shape ``(*x.shape, columns)``."""
        inside = np.clip(np.asarray(x, dtype=float), self.breaks[0], self.breaks[-1])
        return self._scipy()(inside, nu=derivative)

    def continued(self, x: Floats) -> Floats:
        """Evaluate at `x` (n,), going on as a straight line beyond the breaks."""
        beyond, values = x - np.clip(x, self.breaks[0], self.breaks[-1]), self(x)
        return values + beyond[:, None] * self(x, derivative=1) if beyond.any() else values

    def integral(self) -> "Piecewise":
        """Return the integral from the first break."""
        coef = self._scipy().antiderivative().c[::-1].transpose(1, 0, 2)
        return Piecewise(self.breaks, np.ascontiguousarray(coef))

    def _scipy(self) -> PPoly:
        return PPoly(self.coef.transpose(1, 0, 2)[::-1], self.breaks)
