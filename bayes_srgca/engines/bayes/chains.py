"""R-hat and the effective sample size of Vehtari et al. (2021), as ArviZ computes them.

Importing ArviZ would take about as long as a small model's whole run.
"""

import numpy as np
from scipy.special import ndtri

from bayes_srgca._types import Floats

_MIN_DRAWS = 4  # each half of a chain needs two for a variance


def rhat_and_ess(draws: Floats) -> tuple[float, float]:
    """Return the rank-normalised split R-hat and the bulk ESS of (chains, draws) values.

    They are NaN where a chain is too short or never moved.
    """
    half = draws.shape[1] // 2
    if draws.shape[1] < _MIN_DRAWS or not np.ptp(draws, axis=1).all():
        return np.nan, np.nan
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    return max(_rhat(bulk), _rhat(tails)), _ess(bulk)


def _normal_scores(values: Floats) -> Floats:
    _, index, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[index].reshape(values.shape)


def _rhat(values: Floats) -> float:
    length, within = values.shape[1], values.var(axis=1, ddof=1).mean()
    if not within:
        return np.inf
    return float(np.sqrt(values.mean(axis=1).var(ddof=1) / within + (length - 1) / length))


def _ess(values: Floats) -> float:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    length = values.shape[1]
    power = np.abs(np.fft.rfft(values - values.mean(axis=1, keepdims=True), 2 * length)) ** 2
    autocov = np.fft.irfft(power.mean(axis=0))[:length] / length
    within, total = autocov[0] * length / (length - 1), autocov[0] + values.mean(axis=1).var(ddof=1)
    correlations = np.r_[1.0, 1 - (within - autocov[1:]) / total]
    pairs = correlations[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    autocorr_time = (
        2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlations[2 * end], 0.0)
    )
    return float(values.size / max(autocorr_time, 1 / np.log10(values.size)))
