"""Join new rows to their subjects' earlier visits, for forecasts and conditional z-scores."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.design.columns import (
    as_frame,
    column_names,
    get_column,
    has_column,
    label,
    read_categories,
)
from bayes_srgca.design.identify import check_distinct_times
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.design.terms import evaluate
from bayes_srgca.errors import DataWarning, InputError, listing, warn
from bayes_srgca.results.blocks import check_table_size
from bayes_srgca.results.screening import sound_visits
from bayes_srgca.results.state import State


class Visits(NamedTuple):
    """Subjects' `seen` visits and new rows together, and the new rows' places in their table."""

    design: Design
    seen: Bools
    positions: Ints

    def take_rows(self, rows: slice) -> "Visits":
        """Return a stretch of whole subjects."""
        return Visits(self.design.take_rows(rows), self.seen[rows], self.positions[rows])


def align(
    spec: Specification, history: Any, new: Any, remedy: str = "new needs that column."
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give both tables a subject column, and `new` the predictors that the history implies.

    `remedy` ends the error for a predictor that it does not imply.
    """
    subject = spec.subject
    if subject is None:
        raise InputError(
            "The model has no random effects, so a subject's earlier visits say nothing about "
            "later ones. Use quantiles() or zscores() without a history, or add (1 | id) or a "
            "correlation."
        )
    history, new = as_frame(history, "history"), as_frame(new, "new")
    if not has_column(history, subject):
        ids = _ids(new, subject).categories if has_column(new, subject) else ["subject"]
        if len(ids) != 1:
            raise InputError(f"history needs the column {subject!r}, as new has several subjects.")
        history = history.assign(**{subject: ids[0]})
    known = _ids(history, subject)
    if not has_column(new, subject):
        count = len(known.categories)
        if not count:
            raise InputError(f"history names no subject in column {subject!r}.")
        check_table_size(len(new) * count)
        ids = known.categories.repeat(len(new))
        new = pd.concat([new] * count, ignore_index=count > 1).assign(**{subject: ids})
    numeric, categorical = spec.predictors
    for name in dict.fromkeys([*categorical, *numeric, *spec.site_in(history)]):
        if name != spec.time and name not in column_names(new):
            column, ids = get_column(history, name), _ids(new, subject)
            new = new.assign(**{name: _carried(column, known, ids, subject, remedy)})
    return history, new


def _ids(frame: pd.DataFrame, subject: str) -> pd.Categorical:
    return read_categories(get_column(frame, subject))


def _carried(
    column: pd.Series, known: pd.Categorical, new: pd.Categorical, subject: str, remedy: str
) -> Any:
    """Copy a predictor that never changes within a subject to that subject's new rows."""
    groups = column.groupby(known.rename_categories(label), observed=True)
    wanted = new.rename_categories(label)
    counts = groups.nunique().reindex(wanted.categories)
    for name in counts.index[counts != 1]:
        raise InputError(
            f"The history of {subject} {name} does not give {column.name!r} one value. {remedy}"
        )
    return groups.first().reindex(np.asarray(wanted)).to_numpy()


def interleave(state: State, history: pd.DataFrame, new: Rows, earlier_only: bool) -> Visits:
    """Put the visits of `new`'s subjects among its rows, each subject's in order of time.

    With `earlier_only`, a new row comes before the visits at its own time. Otherwise it comes
    after them, and after all visits if their order does not matter.
    """
    spec = state.spec
    past = spec.rows(history, response=True, grouped=True, lenient=True)
    if len(past.positions) < len(history):
        dropped = len(history) - len(past.positions)
        warn(f"Left {dropped:,} rows with missing values out of the history.", DataWarning)
    spec.extent.warn_if_beyond(past.table)
    check_distinct_times(spec, past)
    if len(sound := sound_visits(state, past)) < len(past.positions):
        past = spec.rows(history.iloc[sound], response=True, grouped=True)
    wanted = pd.Index([label(name) for name in new.subjects])
    place = wanted.get_indexer([label(name) for name in past.subjects])
    unvisited = [new.subjects[at] for at in np.setdiff1d(np.arange(len(wanted)), place)]
    if unvisited:
        warn(
            f"The history has no visit of {spec.subject} {listing(unvisited)}. Their results are "
            "those of the reference population.",
            DataWarning,
        )
    subject = np.r_[place[past.design.subject], new.design.subject]
    seen = np.arange(len(subject)) < len(past.positions)
    times = np.r_[_times(spec, past, 0.0), _times(spec, new, 1.0)]
    if spec.correlation is None and not earlier_only:
        times[~seen] = np.inf
    order = np.lexsort((seen == earlier_only, times, subject))
    order = order[subject[order] >= 0]
    starts = np.searchsorted(subject[order], np.arange(len(wanted) + 1))
    design = replace(past.design.followed_by(new.design).take_rows(order), starts=starts)
    return Visits(design, seen[order], np.r_[past.positions, new.positions][order])


def _times(spec: Specification, rows: Rows, default: float) -> Floats:
    if spec.correlation is not None:
        return evaluate(spec.correlation.call.x, rows.table)
    return rows.table[spec.time].to_numpy() if spec.time else np.full(len(rows.table), default)
