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

#: A site is cut by age into at most so many parts, of this many rows or more.
_MOST_PARTS, _PART_ROWS = 3, 20
#: The departures that matter. They are twice those of the chart, which serves every site.
_LEAST_SHIFT, _LEAST_LOG_RATIO, _LEAST_SKEWNESS = 0.2, 0.2, 0.06


class _Test(NamedTuple):
    """A cell, the `least` excess that matters, and what the z-scores do if it fails."""

    cell: Cell
    least: float
    fault: str


def sites(spec: Specification, column: str, data: Replicates) -> Verdict:
    """Test the mean, size and skewness of the z-scores in each site, and how they change with age.

    The fit gives a site a shift and a scale, so it is mostly other differences that remain.
    """
    groups, tests = level_groups(data.table, column), []
    for site, rows in list(groups.items()):
        if spec.time and (count := min(len(rows) // _PART_ROWS, _MOST_PARTS)) > 1:
            times = data.table[spec.time].to_numpy()[rows]
            parts = bins(times, spec.time, count)
            groups |= {f"{site}, {ages}": rows[part] for ages, part in parts.items()}
            cell = Cell(site, rows, data.apply(location, data.z[:, rows] * _slope(times), rows))
            fault = f"change by {cell.excess:+.1f} from the least {spec.time} to the greatest"
            tests.append(_Test(cell, 2 * _LEAST_SHIFT, fault))
    for cell in data.cells(location, groups):
        tests.append(_Test(cell, _LEAST_SHIFT, f"average {cell.excess:+.2f}"))
    for cell in data.cells(log_size, groups):
        fault = f"spread {np.exp(cell.excess):.2g} times as widely as they should"
        tests.append(_Test(cell, _LEAST_LOG_RATIO, fault))
    for cell in data.cells(l_skewness, groups):
        fault = f"are skewed to the {'right' if cell.excess > 0 else 'left'}"
        tests.append(_Test(cell, _LEAST_SKEWNESS, fault))
    if not tests:
        return Verdict(True, 1.0, f"No {column} has enough rows to be tested.")
    least = np.array([each.least for each in tests])
    p_value, worst = most_unusual([each.cell for each in tests], least, ALPHA)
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
    """Return the factors that make a mean of scores their slope in the share of earlier rows."""
    return 12 * ((pd.Series(times).rank().to_numpy() - 0.5) / len(times) - 0.5)
