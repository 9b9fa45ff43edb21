"""The sum of a formula over rows as one step, which keeps each row's numbers in registers.

The formula is run once on symbols, and the operations that it calls are written out as the body
of a loop, followed by those of its gradient. Numba compiles that, and caches it like any kernel.
No text of a user's enters it: only the names below, and numbers.
"""

import hashlib
import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import log_ndtr

from bayes_srgca.core.dual import SLOPES
from bayes_srgca.engines.bayes.tape import elementary
from bayes_srgca.engines.bayes.tape.traced import Repeated, Traced, place

_CALLS = (np.exp, np.expm1, np.log, np.log1p, np.sinh, np.cosh, np.tanh, np.arcsinh, log_ndtr)
_SPELLINGS: dict[Any, str] = {each: each.__name__ + "({})" for each in _CALLS} | {
    np.add: "{} + {}",
    np.subtract: "{} - {}",
    np.multiply: "{} * {}",
    np.divide: "{} * (1 / {})",  # the compiler then shares each reciprocal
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
    np.bitwise_or: "{} | {}",
    np.bitwise_and: "{} & {}",
    np.where: "{1} if {0} else {2}",
}
#: Rows whose numbers are gathered side by side at a time. They then stay in the fastest cache.
_CHUNK = 128
# The step's `args` are its kind, n, out, the scratch, size, each input's start, and each row's
# place in a repeated input. After `out` are kept the slopes in the traced inputs, which have `size`
# entries each.
_STEP = """
def {name}(args, values, slopes, backward):
    n, out, scratch, size, index = args[1], args[2], args[3], args[4], 5 + {inputs}
    if backward:
        for k in range({traced}):
            start, kept, factor = args[5 + k], out + 1 + k * size, slopes[out]
            for i in range(size):
                slopes[start + i] += factor * values[kept + i]
        return
    total = 0.0
    for i in range({traced} * size):
        values[out + 1 + i] = 0.0
    for first in range(0, n, {chunk}):
        count = min(n - first, {chunk})
        for k in range({inputs}):
            start, to = args[5 + k], scratch + k * {chunk}
            if k < {traced} and size < n:
                for i in range(count):
                    values[to + i] = values[start + args[index + first + i]]
            else:
                for i in range(count):
                    values[to + i] = values[start + first + i]
        for i in range(scratch, scratch + count):
            {body}
        if size < n:
            for i in range(count):
                for k in range({traced}):
                    at = out + 1 + k * size + args[index + first + i]
                    values[at] += values[scratch + k * {chunk} + i]
        else:
            for k in range({traced}):
                for i in range(count):
                    values[out + 1 + k * size + first + i] = values[scratch + k * {chunk} + i]
    values[out] = total
"""


class _Symbol(NDArrayOperatorsMixin):
    """One number of a row: the result of `function` on `arguments`, or else an entry of a vector.

    `known` holds all of a formula's symbols, in order, by the text that computes them.
    """

    def __init__(
        self, known: dict[str, "_Symbol"], function: Any = None, arguments: Any = ()
    ) -> None:
        self.known, self.name = known, f"v{len(known)}"
        self.function, self.arguments = function, arguments

    def __array_ufunc__(self, function: Any, method: str, *given: Any, **options: Any) -> Any:
        if function is np.power:
            base, power = given
            return (
                base * base if type(power) is int and power == 2 else np.exp(power * np.log(base))
            )
        given = tuple(_input(self.known, a) if isinstance(a, Traced) else a for a in given)
        names = [each.name if isinstance(each, _Symbol) else repr(float(each)) for each in given]
        if function is np.multiply and "1.0" in names:
            return given[1 - names.index("1.0")]
        text = _SPELLINGS[function].format(*names)
        return self.known.setdefault(text, _Symbol(self.known, function, given))

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        return self.__array_ufunc__(function, "__call__", *given)


