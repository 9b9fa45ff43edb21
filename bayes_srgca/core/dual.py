"""Arrays that carry their derivatives through NumPy's elementwise functions.

A family, a link or a correlation is written once, as a formula. Its slopes then follow from
evaluating that formula on `Dual` arrays.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import log_ndtr

#: For each function, its slope in each argument, given the result and the arguments.
SLOPES: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda f, a, b: 1.0, lambda f, a, b: 1.0),
    np.subtract: (lambda f, a, b: 1.0, lambda f, a, b: -1.0),
    np.multiply: (lambda f, a, b: b, lambda f, a, b: a),
    np.divide: (lambda f, a, b: 1 / b, lambda f, a, b: -f / b),
    np.power: (lambda f, a, b: b * a ** (b - 1), lambda f, a, b: f * np.log(a)),
    np.minimum: (lambda f, a, b: 1.0 * (a <= b), lambda f, a, b: 1.0 * (a > b)),
    np.maximum: (lambda f, a, b: 1.0 * (a >= b), lambda f, a, b: 1.0 * (a < b)),
    np.negative: (lambda f, a: -1.0,),
    np.absolute: (lambda f, a: np.sign(a),),
    np.sqrt: (lambda f, a: 0.5 / f,),
    np.exp: (lambda f, a: f,),
    np.expm1: (lambda f, a: f + 1,),
    np.log: (lambda f, a: 1 / a,),
    np.log1p: (lambda f, a: 1 / (1 + a),),
    np.tanh: (lambda f, a: 1 - f * f,),
    np.sinh: (lambda f, a: np.cosh(a),),
    np.cosh: (lambda f, a: np.sinh(a),),
    np.arcsinh: (lambda f, a: 1 / np.sqrt(1 + a * a),),
    log_ndtr: (lambda f, a: np.exp(-0.5 * a * a - f) * (2 * np.pi) ** -0.5,),
}
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal)


def _is_one(slope: Any) -> bool:
    return isinstance(slope, float) and slope == 1


class Dual(NDArrayOperatorsMixin):
    """A `value`, and its `slopes` in the named variables that it depends on."""

    def __init__(self, value: Any, slopes: dict[str, Any]) -> None:
        self.value, self.slopes = value, slopes

    @classmethod
    def of(cls, value: Any) -> "Dual":
        """Return `value` itself, or as a constant."""
        return value if isinstance(value, cls) else cls(value, {})

    def __array_ufunc__(self, function: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        if method != "__call__" or options or not (function in SLOPES or function in _COMPARISONS):
            return NotImplemented
        arguments = [Dual.of(each) for each in given]
        values = [each.value for each in arguments]
        result = function(*values)
        if function in _COMPARISONS:
            return result
        slopes: dict[str, Any] = {}
        for argument, rule in zip(arguments, SLOPES[function], strict=True):
            if argument.slopes:
                _add_slopes(slopes, rule(result, *values), argument)
        return Dual(result, slopes)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        chosen, first, second = given[0], Dual.of(given[1]), Dual.of(given[2])
        slopes = {
            name: np.where(chosen, first.slopes.get(name, 0.0), second.slopes.get(name, 0.0))
            for name in first.slopes | second.slopes
        }
        return Dual(np.where(chosen, first.value, second.value), slopes)


def variables(values: dict[str, Any]) -> dict[str, Dual]:
    """Make each of `values` a variable, named by its key."""
    return {name: Dual(value, {name: 1.0}) for name, value in values.items()}


def values_of(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Return `arrays` without their slopes."""
    return {name: Dual.of(each).value for name, each in arrays.items()}


def chained(value: Any, by_part: Mapping[str, Any], parts: Mapping[str, Any]) -> Dual:
    """Return a `value` with its slopes in the variables, given those in some of the `parts`."""
    slopes: dict[str, Any] = {}
    for part, outer in by_part.items():
        _add_slopes(slopes, outer, Dual.of(parts.get(part)))
    return Dual(value, slopes)


def _add_slopes(slopes: dict[str, Any], outer: Any, argument: Dual) -> None:
    for name, inner in argument.slopes.items():
        part = inner if _is_one(outer) else outer if _is_one(inner) else outer * inner
        slopes[name] = slopes[name] + part if name in slopes else part
