"""The table of the error SD."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.design.columns import as_frame, get_column, read_numbers
from bayes_srgca.errors import DataWarning, InputError, warn
from bayes_srgca.results.blocks import check_table_size, row_blocks, run_blocks
from bayes_srgca.results.state import State
from bayes_srgca.results.tidy import band_table, spread_out

_SIGMA_POINTS = 101


def _of_terms(state: State, at: Any, level: float) -> pd.DataFrame:
    """Return a σ of several terms at rows; times stand for each group's typical rows there."""
    spec, bands = state.spec, state.bands(level)
    if at is not None and np.ndim(at) < 2 and not isinstance(at, dict):
        if spec.time is None or spec.sigma.label not in ("", spec.time) or not spec.extent.groups:
            raise InputError("This σ has several terms. Give at= rows with the model's predictors.")
        times = read_numbers(pd.Series(np.atleast_1d(at), name="at"))
        at = pd.concat(
            [spec.extent.rows_at(k, times) for k in range(len(spec.extent.groups))],
            ignore_index=True,
        )
    frame, rows = state.read(at, typical=True)
    curve, theta = rows.design.curves["theta"], state.stacked.theta
    blocks = row_blocks(max(len(rows.table), 1), len(theta))
    values = run_blocks(lambda part: bands(curve.take_rows(part)(theta)), blocks, "σ")
    return band_table(frame, spread_out(values, rows.positions, len(frame)))


def sigma_table(state: State, at: Any, level: float) -> pd.DataFrame:
    """Return σ at the values `at` of its index, or on a grid over its boundary."""
    term, bands = state.spec.sigma, state.bands(level)
    if term.terms.width:
        return _of_terms(state, at, level)
    name = term.label or "index"
    low, high = term.basis.knots.boundary
    if at is None:
        at = np.linspace(low, high, _SIGMA_POINTS) if term.label else [0.0]
    if np.ndim(at) == 2 or isinstance(at, dict):
        at = get_column(as_frame(at, "at"), name)
    values = read_numbers(pd.Series(np.atleast_1d(at), name="at"))
    check_table_size(len(values) * term.basis.levels)
    if term.label and ((values < low) | (values > high)).any():
        warn(
            f"Some values lie outside σ's boundary, {low:g} to {high:g}. σ is taken to be "
            "constant beyond it.",
            DataWarning,
        )
    theta, levels = state.stacked.theta, term.basis.levels

    def work(part: slice) -> Floats:
        index, count = values[part].repeat(levels), len(values[part])
        sigma = sigma_draws(term.basis, theta, index, np.tile(np.arange(levels), count))
        return bands(sigma.reshape(len(theta), count, levels))

    blocks = row_blocks(max(len(values), 1), len(theta) * levels)
    inner = {term.by.column: pd.Series(term.by.levels)} if term.by else {}
    return band_table(pd.DataFrame({name: values}), run_blocks(work, blocks, "σ"), **inner)
