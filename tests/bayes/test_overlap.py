"""A learnt scale times a roughness penalty stays a density, by integration on a grid."""

import numpy as np
from scipy import stats

from bayes_srgca.core.curves import Penalty
from bayes_srgca.engines.bayes.overlap import Overlap
from bayes_srgca.engines.bayes.priors import CurvePrior

SIZE, CAP, TAU = 20, 1e6, 2.0
GRID, STEP = np.linspace(0, 6 * TAU, 300, endpoint=False, retstep=True)
GRID += STEP / 2
HALF_NORMAL = stats.halfnorm.pdf(GRID, scale=TAU) * STEP
ROUGHNESS = TAU * np.logspace(-1, 2, 7)


def log_factor(rows, rho):
    zeros = np.zeros(SIZE)
    prior = CurvePrior(
        zeros, np.empty((0, SIZE)), zeros, zeros + CAP, splines=(np.arange(SIZE),), walks=(True,)
    )
    log_sds = np.full(len(rows), np.log(rho))
    return Overlap.of(prior, Penalty.along(rows, 1)).log_factor(np, zeros + np.log(TAU), log_sds)


def test_a_penalty_on_steps_is_divided_out_closely():
    plain, mended = [], []
    for rho in ROUGHNESS:
        step, mass = stats.norm.pdf(GRID[:, None] - GRID, scale=rho), HALF_NORMAL
        for _ in range(SIZE - 1):
            mass = HALF_NORMAL * (step @ mass)
        plain.append(np.log(mass.sum()))
        mended.append(plain[-1] + log_factor(np.diff(np.eye(SIZE), axis=0), rho))
    assert np.ptp(plain) > 4 * SIZE
    assert np.ptp(mended) < 0.1 * SIZE
