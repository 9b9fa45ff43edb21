"""Wild values of the response: far ones, those in another unit, and codes."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, ndtr

from bayes_srgca._types import Bools, Floats
from bayes_srgca.wild.rivals import FACTORS, FAR, REACH, judge, log_t
from bayes_srgca.wild.running import SKEW_ROWS, LikeRows, running_average

#: The running lines start without the rows beyond this many SDs.
_SUSPECT = 3.5
_MAX_ROUNDS = 4
#: The log scale is tried if this share of the values are positive, and few others look sound.
_POSITIVE_SHARE = 0.7
#: A scale does not decide alone if it gains less log-likelihood than this, under this t, or if it
#: loses as much among this share of the rows, nearest in time: a score's skew may turn with age.
_CLEAR_GAIN, _DEGREES, _NEARBY_SHARE = 4.0, 10, 0.2
#: A value is repeated if so many rows have it, and this share of all. It may be a code if the last
#: share of them are far out.
_REPEATS, _REPEATED_SHARE, _CODE_SHARE = 3, 0.002, 0.25
#: A value is no code if chance gives so few far rows less often than this.
_CHANCE = 0.001
#: A value stands apart if it is this many times the least step from all others.
_APART_STEPS = 3
#: A limit is crowded if it holds this share of the rows at some ages, among at least so many.
_CROWDED, _CROWD_ROWS = 0.35, 40
#: Zero stands apart from values that stay above this share of the typical one.
_ZERO_GAP = 0.1


class Scored(NamedTuple):
    """Each row's `typical` value, its score in SDs, whether it is `wild`, and why."""

    typical: Floats
    scores: Floats
    wild: Bools
    factor: Floats
    code: Bools


class _OnScale(NamedTuple):
    centre: Floats
    sd: Floats
    scores: Floats
    wild: Bools
    factor: Floats
    code: Bools
    fit: Floats


def wild_responses(y: Floats, like: LikeRows) -> Scored:
    """Judge the values `y` on their own scale and on the log scale, whichever suits them."""
    step, positive = resolution(y), y > 0
    found = raw = _on_scale(y, like, step, log=False)
    typical, wild, code = raw.centre, raw.wild, _negative_codes(y, raw.scores, step)
    signed = len(np.unique(y[~positive & ~code & ~raw.wild])) >= _REPEATS
    if positive.mean() >= _POSITIVE_SHARE and not signed:
        log = _on_scale(y, like, step, log=True)
        both = positive & ~(raw.wild | log.wild) & np.isfinite(log.sd) & np.isfinite(raw.sd)
        gains = np.zeros(len(y))
        gains[both] = log.fit[both] - raw.fit[both]
        gain, nearby = gains.sum(), running_average(like.time, gains, _NEARBY_SHARE)
        if gain > 0:
            found, typical = log, np.exp(log.centre.clip(max=700))
        on_log = np.where(positive, log.wild, raw.wild)
        unclear = (abs(gain) < _CLEAR_GAIN) | (
            nearby * _NEARBY_SHARE * len(y) * np.sign(gain) < -_CLEAR_GAIN
        )
        wild = np.where(unclear, raw.wild & on_log, on_log if gain > 0 else raw.wild)
        if gain > -_CLEAR_GAIN:
            zeros = _lone_zeros(y, log, step)
            code |= zeros & (not _of_one_age(zeros, like.time))
    scores = np.where(np.isfinite(found.scores), found.scores, raw.scores)
    code |= wild & np.where(positive, found.code, raw.code)
    return Scored(typical, scores, wild | code, np.where(wild & ~code, found.factor, 1.0), code)


def on_limits(y: Floats, time: Floats) -> Bools:
    """Return the rows of a floor or a ceiling so crowded that it leaves its ages no spread."""
    found, step = np.full(len(y), False), resolution(y)
    for values in (y, -y):
        heap = values == values.min()
        gaps = np.sort(values[~heap])[:10] - values.min()
        if heap.sum() >= _REPEATS and gaps[0] <= max(1.5 * step, np.ptp(gaps)):
            share = running_average(time, 1.0 * heap, max(_NEARBY_SHARE / 2, _CROWD_ROWS / len(y)))
            found |= heap & (share.max() > _CROWDED)
    return found


