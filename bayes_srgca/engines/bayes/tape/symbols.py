"""A row's formula and its gradient as lines of code, found by running the formula on symbols.

Rows that share their traced inputs form a group. Each line belongs to a stage: what a group's rows
have in common, then each row, then what follows from the group's sums of slopes.
"""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import log_ndtr

from bayes_srgca.core.dual import SLOPES

SHARED, BY_ROW, SUMMED = STAGES = range(3)
CALLS = (np.exp, np.expm1, np.log, np.log1p, np.sinh, np.cosh, np.tanh, np.arcsinh, log_ndtr)
_SPELLINGS: dict[Any, str] = {each: each.__name__ + "({})" for each in CALLS} | {
    np.add: "{} + {}",
    np.subtract: "{} - {}",
    np.multiply: "{} * {}",
    np.divide: "{} / {}",
    np.negative: "-{}",
    np.absolute: "abs({})",
    np.sign: "math.copysign(1.0, {})",
    np.sqrt: "math.sqrt({})",
    np.minimum: "{1} if {1} < {0} else {0}",
    np.maximum: "{1} if {1} > {0} else {0}",
    np.less: "{} < {}",
    np.less_equal: "{} <= {}",
    np.greater: "{} > {}",
    np.greater_equal: "{} >= {}",
    np.bitwise_or: "bool({}) | bool({})",  # a later stage gets them as numbers
    np.bitwise_and: "bool({}) & bool({})",
    np.where: "{1} if {0} else {2}",
}


class Symbol(NDArrayOperatorsMixin):
    """One number of a row: the result of `function` on `arguments`, or else an input.

    `known` holds all of a formula's symbols, in order, by the text that computes them.
    """

    def __init__(
        self, known: dict[str, "Symbol"], stage: int, function: Any = None, arguments: Any = ()
    ) -> None:
        self.known, self.name, self.stage = known, f"v{len(known)}", stage
        self.function, self.arguments = function, arguments

    def __array_ufunc__(self, function: Any, method: str, *given: Any, **options: Any) -> Any:
        if function is np.power:
            base, power = given
            return (
                base * base if type(power) is int and power == 2 else np.exp(power * np.log(base))
            )
        names = [spelled(each) for each in given]
        if function is np.multiply and "1.0" in names:
            return given[1 - names.index("1.0")]
        if function is np.divide and names[0] != "1.0":
            top, bottom = given
            if getattr(top, "function", None) is np.multiply and top.arguments[0] is bottom:
                return top.arguments[1]  # as for a score that is scaled by the SD and back
            return top * (1 / bottom)  # so each reciprocal is found once
        stage = max(each.stage for each in given if isinstance(each, Symbol))
        text = _SPELLINGS[function].format(*names)
        return self.known.setdefault(text, Symbol(self.known, stage, function, given))

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        return self.__array_ufunc__(function, "__call__", *given)


def new_input(known: dict[str, Symbol], stage: int, key: str) -> Symbol:
    """Return the input that has this `key`, adding it if need be."""
    return known.setdefault(key, Symbol(known, stage))


def spelled(value: Any) -> str:
    """Return a symbol or a number as code."""
    return value.name if isinstance(value, Symbol) else repr(float(value))


def gradient(result: Symbol, inputs: list[Symbol]) -> tuple[list[Any], dict[str, Any]]:
    """Add the operations of reverse differentiation.

    Returns
    -------
    slopes : list
        The slope of a group's total in each of the `inputs`.
    terms : dict
        What each row adds to a sum, by the name of the new input that stands for that sum.
    """
    order, active = list(result.known.values()), {each.name for each in inputs}
    for symbol in order:
        differentiable = symbol.function in SLOPES or symbol.function is np.where
        if differentiable and active & set(map(spelled, symbol.arguments)):
            active.add(symbol.name)
    slopes: dict[str, Any] = {result.name: 1.0}
    by_row: dict[str, Any] = {}  # one row's slopes in what its group shares
    terms = {}
    for symbol in reversed(order):
        if symbol.name in by_row:
            total = new_input(result.known, SUMMED, f"sum for {symbol.name}")
            terms[total.name] = by_row[symbol.name]
            _add(slopes, symbol, total)
        for at, argument in enumerate(symbol.arguments if symbol.name in slopes else ()):
            if spelled(argument) not in active:
                continue
            slope = slopes[symbol.name]
            if symbol.function is np.where:
                part = np.where(symbol.arguments[0], *((slope, 0.0) if at == 1 else (0.0, slope)))
            else:
                part = slope * SLOPES[symbol.function][at](symbol, *symbol.arguments)
            _add(by_row if argument.stage < symbol.stage else slopes, argument, part)
    return [slopes.get(each.name, 0.0) for each in inputs], terms


def _add(slopes: dict[str, Any], symbol: Symbol, part: Any) -> None:
    slopes[symbol.name] = slopes[symbol.name] + part if symbol.name in slopes else part
