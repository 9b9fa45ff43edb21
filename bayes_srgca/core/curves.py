"""A curve: columns, the signs of their coefficients, a link and a penalty.

The median, σ, skew, tails, the clock and the nugget are all curves, and each is one block of
`Draws`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.dual import value_and_slope

#: The typical SD of a penalty's differences is half-Cauchy with this scale.
ROUGHNESS_SCALE = 0.1
#: The SD of a node's log SD about the mean of its penalty's nodes.
ROUGHNESS_VARIATION = 1.0
_BLOCK_ROWS = 50_000


class Link(NamedTuple):
    """values = outer(columns @ inner(coefficients)); both take the namespace, then an array."""

    inner: Callable[[Any, Any], Any] = lambda xp, coefficients: coefficients
    outer: Callable[[Any, Any], Any] = lambda xp, linear: linear


LINKS = {
    "identity": Link(),
    "log": Link(outer=lambda xp, linear: xp.exp(linear)),
    "logit": Link(outer=lambda xp, linear: (1 + xp.tanh(linear / 2)) / 2),
    # A clock runs at one over the range, and its coefficients are log ranges.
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
    """

    rows: Floats
    nodes: Floats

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


def roughness_prior_slope(roughness: Floats) -> Floats:
    """Return the gradient of `roughness_log_prior`."""
    level = roughness.mean()
    by_level = np.tanh(level - math.log(ROUGHNESS_SCALE)) / len(roughness)
    return -by_level - (roughness - level) / ROUGHNESS_VARIATION**2


class Pull(NamedTuple):
    """A weak normal prior on a curve's coefficients; its `precision` may be singular."""

    centre: Floats
    precision: Floats


@dataclass(frozen=True, eq=False)
class Curve:
    """One curve at a design's rows.

    Attributes
    ----------
    columns : (rows, coefficients) array
    lower : (coefficients,) array
        The bounds that give the curve its shape; −∞ where there is none.
    link : str
        A key of `LINKS`.
    penalties : tuple of Penalty
        One for each spline whose smoothness is learnt.
    pull : Pull or None
    """

    columns: Floats
    lower: Floats
    link: str = "identity"
    penalties: tuple[Penalty, ...] = ()
    pull: Pull | None = None

    def __call__(self, coefficients: Floats) -> Floats:
        """Evaluate draws (draws, coefficients); shape (draws, rows)."""
        link = LINKS[self.link]
        return link.outer(np, link.inner(np, coefficients) @ self.columns.T)

    def slopes(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the factors, by row and by coefficient, that make `columns` the Jacobian."""
        link = LINKS[self.link]
        inner, by_coefficient = value_and_slope(lambda c: link.inner(np, c), coefficients)
        return value_and_slope(lambda v: link.outer(np, v), self.columns @ inner)[1], by_coefficient

    def spanning_rows(self) -> Floats:
        """Return the columns with the penalties' rows below, which together fix the curve."""
        rows = penalty_rows(self.penalties, len(self.lower))
        return np.vstack([self.columns, rows / np.abs(rows).max()]) if len(rows) else self.columns

    def condensed(self) -> "Curve":
        """Return the curve on a few stand-in rows, which have the same cross-products."""
        blocks = np.array_split(self.columns, 1 + len(self.columns) // _BLOCK_ROWS)
        return replace(self, columns=np.vstack([np.linalg.qr(each, mode="r") for each in blocks]))

    def take_rows(self, rows: Ints | slice) -> "Curve":
        """Return the same curve at some of its rows."""
        return replace(self, columns=self.columns[rows])


def penalty_rows(penalties: Iterable[Penalty], width: int) -> Floats:
    """Stack the rows of `penalties` on a curve with `width` coefficients."""
    return np.vstack([np.empty((0, width)), *(each.rows for each in penalties)])
