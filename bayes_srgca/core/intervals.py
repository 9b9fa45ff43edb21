"""A standard normal value that is known only to lie between `low` and `high`.

Either end may be infinite.
"""

from typing import Any

import numpy as np
from scipy import special

from bayes_srgca._types import Floats

LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))
#: So many SDs beyond the other end, and beyond zero, an end is as good as open.
OPEN = 40.0


def log_cdfs(xp: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """Return two values of log Φ, whose Φs differ by Φ(high) − Φ(low), in the namespace `xp`."""
    log_ndtr = getattr(xp, "log_ndtr", special.log_ndtr)
    # Φ keeps its digits below zero, so an interval above zero is reflected.
    return log_ndtr(xp.minimum(high, -low)), log_ndtr(xp.minimum(low, -high))


def log_probability(xp: Any, low: Any, high: Any) -> Any:
    """Return log(Φ(high) − Φ(low)), for finite ends."""
    upper, lower = log_cdfs(xp, low, high)
    return upper + xp.log(-xp.expm1(lower - upper))


def score_of_tails(below: Floats, above: Floats) -> Floats:
    """Return normal scores, given the log of each tail. The smaller tail keeps its digits."""
    return np.where(below < above, 1.0, -1.0) * special.ndtri_exp(np.minimum(below, above))


def log_mass(low: Floats, high: Floats) -> Floats:
    """Return `log_probability` for arrays; −∞ where the ends are equal."""
    with np.errstate(divide="ignore"):
        return log_probability(np, *_closed(low, high))


def score_within(low: Floats, high: Floats, share: Floats | float) -> Floats:
    """Return the value below which a `share` of the interval's probability lies."""
    low, high = _closed(low, high)
    above = low + high > 0
    share = np.clip(np.where(above, 1 - share, share), 1e-16, 1 - 1e-16)
    upper, lower = log_cdfs(np, low, high)
    found = special.ndtri_exp(upper + np.log(share + (1 - share) * np.exp(lower - upper)))
    return np.where(above, -found, found)


def moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return the value's mean and variance."""
    low, high = _closed(low, high)
    at_low, at_high = _end_densities(low, high)
    mean = at_low - at_high
    return np.clip(mean, low, high), 1 + low * at_low - high * at_high - mean**2


def curvature_root(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a, b and c, where `log_probability` has the curvature −(a·dl + b·dh)² − (c·dl)².

    dl and dh are the moves of the ends. The probability is log-concave in them, so these exist.
    """
    low, high = _closed(low, high)
    at_low, at_high = _end_densities(low, high)
    gap = np.maximum(high + at_high, 1e-12)
    a = -at_low * np.sqrt(at_high / gap)
    return a, np.sqrt(at_high * gap), np.sqrt(np.maximum(at_low * (at_low - low) - a * a, 0.0))


def _end_densities(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return the density of the truncated normal at its two ends."""
    log_total = log_probability(np, low, high) + LOG_ROOT_2PI
    return np.exp(-low * low / 2 - log_total), np.exp(-high * high / 2 - log_total)


def _closed(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    return (
        np.where(low == -np.inf, np.minimum(high, 0.0) - OPEN, low),
        np.where(high == np.inf, np.maximum(low, 0.0) + OPEN, high),
    )
