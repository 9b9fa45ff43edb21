"""`core.density` for the sampler and PyMC: its integral, as formulas on a subject's sums."""

from functools import partial
from typing import Any

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core import density, propagation
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.rows import RowValues
from bayes_srgca.engines.bayes import subjects
from bayes_srgca.engines.bayes.coordinates import Tensor


def log_likelihood(xp: Any, design: Design, rows: density.Rows) -> Tensor:
    """Return each row's term, given the model's values and the data as vectors."""
    parts = density.parts_of(xp, design.family, rows)
    return density.log_likelihood(xp, parts, partial(_integral, xp, design))


def _integral(xp: Any, design: Design, parts: density.Rows) -> Tensor:
    residual, sigma = parts["residual"], parts["sigma"]
    if "offset" in parts:  # PyMC 5 would make 0/σ of a zero here, and rewrite that for ever
        residual = residual - parts["offset"]
    columns = [each / sigma for each in (residual, *density.loadings(parts).values())]
    log_sd, count = xp.log(sigma), len(design.y)
    if design.process is not None:
        entries, later = design.process.transition(xp, parts["lag"]), 1.0 - design.first
        flat = xp.stack([entry * later for row in entries for entry in row], axis=1)
        transition = flat.reshape((-1, len(entries), len(entries)))
        signal = parts.get("signal", np.ones(count))
        white, sd = xp.whiten(transition, signal, xp.stack(columns, axis=1))
        columns, log_sd = [white[:, k] for k in range(len(columns))], log_sd + xp.log(sd)
    terms = density.normal_log_density(xp, columns[0], log_sd)
    if len(columns) == 1:
        return terms
    added = subjects.integrated(xp, columns[0], columns[1:], design.subject)
    return terms + xp.add_at(added, design.starts[:-1], count)


def held_stand_ins(values: RowValues, normal: propagation.StandIns) -> dict[str, Floats]:
    """Return the normal stand-ins for intervals at one draw."""
    found = propagation.held_stand_ins(values, normal)
    return {name: each[0] for name, each in found.items()}
