"""Whether another scale of the response would remove its skewness."""

import numpy as np

from bayes_srgca.checks.replicates import Replicates, point_estimate
from bayes_srgca.checks.statistics import Cell, l_skewness
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.scale import LOGS
from bayes_srgca.design.response import Response
from bayes_srgca.results.state import State

#: Each scale has a shorter right tail, and a longer left one, than the one before it.
_LADDER = ("identity", "sqrt", "log")
#: A scale is advised if at most this share of the skewness remains, as the advice says "most".
_MAX_SKEWNESS_LEFT = 0.5
#: The scales are compared only if the fitted curve is positive for most rows.
_MIN_USABLE_SHARE = 0.5
_NONE_HELPS = "No other scale of the response removes it."


def transform_advice(state: State, data: Replicates, cell: Cell) -> str:
    """Name the scale on which the rows of `cell` are least skewed, if it halves their skewness.

    Nothing is refitted. The fitted curve and its SD are carried to each scale, the SD by the
    slope of the transform, and the rows are standardised there. Censored rows have no value to
    carry, so with those there is no advice.
    """
    response, fitted, seen = state.spec.response, data.fitted, data.design.observations[cell.rows]
    if seen.censored.any() or response.transform == "logit":
        return ""
    current = "log" if response.transform in LOGS else response.transform
    place = _LADDER.index(current)
    candidates = _LADDER[place + 1 :] if cell.excess > 0 else _LADDER[:place]
    if not candidates:
        return _NONE_HELPS
    middle = (fitted.conditional if cell.of_residuals else fitted.marginal)[cell.rows]
    values, sd = data.table[response.column].to_numpy()[cell.rows], fitted.sigma[cell.rows]
    if not cell.of_residuals:
        sd = np.hypot(sd, RowValues(data.design, point_estimate(state)).between[0, cell.rows])
    sd, middle = sd * response.inverse_slope(middle), response.inverse(middle)
    # A straight mean can dip below zero at one end, though every measurement is positive.
    usable = (middle > 0) & (sd > 0)
    if (data.table[response.column] <= 0).any() or usable.mean() < _MIN_USABLE_SHARE:
        return "A log needs positive values." if "log" in candidates else ""
    skewness = {}
    for name in candidates:
        other = Response(response.column, transform=name)
        curve = other.to_model(middle[usable])
        scores = (other.to_model(values[usable]) - curve) * other.inverse_slope(curve) / sd[usable]
        skewness[other] = abs(float(l_skewness(scores, seen[np.flatnonzero(usable)].weight)))
    best = min(skewness, key=skewness.__getitem__)
    if skewness[best] > _MAX_SKEWNESS_LEFT * abs(cell.excess):
        return _NONE_HELPS
    return f"Modelling {best.label} would help: it removes most of the skewness."
