"""σ inside compiled kernels, from its breaks and one draw's and level's polynomials."""

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.splines.shapes import SigmaBasis


def sigma_polynomials(basis: SigmaBasis, theta: Floats) -> Floats:
    """Contract the basis with draws of θ; shape (draws, levels, intervals, order)."""
    by_level = theta.reshape(len(theta), basis.levels, -1)
    return np.ascontiguousarray(np.einsum("jrk,dlk->dljr", basis.pieces.coef, by_level))


@kernel
def locate(v: float, breaks: Floats) -> tuple[int, float]:
    """Return the interval of `v`, clipped to the boundary, and its offset in that interval."""
    v = min(max(v, breaks[0]), breaks[-1])
    interval = 0
    for j in range(1, len(breaks) - 1):
        interval += v >= breaks[j]
    return interval, v - breaks[interval]


@kernel
def sigma_and_slope(v: float, breaks: Floats, poly: Floats) -> tuple[float, float]:
    """Return σ(v) and σ'(v) by Horner's rule; the slope is zero beyond the boundary."""
    interval, offset = locate(v, breaks)
    value = slope = 0.0
    for power in range(poly.shape[1] - 1, -1, -1):
        slope = slope * offset + value
        value = value * offset + poly[interval, power]
    return value, slope if breaks[0] <= v <= breaks[-1] else 0.0


def sigma_draws(basis: SigmaBasis, theta: Floats, v: Floats, level: Ints) -> Floats:
    """Return σ for draws of θ, at an index `v` of shape (draws, rows) or (rows,)."""
    return sigma_and_slope_draws(basis, theta, v, level)[0]


def sigma_and_slope_draws(
    basis: SigmaBasis, theta: Floats, v: Floats, level: Ints
) -> tuple[Floats, Floats]:
    """Return `sigma_draws`, and σ's slope in `v`."""
    sigma = np.empty((len(theta), len(level)))
    sigma[:], slope = v, np.empty_like(sigma)
    polys = sigma_polynomials(basis, theta)
    _replace_by_sigma(sigma, slope, basis.pieces.breaks, polys, np.array(level))
    return sigma, slope


@kernel
def _replace_by_sigma(v: Floats, slope: Floats, breaks: Floats, polys: Floats, level: Ints) -> None:
    for d in range(v.shape[0]):
        for j in range(v.shape[1]):
            v[d, j], slope[d, j] = sigma_and_slope(v[d, j], breaks, polys[d, level[j]])
