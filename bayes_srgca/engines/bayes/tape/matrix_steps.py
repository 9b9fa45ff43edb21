"""The kernels that a tape calls for small matrices. `steps` gives their calling convention."""

import math

from bayes_srgca.engines.bayes.tape.steps import Pointer


def cholesky(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """out = L, with L Lᵀ = a. Only the lower triangles of these n × n matrices are used."""
    n, out, a = args[1], args[2], args[3]
    # Column by column, so that neighbouring entries do not wait for each other.
    if backward:
        for j in range(n - 1, -1, -1):
            for i in range(n - 1, j - 1, -1):
                left, right = out + i * n, out + j * n
                share = slopes[left + j] / values[right + j] * (0.5 if i == j else 1.0)
                slopes[a + i * n + j] += share
                for k in range(j + (i > j)):
                    slopes[right + k] -= share * values[left + k]
                for k in range(j):
                    slopes[left + k] -= share * values[right + k]
    else:
        for j in range(n):
            for i in range(j, n):
                left, right = out + i * n, out + j * n
                rest = values[a + i * n + j]
                for k in range(j):
                    rest -= values[left + k] * values[right + k]
                values[left + j] = math.sqrt(rest) if i == j else rest / values[right + j]


def invert_lower(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """out = a⁻¹, for a lower-triangular n × n matrix; row by row, by forward substitution."""
    n, out, a = args[1], args[2], args[3]
    for step in range(n):
        i = n - 1 - step if backward else step
        row, inverse = out + i * n, 1 / values[a + i * n + i]
        if backward:
            total = 0.0
            for k in range(i + 1):
                total += slopes[row + k] * values[row + k]
            slopes[a + i * n + i] -= total * inverse
            for j in range(i):
                factor, total, earlier = values[a + i * n + j] * inverse, 0.0, out + j * n
                for k in range(j + 1):
                    total += slopes[row + k] * values[earlier + k]
                    slopes[earlier + k] -= factor * slopes[row + k]
                slopes[a + i * n + j] -= total * inverse
        else:
            for k in range(i + 1):
                values[row + k] = inverse if k == i else 0.0
            for j in range(i):
                factor, earlier = values[a + i * n + j] * inverse, out + j * n
                for k in range(j + 1):
                    values[row + k] -= factor * values[earlier + k]


def solve_lower(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """out = a⁻¹·b, or a⁻ᵀ·b for a kind of 1. Backwards, the slope in b solves the other system."""
    transposed, n, out, a, b = args[0], args[1], args[2], args[3], args[4]
    vector = slopes if backward else values
    for i in range(0 if backward else n):
        values[out + i] = values[b + i]
    if transposed == backward:
        for i in range(n):
            rest = vector[out + i]
            for k in range(i):
                rest -= values[a + i * n + k] * vector[out + k]
            vector[out + i] = rest / values[a + i * n + i]
    else:
        for i in range(n - 1, -1, -1):
            vector[out + i] = solved = vector[out + i] / values[a + i * n + i]
            for k in range(i):
                vector[out + k] -= values[a + i * n + k] * solved
    left, right = (values, slopes) if transposed else (slopes, values)
    for i in range(n if backward else 0):
        slopes[b + i] += slopes[out + i]
        factor = left[out + i]
        for k in range(i + 1):
            slopes[a + i * n + k] -= factor * right[out + k]


def matmul(args: Pointer, values: Pointer, slopes: Pointer, backward: int) -> None:
    """out = a @ b, where `a` is n × m and `b` is m × width."""
    n, out, a, b, m, width = args[1], args[2], args[3], args[4], args[5], args[6]
    for i in range(0 if backward else n * width):
        values[out + i] = 0.0
    for i in range(n):
        for j in range(m):
            factor, row, right = values[a + i * m + j], out + i * width, b + j * width
            if backward:
                total = 0.0
                for k in range(width):
                    total += slopes[row + k] * values[right + k]
                    slopes[right + k] += factor * slopes[row + k]
                slopes[a + i * m + j] += total
            else:
                for k in range(width):
                    values[row + k] += factor * values[right + k]
