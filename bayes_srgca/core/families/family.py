"""What a family is. The normal family is the one that warps nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

FUNCTIONS = (
    *("abs", "minimum", "maximum", "sqrt", "exp", "expm1", "log", "log1p"),
    *("sinh", "cosh", "tanh", "arcsinh"),
)


class Shape(NamedTuple):
    """A further curve of a family.

    Attributes
    ----------
    centre, scale : float
        The mean and the SD of its weak prior.
    saturates : bool
        Whether the family hardly changes below some value of the curve. The sampler needs to know.
    even : bool
        Whether so few rows tell of the curve that its roughness must be the same all along.
    moment : int
        The moment of the z-scores that it fits, if any: 3 for their skewness, 4 for their tails.
    """

    centre: float
    scale: float
    saturates: bool = False
    even: bool = False
    moment: int = 0


@dataclass(frozen=True)
class Family:
    """A map from r = (y − M)/T to a normal score u, with u = 0 and du/dr = 1 at r = 0.

    M is the median and T the row's total SD. The model is the normal one for w = M + T·u.

    Formulas take a namespace `xp`, and run on NumPy arrays, on arrays with derivatives, in the PyMC
    graph and in the sampler. They may use arithmetic, comparisons, ``xp.where``, and the functions
    of `xp` that `FUNCTIONS` names. Both branches of a ``where`` must stay finite.

    Attributes
    ----------
    shapes : dict
        The curves that the family reads, by name. Each is a constant, unless it gets a formula.
    positive : bool
        Whether y and M must be above zero. Only such a family is given `cv`, which is T/M.
    mixed : bool
        Whether the warp is that of a main part, beside which the rows have others.
    """

    name: ClassVar[str] = "normal"
    shapes: ClassVar[Mapping[str, Shape]] = {}
    positive: ClassVar[bool] = False
    mixed: ClassVar[bool] = False

    def curve_for(self, moment: int) -> str | None:
        """Return the name of the curve that fits a `moment` of the z-scores, if there is one."""
        return next((name for name, each in self.shapes.items() if each.moment == moment), None)

    @property
    def warps(self) -> bool:
        """Whether the family differs from the normal one. It need have no curve for that."""
        return type(self).score is not Family.score

    def score(self, xp: Any, r: Any, cv: Any, shapes: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return u and log(du/dr)."""
        return r, 0 * r

    def inverse(self, xp: Any, u: Any, cv: Any, shapes: Mapping[str, Any]) -> Any:
        """Return r. Where no y has the score u, it is that of the nearest end of y's range."""
        return u

    def warp(
        self, xp: Any, y: Any, median: Any, total_sd: Any, shapes: Mapping[str, Any]
    ) -> tuple[Any, Any]:
        """Return w − M and log(dw/dy)."""
        cv = total_sd / median if self.positive else None
        u, log_slope = self.score(xp, (y - median) / total_sd, cv, shapes)
        return total_sd * u, log_slope

    def unwarp(
        self, xp: Any, residual: Any, median: Any, total_sd: Any, shapes: Mapping[str, Any]
    ) -> Any:
        """Return y, given w − M."""
        if not self.positive:
            return median + total_sd * self.inverse(xp, residual / total_sd, None, shapes)
        cv = total_sd / median
        r = self.inverse(xp, residual / total_sd, cv, shapes)
        return xp.where(r <= -1 / cv, 0.0, median + total_sd * r)
