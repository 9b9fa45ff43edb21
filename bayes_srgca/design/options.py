"""The arguments that say how a study recorded and sampled its rows."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bayes_srgca.design.censoring import CENSORING
from bayes_srgca.design.columns import plain_number
from bayes_srgca.errors import InputError, check_choice, check_positive, check_text

_COLUMNS = ("censored", "weights", "cluster", "strata", "site")


@dataclass(frozen=True)
class StudyOptions:
    """The arguments of these names that `GrowthModel` describes, checked."""

    censored: str | None = None
    bounds: Any = None
    step: float | None = None
    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    site: str | None = None
    censoring: str | None = None
    limit: float | str | None = None
    contaminated: bool | None = None
    site_curves: bool | None = None

    def __post_init__(self) -> None:
        for name, column in self.columns.items():
            check_text(name, column, "the name of a column")
        if not isinstance(self.contaminated, bool | np.bool_ | None):
            raise InputError(f"contaminated must be True or False, not {self.contaminated!r}.")
        object.__setattr__(self, "contaminated", bool(self.contaminated) or None)
        if self.censoring is not None:
            check_choice("censoring", self.censoring, CENSORING)
        if _is_number(self.limit) and math.isfinite(plain_number(self.limit)):
            object.__setattr__(self, "limit", _plain(self.limit))
        elif self.limit is not None:
            check_text("limit", self.limit, "a number or the name of a column")
        for name in sorted({"censoring", "limit"} & set(self.given)):
            if self.censored is None:
                raise InputError(f"{name}= is for flagged rows. Name their column in censored=.")
        if self.site_curves not in (None, False, True):
            raise InputError(f"site_curves must be True or False, not {self.site_curves!r}.")
        if self.site_curves and self.site is None:
            raise InputError("site_curves=True is for sites. Name their column in site=.")
        if self.step is not None:
            check_positive("step", self.step, 1)
            object.__setattr__(self, "step", _plain(self.step))
        object.__setattr__(self, "bounds", _read_bounds(self.bounds))
        if self.step and None not in (self.bounds or [None]):
            steps = (self.bounds[1] - self.bounds[0]) / self.step
            if abs(steps - round(steps)) > 1e-6:
                raise InputError(
                    f"bounds={self.bounds} must be a whole number of steps of {self.step:g} apart."
                )

    @property
    def given(self) -> dict[str, Any]:
        """The arguments that are set."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def columns(self) -> dict[str, str]:
        """The arguments that name a column."""
        names = (*_COLUMNS, *["limit"] * isinstance(self.limit, str))
        return {name: value for name, value in self.given.items() if name in names}

    @property
    def scale(self) -> dict[str, Any]:
        """How to read the values, as `Response` takes it."""
        low, high = self.bounds or (None, None)
        ends = -math.inf if low is None else float(low), math.inf if high is None else float(high)
        flags = {"censoring": self.censoring, "limit": self.limit}
        return {"bounds": ends, "step": float(self.step or 0.0)} | flags

    @property
    def survey(self) -> bool:
        """Whether there is a survey design."""
        return bool(self.weights or self.cluster or self.strata)


OPTION_NAMES = tuple(each.name for each in fields(StudyOptions))


def _read_bounds(bounds: Any) -> tuple[float | None, float | None] | None:
    if bounds is None:
        return None
    ends = list(bounds) if hasattr(bounds, "__len__") and not isinstance(bounds, str) else []
    if len(ends) != 2 or not all(end is None or _is_number(end) for end in ends):
        raise InputError(f"bounds must be a pair such as (0, 680) or (0, None), not {bounds!r}.")
    low = -math.inf if ends[0] is None else ends[0]
    high = math.inf if ends[1] is None else ends[1]
    if not low < high:
        raise InputError(f"bounds must have the lower one first, and differ; got {bounds!r}.")
    low, high = (_plain(end) if math.isfinite(end) else None for end in (low, high))
    return None if low is None and high is None else (low, high)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _plain(number: Any) -> float:
    value = plain_number(number)
    return int(value) if value.is_integer() and abs(value) < 1e15 else value
