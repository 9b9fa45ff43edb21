"""The record that rebuilds a model's arrays for any rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design, Index, Labels
from bayes_srgca.design.columns import Level, get_column, label, read_categories, read_numbers
from bayes_srgca.design.extent import Extent
from bayes_srgca.design.response import Response
from bayes_srgca.design.terms import Category, Spline, Terms, evaluate
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.splines.shapes import SigmaBasis


@dataclass(frozen=True)
class SigmaTerm:
    """σ's part of the record: its index, the column or factor that it needs, and its basis."""

    index: Index = "none"
    x: Expression | None = None
    by: Category | None = None
    basis: SigmaBasis = field(default_factory=SigmaBasis)
    floor: float = 0.0

    @property
    def label(self) -> str:
        """The name of the index, as a formula spells it; empty for a constant σ."""
        if self.x is not None:
            return self.x.label
        return "" if self.index == "none" else f"{self.index}_mean"

    @property
    def names(self) -> list[str]:
        """The names of θ."""
        size = self.basis.size // self.basis.levels
        prefixes = [f"{name}:" for name in self.by.names] if self.by else [""]
        return [f"{prefix}theta[{k}]" for prefix in prefixes for k in range(size)]


class Rows(NamedTuple):
    """The complete rows of a table, as arrays.

    Attributes
    ----------
    design : Design
    positions : (rows,) array
        Where each of the design's rows stands in the table.
    subjects : list
        The design's subjects, where rows were grouped by subject.
    table : DataFrame
        The used columns, in the design's order.
    """

    design: Design
    positions: Ints
    subjects: list[Level]
    table: pd.DataFrame


@dataclass(frozen=True)
class Specification:
    """A model with its knots, boundaries and levels fixed. It holds no row of data."""

    formula: str
    sigma_formula: str
    response: Response
    fixed: Terms
    random: Terms
    subject: str | None
    sigma: SigmaTerm
    extent: Extent

    @property
    def time(self) -> str | None:
        """The column along which curves are drawn."""
        return self.extent.time

    @property
    def categories(self) -> list[Category]:
        """The categorical factors of the mean, the random effects and σ."""
        factors = [*self.fixed.factors, *self.random.factors, self.sigma.by]
        return [each for each in factors if isinstance(each, Category)]

    @property
    def predictors(self) -> tuple[list[str], list[str]]:
        """The numeric and the categorical columns that a reference quantile needs."""
        return list(self.extent.ranges), list(dict.fromkeys(c.column for c in self.categories))

    def grid(self) -> pd.DataFrame:
        """Return the default rows for curves: each group, over its range of time."""
        bases = [
            each.basis
            for each in self.fixed.factors
            if isinstance(each, Spline)
            if each.x.column == self.time
        ]
        return self.extent.grid([knot for basis in bases for knot in basis.knots.interior])

    def rows(self, frame: pd.DataFrame, response: bool = False, grouped: bool = False) -> Rows:
        """Build the arrays for the complete rows of `frame`.

        Unless `response` is set, y is zero. Unless `grouped` is set and the model has subjects,
        each row is a subject of its own, and the order is the frame's.
        """
        numeric, categorical = self.predictors
        subject = self.subject if grouped else None
        numeric += [self.response.column] if response else []
        table = read_columns(frame, numeric, categorical + ([subject] if subject else []))
        positions = np.flatnonzero(table.notna().all(axis=1).to_numpy())
        starts, subjects = np.arange(len(positions) + 1), []
        if subject:
            ids = read_categories(table[subject].iloc[positions])
            positions = positions[np.argsort(ids.codes, kind="stable")]
            starts = np.append(0, np.bincount(ids.codes, minlength=len(ids.categories)).cumsum())
            subjects = ids.categories.tolist()
        table = table.iloc[positions]
        zeros: Floats = np.zeros(len(table))
        design = Design(
            y=self.response.forward(table) if response else zeros,
            x=self.fixed.matrix(table),
            z=self.random.matrix(table),
            starts=starts.astype(np.int64),
            nonnegative=self.fixed.nonnegative,
            column=evaluate(self.sigma.x, table) if self.sigma.x else zeros,
            index=self.sigma.index,
            sigma=self.sigma.basis,
            sigma_floor=self.sigma.floor,
            level=self.sigma.by.codes(table) if self.sigma.by else zeros.astype(np.int64),
            curved=any(
                isinstance(each, Spline) and each.basis.curved for each in self.fixed.factors
            ),
        )
        return Rows(design, positions, subjects, table)

    def labels(self, subjects: Sequence[Level]) -> Labels:
        """Name the axes of the arrays."""
        ids = tuple(map(label, subjects))
        return Labels(self.response.label, self.fixed.names, self.random.names, ids)


def read_columns(
    frame: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str]
) -> pd.DataFrame:
    """Return the named columns as floats and categoricals, in a new frame with the same index."""
    columns = {name: get_column(frame, name) for name in [*categorical, *numeric]}
    read = {
        name: read_numbers(column) if name in numeric else read_categories(column)
        for name, column in columns.items()
    }
    return pd.DataFrame(read, index=frame.index)
