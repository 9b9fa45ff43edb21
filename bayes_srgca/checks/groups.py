"""Groups of rows, within which a fit is compared with its data."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.design.columns import label
from bayes_srgca.design.specification import Specification
from bayes_srgca.design.spelling import as_floats
from bayes_srgca.errors import InputError, check_count

#: Rows by the words that name them, such as ``"age 2 to 5"``.
Groups = dict[str, Ints]

#: By default a bin expects a row or more beyond the 3rd centile, and all bins fit in one figure.
_MIN_ROWS, _MAX_BINS = 40, 6
#: The significant digits to try in a label, up to those that tell any two floats apart.
_DIGITS = range(3, 18)


def bins(values: Floats, name: str, cuts: Any = None) -> Groups:
    """Cut rows into groups of about equal size, by `values`; equal values stay together.

    `cuts` is the number of groups, or the values at which a new group starts.
    """
    if cuts is None:
        cuts = min(max(len(values) // _MIN_ROWS, 1), _MAX_BINS)
    if np.ndim(cuts) == 0:
        codes = equal_bins(values, check_count("groups", cuts, 1, 100))
    else:
        codes = np.searchsorted(_read_cuts(cuts), values, side="right")
    parts = [np.flatnonzero(codes == code) for code in np.unique(codes)]
    for digits in _DIGITS:
        names = [f"{name} {_span(values[part], digits)}" for part in parts]
        if len(set(names)) == len(names):
            break
    return dict(zip(names, parts, strict=True))


def equal_bins(values: Floats, count: int) -> Ints:
    """Number at most `count` bins of about equal size, from zero; equal values stay together."""
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    codes = (2 * ties.cumsum() - ties) * count // (2 * len(values))
    return np.unique(codes, return_inverse=True)[1][which]


def between(start: float, end: float) -> str:
    """Return words such as ``"between 13.2 and 15.9"``, or the one value if the ends are equal."""
    spans = (_span(np.array([start, end]), digits) for digits in _DIGITS)
    span = next((each for each in spans if " to " in each), None)
    return f"between {span.replace(' to ', ' and ')}" if span else f"{start:g}"


def age_groups(spec: Specification, table: pd.DataFrame, cuts: Any = None) -> Groups:
    """Group rows by time; there is no group if the model has no time."""
    return {} if spec.time is None else bins(table[spec.time].to_numpy(), spec.time, cuts)


def level_groups(table: pd.DataFrame, *names: str) -> Groups:
    """Group rows by their levels in some columns. With no column, the one group has no name."""
    codes = group_codes(table, list(names))
    parts = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    titles = (", ".join(f"{n} {label(table[n].iloc[at[0]])}" for n in names) for at in parts)
    return dict(zip(titles, parts, strict=True))


def curve_groups(spec: Specification, table: pd.DataFrame) -> Groups:
    """Group rows by all the categorical predictors together."""
    return level_groups(table, *(name for name in spec.predictors[1] if name != spec.time))


def predictor_groups(spec: Specification, table: pd.DataFrame) -> Groups:
    """Group rows by each predictor other than time, one predictor at a time."""
    numeric, categorical = spec.predictors
    groups: Groups = {}
    for name in categorical:
        groups |= level_groups(table, name)
    for name in numeric:
        if name != spec.time and name not in categorical:
            groups |= bins(table[name].to_numpy(), name)
    return groups


def group_codes(table: pd.DataFrame, columns: list[str]) -> Ints:
    """Number the combinations of values that the rows have in `columns`, from zero."""
    if not columns:
        return np.zeros(len(table), dtype=np.int64)
    keys = [table[name].to_numpy() for name in columns]
    return table.groupby(keys, observed=True, sort=False).ngroup().to_numpy()


def _read_cuts(cuts: Any) -> Floats:
    values = as_floats(cuts)
    if values.ndim != 1 or np.isnan(values).any():
        raise InputError(f"groups must be a count, or the times at which groups start: {cuts!r}.")
    return np.sort(values)


def _span(values: Floats, digits: int) -> str:
    ends = (
        np.format_float_positional(
            end, max(digits, len(str(int(abs(end))))), fractional=False, trim="-"
        )
        for end in (values.min(), values.max())
    )
    return " to ".join(dict.fromkeys(ends))
