"""The norm table of a score: each value's centile and z at each age."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import as_frame
from bayes_srgca.errors import InputError
from bayes_srgca.results.blocks import check_table_size
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.state import State

#: Without a bound, the scores run out to this centile and its mirror, and over all fitted rows.
_OUTERMOST = 1e-4


def norm_rows(state: State, new: Any) -> pd.DataFrame:
    """Return each row of `new`, or of a grid of ages, with every score that can be recorded."""
    spec, response = state.spec, state.spec.response
    if not response.step:
        raise InputError("A norm table lists a score's values. Give the model step=, such as 1.")
    frame = spec.extent.table_rows() if new is None else as_frame(new, "new")
    frame = frame.drop(columns=[response.column, response.flags], errors="ignore")
    scores = _scores(state, spec.rows(frame, typical=True).design)
    check_table_size(len(frame) * len(scores))
    rows = frame.iloc[np.arange(len(frame)).repeat(len(scores))].reset_index(drop=True)
    return rows.assign(**{response.column: np.tile(scores, len(frame))})


def _scores(state: State, design: Any) -> Floats:
    response = state.spec.response
    z = ndtri(np.array([_OUTERMOST, 1 - _OUTERMOST]))
    values = response.inverse(
        Reference(design, state.point or state.draws.mean()).quantiles(z)
    ).ravel()
    if state.data is not None:
        values = np.append(values, state.data[response.column])
    values = np.append(values, response.bounds)
    low, high = response.rounded(np.quantile(values[np.isfinite(values)], [0, 1]))
    count = round((high - low) / response.step) + 1
    check_table_size(count)
    scores = response.rounded(np.linspace(low, high, count))
    ends = response.ends(scores, np.zeros(count))
    scores = scores[ends[1] > (0.0 if design.family.positive else -np.inf)]
    return scores if (scores % 1).any() else scores.astype(np.int64)
