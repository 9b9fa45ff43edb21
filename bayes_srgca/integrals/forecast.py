"""The distribution of a new visit under the conditional index, from the table of `own_mean`.

With m = μ + τt and g the density of t,  P(Y ≥ y) = ∫ g(t) Φ((m − y) / σ(m)) dt.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from bayes_srgca._jit import kernel
from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import LOG_ROOT_2PI
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.sigma import LEFT, sigma_at
from bayes_srgca.errors import InputError
from bayes_srgca.integrals.integrand import (
    LEVEL,
    MEAN,
    PEAK,
    ROW_COLUMNS,
    Y,
    batches,
    load_rows,
    padded,
    sigma_curves,
    warn_if_inaccurate,
)
from bayes_srgca.integrals.mean_density import (
    HIGH,
    LOW,
    History,
    along,
    log_density,
    make_table,
    tabulate,
)
from bayes_srgca.integrals.panels import DEPTH, EXCESS, POINTS, SIZE, WEIGHTS
from bayes_srgca.integrals.quadrature import Space, integrate, make_space, normalise

#: Tails are integrated out to this normal score; double precision ends soon after.
FARTHEST = 35.0
_LEAST_TAIL = math.erfc(FARTHEST / math.sqrt(2)) / 2


def forecast_quantiles(
    history: Design, new: Design, draws: Draws, past_response: Floats, z: Floats
) -> Floats:
    """Return quantiles at the normal scores `z`; shape (draws, new rows, len(z)).

    `history` holds one subject, whose `past_response` has shape (draws, rows).
    """
    unused = np.zeros((len(draws), len(new.x)))
    return _forecast(history, new, draws, past_response, unused, np.clip(z, -FARTHEST, FARTHEST))


def forecast_zscores(
    history: Design, new: Design, draws: Draws, past_response: Floats, response: Floats
) -> Floats:
    """Return the normal score of each `response`; both have shape (draws, new rows).

    A score beyond ±35 is approximate.
    """
    found = _forecast(history, new, draws, past_response, response, np.empty(0))
    return -found[..., 0] * ndtri_exp(found[..., 1])


def _forecast(
    history: Design, new: Design, draws: Draws, past_response: Floats, response: Floats, z: Floats
) -> Floats:
    if history.process is not None:
        raise InputError("A correlation does not yet work with σ of the conditional mean.")
    effects = history.n_effects
    # Many draws are averaged afterwards, with a larger Monte Carlo error than this.
    tolerance = (1e-7, 1e-6, 1e-5)[effects - 1] if len(draws) == 1 else 1e-3
    values = np.full((len(draws), len(new.x), len(z) or 2), np.nan)
    accurate = np.ones(values.shape[:2], dtype=bool)
    rows = np.empty((len(history.x), ROW_COLUMNS)), np.empty((len(new.x), ROW_COLUMNS))
    scratch = (*rows, make_table(), make_space(effects))
    for which, part in batches(draws, len(new.x) * 10**effects):
        past, later = (
            (
                y[which].copy(),
                part.beta @ each.x.T,
                padded(each.z),
                np.array(each.level),
            )
            for each, y in ((history, past_response), (new, response))
        )
        roots, curves = padded(part.random_root(), 2), sigma_curves(history.sigma, part.theta)
        results = values[which], accurate[which]
        forecast_all(past, later, roots, curves, z, tolerance, *scratch, *results)
        values[which], accurate[which] = results
    warn_if_inaccurate(accurate, "forecasts")
    return values


class Visit(NamedTuple):
    """A new visit under one draw: μ, τ, σ's curves and which applies, and the filled table."""

    mean: float
    scale: float
    curve: Floats
    level: int
    table: Floats


@kernel
def _below(w: float) -> float:
    return math.erfc(-w / math.sqrt(2)) / 2


