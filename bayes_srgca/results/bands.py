"""From the values of a quantity under each draw to an estimate, a standard error and a band."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri

from bayes_srgca._types import Floats, Ints
from bayes_srgca.errors import check_level

COLUMNS = ("estimate", "se", "lower", "upper")
INTERVALS = ("percentile", "normal", "conservative")
#: Draws with no value are left out up to this share. More could shift a band unseen.
_MAX_MISSING = 0.05

# The median is the value of one draw. Taking the lower one for quantiles and the upper one for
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
    interval : str
        One of `INTERVALS`; see `Bootstrap.with_interval`.
    """

    level: float
    point_first: bool
    interval: str = "percentile"

    def __post_init__(self) -> None:
        check_level(self.level)

    @property
    def z(self) -> float:
        """The half-width of a normal interval, in SDs."""
        return float(-ndtri((1 - self.level) / 2))

    def __call__(self, values: Floats, centre: Centre = "mean") -> Floats:
        """Reduce (draws, ...) to (..., 4), in the order of `COLUMNS`; NaN where there is none.

        An infinite draw keeps its place in the order, and a few that are NaN are left out. Either
        leaves the standard error empty.
        """
        values = np.moveaxis(values, 0, -1)
        ordered = np.array(values[..., int(self.point_first) :], order="C")
        ordered.sort(axis=-1)
        out, count = np.full((*values.shape[:-1], 4), np.nan), ordered.shape[-1]
        if self.point_first:
            out[..., 0] = values[..., 0]
        if not count:
            return out
        known = np.full(values.shape[:-1], count)
        if (gaps := np.isnan(ordered[..., -1])).any():  # NaN sorts last
            known[gaps] -= np.isnan(ordered[gaps]).sum(axis=-1)
            ordered[known < count - math.ceil(_MAX_MISSING * count)] = np.nan
        with np.errstate(invalid="ignore", over="ignore"):  # infinite draws
            if not self.point_first:
                out[..., 0] = _centre(ordered, known, centre)
            if count > 1:
                out[..., 1] = _standard_error(ordered)
                out[..., 2], out[..., 3] = self._band(out[..., 0], out[..., 1], ordered, known)
        return out

    def _band(
        self, estimate: Floats, se: Floats, ordered: Floats, known: Ints
    ) -> tuple[Floats, Floats]:
        tail = (1 - self.level) / 2
        if self.interval == "normal":
            return estimate + ndtri(tail) * se, estimate - ndtri(tail) * se
        low, high = (
            _at_rank(ordered, share * (known - 1).astype(float)) for share in (tail, 1 - tail)
        )
        if self.interval == "percentile":
            return low, high
        wide = _conservative(estimate, ordered, -ndtri(tail))
        return np.where(np.isnan(se), low, wide[0]), np.where(np.isnan(se), high, wide[1])


def _centre(ordered: Floats, known: Ints, centre: Centre) -> Floats:
    if centre != "mean":
        return _at_rank(ordered, (known - (centre == "lower median")) // 2)
    if (known == ordered.shape[-1]).all():
        return ordered.mean(axis=-1)
    return np.where(np.isnan(ordered[..., 0]), np.nan, np.nansum(ordered, axis=-1) / known)


def _standard_error(draws: Floats) -> Floats:
    gaps = draws - draws.mean(axis=-1, keepdims=True)
    return np.sqrt(np.einsum("...d,...d->...", gaps, gaps) / (draws.shape[-1] - 1))


def _at_rank(ordered: Floats, rank: Floats | Ints) -> Floats:
    """Interpolate between sorted values, by np.quantile's rule; an infinite neighbour wins."""
    rank = np.round(rank, 9)  # 4.999… must not reach an infinite neighbour
    low, high = (
        np.take_along_axis(ordered, side(rank).astype(int)[..., None], axis=-1)[..., 0]
        for side in (np.floor, np.ceil)
    )
    return np.where(np.isinf(low) | np.isinf(high), low + high, low + rank % 1 * (high - low))


def _conservative(estimate: Floats, refits: Floats, z: float) -> tuple[Floats, Floats]:
    """Return the estimate ± (z·SE + |bias|).

    The SE of an SD moves with the SD itself, so no one scale suits it. A quantity that is never
    negative gets the widest of that interval for its square and for its square root.
    """

    def band(centre: Floats, draws: Floats) -> Floats:
        half = z * _standard_error(draws) + np.abs(draws.mean(axis=-1) - centre)
        return np.array([centre - half, centre + half])

    squares = np.sqrt(np.maximum(band(estimate**2, refits**2), 0.0))
    roots = np.maximum(band(np.sqrt(estimate), np.sqrt(refits)), 0.0) ** 2
    widest = np.minimum(squares[0], roots[0]), np.maximum(squares[1], roots[1])
    low, high = np.where(np.isnan(roots), band(estimate, refits), widest)
    return low, high


def unbanded(values: Floats) -> Floats:
    """Return `values` as estimates with no SE and no band; shape (..., 4)."""
    out = np.full((4, *values.shape), np.nan)
    out[0] = values
    return np.moveaxis(out, 0, -1)
