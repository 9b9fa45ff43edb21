"""What was seen of each row: a value or an interval, and how the row was sampled."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.intervals import score_within
from bayes_srgca.core.limits import row_limits
from bayes_srgca.core.scale import Scale
from bayes_srgca.core.survey import Survey

_BY_ROW = ("y", "low", "high", "values", "side")


@dataclass(frozen=True, eq=False)
class Observations:
    """The responses of a design's rows.

    Attributes
    ----------
    y : (rows,) array
        On the model's scale. For an interval it is the middle, or the one finite end.
    low, high : (rows,) arrays, or None if the model takes every value to be exact
        The ends of each interval, on the model's scale. They equal `y` for an exact value.
    values, side : (rows,) arrays, or None likewise
        The recorded values in the response's units, and −1, 0 or 1 as the truth was reported to be
        below, at or above them.
    scale : Scale
    positive : bool
        Whether the family needs y above zero.
    survey : Survey or None
    """

    y: Floats
    low: Floats | None = None
    high: Floats | None = None
    values: Floats | None = None
    side: Floats | None = None
    scale: Scale = field(default_factory=Scale)
    positive: bool = False
    survey: Survey | None = None

    @classmethod
    def of(cls, values: Floats, side: Floats, scale: Scale, positive: bool) -> "Observations":
        """Read recorded values, some of which may stand for intervals.

        `y` is not finite where the model cannot give the value.
        """
        low, high = scale.ends(values, side)
        if positive:
            low = np.where((low <= 0) & (low < high), -np.inf, low)
        lower, upper = _finite_ends(low, high)
        y = np.where(lower == upper, lower, lower / 2 + upper / 2)
        return cls(y, low, high, values, side, scale, positive)

    def __getitem__(self, rows: Ints | slice) -> "Observations":
        taken = {name: values[rows] for name, values in self._arrays.items()}
        return replace(self, survey=self.survey and self.survey[rows], **taken)

    def followed_by(self, other: "Observations") -> "Observations":
        """Return these rows and then the `other` ones, with no survey design."""
        first, second = self, other
        if self.coarse != other.coarse:
            first, second = self._as_intervals(), other._as_intervals()
        joined: Any = {
            n: np.append(values, getattr(second, n)) for n, values in first._arrays.items()
        }
        return replace(first, survey=None, **joined)

    @property
    def coarse(self) -> bool:
        """Whether the model allows for intervals, whether or not these rows have one."""
        return self.low is not None

    @cached_property
    def exact(self) -> Bools:
        """Which rows are known exactly."""
        return np.full(len(self.y), True) if self.low is None else self.low == self.high

    @cached_property
    def has_intervals(self) -> bool:
        """Whether any row is known only to lie in an interval."""
        return self.coarse and not self.exact.all()

    @property
    def censored(self) -> Floats:
        """−1 for a row below a limit or on the lower bound, 1 likewise above, and otherwise 0."""
        if self.values is None or self.side is None:
            return np.zeros(len(self.y))
        low, high = self.scale.bounds
        values = np.where(
            self.scale.off_grid(self.values), self.values, self.scale.rounded(self.values)
        )
        return np.where(self.side != 0, self.side, 1.0 * (values >= high) - (values <= low))

    @property
    def log_jacobian(self) -> Floats:
        """What turns each row's log density on the model's scale into the response's."""
        return np.where(self.exact, self.scale.log_jacobian(self.y), 0.0)

    @property
    def weight(self) -> Floats | None:
        """The factor on each row's log-likelihood, if there is one."""
        return self.survey.weight if self.survey else None

    @cached_property
    def data(self) -> dict[str, Floats]:
        """The arrays that the formulas of `core.density` read; all are finite."""
        if self.low is None or self.high is None or not self.has_intervals:
            return {"y": self.y}
        lower, upper = _finite_ends(self.low, self.high)
        masks = {"exact": self.exact, "open_below": np.isinf(self.low)}
        masks["open_above"] = np.isinf(self.high)
        found = {"y": lower} | {name: 1.0 * mask for name, mask in masks.items()}
        return found | ({"y_upper": upper} if (lower < upper).any() else {})

    @property
    def weighted_data(self) -> dict[str, Floats]:
        """`data`, with any `weight`."""
        return self.data | ({} if self.weight is None else {"weight": self.weight})

    def score_ends(self, score: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Apply an increasing function of y to both ends of each row; an open end is infinite."""
        data = self.data
        low = score(data["y"])
        high = score(data["y_upper"]) if "y_upper" in data else low
        if not self.has_intervals:
            return low, high
        return np.where(data["open_below"], -np.inf, low), np.where(
            data["open_above"], np.inf, high
        )

    def scores(
        self, score: Callable[[Floats], Floats], rng: np.random.Generator | None = None
    ) -> Floats:
        """Return each row's z-score, given the function that scores an exact value.

        A value on a grid of steps gets the middle of its probability, and a censored one the score
        of its limit. With `rng`, an interval instead gets a random score within it, which is
        standard normal under the model (Dunn and Smyth, 1996).
        """
        low, high = self.score_ends(score)
        if not self.has_intervals:
            return low
        if rng is not None:
            return np.where(self.exact, low, score_within(low, high, rng.random(low.shape)))
        limit = np.where(np.isinf(low), high, low)
        return (
            np.where(self.side == 0, score_within(low, high, 0.5), limit)
            if self.scale.step
            else limit
        )

    def like(self, y: Floats) -> "Observations":
        """Return what this study would have recorded of the true values `y`."""
        if not self.coarse:
            return replace(self, y=y)
        true, (lowest, highest) = self.scale.inverse(y), self._limits
        values = self.scale.rounded(true)
        below = np.where(self.scale.off_grid(lowest), true, values) < lowest
        above = np.where(self.scale.off_grid(highest), true, values) > highest
        values = np.where(below, lowest, np.where(above, highest, values))
        found = Observations.of(values, 1.0 * above - below, self.scale, self.positive)
        return replace(found, survey=self.survey)

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        assert self.values is not None and self.side is not None
        return -row_limits(-self.values, self.side < 0), row_limits(self.values, self.side > 0)

    @property
    def _arrays(self) -> dict[str, Any]:
        return {name: values for name in _BY_ROW if (values := getattr(self, name)) is not None}

    def _as_intervals(self) -> "Observations":
        if self.coarse:
            return self
        y = self.y
        return replace(self, low=y, high=y, values=self.scale.inverse(y), side=np.zeros(len(y)))


def _finite_ends(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Put a row's other end in the place of an open one."""
    lower = np.where(np.isinf(low), high, low)
    return lower, np.where(np.isinf(high), lower, high)
