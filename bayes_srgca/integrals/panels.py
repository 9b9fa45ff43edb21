"""Adaptive Gauss–Kronrod integration of a subject's integrand along one straight line."""

import numpy as np
from numpy.polynomial import legendre

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats
from bayes_srgca.core.sigma import (
    CORNER,
    LEAST,
    LEAST_AT,
    LEFT,
    MOST,
    MOST_AT,
    sigma_at,
    sigma_in_piece,
)
from bayes_srgca.integrals.integrand import LEVEL, LOG, MEAN, Y, evaluate, log_add


def _kronrod_rule(n: int) -> tuple[Floats, Floats, Floats]:
    """Return the 2n + 1 Kronrod points on [0, 1], their weights, and those minus Gauss's."""
    gauss, gauss_weights = legendre.leggauss(n)
    # The added points are the roots of the polynomial orthogonal to P_n P_k for all k ≤ n.
    x, w = legendre.leggauss(2 * n + 2)
    table = legendre.legvander(x, n + 1)
    products = (table[:, :-1].T * w * table[:, n]) @ table
    added = legendre.legroots(np.append(np.linalg.solve(products[:, :-1], -products[:, -1]), 1))
    points = np.sort(np.append(gauss, added.real))
    weights = np.linalg.solve(legendre.legvander(points, 2 * n).T, np.eye(2 * n + 1)[0])
    excess = weights.copy()
    excess[1::2] -= gauss_weights / 2
    return (points + 1) / 2, weights, excess


POINTS, WEIGHTS, EXCESS = _kronrod_rule(7)
SIZE = len(POINTS)
_LOG_WEIGHTS = np.log(WEIGHTS)

#: A panel may be this many times as wide as the narrowest peak that it could hold.
WIDEST = 14.0
#: The rows of the stack of panels; its depth is that of the bisection.
DEPTH = 200


@kernel
def _survey(
    rows: Floats, curve: Floats, line: Floats, low: float, high: float
) -> tuple[float, float, float]:
    """Bound the rows' part of log f on a panel, from the range of each row's σ.

    Returns that upper bound, an upper bound on the rows' precision, and the corner of σ that is
    nearest to the middle (NaN if there is none).
    """
    bound, precision, product = 0.0, 0.0, 1.0
    middle, corner, nearest = (low + high) / 2, np.nan, 0.4999 * (high - low)
    for j in range(len(rows)):
        base, rate, level = rows[j, MEAN], 0.0, int(rows[j, LEVEL])
        for k in range(3):
            base += rows[j, k] * line[0, k]
            rate += rows[j, k] * line[1, k]
        left, right = base + rate * low, base + rate * high
        if rate < 0:
            left, right = right, left
        at_left, _, first = sigma_at(left, curve, level)
        at_right, _, last = sigma_at(right, curve, level)
        least, most = min(at_left, at_right), max(at_left, at_right)
        for piece in range(first, last + 1):
            if left < curve[level, piece, LEAST_AT] < right:
                least = min(least, curve[level, piece, LEAST])
            if left < curve[level, piece, MOST_AT] < right:
                most = max(most, curve[level, piece, MOST])
            if piece > first:
                at_knot = sigma_in_piece(curve[level, piece, LEFT], curve, level, piece)[0]
                least, most = min(least, at_knot), max(most, at_knot)
                place = (curve[level, piece, LEFT] - base) / rate
                if curve[level, piece, CORNER] > 0 and abs(place - middle) < nearest:
                    corner, nearest = place, abs(place - middle)
        gap = max(max(left - rows[j, Y], rows[j, Y] - right), 0.0)
        sigma = min(max(gap, least), most)  # a normal density is highest where σ is the residual
        bound -= 0.5 * (gap / sigma) ** 2
        precision += (rate / least) ** 2
        product *= sigma
        if j % 8 == 7 or j == len(rows) - 1:
            bound -= np.log(product)
            product = 1.0
    return bound, precision, corner


