"""Whether another scale of the response would remove its skewness."""

import numpy as np

from bayes_srgca.checks.replicates import Replicates, centre
from bayes_srgca.checks.statistics import Cell, l_skewness
from bayes_srgca.core.rows import RowValues
from bayes_srgca.design.response import Response
from bayes_srgca.reference.state import State

_NONE_HELPS = "No other scale of the response removes it."


def transform_advice(state: State, data: Replicates, cell: Cell) -> str:
    """Name the scale on which the rows of `cell` are least skewed, if it halves their skewness.

    Nothing is refitted. The fitted curve and its SD are carried to each scale, the SD by the
    slope of the transform, and the rows are standardised there.
    """
    response, fitted = state.spec.response, data.fitted
    middle = (fitted.conditional if cell.own_curve else fitted.marginal)[cell.rows]
    table, sd = data.table.iloc[cell.rows], fitted.sigma[cell.rows]
    if not cell.own_curve:
        sd = np.hypot(sd, RowValues(data.design, centre(state)).between[0, cell.rows])
    sd, middle = sd * response.inverse_slope(middle), response.inverse(middle)
    # A straight mean can dip below zero at one end, though every measurement is positive.
    usable = middle > 0
    if (data.table[response.column] <= 0).any() or usable.mean() < 0.5:
        return f"A log needs positive values. {_NONE_HELPS}"
    table, sd = table[usable], sd[usable]
    skewness, own = {}, "log" if response.transform.startswith("log") else response.transform
    for name in ("identity", "sqrt", "log"):
        other = Response(response.column, transform=name)
        curve = other.to_model(middle[usable])
        standardised = (
            (other.to_model(table[response.column].to_numpy()) - curve)
            * other.inverse_slope(curve)
            / sd
        )
        if name != own:
            skewness[other] = abs(float(l_skewness(standardised)))
    best = min(skewness, key=skewness.__getitem__)
    if skewness[best] > abs(cell.excess) / 2:
        return _NONE_HELPS
    return f"Modelling {best.label} would help: it removes most of the skewness."
