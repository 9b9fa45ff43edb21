"""Turn a column for each visit into a row for each visit."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import column_names
from bayes_srgca.design.spelling import DATE
from bayes_srgca.errors import DataWarning, InputError, listing, warn
from bayes_srgca.files.source import check_size

_PATTERN = re.compile(r"([^{}]*)\{([^{}]+)\}([^{}]*)")
_TIME = r"\d+(?:[.,]\d+)?"


@dataclass(frozen=True)
class Measure:
    """A column of the long table, and what stands around the time in the wide table's names."""

    name: str
    before: str
    time: str
    after: str

    def visit(self, column: str) -> float | str | None:
        """Return the number or the date in a column's name, if the name is of this measure."""
        if not (column.startswith(self.before) and column.endswith(self.after)):
            return None
        text = column[len(self.before) : len(column) - len(self.after)]
        if re.fullmatch(_TIME if self.before else f"-?{_TIME}", text):
            return float(text.replace(",", "."))
        return text if DATE.fullmatch(text) and (self.before or text[0].isdigit()) else None


def read_measures(wide: object) -> list[Measure]:
    """Check the option `wide`."""
    if isinstance(wide, Mapping) and all(isinstance(name, str) and name for name in wide):
        found = {name: _PATTERN.fullmatch(str(pattern)) for name, pattern in wide.items()}
        measures = [Measure(name, *match.groups()) for name, match in found.items() if match]
        times = {measure.time for measure in measures}
        if len(measures) == len(wide) and len(times) < 2 and not times & set(wide):
            return measures
    raise InputError(
        "wide must give each measure the pattern of its columns' names, with one name for the "
        "time in braces: {'weight': 'day{age}'} for day0, day2, ..., or {'weight': '{age}'} for "
        f"0, 2, .... It cannot be {wide!r}."
    )


def visit_columns(measures: Iterable[Measure], names: Iterable[str]) -> list[str]:
    """Return those of `names` that belong to a measure."""
    return [name for name in names if any(each.visit(name) is not None for each in measures)]


def lengthen(frame: pd.DataFrame, measures: list[Measure]) -> pd.DataFrame:
    """Return a row for each visit at which anything was measured, under its old row's label."""
    names = column_names(frame)
    places = {measure.name: _places(measure, names) for measure in measures}
    used = {at for each in places.values() for at in each.values()}
    others = frame.iloc[:, [at for at in range(len(names)) if at not in used]]
    time = measures[0].time
    for name in (time, *places):
        if name in column_names(others):
            raise InputError(f"The table has a column {name!r} already. Use another name in wide.")
    _warn_of_strays(measures, column_names(others))
    distinct = (others.iloc[:, at].is_unique for at in range(others.shape[1]))
    if not any(distinct) and "subject" not in (*names, time, *places):
        others = others.assign(subject=np.arange(len(frame)) + 1)  # to link a row's visits

    visits = list(dict.fromkeys(visit for each in places.values() for visit in each))
    if all(isinstance(visit, float) for visit in visits):
        visits.sort()
    check_size(len(frame) * len(visits) * (others.shape[1] + len(places) + 1))
    rows, turns = np.divmod(np.arange(len(frame) * len(visits)), len(visits))
    values = {
        name: _stacked(frame, [each.get(visit) for visit in visits]).take(turns * len(frame) + rows)
        for name, each in places.items()
    }
    kept = np.any([column.notna().to_numpy() for column in values.values()], axis=0)
    times = pd.Series(visits)
    if times.dtype.kind == "f" and (times % 1 == 0).all() and times.abs().max() < 2**53:
        times = times.astype(np.int64)
    long = others.take(rows[kept]).copy()
    long[time] = times.take(turns[kept]).array
    for name, column in values.items():
        long[name] = column[kept].array
    return long.rename_axis(columns=None)


def _places(measure: Measure, names: list[str]) -> dict[Any, int]:
    """Return the position of a measure's column at each visit."""
    places: dict[Any, int] = {}
    for at, name in enumerate(names):
        visit = measure.visit(name)
        if visit is not None and places.setdefault(visit, at) != at:
            raise InputError(f"{names[places[visit]]!r} and {name!r} are one visit. Rename one.")
    if not places:
        pattern = f"{measure.before}{{{measure.time}}}{measure.after}"
        raise InputError(
            f"In wide, no column is named {pattern!r} with a number or a date in the braces. The "
            f"columns are {listing(names, most=12)}."
        )
    return places


def _warn_of_strays(measures: list[Measure], others: list[str]) -> None:
    """Warn of a visit that would be lost, such as wt_birth beside wt_3 and wt_6."""
    for measure in measures:
        start, end = re.escape(measure.before), re.escape(measure.after)
        like = rf"{start}(\d|birth).*" if measure.before else rf"\d.*|birth{end}"
        if measure.before and not measure.before[-1].isalnum():
            like = f"{start}.+"
        if strays := [name for name in others if re.fullmatch(like, name, re.IGNORECASE)]:
            warn(
                f"The column(s) {listing(strays)} are not among the visits of {measure.name!r}, as "
                "they do not fit its pattern. If they are visits, name them like the others.",
                DataWarning,
            )


def _stacked(frame: pd.DataFrame, places: list[int | None]) -> pd.Series:
    """Return the columns at `places` end to end. An empty one does not affect the type."""
    pieces = [
        frame.iloc[:, place].set_axis(range(at * len(frame), (at + 1) * len(frame)))
        for at, place in enumerate(places)
        if place is not None
    ]
    filled = [piece for piece in pieces if piece.notna().any()] or pieces[:1]
    return pd.concat(filled).reindex(range(len(places) * len(frame)))
