"""The prior of spurts: each difference of a learnt curve has a part of its log SD to itself.

So the bands allow for a sharp change that the rows cannot rule out. Children reach a spurt at
different ages, which widens and skews the chart just where its median bends. Rows show that bend
far more clearly than they show a change of σ or skew, so those curves' parts follow the median's.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag, toeplitz

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.engines.bayes.priors import one_sided

#: The SD of the parts, and the correlation of neighbours. A spurt takes several large differences
#: in a row: into it, and out of it.
SPURT_SD, SPURT_CORRELATION = 2.5, 0.75
#: A shaped curve has fewer knots, and scales that flatten stretches. Wide parts oversmooth it.
SHAPED_SD, SHAPED_CORRELATION = math.pi / 2, 0.6
#: The correlation of the parts of σ and skew with the median's, at one place along one column.
SHARED_CORRELATION = 0.8
#: So many rows show a spurt unaided, and the parts would double the time of sampling.
SPURT_ROWS = 5000
#: The share of a part's variance that groups have in common, as their spurts may come at other
#: ages. Wholly common parts also give many groups a mode for each knot that could take a bend.
COMMON_SHARE = 0.5
#: This is added to each difference's SD, and is far too small to show in a curve. The parts reach
#: far below it, where the sampler's coordinates lack the digits to follow, and chains diverge.
LEAST_SD = 1e-6
_CURVES = ("beta", "theta", "skew")


def with_spurts(xp: Any, log_sds: Any, parts: Any) -> Any:
    """Return the log SDs of a curve's differences, given those of its roughness."""
    floor = math.log(LEAST_SD)
    return floor + xp.logaddexp(0.0, log_sds + parts - floor)


def spurt_prior(design: Design) -> tuple[dict[str, Floats], Floats]:
    """Return the parts' weights in each row of each curve's penalties, and their Cholesky factor.

    The curves of several groups have one set of parts in common, and each has a set of its own.
    """
    places, root, of_median = {}, np.empty((0, 0)), dict[tuple[str, int, int], slice]()
    sds: list[float] = []
    for name, curve in design.curves.items():
        places[name] = np.empty((0, len(root)))
        labels = (term.label for term in curve.terms if term.penalty)
        for label, penalty in zip(labels, curve.penalties, strict=True):
            if name not in _CURVES or len(design.y) >= SPURT_ROWS or one_sided(curve, penalty):
                places[name] = np.pad(places[name], ((0, len(penalty.rows)), (0, 0)))
                continue
            count, sets = len(penalty.rows) // penalty.copies, _sets(penalty.copies)
            places[name] = block_diag(places[name], np.kron(sets, np.eye(count)))
            shaped = np.isfinite(curve.lower[penalty.touched.any(axis=0)]).any()
            sds += [SHAPED_SD if shaped else SPURT_SD] * count * len(sets.T)
            correlation = SHAPED_CORRELATION if shaped else SPURT_CORRELATION
            along = np.linalg.cholesky(toeplitz(correlation ** np.arange(count)))
            starts, column = range(len(root), len(sds), count), f":{label}".rpartition(":s(")[2]
            root = block_diag(root, *[along] * len(starts))
            for k, start in enumerate(starts):
                # A common set follows the median's. So does a group's own, given the same groups.
                own, key = slice(start, start + count), (column, k, penalty.copies if k else 0)
                if name == "beta":
                    of_median.setdefault(key, own)
                elif key in of_median:
                    root[own] *= math.sqrt(1 - SHARED_CORRELATION**2)
                    root[own] += SHARED_CORRELATION * _resampled(root[of_median[key]], count)
    root *= np.array(sds)[:, None]
    return {n: np.pad(p, ((0, 0), (0, len(root) - p.shape[1]))) for n, p in places.items()}, root


def _sets(groups: int) -> Floats:
    """Return each group's weights on the common set of parts, and then on the groups' own."""
    if groups == 1:
        return np.ones((1, 1))
    common = np.full(groups, math.sqrt(COMMON_SHARE))
    return np.column_stack([common, math.sqrt(1 - COMMON_SHARE) * np.eye(groups)])


def _resampled(rows: Floats, count: int) -> Floats:
    """Return the `rows` nearest to `count` even places. Every curve's knots follow one rule."""
    return rows[np.rint((np.arange(count) + 0.5) * len(rows) / count - 0.5).astype(int)]
