"""The layout of result tables: the input's columns, then ours."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_srgca._types import Floats, Ints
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


def band_table(frame: pd.DataFrame, bands: Floats, **inner: Any) -> pd.DataFrame:
    """Lay out `bands` (rows, 4); or (rows, k, 4), given one `inner` column of k values."""
    keys = {}
    for name, values in inner.items():
        keys[name] = np.tile(values, len(frame))
        frame = frame.iloc[np.repeat(np.arange(len(frame)), len(values))].reset_index(drop=True)
    return beside(frame, keys | dict(zip(COLUMNS, bands.reshape(-1, 4).T, strict=True)))


def score_table(frame: pd.DataFrame, bands: Floats) -> pd.DataFrame:
    """Lay out z-scores (rows, 4), and the centiles that follow from them."""
    z, se, lower, upper = bands.T
    scores = {"z": z, "z_se": se, "z_lower": lower, "z_upper": upper}
    centiles = {"centile": z, "centile_lower": lower, "centile_upper": upper}
    for name, each in centiles.items():
        scores[name] = each if np.isnan(each).all() else 100 * ndtr(each)
    return beside(frame, scores)
