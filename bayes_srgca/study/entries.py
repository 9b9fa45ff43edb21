"""Checks of the entries of a setting file."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

from bayes_srgca.errors import InputError, check_choice


def table(
    name: str, value: object, known: Collection[str] | None = None, needed: Collection[str] = ()
) -> Mapping[str, Any]:
    """Return a table that has the `needed` keys, and none outside `known`."""
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise InputError(f"{name} must be a table of names and values, not {value!r}.")
    for key in value if known else ():
        check_choice(f"A key of {name}", key, known or ())
    for key in needed:
        if key not in value:
            raise InputError(f"{name} needs the key {key!r}.")
    return value


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    """Return a finite number from `least` to `most`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and max(least, -1e100) <= value <= min(most, 1e100):
        return float(value)
    span = "" if math.isinf(least) else f" from {least:g} to {most:g}"
    raise InputError(f"{name} must be a finite number{span}, not {value!r}.")


def number_list(name: str, value: object, count: int | None = None) -> tuple[float, ...]:
    """Return `count` finite numbers, or any number of them but none."""
    if not isinstance(value, list | tuple) or not value or len(value) != (count or len(value)):
        raise InputError(f"{name} must be a list of {count or 'some'} numbers, not {value!r}.")
    return tuple(number(f"Each entry of {name}", each) for each in value)
