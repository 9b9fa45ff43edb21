"""What a family is. The normal family is the one that warps nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayes_srgca._types import Floats

Rows = Mapping[str, Any]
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


class Guess(NamedTuple):
    """A start for the search: the median's `shift`, the `sd`, and the `levels` of some curves."""

    shift: float
    sd: float
    levels: dict[str, float]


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
    regular : bool
        Whether the likelihood of many rows is near normal about its mode in every direction.
    """

    name: ClassVar[str] = "normal"
    shapes: ClassVar[Mapping[str, Shape]] = {}
    positive: ClassVar[bool] = False
    regular: ClassVar[bool] = True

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

    def residual(self, xp: Any, y: Any, rows: Rows) -> tuple[Any, Any]:
        """Return `warp` at `rows` of `core.density`, freed of any site's shift and scale."""
        residual, log_slope = y - rows["median"], 0.0
        if self.warps:
            residual, log_slope = self.warp(xp, y, rows["median"], rows["total_sd"], rows)
        if "site_shift" not in rows:
            return residual, log_slope
        centred = residual - rows["total_sd"] * rows["site_shift"]
        return centred * xp.exp(-rows["site_scale"]), log_slope - rows["site_scale"]

    def response(self, residual: Floats, rows: Rows) -> Floats:
        """Return the y that has this `residual`."""
        if "site_shift" in rows:
            residual = residual * np.exp(rows["site_scale"]) + rows["total_sd"] * rows["site_shift"]
        if not self.warps:
            return rows["median"] + residual
        return self.unwarp(np, residual, rows["median"], rows["total_sd"], rows)

    def parts(self, xp: Any, rows: Rows) -> dict[str, Any]:
        """Add the normal ``residual`` at ``y``, and ``upper`` at any ``y_upper``.

        ``log_slope`` turns the residual's log density into that of y; an interval needs none.
        """
        found = dict(rows)
        found["residual"], log_slope = self.residual(xp, rows["y"], rows)
        found["log_slope"] = log_slope * rows["exact"] if "exact" in rows else log_slope
        if "y_upper" in rows:
            found["upper"] = self.residual(xp, rows["y_upper"], rows)[0]
        return found

    def drawn(self, residual: Floats, rng: np.random.Generator, rows: Rows) -> Floats:
        """Return a row's y, given a simulated `residual`."""
        return self.response(residual, rows)

    def row_scores(self, z: Floats, y: Floats, rows: Rows) -> Floats:
        """Return scores of y that are standard normal among the rows, given the chart's, `z`."""
        return z

    def guesses(self, gaps: Floats) -> list[Guess]:
        """Return starts, if the likelihood has several maxima. The plainest comes first.

        `gaps` are the rows' distances from a pilot's mean, in the log if the family is `positive`.
        """
        return []
