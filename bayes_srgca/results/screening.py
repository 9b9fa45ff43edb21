"""Wild rows among those that a finished fit is given: a history's visits and a site's controls."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.core.parameters import Draws
from bayes_srgca.core.propagation import cavities
from bayes_srgca.core.rows import RowValues
from bayes_srgca.core.sites import site_sds
from bayes_srgca.design.columns import read_categories
from bayes_srgca.design.exclusion import named_rows, values_of
from bayes_srgca.design.specification import Rows
from bayes_srgca.errors import DataWarning, InputError, warn
from bayes_srgca.results.distribution import Reference
from bayes_srgca.results.state import State
from bayes_srgca.wild.rivals import FAR, beats_chart
from bayes_srgca.wild.search import is_wild_site
from bayes_srgca.wild.subjects import CREDIBLE, borne_out, wild_visits

#: A site's spread is drawn towards the typical site's, as by this many controls.
_SPREAD_CONTROLS = 10
#: The share of wild controls that is expected before any is seen.
_WILD_SHARE = 0.01
#: A chart's tails are known up to this score.
_KNOWN_Z = 3.0
#: The smoother leaves a visit out by way of its noise, so this share of the variance is added.
_NOISE_SHARE = 1e-6


def sound_visits(state: State, past: Rows) -> Ints:
    """Return the positions of the visits that the model uses."""
    if not len(past.positions):
        return past.positions
    design, draw = past.design, state.centre
    z, measured = _scores(design, draw), design.observations.censored == 0
    values = RowValues(design, draw)
    steps = values.covariance.innovations(z * values.total_sd, measured).z[0]
    wild = np.full(len(z), False)
    for subject in np.unique(design.subject[measured & (np.maximum(abs(steps), abs(z)) > FAR)]):
        rows = np.arange(*design.starts[subject : subject + 2])
        rows = rows[measured[rows]]
        own = replace(design.take_rows(rows), starts=np.array([0, len(rows)]))
        wild[rows] = wild_visits(z[rows], partial(surprises, RowValues(own, draw), z[rows]))
    if (kept := ~wild & measured & (np.abs(z) > CREDIBLE)).any():
        warn(
            f"{kept.sum():,} visit(s) of the history lie over {CREDIBLE:g} SDs from the chart: "
            f"{_named(state, past, kept, z)}. They agree with each other, and are used.",
            DataWarning,
        )
    return _without(state, past, wild, z, "visit(s) of the history")


def surprises(values: RowValues, z: Floats, rows: Ints) -> tuple[Floats, Floats]:
    """Return the gap of each of `rows` from what the others predict: in SDs of that, and in z."""
    sd, seen = values.total_sd, np.isin(np.arange(len(z)), rows)
    residual, noise = z * sd, _NOISE_SHARE * sd**2
    mean, variance = cavities(values.noisy_covariance(noise), residual, noise, seen, False)
    gap = residual - mean
    return (gap / np.sqrt(variance + noise))[0, rows], (gap / sd)[0, rows]


def sound_controls(state: State, rows: Rows) -> Ints:
    """Return the positions of the controls that the model uses; refuse a wild site."""
    assert state.spec.site is not None
    draw, column = state.centre, state.spec.site.column
    design = replace(rows.design, outside_site=np.full(len(rows.positions), -1))
    z, measured = _scores(design, draw), design.observations.censored == 0
    sites, between = read_categories(rows.table[column]), float(site_sds(design, draw)[0][0])
    wild = np.full(len(z), False)
    for code in np.unique(sites.codes[measured]):
        own = np.flatnonzero((sites.codes == code) & measured)
        wild[own] = _wild_controls(z[own], between, design.subject[own])
        shift = np.median(z[own] if wild[own].all() else z[own][~wild[own]])
        name = sites.categories.tolist()[code]
        if state.exclusion and (wild[own].all() or is_wild_site(shift, between)):
            raise InputError(
                f"The controls of {column} {name!r} lie {shift:+.1f} SDs "
                f"from the typical site, and the fitted sites' SD is {between:.2g}. Check their "
                "units. If they are right, fit the model with outliers='keep'."
            )
    return _without(state, rows, wild, z, "control(s)")


def _wild_controls(z: Floats, between: float, subject: Ints) -> Bools:
    """Judge one site's controls by their own median and spread; one or two, by the sites'."""
    count, centre = len(z), np.median(z)
    if count < 3:
        scores = z / np.hypot(1, between)
    else:
        spread = np.median(np.abs(z - centre)) / ndtri(0.75)
        variance = (count * spread**2 + _SPREAD_CONTROLS) / (count + _SPREAD_CONTROLS)
        scores = (z - centre) / np.sqrt(variance * (1 + np.pi / 2 / count))
    share = max(np.mean(np.abs(scores) > FAR), _WILD_SHARE)
    far = beats_chart(scores, share, count + _SPREAD_CONTROLS)
    return far & ~(borne_out(scores, far, subject, CREDIBLE) & (np.bincount(subject)[subject] > 1))


def _scores(design: Design, draw: Draws) -> Floats:
    """Return z-scores, continued as straight lines: a fitted tail says nothing so far out."""
    reference = Reference(design, draw)
    z = design.observations.scores(reference.zscores)[0]
    if not (np.abs(z) > _KNOWN_Z).any():
        return np.nan_to_num(z)
    curves = reference.quantiles(np.array([-_KNOWN_Z, 1 - _KNOWN_Z, _KNOWN_Z, _KNOWN_Z - 1]))[0].T
    outer, inner = np.where(z < 0, curves[:2], curves[2:])
    with np.errstate(divide="ignore", invalid="ignore"):
        line = np.sign(z) * (_KNOWN_Z + (design.y - outer) / (outer - inner))
    return np.nan_to_num(
        np.where((np.abs(z) > _KNOWN_Z) & np.isfinite(line), line, z).clip(-1e9, 1e9)
    )


def _without(state: State, rows: Rows, wild: Bools, z: Floats, what: str) -> Ints:
    if not wild.any():
        return rows.positions
    count, names = int(wild.sum()), _named(state, rows, wild, z)
    if state.exclusion is None:
        warn(
            f"{count:,} {what} look wild: {names}. Nothing was dropped, and one such row can move "
            "every result. A model with outliers='exclude' leaves them out.",
            DataWarning,
        )
        return rows.positions
    warn(f"Left out {count:,} {what} as wild: {names}.", DataWarning)
    return np.sort(rows.positions[~wild])


def _named(state: State, rows: Rows, chosen: Bools, z: Floats) -> str:
    names = [name for name in (state.spec.response.column, state.spec.time) if name]
    return named_rows(
        rows.table.index,
        np.flatnonzero(chosen),
        lambda at: f"{values_of(rows.table, at, names)}: {z[at]:+.1f} SDs from the median",
    )
