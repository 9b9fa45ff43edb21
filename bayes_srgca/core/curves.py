"""A curve: columns, the signs of their coefficients, a link and a penalty.

The median, σ, skew, tails, the correlation's range and its nugget are all curves, and each is one
block of `Draws`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.algebra import standard_axes
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.dual import value_and_slope

#: The typical SD of a penalty's differences is half-Cauchy with this scale.
ROUGHNESS_SCALE = 0.1
#: The SD of a node's log SD about the mean of its penalty's nodes.
ROUGHNESS_VARIATION = 1.0
# An entry of a penalty's row is rounding error below this share of the row's largest.
_ROUNDING = 1e-8


class Link(NamedTuple):
    """values = outer(columns @ inner(coefficients)); both take the namespace, then an array."""

    inner: Callable[[Any, Any], Any] = lambda xp, coefficients: coefficients
    outer: Callable[[Any, Any], Any] = lambda xp, linear: linear


LINKS = {
    "identity": Link(),
    "log": Link(outer=lambda xp, linear: xp.exp(linear)),
    "logit": Link(outer=lambda xp, linear: (1 + xp.tanh(linear / 2)) / 2),
    # The clock is time rescaled to ranges of the correlation: its slope is one over the range, and
    # its coefficients are log ranges.
    "clock": Link(inner=lambda xp, coefficients: xp.exp(-coefficients)),
}


class Penalty(NamedTuple):
    """Learnt smoothness: ``rows @ coefficients`` is normal, with log SDs ``nodes @ roughness``.

    Attributes
    ----------
    rows : (differences, coefficients) array
        Free of units.
    nodes : (differences, nodes) array
        Interpolates linearly along the curve, between this penalty's part of ``roughness``.
    scale : float
        The prior median of the SDs.
    """

    rows: Floats
    nodes: Floats
    scale: float = ROUGHNESS_SCALE

    @property
    def touched(self) -> Bools:
        """Which entries of `rows` are more than rounding error."""
        largest = np.abs(self.rows).max(axis=1, keepdims=True, initial=0.0)
        return np.abs(self.rows) > _ROUNDING * largest

    @property
    def ridge(self) -> bool:
        """Whether each row holds a single coefficient, and not a step between coefficients."""
        return bool((self.touched.sum(axis=1) == 1).all())

    def padded(self, before: int, after: int) -> "Penalty":
        """Return the penalty for a curve with further coefficients on either side."""
        return self._replace(rows=np.pad(self.rows, ((0, 0), (before, after))))

    @classmethod
    def along(cls, rows: Floats, nodes: int, copies: int = 1) -> "Penalty":
        """Penalise `copies` of a curve, whose coefficients follow each other, alike."""
        places, count = np.linspace(0, 1, len(rows)), min(nodes, len(rows))
        hats = [np.interp(places, np.linspace(0, 1, count), each) for each in np.eye(count)]
        return cls(block_diag(*[rows] * copies), np.tile(np.column_stack(hats), (copies, 1)))


def roughness_log_prior(xp: Any, roughness: Any, count: int) -> Any:
    """Return the log-density of one penalty's `count` log SDs."""
    level = roughness.sum() / count
    gaps = (roughness - level) / ROUGHNESS_VARIATION
    constant = math.log(math.pi * math.sqrt(count))
    constant += (count - 1) * math.log(math.sqrt(2 * math.pi) * ROUGHNESS_VARIATION)
    return -xp.log(xp.cosh(level - math.log(ROUGHNESS_SCALE))) - (gaps * gaps).sum() / 2 - constant


def roughness_prior_slopes(roughness: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and the Hessian of `roughness_log_prior`."""
    count = len(roughness)
    level = roughness.sum() / count
    slope = math.tanh(level - math.log(ROUGHNESS_SCALE))
    hessian = (1 / count - np.eye(count)) / ROUGHNESS_VARIATION**2 - (1 - slope**2) / count**2
    return -slope / count - (roughness - level) / ROUGHNESS_VARIATION**2, hessian


class WeakPrior(NamedTuple):
    """A weak normal prior on a curve's coefficients; its `precision` may be singular."""

    centre: Floats
    precision: Floats


@dataclass(frozen=True, eq=False)
class Curve:
    """One curve at a design's rows.

    Attributes
    ----------
    columns : Columns
    lower : (coefficients,) array
        The bounds that give the curve its shape; −∞ where there is none.
    link : str
        A key of `LINKS`.
    penalties : tuple of Penalty
        One for each spline whose smoothness is learnt.
    weak_prior : WeakPrior or None
    """

    columns: Columns
    lower: Floats
    link: str = "identity"
    penalties: tuple[Penalty, ...] = ()
    weak_prior: WeakPrior | None = None

    def __call__(self, coefficients: Floats) -> Floats:
        """Evaluate draws (draws, coefficients); shape (draws, rows)."""
        link = LINKS[self.link]
        return link.outer(np, self.columns.times(link.inner(np, coefficients)))

    def slopes(self, coefficients: Floats) -> tuple[Floats | float, Columns]:
        """Return a factor for each row, and the columns that it turns into the Jacobian."""
        if self.link == "identity":
            return 1.0, self.columns
        link = LINKS[self.link]
        inner, by_coefficient = value_and_slope(lambda c: link.inner(np, c), coefficients)
        by_row = value_and_slope(lambda v: link.outer(np, v), self.columns.times(inner[None])[0])[1]
        return by_row, self.columns.mixed(np.diag(by_coefficient))

    def spanning_rows(self, condensed: bool = False) -> Floats:
        """Return the columns with the penalties' rows below, which together fix the curve.

        If `condensed`, the columns are replaced by a few rows with the same cross-products.
        """
        columns = self.triangle if condensed else self.columns.dense()
        rows = penalty_rows(self.penalties, len(self.lower))
        return np.vstack([columns, rows / np.abs(rows).max()]) if len(rows) else columns

    @cached_property
    def triangle(self) -> Floats:
        """The R of the columns' QR decomposition."""
        return self.columns.triangle()

    @cached_property
    def standardised(self) -> tuple[Floats, Columns]:
        """A map A that frees the columns X of their units and origins, and X·A."""
        columns = self.columns
        axes = standard_axes(self.spanning_rows(condensed=True), np.isfinite(self.lower))
        if self.penalties and columns.mix is None:
            columns = Columns.sparse(columns.values.__getitem__, len(columns))
        return axes, columns.mixed(axes)

    def take_rows(self, rows: Ints | slice) -> "Curve":
        """Return the same curve at some of its rows."""
        return replace(self, columns=self.columns[rows])


def penalty_rows(penalties: Iterable[Penalty], width: int) -> Floats:
    """Stack the rows of `penalties` on a curve with `width` coefficients."""
    return np.vstack([np.empty((0, width)), *(each.rows for each in penalties)])
