"""The explanations of a value that compete with the chart's.

Distance alone cannot tell a wild value from a long tail. So the scores on each side are fitted by a
mixture: a t distribution, whose tail may be as heavy as the rows ask; a broad density, for a value
that could be anything; and a copy of the chart for each other unit.
"""

import numpy as np
from scipy.special import betaln

from bayes_srgca._types import Bools, Floats

#: No value within this many SDs is wild by its distance alone.
FAR = 4.0
#: The broad density is even in the log of the score, from `FAR` to this many SDs.
_FARTHEST = 1000.0
#: A rival must explain a value e² times better than the chart does.
_HANDICAP = 2.0
#: Misplaced decimal points, which include grams for kilograms; inches; and pounds.
FACTORS = np.array([10, 100, 1000, 2.54, 2.2046])
FACTORS = np.r_[FACTORS, 1 / FACTORS]
#: The degrees of freedom that are tried on each side, and their log prior: few measures have the
#: heaviest tails. A table cannot show a tail to be lighter than half of that side's rows allow.
_DEGREES, _LOG_PRIOR = np.array([[1.5, 2.5, 4, 6, 10, 25], [-6, -3, -1, 0, 0, 0]])
#: A unit that explains this many rows, and this share of them, is in the table beyond doubt. Its
#: rows then need only be likelier there than in the chart.
UNIT_ROWS, _UNIT_SHARE = 3, 0.01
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
    log_slopes : (factors,) array
        The log of their slopes in `scores`.
    """
    wild, factor = np.full(len(scores), False), np.ones(len(scores))
    for upper in (False, True):
        rows = (scores > 0) == upper
        sizes, others = np.abs(scores[rows]), moved[:, rows]
        if not (far := sizes > FAR).any():
            continue
        explains = ((np.abs(others) < _BULK) & far).any(axis=1)
        units = np.flatnonzero(explains & ((FACTORS > 1) == upper))
        copies = log_t(others[units], _UNIT_DEGREES) + log_slopes[units, None]
        rivals = np.vstack([_log_broad(sizes), np.where(sizes > _BULK, copies, -np.inf)])
        degrees, scale, shares = _fit(sizes, rivals)
        sure = shares * len(sizes) > max(UNIT_ROWS - 0.5, _UNIT_SHARE * len(scores))
        sure[0] = False
        rivals[~sure] = np.where(far, rivals[~sure] - _HANDICAP, -np.inf)
        chart = np.log(2 * max(1 - shares.sum(), 0.5) / scale) + log_t(sizes / scale, degrees)
        winner = np.vstack([chart, rivals + np.log(shares)[:, None]]).argmax(axis=0)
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


def _fit(sizes: Floats, rivals: Floats) -> tuple[float, float, Floats]:
    """Return the best of `_DEGREES`, with the scale and the rivals' shares that EM finds for it."""
    total, outer = len(sizes), sizes > _BULK
    bulk = np.sort(sizes[~outer])
    points = min(len(bulk), _BULK_POINTS)
    each = len(bulk) / max(points, 1)
    counts = np.r_[np.ones(outer.sum()), np.full(points, each)]
    sizes = np.r_[
        sizes[outer].clip(max=1e100), bulk[((np.arange(points) + 0.5) * each).astype(int)]
    ]
    densities = np.c_[np.exp(rivals[:, outer]), np.zeros((len(rivals), points))]
    degrees = np.minimum(_DEGREES, total / 2)[:, None]
    scale, shares = np.ones_like(degrees), np.full((len(degrees), len(rivals)), _FIRST_SHARE)
    for _ in range(_EM_STEPS):
        z, sound = sizes / scale, np.maximum(1 - shares.sum(axis=1, keepdims=True), 0.5)
        chart = 2 * sound * np.exp(log_t(z, degrees).clip(-600)) / scale
        mixed = chart + shares @ densities
        weights = counts * chart / mixed * (degrees + 1) / (degrees + z * z)
        squares = (weights * sizes**2).sum(axis=1) + _SCALE_ROWS
        scale = np.sqrt(squares / (weights.sum(axis=1) + _SCALE_ROWS))[:, None]
        # Each rival keeps the share of one row of the table, with which a single wild value starts.
        shares = np.maximum(shares * ((counts / mixed) @ densities.T), 0.5) / total
    # A rival pays its handicap for its first few rows. After those, it is a fact of the table.
    cost = _HANDICAP * np.minimum((counts / mixed) @ densities.T * shares, UNIT_ROWS).sum(axis=1)
    at = int((np.log(mixed) @ counts - cost + _LOG_PRIOR).argmax())
    return degrees[at, 0], scale[at, 0], shares[at]
