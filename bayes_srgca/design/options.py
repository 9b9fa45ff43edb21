"""The arguments that say how a study recorded and sampled its rows."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any

from bayes_srgca.core.scale import Scale
from bayes_srgca.errors import InputError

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

    def __post_init__(self) -> None:
        for name in _COLUMNS:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value):
                shown = repr(value) if isinstance(value, str | numbers.Real) else "other values"
                raise InputError(f"{name} must be the name of a column, not {shown}.")
        if self.step is not None:
            if not (_is_number(self.step) and 0 < self.step < math.inf):
                raise InputError(f"step must be a number above zero, such as 1, not {self.step!r}.")
            object.__setattr__(self, "step", _plain(self.step))
        object.__setattr__(self, "bounds", _read_bounds(self.bounds))
        scale = Scale(**self.scale)
        if self.step and None not in (self.bounds or [None]):
            steps = (scale.bounds[1] - scale.bounds[0]) / self.step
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
        return {name: value for name, value in self.given.items() if name in _COLUMNS}

    @property
    def scale(self) -> dict[str, Any]:
        """`bounds` and `step`, as `Scale` takes them."""
        low, high = self.bounds or (None, None)
        ends = -math.inf if low is None else float(low), math.inf if high is None else float(high)
        return {"bounds": ends, "step": float(self.step or 0.0)}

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
    return int(number) if float(number).is_integer() and abs(number) < 1e15 else float(number)
