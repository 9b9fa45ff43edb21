"""The larger kernels that a tape calls. `steps` gives their calling convention."""

import numba
import numpy as np

from bayes_srgca.core.serial import whiten, whiten_adjoint
from bayes_srgca.engines.bayes.projection import project, project_adjoint
from bayes_srgca.engines.bayes.tape.steps import Pointer


def piecewise(own: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """Evaluate piecewise polynomials, which are constant beyond their ends, at the n `points`.

    Each point's first piece follows the step's first eight numbers. After the n results are kept
    their slopes, their offsets in their pieces, and where those pieces' coefficients are.
    """
    n, out, points, polynomials = own[1], own[2], own[3], own[4]
    breaks, pieces, order = own[5], own[6], own[7]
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
            while piece < pieces - 1 and inside >= values[breaks + piece + 1]:
                piece += 1
            offset = inside - values[breaks + piece]
            first = polynomials + (own[8 + i] + piece) * order
            value = slope = 0.0
            for power in range(order - 1, -1, -1):
                slope = slope * offset + value
                value = value * offset + values[first + power]
            values[out + i] = value
            values[out + n + i] = slope if inside == values[points + i] else 0.0
            values[out + 2 * n + i], values[out + 3 * n + i] = offset, first


def projection(own: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """Call `project` for n entries."""
    n, out, first, second, third = own[1], own[2], own[3], own[4], own[5]
    numbers = numba.carray(values, (out + n,))
    corr = numbers[first : first + n * n].reshape((n, n))
    weights = numbers[second : second + n]
    if backward:
        by_x = numba.carray(slopes, (out + n,))[out:]
        by_corr, by_weights, by_z = project_adjoint(corr, weights, numbers[out:], by_x)
        for i in range(n):
            slopes[second + i] += by_weights[i]
            slopes[third + i] += by_z[i]
            for j in range(n):
                slopes[first + i * n + j] += by_corr[i, j]
    else:
        x = project(corr, weights, numbers[third : third + n])
        for i in range(n):
            values[out + i] = x[i]


def serial(own: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """Call `whiten` on n rows. The whitened columns are followed by the n SDs."""
    n, out, width, size = own[1], own[2], own[6], own[7]
    first, second, third, sds = own[3], own[4], own[5], out + n * width
    end = sds + n
    numbers, by_numbers = numba.carray(values, (end,)), numba.carray(slopes, (end,))
    transition = numbers[first : first + n * size * size].reshape((n, size, size))
    signal = numbers[second : second + n]
    columns = numbers[third : third + n * width].reshape((n, width))
    if backward:
        by_white = by_numbers[out:sds].reshape((n, width))
        found = whiten_adjoint(transition, signal, columns, by_white, by_numbers[sds:end])
        for at, part in ((first, found[0].ravel()), (second, found[1]), (third, found[2].ravel())):
            for i in range(len(part)):
                slopes[at + i] += part[i]
    else:
        white, sd, _, _ = whiten(transition, signal, columns, np.ones(n, np.bool_), n < 0)
        for at, part in ((out, white.ravel()), (sds, sd)):
            for i in range(len(part)):
                values[at + i] = part[i]