def resolution(values: Floats) -> float:
    """Return the usual gap between neighbouring values, which is the step of rounded ones."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    return float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else 0.0


def _on_scale(y: Floats, like: LikeRows, step: float, log: bool) -> _OnScale:
    usable = y > 0 if log else np.full(len(y), True)
    w = np.log(np.where(usable, y, 1.0)) if log else y

    def scored(centre: Floats, sd: Floats) -> tuple[Floats, Floats]:
        # Where most values are equal, the step to the next one is all that is known of the spread.
        floor = step / np.maximum(np.exp(centre.clip(max=700)), step) if log else step
        sd = np.maximum(sd, np.maximum(floor, 1e-9 * np.abs(centre)))
        return sd, np.where(usable, (w - centre) / sd, -np.inf)

    centre, sd = like.by_medians(w, usable)
    sd, scores = scored(centre, sd)
    sound = np.abs(scores) < _SUSPECT
    for _ in range(_MAX_ROUNDS):
        centre, sd = like.by_lines(w, sound, sd)
        sd, scores = scored(centre, sd)
        code, heap = _codes_and_heaps(y, scores, step, (w, centre, sd), like.time)
        wild, factor = code.copy(), np.ones(len(y))
        rows = usable & np.isfinite(sd) & ~code & ~heap
        moved = w[rows] - np.log(FACTORS)[:, None] if log else y[rows] / FACTORS[:, None]
        moved, slopes = (moved - centre[rows]) / sd[rows], -np.log(FACTORS) * (not log)
        slopes = np.broadcast_to(slopes[:, None], moved.shape)
        wild[rows], factor[rows] = judge(scores[rows], moved, slopes)
        # The far rows of a long tail are sound, but would shake the lines.
        previous, sound = sound, ~wild & (np.abs(scores) < FAR)
        if not wild.any() or (previous == sound).all():
            break
    # Enough sound rows say how long a tail to expect at each age.
    if wild[rows].any() and sound.sum() >= SKEW_ROWS:
        skew = like.skew(scores, sound)[rows]
        (z, slope), (moved, own) = _unskewed(scores[rows], skew), _unskewed(moved, skew)
        wild[rows] &= judge(z, moved, slopes + own - slope)[0]
    fit = log_t(scores, _DEGREES) - np.log(sd) - w * log
    return _OnScale(centre, sd, scores, wild, factor, code, fit)


def _unskewed(scores: Floats, skew: Floats) -> tuple[Floats, Floats]:
    """Draw in the scores on the long side of their ages; also return the log of the slope."""
    stretch = np.maximum(skew * scores, 1e-12)
    return scores * np.log1p(stretch) / stretch, -np.log1p(stretch)


def _lone_zeros(y: Floats, log: _OnScale, step: float) -> Bools:
    """Return the whole values of zero or less, if the others thin out well above zero.

    Zeros that stand for values under a limit of detection leave the others cut off instead.
    """
    others = (y > 0) & ~log.wild
    least = y[others].min(initial=np.inf)
    cut_off = ndtr((np.log(least) - log.centre) / log.sd).sum() > max(6, (y <= 0).sum() / 4)
    near = np.log(y[others]) - log.centre[others] < np.log(_ZERO_GAP)
    return (
        (y <= 0) & (y % 1 == 0) & (least > _APART_STEPS * step and not cut_off and not near.any())
    )


def _of_one_age(rows: Bools, time: Floats) -> bool:
    """Whether several `rows` are most of those in a short stretch, as zeros at a baseline are."""
    if rows.sum() < _REPEATS:
        return False
    within = (time >= time[rows].min()) & (time <= time[rows].max())
    return bool(2 * rows.sum() > within.sum())


def _negative_codes(y: Floats, scores: Floats, step: float) -> Bools:
    """Return the negative values, if they are a few whole numbers well apart from the others."""
    negative = y < 0
    values, others = np.unique(y[negative]), np.sort(y[~negative])[:10]
    if not (0 < len(values) <= 3 and negative.mean() < 1 - _POSITIVE_SHARE) or (values % 1).any():
        return np.full(len(y), False)
    gap = others[0] - values[-1]
    apart = gap >= max(_APART_STEPS * step, np.ptp(others)) and np.median(scores[negative]) < -1
    return negative & apart


def _codes_and_heaps(
    y: Floats, scores: Floats, step: float, scale: tuple[Floats, Floats, Floats], time: Floats
) -> tuple[Bools, Bools]:
    """Settle each value that repeats far more than its neighbours, and is often far out.

    It is a true heap if it lies at an end, and the others' tail reaches it. Otherwise it is a code,
    also at the ages where it would be an ordinary value, if it comes at all ages alike. `scale` has
    each row's value, centre and SD on the scale of the `scores`.
    """
    w, centre, sd = scale
    code, heap = np.full((2, len(y)), False)
    values, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    far = np.isfinite(scores) & (np.abs(scores) > FAR)
    hits = np.bincount(which[far], minlength=len(values))
    repeated = counts >= max(_REPEATS, _REPEATED_SHARE * len(y))
    for at in np.flatnonzero(repeated & (hits >= np.maximum(_CODE_SHARE * counts, 2))):
        rows, value = which == at, values[at]
        nearby = np.delete(counts[max(int(at) - 3, 0) : at + 4], min(int(at), 3))
        gap = np.abs(y[~rows] - value).min()
        depth = np.median(scores[rows & far])
        beyond = (y - value) * depth > 0
        on_the_way = ~rows & ~beyond & (scores / depth > REACH) & (scores / depth < 1)
        reached = on_the_way.sum() >= max(_REPEATS, counts[at] / 4)
        if reached and gap < np.ptp(y[on_the_way]) + 1.5 * step and not (beyond & ~far).any():
            heap |= rows
        elif bdtr(hits[at], counts[at], np.mean(np.abs(w[rows][0] - centre) > FAR * sd)) < _CHANCE:
            continue  # it prefers the ages at which it is ordinary
        elif _of_one_age(rows, time):
            continue
        elif counts[at] >= _REPEATS * np.median(nearby) or (
            gap > _APART_STEPS * step and not reached
        ):
            code |= rows
    return code, heap