@kernel
def integrate_line(
    rows: Floats,
    curve: Floats,
    line: Floats,
    ceiling: float,
    allowed: float,
    tolerance: float,
    stack: Floats,
    nodes: Floats,
    count: int,
) -> tuple[float, int, bool]:
    """Integrate f(line[0] + t line[1]) over t, where most of the mass is expected in |t| < 6.

    A panel is dropped only where a bound shows it to be negligible, so no second mode is missed.
    `ceiling` bounds the rows' part of log f everywhere. A panel's error may be exp(`allowed`), or
    `tolerance` times the integral if that is more.

    Returns the log integral, the count of `nodes` after adding this line's with their log
    weights, and whether the tolerance was met.
    """
    # |u|² = least + speed (t − closest)²
    speed = line[1, 0] ** 2 + line[1, 1] ** 2 + line[1, 2] ** 2
    closest = -(line[0, 0] * line[1, 0] + line[0, 1] * line[1, 1] + line[0, 2] * line[1, 2]) / speed
    least = line[0, 0] ** 2 + line[0, 1] ** 2 + line[0, 2] ** 2 - speed * closest**2
    room = 2 * (ceiling - allowed + 8) - np.log(speed) - least
    total, resolved = -np.inf, True
    if not room > 0:
        return total, count, resolved
    reach = np.sqrt(room / speed)
    stack[0, 0], stack[0, 1] = min(closest - reach, -7.0), -6.0
    stack[1, 0], stack[1, 1] = 6.0, max(closest + reach, 7.0)
    stack[2, 0], stack[2, 1] = -6.0, -2.0
    stack[3, 0], stack[3, 1] = 2.0, 6.0
    stack[4, 0], stack[4, 1] = -2.0, 2.0
    depth, log_tolerance = 5, np.log(tolerance)
    for _ in range(20000):
        if depth == 0 or count + SIZE > len(nodes):
            break
        depth -= 1
        low, high = stack[depth, 0], stack[depth, 1]
        width = high - low
        log_width = np.log(width)
        bound, precision, cut = _survey(rows, curve, line, low, high)
        bound -= 0.5 * (least + speed * max(max(low - closest, closest - high), 0.0) ** 2)
        if bound + log_width < allowed - 4:
            continue
        finest = depth + 2 > DEPTH or width < 1e-11 * max(abs(low), abs(high))
        if finest or (np.isnan(cut) and width**2 * (precision + speed) < WIDEST**2):
            for k in range(SIZE):
                for e in range(3):
                    nodes[count + k, e] = line[0, e] + (low + width * POINTS[k]) * line[1, e]
            evaluate(rows, curve, nodes, count, count + SIZE)
            top, value, error = -1e300, 0.0, 0.0
            for k in range(SIZE):
                top = max(top, nodes[count + k, LOG])
            for k in range(SIZE):
                height = np.exp(nodes[count + k, LOG] - top)
                value += WEIGHTS[k] * height
                error += EXCESS[k] * height
                nodes[count + k, LOG] += _LOG_WEIGHTS[k] + log_width
            value = np.log(value) + top + log_width
            allowed = max(allowed, value + log_tolerance - 1)
            met = np.log(abs(error)) + top + log_width < allowed
            if met or finest:
                total = log_add(total, value)
                count += SIZE if value > allowed - 8 else 0
                resolved = resolved and met
                continue
        if np.isnan(cut):  # the tails are cut into panels that double in width
            cut = (low + high) / 2
            if low >= 6:
                cut = min(cut, 2 * low)
            elif high <= -6:
                cut = max(cut, 2 * high)
        inner, outer = (depth + 1, depth) if cut > 0 else (depth, depth + 1)
        stack[inner, 0], stack[inner, 1] = low, cut
        stack[outer, 0], stack[outer, 1] = cut, high
        depth += 2
    return total, count, resolved and depth == 0
