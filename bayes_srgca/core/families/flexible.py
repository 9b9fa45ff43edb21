"""Skew and tails for any real response: u = tails(r − a·(√(r² + 4) − 2)), with a = tanh(skew).

tails(z) is asinh(kz)/k for κ = k² > 0, which is Johnson's SU, and sinh(kz)/k for κ = −k² < 0.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

from bayes_srgca.core.families.family import Family, Shape

#: The lower limit of κ. Lighter tails would give an ordinary outlier an absurd score.
MIN_TAIL_WEIGHT = -0.05
_NEAR_ZERO = 1e-6  # below this κz², tails(z)/z is taken from its series
_MAX_SINH_ARGUMENT = 100.0  # keeps the square of a score finite


def tail_weight(xp: Any, tails: Any) -> Any:
    """Return κ: zero where `tails` is zero, and with k about linear in it for heavy tails."""
    half = (tails + xp.sqrt(tails * tails + 4)) / 2
    return MIN_TAIL_WEIGHT * (1 - half * half)


class Flexible(Family):
    """A positive ``skew`` stretches the right side, and a positive ``tails`` both ends."""

    name = "flexible"
    shapes: ClassVar[Mapping[str, Shape]] = {
        "skew": Shape(0.0, 1.0, moment=3),
        "tails": Shape(0.0, 2.5, saturates=True, even=True, moment=4),
    }

    def score(self, xp: Any, r: Any, cv: Any, shapes: Mapping[str, Any]) -> tuple[Any, Any]:
        a, root = xp.tanh(shapes["skew"]), xp.sqrt(r * r + 4)
        z = r - a * (root - 2)
        x = tail_weight(xp, shapes["tails"]) * z * z
        ratio, small, size = _stretch(xp, x)
        light = xp.cosh(xp.minimum(size, _MAX_SINH_ARGUMENT))
        slope = xp.where(small, 1 - x / 2, xp.where(x > 0, 1 / xp.sqrt(1 + size * size), light))
        return z * ratio, xp.log(slope * (1 - a * r / root))

    def inverse(self, xp: Any, u: Any, cv: Any, shapes: Mapping[str, Any]) -> Any:
        a = xp.tanh(shapes["skew"])
        t = u * _stretch(xp, -tail_weight(xp, shapes["tails"]) * u * u)[0] - 2 * a
        rest = 1 / xp.cosh(shapes["skew"]) ** 2  # 1 − a²
        return (t + a * xp.sqrt(t * t + 4 * rest)) / rest


def _stretch(xp: Any, x: Any) -> tuple[Any, Any, Any]:
    """Return tails(z)/z given x = κz², whether x is small, and |kz| where it is not.

    The inverse is the same map with −κ.
    """
    small = xp.abs(x) < _NEAR_ZERO
    size = xp.sqrt(xp.where(small, 1.0, xp.abs(x)))
    bent = xp.where(x > 0, xp.arcsinh(size), xp.sinh(xp.minimum(size, _MAX_SINH_ARGUMENT)))
    return xp.where(small, 1 - x / 6, bent / size), small, size
