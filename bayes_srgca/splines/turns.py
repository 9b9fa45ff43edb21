"""Shapes with a turn: a spline, or its slope, rises and then falls.

A spline does so if its B-spline coefficients d do. Such sequences correspond one to one to *steps*
c, which are at least zero but for the two at the ends::

    c[j] = d[j] − min(d[j − 1], d[j + 1])
    d[j] = min(c[0] + … + c[j], c[j] + … + c[−1])

So the turn needs no parameter: it lies where the sums from the left overtake those from the right.
Given that *split*, the map is linear, and its determinant is the same for every split.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Turn:
    """The coefficients of one spline, of which ``sequence @ coefficients`` rises and then falls.

    Attributes
    ----------
    places : (n,) array
        Where they lie among their curve's coefficients.
    sequence : (n, n) array
    from_zero : bool
        Whether a zero comes before the sequence, so that its first entry is not an end.
    """

    places: Ints
    sequence: Floats
    from_zero: bool = False

    def moved(self, by: int) -> "Turn":
        """Return the turn of a spline whose coefficients come so much later."""
        return replace(self, places=self.places + by)

    @property
    def inner(self) -> Bools:
        """Which steps are at least zero. The others keep the bounds of their coefficients."""
        at = np.arange(len(self.places))
        return ((at > 0) | self.from_zero) & (at < at[-1])

    @cached_property
    def sums(self) -> tuple[Floats, Floats]:
        """The matrices that sum the steps from the left and from the right; an end is its step."""
        left, same = np.tri(len(self.places)), np.eye(len(self.places))
        return np.where(self.inner[:, None], left, same), np.where(
            self.inner[:, None], left.T, same
        )

    @cached_property
    def to_steps(self) -> Floats:
        """For each split, the map from the coefficients to the steps; shape (splits, n, n)."""
        before = np.cumsum(self.inner) <= np.arange(self.inner.sum() + 1)[:, None]
        return np.linalg.inv(np.where(before[..., None], *self.sums)) @ self.sequence