def total(formula: Callable[[Mapping[str, Any]], Any], rows: Mapping[str, Any]) -> Traced:
    """Record the sum of an elementwise `formula` of `rows`, which are traced or fixed vectors."""
    known: dict[str, _Symbol] = {}
    # What depends on repeated vectors alone is left to the tape, which finds it once for each
    # value.
    result = formula(
        {n: v if isinstance(v, Repeated) else _input(known, v) for n, v in rows.items()}
    )
    inputs = [each for each in known.values() if each.function is None]
    traced = [each for each in inputs if isinstance(each.arguments[0], Traced)]
    inputs = traced + [each for each in inputs if not isinstance(each.arguments[0], Traced)]
    slopes = _gradient(result, traced)
    body = [f"{each.name} = values[i + {k * _CHUNK}]" for k, each in enumerate(inputs)]
    body += [f"{each.name} = {text}" for text, each in known.items() if each.function is not None]
    body += [f"values[i + {k * _CHUNK}] = {slope}" for k, slope in enumerate(slopes)]
    lines = "\n            ".join([*body, f"total += {result.name}"])
    sizes = {"inputs": len(inputs), "traced": len(traced), "chunk": _CHUNK}
    vectors = [each.arguments[0] for each in inputs]
    tape, n, index = vectors[0].tape, vectors[0].size, np.empty(0, np.int64)
    if all(isinstance(each, Repeated) for each in vectors[: len(traced)]):
        index = vectors[0].index
        vectors[: len(traced)] = [each.distinct for each in vectors[: len(traced)]]
    size = vectors[0].size
    assert size < n or not len(index)
    starts = [place(tape, each, each.shape) for each in vectors]
    scratch, out = tape.reserve(len(inputs) * _CHUNK), tape.reserve(1, len(traced) * size)
    step = _defined(_STEP.format(name="{name}", body=lines, **sizes))
    tape.record(step, 0, n, out, scratch, size, starts, index)
    return Traced(tape, out, ())


def _input(known: dict[str, _Symbol], vector: Any) -> _Symbol:
    return known.setdefault(f"vector {id(vector)}", _Symbol(known, None, (vector,)))


def _gradient(result: _Symbol, inputs: list[_Symbol]) -> list[str]:
    """Add the operations of reverse differentiation; return the name of each input's slope."""
    order, active = list(result.known.values()), {each.name for each in inputs}
    for symbol in order:
        differentiable = symbol.function in SLOPES or symbol.function is np.where
        if differentiable and active & {getattr(each, "name", "") for each in symbol.arguments}:
            active.add(symbol.name)
    slopes: dict[str, Any] = {result.name: 1.0}
    for symbol in reversed(order):
        for at, argument in enumerate(symbol.arguments if symbol.name in slopes else ()):
            if getattr(argument, "name", "") not in active:
                continue
            slope = slopes[symbol.name]
            if symbol.function is np.where:
                part = np.where(symbol.arguments[0], *((slope, 0.0) if at == 1 else (0.0, slope)))
            else:
                part = slope * SLOPES[symbol.function][at](symbol, *symbol.arguments)
            slopes[argument.name] = (
                slopes[argument.name] + part if argument.name in slopes else part
            )
    found = [slopes.get(each.name, 0.0) for each in inputs]
    return [each.name if isinstance(each, _Symbol) else repr(float(each)) for each in found]


@cache
def _defined(source: str) -> Callable[..., None]:
    """Turn a step's source into a function, whose name is also that of its cache file."""
    name = f"rows_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    names: dict[str, Any] = {each.__name__: getattr(elementary, each.__name__) for each in _CALLS}
    names |= {"math": math, "inf": math.inf, "__name__": __name__}
    # Numba caches only a function that has a file, and reads a function's source at its first line.
    placed = "\n" * (total.__code__.co_firstlineno - 2) + source.format(name=name)
    exec(compile(placed, __file__, "exec"), names)
    return names[name]
