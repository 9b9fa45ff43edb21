"""The distribution of y, given the model's values at each row.

Those are a dict of vectors in the design's order: ``median`` and ``sigma``; ``offset``, the latent
z·b; ``loading_k``, the columns of ZR for effects that are integrated out; a family's ``total_sd``
and curves; and a process's ``lag``, in ranges, and ``signal``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.serial import Serial, stacked, whitened
from bayes_srgca.engines.bayes import subjects
from bayes_srgca.engines.bayes.coordinates import Tensor
from bayes_srgca.engines.bayes.variables import normal_log_density

Rows = Mapping[str, Tensor]


def independent(design: Design, rows: Rows) -> bool:
    """Return whether each row has a density of its own."""
    return design.process is None and not _loadings(rows)


def log_likelihood(xp: Any, design: Design, y: Tensor, rows: Rows) -> Tensor:
    """Return the log-density of each row if they are `independent`, and else their sum."""
    sigma, family = rows["sigma"], design.family
    if family.shapes:
        residual, log_slope = family.warp(xp, y, rows["median"], rows["total_sd"], rows)
    else:
        residual, log_slope = y - rows["median"], 0.0
    if "offset" in rows:
        residual = residual - rows["offset"]
    columns, log_sd = [each / sigma for each in (residual, *_loadings(rows))], xp.log(sigma)
    if design.process is not None:
        entries = design.process.transition(xp, rows["lag"])
        later = 1.0 - design.first
        flat = xp.stack([entry * later for row in entries for entry in row], axis=1)
        transition = flat.reshape((-1, len(entries), len(entries)))
        signal = rows["signal"] if "signal" in rows else np.ones(len(later))
        white, sd = xp.whiten(transition, signal, xp.stack(columns, axis=1))
        columns, log_sd = [white[:, k] for k in range(len(columns))], log_sd + xp.log(sd)
    terms = normal_log_density(xp, columns[0], log_sd) + log_slope
    if independent(design, rows):
        return terms
    if len(columns) == 1:
        return terms.sum()
    return terms.sum() + subjects.integrated(xp, columns[0], columns[1:], design.subject).sum()


def draw(design: Design, rows: Mapping[str, Floats], rng: np.random.Generator) -> Floats:
    """Draw y."""
    noise = rng.standard_normal(rows["median"].shape)
    if design.process is not None:
        transition = stacked(design.process.transition(np, rows["lag"]), design.first)
        serial = Serial(transition, rows.get("signal", np.ones(len(noise))))
        noise = whitened(serial, noise[:, None], inverse=True)[0][:, 0]
    residual = rows.get("offset", 0.0) + rows["sigma"] * noise
    for loading in _loadings(rows):
        residual += loading * rng.standard_normal(design.n_subjects)[design.subject]
    if not design.family.shapes:
        return rows["median"] + residual
    return design.family.unwarp(np, residual, rows["median"], rows["total_sd"], rows)


def _loadings(rows: Rows) -> list[Tensor]:
    return [values for name, values in rows.items() if name.startswith("loading")]
