"""A main part with light tails, and a low, a high and a broad part for the rows that are not of it.

Each part is a map of r = (y − M)/T to a standard normal score. The main part's is Manly's
u = (exp(skew·r) − 1)/skew, which for a log response is Box and Cox's with L·S = skew. It alone is
the family's warp, and so gives the centiles and z-scores. A side part has Jones and Pewsey's
sinh-arcsinh form, which lets the ill be skewed, with short or long tails.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from bayes_srgca._types import Floats
from bayes_srgca.core.families.family import Family, Guess, Rows, Shape
from bayes_srgca.core.intervals import LOG_ROOT_2PI, log_cdfs, score_of_tails

SIDES = {"low": -1.0, "high": 1.0}
#: A side part's middle is at least this many SDs from the median. A nearer one could pass for a
#: flank of the main part.
NEAREST = 1.7
#: A side part's SD at 3 SDs from the median is at least this, so that it cannot shrink onto ties.
_MIN_WIDTH = 0.05
#: The broad part is sinh of a normal value, times this many SDs.
_BROAD_WIDTH = 5.0
#: With this share of the rows outside the main part, the doubts have half their full variance.
_HALF_DOUBT = 0.05
#: Side parts whose ``tails`` are this far from a normal's double the doubts, as their reach into
#: the main part is then a bolder guess.
_ODD_TAILS = 0.6
_NEAR_ZERO = 1e-5  # below this, a ratio that tends to one is taken from its series
#: Scores and exponents are cut here. The broad part then still gives every value a density.
_FAR = 30.0
#: The shares favour none: a tenth of the rows in a side part costs 2.5 in log density.
_SIDE_CURVES = {
    "share": Shape(-6.0, 1.7, saturates=True, even=True),
    "place": Shape(0.6, 0.55, even=True),
    "width": Shape(0.0, 0.5),
    "skew": Shape(0.0, 0.6),
    "tails": Shape(0.0, 0.3),
}
#: The curves that follow age and the groups.
MOVING = tuple(f"{side}_{name}" for side in SIDES for name in ("share", "place"))
#: The shares of the rows that each start puts in the low and in the high part.
_START_SHARES = ((0.0, 0.0), (0.0, 0.3), (0.3, 0.0), (0.2, 0.2))
#: A side part that a start leaves empty gets this share, so that the rows can pull on it.
_LEAST_SHARE = 0.02
_NORMAL_IQR = 1.349


class Side(NamedTuple):
    """A side part, with v = (r − `place`)/`width` and the score sinh(`power`·asinh v + `skew`) − c.

    c is sinh(`skew`), so that `place` is the part's median.
    """

    place: Any
    width: Any
    skew: Any
    power: Any

    @classmethod
    def of(cls, xp: Any, side: str, rows: Rows) -> "Side":
        """Read the curves. The width grows with the distance, as the more ill vary more."""
        distance = NEAREST + xp.exp(rows[f"{side}_place"])
        width = (_MIN_WIDTH + xp.exp(rows[f"{side}_width"])) * xp.sqrt(distance / 3)
        power = xp.exp(-rows[f"{side}_tails"])
        return cls(SIDES[side] * distance, width, -rows[f"{side}_skew"], power)

    def score(self, xp: Any, r: Any) -> tuple[Any, Any]:
        """Return the score and the log of its slope in r."""
        v = (r - self.place) / self.width
        angle = _cut(xp, self.power * xp.arcsinh(v) + self.skew)
        slope = xp.cosh(angle) * self.power / (self.width * xp.sqrt(1 + v * v))
        return xp.sinh(angle) - xp.sinh(self.skew), xp.log(slope)

    def inverse(self, score: Floats) -> Floats:
        """Return r."""
        angle = np.arcsinh(score + np.sinh(self.skew)) - self.skew
        return self.place + self.width * np.sinh(_cut(np, angle / self.power))


@dataclass(frozen=True)
class Contaminated(Family):
    """The mixture for any real response. Its parts come in the order main, low, high and broad.

    A side part's odds against the main part are the logistic function of its ``share``, so the
    main part is always the largest. The broad part takes the wild values, which would otherwise
    stretch a side part; its odds are exp(``broad_share``).

    The rows cannot show how far the ill reach into the healthy: only the side parts' assumed form
    settles that. So the chart's log SD and skew may differ from the main part's by ``doubt_spread``
    and ``doubt_skew``, which the likelihood does not see. They are zero in an estimate, and add an
    SD of about 0.13 in z to a posterior's 95% limits: about the error that other forms cause.
    """

    name = "contaminated"
    regular = False  # an empty side part is never normal
    shapes: ClassVar[Mapping[str, Shape]] = {
        "skew": Shape(0.03, 0.12, moment=3),
        **{f"{side}_{name}": each for side in SIDES for name, each in _SIDE_CURVES.items()},
        "broad_share": Shape(-7.0, 1.0),
        "doubt_spread": Shape(0.0, 0.05),
        "doubt_skew": Shape(0.0, 0.04),
    }

    def score(self, xp: Any, r: Any, cv: Any, shapes: Rows) -> tuple[Any, Any]:
        (r, log_slope), (spread, skew) = self._evened(xp, r, cv), self._doubted(xp, shapes)
        u, main_slope = _manly(xp, r * xp.exp(-spread), skew)
        return u, main_slope + log_slope - spread

    def inverse(self, xp: Any, u: Any, cv: Any, shapes: Rows) -> Any:
        spread, skew = self._doubted(xp, shapes)
        return self._unevened(xp, _manly_inverse(xp, u, skew) * xp.exp(spread), cv)

    def shares(self, xp: Any, rows: Rows) -> list[Any]:
        """Return each part's share of the rows."""
        odds = [1 / (1 + xp.exp(-_cut(xp, rows[f"{side}_share"]))) for side in SIDES]
        odds.append(xp.exp(_cut(xp, rows["broad_share"])))
        main = 1 / (1 + odds[0] + odds[1] + odds[2])
        return [main, *(main * each for each in odds)]

    def scores(self, xp: Any, y: Any, rows: Rows) -> list[tuple[Any, Any]]:
        """Return each part's normal score of y, and the log of its slope in y."""
        median, sd = rows["median"], rows["total_sd"]
        r, log_slope = self._evened(xp, (y - median) / sd, sd / median if self.positive else None)
        broad = xp.arcsinh(r / _BROAD_WIDTH), -xp.log(_BROAD_WIDTH**2 + r * r) / 2
        sides = [Side.of(xp, side, rows).score(xp, r) for side in SIDES]
        log_slope = log_slope - xp.log(sd)
        parts = _manly(xp, r, rows["skew"]), *sides, broad
        return [(_cut(xp, score), slope + log_slope) for score, slope in parts]

    def terms(self, xp: Any, rows: Rows) -> list[Any]:
        """Return each part's share times its density of a row, or its probability of an interval.

        The `rows` are as `core.density` describes them.
        """
        lower = self.scores(xp, rows["y"], rows)
        found = [xp.exp(slope - z * z / 2 - LOG_ROOT_2PI) for z, slope in lower]
        if "exact" in rows:
            upper = self.scores(xp, rows["y_upper"], rows) if "y_upper" in rows else lower
            for at, ((low, _), (high, _)) in enumerate(zip(lower, upper, strict=True)):
                low = xp.where(rows["open_below"] > 0, -_FAR, low)
                high = xp.where(rows["open_above"] > 0, _FAR, high)
                larger, smaller = map(xp.exp, log_cdfs(xp, low, high))
                found[at] = xp.where(rows["exact"] > 0, found[at], larger - smaller)
        return [share * each for share, each in zip(self.shares(xp, rows), found, strict=True)]

    def parts(self, xp: Any, rows: Rows) -> dict[str, Any]:
        """No residual of a mixture is normal, so ``log_slope`` carries its whole log density.

        A row's information is then its squared gradient.
        """
        main, *others = self.terms(xp, rows)
        log_slope = xp.log(sum(others, main)) + LOG_ROOT_2PI
        kept = {name: values for name, values in rows.items() if name != "exact"}
        return kept | {"residual": 0.0, "sigma": 1.0, "log_slope": log_slope}

    def row_scores(self, z: Floats, y: Floats, rows: Rows) -> Floats:
        """The chart's scores are the main part's, and these are of all parts, ill or not."""
        shares, scores = np.array(self.shares(np, rows)), np.array(self.scores(np, y, rows))[:, 0]
        tails = (special.logsumexp(special.log_ndtr(s * scores), 0, shares) for s in (1, -1))
        return score_of_tails(*tails)

    def guesses(self, gaps: Floats) -> list[Guess]:
        """Each start gives some of the lowest and of the highest rows to the sides."""
        found = []
        for low, high in _START_SHARES:
            main = low + (1 - low - high) * np.array([0.25, 0.5, 0.75])
            first, middle, third, *places = np.quantile(gaps, [*main, low / 2, 1 - high / 2])
            sd, levels = (third - first) / _NORMAL_IQR or gaps.std(), {}
            for side, share, place in zip(SIDES, (low, high), places, strict=True):
                odds = max(share, _LEAST_SHARE) / (1 - low - high)
                levels[f"{side}_share"] = np.log(odds / (1 - odds))
                if share:
                    levels[f"{side}_place"] = np.log(max(abs(place - middle) / sd - NEAREST, 0.5))
            found.append(Guess(middle, sd, levels))
        return found

    def drawn(self, residual: Floats, rng: np.random.Generator, rows: Rows) -> Floats:
        """Return the y that has the score of `residual` in a part picked at random."""
        median, sd = rows["median"], rows["total_sd"]
        z, cv = residual / sd, sd / median if self.positive else None
        sides = [Side.of(np, side, rows).inverse(z) for side in SIDES]
        parts = [_manly_inverse(np, z, rows["skew"]), *sides, _BROAD_WIDTH * np.sinh(z)]
        which = (rng.random(z.shape) > np.cumsum(self.shares(np, rows)[:-1], axis=0)).sum(axis=0)
        return median + sd * self._unevened(np, np.choose(which, parts), cv)

    def _doubted(self, xp: Any, rows: Rows) -> tuple[Any, Any]:
        """Return the chart's log SD over the main part's, and its skew."""
        _, low, high, broad = self.shares(xp, rows)
        ill, odd = low + high + broad, low * rows["low_tails"] ** 2 + high * rows["high_tails"] ** 2
        weight = xp.sqrt(ill / (ill + _HALF_DOUBT)) * (1 + odd / ill / _ODD_TAILS**2)
        return weight * rows["doubt_spread"], rows["skew"] + weight * rows["doubt_skew"]

    def _evened(self, xp: Any, r: Any, cv: Any) -> tuple[Any, Any]:
        """Return r on the scale of the parts, and the log of that map's slope."""
        if not self.positive:
            return r, 0.0
        log_ratio = xp.log1p(r * cv)
        return log_ratio / cv, -log_ratio

    def _unevened(self, xp: Any, r: Any, cv: Any) -> Any:
        return xp.expm1(_cut(xp, r * cv)) / cv if self.positive else r


class PositiveContaminated(Contaminated):
    """The same parts in log(y/M)/S, so that the main part is Cole's LMS, with L·S = ``skew``."""

    name = "lms"
    positive = True


def _manly(xp: Any, r: Any, skew: Any) -> tuple[Any, Any]:
    x = xp.minimum(skew * r, _FAR)
    small = xp.abs(x) < _NEAR_ZERO
    safe = xp.where(small, 1.0, x)
    return r * xp.where(small, 1 + x / 2, xp.expm1(safe) / safe), x


def _manly_inverse(xp: Any, u: Any, skew: Any) -> Any:
    """No value has a score beyond −1/skew. Those scores get a value far out."""
    x = xp.maximum(skew * u, math.expm1(-_FAR / 3))
    small = xp.abs(x) < _NEAR_ZERO
    return xp.where(small, u * (1 - x / 2), xp.log1p(x) / xp.where(small, 1.0, skew))


def _cut(xp: Any, x: Any) -> Any:
    return xp.minimum(xp.maximum(x, -_FAR), _FAR)
