"""A Kalman filter for errors that are correlated along a subject's visits.

A row's standardised error is c·s₀ + √(1 − c²)·noise, where s is the state of a `Process` and c
is the row's `signal`. The filter keeps the state's mean x, for each column, and the part D of its
covariance that the earlier rows explain. A transition of zero starts it anew, so subjects and
draws can simply follow each other.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_srgca._runtime.jit import inlined, kernel
from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.algebra import dot
from bayes_srgca.core.processes import Process

#: The floor on a row's conditional variance, which rounding error could otherwise make negative.
_MIN_VARIANCE = 1e-14

Arrays = tuple[Floats, ...]


class Serial(NamedTuple):
    """Each row's `transition` (..., rows, m, m) from the row before, and its `signal`."""

    transition: Floats
    signal: Floats

    @classmethod
    def of(cls, process: Process, lag: Floats, signal: Floats | float, first: Bools) -> "Serial":
        """Build it from each row's `lag` from the row before, in ranges."""
        return cls(stacked(process.transition(np, lag), first), signal + np.zeros(lag.shape))


def stacked(entries: list[list[Any]], first: Bools) -> Floats:
    """Gather a transition's entries along two last axes, with zeros at each `first` row."""
    matrices = np.stack([np.stack(row, axis=-1) for row in entries], axis=-2)
    matrices[..., first, :, :] = 0.0
    return matrices


def whitened(
    serial: Serial, columns: Floats, seen: Bools | None = None, inverse: bool = False
) -> tuple[Floats, Floats]:
    """Return L⁻¹·`columns` (..., rows, k) and L's diagonal, where L Lᵀ is the correlation.

    Rows that are not `seen` are predicted, but tell the later ones nothing. With `inverse`, return
    L·`columns`, which turns independent noise into correlated errors.
    """
    out, sd, _, _ = whiten(*_flattened(serial, columns, seen), inverse)
    return out.reshape(columns.shape), sd.reshape(columns.shape[:-1])


def smoothed(serial: Serial, columns: Floats, seen: Bools | None) -> tuple[Floats, Floats]:
    """Return the mean of each row's s₀ given all `seen` rows, for each column, and its variance."""
    means, variances = _smooth(*_flattened(serial, columns, seen))
    return means.reshape(columns.shape), variances.reshape(columns.shape[:-1])


def _flattened(
    serial: Serial, columns: Floats, seen: Bools | None
) -> tuple[Floats, Floats, Floats, Bools]:
    """Put the draws one after another, as the kernels take them."""
    shape, size = columns.shape, serial.transition.shape[-1]
    return (
        _broadcast_copy(serial.transition, (*shape[:-1], size, size)).reshape(-1, size, size),
        _broadcast_copy(serial.signal, shape[:-1]).ravel(),
        np.array(columns, order="C").reshape(-1, shape[-1]),
        _broadcast_copy(True if seen is None else seen, shape[:-1]).ravel(),
    )


def _broadcast_copy(values: Any, shape: tuple[int, ...]) -> Any:
    return np.array(np.broadcast_to(values, shape), order="C")


@inlined
def _predict(
    size: int,
    width: int,
    transition: Floats,
    means: Floats,
    explained: Floats,
    j: int,
    x: Floats,
    fd: Floats,
    d: Floats,
) -> None:
    """Carry row j − 1's state to row j: write F·x, F·D and F·D·Fᵀ."""
    before = max(j - 1, 0)
    for a in range(size):
        for k in range(width):
            x[a, k] = 0.0
            for b in range(size):
                x[a, k] += transition[j, a, b] * means[before, b, k]
        for b in range(size):
            fd[a, b] = 0.0
            for e in range(size):
                fd[a, b] += transition[j, a, e] * explained[before, e, b]
        for b in range(size):
            d[a, b] = 0.0
            for e in range(size):
                d[a, b] += fd[a, e] * transition[j, b, e]


