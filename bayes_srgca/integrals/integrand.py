"""One subject's integrand under the conditional index, in the layouts that the kernels share.

    f(u) = exp(−|u|²/2 − |L⁻¹e|²/2) / Π_j σ(v_j),   v_j = m_j + a_j·u,   e_j = (y_j − v_j) / σ(v_j)

Here m = x·β, a = Rᵀz with R Rᵀ = B, and L Lᵀ is the errors' correlation. u always has three
entries; unused ones have a = 0. A last row may be *censored*: it is only known that
side·Y ≥ side·y there. Its factor is Φ(−side·(L⁻¹e)_j), so the integral gives a forecast's tail.

rows : (visits, columns) array
    a in the first three columns, then `MEAN`, `Y`, the `LEVEL` that picks σ's curve, `PEAK`, the
    width σ(y) of the row's peak, and `SIDE`, which is zero unless the row is censored.
    With a correlation there follow the coefficients of `whiten_next`, and from `SHARP` on the
    row of L⁻¹(a/σ(y)), times σ(y): the direction across the row's peak.
nodes : (points, columns) array
    u in the first three columns, then `LOG`, for log f or a log weight, and `SCRATCH`. A censored
    row leaves the `ARGUMENT` of its Φ, and the `RATE` at which y moves that.
curve : (levels, pieces, columns) array
    σ for one draw, with its extremes; see `core.sigma`.
"""

import numpy as np

from bayes_srgca._runtime.jit import subroutine
from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.serial import whiten, whitened
from bayes_srgca.core.sigma import LEFT, mark_extremes, read_curves, sigma_curves, sigma_in_piece
from bayes_srgca.errors import InputError
from bayes_srgca.integrals.tails import log_cdf

MEAN, Y, LEVEL, PEAK, SIDE = range(3, 8)
#: The filter: the row's signal, L's diagonal, the weight of (L⁻¹e)_j in a censored row's expected
#: e, the state's gain (three columns) and its transition (nine).
SIGNAL, SD, WEIGHT, _GAIN, _TRANSITION, SHARP, _COLUMNS = 8, 9, 10, 11, 14, 23, 26
LOG, SCRATCH, ARGUMENT, RATE, _THIRD, _EXPECTED, NODE_COLUMNS = range(3, 10)

#: The filter's state, and a censored row's expected e, before the first row.
INITIAL_STATE = (0.0, 0.0, 0.0, 0.0)
State = tuple[float, float, float, float]


def subject_rows(
    design: Design, theta: Floats, given: Covariance, mean: Floats, response: Floats
) -> tuple[Floats, Floats]:
    """Return the rows of all subjects (draws, rows, columns) and σ's curve, under each draw."""
    serial, curves = given.serial, sigma_curves(design.sigma, theta)
    rows = np.zeros((*response.shape, SIGNAL if serial is None else _COLUMNS))
    rows[..., : design.n_effects], rows[..., LEVEL] = given.loadings, design.level
    rows[..., MEAN], rows[..., Y] = mean, response
    rows[..., PEAK] = read_curves(curves, response, design.level)[0]
    if serial is not None:
        peak = rows[..., PEAK, None]
        sharp, rows[..., SD] = whitened(serial, rows[..., :3] / peak)
        rows[..., SHARP:], rows[..., SIGNAL] = sharp * peak, serial.signal
        _fill_filter(serial.transition, rows.reshape(-1, _COLUMNS))
    return rows, mark_extremes(curves)


def _fill_filter(transition: Floats, rows: Floats) -> None:
    size, count = transition.shape[-1], len(rows)
    if size > 3:
        raise InputError("With σ of the conditional mean, a process's state has at most 3 values.")
    transition = transition.reshape(count, size, size).copy()
    # A whitened error of one in every row moves the state by the gain, beyond its transition.
    ones, seen = np.ones((count, 1)), np.full(count, True)
    states = whiten(transition, rows[:, SIGNAL].copy(), ones, seen, True)[2]
    rows[:, _GAIN : _GAIN + size] = (states - transition @ np.roll(states, 1, axis=0))[..., 0]
    for a in range(size):
        rows[:, _TRANSITION + 3 * a : _TRANSITION + 3 * a + size] = transition[:, a]


