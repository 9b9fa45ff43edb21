"""A survey's part of a specification."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Ints
from bayes_srgca.core.survey import Survey, effective_weights
from bayes_srgca.design.columns import label, read_categories, row_name
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.errors import DataWarning, InputError, listing, warn

#: With fewer degrees of freedom, a standard error is itself uncertain by over a fifth.
_FEW_DF = 12
#: From so many clusters on, a band that takes their variance as known covers about 90%.
_FEW_CLUSTERS = 8


@dataclass(frozen=True)
class SurveyTerm:
    """The columns of a survey's design.

    `sizes` holds the number of clusters in each stratum, with those that have no row in the fit.
    """

    weights: str | None
    cluster: str | None
    strata: str | None
    sizes: dict[str, int]

    @classmethod
    def fitted_to(
        cls, options: StudyOptions, table: pd.DataFrame, complete: Bools, subject: str | None
    ) -> "SurveyTerm":
        """Check the design of all of a table's rows, of which only the `complete` are fitted."""
        term = cls(options.weights, options.cluster, options.strata, {})
        term.check(table[complete], subject)
        units = [name for name in (term.strata, term.cluster or subject) if name]
        sampled = table.dropna(subset=units)
        sampled = sampled.drop_duplicates(units) if term.cluster or subject else sampled
        names, codes = term._strata(sampled)
        sizes = np.bincount(codes, minlength=len(names))
        term.sizes.update(zip(names, sizes.tolist(), strict=True))
        kind = "cluster" if term.cluster else "subject" if subject else "row"
        fitted = table[complete]
        fitted = fitted[fitted[term.weights] > 0] if term.weights else fitted
        count, df = term.degrees_of_freedom(fitted, subject)
        if df < 1:
            where = f" in each {term.strata}" if term.strata else ""
            which = "The rows that are fitted lie in" if count < sizes.sum() else "There is"
            raise InputError(f"{which} one {kind}{where}, so the design gives no standard error.")
        if lone := [name for name, size in term.sizes.items() if size == 1]:
            warn(
                f"{term.strata} {listing(lone)} {'has' if len(lone) == 1 else 'have'} a single "
                f"{kind}. It is compared with the mean of all {kind}s, which errs towards wider "
                "bands. Merging such a stratum with a similar one avoids that.",
                DataWarning,
            )
        if df < _FEW_DF:
            warn(
                f"The design has only {df} degrees of freedom ({count} {kind}s with a row in the "
                "fit, less one for each of their strata), so the width of the bands is itself very "
                "uncertain.",
                DataWarning,
            )
        return term

    @property
    def columns(self) -> tuple[list[str], list[str]]:
        """The numeric and the categorical columns."""
        return [self.weights] if self.weights else [], [n for n in (self.strata, self.cluster) if n]

    def degrees_of_freedom(self, table: pd.DataFrame, subject: str | None) -> tuple[int, int]:
        """Count the rows' clusters, and those less their strata, as R's ``survey::degf`` does."""
        unit, strata = self.cluster or subject, self.columns[1][: bool(self.strata)]
        count = len(table.drop_duplicates([*strata, unit]) if unit else table)
        return count, count - (table[self.strata].nunique() if self.strata else 1)

    def check_levels(self, table: pd.DataFrame, predictors: Sequence[str]) -> None:
        """Look for a predictor's level that is a subgroup in too few clusters for its bands."""
        units = self.columns[1]
        for name in (name for name in predictors if self.cluster and name not in units):
            clusters = table.drop_duplicates([name, *units])
            counts = clusters[name].value_counts()
            level, count = label(counts.idxmin()), counts.min()
            # One whole cluster shows nothing of how clusters differ.
            whole = ~clusters.duplicated(units, keep=False)
            for lone in set(counts.index[counts == 1]) & set(clusters[name][whole]):
                raise InputError(
                    f"{name} {label(lone)} lies in one cluster, and fills it, so the design gives "
                    "it no standard error. Merge it with another level, or leave it out."
                )
            if count < min(_FEW_CLUSTERS, len(table.drop_duplicates(units))):
                warn(
                    f"{name} {level} lies in only {count} clusters, so its bands are too narrow: "
                    "they have the whole design's degrees of freedom. Fit it as a subgroup, with "
                    "a weight of zero in the other rows.",
                    DataWarning,
                )

    def check(self, table: pd.DataFrame, subject: str | None) -> None:
        """Refuse a weight that is missing or negative, and a design that splits a subject."""
        if self.weights:
            weights = table[self.weights].to_numpy()
            if (bad := ~(weights >= 0)).any():
                at = int(bad.argmax())
                found = "empty" if np.isnan(weights[at]) else f"{weights[at]:g}"
                raise InputError(
                    f"The weight {self.weights!r} is {found} in {row_name(table.index, at)} "
                    f"({bad.sum():,} such rows in all). A weight must be zero or more; zero leaves "
                    "the row out, and keeps its cluster in the design."
                )
            if len(weights) and not weights.any():
                raise InputError(f"The weight {self.weights!r} is zero in every row.")
        for name in (name for names in self.columns for name in names if subject):
            first = table[name].groupby(table[subject].to_numpy()).transform("first")
            if (differs := table[name].to_numpy() != first.to_numpy()).any():
                at = int(differs.argmax())
                raise InputError(
                    f"{name!r} varies within {subject} {label(table[subject].iloc[at])}: it is "
                    f"{label(table[name].iloc[at])} in {row_name(table.index, at)}, and "
                    f"{label(first.iloc[at])} before. A subject is sampled once, so it has one "
                    "weight, cluster and stratum."
                )

    def survey(self, table: pd.DataFrame, starts: Ints) -> Survey:
        """Return the design of complete rows, whose subjects begin at `starts`."""
        names, stratum = self._strata(table)
        within = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        if self.cluster:
            within = read_categories(table[self.cluster]).codes
        keys = stratum * (int(within.max()) + 1) + within
        _, examples, cluster = np.unique(keys, return_index=True, return_inverse=True)
        order = {name: at for at, name in enumerate(dict.fromkeys([*names, *self.sizes]))}
        found = np.bincount(stratum[examples], minlength=len(order))
        absent = np.maximum([self.sizes.get(name, 0) for name in order] - found, 0)
        strata = np.append(stratum[examples], np.repeat(np.arange(len(order)), absent))
        weights = table[self.weights].to_numpy() if self.weights else np.ones(len(table))
        return Survey(effective_weights(weights, starts[:-1]), cluster, strata, bool(self.cluster))

    def _strata(self, table: pd.DataFrame) -> tuple[list[str], Ints]:
        if self.strata is None:
            return [""], np.zeros(len(table), np.int64)
        strata = read_categories(table[self.strata])
        return [label(each) for each in strata.categories], strata.codes.astype(np.int64)
