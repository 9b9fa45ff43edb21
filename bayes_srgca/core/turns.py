"""Coordinates in which the shapes with a turn are bounds; see `splines.turns`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import minimise_quadratic
from bayes_srgca.splines.turns import Turn


def from_steps(xp: Any, turns: Sequence[Turn], steps: Any, size: int) -> Any:
    """Return the coefficients with these `size` steps; any outside the `turns` are as given."""
    parts, order = [steps], np.arange(size)
    for turn in turns:
        left, right = (each @ steps[turn.places] for each in turn.sums)
        parts.append(np.linalg.inv(turn.sequence) @ xp.minimum(left, right))
        order[turn.places] = np.arange(size, size := size + len(turn.places))
    return xp.concatenate(parts)[order]


def to_steps(
    turns: Sequence[Turn], lower: Floats, point: Floats, root: Floats, axes: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the linear map to the steps at the splits nearest to `point`, and the steps' bounds.

    Distance is that of the covariance rootᵀ·root. The coefficients are ``axes @ point``, where
    `axes` is triangular but for the order of its rows; `lower` bounds `point`.
    """
    matrix, bounds = np.eye(len(point)), lower.copy()
    axes = matrix.copy() if axes is None else axes
    for turn in turns:
        rows = axes[turn.places]
        at = (rows != 0).argmax(axis=1)
        bounds[at[turn.inner]] = 0.0
        matrix[at] = _nearest_split(turn, bounds[at], rows @ point, root @ rows.T) @ rows
    return matrix, bounds


def _nearest_split(turn: Turn, lower: Floats, point: Floats, root: Floats) -> Floats:
    """Return the best of `Turn.to_steps`, by the dual problem of each."""
    bounded = np.isfinite(lower)
    rows = turn.to_steps[:, bounded]
    room, spread = rows @ point - lower[bounded], rows @ (root.T @ root)
    # A split is at least as far away as the worst of its bounds alone, which rules out most.
    least = (np.minimum(room, 0) ** 2 / (spread * rows).sum(axis=2)).max(axis=1, initial=0.0)
    distances = np.full(len(rows), np.inf)
    for split in np.argsort(least, kind="stable"):
        if least[split] < distances.min():
            cov, multipliers = spread[split] @ rows[split].T, np.zeros(bounded.sum())
            minimise_quadratic(cov, room[split].copy(), 0 * multipliers, multipliers)
            distances[split] = multipliers @ cov @ multipliers
    return turn.to_steps[distances.argmin()]
