"""Subjects' rows given their seen visits."""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.groups import ranks_within
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.serial import Serial, whitened
from bayes_srgca.core.sigma import sigma_draws
from bayes_srgca.core.sites import outside_effects
from bayes_srgca.core.steps import explained
from bayes_srgca.engines.likelihood import quadrature_tolerance
from bayes_srgca.integrals import effect_moments

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(3)


class Conditioned:
    """The residuals w − x·β of a design's rows under each draw, given those that are `seen`.

    They must be jointly normal. At a site that was not fitted, the error in its shift is one more
    effect of the subject, and its scale is the one that gives the same variance. `values` is
    changed to match.

    Parameters
    ----------
    values : RowValues
    seen : (rows,) array
    whole : bool
        Whether a row is given all seen rows of its subject, or only the earlier ones.
    """

    def __init__(self, values: RowValues, seen: Bools, whole: bool) -> None:
        self._values, self._seen, self._whole = values, seen, whole
        self._site_loadings = _add_outside_sites(values)
        normal = stand_ins(values, seen, forwards=not whole, covariance_with=self._with_noise)
        self._residual, self._covariance = normal.residual, normal.covariance

    def visits(self) -> tuple[Floats, Floats, Floats | None]:
        """Return the mean and SD of each unseen row, and the tail weight of its step."""
        values, design, count = self._values, self._values.design, np.cumsum(self._seen)
        # Whether a seen row of the same subject comes later
        followed = count[design.starts[1:] - 1][design.subject] > count
        if self._whole and (followed & ~self._seen).any():
            centre, variance = self._covariance.smoothed(self._residual, self._seen)
            sd = np.sqrt(variance + self._covariance.nugget)
        else:
            z, log_sd, _, _ = self._covariance.innovations(self._residual, self._seen)
            centre, sd = -z * np.exp(log_sd), np.exp(log_sd)
        if "steps" not in values.others:
            return centre, sd, None
        total = np.sqrt(values.total_sd**2 + np.square(self._site_loadings).sum(axis=2))
        return centre, sd, values.others["steps"] * explained(sd, total)

    def curve(self) -> tuple[Floats, Floats]:
        """Return the mean and SD of each row's true value, which has no error of measurement."""
        centre, variance = self._covariance.smoothed(self._residual, self._seen)
        return centre, np.sqrt(variance)

    def curve_errors(self, count: int) -> Floats:
        """Draw the true values less their `curve`, jointly; shape (count, draws, rows)."""
        return _smoothing_errors(self._covariance, self._seen, count)

    def _with_noise(self, noise: Floats | None) -> Covariance:
        found = self._values.noisy_covariance(noise)
        return replace(found, loadings=np.dstack([found.loadings, self._site_loadings]))


