"""The search of a table for wild rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.wild.predictors import wild_predictors
from bayes_srgca.wild.responses import on_limits, wild_responses
from bayes_srgca.wild.rivals import FAR, UNIT_ROWS
from bayes_srgca.wild.running import LikeRows, running_average
from bayes_srgca.wild.subjects import CREDIBLE, borne_out, spikes

#: Fewer rows give no median and spread that survive a wild value.
_MIN_ROWS = 12
#: A site is wild if its median is `FAR` from the typical site's, and this many SDs of the sites'
#: medians. That SD is taken as at least this many of a row's.
_SITE_SDS, _MIN_SITE_SPREAD = 5.0, 1.0
#: A limit matters where less than the last share of the rows is measured, among the first share of
#: all rows that is nearest in age.
_NEARBY_SHARE, _MOSTLY_SEEN = 0.1, 0.95


class Columns(NamedTuple):
    """The roles of a table's columns. Time is the first of `numeric`; `flags` marks censoring.

    Among `contaminated` rows the far responses are the ill, so only a code is wild.
    """

    response: str
    flags: str
    numeric: Sequence[str]
    categorical: Sequence[str]
    subject: str | None
    site: str | None
    contaminated: bool = False


def search(table: pd.DataFrame, columns: Columns) -> tuple[np.ndarray, Bools]:
    """Return each complete row's reason to be wild or "", and whether that lies in its response.

    The answer depends on the rows and the columns' roles alone: on no formula, and no order.
    """
    reasons = np.full(len(table), "", dtype=object)
    if len(table) < _MIN_ROWS:
        return reasons, reasons != ""
    y = table[columns.response].to_numpy()
    subject = _codes(table[columns.subject]) if columns.subject else None
    for predictor in columns.numeric:
        rows = np.flatnonzero(reasons == "")
        x = table[predictor].to_numpy()[rows]
        wild = wild_predictors(x, y[rows], None if subject is None else subject[rows])
        inside = (x >= x[~wild].min()) & (x <= x[~wild].max())
        reasons[rows[wild]] = f"{predictor} lies apart from all the others"
        reasons[rows[wild & inside]] = f"{predictor} looks like a code"
    # A limit says nothing of how far out a value lies.
    measured = table[columns.flags].isin([0, "="]).to_numpy() if columns.flags in table else True
    if columns.site and len(rows := _searched(y, (reasons == "") & measured)):
        sites = _codes(table[columns.site])
        for code in _wild_sites(y[rows], _like_rows(table.iloc[rows], columns), sites[rows]):
            level = table[columns.site].iloc[int(np.argmax(sites == code))]
            reasons[sites == code] = f"{columns.site} {level} lies far from the other sites"
    before = reasons != ""
    time = table[columns.numeric[0]].to_numpy() if columns.numeric else np.zeros(len(y))
    if len(rows := _searched(y, ~before & measured)):
        rows = rows[_searched(y[rows], ~on_limits(y[rows], time[rows]))]
    if len(rows):
        searched = np.isin(np.flatnonzero(~before), rows)
        seen = running_average(time[~before], searched.astype(float), _NEARBY_SHARE)[searched]
        reasons[rows] = _of_responses(table.iloc[rows], columns, seen)
    return reasons, (reasons != "") & ~before


def _of_responses(table: pd.DataFrame, columns: Columns, seen: Floats) -> np.ndarray:
    """Judge the measured rows, which are the share `seen` of all the rows of like age."""
    name, like = columns.response, _like_rows(table, columns)
    found = wild_responses(table[name].to_numpy(), like)
    # Where a limit cuts many values off, the others spread less than the population does.
    far = (seen > _MOSTLY_SEEN) | (np.abs(found.scores) * seen > FAR)
    wild, reasons = found.wild & (far | found.code), np.full(len(table), "", dtype=object)
    if columns.contaminated:
        wild = found.code
    if columns.subject:
        ids = _codes(table[columns.subject])
        # Several subjects who are out by one factor are in another unit, at however many visits.
        in_unit = len(np.unique(ids[found.factor != 1])) >= UNIT_ROWS
        wild = wild & ~borne_out(
            found.scores, wild & ~found.code, ids, FAR - 1 if in_unit else CREDIBLE
        )
        spike = spikes(found.scores[~wild], like.time[~wild], ids[~wild])
        reasons[np.flatnonzero(~wild)[spike]] = f"{name} is far from the subject's other visits"
    for at in np.flatnonzero(wild):
        typical = f"about {found.typical[at]:.3g} is typical"
        if found.code[at]:
            reasons[at] = f"{name} looks like a code"
        elif (factor := found.factor[at]) != 1:
            size = f"{max(factor, 1 / factor):.4g} times too {'large' if factor > 1 else 'small'}"
            reasons[at] = f"{name} looks {size}; {typical}"
        else:
            reasons[at] = f"{name} is far from like rows; {typical}"
    return reasons


def is_wild_site(shift: Floats | float, spread: float) -> Bools:
    """Whether a site's `shift` is wild, given the `spread` of sites; both are in SDs of a row."""
    return np.abs(shift) > max(FAR, _SITE_SDS * max(spread, _MIN_SITE_SPREAD))


def _searched(y: Floats, usable: Bools) -> Ints:
    rows = np.flatnonzero(usable)
    return rows if len(rows) >= _MIN_ROWS and np.ptp(y[rows]) else rows[:0]


def _like_rows(table: pd.DataFrame, columns: Columns) -> LikeRows:
    return LikeRows(
        len(table),
        [table[name].to_numpy() for name in columns.numeric],
        [_codes(table[name]) for name in columns.categorical],
        [_codes(table[columns.site])] if columns.site else [],
    )


def _wild_sites(y: Floats, like: LikeRows, site: Ints) -> Ints:
    """Return the sites whose level is far from that of most sites."""
    log = np.mean(y > 0) > 0.95
    usable = y > 0 if log else np.full(len(y), True)
    w = np.log(np.where(usable, y, 1.0)) if log else y
    shifts, sd = like.shifts(w, usable)
    sites = pd.Series(shifts[usable] / sd).groupby(site[usable]).agg(["median", "size"])
    # Of two middle sites, the larger is the typical one.
    middle = sites.sort_values("median").iloc[(len(sites) - 1) // 2 : len(sites) // 2 + 1]
    distance = (sites["median"] - middle["median"].iloc[middle["size"].argmax()]).abs()
    spread = distance.quantile(0.5, interpolation="lower") / 0.6745
    return sites.index[is_wild_site(distance.to_numpy(), spread)].to_numpy()


def _codes(column: pd.Series) -> Ints:
    return pd.factorize(column)[0]
