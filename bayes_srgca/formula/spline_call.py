"""The arguments of ``s(...)``, and the knots that they lead to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.errors import DataWarning, InputError, check_choice, check_count, warn
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.formula.tokens import Token, quote, spell, split
from bayes_srgca.splines.bases import MAX_DEGREE, MAX_DF, Knots
from bayes_srgca.splines.placement import learnt_knots
from bayes_srgca.splines.shapes import SHAPES, TURN_SHAPES

_ARGUMENTS = ("x", "shape", "df", "degree", "knots", "boundary", "by")
#: With df='auto', a curve grows from its least size to its greatest between these numbers of rows.
_GROWING_ROWS = (600, 2400)
#: More curves than this keep their least size, so that they stay within the limit on columns.
_MAX_GROWN_CURVES = 10
#: More curves of σ or skew than this shrink as the root of their number, which saves most of the
#: time. The median's do not: with half their coefficients they miss the bend of infancy.
_MAX_WHOLE_CURVES = 20
# With df='auto', there is at most one interior knot for this many rows.
_ROWS_PER_KNOT = 4
# Values that differ by less than this share of their size are equal but for rounding.
_ROUNDING = 1e-12


class AutoSize(NamedTuple):
    """What df='auto' stands for; each pair holds the least and the greatest.

    Attributes
    ----------
    degree : int
        That of the curve's B-splines.
    coefficients : pair of int
    nodes : pair of int
        The points along the curve at which its roughness is estimated.
    free_rows : pair of int
        The rows over which a free curve gains its coefficients. That is early, as no prior can put
        a spurt between two knots. Under a shape, they would cost far more to sample.
    """

    degree: int
    coefficients: tuple[int, int]
    nodes: tuple[int, int]
    free_rows: tuple[int, int] = _GROWING_ROWS


AUTO_MEAN = AutoSize(3, (24, 40), (3, 5), (100, 2400))
AUTO_SIGMA = AutoSize(2, (12, 24), (2, 4), (200, 600))
AUTO_SHAPE = AutoSize(2, (8, 20), (1, 3), (100, 2400))
#: Only the few extreme rows tell of the tails, which is too little for a roughness that varies.
AUTO_TAILS = AutoSize(2, (8, 20), (1, 1))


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
    auto: AutoSize | None = None  # for df='auto'; see `grown`
    nodes: int = 0  # of the roughness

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
    def learnt(self) -> bool:
        """Whether the curve's smoothness is estimated."""
        return self.auto is not None

    @property
    def text(self) -> str:
        """The call, written out."""
        parts = [
            self.x.text,
            repr(self.shape),
            f"df={'auto' if self.learnt else self.df!r}",
            f"degree={self.degree}",
        ]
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
        auto, degree = self.auto if df is None else None, self.degree if degree is None else degree
        if isinstance(self.knots, tuple):
            df = len(self.knots) + degree + 1
        return replace(self, df=self.df if df is None else df, degree=degree, auto=auto)

    def grown(self, rows: float, curves: int = 1) -> "SplineCall":
        """Return the call with the size that df='auto' has for `rows`, shared among `curves`."""
        if self.auto is None:
            return self
        least, most = self.auto.coefficients
        share, sooner = (
            float(np.interp(math.log(rows / curves), np.log(ends), [0, 1]))
            for ends in (_GROWING_ROWS, self.auto.free_rows)
        )
        room = (most - least) * (curves <= _MAX_GROWN_CURVES)
        added = round((sooner if self.shape == "free" else share) * room)
        # Only σ's nodes come as early. Those of the other curves would make ML predict worse.
        behind = added if self.auto == AUTO_SIGMA else round(share * room)
        nodes = round(float(np.interp(behind, [0, most - least], self.auto.nodes)))
        kept = 1.0 if self.auto == AUTO_MEAN else min(math.sqrt(_MAX_WHOLE_CURVES / curves), 1.0)
        if self.shape == "unimodal" and self.auto == AUTO_MEAN:
            kept = 1 - (1 - share) / 2  # a peak that may lie at any of many knots mixes slowly
        removed = round(least * (1 - kept))
        df = max(self.df + added - removed, min(self.df, self.degree + 2))
        return replace(self, df=self.df if isinstance(self.knots, tuple) else df, nodes=nodes)

    def place_knots(self, values: Floats, rule: str = "quantile", margin: float = 0.0) -> Knots:
        """Fix the knots for `values`. `rule` and `margin` (a share of the range) are defaults."""
        low, high = float(values.min()), float(values.max())
        if high - low <= _ROUNDING * max(abs(low), abs(high)):
            raise InputError(f"{self.x.label} is {low:g} in every row, so s() has no curve to fit.")
        boundary = self.boundary or (low - margin * (high - low), high + margin * (high - low))
        if isinstance(self.knots, tuple):
            return Knots(self.degree, self.knots, boundary)
        inside = values[(values >= boundary[0]) & (values <= boundary[1])]
        if not inside.size:
            raise InputError(
                f"{self.x.label} runs from {low:g} to {high:g}, all outside boundary={boundary}."
            )
        count = self.df - self.degree - 1
        if self.learnt:
            count = max(min(count, len(np.unique(inside)) - 2, len(inside) // _ROWS_PER_KNOT), 1)
            if self.knots is None:
                degree = self.degree + _integrals(self.shape)
                return Knots(self.degree, learnt_knots(inside, count, degree, boundary), boundary)
        shares = np.linspace(0, 1, count + 2)[1:-1]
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


def read_spline_call(tokens: Sequence[Token], auto: AutoSize = AUTO_MEAN) -> SplineCall:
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
    if options["shape"] in TURN_SHAPES and not isinstance(options.get("knots"), tuple):
        options.setdefault("df", "auto")  # a few knots would draw the turn to themselves
    if isinstance(options.get("df"), str):
        check_choice("df, unless a number,", options.pop("df"), ("auto",))
        integrals = _integrals(options["shape"])
        options = {"degree": auto.degree - integrals, "auto": auto} | options
        if not isinstance(options.get("knots"), tuple):
            options["df"] = auto.coefficients[0] - integrals
    if options["shape"] == "sigmoid":
        options.setdefault("degree", 2)  # or the rate could peak only at a knot
    if isinstance(options.get("knots"), tuple):
        degree = check_count("degree", options.get("degree", 1), 0, MAX_DEGREE)
        options.setdefault("df", len(options["knots"]) + degree + 1)
    return SplineCall(x, by=by, **options)


def _integrals(shape: str) -> int:
    """A curve is the first integral of the M-splines, or the second for a bend."""
    return 1 + shape.endswith(("convex", "concave"))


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
