"""The share of measurements below each quantile of a published reference."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca.checks.groups import bins
from bayes_srgca.design.columns import as_frame, get_column, read_categories
from bayes_srgca.errors import DataWarning, InputError, warn
from bayes_srgca.lms.published import Published
from bayes_srgca.results.probs import Probs, read_probs


def published_calibration(
    table: Published, new: Any, probs: Probs, groups: Any, level: float, subject: str | None
) -> pd.DataFrame:
    """Return the table that `LmsTable.calibration` describes."""
    from scipy.stats import binom

    frame, shares = as_frame(new, "new"), read_probs(probs)
    places, z = table.checked_scores(frame)
    ids = np.arange(len(z))
    if subject is not None:
        ids = read_categories(get_column(frame, subject)).codes
    kept = ~np.isnan(z) & (ids >= 0)
    if not kept.any():
        raise InputError(f"new has no complete row within {table.name}.")
    if not kept.all():
        warn(f"Left out {(~kept).sum():,} rows with no score or no subject.", DataWarning)
    z, ids, tail = z[kept], ids[kept], (1 - level) / 2
    parts = []
    for name, rows in (bins(places.times[kept], table.time, groups) | {"all": ...}).items():
        scores, visits = np.sort(z[rows]), np.bincount(ids[rows])
        # If a subject's visits all fell on one side, they would count as this many rows.
        count = round(len(scores) ** 2 / float(visits @ visits))
        lower, upper = binom.ppf([[tail], [1 - tail]], count, shares) / count
        share = np.searchsorted(scores, ndtri(shares)) / len(scores)
        columns = {"group": name, "rows": len(scores), "prob": shares, "share": share}
        columns |= {"expected_lower": lower, "expected_upper": upper}
        parts.append(pd.DataFrame(columns | {"outside": (share < lower) | (share > upper)}))
    return pd.concat(parts, ignore_index=True)
