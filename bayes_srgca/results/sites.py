"""The table of the sites' effects, and what a few controls tell of a new site."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import softmax

from bayes_srgca._types import Floats
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.density import SITE_CURVES
from bayes_srgca.core.intervals import log_mass, moments
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.sites import (
    ADDED,
    SiteDistribution,
    added_width,
    curve_sds,
    read_added,
    site_sds,
)
from bayes_srgca.core.survey import effective_weights
from bayes_srgca.design.columns import (
    as_frame,
    column_names,
    get_column,
    has_column,
    label,
    read_categories,
    read_columns,
)
from bayes_srgca.design.sites import SiteTerm
from bayes_srgca.errors import DataWarning, InputError, listing, warn
from bayes_srgca.results.bands import Bands
from bayes_srgca.results.blocks import row_blocks, run_blocks
from bayes_srgca.results.screening import sound_controls
from bayes_srgca.results.state import State

_NODES, _WEIGHTS = hermegauss(7)
_MAX_ROUNDS, _TOLERANCE = 40, 0.1  # of placing the nodes, which is done at this change in SDs
_CURVE_ROUNDS = 5  # between a new site's curve and its scale
#: A site is unlike the fitted ones if its shift or its log scale is this many of their SDs out.
_OUTLYING_SDS = 4.0


def site_table(state: State, level: float) -> pd.DataFrame:
    """Return the table that `Fit.site_effects` describes."""
    term, draws, bands = require_sites(state, "site_effects"), state.stacked, state.bands(level)
    shift, scale = (bands(draws.others[name][:, : len(term.levels)]) for name in SITE_CURVES)
    if term.added:
        added, curves = read_added(draws.others[ADDED], term.width)
        sds = np.linalg.norm(np.dstack([added.shift_sd, added.coupling, curves[:, :, 1]]), axis=2)
        shift = np.vstack([shift, _mixture_bands(bands, added.shift, sds)])
        scale = np.vstack([scale, _mixture_bands(bands, added.scale, added.scale_sd)])
    table = pd.DataFrame(
        {term.column: [*term.levels, *term.added], "rows": state.info["site_rows"]}
    )
    for name, (estimate, _, lower, upper) in {"shift": shift.T, "scale": np.exp(scale.T)}.items():
        table[[name, f"{name}_lower", f"{name}_upper"]] = np.column_stack([estimate, lower, upper])
    return table.assign(added=np.arange(len(table)) >= len(term.levels))


def _mixture_bands(bands: Bands, means: Floats, sds: Floats) -> Floats:
    """Summarise a mixture of normals, one for each draw, by its mean and variance."""
    estimate, se = bands(means)[:, 0], np.sqrt(means.var(axis=0) + np.mean(sds**2, axis=0))
    return np.column_stack([estimate, se, estimate - bands.z * se, estimate + bands.z * se])


def require_sites(state: State, method: str) -> SiteTerm:
    """Return the sites' term, or refuse a fit that has none."""
    if state.spec.site is None:
        raise InputError(f"The model has no sites, so it has no {method}(). Fit it with site=.")
    return state.spec.site


def with_sites(state: State, controls: Any) -> State:
    """Return the state with the sites of `controls` added."""
    spec, term = state.spec, require_sites(state, "with_sites")
    frame = as_frame(controls, "controls")
    frame = frame[~read_categories(get_column(frame, term.column)).isna()]
    rows = spec.rows(frame, True, has_column(frame, spec.subject), lenient=True)
    if not len(rows.table):
        raise InputError(f"controls has no complete row with a {term.column}.")
    if missing := len(as_frame(controls)) - len(rows.table):
        warn(f"Left out {missing:,} controls with missing values.", DataWarning)
    spec.extent.warn_if_beyond(rows.table)
    if len(sound := sound_controls(state, rows)) < len(rows.positions):
        frame = frame.iloc[sound]
        rows = spec.rows(frame, True, has_column(frame, spec.subject))
    sites = read_categories(rows.table[term.column])
    names = {label(each): each for each in sites.categories.tolist()}
    if fitted := [each for each in term.levels if label(each) in names]:
        raise InputError(
            f"The fit has {term.column} {listing(fitted)} among its own. Leave those controls out, "
            "or rename the site if it is another one."
        )
    if again := [each for each in term.added if label(each) in names]:
        warn(
            f"These controls replace the earlier ones of {term.column} {listing(again)}.",
            DataWarning,
        )
    weights = np.ones(len(rows.table))
    if spec.survey and spec.survey.weights in column_names(frame):
        given = read_columns(frame, [str(spec.survey.weights)], []).iloc[rows.positions]
        replace(spec.survey, cluster=None, strata=None).check(given, None)
        weights = given.to_numpy()[:, 0]
    parts = [np.flatnonzero((sites.codes == code) & (weights > 0)) for code in range(len(names))]
    if empty := [name for name, part in zip(names, parts, strict=True) if not len(part)]:
        raise InputError(f"Every control of {term.column} {listing(empty)} has a weight of zero.")
    found = [
        _site_posterior(rows.design.take_rows(part), weights[part], state.stacked) for part in parts
    ]
    _warn_if_unlike(term.column, list(names), found, site_sds(rows.design, state.stacked))

    kept, count = [at for at, each in enumerate(term.added) if each not in again], len(term.levels)
    earlier = state.stacked.others.get(ADDED, np.empty((len(state.stacked), 0)))
    earlier = earlier.reshape(len(earlier), len(term.added), added_width(term.width))[:, kept]
    values = np.hstack([earlier.reshape(len(earlier), -1), *found])
    sizes = state.info["site_rows"]
    sizes = [*sizes[:count], *(sizes[count + at] for at in kept), *map(len, parts)]
    return replace(
        state,
        spec=replace(
            spec, site=replace(term, added=(*(term.added[at] for at in kept), *names.values()))
        ),
        draws=Draws.of(state.draws.blocks | {ADDED: values[-len(state.draws) :]}),
        point=state.point and Draws.of(state.point.blocks | {ADDED: values[:1]}),
        info=state.info | {"site_rows": sizes},
    )


