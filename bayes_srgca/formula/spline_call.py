"""The arguments of ``s(...)``, and the knots that they lead to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.errors import DataWarning, InputError, check_choice, check_count, warn
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.formula.tokens import Token, quote, spell, split
from bayes_srgca.splines.bases import MAX_DEGREE, MAX_DF, Knots
from bayes_srgca.splines.shapes import SHAPES

_ARGUMENTS = ("x", "shape", "df", "degree", "knots", "boundary", "by")


@dataclass(frozen=True)
class SplineCall:
    """What a user asked of ``s()``, before any data are seen."""

    x: Expression
    shape: str
    df: int = 5
    degree: int = 1
    knots: str | tuple[float, ...] | None = None
    boundary: tuple[float, float] | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        check_choice("The shape in s()", self.shape, SHAPES)
        check_count("degree", self.degree, 0, MAX_DEGREE)
        check_count(f"With degree={self.degree}, df", self.df, self.degree + 1, MAX_DF)
        if isinstance(self.knots, tuple):
            if self.df != len(self.knots) + self.degree + 1:
                raise InputError(
                    f"{len(self.knots)} knots and degree={self.degree} make "
                    f"df={len(self.knots) + self.degree + 1}, not {self.df}. Leave df out."
                )
        elif self.knots is not None:
            check_choice("knots, unless a list,", self.knots, ("quantile", "even"))
        if self.boundary is not None:
            if not isinstance(self.boundary, tuple):
                raise InputError(f"boundary must be a pair such as (0, 21), not {self.boundary}.")
            Knots(self.degree, (), self.boundary)
        if not self.x.columns:
            raise InputError(f"s() needs a column as its first argument, not {self.x.text}.")

    @property
    def text(self) -> str:
        """The call, written out."""
        parts = [self.x.text, repr(self.shape), f"df={self.df}", f"degree={self.degree}"]
        if self.knots is not None:
            knots = list(self.knots) if isinstance(self.knots, tuple) else self.knots
            parts.append(f"knots={knots!r}")
        if self.boundary is not None:
            parts.append(f"boundary={self.boundary!r}")
        if self.by is not None:
            parts.append(f"by={quote(self.by)}")
        return f"s({', '.join(parts)})"

    def resized(self, df: int | None, degree: int | None) -> "SplineCall":
        """Return the call with another size. A list of knots stays, and then fixes df."""
        degree = self.degree if degree is None else degree
        if isinstance(self.knots, tuple):
            df = len(self.knots) + degree + 1
        return replace(self, df=self.df if df is None else df, degree=degree)

    def place_knots(self, values: Floats, rule: str = "quantile", margin: float = 0.0) -> Knots:
        """Fix the knots for `values`. `rule` and `margin` (a share of the range) are defaults."""
        low, high = float(values.min()), float(values.max())
        if high - low <= 1e-12 * max(abs(low), abs(high)):
            raise InputError(f"{self.x.label} is {low:g} in every row, so s() has no curve to fit.")
        boundary = self.boundary or (low - margin * (high - low), high + margin * (high - low))
        if isinstance(self.knots, tuple):
            return Knots(self.degree, self.knots, boundary)
        inside = values[(values >= boundary[0]) & (values <= boundary[1])]
        if not inside.size:
            raise InputError(
                f"{self.x.label} runs from {low:g} to {high:g}, all outside boundary={boundary}."
            )
        shares = np.linspace(0, 1, self.df - self.degree + 1)[1:-1]
        interior = boundary[0] + shares * (boundary[1] - boundary[0])
        if (self.knots or rule) == "quantile":
            interior = np.quantile(inside, shares)
            if (np.diff([boundary[0], *interior, boundary[1]]) <= 0).any():
                interior = np.quantile(np.unique(inside), shares)
                warn(
                    f"Ties in {self.x.label} put quantile knots on each other or on the boundary. "
                    f"The knots are at quantiles of its distinct values instead: "
                    f"{', '.join(f'{knot:g}' for knot in interior)}. Give knots= to choose them.",
                    DataWarning,
                )
        return Knots(self.degree, tuple(interior.tolist()), boundary)


def read_spline_call(tokens: Sequence[Token]) -> SplineCall:
    """Read the tokens of a whole ``s(...)``."""
    given: dict[str, list[Token]] = {}
    for position, part in enumerate(split(tokens[2:-1], ",")):
        if len(part) > 2 and part[1].text == "=":
            name, part = part[0].text, part[2:]
            check_choice("An argument of s()", name, _ARGUMENTS)
        elif position < len(_ARGUMENTS) and tuple(given) == _ARGUMENTS[:position] and part:
            name = _ARGUMENTS[position]
        else:
            raise InputError(f"Cannot read argument {position + 1} of {spell(tokens)}.")
        if name in given:
            raise InputError(f"{name} is given twice in {spell(tokens)}.")
        given[name] = part
    if "x" not in given or "shape" not in given:
        raise InputError(
            f"{spell(tokens)} needs a column and a shape, as in s(age, 'increasing'). "
            f"The shapes are {', '.join(SHAPES)}."
        )
    x = Expression(spell(given.pop("x")))
    by = _column_name(given.pop("by")) if "by" in given else None
    options = {name: _literal(name, part) for name, part in given.items()}
    options["shape"] = " ".join(sorted(str(options["shape"]).split(), reverse=True))
    if isinstance(options.get("knots"), tuple):
        degree = check_count("degree", options.get("degree", 1), 0, MAX_DEGREE)
        options.setdefault("df", len(options["knots"]) + degree + 1)
    return SplineCall(x, by=by, **options)


def _column_name(part: Sequence[Token]) -> str:
    if len(part) != 1 or part[0].kind not in ("name", "quoted", "string"):
        raise InputError(f"by= takes the name of one column, not {spell(part)}.")
    return part[0].name or part[0].text[1:-1]


def _literal(name: str, part: Sequence[Token]) -> Any:
    """Read a string, a number, or numbers within (), [] or R's c()."""
    if len(part) == 1 and part[0].kind == "string":
        return part[0].text[1:-1]
    listed = part[1:] if part[0].text == "c" else part
    try:
        if listed and listed[0].text in ("(", "["):
            return tuple(float(spell(item)) for item in split(listed[1:-1], ",") if item)
        number = float(spell(part))
    except ValueError:
        raise InputError(
            f"{name} in s() cannot be {spell(part)}. Write the value out, with text in quotes: "
            "s(age, 'increasing', knots=[2, 5])."
        ) from None
    return int(number) if number.is_integer() else number
