"""A tape: recording its steps, and running them from Python or from nutpie."""

import ctypes
import math
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from bayes_srgca._runtime.jit import c_function
from bayes_srgca._types import Floats
from bayes_srgca.engines.bayes.tape import steps
from bayes_srgca.engines.bayes.tape.steps import DOUBLES, Pointer

# nutpie's calling conventions. Its user data points to a `Program`'s array of integers.
_GRADIENT = numba.int64(numba.uint64, DOUBLES, DOUBLES, DOUBLES, steps.INTEGERS)
_RESULTS = numba.int64(numba.uint64, numba.uint64, DOUBLES, DOUBLES, steps.INTEGERS)
_RECOVERABLE = 1  # nutpie counts a positive status as a divergence, and stops at a negative one
# The header of that array. After it come the position of each step, each step's address and `args`,
# and, at the position that `_ACTIVE` holds, the ends of the tape's active stretches and a zero.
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
        address = _compiled(step, steps.SIGNATURE).address
        self.steps.append(np.hstack([address, *numbers]).astype(np.int64, casting="safe"))


class Program:
    """A `tape` with the memory to run it in, so each thread needs one.

    Its result is the `count` numbers from `result` on.
    """

    def __init__(self, tape: Tape, result: int, count: int = 1) -> None:
        self.size, self.count = tape.size, count
        self._values, self._slopes = _aligned(tape.length), _aligned(tape.length)
        for start, values in tape.constants:
            self._values[start : start + len(values)] = values
        lengths = [_STEPS + len(tape.steps), *map(len, tape.steps)]
        memory = [self._values.ctypes.data, self._slopes.ctypes.data, sum(lengths)]
        parts: list[Any] = [memory, result, len(tape.steps), np.cumsum(lengths)[:-1], *tape.steps]
        self._numbers = np.hstack([*parts, *tape.active, [0, 0]]).astype(np.int64)
        # For calls from Python, in which making the pointers would take longer than the tape.
        self._at, self._gradient, self._out = map(np.empty, (self.size, self.size, max(count, 1)))
        at, gradient, out, numbers = map(
            _pointer, (self._at, self._gradient, self._out, self._numbers)
        )
        self._gradient_pointers = at, gradient, out, numbers
        self._result_pointers = at, out, numbers

    @property
    def addresses(self) -> tuple[int, int, int]:
        """Those of the C functions for the gradient and for the results, and of their data."""
        functions = _compiled(_gradient, _GRADIENT), _compiled(_results, _RESULTS)
        return functions[0].address, functions[1].address, self._numbers.ctypes.data

    def gradient(self, at: Floats) -> tuple[float, Floats]:
        """Return the first result and its gradient."""
        self._at[:] = np.reshape(at, self.size)
        _compiled(_gradient, _GRADIENT).ctypes(self.size, *self._gradient_pointers)
        return float(self._out[0]), self._gradient.copy()

    def results(self, at: Floats) -> Floats:
        """Return the results."""
        self._at[:] = np.reshape(at, self.size)
        _compiled(_results, _RESULTS).ctypes(self.size, self.count, *self._result_pointers)
        return self._out[: self.count].copy()


def _aligned(length: int) -> Floats:
    memory = np.zeros(length + _ALIGNMENT)
    return memory[-memory.ctypes.data // 8 % _ALIGNMENT :][:length]


def _pointer(array: Any) -> Any:
    return array.ctypes.data_as(ctypes.POINTER(np.ctypeslib.as_ctypes_type(array.dtype)))


def _compiled(function: Callable[..., Any], signature: Any) -> Any:
    with _LOCK:  # a second copy would free the first, whose address a tape may hold
        return _compile(function, signature)


@cache
def _compile(function: Callable[..., Any], signature: Any) -> Any:
    return c_function(signature)(function)


@intrinsic
def _doubles(typing_context: Any, address: Any) -> Any:
    """Read an integer as a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(DOUBLES))

    return DOUBLES(numba.int64), generate


@intrinsic
def _call(
    typing_context: Any, numbers: Any, at: Any, values: Any, slopes: Any, backward: Any
) -> Any:
    """Call the step whose address is ``numbers[at]``, with the numbers after it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = numba.types.ExternalFunctionPointer(steps.SIGNATURE, get_pointer=None)
        place = builder.gep(arguments[0], [arguments[1]])
        step = builder.inttoptr(builder.load(place), context.get_function_pointer_type(kind))
        args = builder.gep(place, [context.get_constant(numba.int64, 1)])
        builder.call(step, [args, *arguments[2:]])
        return context.get_dummy_value()

    return numba.void(steps.INTEGERS, numba.int64, DOUBLES, DOUBLES, numba.int64), generate


def _gradient(size: int, at: Pointer, gradient: Pointer, value: Pointer, numbers: Pointer) -> int:
    values, slopes = _doubles(numbers[_VALUES]), _doubles(numbers[_SLOPES])
    for i in range(size):
        values[i] = at[i]
    for k in range(numbers[_COUNT]):
        _call(numbers, numbers[_STEPS + k], values, slopes, 0)
    stretch = numbers[_ACTIVE]
    while numbers[stretch + 1]:
        for j in range(numbers[stretch], numbers[stretch + 1]):
            slopes[j] = 0.0
        stretch += 2
    slopes[numbers[_RESULT]] = 1.0
    for k in range(numbers[_COUNT] - 1, -1, -1):
        _call(numbers, numbers[_STEPS + k], values, slopes, 1)
    value[0] = check = values[numbers[_RESULT]]
    for i in range(size):
        gradient[i] = slopes[i]
        check += slopes[i]
    return 0 if math.isfinite(check) else _RECOVERABLE


def _results(size: int, count: int, at: Pointer, out: Pointer, numbers: Pointer) -> int:
    values, slopes = _doubles(numbers[_VALUES]), _doubles(numbers[_SLOPES])
    for i in range(size):
        values[i] = at[i]
    for k in range(numbers[_COUNT]):
        _call(numbers, numbers[_STEPS + k], values, slopes, 0)
    for j in range(np.int64(count)):
        out[j] = values[numbers[_RESULT] + j]
    return 0
