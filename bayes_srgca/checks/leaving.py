"""How many subjects left the study, and whether their leaving went with their size."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.checks.groups import equal_bins, group_codes
from bayes_srgca.core.rows import RowValues
from bayes_srgca.results.state import State

_ALPHA = 0.05
#: The gap between visits at the study's end is the median of this last share of them. A further
#: visit had room if this share of that gap was left, as visits are seldom exactly on time.
_LAST_VISITS, _ROOM = 0.05, 0.9
#: Those who leave are compared with those who stay within at most this many stretches of time.
_STRETCHES = 12


class Leaving(NamedTuple):
    """Of so many `subjects`, so many `left`.

    At their last visit they lay `excess` SDs above those who came back; `p_value` tests that.
    """

    subjects: int
    left: int
    excess: float = 0.0
    p_value: float = 1.0

    @property
    def by_size(self) -> bool:
        """Whether leaving went with size."""
        return self.p_value < _ALPHA


def leaving(state: State) -> Leaving | None:
    """Return who left, among the fitted rows; None if the model has no subjects or no time.

    A subject left if it was last seen a visit or more before its group's end, and was followed for
    that much less than the longest. So a later entry with a full course of visits is no leaving.
    The test is the log-rank test's, with the z-score at each visit in the place of the group.
    """
    spec, design, table = state.spec, state.rows.design, state.rows.table
    if spec.subject is None or spec.time is None:
        return None
    values = RowValues(design, state.centre)
    z = design.observations.scores(lambda y: values.warp(y)[0] / values.total_sd)[0]
    order = np.lexsort((table[spec.time], design.subject))
    time, subject = table[spec.time].to_numpy()[order], design.subject
    # A subject that changes group counts in its first.
    group = group_codes(table, list(spec.predictors[1]))[order][design.first][subject]
    last, at_risk = np.append(design.first[1:], True), _has_room(time, subject, group)
    if not (left := int((last & at_risk).sum())):
        return Leaving(design.n_subjects, 0)
    visits = pd.DataFrame({"z": z[order], "leaves": 1.0 * last})[at_risk]
    # Ranks keep one wild value from deciding.
    visits["z"] = ndtri(visits["z"].rank() / (len(visits) + 1))
    stretch = equal_bins(time[at_risk], _STRETCHES)
    alike = visits.groupby([group[at_risk], stretch])
    centred = visits - alike.transform("mean")
    total, squares = centred["z"] @ centred["leaves"], np.square(centred["leaves"])
    if not (variance := squares @ alike["z"].transform("var").fillna(0.0)) > 0:
        return Leaving(design.n_subjects, left)
    p_value = 2 * ndtr(-abs(total) / math.sqrt(variance))
    return Leaving(design.n_subjects, left, float(total / squares.sum()), float(p_value))


def describe_leaving(state: State) -> str:
    """Return sentences on who left, and on what follows for the chart. They name no subject."""
    found, term = leaving(state), state.spec.correlation
    if found is None:
        return ""
    if not found.left:
        return f"None of the {found.subjects:,} subjects left before the end."
    count = f"{found.left:,} of {found.subjects:,} subjects left before the end."
    p_value = "p < 0.001" if found.p_value < 0.001 else f"p = {found.p_value:.2g}"
    if not found.by_size:
        return f"{count} There is no sign that their leaving went with their size ({p_value})."
    outcome = (
        "The chart stands for all subjects, as if none had left, so its later part rests on the "
        "model, and need not follow the measurements of those who stayed."
    )
    if term and term.call.staged:
        outcome = "With staged=True the chart follows those who stayed; without it, all subjects."
    return (
        f"{count} Their leaving went with their size: at their last visit they lay "
        f"{abs(found.excess):.1f} SDs {'above' if found.excess > 0 else 'below'} those who came "
        f"back ({p_value}). {outcome}"
    )


def _has_room(time: Floats, subject: Ints, group: Ints) -> Bools:
    """Whether the study had room for another visit after each; rows are in order of both."""
    gaps = np.diff(time, prepend=time[0]) * (np.diff(subject, prepend=-1) == 0)
    if not (later := gaps > 0).any():
        return later
    late = later & (time >= np.quantile(time[later], 1 - _LAST_VISITS))
    clocks = pd.DataFrame({"time": time, "followed": pd.Series(gaps).groupby(subject).cumsum()})
    room = clocks.groupby(group).transform("max") - clocks
    return (room.min(axis=1) >= _ROOM * np.median(gaps[late])).to_numpy()