class GivenEffects:
    """The curves of `Conditioned`, where σ follows the conditional mean.

    The rows are then jointly normal only given the subject's effects. Those are taken to be normal,
    with their exact mean and covariance given the `seen` rows.
    """

    def __init__(self, values: RowValues, seen: Bools) -> None:
        design, count = values.design, values.design.n_effects
        self._values, self._seen = values, seen
        self._residual = np.where(seen, values.warp(design.y)[0], 0.0)
        self._errors = replace(
            values.covariance, sigma=np.ones(values.sigma.shape), loadings=values.loadings[..., :0]
        )
        mean = np.zeros((len(values.draws), design.n_subjects, count))
        root = np.tile(np.eye(count), (*mean.shape[:2], 1, 1))
        if len(visited := np.unique(design.subject[seen])):
            past = RowValues(design.take_rows(np.flatnonzero(seen)), values.draws)
            tolerance = quadrature_tolerance(design, len(mean))
            found = effect_moments(past, self._residual[:, seen], tolerance)
            mean[:, visited], root[:, visited] = found
        self._offset = np.einsum("dnq,dnq->dn", values.loadings, mean[:, design.subject])
        self._loadings = np.einsum("dnq,dnqk->dnk", values.loadings, root[:, design.subject])

    def curve(self) -> tuple[Floats, Floats]:
        """Return the mean and SD of each row's true value, which has no error of measurement."""
        return self._curve

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        picks = np.array(list(product(range(len(_NODES)), repeat=self._loadings.shape[2])))
        weights = np.prod(_WEIGHTS[picks] / _WEIGHTS.sum(), axis=1)
        means, sigma = self._given(_NODES[picks].T)
        centre, unknown = means @ weights, self._errors.smoothed(self._residual, self._seen)[1]
        variance = (means - centre[..., None]) ** 2 @ weights + sigma**2 @ weights * unknown
        return centre, np.sqrt(variance)

    def curve_errors(self, count: int) -> Floats:
        """Draw the true values less their `curve`, jointly; shape (count, draws, rows)."""
        draws, _, effects = self._loadings.shape
        means, sigma = self._given(_fixed_normals(effects, draws, count, stream=1))
        errors = np.moveaxis(sigma, 2, 0) * _smoothing_errors(self._errors, self._seen, count)
        return np.moveaxis(means, 2, 0) + errors - self._curve[0]

    def _given(self, normals: Floats) -> tuple[Floats, Floats]:
        """Return the true values' means and σ (draws, rows, k), given k columns of effects."""
        values, design = self._values, self._values.design
        offset = self._offset[..., None] + self._loadings @ normals
        index = (values.median[..., None] + offset).reshape(len(offset), -1)
        level = design.level.repeat(offset.shape[2])
        sigma = sigma_draws(design.sigma, values.draws.theta, index, level).reshape(offset.shape)
        errors = (self._residual[..., None] - offset) / sigma
        return offset + sigma * self._errors.smoothed_columns(errors, self._seen), sigma


def _smoothing_errors(covariance: Covariance, seen: Bools, count: int) -> Floats:
    """Return the errors of smoothing `count` simulated subjects (Durbin and Koopman, 2002).

    Every subject gets the same fixed random numbers, so its result never depends on the others.
    """
    starts, (draws, rows, effects) = covariance.starts, covariance.wide.shape
    normals = _fixed_normals(effects + 2 * int(np.diff(starts).max()), draws, count)
    place = effects + 2 * (np.arange(rows) - starts[covariance.subject])
    true = covariance.wide @ normals[:, :effects]
    if (serial := covariance.serial) is not None:
        process = Serial(serial.transition, np.ones((draws, rows)))
        state = whitened(process, normals[:, place], inverse=True)[0]
        true += (covariance.sigma * serial.signal)[..., None] * state
    measured = true + np.sqrt(covariance.nugget)[..., None] * normals[:, place + 1]
    return np.moveaxis(true - covariance.smoothed_columns(measured, seen), 2, 0)


def _fixed_normals(size: int, draws: int, count: int, stream: int = 0) -> Floats:
    """Return standard normals (draws, size, count); a greater `size` only adds to them."""
    return np.random.default_rng(stream).standard_normal((size, draws, count)).transpose(1, 0, 2)


def _add_outside_sites(values: RowValues) -> Floats:
    """Give `values` the effects of the outside sites; return the loadings of their errors."""
    design, site = values.design, values.design.outside_site
    if not len(at := np.flatnonzero(site >= 0)):
        return np.empty((*values.median.shape, 0))
    effects, curve = outside_effects(design, values.draws, at)
    scale = effects.scale + effects.scale_sd**2  # half the log of E[exp(2b)], for a normal b
    values.others["site_shift"][:, at], values.others["site_scale"][:, at] = effects.shift, scale
    # A subject has columns for each of its sites.
    column = ranks_within(design.subject[at], site[at])
    errors = np.dstack([np.hypot(effects.shift_sd, effects.coupling), curve])
    loadings = np.zeros((*values.median.shape, column.max() + 1, errors.shape[2]))
    loadings[:, at, column] = errors * (values.total_sd[:, at] * np.exp(-scale))[..., None]
    return loadings.reshape(*values.median.shape, -1)
