"""The table of simulated responses."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca.core.simulate import simulate_response
from bayes_srgca.design.columns import as_frame, column_names
from bayes_srgca.errors import check_count, check_seed
from bayes_srgca.results.blocks import MAX_TABLE_ROWS
from bayes_srgca.results.state import State
from bayes_srgca.results.tidy import beside, spread_out


def simulated_table(state: State, new: Any, seed: int | None, n: int) -> pd.DataFrame:
    """Return `n` copies of the rows, each with a response from one draw of the parameters."""
    n = check_count("n", n, 1, MAX_TABLE_ROWS)
    frame = as_frame(state.fitted_data if new is None else new, "new")
    frame, rows = state.read(frame, n, grouped=state.spec.subject in column_names(frame))
    rng = np.random.default_rng(check_seed(seed))
    values = np.empty((len(rows.positions), n))
    for replicate, draw in enumerate(rng.integers(len(state.draws), size=n)):
        values[:, replicate] = simulate_response(rows.design, state.draws[draw : draw + 1], rng)
    response, name = state.spec.response, state.spec.response.column
    values = spread_out(response.rounded(response.inverse(values)), rows.positions, len(frame))
    frame = frame.loc[:, [each not in (name, response.censored) for each in column_names(frame)]]
    if n > 1:
        copies = frame.iloc[np.tile(np.arange(len(frame)), n)].reset_index(drop=True)
        frame = beside(copies, {"replicate": np.arange(n).repeat(len(frame))})
    return beside(frame, {name: values.T.ravel()})
