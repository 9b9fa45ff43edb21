"""The limit that each row would have been censored at, which only the censored rows show."""

import numpy as np

from bayes_srgca._types import Bools, Floats


def row_limits(values: Floats, censored: Bools) -> Floats:
    """Return an upper limit for each row, for simulating the study again; infinity for none.

    A `censored` row keeps its limit. Any other is known to have had a limit at or above its value,
    and gets one from the Kaplan–Meier estimate of the limits' distribution, given that. This is the
    conditional bootstrap of censored data. With a single limit, every row gets it.
    """
    limits, counts = np.unique(values[censored], return_counts=True)
    if not len(limits):
        return np.full(len(values), np.inf)
    at_risk = len(values) - np.searchsorted(np.sort(values), limits, side="right") + counts
    # The share of limits above each one. Only the last can be zero.
    survival = np.cumprod(1 - counts / at_risk)
    before = np.append(1.0, survival)[np.searchsorted(limits, values)]
    # A fixed stream: the limits are part of the study's design, and the same in every replicate.
    target = before * (1 - np.random.default_rng(0).random(len(values)))
    drawn = np.append(limits, np.inf)[np.searchsorted(-survival, -target, side="right")]
    return np.where(censored, values, np.where(before > 0, drawn, np.inf))
