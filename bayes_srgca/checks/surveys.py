"""How much a statistic varies under a survey's design.

Simulated data keep the rows' weights, but know nothing of clusters, nor of weights that depend on
the response. So where Rao and Wu's bootstrap varies more than they do, they are widened to match.
That bootstrap sees no variance in a group of rows that is one cluster, as a school class of one age
is. So the checks also give the simulated scores the correlation that the data have within clusters.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri, stdtrit

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.survey import Survey

#: Enough to give a standard error within 7%.
_REPLICATES = 100
#: About the tail probability at which one of a check's many statistics counts as a failure.
_CHECK_TAIL = 1e-4


def cluster_effects(
    design: Design, z: Floats, rng: np.random.Generator
) -> Callable[[Floats], Floats]:
    """Return a function that gives simulated scores the intraclass correlation of `z`."""
    survey = design.observations.survey
    if survey is None or not survey.clustered:
        return lambda simulated: simulated

    def over_pairs(values: Floats) -> float:
        """Sum the products of pairs of rows that share a cluster, but not a subject."""
        clusters, subjects = (np.bincount(by, values) for by in (survey.cluster, design.subject))
        return float(clusters @ clusters - subjects @ subjects)

    weight = survey.weight
    centred, pairs = z - np.average(z, weights=weight), over_pairs(weight)
    scale = max(pairs * np.average(centred**2, weights=weight), 1e-9)
    icc = np.clip(over_pairs(weight * centred) / scale, 0.0, 1.0)

    def correlated(simulated: Floats) -> Floats:
        effects = rng.standard_normal((*simulated.shape[:-1], len(survey.stratum)))
        return np.sqrt(1 - icc) * simulated + np.sqrt(icc) * effects[..., survey.cluster]

    return correlated


def replicate_weights(survey: Survey, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield the rows' weights in each replicate of the bootstrap."""
    return (survey.resampled(rng).weight for _ in range(_REPLICATES))


def design_variance(replicates: Floats, df: int, tail: float = _CHECK_TAIL) -> Floats:
    """Return the variance along the first axis, leaving out NaN.

    It is itself uncertain, so it is raised until a normal `tail` is that of Student's t with `df`.
    """
    variance = np.ma.masked_invalid(replicates).var(axis=0)
    return np.ma.filled(variance, 0.0) * (stdtrit(df, tail) / ndtri(tail)) ** 2


def widened(simulated: Floats, variance: Floats) -> Floats:
    """Stretch values about their mean along the first axis, if they have less than `variance`."""
    mean, current = simulated.mean(axis=0), simulated.var(axis=0)
    ratio = np.maximum(variance / np.where(current > 0, current, np.inf), 1.0)
    return simulated + (simulated - mean) * (np.sqrt(ratio) - 1)
