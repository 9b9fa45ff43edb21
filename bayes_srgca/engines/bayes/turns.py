"""The sampler's coordinates for a curve whose shape has a turn.

The prior is that of the weaker shape, restricted to the curves with the turn. The coordinates
give the curve's steps, which reach every place of the turn. They are whitened at the likeliest
split, as if the map from steps to coefficients were linear. At another split the curve departs from
that line, and the rows would hold it to a narrow, bent ridge. So a sigmoid is scaled back to the
linear map's rise, and the free coefficients make up what they can of the rest.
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
        stacked = np.vstack([each.about(np.zeros(size))[:, : size + 1] for each in parts])
        rows, target = stacked[:, :size], stacked[:, size]
        smooth = (np.exp(-learnt.start)[:, None] * learnt.rows)[~learnt.half_normal]
        root = inverse_root(rows.T @ rows + smooth.T @ smooth)
        matrix, self.bounds = to_steps(turns, lower, root @ (target @ rows) @ root, root)
        self._linear, self._log_det = np.linalg.inv(matrix), -np.linalg.slogdet(matrix)[1]
        moved = [p._replace(rows=p.rows @ self._linear, centre=matrix @ p.centre) for p in parts]
        super().__init__(moved, self.bounds, learnt._replace(rows=learnt.rows @ self._linear), bend)
        weaker = Coordinates(parts, lower, learnt, bend)
        self.means, self.sds = weaker.means, weaker.sds

        members = np.array([np.isin(np.arange(size), turn.places) for turn in turns])
        free = np.isinf(lower) & ~learnt.rows.any(axis=0) & ~members.any(axis=0)
        self._making_up = np.zeros((size, size))
        self._making_up[free] = np.linalg.lstsq(rows[:, free], rows * ~free)[0]
        # Least squares takes a line's slope from the rises with the weights of a parabola.
        self._sigmoids = 1.0 * members[[not lower[each].any() for each in members]]
        counts = self._sigmoids.cumsum(axis=1)
        self._rise = self._sigmoids * (counts - 0.5) * (counts[:, -1:] + 0.5 - counts)

    def values(self, xp: Any, u: Tensor, given: Tensor | None) -> tuple[Tensor, Tensor]:
        steps, log_det = super().values(xp, u, given)
        found, linear = from_steps(xp, self.turns, steps, len(self.bounds)), self._linear @ steps
        if len(self._sigmoids):
            # A factor that is constant along rays multiplies the volume by its nth power.
            logs = xp.log((self._rise @ linear) / (self._rise @ found)) @ self._sigmoids
            found, log_det = found * xp.exp(logs), log_det + logs.sum()
        return found - self._making_up @ (found - linear), log_det + self._log_det
