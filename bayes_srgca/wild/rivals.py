"""The explanations of a value that compete with the chart's.

Distance alone cannot tell a wild value from a long tail. So the scores on each side are fitted by a
mixture: the chart, as a t distribution with any shoulder that the rows ask for; a broad density,
for a value that could be anything; and a copy of the chart for each other unit.
"""

import numpy as np
from scipy.special import betaln

from bayes_srgca._types import Bools, Floats

#: No value within this many SDs is wild by its distance alone.
FAR = 4.0
#: The broad density is even in the log of the score, from `FAR` to this many SDs.
_FARTHEST = 1000.0
#: A rival must explain a value e² times better than the chart does. The harm of a wild value that
#: is missed grows as the table shrinks, so the handicap does too, to none at this many rows.
_HANDICAP, _SMALL_TABLE = 2.0, 50
#: Misplaced decimal points, which include grams for kilograms; inches; and pounds.
FACTORS = np.array([10, 100, 1000, 2.54, 2.2046])
FACTORS = np.r_[FACTORS, 1 / FACTORS]
#: The degrees of freedom that are tried on each side, and their log prior: few measures have the
#: heaviest tails. A table cannot show a tail to be lighter than half of that side's rows allow.
_DEGREES, _LOG_PRIOR = np.array([[1.5, 2.5, 4, 6, 10, 25], [-9, -5, -2, -0.5, 0, 0]])
#: A shoulder, such as the ill among the healthy, falls off exponentially beyond the bulk. These
#: are its lengths in SDs, the first being none, and their log prior.
_SHOULDERS, _SHOULDER_PRIOR = np.array([[1e-9, 2], [0, -5]])
#: A unit that explains this many rows, and this share of them, is in the table beyond doubt. Its
#: rows then need only be likelier there than in the chart.
UNIT_ROWS, _UNIT_SHARE = 3, 0.01
#: A tail reaches a value if several rows get this share of the way there.
REACH = 0.7
#: The tails of the values in another unit.
_UNIT_DEGREES = 10
#: The scale of the t is drawn towards one, as by this many rows.
_SCALE_ROWS = 10
#: Scores within this many SDs have no rival, and enter the fit by so many of their quantiles.
_BULK, _BULK_POINTS = 2.0, 50
_EM_STEPS, _FIRST_SHARE = 10, 0.05


def judge(scores: Floats, moved: Floats, log_slopes: Floats) -> tuple[Bools, Floats]:
    """Return which rows are wild, and the factor of those in another unit.

    Parameters
    ----------
    scores : (rows,) array
        Distances from the typical value, in SDs.
    moved : (factors, rows) array
        The scores of the values over each of `FACTORS`.
    log_slopes : (factors, rows) array
        The log of their slopes in `scores`.
    """
    wild, factor = np.full(len(scores), False), np.ones(len(scores))
    handicap = float(np.clip(np.log(max(len(scores), 1) / _SMALL_TABLE), 0, _HANDICAP))
    for upper in (False, True):
        rows = (scores > 0) == upper
        sizes, others = np.abs(scores[rows]), moved[:, rows]
        if not (far := sizes > FAR).any():
            continue
        # A unit cannot be told from the chart's own tail unless its typical value is far.
        apart = np.abs(scores[rows] - others) > FAR
        explains = ((np.abs(others) < _BULK) & far & apart).any(axis=1)
        units = np.flatnonzero(explains & ((FACTORS > 1) == upper))
        copies = log_t(others[units], _UNIT_DEGREES) + log_slopes[units][:, rows]
        rivals = np.vstack([_log_broad(sizes), np.where(sizes > _BULK, copies, -np.inf)])
        chart, shares = _fit(sizes, rivals, handicap)
        sure = shares * len(sizes) > max(UNIT_ROWS - 0.5, _UNIT_SHARE * len(scores))
        sure[0] = False
        rivals[~sure] = np.where(far, rivals[~sure] - handicap, -np.inf)
        winner = np.vstack([chart, rivals + np.log(shares)[:, None]]).argmax(axis=0)
        # Unless its unit is sure, a value is not wild if the tail of the others reaches it.
        kept = np.sort(sizes[winner == 0])
        reached = len(kept) - np.searchsorted(kept, REACH * sizes) >= UNIT_ROWS
        winner[reached & ~np.r_[False, sure][winner]] = 0
        wild[rows], factor[rows] = winner > 0, np.r_[1, 1, FACTORS[units]][winner]
    return wild, factor


