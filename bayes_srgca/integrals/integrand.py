"""One subject's integrand under the conditional index, in the layouts that the kernels share.

    f(u) = exp(−|u|²/2) Π_j exp(−e_j²/2) / σ(v_j),   v_j = m_j + a_j·u,   e_j = (y_j − v_j) / σ(v_j)

Here m = x·β and a = Rᵀz with R Rᵀ = B. u always has three entries; unused ones have a = 0.

rows : (visits, columns) array
    a in the first three columns, then `MEAN`, `Y`, the `LEVEL` that picks σ's curve, and `PEAK`,
    the width σ(y) of the row's own peak.
nodes : (points, columns) array
    u in the first three columns, then `LOG`, for log f or a log weight, and one of scratch.
curve : (levels, pieces, columns) array
    σ for one draw; see `sigma_curves`.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import LEFT, mark_extremes, sigma_at, sigma_in_piece
from bayes_srgca.core.sigma import sigma_curves as plain_curves
from bayes_srgca.errors import FitWarning, warn
from bayes_srgca.splines.shapes import SigmaBasis

MEAN, Y, LEVEL, PEAK, ROW_COLUMNS = range(3, 8)
LOG, SCRATCH, NODE_COLUMNS = 3, 4, 5
#: For a literal 0 as an argument, Numba would compile a second copy of the kernel.
ZERO = cast(int, np.int64(0))


def sigma_curves(basis: SigmaBasis, theta: Floats) -> Floats:
    """Tabulate σ for each draw, with its extremes; shape (draws, levels, pieces, columns)."""
    return mark_extremes(plain_curves(basis, theta))


def batches(draws: Draws, cost: int) -> Iterator[tuple[Ints, Draws]]:
    """Yield the finite draws, with their places, a few at a time; one draw has `cost` rows.

    Small batches bound the memory, and let Ctrl-C through between kernels.
    """
    finite, size = np.flatnonzero(draws.finite), min(max(20_000 // max(cost, 1), 1), 500)
    for first in range(0, len(finite), size):
        yield finite[first : first + size], draws[finite[first : first + size]]


def warn_if_inaccurate(accurate: Bools, what: str) -> None:
    """Warn if any column of `accurate` (draws, cases) fails in over 1% of the draws."""
    failed = int(np.count_nonzero(accurate.mean(axis=0) < 0.99))
    if failed:
        warn(
            f"The integral over the random effects missed its accuracy for {failed:,} of the "
            f"{what}. This happens where σ comes close to zero or rises very steeply. Give σ a "
            "lower df, or index it by marginal_mean.",
            FitWarning,
        )


def padded(array: Floats, axes: int = 1) -> Floats:
    """Fill the last `axes` axes, which run over effects, with zeros up to a length of three."""
    widths = [(0, 0)] * (array.ndim - axes) + [(0, 3 - array.shape[-1])] * axes
    return np.ascontiguousarray(np.pad(array, widths))


def row_space(starts: Ints) -> Floats:
    """Return room for the rows of the largest subject."""
    return np.empty((np.diff(starts).max(), ROW_COLUMNS))


@kernel
def load_rows(
    y: Floats, mean: Floats, z: Floats, level: Ints, root: Floats, curve: Floats, rows: Floats
) -> None:
    """Fill `rows` from a subject's y, x·β and padded z, and one draw's padded R."""
    for j in range(len(y)):
        for k in range(3):
            rows[j, k] = z[j, 0] * root[0, k] + z[j, 1] * root[1, k] + z[j, 2] * root[2, k]
        rows[j, MEAN] = mean[j]
        rows[j, Y] = y[j]
        rows[j, LEVEL] = level[j]
        rows[j, PEAK] = sigma_at(y[j], curve, level[j])[0]


@kernel
def evaluate(rows: Floats, curve: Floats, nodes: Floats, first: int, last: int) -> None:
    """Write log f at the nodes from `first` up to `last`."""
    pieces = curve.shape[1]
    for k in range(first, last):
        nodes[k, LOG] = -0.5 * (nodes[k, 0] ** 2 + nodes[k, 1] ** 2 + nodes[k, 2] ** 2)
        nodes[k, SCRATCH] = 1.0
    piece = 0
    for j in range(len(rows)):
        a0, a1, a2, mean, y = rows[j, 0], rows[j, 1], rows[j, 2], rows[j, MEAN], rows[j, Y]
        level = int(rows[j, LEVEL])
        for k in range(first, last):
            v = mean + a0 * nodes[k, 0] + a1 * nodes[k, 1] + a2 * nodes[k, 2]
            # Neighbouring nodes mostly share a piece, so a walk beats a search.
            while piece + 1 < pieces and v >= curve[level, piece + 1, LEFT]:
                piece += 1
            while piece > 0 and v < curve[level, piece, LEFT]:
                piece -= 1
            sigma = sigma_in_piece(v, curve, level, piece)[0]
            nodes[k, LOG] -= 0.5 * ((y - v) / sigma) ** 2
            nodes[k, SCRATCH] *= sigma
        if j % 8 == 7 or j == len(rows) - 1:  # one log for eight rows, which cannot overflow
            for k in range(first, last):
                nodes[k, LOG] -= np.log(nodes[k, SCRATCH])
                nodes[k, SCRATCH] = 1.0


@kernel
def log_add(a: float, b: float) -> float:
    """Return log(eᵃ + eᵇ)."""
    if a < b:
        a, b = b, a
    return a if b == -np.inf else a + np.log1p(np.exp(b - a))
