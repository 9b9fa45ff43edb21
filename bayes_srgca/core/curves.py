"""A curve: columns, a link, and a list of terms, each with its bounds and its prior.

The median, σ, skew, tails, the correlation's range and its nugget are all curves, and each is one
block of `Draws`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.algebra import standard_axes
from bayes_srgca.core.columns import Columns
from bayes_srgca.splines.turns import Turn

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
    copies : int
        The curves, one after another, that share the nodes.
    """

    rows: Floats
    nodes: Floats
    scale: float = ROUGHNESS_SCALE
    copies: int = 1

    @property
    def touched(self) -> Bools:
        """Which entries of `rows` are more than rounding error."""
        largest = np.abs(self.rows).max(axis=1, keepdims=True, initial=0.0)
        return np.abs(self.rows) > _ROUNDING * largest

    @property
    def ridge(self) -> bool:
        """Whether each row holds a single coefficient, and not a step between coefficients."""
        return bool((self.touched.sum(axis=1) == 1).all())

    @classmethod
    def along(cls, rows: Floats, nodes: int, copies: int = 1, usual: int = 22) -> "Penalty":
        """Penalise `copies` of a curve, whose coefficients follow each other, alike.

        Second differences fall as the knots' spacing to the power 3/2. So does the prior's scale
        past the `usual` number of rows, or more knots would make the same data's curve rougher.
        """
        places, count = np.linspace(0, 1, len(rows)), min(nodes, len(rows))
        hats = [np.interp(places, np.linspace(0, 1, count), each) for each in np.eye(count)]
        scale = ROUGHNESS_SCALE * (usual / max(len(rows), usual)) ** 1.5
        shared = np.tile(np.column_stack(hats), (copies, 1))
        return cls(block_diag(*[rows] * copies), shared, scale, copies)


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


class Term(NamedTuple):
    """Neighbouring coefficients of a curve. Its places count from the first of them.

    Attributes
    ----------
    lower : (coefficients,) array
        The bounds that give the term its shape; −∞ where there is none.
    penalty : Penalty or None
        Its prior, where a smoothness or the spread between sites is estimated.
    label : str
        By which `summary` names that estimate.
    turns : tuple of Turn
        What the shape asks beyond bounds.
    runs : tuple of arrays
        For each level, the spline's coefficients with a fixed sign, but for the linear one.
    """

    lower: Floats
    penalty: Penalty | None = None
    label: str = ""
    turns: tuple[Turn, ...] = ()
    runs: tuple[Ints, ...] = ()

    @classmethod
    def free(cls, size: int, penalty: Penalty | None = None, label: str = "") -> "Term":
        """Return a term with no bounds."""
        return cls(np.full(size, -np.inf), penalty, label)


class Predictor(tuple[Term, ...]):
    """The terms of one curve, and their parts in the places of its whole vector."""

    @cached_property
    def placed(self) -> list[tuple[slice, Term]]:
        """Each term, after the place of its coefficients."""
        ends = pairwise(accumulate((len(term.lower) for term in self), initial=0))
        return [(slice(*pair), term) for pair, term in zip(ends, self, strict=True)]

    @cached_property
    def lower(self) -> Floats:
        return np.concatenate([np.empty(0), *(term.lower for term in self)])

    @cached_property
    def penalties(self) -> tuple[Penalty, ...]:
        size = len(self.lower)
        return tuple(
            penalty._replace(rows=np.pad(penalty.rows, ((0, 0), (at.start, size - at.stop))))
            for at, term in self.placed
            if (penalty := term.penalty)
        )

    @cached_property
    def turns(self) -> tuple[Turn, ...]:
        return tuple(turn.moved(at.start) for at, term in self.placed for turn in term.turns)

    @cached_property
    def runs(self) -> tuple[Ints, ...]:
        return tuple(run + at.start for at, term in self.placed for run in term.runs)


@dataclass(frozen=True, eq=False)
class Curve:
    """One curve at a design's rows.

    Attributes
    ----------
    columns : Columns
    terms : Predictor
    link : str
        A key of `LINKS`.
    weak_prior : WeakPrior or None
    """

    columns: Columns
    terms: Predictor
    link: str = "identity"
    weak_prior: WeakPrior | None = None

    @property
    def lower(self) -> Floats:
        """The bounds on all coefficients."""
        return self.terms.lower

    @property
    def penalties(self) -> tuple[Penalty, ...]:
        """The terms' penalties."""
        return self.terms.penalties

    def __call__(self, coefficients: Floats) -> Floats:
        """Evaluate draws (draws, coefficients); shape (draws, rows)."""
        link = LINKS[self.link]
        return link.outer(np, self.columns.times(link.inner(np, coefficients)))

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
