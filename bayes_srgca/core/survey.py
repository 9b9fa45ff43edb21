"""A survey's design: weights, and clusters within strata."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from bayes_srgca._types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Survey:
    """How a design's rows were sampled. Clusters are taken to be drawn with replacement.

    Attributes
    ----------
    weight : (rows,) array
        Scaled so that the subjects' weights sum to Kish's effective number of subjects.
    cluster : (rows,) array
        Each row's primary sampling unit: its cluster, or else its subject.
    stratum : (clusters,) array
        Each cluster's stratum, also for the clusters that have no row here.
    clustered : bool
        Whether a cluster can hold several subjects.
    """

    weight: Floats
    cluster: Ints
    stratum: Ints
    clustered: bool

    def __getitem__(self, rows: Ints | slice) -> "Survey":
        return replace(self, weight=self.weight[rows], cluster=self.cluster[rows])

    @property
    def sizes(self) -> Ints:
        """The number of clusters in each stratum."""
        return np.bincount(self.stratum)

    @property
    def df(self) -> int:
        """The degrees of freedom: the clusters that have a row here, less their strata."""
        present = self.stratum[np.unique(self.cluster)]
        return max(len(present) - len(np.unique(present)), 1)

    @property
    def inflation(self) -> float:
        """The factor on a variance that allows for its few degrees of freedom.

        It is the variance of Student's t. Where that is infinite, it gives a normal 95% interval
        the width of t's.
        """
        df = self.df
        return df / (df - 2) if df > 2 else float(stdtrit(df, 0.975) / ndtri(0.975)) ** 2

    def deviations(self, totals: Floats) -> Floats:
        """Return D, where Dᵀ·D estimates the variance of the sum of the clusters' `totals`.

        Each total is taken about its stratum's mean. One that is alone in its stratum is taken
        about the mean of all clusters, which errs towards a larger variance.
        """
        sizes = self.sizes[self.stratum][:, None]
        sums = np.zeros((len(self.sizes), totals.shape[1]))
        np.add.at(sums, self.stratum, totals)
        centres = np.where(sizes > 1, sums[self.stratum] / sizes, totals.mean(axis=0))
        return (totals - centres) * np.sqrt(sizes / np.maximum(sizes - 1, 1))

    def resampled(self, rng: np.random.Generator) -> "Survey":
        """Return the weights of one replicate of Rao and Wu's (1988) bootstrap.

        It draws one cluster fewer than each stratum has, and scales the weights up to match. A
        cluster that is alone in its stratum is dropped or doubled, which gives the same variance
        as `deviations`.
        """
        sizes, order = self.sizes, np.argsort(self.stratum, kind="stable")
        drawn = np.repeat(np.arange(len(sizes)), sizes - 1)
        picks = order[(sizes.cumsum() - sizes)[drawn] + rng.integers(sizes[drawn])]
        stratum_size = sizes[self.stratum]
        factors = (
            np.bincount(picks, minlength=len(stratum_size))
            * stratum_size
            / np.maximum(stratum_size - 1, 1)
        )
        factors = np.where(stratum_size > 1, factors, 2.0 * rng.integers(2, size=len(stratum_size)))
        return replace(self, weight=self.weight * factors[self.cluster])


def effective_weights(weights: Floats, first: Ints) -> Floats:
    """Scale the rows' weights to Kish's effective size; `first` holds a row of each subject."""
    weights = weights / weights.max()
    by_subject = weights[first]
    return weights * (by_subject.sum() / (by_subject @ by_subject))


def survey_record(survey: Survey, first: Bools) -> dict[str, float]:
    """Return the sizes of a design, given which rows are their subjects' `first`."""
    sizes = {"clusters": len(survey.stratum), "strata": len(survey.sizes), "df": survey.df}
    rows, subjects = survey.weight.sum(), survey.weight[first].sum()
    return sizes | {"effective_rows": float(rows), "effective_size": float(subjects)}
