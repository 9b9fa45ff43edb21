"""The kernels that take a subject's rows one at a time into the posterior of its effects."""

import numpy as np

from bayes_srgca._runtime.jit import kernel, subroutine
from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.algebra import copy_rows


@subroutine
def reset(work: Floats) -> None:
    """Start the least-squares problem of `absorb` from the prior alone.

    Given its first rows alone, this integrates their effects out and brings in new ones.
    """
    for i in range(len(work)):
        for k in range(work.shape[1]):
            work[i, k] = 1.0 if i == k else 0.0


@subroutine
def absorb(work: Floats, weight: float) -> float:
    """Add the row (a, r) held in ``work[-1]`` to min |u|² + Σ weight (r − a·u)².

    The precision of u is Uᵀ D U, with D on the diagonal of `work` and the unit triangle U above
    it; the last column is U times the minimiser. The row's error of prediction is left in
    ``work[-1, -1]``, and its precision is returned. These are Givens rotations without square
    roots: unlike normal equations, they lose no digits when one row's σ is tiny.
    """
    q = len(work) - 1
    for i in range(q):
        a = work[q, i]
        total = work[i, i] + weight * a * a
        gain = weight * a / total
        keep = work[i, i] / total
        weight *= keep
        work[i, i] = total
        for k in range(i + 1, q + 1):
            entry = work[q, k]
            work[q, k] = entry - a * work[i, k]
            work[i, k] = keep * work[i, k] + gain * entry
    return weight


@subroutine
def solve(work: Floats, mean: Floats, spread: Floats) -> float:
    """Write the minimiser and a triangular root of its covariance; return log det(spread)."""
    return _solve_first(work, mean, spread, len(work) - 1)


@subroutine
def _solve_first(work: Floats, mean: Floats, spread: Floats, count: int) -> float:
    """Do `solve` for the first `count` effects, where the others are written already."""
    q = len(work) - 1
    determinant = 1.0
    for i in range(count - 1, -1, -1):
        mean[i] = work[i, q]
        for k in range(q):
            spread[i, k] = 0.0
        spread[i, i] = 1 / np.sqrt(work[i, i])
        determinant *= spread[i, i]
        for j in range(i + 1, q):
            mean[i] -= work[i, j] * mean[j]
            for k in range(j, q):
                spread[i, k] -= work[i, j] * spread[j, k]
    return np.log(determinant)


@kernel
def colour_rows(columns: Floats, starts: Ints, opens: Bools, own: int) -> None:
    """Replace the last column by the values that have it as their standardised errors."""
    width = columns.shape[2]
    work, trial = np.empty((width, width)), np.empty((width, width))
    for d in range(len(columns)):
        for i in range(len(starts) - 1):
            reset(work[: width if opens[i] else own])
            for j in range(starts[i], starts[i + 1]):
                for k in range(width):
                    work[-1, k] = columns[d, j, k]
                copy_rows(work, trial)
                trial[-1, -1] = 0.0  # the error of a zero is minus the prediction
                sd = 1 / np.sqrt(absorb(trial, 1.0))
                columns[d, j, -1] = work[-1, -1] = sd * columns[d, j, -1] - trial[-1, -1]
                absorb(work, 1.0)


@kernel
def absorb_rows(
    columns: Floats,
    seen: Bools,
    starts: Ints,
    opens: Bools,
    own: int,
    z: Floats,
    precision: Floats,
    effects: Floats,
    effect_root: Floats,
) -> None:
    """Write each row's standardised error and its precision, and u | y for each subject."""
    width = columns.shape[2]
    work, kept = np.empty((width, width)), np.empty((width, width))
    # A subject's own rows of `work` wait here until its cluster's shared effects are known.
    waiting = np.empty((0 if opens.all() else len(starts), own, width))
    for d in range(len(columns)):
        for i in range(len(starts) - 1):
            reset(work[: width if opens[i] else own])
            for j in range(starts[i], starts[i + 1]):
                for k in range(width):
                    work[-1, k] = columns[d, j, k]
                if not seen[j]:
                    copy_rows(work, kept)
                precision[d, j] = absorb(work, 1.0)
                z[d, j] = work[-1, -1] * np.sqrt(precision[d, j])
                if not seen[j]:
                    work, kept = kept, work
            if not opens[i + 1]:
                copy_rows(work[:own], waiting[i])
                continue
            solve(work, effects[d, i], effect_root[d, i])
            s = i
            while not opens[s]:
                s -= 1
                copy_rows(waiting[s], work[:own])
                copy_rows(effects[d, i : i + 1], effects[d, s : s + 1])
                copy_rows(effect_root[d, i], effect_root[d, s])
                _solve_first(work, effects[d, s], effect_root[d, s], own)
