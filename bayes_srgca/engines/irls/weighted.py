"""Maximum likelihood for a linear mixed model whose rows have known weights.

    y = Xβ + Zb + ε      b ~ N(0, s²D)      ε ~ N(0, s²/w²)      β ≥ lower,  s² ≥ least

One pass splits each subject's weighted rows into their projection on Z and the rest. Only the
projection, effects × columns numbers a subject, depends on D, so the search for D never reads
the rows again, and no sum of squares is found as a difference. β and s² are profiled out.
Subjects run along the last axis, so that loops vectorise for any number of effects.
"""

import math

import numpy as np

from bayes_srgca._runtime.jit import kernel
from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.algebra import add_product, add_scaled, assign, dot, minimise_quadratic
from bayes_srgca.engines.irls.covariance_step import covariance_step

_BLOCK = 256  # rows at a time, to stay in the processor's cache
_MAX_STEPS = 300
# A step in D whose squared length, in standard errors, is below this is not halved again.
_NEGLIGIBLE_STEP = 1e-10
# The deviance may rise by this much for each row, by rounding alone.
_ROUNDING = 1e-13


@kernel
def fit_weighted(
    columns: Floats,
    y: Floats,
    weights: Floats,
    starts: Ints,
    lower: Floats,
    least: float,
    tolerance: float,
    beta: Floats,
    cov: Floats,
    effects: Floats,
) -> tuple[float, float, bool]:
    """Fit the model, starting from `beta` and `cov`, which are updated with `effects`.

    Parameters
    ----------
    columns : (effects + coefficients, rows) array
        Z and X.
    y : (rows,) array
    weights : (rows,) array
        w, one over each row's relative SD.
    starts : (subjects + 1,) array
    lower : (coefficients,) array
    least : float
        The lower bound on s².
    tolerance : float
        Stop after a step in D whose squared length, in standard errors, is below this.
    beta : (coefficients,) array
    cov : (effects²,) array
        D.
    effects : (effects × subjects,) array
        Receives E[b | y], one effect after another.

    Returns
    -------
    variance : float
        s².
    size : float
        The squared length of the last step.
    singular : bool
    """
    width, rows = len(columns) + 1, len(y)
    p, subjects = len(beta), len(starts) - 1
    q = width - p - 1
    between, white = np.zeros((q, width, subjects)), np.empty((q, width, subjects))
    within, total = np.zeros((p + 1, p + 1)), np.zeros((p + 1, p + 1))
    _split(columns, y, weights, starts, between, within)

    step, gradient = np.zeros(q * q), np.zeros(p)
    score, residual = np.zeros((q, subjects)), np.zeros(subjects)
    best, size, share, variance, singular = math.inf, math.inf if q else 0.0, 1.0, least, False
    for attempt in range(_MAX_STEPS):
        deviance = _whiten(between, cov, white)
        for j in range(p + 1):
            for k in range(j + 1):
                value = within[j, k]
                for a in range(q):
                    value += dot(white[a, q + j], white[a, q + k])
                total[j, k] = total[k, j] = value
        for j in range(p):
            gradient[j] = dot(beta, total[j]) - total[j, p]
        minimise_quadratic(total, gradient, lower, beta)
        squares = total[p, p] + dot(beta, gradient) - dot(beta, total[p])
        variance = squares / rows if squares > least * rows else least
        deviance += rows * math.log(variance) + squares / variance
        last = attempt == _MAX_STEPS - 1
        if (
            not deviance <= best + _ROUNDING * rows
            and size * share * share > _NEGLIGIBLE_STEP
            and not last
        ):
            share /= 2
            add_scaled(cov, -share, step)
            continue

        score = np.zeros((q, subjects))
        for a in range(q):
            assign(residual, white[a, q + p])
            for j in range(p):
                add_scaled(residual, -beta[j], white[a, q + j])
            for b in range(q):
                add_product(score[b], 1.0, white[a, b], residual)
        if size <= tolerance or size * share * share <= _NEGLIGIBLE_STEP or last:
            break
        profile_weight = 1 / rows if variance > least else 0.0
        size, singular = covariance_step(white, score, variance, profile_weight, cov, step)
        best, share = deviance, 1.0
        add_scaled(cov, share, step)

    for a in range(q):
        for i in range(subjects):
            value = 0.0
            for b in range(q):
                value += cov[a * q + b] * score[b, i]
            effects[a * subjects + i] = value
    return variance, size, singular


@kernel
def _split(
    columns: Floats, y: Floats, weights: Floats, starts: Ints, between: Floats, within: Floats
) -> None:
    """Write Q'[Z X y] for each subject, where wZ = QR, and the cross-products of what is left."""
    q, width, subjects = between.shape
    first, work = 0 * subjects, np.zeros((width, 2 * _BLOCK))
    while first < subjects:
        stop, base = first + 1, starts[first]
        while stop < subjects and starts[stop] - base < _BLOCK:
            stop += 1
        count = starts[stop] - base
        if count > work.shape[1]:
            work = np.zeros((width, count))
        for c in range(width):
            out, factors = work[c], weights[base:]
            values = columns[c, base:] if c < len(columns) else y[base:]
            for i in range(count):
                out[i] = values[i] * factors[i]
        for s in range(first, stop if q else first):
            # Unsigned indices spare Numba its test for counting from the end.
            low, high = np.uint64(starts[s] - base), np.uint64(starts[s + 1] - base)
            for a in range(q):
                norm = removed = 0.0
                for row in range(low, high):
                    norm += work[a, row] * work[a, row]
                for b in range(a):
                    removed += between[b, a, s] * between[b, a, s]
                if norm <= 1e-24 * removed:  # fewer distinct visits than effects
                    continue
                between[a, a, s] = math.sqrt(norm)
                inverse = 1 / norm
                for c in range(a + 1, width):
                    slope = 0.0
                    for row in range(low, high):
                        slope += work[a, row] * work[c, row]
                    slope *= inverse
                    between[a, c, s] = slope * between[a, a, s]
                    for row in range(low, high):
                        work[c, row] -= slope * work[a, row]
        for j in range(width - q):
            for k in range(j + 1):
                within[j, k] += dot(work[q + j, :count], work[q + k])
        first = stop


@kernel
def _whiten(between: Floats, cov: Floats, white: Floats) -> float:
    """Write L⁻¹·`between`, where LL' = V = I + RDR', and return the sum of log det V."""
    q, width, subjects = between.shape
    root = np.zeros((q, q, subjects))  # the diagonal holds reciprocals
    log_det, product = 0.0, 1.0
    for a in range(q):
        for b in range(a + 1):
            entry = root[a, b]
            for i in range(q * q):
                add_product(entry, cov[i], between[a, i // q], between[b, i % q])
            for k in range(b):
                add_product(entry, -1.0, root[a, k], root[b, k])
            for s in range(subjects):
                if b < a:
                    entry[s] *= root[b, b, s]
                    continue
                pivot = 1 + abs(entry[s])
                entry[s] = 1 / math.sqrt(pivot)
                product *= pivot
                if product > 1e150:
                    log_det, product = log_det + math.log(product), 1.0
        for c in range(width):
            out = white[a, c]
            assign(out, between[a, c])
            for k in range(a):
                add_product(out, -1.0, root[a, k], white[k, c])
            for s in range(subjects):
                out[s] *= root[a, a, s]
    return log_det + math.log(product)
