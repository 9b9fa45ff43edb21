"""Statistics of scores, and a Monte Carlo test of the most unusual among many of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Floats, Ints

#: The significance level of the test of the centiles, and that of each of at most eight other
#: checks. They sum to 0.05 (Bonferroni). The centiles get most, as a chart is read for them.
CENTILE_ALPHA, ALPHA = 0.018, 0.004

#: From scores (..., rows) and their weights, if any, to one number for each data set.
Statistic = Callable[[Floats, Floats | None], Floats]


class Cell(NamedTuple):
    """One statistic of one group of rows, for the data and then for each simulation."""

    where: str
    rows: Ints
    values: Floats
    of_residuals: bool = False  # whether it is of within-subject residuals, or else of z-scores

    @property
    def excess(self) -> float:
        """The data's value less the mean of the simulated ones."""
        return float(self.values[0] - self.values[1:].mean())


def most_unusual(
    cells: list[Cell], min_effect: float | Floats, alpha: float
) -> tuple[float, Cell | None]:
    """Return the p-value of the largest standardised departure, and the cell that fails, if any.

    This is a max-T test: the data's largest departure is ranked among the largest of each
    simulation, which allows for the number of cells and for their overlap. A cell fails if its
    adjusted p-value is at most `alpha` and its `excess` is at least `min_effect` in size. Cells of
    z-scores are reported before those of residuals, as they bear on the chart itself.
    """
    values = np.array([cell.values for cell in cells])
    gaps = np.abs(values - values.mean(axis=1, keepdims=True))
    departures = gaps / np.maximum(values.std(axis=1, keepdims=True), 1e-12)
    p_values = (departures.max(axis=0) >= departures[:, :1]).mean(axis=1)
    large = np.abs([cell.excess for cell in cells]) >= min_effect
    for at in np.lexsort((-departures[:, 0], [cell.of_residuals for cell in cells])):
        if p_values[at] <= alpha and large[at]:
            return float(p_values.min()), cells[at]
    return float(p_values.min()), None


def location(scores: Floats, weight: Floats | None = None) -> Floats:
    """Return the mean; NaN where no row has weight."""
    return (scores if weight is None else scores * _relative(weight)).mean(axis=-1)


def log_size(scores: Floats, weight: Floats | None = None) -> Floats:
    """Return the log of the mean absolute score, which resists outliers better than an SD."""
    return np.log(np.maximum(location(np.abs(scores), weight), 1e-12))


def l_skewness(scores: Floats, weight: Floats | None = None) -> Floats:
    """Return the ratio of the third to the second L-moment: 0 for a normal distribution."""
    return _l_ratio(scores, weight, 3)


def l_kurtosis(scores: Floats, weight: Floats | None = None) -> Floats:
    """Return the ratio of the fourth to the second L-moment: 0.1226 for a normal distribution."""
    return _l_ratio(scores, weight, 4)


def correlation(pairs: Floats, weight: Floats | None = None) -> Floats:
    """Return the correlation about zero of `pairs`, which have shape (..., 2, rows)."""
    first, second = np.moveaxis(pairs, -2, 0)
    sizes = location(first * first, weight) * location(second * second, weight)
    return location(first * second, weight) / np.sqrt(sizes)


def _l_ratio(scores: Floats, weight: Floats | None, order: int) -> Floats:
    # SciPy's lmoment takes no weights, and loops over the data sets in Python.
    count, rank = scores.shape[-1], np.arange(float(scores.shape[-1]))
    if weight is None:
        ordered = np.sort(scores, axis=-1)
    else:  # a row counts as its relative weight in copies, and takes their mid-rank
        centred, by_size = scores - location(scores, weight)[..., None], np.argsort(scores, axis=-1)
        ordered, weight = (
            np.take_along_axis(each, by_size, -1)
            for each in np.broadcast_arrays(centred, _relative(weight))
        )
        ordered, rank = ordered * weight, weight.cumsum(axis=-1) - (weight + 1) / 2
    b1 = rank / (count - 1)
    b2 = b1 * (rank - 1) / (count - 2)
    b3 = b2 * (rank - 2) / (count - 3)
    higher = 6 * b2 - 6 * b1 + 1 if order == 3 else 20 * b3 - 30 * b2 + 12 * b1 - 1
    second = np.maximum((ordered * (2 * b1 - 1)).sum(axis=-1), 1e-12)
    return (ordered * higher).sum(axis=-1) / second


def _relative(weight: Floats) -> Floats:
    mean = weight.mean(axis=-1, keepdims=True)
    return weight / np.where(mean > 0, mean, np.nan)
