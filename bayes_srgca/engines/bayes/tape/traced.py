"""Arrays that record on a tape what NumPy's operators and elementwise functions do to them."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import log_ndtr

from bayes_srgca._types import Floats, Ints
from bayes_srgca.engines.bayes.tape import matrix_steps, steps
from bayes_srgca.engines.bayes.tape.program import Tape

_MIN_SKIPPED_ZEROS = 24  # skipping fewer zeros than this costs more than multiplying them


class Traced(NDArrayOperatorsMixin):
    """An array of `shape` whose numbers are on a `tape`, from `start` on."""

    def __init__(self, tape: Tape, start: int, shape: tuple[int, ...]) -> None:
        self.tape, self._start, self.shape = tape, start, shape

    @property
    def start(self) -> int:
        """Where the numbers are."""
        return self._start

    @property
    def size(self) -> int:
        """How many they are."""
        return math.prod(self.shape)

    def reshape(self, shape: Any) -> "Traced":
        """Return the same numbers in another shape."""
        return Traced(self.tape, self.start, np.empty(self.size, bool).reshape(shape).shape)

    @property
    def T(self) -> "Traced":
        """The transpose."""
        return self.reshape(-1)[np.arange(self.size).reshape(self.shape).T]

    def sum(self) -> "Traced":
        """Add all entries."""
        return linear(steps.SUM, self, ())

    def __getitem__(self, key: Any) -> "Traced":
        index = np.arange(self.size).reshape(self.shape)[key]
        if index.size and (np.diff(index.ravel()) == 1).all():
            return Traced(self.tape, self.start + int(index.flat[0]), index.shape)
        return linear(steps.TAKE, self, index.shape, index.ravel())

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch on a parameter. Use xp.where.")

    def __array_ufunc__(self, function: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        if method != "__call__" or options or _foreign(given):
            return NotImplemented
        if function is np.matmul:
            return _matmul(self.tape, *given)
        return elementwise(_RULES[function], *given) if function in _RULES else NotImplemented

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        known = function is np.where and not _foreign(given)
        return elementwise(_where, *given) if known else NotImplemented

    def __iadd__(self, other: Any) -> Any:
        return self + other


class Repeated(Traced):
    """``distinct[index]``. Elementwise functions of such arrays run on the distinct values."""

    def __init__(self, distinct: Traced, index: Ints) -> None:
        super().__init__(distinct.tape, -1, index.shape)
        self.distinct, self.index = distinct, index

    @cached_property
    def start(self) -> int:
        """Where the numbers are, once they have been written out."""
        return self.distinct[self.index].start


def _foreign(given: Any) -> bool:
    """Whether an argument is another kind of array, which then takes the call."""
    return any(isinstance(a, NDArrayOperatorsMixin) and not isinstance(a, Traced) for a in given)


def linear(kind: int, a: Traced, shape: tuple[int, ...], *index: Ints) -> Traced:
    """Record one of `steps.linear`'s maps."""
    out = Traced(a.tape, a.tape.reserve(math.prod(shape)), shape)
    a.tape.record(steps.linear, kind, out.size, out.start, a.start, a.size, *index)
    return out


def place(tape: Tape, values: Any, shape: tuple[int, ...]) -> int:
    """Return where `values`, traced or fixed, are on the tape when broadcast to `shape`."""
    if not isinstance(values, Traced):
        return tape.constant(np.broadcast_to(values, shape))
    if values.size == math.prod(shape):
        return values.start
    if values.size == 1:
        return linear(steps.FILL, values, shape).start
    index = np.broadcast_to(np.arange(values.size).reshape(values.shape), shape)
    return linear(steps.TAKE, values, shape, index.ravel()).start


def elementwise(rule: Callable[..., Traced], *given: Any) -> Traced:
    """Apply `rule`, to the distinct values alone where all its arrays repeat alike."""
    arrays = [each for each in given if _shape(each)]
    if arrays and all(isinstance(a, Repeated) and a.index is arrays[0].index for a in arrays):
        distinct = [each.distinct if _shape(each) else each for each in given]
        return Repeated(rule(*distinct), arrays[0].index)
    return rule(*given)


def unary(kind: int, a: Traced) -> Traced:
    """Record one of `steps.unary`'s functions."""
    out = Traced(a.tape, a.tape.reserve(a.size, a.size), a.shape)
    a.tape.record(steps.unary, kind, a.size, out.start, a.start)
    return out


def _shape(values: Any) -> tuple[int, ...]:
    return values.shape if isinstance(values, Traced) else np.shape(values)


def _is_number(values: Any) -> bool:
    return not isinstance(values, Traced) and not np.ndim(values)


