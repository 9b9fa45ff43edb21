"""σ's part of a specification."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import LOG_SIGMA_PRIOR_SD, Index, log_sigma_prior
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.curves import Curve, Penalty, Predictor, Term, WeakPrior
from bayes_srgca.design.terms import Category, Terms, evaluate
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.formula.spline_call import AUTO_SIGMA
from bayes_srgca.splines.roughness import differences
from bayes_srgca.splines.shapes import SigmaBasis


@dataclass(frozen=True)
class SigmaTerm:
    """σ's first spline, and the terms that are added to its log.

    Attributes
    ----------
    index : str
    x, by : Expression and Category, or None
        The spline's column and groups.
    basis : SigmaBasis
        It holds the intercept.
    floor : float
    nodes : int
        Those of the spline's roughness, with df='auto'.
    terms : Terms
    centres : tuple of float
        The means of the terms' columns, which are subtracted. So the spline is log σ at average
        covariates.
    """

    index: Index = "none"
    x: Expression | None = None
    by: Category | None = None
    basis: SigmaBasis = field(default_factory=SigmaBasis)
    floor: float = 0.0
    nodes: int = 0
    terms: Terms = field(default_factory=Terms)
    centres: tuple[float, ...] = ()

    @property
    def label(self) -> str:
        """The name of the spline's index, as a formula spells it; empty if there is no spline."""
        if self.x is not None:
            return self.x.label
        return f"{self.index}_mean" if self.index in ("marginal", "conditional") else ""

    @property
    def names(self) -> list[str]:
        """The names of θ."""
        size = self.basis.size // self.basis.levels
        prefixes = [f"{name}:" for name in self.by.names] if self.by else [""]
        spline = [f"{prefix}theta[{k}]" for prefix in prefixes for k in range(size)]
        return spline + [f"sigma:{name}" for name in self.terms.names]

    @cached_property
    def predictor(self) -> Predictor:
        """The spline and the added terms, as they are on the log scale."""
        basis, penalty = self.basis, None
        if self.nodes:
            usual = AUTO_SIGMA.coefficients[0] - 2
            penalty = Penalty.along(differences(basis.pieces, 2), self.nodes, basis.levels, usual)
        lower = np.where(basis.anchors, -np.inf, 0.0)
        spline = Term(lower, penalty, f"s({self.label})", basis.turns)
        return Predictor([spline, *self.terms.predictor(2)])

    def at(self, table: pd.DataFrame) -> tuple[Floats, Ints]:
        """Return the spline's column and level in each complete row; zeros where it has none."""
        column = evaluate(self.x, table) if self.x else np.zeros(len(table))
        return column, self.by.codes(table) if self.by else np.zeros(len(table), np.int64)

    def log_curve(self, table: pd.DataFrame) -> Curve | None:
        """Return σ as a curve of complete rows, if its log is a sum of terms of columns."""
        basis, terms = self.basis, self.terms
        if basis.link != "log" or self.index != "column":
            return None
        column, level = self.at(table)

        def matrix(rows: slice) -> Floats:
            spline = basis(column[rows], level[rows])
            return np.hstack([spline, terms.matrix(table.iloc[rows])]) if terms.width else spline

        columns, weak_prior = Columns.sparse(matrix, len(table)), log_sigma_prior(basis)
        if terms.width:
            centring = np.eye(basis.size + terms.width)
            centring[: basis.size, basis.size :] = -np.outer(basis.anchors, self.centres)
            columns, added = columns.mixed(centring), slice(basis.size, None)
            squares = columns.mean_squares()[added, added] / LOG_SIGMA_PRIOR_SD**2
            weak_prior = WeakPrior(
                np.zeros(len(centring)), block_diag(weak_prior.precision, squares)
            )
        return Curve(columns, self.predictor, "log", weak_prior)
