"""Random effects that subjects share, such as a litter's, or that change within one, as a rater's.

Subjects that are linked by shared effects form a *cluster*, and clusters are independent. Within
one, each level's effect has a column of its own, so the filter of `core.covariance` integrates it
out exactly, after the subjects' own effects.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints

#: The code of a level that belongs to the row's subject alone.
OWN = -1


class Sharing(NamedTuple):
    """Where the shared effects stand in a cluster's columns.

    Attributes
    ----------
    effects : (shared,) array
        Their places among the loadings.
    slots : (rows, shared) array
        The column of each at the row's level, counted from the first shared column.
    opens : (subjects + 1,) array
        Whether a cluster begins at each subject, or after the last.
    """

    effects: Ints
    slots: Ints
    opens: Bools

    @classmethod
    def of(cls, codes: Ints, blocks: Sequence[slice], subject: Ints) -> "Sharing | None":
        """Lay out the factors with these `codes` (rows, factors) and `blocks` of effects."""
        factors = np.flatnonzero((codes != OWN).any(axis=0)).tolist()
        if not factors:
            return None
        levels = [level_numbers(codes[:, k], subject) for k in factors]
        reach = np.arange(subject[-1] + 1)  # the last subject that shares a level with each
        for level in levels:
            last = np.zeros(level.max() + 1, np.int64)
            np.maximum.at(last, level, subject)
            np.maximum.at(reach, subject, last[level])
        opens = np.append(True, np.maximum.accumulate(reach) == np.arange(len(reach)))
        cluster, effects, slots, used = opens.cumsum()[subject], [], [], 0
        for k, level in zip(factors, levels, strict=True):
            rank = ranks_within(cluster, level)
            for effect in range(blocks[k].start, blocks[k].stop):
                effects.append(effect)
                slots.append(used + rank)
                used += int(rank.max()) + 1
        return cls(np.array(effects), np.column_stack(slots), opens)

    @property
    def width(self) -> int:
        """The number of shared columns."""
        return int(self.slots.max()) + 1

    @property
    def cluster(self) -> Ints:
        """Each subject's cluster."""
        return self.opens[:-1].cumsum() - 1

    def places(self, count: int) -> Ints:
        """Return the column of each of `count` loadings; the subject's own come first."""
        own = np.setdiff1d(np.arange(count), self.effects)
        places = np.empty((len(self.slots), count), np.int64)
        places[:, own], places[:, self.effects] = np.arange(len(own)), len(own) + self.slots
        return places

    def widened(self, loadings: Floats) -> Floats:
        """Put `loadings` (draws, rows, q) in their `places`, with zeros at the other levels."""
        draws, rows, count = loadings.shape
        wide = np.zeros((draws, rows, count - len(self.effects) + self.width))
        np.put_along_axis(wide, self.places(count)[None], loadings, axis=2)
        return wide


def level_numbers(codes: Ints, subject: Ints) -> Ints:
    """Number the levels of one factor from zero."""
    return np.unique(np.where(codes == OWN, OWN - subject, codes), return_inverse=True)[1]


def ranks_within(outer: Ints, inner: Ints) -> Ints:
    """Number each row's `inner` code from zero, among those that go with its `outer` code."""
    pairs, which = np.unique(np.c_[outer, inner], axis=0, return_inverse=True)
    return (np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0]))[which.ravel()]
