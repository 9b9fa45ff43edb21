"""Elementary functions without branches or calls, so that loops over them use vector instructions.

They are about four times as fast as the C library's, and within a few units of its last digit.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from bayes_srgca._runtime.jit import inlined

_LOG_2 = math.log(2)
_FRACTION_BITS, _BIAS = 52, 1023
_WHOLE = 1.5 * 2.0**_FRACTION_BITS  # from here on, a double's last bits count whole numbers
_WHOLE_BITS, _ROOT_HALF_BITS = 0x4338000000000000, 0x3FE6A09E667F3BCD
_MAX_EXPONENT = 709.0  # exp overflows a little above this
_MIN_NORMAL = 2.2250738585072014e-308  # the smallest double with all its digits
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, 0, -1))
_SERIES_BELOW = 2e-3  # below this, a short series keeps more digits than a logarithm
# Below this, two terms of the series of log(1 − tail) keep more digits than the logarithm.
_SMALL_TAIL = 1e-6


def _tail_series() -> tuple[float, ...]:
    """Fit log(erfcx(x)/t) as a polynomial in 2t − 1, where t = 2/(2 + x), for all x ≥ 0."""
    fit = Chebyshev.interpolate(lambda v: np.log(erfcx(4 / (v + 1) - 2) * 2 / (v + 1)), 23)
    return tuple(fit.convert(kind=Polynomial).coef[::-1].tolist())


def _log_series() -> tuple[float, ...]:
    """Shorten the series in r² of log(x)/r, where r = (x − 1)/(x + 1), for x from 1/√2 to √2."""
    series = Polynomial(2 / np.arange(1, 25, 2))
    short = series.convert([0, (math.sqrt(2) - 1) ** 4], Chebyshev).truncate(8)
    return tuple(short.convert(kind=Polynomial).coef[::-1].tolist())


_TAIL_SERIES, _LOG_SERIES = _tail_series(), _log_series()


@intrinsic
def _same_bits(typing_context: Any, value: Any) -> Any:
    """Read a double as a whole number, or the reverse."""
    other = numba.int64 if value == numba.float64 else numba.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(other))

    return other(value), generate


@inlined
def _polynomial(terms: tuple[float, ...], x: float) -> float:
    """Evaluate a multiple of four `terms`, highest first, in four chains that run side by side."""
    square = x * x
    fourth, a, b, c, d = square * square, terms[0], terms[1], terms[2], terms[3]
    for k in range(4, len(terms), 4):
        a, b = a * fourth + terms[k], b * fourth + terms[k + 1]
        c, d = c * fourth + terms[k + 2], d * fourth + terms[k + 3]
    return (a * x + b) * square + (c * x + d)


@inlined
def _exp_parts(x: float) -> tuple[float, float]:
    """Return a power of two, a, and a small b with exp(x) = a·(1 + b)."""
    inside = -_MAX_EXPONENT if x < -_MAX_EXPONENT else _MAX_EXPONENT if x > _MAX_EXPONENT else x
    power = _same_bits(inside * (1 / _LOG_2) + _WHOLE) - _WHOLE_BITS
    rest = inside - numba.int32(power) * _LOG_2
    total = rest * _polynomial(_EXP_SERIES, rest)
    return math.inf if x > _MAX_EXPONENT else _same_bits((power + _BIAS) << _FRACTION_BITS), total


@inlined
def log(x: float) -> float:
    """Return log(x); a number too small for all its digits counts as zero."""
    power = (_same_bits(x) - _ROOT_HALF_BITS) >> _FRACTION_BITS
    near_one = _same_bits(_same_bits(x) - (power << _FRACTION_BITS))
    ratio = (near_one - 1) / (near_one + 1)
    total = _polynomial(_LOG_SERIES, ratio * ratio)
    value = numba.int32(power) * _LOG_2 + ratio * total
    return math.nan if x < 0 else -math.inf if x < _MIN_NORMAL else value if x < math.inf else x


@inlined
def exp(x: float) -> float:
    """Return exp(x)."""
    power, rest = _exp_parts(x)
    return power * (1 + rest)


@inlined
def expm1(x: float) -> float:
    """Return exp(x) − 1."""
    power, rest = _exp_parts(x)
    return rest if power == 1 else power * (1 + rest) - 1


@inlined
def log1p(x: float) -> float:
    """Return log(1 + x)."""
    series = x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5)))))
    return series if abs(x) < _SERIES_BELOW else log(1 + x)


@inlined
def sinh(x: float) -> float:
    """Return sinh(x)."""
    power, rest = _exp_parts(x)
    rise = power * (1 + rest)
    fall = 1 / rise
    return (rest + rest * fall if power == 1 else rise - fall) / 2


@inlined
def cosh(x: float) -> float:
    """Return cosh(x)."""
    return (exp(x) + 1 / exp(x)) / 2


@inlined
def tanh(x: float) -> float:
    """Return tanh(x)."""
    less = expm1(-2 * abs(x))
    return math.copysign(less / (2 + less), x)


@inlined
def arcsinh(x: float) -> float:
    """Return arcsinh(x)."""
    series = x * (1 - x * x * (1 / 6 - x * x * 0.075))
    return (
        series if abs(x) < _SERIES_BELOW else math.copysign(log(abs(x) + math.sqrt(1 + x * x)), x)
    )


@inlined
def log_ndtr(z: float) -> float:
    """Return log Φ(z)."""
    t = 2 / (2 + abs(z) * math.sqrt(0.5))
    total = _polynomial(_TAIL_SERIES, 2 * t - 1)
    # For a negative z, that is log(t/2) + exponent; for a positive one, log1p(−tail).
    exponent = total - z * z / 2
    tail = t / 2 * exp(exponent)
    logged = log(t / 2 if z < 0 else 1 - tail)
    return logged + exponent if z < 0 else -tail * (1 + tail / 2) if tail < _SMALL_TAIL else logged
