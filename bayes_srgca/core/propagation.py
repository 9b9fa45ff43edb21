"""Normal stand-ins for intervals, by expectation propagation (Minka, 2001).

A subject's rows are jointly normal, but an interval is no normal observation. It is replaced by a
value with added noise, chosen so that the row gets the mean and variance that the interval would
give it. The filter then treats all rows alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.density import middle, normal_log_density
from bayes_srgca.core.intervals import moments
from bayes_srgca.core.rows import RowValues

MAX_SWEEPS = 100
_TOLERANCE = 1e-7  # the change, in SDs, at which sweeps stop
_DAMPING = 0.7  # all rows are updated at once, and undamped updates can swing
#: The share of its variance that an interval leaves a row, at the least and at the most.
_VARIANCE_SHARES = (1e-10, 1 - 1e-6)
# A variance found by subtraction keeps at least this share, as rounding could make it negative.
_MIN_SHARE = 1e-12


class StandIns(NamedTuple):
    """Each row's normal `residual` and added `noise`, and the covariances with that noise.

    `cavity` holds an interval's mean and SD, given the other rows.
    """

    residual: Floats
    noise: Floats | None
    covariance: Covariance
    cavity: tuple[Floats, Floats] | None = None


def stand_ins(
    values: RowValues,
    seen: Bools | None = None,
    *,
    forwards: bool = False,
    sweeps: int = MAX_SWEEPS,
    covariance_with: Callable[[Floats | None], Covariance] | None = None,
) -> StandIns:
    """Return the residuals of a design's rows, with a stand-in for each `seen` interval.

    Rows that are not `seen` get zero. With `forwards`, a stand-in depends on earlier rows alone.
    `covariance_with` takes the place of `RowValues.noisy_covariance`.
    """
    covariance_with = covariance_with or values.noisy_covariance
    (low, high), observations = values.residual_ends(), values.design.observations
    known = np.full(len(observations.y), True) if seen is None else seen
    residual = np.where(known & observations.exact, low, 0.0)
    at = np.flatnonzero(known & ~observations.exact)
    if not len(at):
        return StandIns(residual, None, covariance_with(None))
    low, high, noise = low[:, at], high[:, at], np.zeros(residual.shape)
    mean, variance = np.zeros(low.shape), values.total_sd[:, at] ** 2
    precision, shift = _update(low, high, mean, variance)
    # Intervals that a smooth path cannot join would drive the noise to zero, sweep by sweep.
    least = _VARIANCE_SHARES[0] * variance
    for _ in range(sweeps):
        noise[:, at], residual[:, at] = np.maximum(1 / precision, least), shift / precision
        covariance, before = covariance_with(noise), mean
        mean, variance = (
            each[:, at] for each in cavities(covariance, residual, noise, seen, forwards)
        )
        if not np.nanmax(np.abs(mean - before) / np.sqrt(variance), initial=0.0) > _TOLERANCE:
            break
        updated, share = _update(low, high, mean, variance), 1.0 if forwards else _DAMPING
        precision, shift = (
            a + share * (b - a) for a, b in zip((precision, shift), updated, strict=True)
        )
    cavity = np.zeros(residual.shape), np.ones(residual.shape)
    cavity[0][:, at], cavity[1][:, at] = mean, np.sqrt(variance)
    return StandIns(residual, noise, covariance, cavity)


def held_stand_ins(values: RowValues, normal: StandIns) -> dict[str, Floats]:
    """Return the stand-ins and their cavities about each interval's middle, for `core.density`.

    The ``overlap`` is the log density of a stand-in under its cavity, which the interval's log
    probability replaces.
    """
    if normal.noise is None or normal.cavity is None:
        return {}
    design, (mean, sd) = values.design, normal.cavity
    centre = middle(design.family.parts(np, values.observed()))
    total = np.sqrt(sd**2 + normal.noise)
    return {
        "stand_in": normal.residual - centre,
        "noise": normal.noise,
        "cavity": np.where(design.observations.exact, 0.0, mean - centre),
        "cavity_sd": sd,
        "overlap": normal_log_density(np, (normal.residual - mean) / total, np.log(total)),
    }


def _update(low: Floats, high: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Return the stand-in's precision, and that times its value, given the row's cavity."""
    sd = np.sqrt(variance)
    centre, share = moments((low - mean) / sd, (high - mean) / sd)
    share = np.clip(share, *_VARIANCE_SHARES)
    precision = (1 / share - 1) / variance
    return precision, precision * mean + centre / (share * sd)


def cavities(
    covariance: Covariance, residual: Floats, noise: Floats, seen: Bools | None, forwards: bool
) -> tuple[Floats, Floats]:
    """Return each row's mean and variance without its noise, given the other rows."""
    if forwards:
        z, log_sd, _, _ = covariance.innovations(residual, seen)
        total = np.exp(2 * log_sd)
        return residual - z * np.sqrt(total), np.maximum(total - noise, _MIN_SHARE * total)
    mean, variance = covariance.smoothed(residual, seen)
    nugget = np.where(noise > 0, covariance.nugget, np.inf)  # other rows are not asked about
    kept = np.maximum(1 - variance / nugget, _MIN_SHARE)
    nugget_without_noise = np.where(noise > 0, np.maximum(nugget - noise, 0.0), 0.0)
    return residual + (mean - residual) / kept, variance / kept + nugget_without_noise
