"""Subjects' rows given their seen visits, where the warped values are jointly normal."""

from dataclasses import replace

import numpy as np

from bayes_srgca._types import Bools, Floats
from bayes_srgca.core.covariance import Covariance
from bayes_srgca.core.groups import ranks_within
from bayes_srgca.core.propagation import stand_ins
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.serial import Serial, whitened
from bayes_srgca.core.sites import outside_effects
from bayes_srgca.core.steps import explained


class Conditioned:
    """The residuals w − x·β of a design's rows under each draw, given those that are `seen`.

    At a site that was not fitted, the error in its shift is one more effect of the subject, and
    its scale is the one that gives the same variance. `values` is changed to match.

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
        """Draw the true values less their `curve`, jointly; shape (count, draws, rows).

        These are the errors of smoothing simulated subjects (Durbin and Koopman, 2002). Every
        subject gets the same fixed random numbers, so its result never depends on the others.
        """
        covariance, starts = self._covariance, self._covariance.starts
        (draws, rows, effects), subject = covariance.wide.shape, covariance.subject
        normals = _fixed_normals(effects + 2 * int(np.diff(starts).max()), draws, count)
        place = effects + 2 * (np.arange(rows) - starts[subject])
        true = covariance.wide @ normals[:, :effects]
        if (serial := covariance.serial) is not None:
            process = Serial(serial.transition, np.ones((draws, rows)))
            state = whitened(process, normals[:, place], inverse=True)[0]
            true += (covariance.sigma * serial.signal)[..., None] * state
        measured = true + np.sqrt(covariance.nugget)[..., None] * normals[:, place + 1]
        return np.moveaxis(true - covariance.smoothed_columns(measured, self._seen), 2, 0)

    def _with_noise(self, noise: Floats | None) -> Covariance:
        found = self._values.noisy_covariance(noise)
        return replace(found, loadings=np.dstack([found.loadings, self._site_loadings]))


def _fixed_normals(size: int, draws: int, count: int) -> Floats:
    """Return standard normals (draws, size, count); a greater `size` only adds to them."""
    return np.random.default_rng(0).standard_normal((size, draws, count)).transpose(1, 0, 2)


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
