"""The map from the sampler's coordinates, near standard normal, to a curve's coefficients.

The coefficients fall into `blocks`, such as the spline of one group. A block's normal is that given
the blocks and curves before it, with the later ones integrated out. So the whitening holds across
them all, at a cost in proportion to their number. The map changes how fast the chains mix, and
never what they converge to.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.algebra import inverse_root
from bayes_srgca.engines.bayes.blocks import Block, LearntScales, Tensor
from bayes_srgca.engines.bayes.hyperbola import bent

__all__ = ["Coordinates", "LearntScales", "Quadratic", "Tensor"]

_LEVEL_KNEE = 1.0  # in SDs
# An entry of a row is rounding error below this share of the row's largest.
_ROUNDING = 1e-11
_SMALL_BLOCK = 24  # blocks are joined up to this size, below which their number costs more
_LINKED = 0.1  # bounded coefficients with a greater partial correlation are projected together
_WEAK_PULL = 0.02  # a block ignores a coefficient that has less of its influence there


class Quadratic(NamedTuple):
    """The log-density −|`rows` @ (c − `centre`) − `target` − `coupling` @ d|²/2 of coefficients c.

    d holds how far the coefficients of earlier curves are from their mode.
    """

    rows: Floats
    centre: Floats
    target: Floats
    coupling: Floats | None = None

    def scaled(self, factor: float) -> "Quadratic":
        """Return the log-density times the square of `factor`."""
        coupling = None if self.coupling is None else factor * self.coupling
        return Quadratic(factor * self.rows, self.centre, factor * self.target, coupling)

    def about(self, centre: Floats, earlier: int = 0) -> Floats:
        """Return the rows, the target about another `centre`, and a coupling of that width."""
        coupling = np.zeros((len(self.rows), earlier)) if self.coupling is None else self.coupling
        return np.column_stack(
            [self.rows, self.target + self.rows @ (self.centre - centre), coupling]
        )


class Coordinates:
    """The map for coefficients above `lower`, whose fixed log-density is the sum of `parts`.

    A `bend` is that of a hyperbola for the curve's level: its first free, unpenalised coefficient.

    Attributes
    ----------
    means, sds : arrays
        Rough moments of each bounded coefficient, counted from its bound, with no shared scale.
    """

    def __init__(
        self, parts: list[Quadratic], lower: Floats, learnt: LearntScales, bend: float = 0.0
    ) -> None:
        bounded, size = np.isfinite(lower), len(lower)
        # First come the free coefficients that no learnt scale touches. They follow the others by
        # a fixed map, which QR finds however collinear their columns are. The bounded come last.
        unscaled = ~bounded & ~learnt.rows.any(axis=0)
        self._origin = np.where(bounded, lower, parts[0].centre * unscaled)
        self._order = np.lexsort((bounded, ~unscaled))
        count = self._unscaled = int(unscaled.sum())
        self._learnt = len(learnt.rows)
        earlier = 0 if parts[0].coupling is None else parts[0].coupling.shape[1]
        rows = np.vstack([each.about(self._origin, earlier) for each in parts])
        triangle = np.linalg.qr(rows[:, np.r_[self._order, size : rows.shape[1]]], mode="r")[:size]
        unit = 1 / np.linalg.norm(triangle[count:, count:size], axis=0)
        triangle[:, count:size] *= unit
        rest, others = triangle[count:, count:], self._order[count:].copy()
        varying = learnt.rows[:, others] * unit
        varying[np.abs(varying) <= _ROUNDING * np.abs(varying).max(1, initial=0)[:, None]] = 0.0
        learnt, products = learnt._replace(rows=varying), rest[:, : len(unit)].T @ rest

        places = _partition(products[:, : len(unit)], bounded[others], learnt)
        norms = np.linalg.norm(triangle[:, size + 1 :], axis=0)
        self._blocks = _chained(products, norms, places, bounded[others], learnt)
        order = np.concatenate([np.empty(0, int), *places])
        self._order[count:], self._unit = others[order], unit[order]
        self._root, self._target = triangle[:count, :count], triangle[:count, size]
        self._coupling, self._by_earlier = (
            triangle[:count, count + order],
            triangle[:count, size + 1 :],
        )
        self._bends = bend * np.sign(np.diag(self._root)) * (np.arange(count) == 0)
        self.means, self.sds = np.full((2, size), np.nan)
        for at, (block, *_) in zip(places, self._blocks, strict=True):
            self.means[others[at]], self.sds[others[at]] = unit[at] * [block.means, block.sds]

    def values(self, xp: Any, u: Tensor, given: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the coefficients at `u`, and the log of the Jacobian's determinant.

        They are `given` the learnt log SDs, followed by the earlier curves' moves.
        """
        count = used = self._unscaled
        log_det = np.log(self._unit).sum() - np.log(np.abs(np.diag(self._root))).sum()
        moved = given[self._learnt :] if given is not None and self._by_earlier.shape[1] else None
        sources: list[Tensor] = [moved]
        parts: list[Tensor] = []
        for block, rows, pulls in self._blocks:
            own = u[used : (used := used + len(block.means))]
            log_sds = given[rows] if given is not None and len(rows) else None
            found, part = block.values(xp, own, log_sds, [by @ sources[k] for k, by in pulls])
            parts, log_det = [*parts, found], part + log_det
            sources.append(found - block.means)
        rest = [xp.concatenate(parts)] if parts else []
        first = []
        if count:
            white, log_slopes = bent(xp, u[:count], self._bends, _LEVEL_KNEE)
            white, log_det = white + self._target, log_slopes.sum() + log_det
            white = white - self._coupling @ rest[0] if rest else white
            white = white if moved is None else white + self._by_earlier @ moved
            first = [solve_triangular(self._root, np.eye(count)) @ white]
        joined = xp.concatenate([*first, *(each * self._unit for each in rest)])
        return joined[np.argsort(self._order)] + self._origin, log_det


