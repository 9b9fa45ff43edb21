"""The response, and the scale on which it is modelled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.design.terms import evaluate
from bayes_srgca.errors import check_choice
from bayes_srgca.formula.expressions import Expression
from bayes_srgca.formula.tokens import quote


@dataclass(frozen=True)
class Response:
    """A column, modelled as it is (``"identity"``) or as its ``"log"`` or ``"sqrt"``."""

    column: str
    transform: str = "identity"

    def __post_init__(self) -> None:
        check_choice("The response's transform", self.transform, ("identity", "log", "sqrt"))

    @property
    def label(self) -> str:
        """The name of the model's scale, such as ``log(weight)``."""
        return self.column if self.transform == "identity" else f"{self.transform}({self.column})"

    def forward(self, rows: pd.DataFrame) -> Floats:
        """Return the rows' responses on the model's scale."""
        function = "I" if self.transform == "identity" else self.transform
        return evaluate(Expression(f"{function}({quote(self.column)})"), rows)

    def inverse(self, values: Floats) -> Floats:
        """Return model-scale values in the column's units; a negative root stands for zero."""
        if self.transform == "log":
            return np.exp(np.minimum(values, 300.0))  # a prior draw can be absurdly large
        return np.maximum(values, 0.0) ** 2 if self.transform == "sqrt" else values

    def inverse_slope(self, values: Floats) -> Floats:
        """Return the derivative of `inverse`."""
        if self.transform == "log":
            return self.inverse(values)
        return 2 * np.maximum(values, 0.0) if self.transform == "sqrt" else np.ones_like(values)

    def log_jacobian(self, values: Floats) -> Floats:
        """Return what turns a model-scale log-density into the column's; NaN at a root of 0."""
        slope = self.inverse_slope(values)
        return -np.log(np.where(slope > 0, slope, np.nan))
