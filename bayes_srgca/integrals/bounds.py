"""Bounds on a subject's integrand over a panel of a line, found without integrating it."""

import numpy as np

from bayes_srgca._runtime.jit import inlined, subroutine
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
from bayes_srgca.integrals.integrand import (
    INITIAL_STATE,
    LEVEL,
    MEAN,
    SIDE,
    Y,
    count_seen,
    is_correlated,
    whiten_next,
)

#: While no σ changes by more than this factor, the whitened errors move along a gentle arc.
_MAX_SIGMA_RATIO = 2.0
#: Φ is flat beyond this.
_FLAT_BEYOND = 6.0


@subroutine
def panel_bounds(
    rows: Floats, curve: Floats, line: Floats, low: float, high: float
) -> tuple[float, float, float]:
    """Bound the rows' part of log f on a panel, from the range of each row's σ.

    Returns that upper bound, an upper bound on the rows' precision, and the corner of σ that is
    nearest to the middle (NaN if there is none).
    """
    correlated, gentle = is_correlated(rows), True
    squares, log_sigmas, precision, product = 0.0, 0.0, 0.0, 1.0
    middle, corner, nearest = (low + high) / 2, np.nan, 0.4999 * (high - low)
    for j in range(len(rows)):
        (base, rate), level, y = _along(rows, j, line), int(rows[j, LEVEL]), rows[j, Y]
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
        gentle = gentle and most <= _MAX_SIGMA_RATIO * least
        if rows[j, SIDE]:
            worst, best = (left - y, right - y) if rows[j, SIDE] > 0 else (y - right, y - left)
            if not correlated and worst < _FLAT_BEYOND * most:
                squares += min(best / most, 0.0) ** 2  # Φ(w) ≤ exp(−w²/2) where w ≤ 0
                precision += (rate / least) ** 2
            break
        gap = max(max(left - y, y - right), 0.0)
        if correlated:  # |L⁻¹e| is at least any one |e_j|
            sigma, squares = least, max(squares, (gap / most) ** 2)
        else:  # a normal density is highest where σ is the residual
            sigma = min(max(gap, least), most)
            squares += (gap / sigma) ** 2
        precision += (rate / least) ** 2
        product *= sigma
        if j % 8 == 7:
            log_sigmas, product = log_sigmas + np.log(product), 1.0
    if correlated:
        closest, precision = _arc(rows, curve, line, low, high) if gentle else (0.0, np.inf)
        squares = max(squares, closest)
    return -squares / 2 - log_sigmas - np.log(product), precision, corner


@subroutine
def envelope(
    rows: Floats, line: Floats, widest: float, least: float, closest: float, speed: float
) -> tuple[float, float, float]:
    """Turn |u|² = least + speed·(t − closest)² into such a parabola below |u|² + |L⁻¹e|².

    It takes every σ to be the `widest`. So it rules out most of a line even where one outlier
    makes the whole likelihood tiny, and the prior alone rules out nothing.
    """
    seen = count_seen(rows)
    weight = 1 / widest**2 / (seen if is_correlated(rows) else 1)
    for j in range(seen):
        base, rate = _along(rows, j, line)
        residual, total = rows[j, Y] - base - rate * closest, speed + weight * rate**2
        least += weight * residual**2 * speed / total
        closest, speed = closest + weight * rate * residual / total, total
    return least, closest, speed


@inlined
def _along(rows: Floats, j: int, line: Floats) -> tuple[float, float]:
    """Return a row's mean at t = 0, and its slope in t."""
    base = rows[j, 0] * line[0, 0] + rows[j, 1] * line[0, 1] + rows[j, 2] * line[0, 2]
    rate = rows[j, 0] * line[1, 0] + rows[j, 1] * line[1, 1] + rows[j, 2] * line[1, 2]
    return rows[j, MEAN] + base, rate


@subroutine
def _arc(rows: Floats, curve: Floats, line: Floats, low: float, high: float) -> tuple[float, float]:
    """Return the least |L⁻¹e|² on a panel, with a censored row's share, and the precision.

    The path of L⁻¹e is taken to stay within three times its middle's distance from its chord.
    """
    before = within = after = INITIAL_STATE
    start = across = chord = bow = censored = rise = 0.0
    for j in range(len(rows)):
        base, rate = _along(rows, j, line)
        a, before = whiten_next(rows, j, _error(rows, j, curve, base + rate * low), before)
        b, after = whiten_next(rows, j, _error(rows, j, curve, base + rate * high), after)
        c, within = whiten_next(
            rows, j, _error(rows, j, curve, base + rate * (low + high) / 2), within
        )
        off, side = 3 * abs(c - (a + b) / 2), rows[j, SIDE]
        if not side:
            start, across, chord = start + a * a, across + a * (b - a), chord + (b - a) ** 2
            bow += off * off
        elif min(-side * a, -side * b) - off < _FLAT_BEYOND:
            censored, rise = min(max(-side * a, -side * b) + off, 0.0), abs(b - a) + off
    share = min(max(-across / (chord + 1e-300), 0.0), 1.0)
    square = max((1 - 1e-12) * start + share * (2 * across + share * chord), 0.0)
    closest, length = max(np.sqrt(square) - np.sqrt(bow), 0.0), np.sqrt(chord) + np.sqrt(bow)
    return closest**2 + censored**2, (length**2 + rise**2) / (high - low) ** 2


@subroutine
def _error(rows: Floats, j: int, curve: Floats, v: float) -> float:
    return (rows[j, Y] - v) / sigma_at(v, curve, int(rows[j, LEVEL]))[0]
