"""Centiles that leave the sign of all the data, as a negative weight does."""

import numpy as np
from scipy.special import ndtri

from bayes_srgca._types import Floats
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.errors import FitWarning, warn
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.state import State

_OUTER = 0.03  # the outer centile of a default chart
#: To bound the time, a sample of rows is screened, and only the lowest get their exact centile.
_MAX_ROWS, _CANDIDATES = 20_000, 20
#: The screen looks this much further out, as it takes σ at the median.
_MARGIN = 1.25
_LEAD = "A centile leaves the sign of the data"


def sign_record(values: Floats) -> dict[str, int]:
    """Return the ``sign`` that the values share, or 0, and whether any of them are ``zeros``."""
    return {"sign": int(values.min() >= 0) - int(values.max() <= 0), "zeros": not values.all()}


def sign_problems(spec: Specification, rows: Rows, draw: Draws) -> list[str]:
    """Return a message if, at a fitted row, the 3rd or 97th centile has the wrong sign."""
    response, count = spec.response, len(rows.table)
    sign, zeros = sign_record(rows.table[response.column].to_numpy()).values()
    if not sign or _is_bounded(spec, sign):
        return []
    chosen = np.arange(0, count, -(-count // _MAX_ROWS))
    z = sign * ndtri(np.array([_OUTER]))
    # The closed form finds the candidates, so that few rows need an integral, and most fits none.
    values = RowValues(rows.design.take_rows(chosen), draw)
    approximate = sign * response.inverse(values.unwarp(_MARGIN * z * values.total_sd)[0])
    chosen = np.sort(chosen[np.argsort(approximate)[: min(_CANDIDATES, (approximate < 0).sum())]])
    if not len(chosen):
        return []
    found = response.inverse(Reference(rows.design.take_rows(chosen), draw).quantiles(z).ravel())
    if not (sign * found < 0).any():
        return []
    worst = int(np.nanargmin(sign * found))
    where = (
        f" near {spec.time} {rows.table[spec.time].iloc[chosen[worst]]:.3g}" if spec.time else ""
    )
    prob = _OUTER if sign > 0 else 1 - _OUTER
    return [_message(spec, sign, prob, f"{found[worst]:.3g}{where}", zeros)]


def warn_of_sign(state: State, estimates: Floats, probs: Floats) -> None:
    """Warn if quantiles (rows, probs) leave the data's sign, unless the fit has said so already."""
    sign = state.info.get("sign", 0)
    if _is_bounded(state.spec, sign):
        return
    if (sign * estimates < 0).any() and not any(_LEAD in each for each in state.warnings):
        row, column = np.unravel_index(np.nanargmin(sign * estimates), estimates.shape)
        value = f"{estimates[row, column]:.3g}"
        warn(_message(state.spec, sign, probs[column], value, state.info["zeros"]), FitWarning)


def _is_bounded(spec: Specification, sign: int) -> bool:
    """Whether ``bounds`` says how far values can go towards the other sign."""
    return bool(np.isfinite(spec.response.bounds[sign < 0]))


def _message(spec: Specification, sign: int, prob: float, value: str, zeros: int) -> str:
    name = spec.response.column
    if sign < 0:
        remedy = f"Change the sign of {name!r}, and model its {'square root' if zeros else 'log'}."
    elif zeros:
        remedy = f"Model sqrt({name}), which allows zeros and keeps every centile at or above zero."
    else:
        # Box-Cox loses its outer centiles where a constant σ is large beside the median.
        varying = " with sigma=\"s(marginal_mean, 'increasing')\"" * (spec.sigma.index == "none")
        remedy = f"Model log({name}), or use family='lms'{varying}: both keep centiles above zero."
    if zeros:
        remedy += f" If zero is a limit, give bounds={'(0, None)' if sign > 0 else '(None, 0)'}."
    return (
        f"{_LEAD}: no value of {name!r} is {'negative' if sign > 0 else 'positive'}, but the "
        f"{100 * prob:g}% centile reaches {value}. {remedy}"
    )
