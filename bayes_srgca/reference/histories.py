"""Pair new rows with their subjects' earlier visits, for forecasts and conditional z-scores."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.arrays import Design
from bayes_srgca.design.columns import as_frame, column_names, get_column, label, read_categories
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.errors import DataWarning, InputError, listing, warn
from bayes_srgca.reference.blocks import check_table_size, row_blocks


class Pair(NamedTuple):
    """Some new rows of one subject, their places in the table, and the visits before them."""

    history: Design | None
    new: Design
    positions: Ints


def align(spec: Specification, history: Any, new: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give both tables a subject column, and `new` the predictors that the history implies."""
    subject = spec.subject
    if subject is None:
        raise InputError(
            "The model has no random effects, so a subject's earlier visits say nothing about "
            "later ones. Use quantiles() or zscores() without a history, or add (1 | id)."
        )
    history, new = as_frame(history, "history"), as_frame(new, "new")
    if subject not in column_names(history):
        ids = _ids(new, subject).categories if subject in column_names(new) else ["subject"]
        if len(ids) != 1:
            raise InputError(f"history needs the column {subject!r}, as new has several subjects.")
        history = history.assign(**{subject: ids[0]})
    known = _ids(history, subject)
    if subject not in column_names(new):
        count = len(known.categories)
        if not count:
            raise InputError(f"history names no subject in column {subject!r}.")
        check_table_size(len(new) * count)
        ids = known.categories.repeat(len(new))
        new = pd.concat([new] * count, ignore_index=count > 1).assign(**{subject: ids})
    numeric, categorical = spec.predictors
    for name in dict.fromkeys([*categorical, *numeric]):
        if name != spec.time and name not in column_names(new):
            new = new.assign(**{name: _carried(get_column(history, name), known, new, subject)})
    return history, new


def _ids(frame: pd.DataFrame, subject: str) -> pd.Categorical:
    return read_categories(get_column(frame, subject))


def _carried(column: pd.Series, known: pd.Categorical, new: pd.DataFrame, subject: str) -> Any:
    """Copy a predictor that never changes within a subject to that subject's new rows."""
    groups = column.groupby(known.rename_categories(label), observed=True)
    wanted = _ids(new, subject).rename_categories(label)
    counts = groups.nunique().reindex(wanted.categories)
    for name in counts.index[counts != 1]:
        raise InputError(
            f"new needs the column {column.name!r}, as the history of {subject} {name} does not "
            "give it one value."
        )
    return groups.first().reindex(np.asarray(wanted)).to_numpy()


def pair_up(
    spec: Specification, history: pd.DataFrame, new: Rows, earlier_only: bool, values_per_row: int
) -> list[Pair]:
    """Split `new`, grouped by subject, into blocks that each have one history.

    With `earlier_only`, a row's history is its subject's visits at earlier times.
    """
    past = spec.rows(history, response=True, grouped=True)
    if len(past.positions) < len(history):
        dropped = len(history) - len(past.positions)
        warn(f"Left {dropped:,} rows with missing values out of the history.", DataWarning)
    spec.extent.warn_if_beyond(past.table)
    known = {label(name): rows for name, rows in zip(past.subjects, _each(past), strict=True)}
    strangers = [name for name in new.subjects if label(name) not in known]
    if strangers:
        warn(
            f"The history has no visit of {spec.subject} {listing(strangers)}. Their results are "
            "those of the reference population.",
            DataWarning,
        )
    past_times, new_times = _times(spec, past, 0.0), _times(spec, new, 1.0)
    pairs = []
    for name, rows in zip(new.subjects, _each(new), strict=True):
        visits = known.get(label(name), np.arange(0))
        visits = visits[np.argsort(past_times[visits], kind="stable")]
        cutoffs = new_times[rows] if earlier_only else np.full(len(rows), np.inf)
        counts = np.searchsorted(past_times[visits], cutoffs)
        for count in np.unique(counts):
            before = past.design.take_rows(visits[:count]) if count else None
            same = rows[counts == count]
            pairs += [
                Pair(before, new.design.take_rows(same[block]), new.positions[same[block]])
                for block in row_blocks(len(same), values_per_row)
            ]
    return pairs


def _each(rows: Rows) -> Iterator[Ints]:
    starts = rows.design.starts
    return map(np.arange, starts[:-1], starts[1:])


def _times(spec: Specification, rows: Rows, default: float) -> Floats:
    return rows.table[spec.time].to_numpy() if spec.time else np.full(len(rows.table), default)
