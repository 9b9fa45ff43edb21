"""The density of a subject's own mean at a new visit, given its history, as a table.

That mean is x·β + τt, where t = d·u is the effects' component along a unit vector d. The density
of t is the history's integrand, integrated across d by the same quadrature as the likelihood.
Its log is close to a parabola, so a few polynomial panels hold it far into the tails.

table : (panels, columns) array
    A panel's `LOW` and `HIGH` end in t, then from `SERIES` on the coefficients of the log density
    in a variable that runs from −1 to 1 over the panel.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats
from bayes_srgca.core.covariance import LOG_ROOT_2PI
from bayes_srgca.core.sigma import LEAST
from bayes_srgca.integrals.integrand import LOG, MEAN, PEAK, SCRATCH, ZERO, Y, evaluate
from bayes_srgca.integrals.modes import CENTRE
from bayes_srgca.integrals.quadrature import Space, integrate

LOW, HIGH, SERIES = range(3)
_DEGREE = 8
_POINTS = chebyshev.chebpts2(_DEGREE + 1)
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_TO_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))[-2:].copy()
_MOST_PANELS = 2000


class History(NamedTuple):
    """One subject under one draw, and what `integrate` found; the `nodes` are normalised."""

    rows: Floats
    curve: Floats
    modes: Floats
    nodes: Floats
    loglik: float


def make_table() -> Floats:
    """Return room for a table."""
    return np.empty((_MOST_PANELS, SERIES + _DEGREE + 1))


@kernel
def log_density(table: Floats, panel: int, t: float) -> float:
    """Read the table at a `t` within `panel`."""
    low, high = table[panel, LOW], table[panel, HIGH]
    x, value = (2 * t - low - high) / (high - low), 0.0
    for power in range(_DEGREE, -1, -1):
        value = value * x + table[panel, SERIES + power]
    return value


@kernel
def along(mode: Floats, d: Floats) -> tuple[float, float]:
    """Return the centre and the SD of t in a mode's normal approximation."""
    centre = variance = 0.0
    for k in range(3):
        centre += mode[CENTRE, k] * d[k]
        variance += (d[0] * mode[0, k] + d[1] * mode[1, k] + d[2] * mode[2, k]) ** 2
    return centre, np.sqrt(variance)


@kernel
def _across(
    history: History, d: Floats, t: float, tolerance: float, held: Floats, space: Space
) -> tuple[float, bool]:
    """Return the log density at `t`, and whether `tolerance` was met; `held` is room for rows."""
    rows, free = history.rows, 0.0
    for j in range(len(rows)):
        rate = rows[j, 0] * d[0] + rows[j, 1] * d[1] + rows[j, 2] * d[2]
        for k in range(3):
            held[j, k] = rows[j, k] - rate * d[k]
            free = max(free, abs(held[j, k]) / rows[j, PEAK])
        held[j, MEAN] = rows[j, MEAN] + rate * t
    if free > 1e-9:
        value, _, met = integrate(held, history.curve, tolerance, space)
    else:  # nothing is left to integrate
        nodes = space.nodes
        nodes[0, 0] = nodes[0, 1] = nodes[0, 2] = 0.0
        evaluate(held, history.curve, nodes, ZERO, ZERO + 1)
        value, met = nodes[0, LOG] - len(rows) * LOG_ROOT_2PI, True
    return value - t * t / 2 - LOG_ROOT_2PI - history.loglik, met or tolerance >= 1


@kernel
def _measure(
    history: History, d: Floats, t: float, tail: float, error: float, held: Floats, space: Space
) -> tuple[float, bool]:
    """Return the log density at `t`, with the more care the more it can add to `tail`."""
    centre, sd = along(history.modes[0], d)
    share, used = np.exp(-0.5 * ((t - centre) / sd) ** 2), np.inf
    value, met = np.nan, False
    while True:
        tolerance = error * max(1.0, tail / share)
        if tolerance > 0.1:
            tolerance = 1.0
        if tolerance > used / 5:
            break
        value, met = _across(history, d, t, tolerance, held, space)
        share, used = np.exp(value + LOG_ROOT_2PI) * sd, tolerance
        if not share > 0:
            break
    return value, met


