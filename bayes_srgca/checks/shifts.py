"""What the checks that move a curve share: a scale for the shift, and words for its place."""

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.checks.replicates import point_estimate
from bayes_srgca.design.columns import as_frame, label
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import InputError
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.state import State

#: A curve that moves by less than this, in SDs of the population, changes no one's centile much.
MIN_SHIFT = 0.1


def curve_rows(spec: Specification, new: object) -> pd.DataFrame:
    """Return the predictors of the complete rows of `new`, or else the default grid."""
    frame = spec.grid() if new is None else as_frame(new, "new")
    frame = spec.curve_columns(frame)
    if not len(frame):
        raise InputError("new has no row with every predictor.")
    return frame.reset_index(drop=True)


def population_sd(state: State, frame: pd.DataFrame) -> Floats:
    """Return half the gap between the curves at z = ±1, in the response's units, for each row."""
    reference = Reference(state.spec.rows(frame, typical=True).design, point_estimate(state))
    low, high = state.spec.response.inverse(reference.quantiles(np.array([-1.0, 1.0]))[0]).T
    return np.maximum((high - low) / 2, np.finfo(float).tiny)


def places(frame: pd.DataFrame) -> list[str]:
    """Name each row by its values, such as ``"Diet 1, Time 21"``."""
    return [
        ", ".join(
            f"{name} {f'{value:.5g}' if isinstance(value, float) else label(value)}"
            for name, value in zip(frame.columns, row, strict=True)
        )
        for row in frame.astype(object).to_numpy()
    ]
