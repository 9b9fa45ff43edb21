"""Terms whose levels and knots are fixed, and the matrix that they give for any rows."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.columns import BLOCK_ROWS, Columns
from bayes_srgca.core.curves import Penalty, Predictor, Term
from bayes_srgca.design.columns import Level, label, places_among, row_name
from bayes_srgca.errors import InputError, check_count, suggest
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.splines.roughness import differences
from bayes_srgca.splines.shapes import MeanBasis

#: The second limit is for a curve in each of up to `MAX_CURVES` groups.
MAX_COLUMNS, MAX_GROUPED_COLUMNS, MAX_CURVES = 500, 2600, 100
MAX_CELLS = 250_000_000
#: Squares of values, and their sums, must not overflow.
LARGEST = 1e100


def column_limit(curves: int) -> int:
    """Return the limit on columns, where a ``by=`` has so many levels; 1 if there is none."""
    return MAX_GROUPED_COLUMNS if 1 < curves <= MAX_CURVES else MAX_COLUMNS


def evaluate(expression: Expression, rows: pd.DataFrame) -> Any:
    """Evaluate on complete rows, and refuse a value that is not finite, or is absurdly large."""
    columns = {name: rows[name].to_numpy() * 1.0 for name in expression.columns}
    values = expression(columns)
    bad = ~(np.abs(values) <= LARGEST)
    if bad.any():
        position = int(bad.argmax())
        cells = " and ".join(f"{name!r} is {each[position]:g}" for name, each in columns.items())
        raise InputError(
            f"{expression.text} has no usable value in {row_name(rows.index, position)}, where "
            f"{cells}. Correct or remove such rows ({bad.sum():,} in all), or change the formula."
        )
    return values


@dataclass(frozen=True)
class Number:
    """One numeric column."""

    x: Expression

    @property
    def names(self) -> list[str]:
        return [self.x.label]

    def __call__(self, rows: pd.DataFrame) -> Any:
        return evaluate(self.x, rows)[:, None]


@dataclass(frozen=True)
class Category:
    """Indicators of a column's levels; if `reduced`, the first level is the baseline."""

    column: str
    levels: tuple[Level, ...]
    reduced: bool = False

    @property
    def names(self) -> list[str]:
        return [f"{self.column}[{level}]" for level in self.levels[self.reduced :]]

    def codes(self, rows: pd.DataFrame) -> Ints:
        """Return each row's position among the levels."""
        codes = places_among(self.levels, rows[self.column])
        if (codes < 0).any():
            at = int(codes.argmin())
            unknown = label(rows[self.column].iloc[at])
            raise InputError(
                f"Column {self.column!r} has {unknown!r} in {row_name(rows.index, at)}, a level "
                f"that the model was not fitted to. {suggest(unknown, map(label, self.levels))}"
            )
        return codes

    def __call__(self, rows: pd.DataFrame) -> Any:
        return self.codes(rows)[:, None] == np.arange(self.reduced, len(self.levels))


@dataclass(frozen=True)
class Spline:
    """The columns of a curve with a shape. If it has `nodes`, its roughness is estimated there."""

    x: Expression
    basis: MeanBasis
    nodes: int = 0

    @property
    def learnt(self) -> bool:
        return self.nodes > 0

    @property
    def names(self) -> list[str]:
        linear = len(self.basis.nonnegative) > self.basis.knots.df
        parts = ["linear"] * linear + [str(k + 1) for k in range(self.basis.knots.df)]
        return [f"s({self.x.label})[{part}]" for part in parts]

    def __call__(self, rows: pd.DataFrame) -> Any:
        x = evaluate(self.x, rows)
        if not np.iscomplexobj(x):
            return self.basis(x)
        return self.basis(x.real) + 1j * x.imag[:, None] * self.basis.pieces(x.real, derivative=1)


Factor = Number | Category | Spline


