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
from bayes_srgca.core.sites import ADDED, SiteDistribution, site_sds
from bayes_srgca.core.survey import effective_weights
from bayes_srgca.design.columns import (
    as_frame,
    column_names,
    get_column,
    has_column,
    label,
    read_categories,
)
from bayes_srgca.design.sites import SiteTerm
from bayes_srgca.design.specification import read_columns
from bayes_srgca.errors import DataWarning, InputError, listing, warn
from bayes_srgca.results.bands import Bands
from bayes_srgca.results.blocks import row_blocks, run_blocks
from bayes_srgca.results.screening import sound_controls
from bayes_srgca.results.state import State

_NODES, _WEIGHTS = hermegauss(7)
_MAX_ROUNDS, _TOLERANCE = 40, 0.1  # of placing the nodes, which is done at this change in SDs
#: A site is unlike the fitted ones if its shift or its log scale is this many of their SDs out.
_OUTLYING_SDS = 4.0


def site_table(state: State, level: float) -> pd.DataFrame:
    """Return the table that `Fit.site_effects` describes."""
    term, draws, bands = require_sites(state, "site_effects"), state.stacked, state.bands(level)
    shift, scale = (bands(draws.others[name]) for name in SITE_CURVES)
    if term.added:
        added = SiteDistribution.of(draws.others[ADDED])
        shift = np.vstack(
            [shift, _mixture_bands(bands, added.shift, np.hypot(added.shift_sd, added.coupling))]
        )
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
    spec, term, frame = (
        state.spec,
        require_sites(state, "with_sites"),
        as_frame(controls, "controls"),
    )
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
    earlier = earlier.reshape(len(earlier), len(term.added), len(SiteDistribution._fields))[:, kept]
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
    """Return one site's `SiteDistribution` under each draw; shape (draws, 5)."""
    weights = effective_weights(weights, design.starts[:-1])

    def work(part: slice) -> Floats:
        return np.column_stack(_Controls(design, weights, draws[part]).posterior())

    size = len(design.y) * (len(_NODES) ** 2 if design.observations.has_intervals else 1)
    return run_blocks(work, row_blocks(len(draws), size), "Controls")


class _Controls:
    """The likelihood of a site's a and b, given its controls' scores u at the typical site.

    Exact rows enter through sums, with their subjects' correlation. An interval enters by its
    probability, and its subject's intervals together count as one row.
    """

    def __init__(self, design: Design, weights: Floats, draws: Draws) -> None:
        values, exact = RowValues(design, draws), design.observations.exact
        self._sds = site_sds(design, draws)
        low, high = (end / values.total_sd for end in values.residual_ends())
        self._ends = low[:, ~exact], high[:, ~exact]
        shared = np.bincount(design.subject, ~exact)[design.subject]
        self._weights = weights[~exact] / shared[~exact]
        ones, u = (
            values.covariance.innovations(np.where(exact, each, 0.0) * values.total_sd, exact).z[
                :, exact
            ]
            for each in (1.0, low)
        )
        self._count = weights[exact].sum()
        self._sums = [(a * b) @ weights[exact] for a, b in ((ones, ones), (ones, u), (u, u))]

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
        found = (
            -(
                (a / tau) ** 2
                + (b / omega) ** 2
                + (squares - 2 * a * cross + a * a * ones) * np.exp(-2 * b)
            )
            / 2
        )
        ends = ((end[:, None] - a[..., None]) * np.exp(-b)[..., None] for end in self._ends)
        return found - self._count * b + log_mass(*ends) @ self._weights
