"""The check of the scores by site."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.checks.groups import bins, level_groups
from bayes_srgca.checks.replicates import Replicates
from bayes_srgca.checks.statistics import ALPHA, Cell, l_skewness, location, log_size, most_unusual
from bayes_srgca.checks.table import Verdict
from bayes_srgca.design.specification import Specification

#: A site is split into young, middle and old, if that leaves rows enough to show a skew in each.
_MAX_PARTS, _PART_ROWS = 3, 20
#: The smallest effects that fail. They are twice the chart's, as they touch only one site.
_MIN_SHIFT, _MIN_LOG_RATIO, _MIN_SKEWNESS = 0.2, 0.2, 0.06
#: A trend of this size over a site's ages shifts each end by `_MIN_SHIFT`.
_MIN_TREND = 2 * _MIN_SHIFT


class _Test(NamedTuple):
    """A cell, the smallest excess that fails, and what the z-scores do if it fails."""

    cell: Cell
    min_effect: float
    fault: str


def sites(spec: Specification, column: str, data: Replicates) -> Verdict:
    """Test the mean, size and skewness of the z-scores in each site, and how they change with age.

    The fit gives a site a shift and a scale, so it is mostly other differences that remain.
    """
    groups, tests = level_groups(data.table, column), []
    for site, rows in list(groups.items()):
        if spec.time and (count := min(len(rows) // _PART_ROWS, _MAX_PARTS)) > 1:
            times = data.table[spec.time].to_numpy()[rows]
            parts = bins(times, spec.time, count)
            groups |= {f"{site}, {ages}": rows[part] for ages, part in parts.items()}
            cell = Cell(site, rows, data.apply(location, data.z[:, rows] * _slope(times), rows))
            fault = f"change by {cell.excess:+.1f} from the least {spec.time} to the greatest"
            tests.append(_Test(cell, _MIN_TREND, fault))
    for cell in data.cells(location, groups):
        tests.append(_Test(cell, _MIN_SHIFT, f"average {cell.excess:+.2f}"))
    for cell in data.cells(log_size, groups):
        fault = f"spread {np.exp(cell.excess):.2g} times as widely as they should"
        tests.append(_Test(cell, _MIN_LOG_RATIO, fault))
    for cell in data.cells(l_skewness, groups):
        fault = f"are skewed to the {'right' if cell.excess > 0 else 'left'}"
        tests.append(_Test(cell, _MIN_SKEWNESS, fault))
    if not tests:
        return Verdict(True, 1.0, f"No {column} has enough rows to be tested.")
    min_effects = np.array([each.min_effect for each in tests])
    p_value, worst = most_unusual([each.cell for each in tests], min_effects, ALPHA)
    if worst is None:
        return Verdict.of_pass(p_value, "No sign that a site differs beyond its shift and scale.")
    fault = next(each.fault for each in tests if each.cell is worst)
    return Verdict(
        False,
        p_value,
        f"For {worst.where}, z-scores {fault}, after the site's shift and scale. Its scores are "
        "wrong there. See whether its subjects or its method differ; if its method changed, give "
        "each period a site of its own.",
    )


def _slope(times: Floats) -> Floats:
    """Return factors c for which mean(c·z) is the slope of z on the rank of time, scaled to 0-1.

    The 12 is one over the variance of a uniform variable.
    """
    return 12 * ((pd.Series(times).rank().to_numpy() - 0.5) / len(times) - 0.5)