@subroutine
def is_correlated(rows: Floats) -> bool:
    """Say whether the rows have the filter's columns."""
    return rows.shape[1] > SIGNAL


@subroutine
def count_seen(rows: Floats) -> int:
    """Return the number of rows that are not censored."""
    return len(rows) - (rows[len(rows) - 1, SIDE] != 0)


@subroutine
def whiten_next(rows: Floats, j: int, e: float, state: State) -> tuple[float, State]:
    """Return (L⁻¹e)_j and the filter's next state. The gains are fixed, as u does not move them."""
    if rows[j, SIDE]:
        return (e - state[3]) / rows[j, SD], state
    x0 = x1 = x2 = 0.0
    for b in range(3):
        x0 += rows[j, _TRANSITION + b] * state[b]
        x1 += rows[j, _TRANSITION + 3 + b] * state[b]
        x2 += rows[j, _TRANSITION + 6 + b] * state[b]
    white = (e - rows[j, SIGNAL] * x0) / rows[j, SD]
    x0, x1 = x0 + rows[j, _GAIN] * white, x1 + rows[j, _GAIN + 1] * white
    return white, (x0, x1, x2 + rows[j, _GAIN + 2] * white, state[3] + rows[j, WEIGHT] * white)


@subroutine
def evaluate(rows: Floats, curve: Floats, nodes: Floats, first: int, last: int) -> None:
    """Write log f at the nodes from `first` up to `last`."""
    pieces, correlated, seen = curve.shape[1], is_correlated(rows), count_seen(rows)
    for k in range(first, last):
        nodes[k, LOG] = -0.5 * (nodes[k, 0] ** 2 + nodes[k, 1] ** 2 + nodes[k, 2] ** 2)
        nodes[k, SCRATCH] = 1.0
        for column in range(ARGUMENT, NODE_COLUMNS):  # the filter's state
            nodes[k, column] = 0.0
    piece = 0
    for j in range(len(rows)):
        a0, a1, a2, mean, y = rows[j, 0], rows[j, 1], rows[j, 2], rows[j, MEAN], rows[j, Y]
        level, side = int(rows[j, LEVEL]), rows[j, SIDE]
        for k in range(np.uint64(first), np.uint64(last)):
            v = mean + a0 * nodes[k, 0] + a1 * nodes[k, 1] + a2 * nodes[k, 2]
            # Neighbouring nodes mostly share a piece, so a walk beats a search.
            while piece + 1 < pieces and v >= curve[level, piece + 1, LEFT]:
                piece += 1
            while piece > 0 and v < curve[level, piece, LEFT]:
                piece -= 1
            sigma = sigma_in_piece(v, curve, level, piece)[0]
            white = (y - v) / sigma
            if correlated:
                state = nodes[k, ARGUMENT], nodes[k, RATE], nodes[k, _THIRD], nodes[k, _EXPECTED]
                white, state = whiten_next(rows, j, white, state)
                nodes[k, ARGUMENT], nodes[k, RATE], nodes[k, _THIRD], nodes[k, _EXPECTED] = state
            if side:
                nodes[k, LOG] += log_cdf(-side * white)
                nodes[k, ARGUMENT] = -side * white
                nodes[k, RATE] = 1 / (sigma * rows[j, SD] if correlated else sigma)
            else:
                nodes[k, LOG] -= 0.5 * white**2
                nodes[k, SCRATCH] *= sigma
        if j % 8 == 7 or j == seen - 1:  # one log for eight rows, which cannot overflow
            for k in range(first, last):
                nodes[k, LOG] -= np.log(nodes[k, SCRATCH])
                nodes[k, SCRATCH] = 1.0


@subroutine
def log_add(a: float, b: float) -> float:
    """Return log(eᵃ + eᵇ)."""
    if a < b:
        a, b = b, a
    return a if b == -np.inf else a + np.log1p(np.exp(b - a))
