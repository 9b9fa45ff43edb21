"""Cole's LMS method: u = ((y/M)^L − 1)/(L·S), where S = T/M and the curve ``skew`` is L."""

from collections.abc import Mapping
from typing import Any, ClassVar

from bayes_srgca.core.families.family import Family, Shape

_NEAR_ZERO = 1e-5  # below this, a ratio that tends to one is taken from its series
_MAX_EXPONENT = 300.0  # keeps the square of an exponential finite


class Lms(Family):
    """The density is not renormalised: its mass is Φ(1/|L·S|), as no y has u beyond −1/(L·S)."""

    name = "lms"
    shapes: ClassVar[Mapping[str, Shape]] = {"skew": Shape(1.0, 3.0, moment=3)}
    positive = True

    def score(self, xp: Any, r: Any, cv: Any, shapes: Mapping[str, Any]) -> tuple[Any, Any]:
        log_ratio = xp.log1p(r * cv)
        x = shapes["skew"] * log_ratio
        small = xp.abs(x) < _NEAR_ZERO
        safe = xp.where(small, 1.0, x)
        growth = xp.expm1(xp.minimum(safe, _MAX_EXPONENT)) / safe
        return xp.where(small, 1 + x / 2 + x * x / 6, growth) * log_ratio / cv, x - log_ratio

    def inverse(self, xp: Any, u: Any, cv: Any, shapes: Mapping[str, Any]) -> Any:
        x = shapes["skew"] * cv * u
        small, beyond = xp.abs(x) < _NEAR_ZERO, x <= -1
        safe = xp.where(small | beyond, 1.0, x)
        log_ratio = cv * u * xp.where(small, 1 - x / 2 + x * x / 3, xp.log1p(safe) / safe)
        inside = xp.expm1(xp.minimum(log_ratio, _MAX_EXPONENT))
        return xp.where(beyond, xp.where(u > 0, float("inf"), -1.0), inside) / cv
