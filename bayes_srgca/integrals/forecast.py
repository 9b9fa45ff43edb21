"""The distribution of a new visit given a subject's others, under the conditional index.

P(Y ≥ y | history) is the likelihood of the history with the new row censored at y, over that of
the history alone. Both come from the same quadrature.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri_exp

from bayes_srgca._runtime.jit import kernel, pasted, subroutine
from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.serial import whitened
from bayes_srgca.core.sigma import sigma_at
from bayes_srgca.integrals.grid import Space, make_space
from bayes_srgca.integrals.integrand import (
    ARGUMENT,
    LEVEL,
    MEAN,
    PEAK,
    RATE,
    SCRATCH,
    SD,
    SHARP,
    SIDE,
    WEIGHT,
    Y,
    evaluate,
    is_correlated,
    subject_rows,
)
from bayes_srgca.integrals.modes import CENTRE, SUMMARY
from bayes_srgca.integrals.quadrature import integrate, warn_if_inaccurate
from bayes_srgca.integrals.tails import MAX_QUANTILE_STEPS, log_cdf, log_cdf_slope, next_guess

#: Tails are integrated with care out to this normal score.
_MAX_SCORE = 35.0
#: The least share of a new row's error variance that the history leaves; rounding is below it.
_MIN_VARIANCE = 1e-12
# A tail with more probability than this is computed from the other side, which keeps the digits.
_LARGE_TAIL = 0.9


def forecast_quantiles(
    history: Design, new: Design, draws: Draws, past_response: Floats, z: Floats
) -> Floats:
    """Return quantiles at the normal scores `z`; shape (draws, new rows, len(z)).

    `history` holds one subject, whose `past_response` has shape (draws, rows).
    """
    unused = np.zeros((len(draws), len(new.x)))
    return _forecast(
        history, new, draws, past_response, unused, np.clip(z, -_MAX_SCORE, _MAX_SCORE)
    )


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
    effects = history.n_effects
    # Many draws are averaged afterwards, with a larger Monte Carlo error than this.
    tolerance = ((1e-7, 1e-4), (1e-6, 1e-3), (1e-5, 1e-3))[effects - 1][len(draws) > 1]
    values = np.full((len(draws), len(new.x), len(z) or 2), np.nan)
    accurate, space = np.ones(values.shape[:2], dtype=bool), make_space(effects)
    for which, part in draws.batches(len(new.x) * (len(history.x) + 10**effects)):
        seen, asked = RowValues(history, part), RowValues(new, part)
        past, curves = subject_rows(
            history, part.theta, seen.covariance, seen.median, past_response[which]
        )
        alone = replace(asked.covariance, serial=None)
        later = subject_rows(new, part.theta, alone, asked.median, response[which])[0]
        weights = np.zeros((*later.shape[:2], 0))
        if seen.serial is not None:
            weights = _error_weights(seen, asked)
            later = np.pad(later, ((0, 0), (0, 0), (0, past.shape[2] - later.shape[2])))
            later[..., SD] = np.sqrt(np.maximum(1 - (weights**2).sum(axis=2), _MIN_VARIANCE))
        rows = np.concatenate([past, later[:, :1]], axis=1)
        results = values[which], accurate[which]
        _forecast_all(rows, later, weights, curves, z, tolerance, space, *results)
        values[which], accurate[which] = results
    empty = np.isnan(response + past_response.sum(axis=1, keepdims=True))
    warn_if_inaccurate(accurate | empty, "forecasts")
    return values


def _error_weights(past: RowValues, later: RowValues) -> Floats:
    """Regress each new row's e on the history's L⁻¹e; shape (draws, new rows, history rows)."""
    process, serial = past.design.process, past.serial
    assert process is not None and serial is not None and later.serial is not None
    lags = np.abs(past.others["range"][:, :, None] - later.others["range"][:, None, :])
    signals = serial.signal[:, :, None] * later.serial.signal[:, None, :]
    correlation = signals * process.transition(np, lags)[0][0]
    return np.array(whitened(serial, correlation)[0].transpose(0, 2, 1), order="C")


@kernel
def _forecast_all(
    all_rows: Floats,
    later: Floats,
    weights: Floats,
    curves: Floats,
    z: Floats,
    tolerance: float,
    space: Space,
    out: Floats,
    accurate: Bools,
) -> None:
    """Fill `out` (draws, new rows, ·) with the quantiles at the normal scores `z`.

    With no scores, fill it with the side (±1) and the log of the tail beyond each row's y.
    `all_rows` holds each draw's history, and room for one of the `later` rows.
    """
    mode, last = np.zeros((SUMMARY, 3)), all_rows.shape[1] - 1
    guess_errors = np.zeros((later.shape[1], len(z)))  # of the last draw's first guesses, in SDs
    for d in range(len(all_rows)):
        rows, curve = all_rows[d], curves[d]
        loglik, _, history_met = integrate(rows[:last], curve, tolerance, space)
        for i in range(mode.size):
            mode[i // 3, i % 3] = space.modes[0, i // 3, i % 3]
        for j in range(later.shape[1]):
            for column in range(rows.shape[1]):
                rows[last, column] = later[d, j, column]
            for i in range(weights.shape[2]):
                rows[i, WEIGHT] = weights[d, j, i]
            centre, sd = _rough_normal(rows, curve, mode, space.nodes)
            met = history_met
            for k in range(len(z)):
                guess = centre + sd * (z[k] + guess_errors[j, k])
                out[d, j, k], found = _quantile(
                    rows, curve, z[k], guess, sd, loglik, tolerance, space
                )
                guess_errors[j, k] = (out[d, j, k] - centre) / sd - z[k] if found else 0.0
                met = met and found
            if not len(z):
                y = later[d, j, Y]
                side, tail, found = _score(
                    rows, curve, y, (y - centre) / sd, loglik, tolerance, space
                )
                out[d, j, 0], out[d, j, 1], met = side, tail, met and found
            accurate[d, j] = met


@subroutine
def _censor(rows: Floats, curve: Floats, y: float, side: float) -> None:
    """Let the last row say that side·Y ≥ side·y."""
    last = len(rows) - 1
    peak = sigma_at(y, curve, int(rows[last, LEVEL]))[0]
    rows[last, Y], rows[last, SIDE], rows[last, PEAK] = y, side, peak
    for k in range(3 if is_correlated(rows) else 0):
        expected = 0.0
        for j in range(last):
            expected += rows[j, WEIGHT] * rows[j, SHARP + k] / rows[j, PEAK]
        rows[last, SHARP + k] = (rows[last, k] - peak * expected) / rows[last, SD]


@subroutine
def _rough_normal(rows: Floats, curve: Floats, mode: Floats, nodes: Floats) -> tuple[float, float]:
    """Return the last row's centre and SD, were it linear in u about the history's `mode`."""
    last = len(rows) - 1
    mean = rows[last, MEAN]
    for k in range(3):
        nodes[0, k] = mode[CENTRE, k]
        mean += rows[last, k] * mode[CENTRE, k]
    _censor(rows, curve, mean, 1.0)
    evaluate(rows, curve, nodes, 0, 1)
    first, scale = (SHARP, rows[last, SD]) if is_correlated(rows) else (0, 1.0)
    variance = 1 / nodes[0, RATE] ** 2
    for k in range(3):
        loading = 0.0
        for e in range(3):
            loading += scale * rows[last, first + e] * mode[e, k]
        variance += loading**2
    return mean + nodes[0, ARGUMENT] / nodes[0, RATE], math.sqrt(variance)


@pasted
def _score(
    rows: Floats,
    curve: Floats,
    y: float,
    rough: float,
    loglik: float,
    tolerance: float,
    space: Space,
) -> tuple[float, float, bool]:
    """Return a side, the log of the tail beyond y there, and whether that is accurate."""
    side = 1.0 if rough > 0 else -1.0
    for _ in range(2):
        _censor(rows, curve, y, side)
        value, _, met = integrate(rows, curve, tolerance, space)
        if not met and value - loglik < log_cdf(-_MAX_SCORE) and abs(rough) > _MAX_SCORE:
            return side, log_cdf(-abs(rough)), True  # out here rounding defeats any tolerance
        if not value - loglik > math.log(_LARGE_TAIL):
            return side, value - loglik, met
        side = -side
    return side, np.nan, False


@pasted
def _quantile(
    rows: Floats,
    curve: Floats,
    z: float,
    guess: float,
    sd: float,
    loglik: float,
    tolerance: float,
    space: Space,
) -> tuple[float, bool]:
    """Return the quantile at the normal score `z`, and whether it is accurate."""
    side, target, nodes = 1.0 if z > 0 else -1.0, loglik + log_cdf(-abs(z)), space.nodes
    search, close = (guess, -np.inf, np.inf, sd), tolerance ** (1 / 3)
    for _ in range(MAX_QUANTILE_STEPS):
        _censor(rows, curve, search[0], side)
        value, count, met = integrate(rows, curve, tolerance, space)
        ratio = density_slope = 0.0
        for k in range(count):
            density = nodes[k, SCRATCH] * log_cdf_slope(nodes[k, ARGUMENT]) * nodes[k, RATE]
            ratio += density
            density_slope += side * density * nodes[k, ARGUMENT] * nodes[k, RATE]
        search, done = next_guess(
            search, side * (value - target), ratio, density_slope, side, close
        )
        if np.isnan(value):
            break
        if done:
            return search[0], met
    return np.nan, False
