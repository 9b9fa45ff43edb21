"""Check that fits share their rows, and find the units to leave out of all of them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Ints
from bayes_srgca.design.columns import label
from bayes_srgca.errors import InputError
from bayes_srgca.fits.problem import Problem

_SAME_TABLE = "Fit every model to one table, without the rows that lack a column of any of them."


class Units(NamedTuple):
    """The subjects, or the rows if no model has subjects: their names, and each model's rows'."""

    kind: str
    names: list[str]
    of_row: dict[str, Ints]


def common_units(problems: Mapping[str, Problem]) -> Units:
    """Return the largest units of any model: litters, say, or else subjects."""
    first = min(problems, key=lambda n: (_blocks(problems[n]).max(), not problems[n].spec.subject))
    lead = problems[first]
    units = _blocks(lead)
    of_row = {}
    for name, problem in problems.items():
        pair = f"{name!r} and {first!r}"
        of_row[name] = units[_matching_rows(lead, problem, pair)]
        own = _blocks(problem)
        within = len(np.unique(np.c_[of_row[name], own], axis=0)) == own.max() + 1
        alike = own.max() == units.max() or lead.design.sharing or not problem.spec.subject
        if not (within and alike):
            raise InputError(
                f"{pair} group the rows into different subjects, so no subject can be left "
                "out of both. Give them the same column after |."
            )
    if lead.design.sharing:
        if not units.any():
            raise InputError(
                f"In {first!r}, shared levels link all subjects, so none is independent of the "
                "rest and can be left out. Compare the aic of fit('ml') instead."
            )
        top = min((each.column for each in lead.spec.groups), key=lambda n: lead.data[n].nunique())
        levels = lead.rows.table[top].iloc[lead.design.cluster_starts[:-1]]
        return Units(top, [label(each) for each in levels], of_row)
    if lead.spec.subject:
        return Units(lead.spec.subject, [label(each) for each in lead.rows.subjects], of_row)
    return Units("row", [str(each) for each in lead.data.index], of_row)


def require_same_observations(problems: Mapping[str, Problem]) -> None:
    """Refuse to compare a density with a probability."""
    kinds = {
        name: (each.spec.response.step, int((~each.design.observations.exact).sum()))
        for name, each in problems.items()
    }
    if len(set(kinds.values())) > 1:
        counts = ", ".join(f"{count:,} in {name!r}" for name, (_, count) in kinds.items())
        raise InputError(
            f"The models take different rows as intervals ({counts}), so their likelihoods cannot "
            "be compared. Give them the same censored=, bounds= and step=."
        )


def _blocks(problem: Problem) -> Ints:
    """Return the number of each row's cluster, in the table's order."""
    sizes = np.diff(problem.design.cluster_starts)
    return np.repeat(np.arange(len(sizes)), sizes)[np.argsort(problem.rows.positions)]


def _matching_rows(lead: Problem, other: Problem, pair: str) -> Ints:
    """Return the place in `lead` of each row of `other`."""
    sizes = len(other.data), len(lead.data)
    if sizes[0] != sizes[1]:
        raise InputError(
            f"{pair} were fitted to different rows: {sizes[0]:,} and {sizes[1]:,}. {_SAME_TABLE}"
        )
    responses = [each.data[each.spec.response.column].to_numpy() for each in (lead, other)]
    if np.array_equal(*responses):
        return np.arange(sizes[0])
    # The same rows in another order match on the response and every column that both use.
    shared = [name for name in lead.data if name in other.data]
    keys = [
        pd.util.hash_pandas_object(each.data[shared].reset_index(drop=True), index=False).to_numpy()
        + pd.util.hash_array(response)
        for each, response in zip((lead, other), responses, strict=True)
        if shared
    ]
    if not keys or not np.array_equal(*map(np.sort, keys)):
        raise InputError(
            f"{pair} were fitted to different rows, or to responses in different units. "
            f"{_SAME_TABLE} Write a transform in the formula, as in log(weight)."
        )
    if len(np.unique(keys[0])) < sizes[0] and lead.spec.subject not in shared:
        raise InputError(
            f"{pair} have their rows in different orders, and ties keep them from being matched. "
            + _SAME_TABLE
        )
    places = np.empty(sizes[0], dtype=np.int64)
    places[np.argsort(keys[1], kind="stable")] = np.argsort(keys[0], kind="stable")
    return places
