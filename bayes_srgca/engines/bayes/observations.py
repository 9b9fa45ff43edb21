"""The log-likelihood in the sampler and in PyMC, given the model's values at each row.

Those are a dict of vectors in the design's order, with the names of `core.density`. Besides, it may
hold a survey's ``weight``, a process's ``lag``, and ``loading_k``, the columns of ZR for effects
that are integrated out. Intervals under a process come with their held stand-ins.
"""

from typing import Any

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.density import Rows
from bayes_srgca.core.families import Family
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues
from bayes_srgca.engines.bayes import subjects
from bayes_srgca.engines.bayes.coordinates import Tensor


def data_rows(design: Design) -> dict[str, Tensor]:
    """Return what was observed."""
    weight = design.observations.weight
    return design.observations.data | ({} if weight is None else {"weight": weight})


def independent(design: Design, rows: Rows) -> bool:
    """Return whether the rows are independent, given the values in `rows`."""
    return design.process is None and not loadings(rows)


def row_log_likelihood(xp: Any, family: Family, rows: Rows) -> Tensor:
    """Return the term of each of some `independent` rows."""
    terms = density.log_density(xp, {**rows, **density.residuals(xp, family, rows)})
    return terms * rows["weight"] if "weight" in rows else terms


def log_likelihood(xp: Any, design: Design, rows: Rows) -> Tensor:
    """Return the term of each row if they are `independent`, and else their sum."""
    if independent(design, rows):
        return row_log_likelihood(xp, design.family, rows)
    if "stand_in" in rows:
        residual, log_slope = _stand_ins(xp, design.family, rows)
        rows = {**rows, "noise": rows["stand_in_noise"]}
    else:
        residual, log_slope = density.warp(xp, design.family, rows["y"], rows)
    if "offset" in rows:
        residual = residual - rows["offset"]
    parts = density.error_parts(xp, rows)
    sigma, effects = parts["sigma"], loadings(rows) + density.lasting_loadings(parts)
    columns, log_sd = [each / sigma for each in (residual, *effects)], xp.log(sigma)
    if design.process is not None:
        entries = design.process.transition(xp, rows["lag"])
        later = 1.0 - design.first
        flat = xp.stack([entry * later for row in entries for entry in row], axis=1)
        transition = flat.reshape((-1, len(entries), len(entries)))
        signal = parts.get("signal", np.ones(len(later)))
        white, sd = xp.whiten(transition, signal, xp.stack(columns, axis=1))
        columns, log_sd = [white[:, k] for k in range(len(columns))], log_sd + xp.log(sd)
    weight = rows.get("weight", np.ones(len(design.y)))
    terms = density.normal_log_density(xp, columns[0], log_sd) + log_slope
    total = weight @ terms if "weight" in rows else terms.sum()
    if len(columns) == 1:
        return total
    added = subjects.integrated(xp, columns[0], columns[1:], design.subject)
    return total + weight[design.first] @ added


def held_stand_ins(values: RowValues) -> dict[str, Floats]:
    """Return the normal stand-ins at one draw, and their cavities, about each interval's middle."""
    normal, observations = stand_ins(values), values.design.observations
    assert normal.noise is not None and normal.cavity is not None
    ends = density.residuals(np, values.design.family, values.margin() | observations.data)
    middle, (mean, sd), noise = _middle(ends)[0], normal.cavity, normal.noise[0]
    total = np.sqrt(sd[0] ** 2 + noise)
    overlap = density.normal_log_density(np, (normal.residual - mean)[0] / total, np.log(total))
    return {
        "stand_in": normal.residual[0] - middle,
        "stand_in_noise": noise,
        "cavity": np.where(observations.exact, 0.0, mean[0] - middle),
        "cavity_sd": sd[0],
        "overlap": overlap,
    }


def _stand_ins(xp: Any, family: Family, rows: Rows) -> tuple[Tensor, Tensor]:
    """Return each row's normal residual, and the term that turns its density into the row's.

    The stand-ins move with their intervals, but are not propagated anew. Expectation propagation is
    stationary in them, so where they were held the value and the gradient are its own.
    """
    ends = density.residuals(xp, family, rows)
    middle = _middle(ends)
    given = {**rows, **ends, "offset": middle + rows["cavity"], "sigma": rows["cavity_sd"]}
    interval = density.log_density(xp, given) - rows["overlap"]
    return middle + rows["stand_in"], xp.where(rows["exact"] > 0, ends["log_slope"], interval)


def _middle(ends: Rows) -> Tensor:
    return (ends["residual"] + ends.get("upper", ends["residual"])) / 2


def loadings(rows: Rows) -> list[Tensor]:
    """Return the random effects' loadings among `rows`."""
    return [values for name, values in rows.items() if name.startswith("loading")]
