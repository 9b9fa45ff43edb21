"""The response, and the scale on which it is modelled."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.design.terms import evaluate
from bayes_srgca.errors import check_choice
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.formula.tokens import quote

#: The natural log of each logarithm's base.
_LOGS = {"log": 1.0, "log10": math.log(10), "log2": math.log(2)}
TRANSFORMS = ("identity", "sqrt", *_LOGS)


@dataclass(frozen=True)
class Response:
    """A column, modelled as it is (``"identity"``), or as a log or the root of it plus `shift`."""

    column: str
    transform: str = "identity"
    shift: float = 0.0

    def __post_init__(self) -> None:
        check_choice("The response's transform", self.transform, TRANSFORMS)

    @property
    def label(self) -> str:
        """The name of the model's scale, such as ``log(weight)``."""
        return self.column if self.transform == "identity" else self._call(self.column)

    @property
    def expression(self) -> Expression:
        """The model's scale as a function of the column."""
        return Expression(self._call(quote(self.column)))

    def forward(self, rows: pd.DataFrame) -> Floats:
        """Return the rows' responses on the model's scale."""
        return evaluate(self.expression, rows)

    def inverse(self, values: Floats) -> Floats:
        """Return model-scale values in the column's units; a negative root stands for zero."""
        if self.transform == "identity":
            return values
        return (np.maximum(values, 0.0) ** 2 if self._root else self._power(values)) - self.shift

    def inverse_slope(self, values: Floats) -> Floats:
        """Return the derivative of `inverse`."""
        if self.transform in _LOGS:
            return _LOGS[self.transform] * self._power(values)
        return 2 * np.maximum(values, 0.0) if self._root else np.ones_like(values)

    def log_jacobian(self, values: Floats) -> Floats:
        """Return what turns a model-scale log-density into the column's; NaN at a root of 0."""
        slope = self.inverse_slope(values)
        return -np.log(np.where(slope > 0, slope, np.nan))

    @property
    def _root(self) -> bool:
        return self.transform == "sqrt"

    def _power(self, values: Floats) -> Floats:
        # A prior draw can be absurdly large.
        return np.exp(np.minimum(_LOGS[self.transform] * values, 300.0))

    def _call(self, name: str) -> str:
        size = np.format_float_positional(abs(self.shift), trim="-")
        added = f" {'+' if self.shift > 0 else '-'} {size}" if self.shift else ""
        return f"{'I' if self.transform == 'identity' else self.transform}({name}{added})"
