"""What a published reference holds, and how rows are placed on it and scored."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.design.columns import (
    Level,
    column_names,
    get_column,
    label,
    places_among,
    read_categories,
    read_numbers,
    row_name,
)
from bayes_srgca.errors import DataWarning, InputError, listing, warn
from bayes_srgca.lms.boxcox import BoxCox
from bayes_srgca.lms.curve import LmsCurve
from bayes_srgca.lms.layout import find_column
from bayes_srgca.lms.plausibility import warn_of_scores
from bayes_srgca.results.blocks import check_table_size, row_blocks, run_blocks

#: The z-score of the 95th centile, from which CDC's extended BMI reference takes over.
Z_95 = float(ndtri(0.95))
# Just above it, the two references still give the same z-score to two decimals.
_SAME_SCORE = 0.001
# About how many temporary numbers scoring holds for a row, which sets the size of a block.
_VALUES_PER_ROW = 10


class Places(NamedTuple):
    """Each row's time, and the number of its group's curve; NaN and −1 where one is missing."""

    times: Floats
    curves: Ints

    @property
    def complete(self) -> Bools:
        """Which rows have both."""
        return ~np.isnan(self.times) & (self.curves >= 0)

    def take(self, rows: Ints | slice) -> "Places":
        """Return some of the rows."""
        return Places(self.times[rows], self.curves[rows])


@dataclass(frozen=True, eq=False, repr=False)
class Published:
    """The base of `LmsTable`, with all that is for use within the package.

    Attributes
    ----------
    name : str
    response, time : str
    group : str or None
    curves : dict
        A curve for each group's code; for None, if there are no groups.
    distribution : BoxCox
    unit : str or None
        The unit of time of the table as it was read, if the table shows it.
    per : float
        How many of those units make one on the curves' present time axis.
    superseded : bool
        Whether this is CDC's BMI table of 2000, which no longer holds above the 95th centile.
    cdc_limits : pair of float, or None
        For one of CDC's tables, the modified z-scores beyond which CDC flags its measure.
    """

    name: str
    response: str
    time: str
    group: str | None
    curves: Mapping[Level | None, LmsCurve]
    distribution: BoxCox
    unit: str | None = None
    per: float = 1.0
    superseded: bool = False
    cdc_limits: tuple[float, float] | None = None

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time of any curve."""
        lows, highs = zip(*(curve.span for curve in self.curves.values()), strict=True)
        return min(lows), max(highs)

    @property
    def breaks(self) -> list[float]:
        """The times at which some curve starts anew."""
        return sorted({float(at) for curve in self.curves.values() for at in curve.breaks})

    def describe_span(self, low: float, high: float) -> str:
        """Put a range of times in words, with the table's unit where that is known."""
        span = f"from {low:g} to {high:g}"
        if self.unit is None:
            return span
        if self.per == 1:
            return f"{span} {self.unit}"
        return f"{span} ({low * self.per:g} to {high * self.per:g} {self.unit})"

    def grid(self) -> pd.DataFrame:
        """Return the group and the time of the table's rows."""
        parts = [
            pd.DataFrame(({self.group: code} if self.group else {}) | {self.time: curve.grid()})
            for code, curve in self.curves.items()
        ]
        return pd.concat(parts, ignore_index=True)

    def locate(self, frame: pd.DataFrame) -> Places:
        """Read the rows' times and groups."""
        times = read_numbers(self.column(frame, self.time))
        if self.group is None:
            return Places(times, np.zeros(len(frame), dtype=np.int64))
        column = self.column(frame, self.group)
        if column.dtype in (np.int64, np.float64) and len(self.curves) == 2:
            # Two numeric codes are the usual case, and comparing is far quicker than hashing.
            first, second = (column.to_numpy() == code for code in self.curves)
            if (first | second).all():
                return Places(times, second.astype(np.int64))
        curves = places_among(self.curves, column)
        if (unknown := (curves < 0) & ~read_categories(column).isna()).any():
            at = int(unknown.argmax())
            raise InputError(
                f"{self.group!r} is {label(column.iloc[at])!r} in {row_name(frame.index, at)}, and "
                f"the codes of {self.name} are {listing(self.curves, most=12)}. Recode the rows, "
                "or call adapt(codes={the table's: yours}) on the table."
            )
        return Places(times, curves)

    def spelt_as(self, frame: pd.DataFrame) -> Self:
        """Give the table's names the letter case that they have in `frame`."""
        response, time = find_column(frame, self.response), find_column(frame, self.time)
        group = self.group and find_column(frame, self.group)
        return replace(self, response=response, time=time, group=group)

    def column(self, frame: pd.DataFrame, name: str) -> pd.Series:
        """Return the column called `name`, in any letter case."""
        try:
            return get_column(frame, find_column(frame, name))
        except InputError as error:
            hint = f"If yours has another name than in {self.name}, call adapt() on the reference."
            raise InputError(f"{error} {hint}") from None

    def parameters(self, places: Places, read: Callable[..., Floats] = LmsCurve.at) -> Floats:
        """Return L, M, S and perhaps tau (parameters, rows); NaN where the table has none."""
        curves = list(self.curves.values())
        values = np.full((len(curves[0].values), len(places.times)), np.nan)
        for at, curve in enumerate(curves):
            rows = np.flatnonzero(places.curves == at)
            for out, part in zip(values, read(curve, places.times[rows]), strict=True):
                out[rows] = part
        return values

    def scores(self, places: Places, y: Floats) -> Floats:
        """Return z for each row, with no warning for those that have none."""
        z = np.full(len(y), np.nan)
        for at, curve in enumerate(self.curves.values()):
            rows = np.flatnonzero(places.curves == at)
            z[rows] = self.distribution.zscores(y[rows], curve.at(places.times[rows]))
        return z

    def checked_scores(self, frame: pd.DataFrame, progress: bool = True) -> tuple[Places, Floats]:
        """Return the rows' places and z-scores, and warn of what makes them empty or doubtful."""
        check_table_size(len(frame))
        places, y = self.locate(frame), read_numbers(self.column(frame, self.response))
        blocks = row_blocks(max(len(y), 1), _VALUES_PER_ROW)
        z = run_blocks(lambda at: self.scores(places.take(at), y[at]), blocks, "Scoring", progress)
        if (y <= 0).any():
            warn(
                f"{self.response!r} is not positive in {(y <= 0).sum():,} of {len(y):,} rows "
                f"(first: {row_name(frame.index, int((y <= 0).argmax()))}), which get no score.",
                DataWarning,
            )
        warn_of_scores(self, frame.index, places, y, z)
        self.warn_if_superseded(z, "scores")
        self._warn_if_outside(frame, places, np.isnan(z) & (y > 0))
        if self.group is None:
            self._warn_of_two_sexes(frame)
        return places, z

    def warn_if_implausible(self, index: pd.Index, places: Places, y: Floats) -> None:
        """Warn of measurements that are drawn or compared, as if they were scored."""
        warn_of_scores(self, index, places, y, self.scores(places, y))

    def warn_if_superseded(self, z: Floats, results: str) -> None:
        """Warn of z-scores at which CDC's BMI references of 2000 and 2022 differ."""
        if self.superseded and (high := (z > Z_95 + _SAME_SCORE).sum()):
            warn(
                f"{high:,} of {len(z):,} {results} lie above the 95th centile, where CDC replaced "
                "its BMI reference of 2000 in 2022: the old z-scores flatten out in obesity. For "
                "the current ones, use cdc('bmi_extended'), or cdc:bmi_extended in the command.",
                DataWarning,
            )

    def _warn_if_outside(self, frame: pd.DataFrame, places: Places, empty: Bools) -> None:
        if (outside := empty & places.complete).any():
            first = int(outside.argmax())
            low, high = list(self.curves.values())[places.curves[first]].span
            gap = ", with a gap there" if low <= places.times[first] <= high else ""
            warn(
                f"{self.time!r} is outside {self.name} in {outside.sum():,} of {len(frame):,} "
                f"rows, which get no result (first: {places.times[first]:g} in "
                f"{row_name(frame.index, first)}). The table runs "
                f"{self.describe_span(low, high)}{gap}; check that the unit is the same.",
                DataWarning,
            )

    def _warn_of_two_sexes(self, frame: pd.DataFrame) -> None:
        for at, name in enumerate(column_names(frame)):
            if name.casefold() in ("sex", "gender") and frame.iloc[:, at].nunique() > 1:
                warn(
                    f"The rows differ in {name!r}, and {self.name} has one curve for all. If it "
                    "is for one sex, read a file for each: {'male': path, 'female': path}.",
                    DataWarning,
                )
