"""The model at a design's rows, under draws of its parameters."""

from functools import cached_property

import numpy as np

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core import density
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.serial import Serial


class RowValues:
    """Each curve's values, with the effects at zero; arrays are (draws, rows).

    Parameters
    ----------
    design : Design
    draws : Draws

    Attributes
    ----------
    median : array
        x·β.
    sigma : array
    others : dict of arrays
        The values of `Design.others`.
    """

    def __init__(self, design: Design, draws: Draws) -> None:
        self.design, self.draws = design, draws
        self.median = draws.beta @ design.x.T
        self.sigma = design.sigma_at(draws.theta, design.index_values(self.median, self.median))
        self.others = {name: curve(draws.others[name]) for name, curve in design.others.items()}

    @cached_property
    def root(self) -> Floats:
        """R; shape (draws, q, q)."""
        return self.draws.random_root(self.design.effect_blocks)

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
        return None if self.design.process is None else self.covariance.serial

    @cached_property
    def covariance(self) -> Covariance:
        """The subjects' covariances; under the conditional index, with σ held at the median."""
        return self.noisy_covariance(None)

    def noisy_covariance(self, noise: Floats | None) -> Covariance:
        """Return `covariance` with independent `noise` of a given variance added to each row."""
        rows = self.errors() | ({} if noise is None else {"noise": noise})
        return covariance_of(self.design, density.error_parts(np, rows))

    def errors(self) -> dict[str, Floats]:
        """Return what `core.density` needs beside the `margin`, for a subject's covariance."""
        found = {f"loading_{k}": self.loadings[..., k] for k in range(self.design.n_effects)}
        if self.design.process is not None:
            found["lag"] = np.where(
                self.design.first, 0.0, np.diff(self.others["range"], prepend=0)
            )
        return found | self.others | {"sigma": self.sigma}

    def margin(self, rows: Ints | slice = slice(None)) -> dict[str, Floats]:
        """Return what `core.density` needs of some rows; NaN at an impossible median."""
        design, median = self.design, self.median[:, rows]
        found = {name: values[:, rows] for name, values in self.others.items()}
        found["median"] = np.where(median > 0, median, np.nan) if design.family.positive else median
        if design.warped:
            found["total_sd"] = self.total_sd[:, rows]
        return found

    def observed(self) -> dict[str, Floats]:
        """Return the `margin` with `Observations.data`; NaN where the family has no such y."""
        found = self.margin() | self.design.observations.data
        if self.design.family.positive:
            found["y"] = np.where(found["y"] > 0, found["y"], np.nan)
        return found

    def warp(self, y: Floats, rows: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return w − x·β and log(dw/dy) at `rows`; NaN where the family has no such y."""
        family = self.design.family
        y = np.where(y > 0, y, np.nan) if family.positive else y
        return family.residual(np, y, self.margin(rows))

    def unwarp(self, residual: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return y, given w − x·β (..., draws, rows)."""
        return self.design.family.response(residual, self.margin(rows))

    def residual_ends(self) -> tuple[Floats, Floats]:
        """Return w − x·β at both ends of each observation; they are equal for an exact one."""
        return self.design.observations.score_ends(lambda y: self.warp(y)[0])


def covariance_of(design: Design, parts: density.Rows) -> Covariance:
    """Return the covariances, given `density.error_parts` of shape (draws, rows)."""
    serial, sigma = None, parts["sigma"]
    if design.process is not None:
        serial = Serial.of(design.process, parts["lag"], parts.get("signal", 1.0), design.first)
    loadings = np.dstack([np.empty((*sigma.shape, 0)), *density.loadings(parts).values()])
    return Covariance(design.starts, sigma, loadings, serial, design.sharing)