def beats_chart(scores: Floats, share: float, degrees: float) -> Bools:
    """Make the comparison with the broad density, where its `share` and the tails are given."""
    sizes = np.abs(scores)
    return np.log(share) + _log_broad(sizes) - _HANDICAP > np.log(2) + log_t(sizes, degrees)


def log_t(z: Floats, degrees: Floats | float) -> Floats:
    """Return the log density of Student's t."""
    constant = np.log(degrees) / 2 + betaln(0.5, degrees / 2)
    return -(degrees + 1) * np.log(np.hypot(1, z / np.sqrt(degrees))) - constant


def _log_broad(sizes: Floats) -> Floats:
    return np.where(sizes > FAR, -np.log(np.maximum(sizes, FAR) * np.log(_FARTHEST / FAR)), -np.inf)


def _fit(sizes: Floats, rivals: Floats, handicap: float) -> tuple[Floats, Floats]:
    """Fit the mixture by EM for each tail; return the best one's part of the chart, and shares."""
    total, outer, bulk = len(sizes), sizes > _BULK, np.sort(sizes[sizes <= _BULK])
    kept = min(len(bulk), _BULK_POINTS)
    each = len(bulk) / max(kept, 1)
    counts = np.r_[np.ones(outer.sum()), np.full(kept, each)]
    points = np.r_[sizes[outer].clip(max=1e100), bulk[((np.arange(kept) + 0.5) * each).astype(int)]]
    densities = np.c_[np.exp(rivals[:, outer]), np.zeros((len(rivals), kept))]
    degrees, lengths = (v.reshape(-1, 1) for v in np.meshgrid(_DEGREES, _SHOULDERS))
    degrees, shoulder = np.minimum(degrees, total / 2), np.exp(_log_shoulder(points, lengths))
    scale, shares = np.ones_like(degrees), np.full((len(degrees), len(rivals)), _FIRST_SHARE)
    ill = np.full_like(degrees, _FIRST_SHARE)
    for _ in range(_EM_STEPS):
        z, sound = points / scale, np.maximum(1 - ill - shares.sum(axis=1, keepdims=True), 0.5)
        chart = 2 * sound * np.exp(log_t(z, degrees).clip(-600)) / scale
        inverse = counts / (chart + ill * shoulder + shares @ densities)
        weights = chart * inverse * (degrees + 1) / (degrees + z * z)
        squares = (weights * points**2).sum(axis=1) + _SCALE_ROWS
        scale = np.sqrt(squares / (weights.sum(axis=1) + _SCALE_ROWS))[:, None]
        ill *= (shoulder * inverse).sum(axis=1, keepdims=True) / total
        claimed = shares * (inverse @ densities.T)
        # Each rival keeps the share of one row of the table, with which a single wild value starts.
        shares = np.maximum(claimed, 0.5) / total
    # A rival pays the handicap for its first row. A unit, which can also claim values that are not
    # far, pays in full for its next few. After those, it is a fact of the table.
    cost = handicap * claimed.clip(max=1).sum(axis=1)
    cost += _HANDICAP * (claimed[:, 1:] - 1).clip(0, UNIT_ROWS - 1).sum(axis=1)
    prior = np.add.outer(_SHOULDER_PRIOR, _LOG_PRIOR).ravel()
    at = int((np.log(counts / inverse) @ counts - cost + prior).argmax())
    t = np.log(2 * sound[at] / scale[at]) + log_t(sizes / scale[at], degrees[at])
    return np.logaddexp(t, np.log(ill[at] + 1e-300) + _log_shoulder(sizes, lengths[at])), shares[at]


def _log_shoulder(sizes: Floats, length: Floats) -> Floats:
    return np.where(sizes > _BULK, (_BULK - sizes) / length - np.log(length), -np.inf)
