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

from typing import cast

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.sigma import sigma_polynomials
from bayes_srgca.splines.shapes import SigmaBasis

MEAN, Y, LEVEL, PEAK, ROW_COLUMNS = range(3, 8)
LOG, SCRATCH, NODE_COLUMNS = 3, 4, 5
LEFT, CORNER, LEAST_AT, LEAST, MOST_AT, MOST, POLY = range(7)
#: For a literal 0 as an argument, Numba would compile a second copy of the kernel.
ZERO = cast(int, np.int64(0))


def sigma_curves(basis: SigmaBasis, theta: Floats) -> Floats:
    """Tabulate σ for each draw; shape (draws, levels, pieces, columns).

    The constant parts beyond the boundary are the first and last piece. A piece has its `LEFT`
    end, whether the slope jumps there (`CORNER`), the places and values of its extremes, and
    from `POLY` on its coefficients in the distance from the left end.
    """
    breaks, poly = basis.pieces.breaks, sigma_polynomials(basis, theta)
    poly = poly.reshape(-1, *poly.shape[2:])
    order = poly.shape[2]
    offsets = np.diff(breaks)[:, None] * np.linspace(0, 1, 33)
    powers = offsets[:, None, :] ** np.arange(order)[:, None]
    values = np.einsum("djr,jrg->djg", poly, powers)
    curves = np.zeros((len(poly), len(breaks) + 1, POLY + max(order, 2)))
    curves[:, :, LEFT] = curves[:, :, LEAST_AT] = curves[:, :, MOST_AT] = np.r_[breaks[0], breaks]
    curves[:, 1:-1, POLY : POLY + order] = poly
    for end in (0, -1):
        curves[:, end, [LEAST, MOST, POLY]] = values[:, end, end, None]
    for at, column, pick in ((LEAST_AT, LEAST, np.argmin), (MOST_AT, MOST, np.argmax)):
        where = pick(values, axis=2)
        curves[:, 1:-1, at] += offsets[np.arange(len(offsets)), where]
        curves[:, 1:-1, column] = np.take_along_axis(values, where[..., None], axis=2)[..., 0]
    most = values.max(axis=(1, 2))[:, None]
    arriving = np.einsum("djr,jr->dj", poly[..., 1:] * np.arange(1, order), powers[:, :-1, -1])
    jump = curves[:, 1:, POLY + 1] - np.pad(arriving, ((0, 0), (1, 0)))
    curves[:, 1:, CORNER] = np.abs(jump) * (breaks[-1] - breaks[0]) > 1e-6 * most
    # Where σ touches zero, rounding must not take it below.
    curves[:, :, [LEAST, MOST, POLY]] += 1e-14 * most[..., None]
    return curves.reshape(len(theta), basis.levels, *curves.shape[1:])


def padded(array: Floats, axes: int = 1) -> Floats:
    """Fill the last `axes` axes, which run over effects, with zeros up to a length of three."""
    widths = [(0, 0)] * (array.ndim - axes) + [(0, 3 - array.shape[-1])] * axes
    return np.ascontiguousarray(np.pad(array, widths))


def row_space(starts: Ints) -> Floats:
    """Return room for the rows of the largest subject."""
    return np.empty((np.diff(starts).max(), ROW_COLUMNS))


@kernel
def sigma_at(v: float, curve: Floats, level: int) -> tuple[float, float, int]:
    """Return σ(v), σ'(v) and the piece that holds v."""
    piece = 0
    for j in range(1, curve.shape[1]):
        piece += v >= curve[level, j, LEFT]
    offset = v - curve[level, piece, LEFT]
    value = slope = 0.0
    for column in range(curve.shape[2] - 1, POLY - 1, -1):
        slope = slope * offset + value
        value = value * offset + curve[level, piece, column]
    return value, slope, piece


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
    top, pieces = curve.shape[2] - 1, curve.shape[1]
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
            offset = v - curve[level, piece, LEFT]
            sigma = curve[level, piece, top]
            for column in range(top - 1, POLY - 1, -1):
                sigma = sigma * offset + curve[level, piece, column]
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