class _Link(NamedTuple):
    """A block, its `rows` of the learnt scales, and the `pulls` on it.

    Each pull is the number of a source and a matrix. Source 0 is the earlier curves' moves, and the
    rest are those of the blocks from their means.
    """

    block: Block
    rows: Ints
    pulls: list[tuple[int, Floats]]


def _partition(precision: Floats, bounded: Bools, learnt: LearntScales) -> list[Ints]:
    """Return the places of each block: first ridges, then bounded splines, then free ones.

    A ridge's effects are confounded with the rest up to their prior SD, so they must lead.
    """
    touched = learnt.rows != 0
    single = (touched.sum(axis=1) == 1) & ~touched[:, bounded].any(axis=1)
    ties = np.where(single, learnt.which, -1 - np.arange(len(single)))
    members = csr_array(np.unique(ties)[:, None] == ties) @ csr_array(touched)
    linked = np.outer(bounded, bounded) & (np.abs(precision) > _LINKED)
    count, label = connected_components(members.T @ members + csr_array(linked))
    found = [np.flatnonzero(label == k) for k in range(count)]
    in_ridge, joined = touched[single].any(axis=0), list[Ints]()
    for each in sorted(found, key=lambda at: (not in_ridge[at].all(), not bounded[at].any())):
        small = bool(joined) and len(joined[-1]) + len(each) <= _SMALL_BLOCK
        joined.append(np.union1d(joined.pop(), each) if small else each)
    return joined


def _chained(
    products: Floats, norms: Floats, places: list[Ints], bounded: Bools, learnt: LearntScales
) -> list[_Link]:
    """Return each block given those before it.

    `products` has the precision, the slope at zero, and that one's slopes in the earlier curves,
    whose whole influence has these `norms`.
    """
    size, scales, strong = len(products), list[tuple[Ints, LearntScales]](), list[Bools]()
    for k in reversed(range(len(places))):
        at, before = places[k], np.concatenate([np.empty(0, int), *places[:k]])
        rows = np.flatnonzero(learnt.rows[:, at].any(axis=1))
        own = LearntScales._make([learnt.rows[np.ix_(rows, at)], *(a[rows] for a in learnt[1:])])
        found = inverse_root(products[np.ix_(at, at)] + own.smooth.T @ own.smooth) @ products[at]
        influence = np.linalg.norm(found, axis=0)
        products[before] -= found[:, before].T @ found
        scales.insert(0, (rows, own))
        strong.insert(0, influence > _WEAK_PULL * np.r_[np.ones(size), 0.0, norms])
    links: list[_Link] = []
    for at, (rows, own), felt in zip(places, scales, strong, strict=True):
        kept = products[at] * felt
        pulls = [kept[:, size + 1 :], *(-kept[:, each] for each in places[: len(links)])]
        shift = sum(
            (by @ k.block.means for by, k in zip(pulls[1:], links, strict=True)), kept[:, size]
        )
        block = Block(products[np.ix_(at, at)], shift, int((~bounded[at]).sum()), own)
        links.append(_Link(block, rows, [(k, by) for k, by in enumerate(pulls) if by.any()]))
    return links
