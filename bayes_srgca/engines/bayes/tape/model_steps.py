"""The larger kernels that a tape calls. `steps` gives their calling convention."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from bayes_srgca._runtime.jit import pasted
from bayes_srgca._types import Floats
from bayes_srgca.core.serial import reverse_filter, run_filter, scratch
from bayes_srgca.engines.bayes.projection import project, project_adjoint
from bayes_srgca.engines.bayes.tape.steps import Pointer

# Where the table of `piecewise` starts in `args`, after eight single arguments.
_FIRST_PIECES = 8


def piecewise(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """Evaluate piecewise polynomials, which are constant beyond their ends, at the n `points`.

    Each point's first piece is in `args`, from `_FIRST_PIECES` on. After the n results are kept
    their slopes, their offsets in their pieces, and where those pieces' coefficients are.
    """
    n, out, points, polynomials = args[1], args[2], args[3], args[4]
    breaks, pieces, order = args[5], args[6], args[7]
    low, high = values[breaks], values[breaks + pieces]
    for i in range(n):
        if backward:
            term, offset = slopes[out + i], values[out + 2 * n + i]
            slopes[points + i] += term * values[out + n + i]
            first = int(values[out + 3 * n + i])
            for power in range(order):
                slopes[first + power] += term
                term *= offset
        else:
            inside, piece = min(max(values[points + i], low), high), 0
            for k in range(1, pieces):  # counting is quicker than a search that the CPU mispredicts
                piece += inside >= values[breaks + k]
            offset = inside - values[breaks + piece]
            first = polynomials + (args[_FIRST_PIECES + i] + piece) * order
            value = slope = 0.0
            for power in range(order - 1, -1, -1):
                slope = slope * offset + value
                value = value * offset + values[first + power]
            values[out + i] = value
            values[out + n + i] = slope if inside == values[points + i] else 0.0
            values[out + 2 * n + i], values[out + 3 * n + i] = offset, first


def projection(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """Call `project` for n entries."""
    n, out, corr_at, weights_at, z_at = args[1], args[2], args[3], args[4], args[5]
    corr, weights = _at(values, corr_at, (n, n)), _at(values, weights_at, (n,))
    if backward:
        x, by_x = _at(values, out, (n,)), _at(slopes, out, (n,))
        by_corr, by_weights, by_z = project_adjoint(corr, weights, x, by_x)
        for i in range(n):
            slopes[weights_at + i] += by_weights[i]
            slopes[z_at + i] += by_z[i]
            for j in range(n):
                slopes[corr_at + i * n + j] += by_corr[i, j]
    else:
        x = project(corr, weights, _at(values, z_at, (n,)))
        for i in range(n):
            values[out + i] = x[i]


@cache
def serial(size: int, width: int) -> Callable[..., None]:
    """Return the step that filters n rows of `width` columns, with a state of `size` entries.

    The whitened columns are followed by the n SDs, and by the filter's means and covariances.
    """

    def step(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
        n, out, transition_at, signal_at, columns_at = args[1], args[2], args[3], args[4], args[5]
        sds, means, explained = (
            out + n * width,
            out + n * (width + 1),
            out + n * (width + 1 + size * width),
        )
        given = (
            _at(values, transition_at, (n, size, size)),
            _at(values, signal_at, (n,)),
            _at(values, columns_at, (n, width)),
        )
        found = (
            _at(values, out, (n, width)),
            _at(values, sds, (n,)),
            _at(values, means, (n, size, width)),
            _at(values, explained, (n, size, size)),
        )
        if backward:
            by_given = (
                _at(slopes, transition_at, (n, size, size)),
                _at(slopes, signal_at, (n,)),
                _at(slopes, columns_at, (n, width)),
            )
            by_found = _at(slopes, out, (n, width)), _at(slopes, sds, (n,))
            reverse_filter(size, width, given, found, by_found, by_given, scratch(size, width))
        else:
            for i in range(means, explained + n * size * size):
                values[i] = 0.0  # a NaN from an earlier call would pass a transition of zero
            run_filter(size, width, given, np.ones(n, np.bool_), False, found, scratch(size, width))

    step.__name__ = step.__qualname__ = f"serial_{size}_{width}"  # names its cache file
    return step


@pasted
def _at(pointer: Pointer, start: int, shape: tuple[int, ...]) -> Floats:
    """Return the array that lies at `start`."""
    return numba.carray(_moved(pointer, start), shape)


@intrinsic
def _moved(typing_context: Any, pointer: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, numba.int64), generate