@inlined
def run_filter(
    size: int, width: int, given: Arrays, seen: Bools, inverse: bool, found: Arrays, work: Arrays
) -> None:
    """Do `whiten` for the `given` arrays, and write its results into `found`.

    It runs several times as fast where the caller's `size` of the state and `width` of the columns
    are constants. `work` is from `scratch`; `found` may hold anything finite.
    """
    transition, signal, columns = given
    out, sd, means, explained = found
    x, fd, d = work[:3]
    rows = len(signal)
    for j in range(rows):
        _predict(size, width, transition, means, explained, j, x, fd, d)
        c = signal[j]
        sd[j] = np.sqrt(max(1 - c * c * d[0, 0], _MIN_VARIANCE))
        weight = c / sd[j] if seen[j] else 0.0
        for k in range(width):
            white = columns[j, k] if inverse else (columns[j, k] - c * x[0, k]) / sd[j]
            out[j, k] = c * x[0, k] + sd[j] * white if inverse else white
            for a in range(size):
                means[j, a, k] = x[a, k] + weight * ((a == 0) - d[a, 0]) * white
        for a in range(size):
            for b in range(size):
                gains = ((a == 0) - d[a, 0]) * ((b == 0) - d[b, 0])
                explained[j, a, b] = d[a, b] + weight * weight * gains


@inlined
def reverse_filter(
    size: int,
    width: int,
    given: Arrays,
    found: Arrays,
    by_found: Arrays,
    by_given: Arrays,
    work: Arrays,
) -> None:
    """Do `whiten_adjoint` with what `run_filter` found, and add the gradients to `by_given`.

    ``by_v`` is the gradient of the caller's function with respect to ``v``.
    """
    transition, signal, _ = given
    white, sd, means, explained = found
    by_white, by_sd = by_found
    by_transition, by_signal, by_columns = by_given
    x, fd, d, by_x, by_d, gain, by_gain = work
    rows = len(signal)
    for j in range(rows - 1, -1, -1):
        _predict(size, width, transition, means, explained, j, x, fd, d)
        c, s, by_s = signal[j], sd[j], by_sd[j]
        for a in range(size):
            gain[a] = c * ((a == 0) - d[a, 0]) / s
        for a in range(size):
            by_gain[a] = 0.0
            for k in range(width):
                by_gain[a] += by_x[a, k] * white[j, k]
            for b in range(size):
                by_gain[a] += (by_d[a, b] + by_d[b, a]) * gain[b]
        for k in range(width):
            slope = by_white[j, k]
            for a in range(size):
                slope += by_x[a, k] * gain[a]
            slope /= s
            by_columns[j, k] += slope
            by_s -= slope * white[j, k]
            by_signal[j] -= slope * x[0, k]
            by_x[0, k] -= c * slope
        for a in range(size):
            by_s -= by_gain[a] * gain[a] / s
            by_signal[j] += by_gain[a] * ((a == 0) - d[a, 0]) / s
            by_d[a, 0] -= c * by_gain[a] / s
        by_signal[j] -= c * d[0, 0] * by_s / s
        by_d[0, 0] -= c * c * by_s / (2 * s)

        # Back through the prediction, with x and d as scratch
        for a in range(size):
            for b in range(size):
                d[a, b] = 0.0
                for k in range(width):
                    by_transition[j, a, b] += by_x[a, k] * means[max(j - 1, 0), b, k]
                for e in range(size):
                    by_transition[j, a, b] += (by_d[a, e] + by_d[e, a]) * fd[e, b]
                    d[a, b] += by_d[a, e] * transition[j, e, b]
            for k in range(width):
                x[a, k] = by_x[a, k]
        for a in range(size):
            for k in range(width):
                by_x[a, k] = 0.0
                for e in range(size):
                    by_x[a, k] += transition[j, e, a] * x[e, k]
            for b in range(size):
                by_d[a, b] = 0.0
                for e in range(size):
                    by_d[a, b] += transition[j, e, a] * d[e, b]


