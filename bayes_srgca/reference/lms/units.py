"""Notice times, or measurements, that are in another unit than a table's."""

import re
from collections.abc import Callable
from itertools import permutations

import numpy as np

from bayes_srgca._types import Floats

_DAYS = {"days": 1.0, "weeks": 7.0, "months": 30.4375, "years": 365.25}
_SPELLINGS = {"days": "day", "weeks": "week|wk", "months": "month|mos", "years": "year|yr"}
# A row's misfit is its z², up to a cap. A row outside the table counts as a z of 3.
_CAP, _OUTSIDE = 36.0, 9.0
# Another unit is suspected if it removes this much misfit (one row at z = 5), and this share.
_LEAST_GAIN, _LEAST_SHARE = 25.0, 0.4
_FAR_Z, _FAR_ROWS = 4.0, 5


def doubt_of_scores(time: str, response: str, scores: Callable[[float], Floats]) -> str | None:
    """Return a doubt about units, if any; `scores` gives z with the times scaled by a factor."""

    def misfit(z: Floats) -> float:
        return float(np.where(np.isnan(z), _OUTSIDE, np.minimum(np.abs(z), _CAP**0.5) ** 2).sum())

    given = scores(1.0)
    scored = given[~np.isnan(given)]
    # Where enough rows lie within the table, those beyond it are simply of other ages.
    judged = scored if len(scored) >= _FAR_ROWS else given
    if misfit(judged) <= 1.5 * len(judged) or misfit(given) <= _LEAST_GAIN:
        return None
    tried = {units: scores(factor) for units, factor in _factors(time).items()}
    tried = {units: z for units, z in tried.items() if np.isnan(z).mean() < 0.5}
    if tried:
        units = min(tried, key=lambda each: misfit(tried[each]))
        gain = misfit(given) - misfit(tried[units])
        if gain > max(_LEAST_GAIN, _LEAST_SHARE * misfit(given)):
            return _advice(time, units, "the measurements fit the table far better")
    if len(scored) >= _FAR_ROWS and abs(typical := np.median(scored)) > _FAR_Z:
        return (
            f"The typical z-score is {typical:.1f}. Check that {response!r} is the table's "
            f"measure, and that it and {time!r} are in the table's units."
        )
    return None


def doubt_of_times(time: str, times: Floats, end: float) -> str | None:
    """Return a doubt about `times` that, in a far larger unit, run just to the table's end."""
    if len(np.unique(times)) >= 3:
        for units, factor in _factors(time).items():
            if factor > 10 and abs(times.max() * factor - end) <= 0.02 * end:
                return _advice(time, units, "its values run just to the table's end")
    return None


def _factors(time: str) -> dict[tuple[str, str], float]:
    """Return the factor from each unit to the table's, which its column's name may tell."""
    named = [unit for unit, words in _SPELLINGS.items() if re.search(words, time, re.IGNORECASE)]
    return {
        (given, wanted): _DAYS[given] / _DAYS[wanted]
        for given, wanted in permutations(_DAYS, 2)
        if wanted in named or not named
    }


def _advice(time: str, units: tuple[str, str], sign: str) -> str:
    factor = _DAYS[units[0]] / _DAYS[units[1]]
    return (
        f"{time!r} may be in another unit than the table's: taken from {units[0]} to {units[1]}, "
        f"{sign}. If so, these results are wrong: convert {time!r}, or call "
        f"adapt(per={factor:.6g}) on the table."
    )
