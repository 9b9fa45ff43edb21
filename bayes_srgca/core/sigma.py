"""σ in the Numba kernels, from a table of its polynomial pieces.

curve : (levels, pieces, columns) array
    σ under one draw. The constant parts beyond the boundary are the first and the last piece. A
    piece has its `LEFT` end, whether its polynomial is that of log σ (`LOGGED`), and from `POLY`
    on the coefficients in the distance from the left end.
"""

from functools import lru_cache

import numpy as np

from bayes_srgca._runtime.jit import inlined, kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.splines.shapes import SigmaBasis

LEFT, LOGGED = 0, 1
#: Filled by `mark_extremes`: whether the slope jumps at the left end, and σ's extremes.
CORNER, LEAST_AT, LEAST, MOST_AT, MOST, POLY = range(2, 8)
# A piece is searched for σ's extremes at this many evenly spaced points.
_SEARCH_POINTS = 33
# A knot is a corner if the slope jumps by more than rounding: by this share of σ over the
# boundary's width.
_CORNER_JUMP = 1e-6


def piece_coefficients(basis: SigmaBasis) -> Floats:
    """Return the map from one level's θ to a curve's polynomials; (pieces, order, columns)."""
    breaks, inner = basis.pieces.breaks, basis.pieces.coef
    coef = np.zeros((len(inner) + 2, max(inner.shape[1], 2), inner.shape[2]))
    coef[1:-1, : inner.shape[1]] = inner
    coef[0, 0] = inner[0, 0]
    coef[-1, 0] = (breaks[-1] - breaks[-2]) ** np.arange(inner.shape[1]) @ inner[-1]
    return coef


def sigma_curves(basis: SigmaBasis, theta: Floats) -> Floats:
    """Return a curve for each draw of θ; shape (draws, levels, pieces, columns)."""
    blank, to_powers = _layout(basis)
    curves = blank.repeat(len(theta), axis=0)
    powers = theta.reshape(-1, len(to_powers)) @ to_powers
    curves[..., POLY:] = powers.reshape(*curves.shape[:3], curves.shape[3] - POLY)
    return curves


@lru_cache(maxsize=32)  # a bootstrap asks once for each replicate
def _layout(basis: SigmaBasis) -> tuple[Floats, Floats]:
    """Return one draw's curve with no polynomial yet, and the matrix from θ to those."""
    breaks, coef = basis.pieces.breaks, piece_coefficients(basis)
    blank = np.zeros((1, basis.levels, len(coef), POLY + coef.shape[1]))
    # The boundary itself belongs to the piece before it, so that it has a slope.
    blank[..., LEFT] = np.r_[breaks[0], breaks[:-1], np.nextafter(breaks[-1], np.inf)]
    blank[..., LOGGED] = basis.link == "log"
    return blank, coef.reshape(-1, coef.shape[2]).T.copy()


def mark_extremes(curves: Floats) -> Floats:
    """Fill in the corners and extremes of `sigma_curves`, by which integrals bound σ."""
    lefts, poly = curves[0, 0, :, LEFT], curves[..., POLY:]
    order = np.arange(poly.shape[-1])
    offsets = np.diff(lefts, append=lefts[-1])[:, None] * np.linspace(0, 1, _SEARCH_POINTS)
    powers = offsets[:, None, :] ** order[:, None]
    values = np.einsum("dljr,jrg->dljg", poly, powers, optimize=True)
    for at, column, pick in ((LEAST_AT, LEAST, np.argmin), (MOST_AT, MOST, np.argmax)):
        where = pick(values, axis=3)
        curves[..., at] = lefts + offsets[np.arange(len(lefts)), where]
        curves[..., column] = np.take_along_axis(values, where[..., None], axis=3)[..., 0]
    if curves[0, 0, 0, LOGGED]:
        unit = np.ones(1)
        curves[..., [LEAST, MOST]] = np.exp(curves[..., [LEAST, MOST]])
    else:  # where σ touches zero, rounding must not take it below
        unit = curves[..., MOST].max(axis=2, keepdims=True)
        curves[..., [LEAST, MOST, POLY]] += 1e-14 * unit[..., None]
    arriving = np.einsum("dljr,jr->dlj", poly[..., 1:] * order[1:], powers[:, :-1, -1])
    jump = poly[:, :, 1:, 1] - arriving[..., :-1]
    curves[:, :, 1:, CORNER] = np.abs(jump) * (lefts[-1] - lefts[0]) > _CORNER_JUMP * unit
    return curves


@inlined
def sigma_in_piece(v: float, curve: Floats, level: int, piece: int) -> tuple[float, float]:
    """Return σ(v) and σ'(v), for a v that lies in `piece`."""
    offset = v - curve[level, piece, LEFT]
    value, slope = curve[level, piece, curve.shape[2] - 1], 0.0
    for column in range(curve.shape[2] - 2, POLY - 1, -1):
        slope = slope * offset + value
        value = value * offset + curve[level, piece, column]
    if curve[level, piece, LOGGED]:
        value = np.exp(value)
        slope *= value
    return value, slope


@inlined
def sigma_at(v: float, curve: Floats, level: int) -> tuple[float, float, int]:
    """Return σ(v), σ'(v) and the piece that holds v."""
    piece = 0
    for j in range(1, curve.shape[1]):
        piece += v >= curve[level, j, LEFT]
    value, slope = sigma_in_piece(v, curve, level, piece)
    return value, slope, piece


def sigma_draws(basis: SigmaBasis, theta: Floats, v: Floats, level: Ints) -> Floats:
    """Return σ for draws of θ, at an index `v` of shape (draws, rows) or (rows,)."""
    return sigma_and_slope_draws(basis, theta, v, level)[0]


def sigma_and_slope_draws(
    basis: SigmaBasis, theta: Floats, v: Floats, level: Ints
) -> tuple[Floats, Floats]:
    """Return `sigma_draws`, and σ's slope in `v`, which is zero beyond the boundary."""
    return read_curves(sigma_curves(basis, theta), v, level)


def read_curves(curves: Floats, v: Floats, level: Ints) -> tuple[Floats, Floats]:
    """Return `sigma_and_slope_draws` from `sigma_curves`."""
    sigma = np.empty((len(curves), len(level)))
    sigma[:], slope = v, np.empty_like(sigma)
    _replace_by_sigma(sigma, slope, np.ascontiguousarray(curves), np.array(level))
    return sigma, slope


@kernel
def _replace_by_sigma(v: Floats, slope: Floats, curves: Floats, level: Ints) -> None:
    for d in range(v.shape[0]):
        curve = curves[d]
        for j in range(v.shape[1]):
            v[d, j], slope[d, j], _ = sigma_at(v[d, j], curve, level[j])
