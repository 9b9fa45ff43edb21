"""The array namespace `xp` for PyTensor: its functions, and what the model needs beyond it.

`tape.namespace` has the same functions, and describes them.
"""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core import serial
from bayes_srgca.engines.bayes.coordinates import Tensor


def __getattr__(name: str) -> Any:
    return getattr(pt, name)


def add_at(values: Tensor, index: Ints, size: int) -> Tensor:
    """Return `size` sums, where each of `values` goes into the one that `index` names."""
    return pt.zeros((size,))[index].inc(values)


def piecewise(points: Tensor, polynomials: Tensor, breaks: Floats, first: Ints) -> Tensor:
    """Find each point's piece, and apply Horner's rule."""
    inside, order = pt.clip(points, breaks[0], breaks[-1]), polynomials.type.shape[1]
    piece = pt.searchsorted(breaks[1:-1], inside, side="right")
    offset, start = inside - pt.as_tensor(breaks)[piece], (piece + first) * order
    flat = polynomials.ravel()
    value = flat[start + (order - 1)]
    for power in reversed(range(order - 1)):
        value = value * offset + flat[start + power]
    return value


def log_ndtr(z: Tensor) -> Tensor:
    """Return log Φ(z)."""
    size = pt.where(z < 0, -z, z) / np.sqrt(2)
    log_tail = pt.log(pt.erfcx(size) / 2) - size * size
    return pt.where(z < 0, log_tail, pt.log1p(-pt.exp(log_tail)))


def whiten(transition: Tensor, signal: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first two results of `core.serial.whiten`."""
    return _Kernel(_whiten, (2, 1))(transition, signal, columns)


# The kernels are compiled for contiguous, writable arrays, hence the copies.
def _whiten(transition: Floats, signal: Floats, columns: Floats) -> Any:
    seen = np.ones(len(signal), np.bool_)
    return serial.whiten(transition.copy(), signal.copy(), columns.copy(), seen, len(seen) < 0)[:2]


def _whiten_adjoint(
    transition: Floats, signal: Floats, columns: Floats, by_white: Floats, by_sd: Floats
) -> Any:
    return serial.whiten_adjoint(
        transition.copy(), signal.copy(), columns.copy(), by_white.copy(), by_sd.copy()
    )


class _Kernel(Op):
    """One of the functions above, whose results have `ndims` dimensions."""

    __props__ = ("function", "ndims")

    def __init__(self, function: Callable[..., Any], ndims: tuple[int, ...]) -> None:
        self.function, self.ndims = function, ndims

    def __str__(self) -> str:
        return self.function.__name__.strip("_")

    def make_node(self, *inputs: Tensor) -> Apply:
        results = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.ndims]
        return Apply(self, [pt.as_tensor(each).astype("float64") for each in inputs], results)

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        results = self.function(*inputs)
        for out, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            out[0] = result

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], slopes: list[Tensor]) -> Any:
        slopes = [
            pt.zeros_like(out) if isinstance(slope.type, DisconnectedType) else slope
            for out, slope in zip(outputs, slopes, strict=True)
        ]
        ndims = tuple(each.ndim for each in inputs)
        if self.function is _whiten:
            return _Kernel(_whiten_adjoint, ndims)(*inputs, *slopes)
        raise NotImplementedError("The model has no second derivatives.")

    L_op = pullback  # its name in PyTensor 2


@register_funcify_and_cache_key(_Kernel)
def _compile(op: _Kernel, **_: Any) -> tuple[Any, str]:
    parts: list[Any] = [op.function, serial]
    sources = "".join(map(inspect.getsource, parts))
    return numba.njit(op.function), hashlib.sha256(sources.encode()).hexdigest()
