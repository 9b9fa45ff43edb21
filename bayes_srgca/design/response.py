"""The response: its column, its scale, and which of its rows are censored."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.scale import TRANSFORMS, Scale
from bayes_srgca.design.censoring import read_cells, read_flags
from bayes_srgca.design.columns import column_names, get_column, row_name
from bayes_srgca.design.terms import LARGEST
from bayes_srgca.errors import DataWarning, InputError, check_choice, warn
from bayes_srgca.formula.tokens import quote


@dataclass(frozen=True)
class Response(Scale):
    """A `column` on a `Scale`.

    Attributes
    ----------
    censored : str or None
        The column of flags: the user's, or one made from cells such as ``<0.15``.
    limits : pair of float
        The lowest limit of the fitted rows that were censored from the left, and the highest from
        the right. Curves beyond them are marked. They are infinite where there is none.
    """

    column: str
    censored: str | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        check_choice("The response's transform", self.transform, TRANSFORMS)
        if self.transform == "logit" and not np.isfinite(self.bounds).all():
            raise InputError(f"{self.label} needs both bounds, as in bounds=(0, 100).")

    @property
    def label(self) -> str:
        """The name of the model's scale, such as ``log(weight)``."""
        return self.column if self.transform == "identity" else self._call(self.column)

    @property
    def flags(self) -> str:
        """The name of the column of flags in a table that `read` gives."""
        return self.censored or f"{self.column}_censored"

    @property
    def coarse(self) -> bool:
        """Whether the model allows for rows that are intervals."""
        return bool(self.censored or self.step or self.bounded)

    def read(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """Return the response's numbers, and their flags if the model or these rows have any."""
        column = get_column(frame, self.column)
        values, side, inclusive = read_cells(column)
        if self.step:  # "≤5" is "<6"
            values = values - side * inclusive * ~self.off_grid(values) * self.step
        if self.censored in column_names(frame):
            flags = read_flags(get_column(frame, str(self.censored)))
            if (both := side * flags < 0).any():
                at = int(both.argmax())
                raise InputError(
                    f"{row_name(frame.index, at).capitalize()} is censored on both sides: "
                    f"{self.column!r} is {column.iloc[at]!r}, and {self.censored!r} says otherwise."
                )
            side = np.where(side != 0, side, flags)
        elif self.censored and not side.any() and (on := np.isin(values, self.limits)).any():
            at = int(on.argmax())
            warn(
                f"{on.sum():,} value(s) of {self.column!r} equal the fit's limit (first: "
                f"{values[at]:g} in {row_name(frame.index, at)}). They are taken as measured, "
                f"since the rows have no column {self.censored!r} and no sign such as '<'.",
                DataWarning,
            )
        return {self.column: values} | ({self.flags: side} if self.censored or side.any() else {})

    def fitted_to(self, table: pd.DataFrame) -> "Response":
        """Return the response with the flags and limits of a complete `table`."""
        if self.flags not in table:
            return self
        values, side = table[self.column].to_numpy(), table[self.flags].to_numpy()
        low = float(values[side < 0].min()) if (side < 0).any() else -math.inf
        high = float(values[side > 0].max()) if (side > 0).any() else math.inf
        return replace(self, censored=self.flags, limits=(low, high))

    def observations(self, table: pd.DataFrame, positive: bool = False) -> Observations:
        """Return a table's complete rows; refuse a value that the scale cannot give."""
        found = self._observed(table, positive)
        values = table[self.column].to_numpy()
        for faulty, cause in self._faults(values, found, False):
            at = int(faulty.argmax())
            raise InputError(
                f"{cause} has no usable value in {row_name(table.index, at)}, where "
                f"{self.column!r} is {values[at]:g}. Correct or remove such rows ({faulty.sum():,} "
                f"in all), or change {'the formula' if '=' not in cause else 'that argument'}."
            )
        return found

    def possible(self, table: pd.DataFrame, family: str, positive: bool) -> pd.Series:
        """Return the response without the values that the model cannot give, and warn of those."""
        column = table[self.column]
        values, found = column.to_numpy(), self._observed(table, positive)
        for faulty, cause in self._faults(values, found, positive):
            at = int(faulty.argmax())
            warn(
                f"{cause or f'family={family!r}'} cannot give the value {values[at]:g} of "
                f"{self.column!r} in {row_name(table.index, at)}. Such rows ({faulty.sum():,} in "
                "all) are treated as missing, and get no score.",
                DataWarning,
            )
            column = column.mask(faulty)
        return column

    def _observed(self, table: pd.DataFrame, positive: bool) -> Observations:
        values = table[self.column].to_numpy()
        if self.flags in table:
            return Observations.of(values, table[self.flags].to_numpy(), self, positive)
        if self.coarse:
            return Observations.of(values, np.zeros(len(values)), self, positive)
        return Observations(self.to_model(values), scale=self, positive=positive)

    def _faults(
        self, values: Floats, found: Observations, positive: bool
    ) -> list[tuple[Bools, str]]:
        """Return the rows that each cause rules out. The family's has no text."""
        low, high = (None if math.isinf(end) else f"{end:g}" for end in self.bounds)
        slack = 1e-3 * self.step
        tests = {
            f"bounds=({low}, {high})": (values < self.bounds[0] - slack)
            | (values > self.bounds[1] + slack),
            f"step={self.step:g}": self.off_grid(values) & (found.side == 0),
            self._call(quote(self.column)): ~(np.abs(found.y) <= LARGEST),
            "": positive & (found.y <= 0),
        }
        left, faults = ~np.isnan(values), []
        for cause, faulty in tests.items():
            if (rows := faulty & left).any():
                faults.append((rows, cause))
                left = left & ~rows
        return faults

    def _call(self, name: str) -> str:
        size = np.format_float_positional(abs(self.shift), trim="-")
        added = f" {'+' if self.shift > 0 else '-'} {size}" if self.shift else ""
        return f"{'I' if self.transform == 'identity' else self.transform}({name}{added})"
