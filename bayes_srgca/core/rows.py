"""The model at a design's rows, under draws of its parameters."""

from functools import cached_property

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.serial import Serial, lags
from bayes_srgca.core.sigma import sigma_and_slope_draws


class RowValues:
    """Each curve's values, with the effects at zero; arrays are (draws, rows).

    Parameters
    ----------
    design : Design
    draws : Draws
    root : (draws, q, q) array, optional
        R with R Rᵀ = B, in place of ``draws.random_root()``.

    Attributes
    ----------
    median : array
        x·β.
    sigma, sigma_slope : arrays
        σ, and its slope in the mean where that is its index.
    others : dict of arrays
        The values of `Design.others`.
    """

    def __init__(self, design: Design, draws: Draws, root: Floats | None = None) -> None:
        self.design, self.draws, self._root = design, draws, root
        self.median = draws.beta @ design.x.T
        self.sigma_slope: Floats | float = 0.0
        if design.log_sigma is not None:
            self.sigma = design.log_sigma(draws.theta)
        else:
            index = design.index_values(self.median, self.median)
            self.sigma, self.sigma_slope = sigma_and_slope_draws(
                design.sigma, draws.theta, index, design.level
            )
        self.others = {name: curve(draws.others[name]) for name, curve in design.others.items()}

    @cached_property
    def root(self) -> Floats:
        """R; shape (draws, q, q)."""
        blocks = self.design.effect_blocks
        return self.draws.random_root(blocks) if self._root is None else self._root

    @cached_property
    def loadings(self) -> Floats:
        """z·R; shape (draws, rows, q)."""
        return self.design.z @ self.root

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

    @property
    def serial(self) -> Serial | None:
        """The errors' correlation, if the model has one."""
        return self.covariance.serial

    @cached_property
    def covariance(self) -> Covariance:
        """The subjects' covariances; under the conditional index, with σ held at the median."""
        return self.noisy_covariance(None)

    def noisy_covariance(self, noise: Floats | None) -> Covariance:
        """Return `covariance` with independent `noise` of a given variance added to each row."""
        rows = {"sigma": self.sigma, **self.others} | ({} if noise is None else {"noise": noise})
        if self.design.process is not None:
            rows["lag"] = lags(self.others["range"], self.design.first)
        return covariance_of(self.design, rows, self.loadings)

    def margin(self, rows: Ints | slice = slice(None)) -> dict[str, Floats]:
        """Return what `core.density` needs of some rows; NaN at an impossible median."""
        design, median = self.design, self.median[:, rows]
        found = {name: values[:, rows] for name, values in self.others.items()}
        found["median"] = np.where(median > 0, median, np.nan) if design.family.positive else median
        if design.family.warps or design.has_sites:
            found["total_sd"] = self.total_sd[:, rows]
        return found

    def warp(self, y: Floats, rows: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return w − x·β and log(dw/dy) at `rows`; NaN where the family has no such y."""
        family = self.design.family
        y = np.where(y > 0, y, np.nan) if family.positive else y
        return density.warp(np, family, y, self.margin(rows))

    def unwarp(self, residual: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return y, given w − x·β (..., draws, rows)."""
        return density.unwarp(np, self.design.family, residual, self.margin(rows))

    def residual_ends(self) -> tuple[Floats, Floats]:
        """Return w − x·β at both ends of each observation; they are equal for an exact one."""
        return self.design.observations.score_ends(lambda y: self.warp(y)[0])


def covariance_of(design: Design, rows: density.Rows, loadings: Floats) -> Covariance:
    """Return the covariances, given the random effects' `loadings` and the model's other values.

    The effects that a process adds come after the random ones.
    """
    parts, serial = density.error_parts(np, rows), None
    if design.process is not None:
        serial = Serial.of(design.process, rows["lag"], parts.get("signal", 1.0), design.first)
    if lasting := density.lasting_loadings(parts):
        loadings = np.dstack([loadings, *lasting])
    return Covariance(design.starts, parts["sigma"], loadings, serial, design.sharing)