@kernel
def _first_cuts(history: History, d: Floats, depth: float) -> Floats:
    """Cut t at every peak, and in doubling steps out to where the prior rules out the rest."""
    rows, (centre, sd) = history.rows, along(history.modes[0], d)
    ceiling = -len(rows) * (np.log(history.curve[:, :, LEAST].min()) + LOG_ROOT_2PI)
    reach = np.sqrt(2 * max(ceiling - history.loglik + depth, 1.0))
    cuts = [centre]
    for side in (-1.0, 1.0):
        step = sd * (np.sqrt(2 * depth) + 1)
        cuts.append(centre + side * step)
        while side * cuts[-1] < reach and len(cuts) < 100:
            step *= 2
            cuts.append(centre + side * step)
    # Mass far from the mode shows in the nodes: cut at the heaviest of each outer stretch.
    edges, nodes = np.sort(np.array(cuts)), history.nodes
    heaviest, places = np.zeros(len(edges) + 1), np.empty(len(edges) + 1)
    for k in range(len(nodes)):
        t = nodes[k, 0] * d[0] + nodes[k, 1] * d[1] + nodes[k, 2] * d[2]
        if abs(t - centre) > 7 * sd:
            stretch = np.searchsorted(edges, t)
            if nodes[k, SCRATCH] > heaviest[stretch]:
                heaviest[stretch], places[stretch] = nodes[k, SCRATCH], t
    for stretch in range(len(places)):
        if heaviest[stretch] > np.exp(-depth - 5):
            cuts.append(places[stretch])
    other = along(history.modes[1], d)[0]
    if abs(other - centre) > sd and abs(other) < reach:
        cuts.append(other)
    for j in range(len(rows)):  # a visit in the same direction as the new one can make a spike
        rate = rows[j, 0] * d[0] + rows[j, 1] * d[1] + rows[j, 2] * d[2]
        blur = rows[j, 0] ** 2 + rows[j, 1] ** 2 + rows[j, 2] ** 2 - rate**2 + rows[j, PEAK] ** 2
        peak = (rows[j, Y] - rows[j, MEAN]) / rate
        if blur < (rate * max(sd, abs(peak - centre) / 4)) ** 2 and abs(peak) < reach:
            cuts.append(peak)
    return np.unique(np.array(cuts))


@kernel
def tabulate(
    history: History, d: Floats, tail: float, tolerance: float, table: Floats, space: Space
) -> tuple[int, bool]:
    """Fill `table` so that probabilities down to `tail` have a relative error of `tolerance`.

    Returns the number of panels, and whether the tolerance was met.
    """
    held, values = history.rows.copy(), np.empty(_DEGREE + 1)
    negligible = np.log(tail * tolerance) - 1
    # An error in the log of a tail moves z by that error over z, so far tails need less care.
    tolerance *= 1 - np.log(tail) / 4
    cuts = _first_cuts(history, d, -negligible)
    stack, resolved, before = [(0.0, 0.0, 0.0, 0.0)][:0], True, 0.0
    for k in range(len(cuts)):
        value, met = _measure(history, d, cuts[k], tail, tolerance / 2, held, space)
        if k > 0 and max(before, value) + np.log(cuts[k] - cuts[k - 1]) > negligible:
            stack.append((cuts[k - 1], cuts[k], before, value))
        before, resolved = value, resolved and met
    count = 0
    while len(stack) and count + len(stack) < len(table):
        low, high, values[0], values[-1] = stack.pop()
        middle, half = (low + high) / 2, (high - low) / 2
        for k in range(1, _DEGREE):
            t = middle + half * _POINTS[k]
            values[k], met = _measure(history, d, t, tail, tolerance / 2, held, space)
            resolved = resolved and met
        mass = values.max() + np.log(half)
        if not mass > negligible:
            continue
        error = 0.0
        for term in _TO_LAST_TERMS:
            error += abs((term * values).sum())
        if error < min(tolerance * max(1.0, tail * np.exp(-mass)), 0.3):
            table[count, LOW], table[count, HIGH] = low, high
            for power in range(_DEGREE + 1):
                table[count, SERIES + power] = (_TO_POWERS[power] * values).sum()
            count += 1
        elif half > 1e-13 * max(abs(low), abs(high)):
            stack.append((low, middle, values[0], values[_DEGREE // 2]))
            stack.append((middle, high, values[_DEGREE // 2], values[-1]))
    return count, resolved and not len(stack)
