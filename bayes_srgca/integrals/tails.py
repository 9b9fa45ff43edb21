"""The normal tail inside kernels, and the search for the point where a tail has a given mass."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from bayes_srgca._runtime.jit import inlined, subroutine
from bayes_srgca._types import Floats

ROOT_2PI = math.sqrt(2 * math.pi)
#: Calls of `next_guess` for one quantile: enough to widen a bracket and bisect it to the last
#: digit.
MAX_QUANTILE_STEPS = 200
# Halley's correction of Newton's step is trusted up to this size.
_MAX_CORRECTION = 0.5


def powers_of(
    function: Callable[[Floats], Floats], degree: int, domain: list[float]
) -> tuple[float, ...]:
    """Return the coefficients, highest first, of a polynomial close to `function`."""
    series = Chebyshev.interpolate(function, degree, domain=domain)
    return tuple(series.convert(kind=Polynomial).coef[::-1])


@inlined
def horner(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate a polynomial from `powers_of`."""
    value = coefficients[0]
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value


def mills_factor(t: Floats) -> Floats:
    """Return `scaled_tail` over t, at t = 4/(4 + w); it is close to a polynomial."""
    return erfcx(4 * (1 / t - 1) / math.sqrt(2)) / (2 * t)


_MILLS = powers_of(mills_factor, 13, [0, 1])


@subroutine
def scaled_tail(w: float) -> float:
    """Return Φ(−|w|)·exp(w²/2), to 10⁻¹⁰. Tail and density can then share one exponential."""
    t = 4 / (4 + abs(w))
    return t * horner(_MILLS, t)


@subroutine
def log_cdf(w: float) -> float:
    """Return log Φ(w), however far out w is."""
    if w < 0:
        return np.log(scaled_tail(w)) - w * w / 2
    return np.log(1 - scaled_tail(w) * np.exp(-w * w / 2))


@subroutine
def log_cdf_slope(w: float) -> float:
    """Return φ(w)/Φ(w)."""
    if w < 0:
        return 1 / (ROOT_2PI * scaled_tail(w))
    bell = np.exp(-w * w / 2)
    return bell / (ROOT_2PI * (1 - scaled_tail(w) * bell))


@subroutine
def next_guess(
    search: tuple[float, float, float, float],
    excess: float,
    ratio: float,
    density_slope: float,
    side: float,
    close: float,
) -> tuple[tuple[float, float, float, float], bool]:
    """Take Halley's step to a quantile, or else halve or widen the bracket; say if it is the last.

    `search` holds the guess, the bracket's two ends and the longest step to trust. The tail is
    P(side·Y ≥ side·y), and `excess` is side times the log of it over the wanted one. `ratio` and
    `density_slope` are the density and its slope, over the tail. The last step starts from an
    `excess` below `close`, and leaves an error of about its cube.
    """
    y, low, high, stride = search
    low, high = (y, high) if excess > 0 else (low, y)
    step = excess / ratio
    correction = step * (density_slope / ratio + side * ratio) / 2
    if abs(correction) < _MAX_CORRECTION:
        step /= 1 + correction
    if abs(excess) < close and abs(correction) < close:
        return (y + step, low, high, stride), True
    if abs(step) < stride and low < y + step < high:
        return (y + step, low, high, stride), False
    if high - low < np.inf:
        y = (low + high) / 2
        return (y, low, high, stride), not low < y < high
    return (y + (stride if excess > 0 else -stride), low, high, 2 * stride), False