def _arithmetic(kind: int, *given: Any) -> Traced:
    tape = next(each.tape for each in given if isinstance(each, Traced))
    shape = np.broadcast_shapes(*map(_shape, given))
    starts = [place(tape, each, shape) for each in given]
    out = Traced(tape, tape.reserve(math.prod(shape)), shape)
    tape.record(steps.arithmetic, kind, out.size, out.start, starts, 0)
    return out


def _affine(a: Traced, factor: float, term: float) -> Traced:
    if factor == 1 and term == 0:
        return a
    numbers = a.tape.constant([factor, term])
    out = Traced(a.tape, a.tape.reserve(a.size), a.shape)
    a.tape.record(steps.arithmetic, steps.AFFINE, a.size, out.start, a.start, numbers, numbers + 1)
    return out


def _add(sign: int, a: Any, b: Any) -> Traced:
    if _is_number(a):
        return _affine(b, sign, a)
    if _is_number(b):
        return _affine(a, 1, sign * b)
    return _arithmetic(steps.ADD if sign > 0 else steps.SUBTRACT, a, b)


def _multiply(a: Any, b: Any) -> Traced:
    if _is_number(a):
        return _affine(b, a, 0)
    return _affine(a, b, 0) if _is_number(b) else _arithmetic(steps.MULTIPLY, a, b)


def _divide(a: Any, b: Any) -> Traced:
    return _arithmetic(steps.DIVIDE, a, b) if isinstance(b, Traced) else _multiply(a, 1 / b)


def _power(a: Any, b: Any) -> Traced:
    if _is_number(b) and b in (2, 0.5):
        return a * a if b == 2 else np.sqrt(a)
    return np.exp(b * np.log(a))


def _where(chosen: Any, a: Any, b: Any) -> Traced:
    return _arithmetic(steps.WHERE, a, b, chosen)


def _product(matrix: Floats, a: Traced) -> Traced:
    """Record a fixed matrix, or vector, times a traced vector."""
    runs = []
    for k in np.flatnonzero((columns := matrix.reshape(-1, a.size).T).any(axis=1)):
        rows = np.flatnonzero(column := columns[k])
        gaps = np.flatnonzero(rows[1:] - rows[:-1] > _MIN_SKIPPED_ZEROS)
        for first, stop in zip(
            [rows[0], *rows[gaps + 1]], [*rows[gaps] + 1, rows[-1] + 1], strict=True
        ):
            runs += [k, first, stop - first, a.tape.constant(column[first:stop])]
    out = Traced(a.tape, a.tape.reserve(math.prod(matrix.shape[:-1])), matrix.shape[:-1])
    a.tape.record(
        steps.product, 0, out.size, out.start, a.start, len(runs) // 4, np.array(runs, np.int64)
    )
    return out


def _matmul(tape: Tape, a: Any, b: Any) -> Traced:
    assert a.shape[-1] == b.shape[0]
    if isinstance(a, np.ndarray) and len(b.shape) == 1:
        return _product(a, b)
    starts, shape = [place(tape, each, each.shape) for each in (a, b)], a.shape[:-1] + b.shape[1:]
    out, rows = Traced(tape, tape.reserve(math.prod(shape)), shape), math.prod(a.shape[:-1])
    tape.record(matrix_steps.matmul, 0, rows, out.start, starts, b.shape[0], out.size // rows)
    return out


_RULES: dict[np.ufunc, Callable[..., Any]] = {
    np.add: partial(_add, 1),
    np.subtract: partial(_add, -1),
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.negative: lambda a: _affine(a, -1, 0),
    np.less: partial(_arithmetic, steps.LESS),
    np.greater: lambda a, b: np.less(b, a),
    np.less_equal: lambda a, b: 1 - np.less(b, a),
    np.greater_equal: lambda a, b: 1 - np.less(a, b),
    np.minimum: lambda a, b: _where(np.less(b, a), b, a),
    np.maximum: lambda a, b: _where(np.less(a, b), b, a),
    np.logaddexp: lambda a, b: a + unary(steps.SOFTPLUS, b - a),
    np.absolute: partial(unary, steps.ABS),
    np.sqrt: partial(unary, steps.SQRT),
    np.exp: partial(unary, steps.EXP),
    np.expm1: partial(unary, steps.EXPM1),
    np.log: partial(unary, steps.LOG),
    np.log1p: partial(unary, steps.LOG1P),
    np.tanh: partial(unary, steps.TANH),
    np.sinh: partial(unary, steps.SINH),
    np.cosh: partial(unary, steps.COSH),
    np.arcsinh: partial(unary, steps.ARCSINH),
    log_ndtr: partial(unary, steps.LOG_NDTR),
}
