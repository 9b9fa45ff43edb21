"""The array namespace `xp` for traced arrays: NumPy's, and what the model needs beyond it.

`symbolic` has the same functions for PyTensor.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.engines.bayes.tape import matrix_steps, model_steps, steps
from bayes_srgca.engines.bayes.tape.traced import Traced, linear, place


def __getattr__(name: str) -> Any:
    return getattr(np, name)


def concatenate(parts: Sequence[Any]) -> Any:
    """Join vectors, traced or fixed."""
    tapes = [each.tape for each in parts if isinstance(each, Traced)]
    if not tapes:
        return np.concatenate(parts)
    tape, sizes = tapes[0], [math.prod(each.shape) for each in parts]
    starts = [place(tape, each, each.shape) for each in parts]
    out = at = tape.reserve(sum(sizes))
    for start, size in zip(starts, sizes, strict=True):
        tape.record(steps.linear, steps.COPY, size, at, start, size)
        at += size
    return Traced(tape, out, (sum(sizes),))


def stack(parts: Sequence[Any], axis: int = 0) -> Any:
    """Join arrays of one shape along a new axis."""
    parts = [each if isinstance(each, Traced) else np.asarray(each) for each in parts]
    flat = concatenate([each.reshape(-1) for each in parts])
    return flat[np.moveaxis(np.arange(flat.size).reshape(-1, *parts[0].shape), 0, axis)]


def add_at(values: Traced, index: Ints, size: int) -> Traced:
    """Return `size` sums, where each of `values` goes into the one that `index` names."""
    return linear(steps.ADD_AT, values, (size,), index)


def piecewise(points: Traced, polynomials: Traced, breaks: Floats, first: Ints) -> Traced:
    """Evaluate `polynomials` (pieces, order), where each point's curve has the `first` piece."""
    tape, n = points.tape, points.size
    starts = [points.start, polynomials.start, tape.constant(breaks)]
    out, sizes = tape.reserve(4 * n), [len(breaks) - 1, polynomials.shape[1]]
    tape.record(model_steps.piecewise, 0, n, out, starts, sizes, first)
    return Traced(tape, out, (n,))


def cholesky(matrix: Traced) -> Traced:
    """Return the lower-triangular factor."""
    return _square(matrix_steps.cholesky, matrix)


def invert_lower(matrix: Traced) -> Traced:
    """Return the inverse of a lower-triangular matrix."""
    return _square(matrix_steps.invert_lower, matrix)


def solve_lower(matrix: Traced, vector: Any, transposed: bool = False) -> Traced:
    """Return L⁻¹·v, or L⁻ᵀ·v, for a lower-triangular L."""
    tape, n = matrix.tape, matrix.shape[0]
    start, out = place(tape, vector, (n,)), tape.reserve(n)
    tape.record(matrix_steps.solve_lower, int(transposed), n, out, matrix.start, start)
    return Traced(tape, out, (n,))


def _square(step: Any, matrix: Traced) -> Traced:
    out = Traced(matrix.tape, matrix.tape.reserve(matrix.size), matrix.shape)
    matrix.tape.record(step, 0, matrix.shape[0], out.start, matrix.start)
    return out


def project(corr: Any, weights: Any, z: Traced) -> Traced:
    """Return `projection.project`."""
    starts = [place(z.tape, each, each.shape) for each in (corr, weights, z)]
    out = Traced(z.tape, z.tape.reserve(z.size), z.shape)
    z.tape.record(model_steps.projection, 0, z.size, out.start, starts)
    return out


def whiten(transition: Traced, signal: Any, columns: Any) -> tuple[Traced, Traced]:
    """Return the first two results of `core.serial.whiten`."""
    tape, (n, width) = transition.tape, columns.shape
    starts = [transition.start, place(tape, signal, (n,)), place(tape, columns, (n, width))]
    size = transition.shape[1]
    out = tape.reserve(n * (width + 1 + size * (width + size)))
    tape.record(model_steps.serial(size, width), 0, n, out, starts)
    return Traced(tape, out, (n, width)), Traced(tape, out + n * width, (n,))
