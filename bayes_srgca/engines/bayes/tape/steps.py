"""The kernels that a tape calls: elementwise functions and linear maps.

A step takes three pointers. `args` has the integers that `Tape.record` was given: the step's kind,
its size n, and the positions of its result (`out`) and of its operands (`a`, `b`, ...). Those are
positions in `values`, the tape's one array of numbers, and in `slopes`, which holds the final
result's derivative in each of them. Forwards a step writes its result. Backwards it adds to its
operands' slopes, as in reverse-mode differentiation.
"""

import math
from typing import Any

import numba

from bayes_srgca.engines.bayes.tape.elementary import (
    arcsinh,
    cosh,
    exp,
    expm1,
    log,
    log1p,
    log_ndtr,
    sinh,
    tanh,
)

Pointer = Any
DOUBLES, INTEGERS = numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64)
SIGNATURE = numba.void(INTEGERS, DOUBLES, DOUBLES, numba.int64)

EXP, EXPM1, LOG, LOG1P, SQRT, TANH, SINH, COSH, ARCSINH, ABS, SOFTPLUS, LOG_NDTR = range(12)
ADD, SUBTRACT, MULTIPLY, DIVIDE, AFFINE, LESS, WHERE = range(7)
TAKE, ADD_AT, FILL, SUM, COPY = range(5)
_ROOT_2PI = math.sqrt(2 * math.pi)
# Where the table of `linear` or `product` starts in `args`, after five single arguments.
_INDEX = 5


def unary(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """out = f(a). Its slope is kept in the n places after `out`."""
    kind, n, out, a = args[0], args[1], args[2], args[3]
    if backward:
        for i in range(n):
            # A branch that `where` passes over may have an infinite slope.
            slopes[a + i] += slopes[out + i] * values[out + n + i] if slopes[out + i] else 0.0
    elif kind == SQRT:
        for i in range(n):
            root = math.sqrt(values[a + i])
            values[out + i], values[out + n + i] = root, 0.5 / root
    elif kind == ABS:
        for i in range(n):
            x = values[a + i]
            values[out + i], values[out + n + i] = abs(x), math.copysign(1.0, x)
    elif kind == LOG:
        for i in range(n):
            x = values[a + i]
            values[out + i], values[out + n + i] = log(x), 1 / x
    elif kind in (EXP, EXPM1):
        for i in range(n):
            x = values[a + i]
            values[out + i], values[out + n + i] = exp(x) if kind == EXP else expm1(x), exp(x)
    elif kind in (COSH, SINH):
        for i in range(n):
            odd, even = sinh(values[a + i]), cosh(values[a + i])
            values[out + i], values[out + n + i] = (odd, even) if kind == SINH else (even, odd)
    elif kind == ARCSINH:
        for i in range(n):
            x = values[a + i]
            values[out + i], values[out + n + i] = arcsinh(x), 1 / math.sqrt(1 + x * x)
    elif kind == LOG1P:
        for i in range(n):
            x = values[a + i]
            values[out + i], values[out + n + i] = log1p(x), 1 / (1 + x)
    elif kind == TANH:
        for i in range(n):
            value = tanh(values[a + i])
            values[out + i], values[out + n + i] = value, 1 - value * value
    elif kind == LOG_NDTR:
        for i in range(n):
            x = values[a + i]
            value = log_ndtr(x)
            values[out + i], values[out + n + i] = value, exp(-x * x / 2 - value) / _ROOT_2PI
    else:
        for i in range(n):
            x = values[a + i]
            small = math.exp(-abs(x))
            values[out + i] = max(x, 0.0) + math.log1p(small)
            values[out + n + i] = (1.0 if x > 0 else small) / (1 + small)


def arithmetic(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """out = a ∘ b; or b·a + c for single numbers b and c; or a where c, and b elsewhere."""
    kind, n, out, a, b, c = args[0], args[1], args[2], args[3], args[4], args[5]
    if kind == MULTIPLY and backward:
        for i in range(n):
            slopes[a + i] += slopes[out + i] * values[b + i]
        for i in range(n):
            slopes[b + i] += slopes[out + i] * values[a + i]
    elif kind == MULTIPLY:
        for i in range(n):
            values[out + i] = values[a + i] * values[b + i]
    elif kind == DIVIDE and backward:
        for i in range(n):
            share = slopes[out + i] / values[b + i]
            slopes[a + i] += share
            slopes[b + i] -= share * values[out + i]
    elif kind == DIVIDE:
        for i in range(n):
            values[out + i] = values[a + i] / values[b + i]
    elif kind == AFFINE:
        factor, term = values[b], values[c]
        if backward:
            for i in range(n):
                slopes[a + i] += factor * slopes[out + i]
        else:
            for i in range(n):
                values[out + i] = factor * values[a + i] + term
    elif kind == LESS:
        for i in range(0 if backward else n):
            values[out + i] = values[a + i] < values[b + i]
    elif kind == WHERE and backward:
        for i in range(n):
            slopes[a + i] += slopes[out + i] * values[c + i]
            slopes[b + i] += slopes[out + i] * (1 - values[c + i])
    elif kind == WHERE:
        for i in range(n):
            first, second = values[a + i], values[b + i]
            values[out + i] = first if values[c + i] else second
    else:
        sign = 1.0 if kind == ADD else -1.0
        if backward:
            for i in range(n):
                slopes[a + i] += slopes[out + i]
                slopes[b + i] += sign * slopes[out + i]
        else:
            for i in range(n):
                values[out + i] = values[a + i] + sign * values[b + i]


def linear(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """Map the m numbers at `a` to the n at `out`. Backwards, each map is another's forwards.

    An index array starts at ``args[_INDEX]``.
    """
    kind, n, out, a, m = args[0], args[1], args[2], args[3], args[4]
    if backward:
        values, n, out, a, m = slopes, m, a, out, n
    elif kind == TAKE:
        for i in range(n):
            values[out + i] = values[a + args[_INDEX + i]]
        return
    else:
        for i in range(n):
            values[out + i] = 0.0
    if kind == COPY:
        for i in range(n):
            values[out + i] += values[a + i]
    elif kind == ADD_AT and backward:
        for i in range(n):
            values[out + i] += values[a + args[_INDEX + i]]
    elif kind == (TAKE if backward else ADD_AT):
        for i in range(m):
            values[out + args[_INDEX + i]] += values[a + i]
    elif kind == (SUM if backward else FILL):
        single = values[a]
        for i in range(n):
            values[out + i] += single
    else:
        total = 0.0
        for i in range(m):
            total += values[a + i]
        values[out] += total


def product(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """out = matrix @ a, for a fixed matrix that is stored as runs of its columns' entries.

    From ``args[_INDEX]`` on, each run has its column, first row, length and position in `values`.
    """
    n, out, a, runs = args[1], args[2], args[3], args[4]
    for i in range(0 if backward else n):
        values[out + i] = 0.0
    for run in range(_INDEX, _INDEX + 4 * runs, 4):
        k, first, count, column = args[run], out + args[run + 1], args[run + 2], args[run + 3]
        if backward:
            total = 0.0
            for i in range(count):
                total += slopes[first + i] * values[column + i]
            slopes[a + k] += total
        else:
            factor = values[a + k]
            for i in range(count):
                values[first + i] += factor * values[column + i]
