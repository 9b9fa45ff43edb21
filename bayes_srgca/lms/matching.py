"""Give a published reference the columns, units and codes of other rows, or of a fit."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import Level, as_frame, label
from bayes_srgca.errors import InputError, listing
from bayes_srgca.lms.layout import find_column
from bayes_srgca.lms.published import Published
from bayes_srgca.results.tables import Tables


def renamed(table: Published, **names: str | None) -> Published:
    """Give the response, the time or the group another name."""
    given: dict[str, Any] = {role: name for role, name in names.items() if name is not None}
    for role, name in given.items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{role} must be the name of a column, not {name!r}.")
    if "group" in given:
        _need_groups(table)
    table = replace(table, **given)
    used = [name for name in (table.response, table.time, table.group) if name]
    if len(set(used)) < len(used):
        raise InputError(f"The response, time and group need different names: {listing(used)}.")
    return table


def spelt_as(table: Published, frame: pd.DataFrame) -> Published:
    """Give the table's names the letter case that they have in `frame`."""
    response, time = find_column(frame, table.response), find_column(frame, table.time)
    group = table.group and find_column(frame, table.group)
    return replace(table, response=response, time=time, group=group)


def rescaled(table: Published, per: float, response_per: float) -> Published:
    """Count `per` of the table's units of time as one, and `response_per` of its measure's."""
    per = _check_factor("per", per, "12 months a year")
    response_per = _check_factor("response_per", response_per, "0.001 kg a gram")
    curves = {code: curve.in_units_of(per, response_per) for code, curve in table.curves.items()}
    return replace(table, curves=curves, per=table.per * per)


def _check_factor(name: str, value: float, example: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive number, such as {example}; got {value!r}.")
    return float(value)


def recoded(table: Published, codes: Mapping[Level, Level]) -> Published:
    """Give some groups other codes."""
    if not isinstance(codes, Mapping):
        raise InputError(f"codes must be a dict such as {{1: 'male', 2: 'female'}}, not {codes!r}.")
    new = {_code(table, old): code for old, code in codes.items()}
    levels = [new.get(code, code) for code in table.curves]
    if len(set(map(label, levels))) < len(levels):
        raise InputError(f"codes would give two groups the same code: {listing(levels)}.")
    return replace(table, curves=dict(zip(levels, table.curves.values(), strict=True)))


def one_group(table: Published, code: Level) -> Published:
    """Keep one group's curve, for rows that have no column for the group."""
    curve, name = table.curves[_code(table, code)], f"{table.name}, {table.group} {label(code)}"
    return replace(table, name=name, group=None, curves={None: curve})


def _code(table: Published, code: Level) -> Level | None:
    _need_groups(table)
    for known in table.curves:
        if label(known) == label(code):
            return known
    raise InputError(f"The codes of {table.name} are {listing(table.curves)}, not {code!r}.")


def _need_groups(table: Published) -> None:
    if table.group is None:
        raise InputError(f"{table.name} has no groups. To label it, read {{code: path}}.")


def beside_fit(table: Published, fit: Tables, new: Any) -> Published:
    """Return the table in the names of the fit, once it is known to apply to the fit's rows."""
    frame = fit.spec.grid() if new is None else as_frame(new, "new")
    table = replace(spelt_as(table, frame), response=fit.spec.response.column)
    if table.time != fit.spec.time:
        raise InputError(
            f"The fit runs along {fit.spec.time!r}, and {table.name} along {table.time!r}. Pass "
            f"reference.adapt(time={fit.spec.time!r}, per=...), with the number of the table's "
            "units in one of the fit's."
        )
    if table.group and table.group not in frame:
        raise InputError(
            f"{table.name} has a curve for each {table.group!r}, and the fit has no such column. "
            "Pass reference.adapt(group=...) with the fit's name for it, or adapt(only=...) with "
            f"one of {listing(table.curves)}."
        )
    places, rows = table.locate(frame), fit.spec.rows(frame, typical=True)
    # The population curve stands in for measurements, which a shared fit does not hold.
    middle = fit.spec.response.inverse(rows.design.x @ fit.state.stacked.beta.mean(axis=0))
    table.warn_if_implausible(frame.index[rows.positions], places.take(rows.positions), middle)
    if np.isnan(table.parameters(places)[0]).all():
        raise InputError(
            f"None of the rows lies within {table.name}, which runs "
            f"{table.describe_span(*table.span)}. If the units differ, pass "
            "reference.adapt(per=...)."
        )
    return table
