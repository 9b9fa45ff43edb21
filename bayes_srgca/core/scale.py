"""The scale on which a response is modelled, and the values that it can take."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from bayes_srgca._types import Bools, Floats

#: Each logarithm, and the natural log of its base.
LOGS = {"log": (np.log, 1.0), "log10": (np.log10, math.log(10)), "log2": (np.log2, math.log(2))}
TRANSFORMS = ("identity", "sqrt", "logit", *LOGS)
#: A value is on the grid if it is within this share of a step, which allows for single precision.
_GRID_TOLERANCE = 1e-3
_MAX_EXPONENT = 300.0  # a prior draw can be absurdly large


@dataclass(frozen=True, kw_only=True)
class Scale:
    """A response as it is, its logit between the bounds, or a log or root of it plus `shift`.

    Attributes
    ----------
    transform : str
    shift : float
    bounds : pair of float
        Infinite where there is none. The logit's are wider, by half a step.
    step : float
        The distance between the values that can be recorded; zero for a continuous response.
    """

    transform: str = "identity"
    shift: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)
    step: float = 0.0

    def to_model(self, values: Floats) -> Floats:
        """Transform values. Those beyond the transform's range become infinite."""
        if self.transform == "identity":
            return values
        if self.transform == "logit":
            low, width = self._logit_range
            return logit(np.clip((values - low) / width, 0.0, 1.0))
        moved = values + self.shift
        if self.transform == "sqrt":
            return np.where(moved < 0, -np.inf, np.sqrt(np.abs(moved)))
        log = LOGS[self.transform][0](np.where(moved <= 0, 1.0, moved))
        return np.where(moved <= 0, -np.inf, log)

    def inverse(self, values: Floats) -> Floats:
        """Return model-scale values in the response's units, within its bounds."""
        found = self._unbounded(values)
        return np.clip(found, *self.bounds) if self.bounded else found

    def inverse_slope(self, values: Floats) -> Floats:
        """Return the derivative of `inverse`."""
        if self.transform in LOGS:
            slope = LOGS[self.transform][1] * self._power(values)
        elif self.transform == "logit":
            slope = self._logit_range[1] * expit(values) * expit(-values)
        else:
            slope = (
                2 * np.maximum(values, 0.0) if self.transform == "sqrt" else np.ones_like(values)
            )
        return slope * (self.inverse(values) == self._unbounded(values)) if self.bounded else slope

    def log_jacobian(self, values: Floats) -> Floats:
        """Return what turns a model-scale log density into the response's; NaN at a root of 0."""
        slope = self.inverse_slope(values)
        return -np.log(np.where(slope > 0, slope, np.nan))

    @property
    def bounded(self) -> bool:
        """Whether there is a bound."""
        return self.bounds != (-math.inf, math.inf)

    def rounded(self, values: Floats) -> Floats:
        """Return the nearest values on the grid of steps, which starts at a bound or at zero."""
        if not self.step:
            return values
        origin = next((bound for bound in self.bounds if math.isfinite(bound)), 0.0)
        # Dividing by 10 gives the same float as typing 0.3, and multiplying by 0.1 does not.
        found = np.round((values - origin) / self.step) / (1 / self.step) + origin
        for bound in filter(math.isfinite, self.bounds):
            found = np.where(np.abs(found - bound) < self.step / 2, bound, found)
        return found

    def off_grid(self, values: Floats) -> Bools:
        """Return which values lie between two steps."""
        finite = np.where(np.isfinite(values), values, np.nan)
        return np.abs(finite - self.rounded(finite)) > _GRID_TOLERANCE * self.step

    def ends(self, values: Floats, side: Floats) -> tuple[Floats, Floats]:
        """Return the interval that each recorded value stands for, on the model's scale.

        `side` is −1 where the true value is below the recorded one, and 1 where it is above. The
        two ends of an exact value are equal. A measured value between two steps reaches half a step
        to each side like any other, and a limit there is exact.
        """
        off = self.off_grid(values)
        half = np.where(off & (side != 0), 0.0, self.step / 2)
        values = np.where(off, values, self.rounded(values))
        floor = (values <= self.bounds[0]) & (side <= 0)
        ceiling = (values >= self.bounds[1]) & (side >= 0)
        low = np.where((side > 0) & ~ceiling, values + half, values - half)
        high = np.where((side < 0) & ~floor, values - half, values + half)
        low = np.where((side < 0) | floor, -np.inf, self.to_model(low))
        if self.transform == "sqrt":  # a negative root stands for zero
            low = np.where((low == 0) & (half > 0), -np.inf, low)
        return low, np.where((side > 0) | ceiling, np.inf, self.to_model(high))

    @property
    def _logit_range(self) -> tuple[float, float]:
        low, high = self.bounds
        return low - self.step / 2, high - low + self.step

    def _unbounded(self, values: Floats) -> Floats:
        if self.transform == "identity":
            return values
        if self.transform == "logit":
            low, width = self._logit_range
            return low + width * expit(values)
        root = self.transform == "sqrt"
        return (np.maximum(values, 0.0) ** 2 if root else self._power(values)) - self.shift

    def _power(self, values: Floats) -> Floats:
        return np.exp(np.minimum(LOGS[self.transform][1] * values, _MAX_EXPONENT))
