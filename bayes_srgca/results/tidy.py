"""The layout of result tables: the input's columns, then ours, then what is censored."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_srgca._types import Floats, Ints
from bayes_srgca.design.censoring import side_words
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.results.bands import COLUMNS


def beside(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Return `frame` with `columns` added. A column of the same name stays, as NAME_input."""
    return with_room_for(frame, columns).assign(**columns)


def with_room_for(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Rename the columns of `frame` that have one of these `names`."""
    renamed = {}
    for name in set(names).intersection(frame.columns):
        renamed[name] = f"{name}_input"
        while renamed[name] in frame.columns:
            renamed[name] += "_"
    return frame.rename(columns=renamed)


def spread_out(values: Floats, positions: Ints, rows: int) -> Floats:
    """Put the results of the complete rows where they stood; the others stay empty."""
    out = np.full((rows, *values.shape[1:]), np.nan)
    out[positions] = values
    return out


def crossed(frame: pd.DataFrame, inner: Mapping[str, Any]) -> pd.DataFrame:
    """Repeat each row of `frame` for each value of the `inner` column, if there is one."""
    for name, values in inner.items():
        rows = frame.iloc[np.arange(len(frame)).repeat(len(values))].reset_index(drop=True)
        frame = beside(rows, {name: np.tile(values, len(frame))})
    return frame


def band_table(frame: pd.DataFrame, bands: Floats, **inner: Any) -> pd.DataFrame:
    """Lay out `bands` (rows, 4); or (rows, k, 4), given one `inner` column of k values."""
    return beside(crossed(frame, inner), dict(zip(COLUMNS, bands.reshape(-1, 4).T, strict=True)))


def score_table(frame: pd.DataFrame, bands: Floats) -> pd.DataFrame:
    """Lay out z-scores (rows, 4), and the centiles that follow from them."""
    z, se, lower, upper = bands.T
    scores = {"z": z, "z_se": se, "z_lower": lower, "z_upper": upper}
    centiles = {"centile": z, "centile_lower": lower, "centile_upper": upper}
    for name, each in centiles.items():
        scores[name] = each if np.isnan(each).all() else 100 * ndtr(each)
    return beside(frame, scores)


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


def is_extreme(z: Any, side: Any, extreme: float) -> Any:
    """Whether scores lie beyond ±`extreme`; a censored one, only if all that it stands for does."""
    return (z < -extreme) & (side != "right") | (z > extreme) & (side != "left")
