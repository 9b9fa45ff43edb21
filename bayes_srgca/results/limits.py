"""What a table says of limits: which rows are censored, and which curves lie beyond a limit."""

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.design.censoring import side_words
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.results.tidy import beside, spread_out


def with_row_sides(table: pd.DataFrame, spec: Specification, rows: Rows) -> pd.DataFrame:
    """Add ``censored`` to a table of `rows`, if the model or the rows have a limit or a bound."""
    observations = rows.design.observations
    if not (spec.response.flags in rows.table or spec.response.bounded):
        return table
    side = spread_out(observations.censored, rows.positions, len(table))
    return beside(table, {"censored": side_words(side)})


def with_curve_sides(table: pd.DataFrame, spec: Specification) -> pd.DataFrame:
    """Add ``censored`` to a table of curves, if the fitted rows had a limit.

    It marks the estimates beyond that limit, which rest on the family alone.
    """
    if not np.isfinite(spec.response.limits).any():
        return table
    return beside(
        table, {"censored": side_words(beyond_limits(spec, table["estimate"].to_numpy()))}
    )


def beyond_limits(spec: Specification, values: Floats) -> Floats:
    """Return −1 for a value below the limits of the fitted rows, 1 for one above, and else 0."""
    low, high = spec.response.limits
    return np.where(np.isnan(values), np.nan, 1.0 * (values > high) - (values < low))