@kernel
def scratch(size: int, width: int) -> Arrays:
    """Return the zeros that one pass of the filter works in."""
    wide, square = np.zeros((2, size, width)), np.zeros((3, size, size))
    return wide[0], square[0], square[1], wide[1], square[2], np.zeros(size), np.zeros(size)


@kernel
def whiten(
    transition: Floats, signal: Floats, columns: Floats, seen: Bools, inverse: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """Do `whitened` for (rows, k) columns; also return x and D after each row."""
    rows, width = columns.shape
    size = transition.shape[1]
    out, sd = np.zeros((rows, width)), np.zeros(rows)
    means, explained = np.zeros((rows, size, width)), np.zeros((rows, size, size))
    found = out, sd, means, explained
    run_filter(
        size, width, (transition, signal, columns), seen, inverse, found, scratch(size, width)
    )
    return found


@kernel
def _smooth(
    transition: Floats, signal: Floats, columns: Floats, seen: Bools
) -> tuple[Floats, Floats]:
    """Run the filter, and then de Jong's backward pass, which inverts no matrix.

    With P = I − D, a state has the mean x + P·r and the covariance P − P·N·P.
    """
    rows, width = columns.shape
    size = transition.shape[1]
    inverse = rows < 0  # false; Numba would compile `whiten` again for a literal False
    white, sd, means, explained = whiten(transition, signal, columns, seen, inverse)
    out, variance = np.zeros((rows, width)), np.zeros(rows)
    x, fd, d, r, n, gain, _ = scratch(size, width)
    for j in range(rows - 1, -1, -1):
        variance[j] = 1 - explained[j, 0, 0]
        for k in range(width):
            out[j, k] = means[j, 0, k]
        for a in range(size):
            left = (a == 0) - explained[j, 0, a]
            for k in range(width):
                out[j, k] += left * r[a, k]
            for b in range(size):
                variance[j] -= left * n[a, b] * ((b == 0) - explained[j, 0, b])

        # Back through the update, which multiplies the state by I − gain·e₀ᵀ
        _predict(size, width, transition, means, explained, j, x, fd, d)
        weight = signal[j] / sd[j] if seen[j] else 0.0
        for a in range(size):
            gain[a] = weight * weight * ((a == 0) - d[a, 0])
        for k in range(width):
            r[0, k] += weight * white[j, k] - dot(gain, r[:, k])
        for b in range(size):
            n[0, b] -= dot(gain, n[:, b])
        for a in range(size):
            n[a, 0] -= dot(gain, n[a])
        n[0, 0] += weight * weight

        # Back through the transition, with x and d as scratch
        for a in range(size):
            for k in range(width):
                x[a, k] = dot(transition[j, :, a], r[:, k])
            for b in range(size):
                d[a, b] = dot(transition[j, :, a], n[:, b])
        for a in range(size):
            for k in range(width):
                r[a, k] = x[a, k]
            for b in range(size):
                n[a, b] = dot(d[a], transition[j, :, b])
    return out, variance


@kernel
def whiten_adjoint(
    transition: Floats, signal: Floats, columns: Floats, by_white: Floats, by_sd: Floats
) -> tuple[Floats, Floats, Floats]:
    """Differentiate `whiten` in reverse mode, given the gradients for its first two results.

    Every row is seen. Returns the gradients for `transition`, `signal` and `columns`.
    """
    rows, width = columns.shape
    size, seen = transition.shape[1], np.ones(rows, np.bool_)
    inverse = rows < 0  # as in `_smooth`
    given, found = (transition, signal, columns), whiten(transition, signal, columns, seen, inverse)
    by_given = np.zeros((rows, size, size)), np.zeros(rows), np.zeros((rows, width))
    reverse_filter(size, width, given, found, (by_white, by_sd), by_given, scratch(size, width))
    return by_given
