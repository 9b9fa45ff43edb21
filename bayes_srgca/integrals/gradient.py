"""The gradient of the log-likelihood under the conditional index.

The derivatives of a log integral are those of log f, averaged over u | y at the quadrature's nodes.
"""

from typing import NamedTuple

import numpy as np

from bayes_srgca._runtime.jit import inlined, kernel, subroutine
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import Covariance, CovarianceGradient
from bayes_srgca.core.serial import whiten, whiten_adjoint
from bayes_srgca.core.sigma import LEFT, LOGGED, piece_coefficients, sigma_at
from bayes_srgca.integrals.grid import Space, make_space
from bayes_srgca.integrals.integrand import LEVEL, MEAN, SCRATCH, Y, subject_rows
from bayes_srgca.integrals.quadrature import integrate

_MIN_WEIGHT = 1e-13  # a node with less probability adds only rounding error
_BLOCK = 256  # nodes at a time, which bounds the filter's memory


class _Filter(NamedTuple):
    """The correlation's arrays, and the sums of the slopes in them."""

    transition: Floats
    signal: Floats
    by_transition: Floats
    by_signal: Floats


def subject_gradient(
    design: Design,
    theta: Floats,
    given: Covariance,
    mean: Floats,
    response: Floats,
    tolerance: float,
) -> tuple[CovarianceGradient, Floats, Floats]:
    """Differentiate the log-likelihood of one draw, which has the `given` loadings and correlation.

    Returns
    -------
    gradient : CovarianceGradient
        Its slopes in the residual are those in the `response`; σ has none of its own.
    by_mean : (rows,) array
        In x·β, also where it acts through σ.
    by_theta : (columns of σ's basis, rows) array
    """
    sums = None
    if given.serial is not None:
        transition, signal = (np.array(each[0], order="C") for each in given.serial)
        sums = _Filter(transition, signal, np.zeros_like(transition), np.zeros_like(signal))
    rows, curves = subject_rows(design, theta, given, mean, response)
    coef, space, count = (
        piece_coefficients(design.sigma),
        make_space(design.n_effects),
        len(design.x),
    )
    terms, by_row, by_poly = (np.zeros((count, *each)) for each in ((), [Y + 1], coef.shape[:2]))
    starts = design.starts.copy()
    _differentiate(rows[0], starts, curves[0], tolerance, space, sums, terms, by_row, by_poly)
    by_theta = np.zeros((count, design.sigma.levels, coef.shape[2]))
    by_theta[np.arange(count), design.level] = np.tensordot(by_poly, coef)
    by_covariance = by_row[:, : design.n_effects], *(() if sums is None else sums[2:])
    gradient = CovarianceGradient(terms, by_row[:, Y], np.zeros(count), *by_covariance)
    return gradient, by_row[:, MEAN], by_theta.reshape(count, -1).T


@kernel
def _differentiate(
    all_rows: Floats,
    starts: Ints,
    curve: Floats,
    tolerance: float,
    space: Space,
    sums: _Filter | None,
    terms: Floats,
    by_row: Floats,
    by_poly: Floats,
) -> None:
    """Write the log-likelihoods, and add up their slopes in the rows' columns and polynomials."""
    by_error = np.zeros((0, 0))
    for i in range(len(starts) - 1):
        visits = slice(starts[i], starts[i + 1])
        terms[starts[i]], count, _ = integrate(all_rows[visits], curve, tolerance, space)
        for first in range(0, count, _BLOCK):
            nodes = space.nodes[first : min(first + _BLOCK, count)]
            if sums is not None:
                by_error = _through_filter(all_rows[visits], curve, nodes, sums, visits)
            _add_slopes(all_rows[visits], curve, nodes, by_error, by_row[visits], by_poly[visits])


@kernel
def _through_filter(
    rows: Floats, curve: Floats, nodes: Floats, sums: _Filter, visits: slice
) -> Floats:
    """Add the slopes in the correlation; return those in e, weighted; shape (rows, nodes)."""
    errors, weight = np.zeros((len(rows), len(nodes))), 0.0
    for k in range(len(nodes)):
        weight += nodes[k, SCRATCH]
        for j in range(len(rows)):
            v = _mean_at(rows, j, nodes, k)
            errors[j, k] = (rows[j, Y] - v) / sigma_at(v, curve, int(rows[j, LEVEL]))[0]
    transition, signal, seen = (
        sums.transition[visits],
        sums.signal[visits],
        np.ones(len(rows), np.bool_),
    )
    by_white, by_sd, _, _ = whiten(transition, signal, errors, seen, weight < 0)
    for j in range(len(rows)):
        by_sd[j] = -weight / by_sd[j]
        for k in range(len(nodes)):
            by_white[j, k] *= -nodes[k, SCRATCH]
    by_transition, by_signal, by_error = whiten_adjoint(transition, signal, errors, by_white, by_sd)
    for j in range(len(rows)):
        sums.by_signal[visits.start + j] += by_signal[j]
        for a, b in np.ndindex(transition.shape[1:]):
            sums.by_transition[visits.start + j, a, b] += by_transition[j, a, b]
    return by_error


@subroutine
def _add_slopes(
    rows: Floats, curve: Floats, nodes: Floats, by_error: Floats, by_row: Floats, by_poly: Floats
) -> None:
    """Add the slopes at these nodes; `by_error` is empty where the errors are independent."""
    for k in range(len(nodes)):
        weight = nodes[k, SCRATCH]
        for j in range(len(rows) if weight >= _MIN_WEIGHT else 0):
            v, level = _mean_at(rows, j, nodes, k), int(rows[j, LEVEL])
            sigma, slope, piece = sigma_at(v, curve, level)
            e = (rows[j, Y] - v) / sigma
            by_y = (by_error[j, k] if len(by_error) else -weight * e) / sigma
            by_sigma = -by_y * e - weight / sigma
            by_v = slope * by_sigma - by_y
            for axis in range(3):
                by_row[j, axis] += by_v * nodes[k, axis]
            by_row[j, MEAN] += by_v
            by_row[j, Y] += by_y
            by_power = by_sigma * sigma if curve[level, piece, LOGGED] else by_sigma
            for power in range(by_poly.shape[2]):
                by_poly[j, piece, power] += by_power
                by_power *= v - curve[level, piece, LEFT]


@inlined
def _mean_at(rows: Floats, j: int, nodes: Floats, k: int) -> float:
    offset = rows[j, 0] * nodes[k, 0] + rows[j, 1] * nodes[k, 1] + rows[j, 2] * nodes[k, 2]
    return rows[j, MEAN] + offset
