"""From the values of a quantity under each draw to an estimate, a standard error and a band."""

import numbers
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri

from bayes_srgca._types import Floats
from bayes_srgca.errors import InputError

COLUMNS = ("estimate", "se", "lower", "upper")

# The median is a draw's own value. Taking the lower one for quantiles and the upper one for
# z-scores makes the two tables exact inverses, and both follow any transform of the response.
Centre = Literal["mean", "lower median", "upper median"]


@dataclass(frozen=True)
class Bands:
    """How one result is summarised.

    Attributes
    ----------
    level : float
    point_first : bool
        Whether the first draw is the estimate, and only the others measure its uncertainty.
    normal : bool
        Whether the band is the estimate ± z·SE instead of the draws' percentiles.
    """

    level: float
    point_first: bool
    normal: bool

    def __post_init__(self) -> None:
        if not isinstance(self.level, numbers.Real) or not 0 < self.level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95; got {self.level!r}.")

    def __call__(self, values: Floats, centre: Centre = "mean") -> Floats:
        """Reduce (draws, ...) to (..., 4), in the order of `COLUMNS`; NaN where there is none."""
        values = np.moveaxis(values, 0, -1)
        spread = np.array(values[..., int(self.point_first) :], order="C")
        spread.sort(axis=-1)
        count = spread.shape[-1]
        out = np.full((*values.shape[:-1], 4), np.nan)
        if self.point_first:
            out[..., 0] = values[..., 0]
        elif centre == "mean":
            out[..., 0] = spread.mean(axis=-1)
        else:
            out[..., 0] = spread[..., (count - (centre == "lower median")) // 2]
        if count < 2:
            return out
        out[..., 1] = spread.std(axis=-1, ddof=1)
        for column, share in ((2, (1 - self.level) / 2), (3, (1 + self.level) / 2)):
            if self.normal:
                out[..., column] = out[..., 0] + ndtri(share) * out[..., 1]
            else:
                # np.quantile's rule, on values that are sorted already
                below, part = divmod(share * (count - 1), 1)
                low, high = spread[..., int(below)], spread[..., min(int(below) + 1, count - 1)]
                out[..., column] = low + part * (high - low)
        return out
