"""Statistics of scores, and a Monte Carlo test of the most unusual among many of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.checks.groups import Groups

#: The level of each check. There are at most nine, so a sound model fails at most 5 times in 100.
ALPHA = 0.05 / 9
#: A smaller group says next to nothing of a spread or a shape.
_LEAST_ROWS = 8

#: From scores (..., rows) to one number for each data set.
Statistic = Callable[[Floats], Floats]


class Cell(NamedTuple):
    """One statistic of one group of rows, for the data and then for each simulation."""

    where: str
    rows: Ints
    values: Floats
    own_curve: bool = False  # whether the scores are residuals about the subjects' own curves

    @property
    def excess(self) -> float:
        """The data's value less the mean of the simulated ones."""
        return float(self.values[0] - self.values[1:].mean())


def cells(
    statistic: Statistic, scores: Floats, groups: Groups, own_curve: bool = False
) -> list[Cell]:
    """Apply `statistic` to each group that has enough rows."""
    return [
        Cell(where, rows, statistic(scores[:, rows]), own_curve)
        for where, rows in groups.items()
        if len(rows) >= _LEAST_ROWS
    ]


def most_unusual(found: list[Cell], least: float, alpha: float) -> tuple[float, Cell | None]:
    """Return the p-value of the largest standardised departure, and the cell to blame, if any.

    The largest departure of the data is ranked among the largest of each simulation, which allows
    for the number of cells and for their overlap. A cell is to blame only if it alone would give
    a p-value of `alpha` or less, and its `excess` is at least `least` in size. The reference's
    z-scores are blamed before residuals, as they bear on the chart itself.
    """
    values = np.array([cell.values for cell in found])
    gaps = np.abs(values - values.mean(axis=1, keepdims=True))
    departures = gaps / np.maximum(values.std(axis=1, keepdims=True), 1e-12)
    p_values = (departures.max(axis=0) >= departures[:, :1]).mean(axis=1)
    for at in np.lexsort((-departures[:, 0], [cell.own_curve for cell in found])):
        if p_values[at] <= alpha and abs(found[at].excess) >= least:
            return float(p_values.min()), found[at]
    return float(p_values.min()), None


def location(scores: Floats) -> Floats:
    """Return the mean."""
    return scores.mean(axis=-1)


def log_size(scores: Floats) -> Floats:
    """Return the log of the mean absolute score, which a few outliers do not rule."""
    return np.log(np.maximum(np.abs(scores).mean(axis=-1), 1e-12))


def l_skewness(scores: Floats) -> Floats:
    """Return the ratio of the third to the second L-moment: 0 for a normal distribution."""
    return _l_ratio(scores, 3)


def l_kurtosis(scores: Floats) -> Floats:
    """Return the ratio of the fourth to the second L-moment: 0.1226 for a normal distribution."""
    return _l_ratio(scores, 4)


def _l_ratio(scores: Floats, order: int) -> Floats:
    # SciPy's lmoment loops over the data sets in Python; these are its weights on sorted values.
    count = scores.shape[-1]
    rank = np.arange(count)
    b1, b2, b3 = np.cumprod([(rank - k) / (count - 1 - k) for k in range(3)], axis=0)
    weights = 6 * b2 - 6 * b1 + 1 if order == 3 else 20 * b3 - 30 * b2 + 12 * b1 - 1
    ordered = np.sort(scores, axis=-1)
    return ordered @ weights / np.maximum(ordered @ (2 * b1 - 1), 1e-12)
