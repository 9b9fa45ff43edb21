"""The passes over the rows in the σ step of IRLS.

Rows are sorted by the interval of σ's basis that they fall in. Each pass then runs along
stretches that share one polynomial, where loops vectorise. With `sigma_at` row by row instead, a
refit in benchmarks/refit.py takes half as long again.
"""

import math

import numpy as np

from bayes_srgca._runtime.jit import kernel, subroutine
from bayes_srgca._types import Floats, Ints

#: What `power_sums` adds up: the loss's slope in σ, its expected and observed curvature, and one.
SLOPE, EXPECTED, OBSERVED, COUNT = range(4)
_BLOCK = 512  # rows at a time, to stay in the processor's cache


@kernel
def sort_by_interval(
    chosen: Ints, errors: Floats, index: Floats, breaks: Floats, rows: Ints, work: Floats
) -> Ints:
    """Sort the `chosen` rows into `rows`, and return where each interval starts among them.

    `work` receives their offsets and their errors; its third row is overwritten.
    """
    count, intervals = len(chosen), len(breaks) - 1
    offset, residuals, clipped = work[0], work[1], work[2]
    interval, ends = np.zeros(count, np.uint8), np.full(intervals + 1, count)
    ends[0] = 0
    for start in range(0, count, _BLOCK):
        some, values, pieces = chosen[start : start + _BLOCK], clipped[start:], interval[start:]
        # Unsigned indices spare Numba its test for counting from the end.
        for i in range(len(some)):
            values[i] = min(max(index[np.uint64(some[i])], breaks[0]), breaks[-1])
        for j in range(1, intervals):
            knot, above = breaks[j], 0
            for i in range(len(some)):
                beyond = values[i] >= knot
                pieces[i] += beyond
                above += beyond
            ends[j] -= above
    filled = ends.copy()
    for i in range(count):
        piece = interval[i]
        at = np.uint64(filled[piece])
        filled[piece] += 1
        rows[at], offset[at] = chosen[i], clipped[i] - breaks[piece]
        residuals[at] = errors[np.uint64(chosen[i])]
    return ends


@subroutine
def weigh(poly: Floats, ends: Ints, offset: Floats, residuals: Floats, weights: Floats) -> float:
    """Write 1/σ to `weights`, and return Σ log σ + e²/2σ²."""
    loss = 0.0
    for j in range(len(poly)):
        for start in range(ends[j], ends[j + 1], _BLOCK):
            stop = min(start + _BLOCK, ends[j + 1])
            out, shift, error = weights[start:stop], offset[start:stop], residuals[start:stop]
            for i in range(len(out)):
                out[i] = 0.0
            for r in range(poly.shape[1] - 1, -1, -1):
                coefficient = poly[j, r]
                for i in range(len(out)):
                    out[i] = out[i] * shift[i] + coefficient
            for i in range(len(out)):
                out[i] = 1 / out[i]
                loss += (error[i] * out[i]) ** 2 / 2
    # One logarithm serves for as many rows as their product can hold.
    product, whole = 1.0, len(weights) // 4 * 4
    for i in range(whole, len(weights)):
        product *= weights[i]
    for i in range(0, whole, 4):
        product *= (weights[i] * weights[i + 1]) * (weights[i + 2] * weights[i + 3])
        if not 1e-150 < product < 1e150:
            loss, product = loss - math.log(product), 1.0
    return loss - math.log(product)


@kernel
def power_sums(
    powers: int, ends: Ints, offset: Floats, residuals: Floats, weights: Floats
) -> Floats:
    """Return sums over each interval's rows of offsetʳ·t; shape (intervals, powers, 4)."""
    sums, power = np.zeros((len(ends) - 1, powers, 4)), np.empty(_BLOCK)
    for j in range(len(ends) - 1):
        for start in range(ends[j], ends[j + 1], _BLOCK):
            stop = min(start + _BLOCK, ends[j + 1])
            weight, shift, error = weights[start:stop], offset[start:stop], residuals[start:stop]
            for i in range(len(weight)):
                power[i] = 1.0
            for r in range(powers):
                slope = expected = observed = plain = 0.0
                for i in range(len(weight)):
                    ratio, once = (error[i] * weight[i]) ** 2, power[i] * weight[i]
                    slope += (1 - ratio) * once
                    expected += once * weight[i]
                    observed += ratio * once * weight[i]
                    plain += power[i]
                    power[i] *= shift[i]
                sums[j, r, SLOPE] += slope
                sums[j, r, EXPECTED] += 2 * expected
                sums[j, r, OBSERVED] += 3 * observed - expected
                sums[j, r, COUNT] += plain
    return sums
