"""How much a posterior's quantile curves owe to its priors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca.checks.comparison import MIN_SHIFT, curve_rows, places, population_sd
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.tables import Tables

#: The priors' scales are halved and doubled, as another analyst might have chosen them.
_SCALES = (0.5, 2.0)
#: At a bulk ESS of 400, two runs' medians differ by 0.09 SEs from Monte Carlo error alone.
_MAX_SES = 0.5


def check_priors(
    fit: Tables, resample: Callable[[float], Tables], new: Any, probs: Probs
) -> pd.DataFrame:
    """Return the largest move of each quantile curve when the priors' scales change."""
    frame, shares = curve_rows(fit.spec, new), read_probs(probs)
    sd, where = population_sd(fit.state, frame), places(frame)
    base, shape = fit.quantiles(frame, shares), (len(frame), len(shares))
    rows = []
    for scale in _SCALES:
        other = resample(scale)
        shifts = other.quantiles(frame, shares)["estimate"] - base["estimate"]
        in_ses = (shifts / base["se"]).fillna(0.0).to_numpy().reshape(shape).T
        for share, shift, ses in zip(
            shares, shifts.to_numpy().reshape(shape).T, in_ses, strict=True
        ):
            sensitive = (np.abs(ses) > _MAX_SES) & (np.abs(shift) > MIN_SHIFT * sd)
            at = np.lexsort((np.abs(shift) / sd, sensitive))[-1]
            rows.append(
                {
                    "prior_scale": scale,
                    "prob": share,
                    "where": where[at],
                    "shift": shift[at],
                    "shift_sds": shift[at] / sd[at],
                    "shift_ses": ses[at],
                    "sensitive": sensitive[at],
                    "converged": other.state.info["converged"],
                }
            )
    return pd.DataFrame(rows)