def _warn_if_unlike(column: str, names: list[str], found: list[Floats], sds: Any) -> None:
    for name, posterior in zip(names, found, strict=True):
        shift, scale = np.median(posterior[:, :2], axis=0)
        if (np.abs([shift, scale]) > _OUTLYING_SDS * np.median(sds, axis=1)).any():
            warn(
                f"The controls of {column} {name!r} are unlike those of any fitted site: they lie "
                f"{shift:+.1f} SDs from the typical one, and spread {np.exp(scale):.2g} times as "
                "widely. The reference may not suit them; check their units and values.",
                DataWarning,
            )


def _site_posterior(design: Design, weights: Floats, draws: Draws) -> Floats:
    """Return one site's numbers under each draw, as `read_added` takes them."""
    weights = effective_weights(weights, design.starts[:-1])

    def work(part: slice) -> Floats:
        controls = _Controls(design, weights, draws[part])
        curve = controls.fit_curve()
        return np.column_stack([*controls.posterior(), curve.reshape(len(curve), -1)])

    size = len(design.y) * (len(_NODES) ** 2 if design.observations.has_intervals else 1)
    return run_blocks(work, row_blocks(len(draws), size), "Controls")


class _Controls:
    """The likelihood of a site's a and b, given its controls' scores u at the typical site.

    Exact rows enter through sums, with their subjects' correlation. An interval enters by its
    probability, and its subject's intervals together count as one row.
    """

    def __init__(self, design: Design, weights: Floats, draws: Draws) -> None:
        values, exact = RowValues(design, draws), design.observations.exact
        self._sds, self._curve_sds = site_sds(design, draws), curve_sds(design, draws)
        low, high = (end / values.total_sd for end in values.residual_ends())
        self._typical_ends = self._ends = low[:, ~exact], high[:, ~exact]
        shared = np.bincount(design.subject, ~exact)[design.subject]
        self._weights = weights[~exact] / shared[~exact]
        columns = np.c_[np.ones(len(exact)), design.site_basis]
        white = np.stack(
            [
                values.covariance.innovations(np.where(exact, each, 0.0) * values.total_sd, exact).z
                for each in (*columns.T, low)
            ],
            axis=1,
        )[..., exact]
        self._count, self._interval_columns = weights[exact].sum(), columns[~exact]
        self._products = (white * weights[exact]) @ white.transpose(0, 2, 1)
        self._subtract(np.zeros(self._curve_sds.shape))

    def fit_curve(self) -> Floats:
        """Return the normal posterior of c, and subtract its mean curve from the scores.

        It is taken at the mode of b, with each interval at its expected value.
        """
        sds, columns = np.c_[self._sds[0], self._curve_sds], self._interval_columns
        count = sds.shape[1] - 1
        mean, root = np.zeros(sds.shape), np.zeros((len(sds), count + 1, count + 1))
        for _ in range(_CURVE_ROUNDS if count else 0):
            a, b = (each[:, None] for each in self._start()[:2])
            middle = moments(*((end - a) * np.exp(-b) for end in self._ends))[0]
            expected = mean[:, 1:] @ columns[:, 1:].T + a + np.exp(b) * middle
            gram = self._products[:, :-1, :-1] + (columns.T * self._weights) @ columns
            totals = self._products[:, :-1, -1] + (expected * self._weights) @ columns
            precision = gram * np.exp(-2 * b)[..., None] + np.eye(count + 1) / sds[:, None] ** 2
            # This root is upper triangular, so its first column is the error of a given c.
            root = np.linalg.inv(np.linalg.cholesky(precision)).transpose(0, 2, 1)
            mean = np.einsum("dik,djk,dj->di", root, root, totals * np.exp(-2 * b))
            self._subtract(mean[:, 1:])
            # The fitted curve takes up some of the spread, which its own variance gives back.
            self._sums[2] += (root * (gram @ root))[..., 1:].sum(axis=(1, 2))
        return np.concatenate([mean[:, None, 1:], root[..., 1:]], axis=1)

    def _subtract(self, c: Floats) -> None:
        """Take the sums and the intervals of the scores less the curve with coefficients `c`."""
        combine = np.c_[np.zeros(len(c)), -c, np.ones(len(c))]
        products = np.einsum("dij,dj->di", self._products, combine)
        self._sums = [self._products[:, 0, 0], products[:, 0], (products * combine).sum(axis=1)]
        low, high = (end - c @ self._interval_columns[:, 1:].T for end in self._typical_ends)
        self._ends = low, high

    def posterior(self) -> SiteDistribution:
        """Return the moments of a and b, by a Gauss–Hermite rule that is moved onto them."""
        current = self._start()
        v, w = (each.ravel() for each in np.meshgrid(_NODES, _NODES))
        log_weights = np.log(np.outer(_WEIGHTS, _WEIGHTS).ravel()) + (v * v + w * w) / 2
        for _ in range(_MAX_ROUNDS):
            shift, scale, shift_sd, scale_sd, coupling = (each[:, None] for each in current)
            a, b = shift + coupling * v + shift_sd * w, scale + scale_sd * v
            shares = softmax(self._log_posterior(a, b) + log_weights, axis=1)
            mean_a, mean_b = (shares * a).sum(axis=1), (shares * b).sum(axis=1)
            a, b = a - mean_a[:, None], b - mean_b[:, None]
            # A rule that is still far off puts all weight on one node, and must not shrink to it.
            sd_b = np.maximum(np.sqrt((shares * b * b).sum(axis=1)), current.scale_sd / 2)
            along = (shares * a * b).sum(axis=1) / sd_b
            sd_a = np.sqrt(
                np.maximum((shares * a * a).sum(axis=1) - along**2, current.shift_sd**2 / 4)
            )
            moved = np.abs([(mean_a - current.shift) / sd_a, (mean_b - current.scale) / sd_b])
            moved += np.abs([current.shift_sd / sd_a - 1, current.scale_sd / sd_b - 1])
            current = SiteDistribution(mean_a, mean_b, sd_a, sd_b, along)
            if not np.nanmax(moved) > _TOLERANCE:
                break
        return current

    def _start(self) -> SiteDistribution:
        """Return a rough normal, by EM and Newton's steps in turn."""
        (tau, omega), weights = self._sds, self._weights
        a = b = np.zeros(len(tau))
        for _ in range(_MAX_ROUNDS // 2):
            sd = np.exp(b)[:, None]
            mean, variance = moments(*((end - a[:, None]) / sd for end in self._ends))
            mean, variance = a[:, None] + sd * mean, sd * sd * variance
            added: Any = weights.sum(), mean @ weights, (mean * mean + variance) @ weights
            ones, cross, squares = (
                exact + more for exact, more in zip(self._sums, added, strict=True)
            )
            precision = ones * np.exp(-2 * b) + tau**-2
            a = cross * np.exp(-2 * b) / precision
            left = (squares - 2 * a * cross + ones * (a * a + 1 / precision)) * np.exp(-2 * b)
            curvature = 2 * left + omega**-2
            b = b + np.clip((left - self._count - weights.sum() - b / omega**2) / curvature, -1, 1)
        return SiteDistribution(a, b, precision**-0.5, curvature**-0.5, 0 * a)

    def _log_posterior(self, a: Floats, b: Floats) -> Floats:
        (ones, cross, squares), (tau, omega) = (
            [v[:, None] for v in each] for each in (self._sums, self._sds)
        )
        errors = (squares - 2 * a * cross + a * a * ones) * np.exp(-2 * b)
        found = -((a / tau) ** 2 + (b / omega) ** 2 + errors) / 2
        ends = ((end[:, None] - a[..., None]) * np.exp(-b)[..., None] for end in self._ends)
        return found - self._count * b + log_mass(*ends) @ self._weights
