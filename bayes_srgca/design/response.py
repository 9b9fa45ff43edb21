"""The response: its column, its scale, and which of its rows are censored."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.observations import Observations
from bayes_srgca.core.scale import TRANSFORMS, Scale
from bayes_srgca.design.censoring import (
    CENSORING,
    Flags,
    holds_signs,
    is_binary,
    read_cells,
    read_flags,
)
from bayes_srgca.design.columns import column_names, get_column, read_numbers, row_name
from bayes_srgca.design.terms import LARGEST
from bayes_srgca.errors import DataWarning, InputError, check_choice, warn
from bayes_srgca.formula.tokens import quote

#: The relative error of single precision, which a value keeps after it has been widened.
_SINGLE = 2.0**-23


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
    censoring, limit : optional
        As for `GrowthModel`.
    """

    column: str
    censored: str | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)
    censoring: str | None = None
    limit: float | str | None = None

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

    def read(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Return the response's numbers, and their signs if the model or these rows have any."""
        column, given = get_column(frame, self.column), self._given_flags(frame)
        limited = self._limited(frame, given.side)
        values, cells = read_cells(column, limited)
        if (both := cells.side * given.side < 0).any():
            at = int(both.argmax())
            raise InputError(
                f"{row_name(frame.index, at).capitalize()} is censored on both sides: "
                f"{self.column!r} is {column.iloc[at]!r}, and {self.censored!r} says otherwise."
            )
        signed = cells.side != 0
        flags = Flags(*(np.where(signed, a, b) for a, b in zip(cells, given, strict=True)))
        if (limited := limited & ~signed).any():
            values[limited] = (
                read_numbers(get_column(frame, self.limit)[limited])
                if isinstance(self.limit, str)
                else self.limit
            )
        for end in filter(math.isfinite, (*self.bounds, *self.limits)):
            values[np.abs(values - end) <= min(_SINGLE * abs(end), self.step / 4 or np.inf)] = end
        if self.censored and self.censored not in column_names(frame) and not signed.any():
            self._warn_if_on_limit(values, frame.index)
        elif self.limit is None and np.isfinite(self.limits[0]):
            self._warn_if_filled(np.where(~signed & (given.side < 0), values, np.nan), frame.index)
        flagged = self.censored or signed.any()
        return {self.column: values} | ({self.flags: flags.signs} if flagged else {})

    def flags_of(self, table: pd.DataFrame) -> Flags:
        """Return the flags of rows that have been read."""
        flagged = self.flags in table
        return read_flags(table[self.flags], self.censoring) if flagged else Flags.none(len(table))

    def fitted_to(self, table: pd.DataFrame) -> "Response":
        """Return the response with the flags and limits of a complete `table`."""
        if self.flags not in table:
            return self
        values, side = table[self.column].to_numpy(), self.flags_of(table).side
        low = float(values[side < 0].min()) if (side < 0).any() else -math.inf
        high = float(values[side > 0].max()) if (side > 0).any() else math.inf
        censoring = self.censoring or ("right" if side.any() and side.min() >= 0 else None)
        return replace(self, censored=self.flags, limits=(low, high), censoring=censoring)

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

    @property
    def binary_side(self) -> int:
        """The side that ``censoring=`` names; zero without it."""
        return 0 if self.censoring is None else -1 if "<" in CENSORING[self.censoring][0] else 1

    def _given_flags(self, frame: pd.DataFrame) -> Flags:
        if self.censored not in column_names(frame):
            return Flags.none(len(frame))
        column = get_column(frame, str(self.censored))
        flags = read_flags(column, self.censoring)
        seen = np.isfinite(self.limits)
        known = bool(self.censoring or seen.all())  # a fit to −1, 0 and 1 knows what 1 means
        if column.dtype.kind == "b" and seen.sum() == 1:
            known &= seen[int(self.binary_side > 0)]
        if not known and is_binary(column):
            fitted = " This fit was made without it: write 'left' or 'right' in the column."
            fitted *= bool(seen.any())
            raise InputError(
                f"Column {self.censored!r} marks {np.count_nonzero(flags.side):,} row(s) as "
                "censored, but does not say on which side. Give the model censoring='left' if they "
                "are below a limit, as of detection, or censoring='right' if they are above one."
                + fitted
            )
        return flags

    def _limited(self, frame: pd.DataFrame, side: Floats) -> Bools:
        """Return the rows whose value is `limit`: the flagged ones of one side."""
        if self.limit is None or not side.any() or holds_signs(get_column(frame, self.flags)):
            return np.full(len(side), False)
        lower = np.isfinite(self.limits[0]) or (side < 0).any()
        return side == (self.binary_side or (-1 if lower else 1))

    def _warn_if_on_limit(self, values: Floats, index: pd.Index) -> None:
        if (on := np.isin(values, self.limits)).any():
            at = int(on.argmax())
            warn(
                f"{on.sum():,} value(s) of {self.column!r} equal the fit's limit (first: "
                f"{values[at]:g} in {row_name(index, at)}). They are taken as measured, "
                f"since the rows have no column {self.censored!r} and no sign such as '<'.",
                DataWarning,
            )

    def _warn_if_filled(self, flagged: Floats, index: pd.Index) -> None:
        """Warn of new rows whose limit is a usual stand-in for a value below the fit's limit."""
        fills = self.limits[0] * np.array([0, 0.5, math.sqrt(0.5)])
        filled = np.isclose(flagged[:, None], fills, rtol=0.05, atol=0).any(axis=1)
        if self.limits[0] > 0 and filled.any():
            at = int(filled.argmax())
            warn(
                f"{filled.sum():,} flagged value(s) of {self.column!r} are 0, a half or 1/√2 of "
                f"the fit's limit, {self.limits[0]:g} (first: {flagged[at]:g} in "
                f"{row_name(index, at)}). Each is taken as its row's limit. If it only stands in "
                "for the value, write the limit there, or give the model limit=.",
                DataWarning,
            )

    def _observed(self, table: pd.DataFrame, positive: bool) -> Observations:
        values = table[self.column].to_numpy()
        if self.coarse or self.flags in table:
            side, inclusive = self.flags_of(table)
            if self.step:  # "≤5" is "<6"
                values = values - side * inclusive * ~self.off_grid(values) * self.step
            return Observations.of(values, side, self, positive)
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
