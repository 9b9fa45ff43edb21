"""The share of the data below each reference quantile."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._progress import progress_bar
from bayes_srgca._types import Floats
from bayes_srgca.checks.groups import age_groups
from bayes_srgca.checks.replicates import SIMULATIONS, centre
from bayes_srgca.core.simulate import simulator
from bayes_srgca.design.columns import as_frame, column_names
from bayes_srgca.errors import DataWarning, InputError, check_seed, warn
from bayes_srgca.reference.blocks import check_table_size
from bayes_srgca.reference.distribution import Reference
from bayes_srgca.reference.probs import Probs, read_probs
from bayes_srgca.reference.state import State


def calibration(
    state: State, new: Any, probs: Probs, groups: Any, level: float, seed: int | None
) -> pd.DataFrame:
    """Return the table that `Inspection.calibration` describes."""
    shares, bands = read_probs(probs), state.bands(level)
    draw, rng = centre(state), np.random.default_rng(check_seed(seed))
    if new is None:
        rows, sources = state.rows, draw
    else:
        # The fit has not seen these rows, so the parameters' own error moves their shares too.
        frame, sources = as_frame(new, "new"), state.draws
        grouped = state.spec.subject in column_names(frame)
        _, rows = state.read(frame, response=True, grouped=grouped)
        if not len(rows.table):
            raise InputError("new has no complete row.")
        if missing := len(frame) - len(rows.table):
            warn(f"Left out {missing:,} rows with missing values.", DataWarning)
    design = rows.design
    check_table_size(len(design.y) * len(shares))
    parts = age_groups(state.spec, rows.table, groups) | {"all": np.arange(len(design.y))}
    quantiles = Reference(design, draw).quantiles(ndtri(shares))[0]

    def below(y: Floats) -> Floats:
        under = y[:, None] < quantiles
        return np.concatenate([under[part].mean(axis=0) for part in parts.values()])

    simulated = []
    prepared = lru_cache(1)(lambda at: simulator(design, sources[at : at + 1]))
    with progress_bar(SIMULATIONS, "Simulating", True) as bar:
        for at in rng.integers(len(sources), size=SIMULATIONS):
            simulated.append(below(prepared(at)(rng)))
            bar.update()
    tail, observed = (1 - bands.level) / 2, below(design.y)
    lower = np.quantile(simulated, tail, axis=0, method="lower")
    upper = np.quantile(simulated, 1 - tail, axis=0, method="higher")
    return pd.DataFrame(
        {
            "group": np.repeat(list(parts), len(shares)),
            "rows": np.repeat([len(part) for part in parts.values()], len(shares)),
            "prob": np.tile(shares, len(parts)),
            "share": observed,
            "expected_lower": lower,
            "expected_upper": upper,
            "outside": (observed < lower) | (observed > upper),
        }
    )
