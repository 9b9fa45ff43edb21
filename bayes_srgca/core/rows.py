"""The model at a design's rows, under draws of its parameters."""

from functools import cached_property

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.serial import Serial
from bayes_srgca.core.sigma import sigma_and_slope_draws


class RowValues:
    """Each curve's values, with the effects at zero; arrays are (draws, rows).

    Parameters
    ----------
    design : Design
    draws : Draws
    root : (draws, q, q) array, optional
        R with R Rᵀ = B, in place of the draws' own.

    Attributes
    ----------
    median : array
        x·β.
    sigma, sigma_slope : arrays
        σ, and its slope in its index.
    others : dict of arrays
        The values of `Design.others`.
    """

    def __init__(self, design: Design, draws: Draws, root: Floats | None = None) -> None:
        self.design, self.draws, self._root = design, draws, root
        self.median = draws.beta @ design.x.T
        index = design.index_values(self.median, self.median)
        self.sigma, self.sigma_slope = sigma_and_slope_draws(
            design.sigma, draws.theta, index, design.level
        )
        self.others = {name: curve(draws.others[name]) for name, curve in design.others.items()}

    @cached_property
    def loadings(self) -> Floats:
        """z·R; shape (draws, rows, q)."""
        return self.design.z @ (self.draws.random_root() if self._root is None else self._root)

    @cached_property
    def between(self) -> Floats:
        """The SD of z·b."""
        z, cov = self.design.z, self.draws.random_cov
        pairs = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        return np.sqrt(np.maximum(cov.reshape(len(cov), -1) @ pairs.T, 0.0))

    @cached_property
    def total_sd(self) -> Floats:
        """T, which is √(zᵀBz + σ²)."""
        return np.hypot(self.between, self.sigma) if self.design.n_effects else self.sigma

    @cached_property
    def serial(self) -> Serial | None:
        """The errors' correlation, if the model has one."""
        design = self.design
        if design.process is None:
            return None
        nugget = self.others.get("nugget", np.zeros(1))
        return Serial.of(design.process, self.others["range"], nugget, design.first)

    @property
    def covariance(self) -> Covariance:
        """The subjects' covariances; under the conditional index, with σ held at the median."""
        return Covariance(self.design.starts, self.sigma, self.loadings, self.serial)

    def warp(self, y: Floats, rows: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return w − x·β and log(dw/dy) at `rows`; NaN where the family has no such y."""
        family = self.design.family
        if not family.shapes:
            return y - self.median[:, rows], np.zeros((1, 1))
        median, total_sd, shapes = self._margin(rows)
        return family.warp(
            np, np.where(y > 0, y, np.nan) if family.positive else y, median, total_sd, shapes
        )

    def unwarp(self, residual: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return y, given w − x·β (..., draws, rows)."""
        family = self.design.family
        if not family.shapes:
            return self.median[:, rows] + residual
        return family.unwarp(np, residual, *self._margin(rows))

    def _margin(self, rows: Ints | slice) -> tuple[Floats, Floats, dict[str, Floats]]:
        family, median = self.design.family, self.median[:, rows]
        if family.positive:
            median = np.where(median > 0, median, np.nan)
        shapes = {name: self.others[name][:, rows] for name in family.shapes}
        return median, self.total_sd[:, rows], shapes
