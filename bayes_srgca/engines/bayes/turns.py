"""The sampler's coordinates for a curve whose shape has a turn.

The prior is that of the weaker shape, restricted to the curves with the turn. The coordinates
give the curve's steps, which reach every place of the turn; they are whitened at the likeliest.
"""

from typing import Any

import numpy as np

from bayes_srgca._types import Floats
from bayes_srgca.core.algebra import inverse_root
from bayes_srgca.core.turns import from_steps, to_steps
from bayes_srgca.engines.bayes.coordinates import Coordinates, LearntScales, Quadratic, Tensor
from bayes_srgca.splines.turns import Turn


class Turning(Coordinates):
    """`Coordinates` for coefficients that have `turns` as well; `bounds` are the steps'."""

    def __init__(
        self,
        turns: tuple[Turn, ...],
        parts: list[Quadratic],
        lower: Floats,
        learnt: LearntScales,
        bend: float = 0.0,
    ) -> None:
        self.turns, size = turns, len(lower)
        rows, target = np.hsplit(
            np.vstack([p.about(0 * p.centre)[:, : size + 1] for p in parts]), [size]
        )
        smooth = (np.exp(-learnt.start)[:, None] * learnt.rows)[~learnt.half_normal]
        root = inverse_root(rows.T @ rows + smooth.T @ smooth)
        matrix, self.bounds = to_steps(turns, lower, root @ (target[:, 0] @ rows) @ root, root)
        inverse, self._log_det = np.linalg.inv(matrix), -np.linalg.slogdet(matrix)[1]
        moved = [p._replace(rows=p.rows @ inverse, centre=matrix @ p.centre) for p in parts]
        super().__init__(moved, self.bounds, learnt._replace(rows=learnt.rows @ inverse), bend)
        weaker = Coordinates(parts, lower, learnt, bend)
        self.means, self.sds = weaker.means, weaker.sds

    def values(self, xp: Any, u: Tensor, given: Tensor | None) -> tuple[Tensor, Tensor]:
        steps, log_det = super().values(xp, u, given)
        return from_steps(xp, self.turns, steps, len(self.bounds)), log_det + self._log_det
