"""The modes of a subject's integrand, and the axes in which it is close to a standard normal.

A mode is a (5, 3) array: a root of its covariance in the first three rows, then its `CENTRE`,
then a `SUMMARY` of log f there (`HEIGHT`), the log determinant of the root (`LOG_VOLUME`) and
the sum of squares |u|² + |e|² (`MISFIT`).
"""

import numpy as np

from bayes_srgca._jit import kernel
from bayes_srgca._types import Floats
from bayes_srgca.core.covariance import absorb, reset, solve
from bayes_srgca.core.sigma import sigma_at
from bayes_srgca.integrals.integrand import LEVEL, MEAN, PEAK, Y

CENTRE, SUMMARY = 3, 4
HEIGHT, LOG_VOLUME, MISFIT = range(3)


@kernel
def climb(rows: Floats, curve: Floats, from_data: bool, work: Floats, mode: Floats) -> None:
    """Find a mode by Newton's method, from the prior's centre or from a fit with σ = σ(y).

    `work` is (4, 4) scratch. A rough mode will do, as the quadrature checks itself.
    """
    u0 = u1 = u2 = length = 0.0
    target = mode[SUMMARY]
    best, log_volume, misfit, share = -np.inf, 0.0, 0.0, 1.0
    for k in range(3):
        mode[CENTRE, k] = target[k] = 0.0
    for step in range(-1 if from_data else 0, 60):
        reset(work)
        height, squares, product = 0.0, u0**2 + u1**2 + u2**2, 1.0
        for j in range(len(rows)):
            shift = rows[j, 0] * u0 + rows[j, 1] * u1 + rows[j, 2] * u2
            sigma, slope = rows[j, PEAK], 0.0
            if step >= 0:
                sigma, slope, _ = sigma_at(rows[j, MEAN] + shift, curve, int(rows[j, LEVEL]))
            e = (rows[j, Y] - rows[j, MEAN] - shift) / sigma
            # σ² times the row's curvature, without the term in σ'', and kept positive
            bend = max(1 + 4 * e * slope + slope**2 * (3 * e**2 - 1), 0.3 * (1 + slope**2))
            work[3, 0], work[3, 1], work[3, 2] = rows[j, 0], rows[j, 1], rows[j, 2]
            work[3, 3] = shift + sigma * (e + slope * (e**2 - 1)) / bend
            absorb(work, bend / sigma**2)
            squares += e**2
            product *= sigma
            if j % 8 == 7 or j == len(rows) - 1:
                height -= np.log(product)
                product = 1.0
        height -= squares / 2
        if step <= 0 or height > best:
            best, misfit, share = height, squares, min(1.0, 2 * share)
            mode[CENTRE, 0], mode[CENTRE, 1], mode[CENTRE, 2] = u0, u1, u2
            log_volume = solve(work, target, mode)
            d0, d1, d2 = target[0] - u0, target[1] - u1, target[2] - u2
            length = work[0, 0] * (d0 + work[0, 1] * d1 + work[0, 2] * d2) ** 2
            length += work[1, 1] * (d1 + work[1, 2] * d2) ** 2 + work[2, 2] * d2**2
        else:
            share /= 4
        if step >= 0 and length * share**2 < 0.01:  # the next step is under a tenth of an SD
            break
        u0 = mode[CENTRE, 0] + share * (target[0] - mode[CENTRE, 0])
        u1 = mode[CENTRE, 1] + share * (target[1] - mode[CENTRE, 1])
        u2 = mode[CENTRE, 2] + share * (target[2] - mode[CENTRE, 2])
    mode[SUMMARY, HEIGHT], mode[SUMMARY, LOG_VOLUME] = best, log_volume
    mode[SUMMARY, MISFIT] = misfit


@kernel
def whiten(mode: Floats, d0: float, d1: float, d2: float) -> tuple[float, float, float]:
    """Express a step in u in the coordinates where the mode is a standard normal."""
    w2 = d2 / mode[2, 2]
    w1 = (d1 - mode[1, 2] * w2) / mode[1, 1]
    return (d0 - mode[0, 1] * w1 - mode[0, 2] * w2) / mode[0, 0], w1, w2


@kernel
def distance(mode: Floats, u0: float, u1: float, u2: float) -> float:
    """Return the squared distance of u from a mode, in its SDs."""
    w0, w1, w2 = whiten(mode, u0 - mode[CENTRE, 0], u1 - mode[CENTRE, 1], u2 - mode[CENTRE, 2])
    return w0**2 + w1**2 + w2**2


@kernel
def choose_axes(rows: Floats, mode: Floats, axes: Floats) -> tuple[int, float]:
    """Write, in the rows of `axes`, independent steps of one SD around `mode`.

    Directions that no row depends on are left out (their rows are zero), so one visit or a
    singular B costs fewer dimensions. The first axis crosses the sharpest peak of any one row.
    Returns the number of axes, and the most that one SD moves a row, in widths of its peak.
    """
    rank, sharpest = 0, 0.0
    for i in range(3):
        axes[i, 0] = axes[i, 1] = axes[i, 2] = 0.0
    for i in range(3):  # Gram–Schmidt with pivoting, in the coordinates where the mode is round
        longest = b0 = b1 = b2 = 0.0
        for j in range(len(rows)):
            c0 = rows[j, 0] * mode[0, 0]
            c1 = rows[j, 0] * mode[0, 1] + rows[j, 1] * mode[1, 1]
            c2 = rows[j, 0] * mode[0, 2] + rows[j, 1] * mode[1, 2] + rows[j, 2] * mode[2, 2]
            whole = c0**2 + c1**2 + c2**2
            for k in range(i):
                along = c0 * axes[k, 0] + c1 * axes[k, 1] + c2 * axes[k, 2]
                c0, c1, c2 = (
                    c0 - along * axes[k, 0],
                    c1 - along * axes[k, 1],
                    c2 - along * axes[k, 2],
                )
            rest = c0**2 + c1**2 + c2**2
            if rest > 1e-16 * whole and rest > longest * rows[j, PEAK] ** 2:
                longest, b0, b1, b2 = rest / rows[j, PEAK] ** 2, c0, c1, c2
        if longest < 1e-12:
            break
        norm = np.sqrt(b0**2 + b1**2 + b2**2)
        axes[i, 0], axes[i, 1], axes[i, 2] = b0 / norm, b1 / norm, b2 / norm
        rank, sharpest = i + 1, max(sharpest, np.sqrt(longest))
    for i in range(rank):
        for k in range(3):
            axes[i, k] *= mode[k, k]
            for e in range(k + 1, 3):
                axes[i, k] += mode[k, e] * axes[i, e]
    return rank, sharpest