@kernel
def _tail(
    visit: Visit, y: float, side: float, least: float, tolerance: float, stack: Floats
) -> tuple[float, float]:
    """Return P(side·Y ≥ side·y) and the density at y, if that tail is not far below `least`."""
    mu, tau, curve, level, table = visit
    total = density = 0.0
    for panel in range(len(table)):
        low, top = table[panel, LOW], 0
        stack[0, 0] = table[panel, HIGH]
        while top >= 0:
            high = stack[top, 0]
            width, cut = high - low, (low + high) / 2
            left, _, first = sigma_at(mu + tau * (low + 1e-6 * width), curve, level)
            right, _, last = sigma_at(mu + tau * (high - 1e-6 * width), curve, level)
            inner = sigma_at(mu + tau * cut, curve, level)[0]
            widest, narrowest = max(left, inner, right), min(left, inner, right)
            ends = side * (mu + tau * low - y), side * (mu + tau * high - y)
            bound = -np.inf
            for k in range(5):
                bound = max(bound, log_density(table, panel, low + width * k / 4))
            bound = width * math.exp(bound)
            if first == last:
                bound *= _below(min(max(ends) / widest, 0.0))
            else:
                cut = (curve[level, (first + last + 1) // 2, LEFT] - mu) / tau
            allowed = tolerance * max(total, least)
            done, finest = not bound > allowed / 100, top + 1 == DEPTH or not low < cut < high
            # Φ's rise must not fit between two nodes.
            hidden = tau * width > 12 * narrowest and min(ends) < 6 * widest
            if not done and (finest or (first == last and not hidden)):
                value = error = slope = 0.0
                for k in range(SIZE):
                    t = low + width * POINTS[k]
                    sigma = sigma_at(mu + tau * t, curve, level)[0]
                    w, log = side * (mu + tau * t - y) / sigma, log_density(table, panel, t)
                    height = width * math.exp(log) * _below(w)
                    value += WEIGHTS[k] * height
                    error += EXCESS[k] * height
                    slope += WEIGHTS[k] * math.exp(log - w * w / 2 - LOG_ROOT_2PI) / sigma
                done = finest or (
                    abs(error) < max(allowed, tolerance * value) and bound < 1e3 * value
                )
                if done:
                    total, density = total + value, density + width * slope
            if done:
                low, top = high, top - 1
            else:
                top += 1
                stack[top, 0] = cut
    return total, density


@kernel
def _root(
    visit: Visit, y: float, reach: float, side: float, tail: float, tolerance: float, stack: Floats
) -> float:
    """Return where the `side` tail has the mass `tail`, by Newton's method from `y`."""
    low, high = -np.inf, np.inf
    for _ in range(200):
        value, density = _tail(visit, y, side, tail, tolerance, stack)
        excess = side * np.log(value / tail)
        low, high = (y, high) if excess > 0 else (low, y)
        step = excess * value / density
        if abs(step) < reach and low <= y + step <= high:
            y += step
            if excess**2 < tolerance / 10:  # the error is about the square of the last
                break
        elif high - low < np.inf:
            y = (low + high) / 2
            if not low < y < high:
                break
        else:
            y += reach if excess > 0 else -reach
            reach *= 2
    return y


@kernel
def _solve(
    history: History,
    row: Floats,
    scores: Floats,
    tolerance: float,
    table: Floats,
    space: Space,
    out: Floats,
) -> bool:
    """Do one new `row` under one draw, as `forecast_all` says; return whether it is accurate."""
    curve, level, stack = history.curve, int(row[LEVEL]), space.stack
    tau, d = np.sqrt(row[0] ** 2 + row[1] ** 2 + row[2] ** 2), np.array([1.0, 0.0, 0.0])
    if tau > 0:
        d = row[:3] / tau
    tau = max(tau, 1e-12 * row[PEAK])
    centre, sd = along(history.modes[0], d)
    centre = row[MEAN] + tau * centre
    spread = math.hypot(tau * sd, sigma_at(centre, curve, level)[0])
    rough = (row[Y] - centre) / spread
    side = 1.0 if rough > 0 else -1.0
    least = _below(-np.abs(scores).max()) if len(scores) else _below(-min(abs(rough), 6.0)) / 4
    while True:
        count, met = tabulate(history, d, least, tolerance, table, space)
        visit = Visit(row[MEAN], tau, curve, level, table[:count])
        # The table must hold the mass that the likelihood's own quadrature found.
        mass = _tail(visit, -np.inf, 1.0, 1.0, tolerance, stack)[0]
        if not mass > 0:
            return False
        met = met and abs(mass - 1) < max(10 * tolerance, 1e-3)
        if len(scores):
            for k in range(len(scores)):
                side, tail = 1.0 if scores[k] > 0 else -1.0, mass * _below(-abs(scores[k]))
                start = centre + spread * scores[k]
                out[k] = _root(visit, start, spread, side, tail, tolerance, stack)
            return met
        tail = _tail(visit, row[Y], side, least, tolerance, stack)[0] / mass
        if tail > 0.9:  # the smaller tail keeps its digits
            side = -side
            tail = _tail(visit, row[Y], side, least, tolerance, stack)[0] / mass
        if not tail < least or least == _LEAST_TAIL:
            break
        least = max(tail / 2, (least / 10) ** 3, _LEAST_TAIL)
    out[0] = side
    out[1] = -0.5 * max(abs(rough), FARTHEST) ** 2 - 4.5 if tail < least else np.log(tail)
    return met


@kernel
def forecast_all(
    past: tuple,
    new: tuple,
    roots: Floats,
    curves: Floats,
    scores: Floats,
    tolerance: float,
    rows: Floats,
    later: Floats,
    table: Floats,
    space: Space,
    out: Floats,
    accurate: Bools,
) -> None:
    """Fill `out` (draws, new rows, ·) with the quantiles at the normal `scores`.

    With no scores, fill it with the side (±1) and the log of the tail beyond each row's y.
    `past` and `new` hold y, x·β for each draw, padded z and the levels; `rows` and `later` are
    room for them.
    """
    before, after = np.atleast_2d(past[0]), np.atleast_2d(new[0])
    for draw in range(len(roots)):
        curve = curves[draw]
        load_rows(
            before[draw % len(before)],
            past[1][draw],
            past[2],
            past[3],
            roots[draw],
            curve,
            rows,
        )
        load_rows(
            after[draw % len(after)],
            new[1][draw],
            new[2],
            new[3],
            roots[draw],
            curve,
            later,
        )
        loglik, count, met = integrate(rows, curve, tolerance, space)
        normalise(space.nodes, count)
        history = History(rows, curve, space.modes.copy(), space.nodes[:count].copy(), loglik)
        for j in range(len(later)):
            solved = _solve(history, later[j], scores, tolerance, table, space, out[draw, j])
            accurate[draw, j] = met and solved
