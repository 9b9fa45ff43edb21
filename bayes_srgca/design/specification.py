"""The record that rebuilds a model's arrays for any rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design, Index, Labels
from bayes_srgca.core.curves import Curve, Penalty, Pull
from bayes_srgca.core.families import FAMILIES
from bayes_srgca.core.processes import PROCESSES
from bayes_srgca.design.columns import (
    Level,
    get_column,
    label,
    read_categories,
    read_numbers,
    row_name,
)
from bayes_srgca.design.correlation import CorrelationTerm
from bayes_srgca.design.extent import Extent
from bayes_srgca.design.response import Response
from bayes_srgca.design.terms import Category, Spline, Terms, evaluate
from bayes_srgca.errors import DataWarning, warn
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.splines.roughness import differences
from bayes_srgca.splines.shapes import SigmaBasis


@dataclass(frozen=True)
class SigmaTerm:
    """σ's part of the record: its index, the column or factor that it needs, and its basis."""

    index: Index = "none"
    x: Expression | None = None
    by: Category | None = None
    basis: SigmaBasis = field(default_factory=SigmaBasis)
    floor: float = 0.0
    nodes: int = 0  # of the roughness, with df='auto'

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

    @property
    def penalties(self) -> dict[str, Penalty]:
        """The penalty of a learnt σ, which is the one with a log link, by its label."""
        if self.basis.link != "log":
            return {}
        rows = differences(self.basis.pieces, 2)
        return {f"s({self.label})": Penalty.along(rows, self.nodes, self.basis.levels)}


class ShapeTerm(NamedTuple):
    """The formula of ``skew`` or ``tails``, and its terms."""

    formula: str
    terms: Terms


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
    family: str = "normal"
    shapes: Mapping[str, ShapeTerm] = field(default_factory=dict)
    correlation: CorrelationTerm | None = None
    unit: float = 1.0  # as in `Design`

    @cached_property
    def penalties(self) -> dict[str, dict[str, Penalty]]:
        """Each curve's penalties, by their labels, in the order of the block ``roughness``."""
        found = {
            "beta": self.fixed.penalties(2, self.unit),
            "theta": self.sigma.penalties,
        }
        found |= {name: each.terms.penalties(1) for name, each in self.shapes.items()}
        if term := self.correlation:
            own = {f"s({term.call.x.label})": each for each in term.penalties}
            found |= dict.fromkeys(term.names, own)
        return found

    @cached_property
    def other_names(self) -> dict[str, tuple[str, ...]]:
        """The names of the parameters in each block of `Draws.others`."""
        found = {
            block: tuple(f"{block}:{name}" for name in shape.terms.names)
            for block, shape in self.shapes.items()
        }
        found |= self.correlation.names if self.correlation else {}
        curves = {"beta": "mean", "theta": "sigma"}
        roughness = tuple(
            f"roughness({curves.get(block, block)}:{name})[{node + 1}]"
            for block, penalties in self.penalties.items()
            for name, penalty in penalties.items()
            for node in range(penalty.nodes.shape[1])
        )
        return found | ({"roughness": roughness} if roughness else {})

    @property
    def arguments(self) -> dict[str, Any]:
        """The family, its curves and the correlation, as `GrowthModel` takes them."""
        shapes = {"skew": "1", "tails": "1"} | {k: each.formula for k, each in self.shapes.items()}
        correlation = self.correlation and self.correlation.text
        return {"family": self.family, **shapes, "correlation": correlation}

    @property
    def block_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one draw of each block of `Draws`."""
        effects = self.random.width
        paper = {"beta": (self.fixed.width,), "theta": (self.sigma.basis.size,)}
        others = {block: (len(names),) for block, names in self.other_names.items()}
        return {**paper, "random_cov": (effects, effects), **others}

    @property
    def extended(self) -> bool:
        """Whether the model goes beyond the paper's."""
        return bool(self.other_names)

    @property
    def time(self) -> str | None:
        """The column along which curves are drawn."""
        return self.extent.time

    @property
    def categories(self) -> list[Category]:
        """The categorical factors of every curve and of the random effects."""
        factors = [*self.fixed.factors, *self.random.factors, self.sigma.by]
        factors += [factor for shape in self.shapes.values() for factor in shape.terms.factors]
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

    def rows(
        self,
        frame: pd.DataFrame,
        response: bool = False,
        grouped: bool = False,
        lenient: bool = False,
    ) -> Rows:
        """Build the arrays for the complete rows of `frame`.

        Unless `response` is set, y is zero. Unless `grouped` is set and the model has subjects,
        each row is a subject of its own, and the order is the frame's. If `lenient`, a response
        that the model cannot give counts as missing, with a warning.
        """
        numeric, categorical = self.predictors
        subject, term = self.subject if grouped else None, self.correlation
        numeric += [self.response.column] if response else []
        table = read_columns(frame, numeric, categorical + ([subject] if subject else []))
        if response and lenient:
            table[self.response.column] = self._possible(table[self.response.column])
        positions = np.flatnonzero(table.notna().all(axis=1).to_numpy())
        starts, subjects = np.arange(len(positions) + 1), []
        if subject:
            ids = read_categories(table[subject].iloc[positions])
            keys = [evaluate(term.call.x, table.iloc[positions])] if term else []
            positions = positions[np.lexsort([*keys, ids.codes])]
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
            shaped=self.fixed.shaped,
            family=FAMILIES[self.family],
            process=PROCESSES[term.call.process] if term else None,
            others=self._other_curves(table),
            penalties={name: tuple(self.penalties[name].values()) for name in ("beta", "theta")},
            unit=self.unit,
        )
        return Rows(design, positions, subjects, table)

    def labels(self, subjects: Sequence[Level]) -> Labels:
        """Name the axes of the arrays."""
        ids = tuple(map(label, subjects))
        names = self.fixed.names, self.random.names
        return Labels(self.response.label, *names, ids, self.other_names)

    def _possible(self, column: pd.Series) -> pd.Series:
        values = self.response.expression({self.response.column: column.to_numpy()})
        outside = ~np.isfinite(values) | (FAMILIES[self.family].positive & (values <= 0))
        outside &= column.notna().to_numpy()
        if outside.any():
            first = int(outside.argmax())
            cause = f"family={self.family!r}" if np.isfinite(values[first]) else self.response.label
            warn(
                f"{cause} cannot give the value {column.iloc[first]:g} of {column.name!r} in "
                f"{row_name(column.index, first)}. Such rows ({outside.sum():,} in all) are "
                "treated as missing, and get no score.",
                DataWarning,
            )
        return column.mask(outside)

    def _other_curves(self, table: pd.DataFrame) -> dict[str, Curve]:
        curves = {}
        for name, (_, terms) in self.shapes.items():
            columns, shape = terms.matrix(table), FAMILIES[self.family].shapes[name]
            # The pull is on the curve's mean square, so no coding or unit changes it.
            gram = columns.T @ columns / max(len(columns), 1)
            centre = shape.centre * (np.array(terms.names) == "Intercept")
            signs, learnt = np.where(terms.nonnegative, 0.0, -np.inf), self.penalties[name]
            pull = Pull(centre, gram / shape.scale**2)
            curves[name] = Curve(columns, signs, "identity", tuple(learnt.values()), pull)
        if term := self.correlation:
            curves |= term.curves(evaluate(term.call.x, table))
        return curves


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
