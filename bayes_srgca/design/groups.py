"""The grouping factors beside the subject: litters, pens, schools, raters."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bayes_srgca._types import Ints
from bayes_srgca.core.groups import OWN, level_numbers
from bayes_srgca.design.columns import get_column, label, read_categories
from bayes_srgca.design.terms import Terms
from bayes_srgca.formula.parse import ParsedFormula, RandomTerm


@dataclass(frozen=True)
class GroupTerm:
    """The random `terms` of a `column`; `nested` if each subject has one level of it."""

    column: str
    terms: Terms
    nested: bool

    def codes(self, table: pd.DataFrame, subject: str, linked: bool) -> Ints:
        """Return each row's level. Only if `linked` do subjects share one.

        A level's code is a hash of its name, so it is the same in any table and no name is saved.
        """
        if self.column not in table or self.column == subject or (self.nested and not linked):
            return np.full(len(table), OWN)
        keys = table[[self.column] if linked else [self.column, subject]]
        names = keys.apply(lambda column: column.cat.rename_categories(label))
        hashes = pd.util.hash_pandas_object(names, index=False).to_numpy()
        return np.where(keys.notna().all(axis=1), (hashes >> 1).astype(np.int64), OWN)


def is_nested(inner: pd.Series, outer: pd.Series) -> bool:
    """Tell whether each level of one column goes with one level of another."""
    codes = np.column_stack([read_categories(each).codes for each in (inner, outer)])
    pairs = np.unique(codes[(codes >= 0).all(axis=1)], axis=0)
    return bool((np.diff(pairs[:, 0]) > 0).all())


def with_subject(parsed: ParsedFormula, frame: pd.DataFrame, subject: str | None) -> ParsedFormula:
    """Choose which random term is the subject's, unless a correlation has named the `subject`.

    It is one within which no other is nested; of those, that with the most effects, then levels.
    """
    terms = list(parsed.random_terms)
    if subject is None and len(terms) > 1:
        columns = {term.column: get_column(frame, term.column) for term in terms}

        def rank(term: RandomTerm) -> tuple[bool, int, int]:
            own = columns[term.column]
            finer = [each for each in columns.values() if each.nunique() > own.nunique()]
            finest = not any(is_nested(each, own) for each in finer)
            return finest, len(term.products), own.nunique()

        subject = max(terms, key=rank).column
    subject = subject or parsed.subject
    own = next((term for term in terms if term.column == subject), None)
    others = tuple(term for term in terms if term is not own)
    return replace(parsed, subject=subject, random=own.products if own else (), groups=others)


def cluster_order(codes: Ints, subject: Ints) -> Ints:
    """Return the subjects in an order that keeps those together whom any level links."""
    count = subject.max(initial=-1) + 1
    levels = [level_numbers(each, subject) for each in codes.T]
    firsts = count + np.cumsum([0, *(each.max(initial=-1) + 1 for each in levels)])
    ends = np.concatenate([first + each for first, each in zip(firsts, levels, strict=False)])
    links = coo_array((np.ones(len(ends)), (np.tile(subject, len(levels)), ends)), [firsts[-1]] * 2)
    return np.argsort(connected_components(links, directed=False)[1][:count], kind="stable")