@dataclass(frozen=True)
class Terms:
    """A sum of products of factors. The empty product is the intercept."""

    products: tuple[tuple[Factor, ...], ...] = ()

    def __post_init__(self) -> None:
        # A formula is refused earlier, with the cause. This is for a damaged file.
        check_count("The number of a curve's columns", self.width, 0, MAX_GROUPED_COLUMNS)

    @property
    def factors(self) -> list[Factor]:
        """Every factor of every product."""
        return [factor for product in self.products for factor in product]

    @property
    def splines(self) -> list[Spline]:
        """The factors that are curves."""
        return [each for each in self.factors if isinstance(each, Spline)]

    def crossed_with(self, column: str | None) -> list[Category]:
        """Return the categories that share a product with a numeric `column`."""
        return [
            factor
            for product in self.products
            if any(not isinstance(each, Category) and column in each.x.columns for each in product)
            for factor in product
            if isinstance(factor, Category)
        ]

    @cached_property
    def widths(self) -> list[int]:
        """The number of columns of each product."""
        return [math.prod(len(each.names) for each in product) for product in self.products]

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(self.widths)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns' names; within a product the last factor runs fastest."""
        return tuple(
            ":".join(parts) or "Intercept"
            for product in self.products
            for parts in itertools.product(*(factor.names for factor in product))
        )

    def predictor(self, order: int, unit: float = 1.0) -> Predictor:
        """Return a term for each product; a learnt spline penalises differences of `order`."""
        pairs = zip(self.products, self.widths, strict=True)
        return Predictor(_term(product, width, order, unit) for product, width in pairs)

    def matrix(self, rows: pd.DataFrame) -> Floats:
        """Evaluate on complete rows; shape (rows, width)."""
        if len(rows) * self.width > MAX_CELLS:
            raise InputError(
                f"{len(rows):,} rows by {self.width} columns is more than the limit of "
                f"{MAX_CELLS:,} cells. Use fewer rows at a time, or fewer terms."
            )
        kind = complex if any(each.kind == "c" for each in rows.dtypes) else float
        matrix = np.empty((len(rows), self.width), kind)
        spans = list(itertools.pairwise(np.cumsum([0, *self.widths])))
        for start in range(0, len(rows), BLOCK_ROWS):
            block = slice(start, start + BLOCK_ROWS)
            part = rows if len(rows) <= BLOCK_ROWS else rows.iloc[block]
            for product, ends in zip(self.products, spans, strict=True):
                matrix[block, slice(*ends)] = _row_products(product, part)
        return matrix

    def sparse(self, rows: pd.DataFrame) -> Columns:
        """Return `matrix`, stored sparsely."""
        return Columns.sparse(lambda part: self.matrix(rows.iloc[part]), len(rows))

    def slope(self, rows: pd.DataFrame, column: str) -> Floats:
        """Return the matrix's derivative in `column`, by the complex step, exact to rounding.

        A row is NaN where the slope is infinite, as that of a square root is at zero.
        """
        fine, coarse = (
            self.matrix(rows.assign(**{column: rows[column] + 1j * step})).imag / step
            for step in (1e-100, 1e-50)
        )
        finite = np.abs(fine).max(axis=1, initial=0) <= 2 * np.abs(coarse).max(axis=1, initial=0)
        return np.where(finite[:, None], fine, np.nan)


def _term(product: Sequence[Factor], width: int, order: int, unit: float) -> Term:
    """A spline comes last in its product, and the curves of its levels share one roughness."""
    if not (product and isinstance(spline := product[-1], Spline)):
        return Term.free(width)
    basis, penalty = spline.basis, None
    levels = np.arange(width).reshape(-1, len(spline.names))
    if spline.learnt:
        penalty = Penalty.along(differences(basis.pieces, order) / unit, spline.nodes, len(levels))
    prefix = [f.column if isinstance(f, Category) else f.x.label for f in product[:-1]]
    return Term(
        np.tile(np.where(basis.nonnegative, 0.0, -np.inf), len(levels)),
        penalty,
        ":".join([*prefix, f"s({spline.x.label})"]),
        turns=tuple(map(basis.turn.moved, levels[:, 0])) if basis.turn else (),
        runs=tuple(levels[:, -basis.knots.df :]) if basis.nonnegative.any() else (),
    )


def _row_products(product: Sequence[Factor], rows: pd.DataFrame) -> Any:
    block = np.ones((len(rows), 1))
    for factor in product:
        columns = factor(rows)
        width = block.shape[1] * columns.shape[1]
        block = (block[:, :, None] * columns[:, None, :]).reshape(len(rows), width)
    return block
