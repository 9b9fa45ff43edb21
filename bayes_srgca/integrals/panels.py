"""Adaptive Gauss–Kronrod integration of a subject's integrand along one straight line."""

import numpy as np
from numpy.polynomial import legendre

from bayes_srgca._runtime.jit import subroutine
from bayes_srgca._types import Floats
from bayes_srgca.integrals.bounds import envelope, panel_bounds
from bayes_srgca.integrals.integrand import LOG, evaluate, log_add

# The line's bulk is expected within this many SDs of the mode. Beyond, panels double in width.
_BULK = 6.0
# Margins in the log, below the allowed error, so that all that is left out stays negligible
# together: for the ends of the line, for a panel by its bound, and for keeping a panel's nodes.
_END_MARGIN, _PANEL_MARGIN, _NODE_MARGIN = 8, 4, 8
# A line that needs more panels than this is reported as inaccurate.
_MAX_PANELS = 20000
# A panel narrower than this share of its position is not cut, as its points would run together.
_MIN_PANEL_WIDTH = 1e-11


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


_POINTS, _WEIGHTS, _EXCESS = _kronrod_rule(7)
_SIZE = len(_POINTS)
_LOG_WEIGHTS = np.log(_WEIGHTS)

#: A panel may be this many times as wide as the narrowest peak that it could hold.
_MAX_PANEL_WIDTH = 14.0
#: The rows of the stack of panels; its depth is that of the bisection.
DEPTH = 200


@subroutine
def integrate_line(
    rows: Floats,
    curve: Floats,
    line: Floats,
    ceiling: float,
    widest: float,
    allowed: float,
    tolerance: float,
    stack: Floats,
    nodes: Floats,
    count: int,
) -> tuple[float, int, bool]:
    """Integrate f(line[0] + t line[1]) over t, where most of the mass is expected in |t| < 6.

    A panel is dropped only where a bound shows it to be negligible, so no second mode is missed.
    `ceiling` bounds −Σ log σ and `widest` bounds σ. A panel's error may be exp(`allowed`), or
    `tolerance` times the integral if that is more.

    Returns the log integral, the count of `nodes` after adding this line's with their log
    weights, and whether the tolerance was met.
    """
    # |u|² = least + speed (t − closest)²
    speed = line[1, 0] ** 2 + line[1, 1] ** 2 + line[1, 2] ** 2
    closest = -(line[0, 0] * line[1, 0] + line[0, 1] * line[1, 1] + line[0, 2] * line[1, 2]) / speed
    least = line[0, 0] ** 2 + line[0, 1] ** 2 + line[0, 2] ** 2 - speed * closest**2
    lowest, centre, steepness = envelope(rows, line, widest, least, closest, speed)
    room = 2 * (ceiling - allowed + _END_MARGIN) - np.log(steepness) - lowest
    total, resolved = -np.inf, True
    if not room > 0:
        return total, count, resolved
    radius = np.sqrt(room / steepness)
    stack[0, 0], stack[0, 1] = min(centre - radius, -7.0), -_BULK
    stack[1, 0], stack[1, 1] = _BULK, max(centre + radius, 7.0)
    stack[2, 0], stack[2, 1] = -_BULK, -2.0
    stack[3, 0], stack[3, 1] = 2.0, _BULK
    stack[4, 0], stack[4, 1] = -2.0, 2.0
    depth, log_tolerance = 5, np.log(tolerance)
    for _ in range(_MAX_PANELS):
        if depth == 0 or count + _SIZE > len(nodes):
            break
        depth -= 1
        low, high = stack[depth, 0], stack[depth, 1]
        width = high - low
        log_width = np.log(width)
        bound, precision, cut = panel_bounds(rows, curve, line, low, high)
        bound -= 0.5 * (least + speed * max(max(low - closest, closest - high), 0.0) ** 2)
        if bound + log_width < allowed - _PANEL_MARGIN:
            continue
        finest = depth + 2 > DEPTH or width < _MIN_PANEL_WIDTH * max(abs(low), abs(high))
        if finest or (np.isnan(cut) and width**2 * (precision + speed) < _MAX_PANEL_WIDTH**2):
            for k in range(_SIZE):
                for e in range(3):
                    nodes[count + k, e] = line[0, e] + (low + width * _POINTS[k]) * line[1, e]
            evaluate(rows, curve, nodes, count, count + _SIZE)
            top, value, error = -1e300, 0.0, 0.0
            for k in range(_SIZE):
                top = max(top, nodes[count + k, LOG])
            for k in range(_SIZE):
                height = np.exp(nodes[count + k, LOG] - top)
                value += _WEIGHTS[k] * height
                error += _EXCESS[k] * height
                nodes[count + k, LOG] += _LOG_WEIGHTS[k] + log_width
            value = np.log(value) + top + log_width
            allowed = max(allowed, value + log_tolerance - 1)
            met = np.log(abs(error)) + top + log_width < allowed
            if met or finest:
                total = log_add(total, value)
                count += _SIZE if value > allowed - _NODE_MARGIN else 0
                resolved = resolved and met
                continue
        if np.isnan(cut):  # the tails are cut into panels that double in width
            cut = (low + high) / 2
            if low >= _BULK:
                cut = min(cut, 2 * low)
            elif high <= -_BULK:
                cut = max(cut, 2 * high)
        inner, outer = (depth + 1, depth) if cut > 0 else (depth, depth + 1)
        stack[inner, 0], stack[inner, 1] = low, cut
        stack[outer, 0], stack[outer, 1] = cut, high
        depth += 2
    return total, count, resolved and depth == 0
