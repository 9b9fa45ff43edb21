"""A subject's covariance, where σ does not depend on the effects: V = A Aᵀ + diag(σ) C diag(σ).

Effects are written b = R u with R Rᵀ = B and u ~ N(0, I), so a singular B needs no special case,
and A = Z R holds the loadings. C is the errors' correlation. Each row is taken given the earlier
rows of its subject, which gives the likelihood, the effects and forecasts in one pass.

Where subjects share effects, a row is also given the earlier subjects of its cluster.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.density import normal_log_density
from bayes_srgca.core.givens import absorb_rows, colour_rows
from bayes_srgca.core.groups import Sharing
from bayes_srgca.core.serial import Serial, smoothed, whiten_adjoint, whitened


class Innovations(NamedTuple):
    """Each row given the earlier ones, and u | y ~ N(effects, effect_root effect_rootᵀ).

    Attributes
    ----------
    z, log_sd : (draws, rows) arrays
        The row's error of prediction over its SD, and the log of that SD.
    effects : (draws, subjects, q) array
    effect_root : (draws, subjects, q, q) array
    """

    z: Floats
    log_sd: Floats
    effects: Floats
    effect_root: Floats

    @property
    def log_density(self) -> Floats:
        """Each row's term of its subject's log-likelihood."""
        return normal_log_density(np, self.z, self.log_sd)


class CovarianceGradient(NamedTuple):
    """A log-likelihood by row, and its slopes in the residuals and the parts of a `Covariance`."""

    log_density: Floats
    by_residual: Floats
    by_sigma: Floats
    by_loadings: Floats
    by_transition: Floats | None = None
    by_signal: Floats | None = None


@dataclass(frozen=True, eq=False)
class Covariance:
    """V for every subject of a design, under each draw.

    Attributes
    ----------
    starts : (subjects + 1,) array
    sigma : (draws, rows) array
    loadings : (draws, rows, q) array
    serial : Serial or None
    sharing : Sharing or None
        With it, the effects u are those of the columns of `wide`.
    """

    starts: Ints
    sigma: Floats
    loadings: Floats
    serial: Serial | None = None
    sharing: Sharing | None = None

    @cached_property
    def wide(self) -> Floats:
        """The loadings, with a column for each level of a shared effect in a cluster."""
        return self.loadings if self.sharing is None else self.sharing.widened(self.loadings)

    def at_rows(self, by_column: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Pick the entry of each loading, from one (..., rows, columns) for each of `wide`."""
        if self.sharing is None:
            return by_column
        places = self.sharing.places(self.loadings.shape[2])[rows]
        return by_column[..., np.arange(len(places))[:, None], places]

    def innovations(self, residual: Floats, seen: Bools | None = None) -> Innovations:
        """Whiten `residual` (draws, rows). Rows that are not `seen` tell later ones nothing."""
        return self._innovations(self._standardised(residual), seen)[0]

    def coloured(self, z: Floats) -> Floats:
        """Return the residuals (draws, rows) whose `innovations` are `z`."""
        columns = self._standardised(np.zeros(z.shape))
        if self.serial is not None:
            columns = whitened(self.serial, columns)[0]
        columns[..., -1] = z
        colour_rows(columns, *self._layout)
        if self.serial is not None:
            columns = whitened(self.serial, columns[..., -1:], inverse=True)[0]
        return columns[..., -1] * self.sigma

    def smoothed(self, residual: Floats, seen: Bools | None = None) -> tuple[Floats, Floats]:
        """Return the mean and variance of each row's true value, given all `seen` rows.

        That is the residual without its independent part, whose variance is `nugget`.
        """
        columns = self._standardised(residual)
        _, _, effects, root = self._innovations(columns, seen)[0]
        (mean, variance), loadings = np.zeros((2, 1)), columns[..., :-1]
        if self.serial is not None:
            state, state_variance = smoothed(self.serial, columns, seen)
            state = state * self.serial.signal[..., None]
            mean, variance = state[..., -1], np.maximum(state_variance, 0.0) * self.serial.signal**2
            loadings = loadings - state[..., :-1]
        spread = np.einsum("dnq,dnqk->dnk", loadings, root[:, self.subject])
        mean = mean + np.einsum("dnq,dnq->dn", loadings, effects[:, self.subject])
        return mean * self.sigma, (variance + np.square(spread).sum(axis=2)) * self.sigma**2

    def smoothed_columns(self, residuals: Floats, seen: Bools) -> Floats:
        """Return the means of `smoothed` for `residuals` (draws, rows, k) of unlinked subjects."""
        q, sigma = self.wide.shape[2], self.sigma[..., None]
        white = columns = np.dstack([self.wide, residuals]) / sigma
        state = np.zeros(columns.shape)
        if self.serial is not None:
            white = whitened(self.serial, columns, seen)[0]
            state = smoothed(self.serial, columns, seen)[0] * self.serial.signal[..., None]
        mean, loadings = state[..., q:], columns[..., :q] - state[..., :q]
        roots = self.innovations(residuals[..., 0], seen).effect_root
        for i, (start, stop) in enumerate(pairwise(self.starts)):
            visits, root = white[:, start:stop][:, seen[start:stop]], roots[:, i]
            totals = (visits[..., :q] @ root).transpose(0, 2, 1) @ visits[..., q:]
            mean[:, start:stop] += loadings[:, start:stop] @ (root @ totals)
        return mean * sigma

    def leverage(self) -> Floats:
        """Return Var(z·b | y)/σ² for each row, where there is no process; shape (draws, rows)."""
        return self.smoothed(np.zeros(self.sigma.shape))[1] / self.sigma**2

    @property
    def nugget(self) -> Floats:
        """The variance of the part of each row that is independent of all others."""
        return self.sigma**2 * (1.0 if self.serial is None else 1 - self.serial.signal**2)

    @property
    def subject(self) -> Ints:
        """Each row's subject number."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def dense(self) -> Floats:
        """Return V itself, for a design of one subject; shape (draws, rows, rows)."""
        draws, rows = self.sigma.shape
        root = np.broadcast_to(np.eye(rows), (draws, rows, rows))
        if self.serial is not None:
            root = whitened(self.serial, root, inverse=True)[0]
        root = np.concatenate([self.wide, self.sigma[..., None] * root], axis=2)
        return root @ root.transpose(0, 2, 1)

    def gradient(self, residual: Floats) -> CovarianceGradient:
        """Differentiate the log-likelihood of a single draw; results have no axis of draws."""
        columns = self._standardised(residual)
        found, white, sd = self._innovations(columns, None)
        # The slopes of log p(y | u), averaged over u | y
        subject = self.subject
        a, u, root = white[0, :, :-1], found.effects[0, subject], found.effect_root[0, subject]
        error = white[0, :, -1] - np.einsum("nq,nq->n", a, u)
        cov_times_a = np.einsum("nqk,nk->nq", root, np.einsum("nq,nqk->nk", a, root))
        by_columns = np.column_stack([error[:, None] * u - cov_times_a, -error])
        by_residual, by_sigma, *rest = self._unwhitened(columns[0], by_columns, -1 / sd[0])
        return CovarianceGradient(
            found.log_density[0], by_residual[:, 0], by_sigma - 1 / self.sigma[0], *rest
        )

    def squares_gradient(self, residuals: Floats) -> CovarianceGradient:
        """Do `gradient` for −½·Σ rᵀV⁻¹r, over the columns r of `residuals` (rows, k)."""
        q, subject = self.wide.shape[2], self.subject
        white = columns = np.hstack([self.wide[0], residuals]) / self.sigma[0, :, None]
        if self.serial is not None:
            white = whitened(self.serial, columns[None])[0][0]
        a, white = white[:, :q], white[:, q:]
        root = self.innovations(np.zeros(self.sigma.shape)).effect_root[0]
        totals = np.add.reduceat(a[:, :, None] * white[:, None], self.starts[:-1])
        totals = root.transpose(0, 2, 1) @ totals
        if sharing := self.sharing:
            shared = totals[:, -sharing.width :]
            shared[:] = np.add.reduceat(shared, np.flatnonzero(sharing.opens[:-1]))[sharing.cluster]
        u = (root @ totals)[subject]
        error = white - np.einsum("nq,nqk->nk", a, u)
        by_columns = np.hstack([np.einsum("nk,nqk->nq", error, u), -error])
        by_residuals, *rest = self._unwhitened(columns, by_columns, np.zeros(len(subject)))
        squares = np.einsum("nk,nk->n", by_residuals, residuals)
        return CovarianceGradient(squares / 2, by_residuals, *rest)

    def _unwhitened(self, columns: Floats, by_columns: Floats, by_sd: Floats) -> list[Floats]:
        """Carry slopes back through the serial filter and σ, to those of `CovarianceGradient`."""
        by_serial: list[Floats] = []
        if self.serial is not None:
            transition, signal = (np.array(each[0]) for each in self.serial)
            *by_serial, by_columns = whiten_adjoint(transition, signal, columns, by_columns, by_sd)
        by_columns, q = by_columns / self.sigma[0, :, None], self.wide.shape[2]
        by_sigma = -np.einsum("nk,nk->n", by_columns, columns)
        return [by_columns[:, q:], by_sigma, self.at_rows(by_columns[:, :q]), *by_serial]

    @property
    def _layout(self) -> tuple[Ints, Bools, int]:
        """`starts`, `Sharing.opens`, and the number of a subject's own columns."""
        starts, count = np.array(self.starts), self.loadings.shape[2]
        if self.sharing is None:
            return starts, np.full(len(starts), True), count
        return starts, self.sharing.opens, count - len(self.sharing.effects)

    def _standardised(self, residual: Floats) -> Floats:
        """Return the loadings and then the residual, over σ; shape (draws, rows, q + 1)."""
        columns = np.empty((*residual.shape, self.wide.shape[2] + 1))
        columns[..., :-1], columns[..., -1] = self.wide, residual
        columns /= self.sigma[..., None]
        return columns

    def _innovations(
        self, columns: Floats, seen: Bools | None
    ) -> tuple[Innovations, Floats, Floats]:
        """Also return the columns after the serial filter, and the SDs that it divided by."""
        draws, rows, width = columns.shape
        sd = np.ones((1, rows))
        if self.serial is not None:
            columns, sd = whitened(self.serial, columns, seen)
        z, total = columns[..., -1], self.sigma * sd
        effects = np.empty((draws, len(self.starts) - 1, width - 1))
        root = np.empty((*effects.shape, width - 1))
        if width > 1:
            z, precision = np.empty((2, draws, rows))
            known = np.full(rows, True) if seen is None else np.array(seen)
            absorb_rows(columns, known, *self._layout, z, precision, effects, root)
            total = total / np.sqrt(precision)
        return Innovations(z, np.log(total), effects, root), columns, sd
