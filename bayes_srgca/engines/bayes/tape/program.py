"""A tape: recording its steps, and running them."""

import math
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from bayes_srgca._runtime.jit import c_function, kernel, subroutine
from bayes_srgca._types import Floats, Ints
from bayes_srgca.engines.bayes.tape import steps
from bayes_srgca.engines.bayes.tape.steps import DOUBLES

# The header of a `Program`'s `code`. After it come the position of each step, each step's address
# and `args`, and, at the position that `_ACTIVE` holds, the ends of the active stretches, and 0.
_VALUES, _SLOPES, _ACTIVE, _RESULT, _COUNT, _STEPS = range(6)
_ALIGNMENT = 8  # doubles in a cache line
_MIN_GAP = 64  # closer active stretches are merged, and cleared in one loop
_LOCK = threading.Lock()


class Tape:
    """Steps over one array of numbers, whose first `size` entries are the input."""

    def __init__(self, size: int) -> None:
        self.size = self.length = size
        self.constants: list[tuple[int, Floats]] = []
        self.steps: list[Any] = []
        self.active = [[0, size]]  # the stretches whose slopes are read, and so must start at zero

    def reserve(self, count: int, kept: int = 0) -> int:
        """Return where `count` new numbers start. After them come `kept` ones, with no slopes."""
        start = self.length + (-self.length % _ALIGNMENT if count + kept > _ALIGNMENT else 0)
        self.length = start + count + kept
        if count and start - self.active[-1][1] > _MIN_GAP:
            self.active.append([start, start])
        if count:
            self.active[-1][1] = start + count
        return start

    def constant(self, values: Any) -> int:
        """Keep `values`, and return where they start."""
        flat = np.asarray(values, dtype=float).ravel()
        self.constants.append((self.reserve(0, len(flat)), flat))
        return self.constants[-1][0]

    def record(self, step: Callable[..., None], *numbers: Any) -> None:
        """Add a call of `step`, with the integers that it reads as `args`."""
        address = _compiled(step).address
        self.steps.append(np.hstack([address, *numbers]).astype(np.int64, casting="safe"))


class Program:
    """A `tape` with the memory to run it in, so each thread needs one.

    Its result is the `count` numbers from `result` on. A kernel runs it by its `code`.
    """

    def __init__(self, tape: Tape, result: int, count: int = 1) -> None:
        self.size, self.count = tape.size, count
        self._values, self._slopes = _aligned(tape.length), _aligned(tape.length)
        for start, values in tape.constants:
            self._values[start : start + len(values)] = values
        lengths = [_STEPS + len(tape.steps), *map(len, tape.steps)]
        memory = [self._values.ctypes.data, self._slopes.ctypes.data, sum(lengths)]
        parts: list[Any] = [memory, result, len(tape.steps), np.cumsum(lengths)[:-1], *tape.steps]
        self.code = np.hstack([*parts, *tape.active, [0, 0]]).astype(np.int64)

    def gradient(self, at: Floats) -> tuple[float, Floats]:
        """Return the first result and its gradient."""
        gradient = np.empty(self.size)
        return run_gradient(self.code, np.array(at, float).reshape(self.size), gradient), gradient

    def results(self, at: Floats) -> Floats:
        """Return the results for each vector along the last axis."""
        points = np.array(at, float, order="C").reshape(-1, self.size)
        _run_results(self.code, points, out := np.empty((len(points), self.count)))
        return out.reshape(*np.shape(at)[:-1], self.count)


def _aligned(length: int) -> Floats:
    memory = np.zeros(length + _ALIGNMENT)
    return memory[-memory.ctypes.data // 8 % _ALIGNMENT :][:length]


def _compiled(step: Callable[..., None]) -> Any:
    with _LOCK:  # a second copy would free the first, whose address a tape may hold
        return _compile(step)


@cache
def _compile(step: Callable[..., None]) -> Any:
    return c_function(steps.SIGNATURE)(step)


@intrinsic
def _doubles(typing_context: Any, address: Any) -> Any:
    """Read an integer as a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(DOUBLES))

    return DOUBLES(numba.int64), generate


@intrinsic
def _call(typing_context: Any, code: Any, at: Any, values: Any, slopes: Any, backward: Any) -> Any:
    """Call the step whose address is ``code[at]``, with the numbers after it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = numba.types.ExternalFunctionPointer(steps.SIGNATURE, get_pointer=None)
        numbers = context.make_array(code)(context, builder, arguments[0]).data
        place = builder.gep(numbers, [arguments[1]])
        step = builder.inttoptr(builder.load(place), context.get_function_pointer_type(kind))
        args = builder.gep(place, [context.get_constant(numba.int64, 1)])
        builder.call(step, [args, *arguments[2:]])
        return context.get_dummy_value()

    return numba.void(code, numba.int64, DOUBLES, DOUBLES, numba.int64), generate


@subroutine
def _forwards(code: Ints, at: Floats) -> None:
    values, slopes = _doubles(code[_VALUES]), _doubles(code[_SLOPES])
    for i in range(len(at)):
        values[i] = at[i]
    for k in range(code[_COUNT]):
        _call(code, code[_STEPS + k], values, slopes, 0)


@kernel
def run_gradient(code: Ints, at: Floats, gradient: Floats) -> float:
    """Write the first result's `gradient`, and return its value; −∞ unless both are finite."""
    _forwards(code, at)
    values, slopes, stretch = _doubles(code[_VALUES]), _doubles(code[_SLOPES]), code[_ACTIVE]
    while code[stretch + 1]:
        for j in range(code[stretch], code[stretch + 1]):
            slopes[j] = 0.0
        stretch += 2
    slopes[code[_RESULT]] = 1.0
    for k in range(code[_COUNT] - 1, -1, -1):
        _call(code, code[_STEPS + k], values, slopes, 1)
    value = check = values[code[_RESULT]]
    for i in range(len(at)):
        gradient[i] = slopes[i]
        check += slopes[i]
    return value if math.isfinite(check) else -math.inf


@kernel
def _run_results(code: Ints, points: Floats, out: Floats) -> None:
    for i in range(len(points)):
        _forwards(code, points[i])
        for j in range(out.shape[1]):
            out[i, j] = _doubles(code[_VALUES])[code[_RESULT] + j]
