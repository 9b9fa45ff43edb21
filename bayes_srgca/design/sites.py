"""The sites' part of a specification."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_srgca._types import Ints
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.curves import Curve, Penalty
from bayes_srgca.core.sites import ADDED, SITE_SCALES, SiteDistribution
from bayes_srgca.design.columns import Level, label, read_categories
from bayes_srgca.errors import DataWarning, InputError, listing, warn

#: Each round of a fit factorises a dense matrix with two rows for each site.
MAX_SITES = 500
#: With fewer sites, their spread is mostly the prior's; with fewer rows, a site's effects are.
_FEW_SITES, _FEW_ROWS = 5, 5


@dataclass(frozen=True)
class SiteTerm:
    """The `column` of sites, its fitted `levels`, and those that `with_sites` has `added`."""

    column: str
    levels: tuple[Level, ...]
    added: tuple[Level, ...] = ()

    @classmethod
    def fitted_to(cls, column: str, table: pd.DataFrame) -> "SiteTerm":
        """Take the sites of a complete table, and warn if they are few or small."""
        sites = read_categories(table[column])
        levels, counts = tuple(sites.categories.tolist()), np.bincount(sites.codes)
        if len(levels) > MAX_SITES:
            raise InputError(
                f"Column {column!r} names {len(levels):,} sites; the limit is {MAX_SITES}. Fit the "
                "largest, and add the others with with_sites(). For many small groups, such as "
                "classes or pens, use cluster=."
            )
        if len(levels) == 1:
            raise InputError(
                f"Column {column!r} names the one site {levels[0]!r}, so the spread between sites "
                "cannot be estimated. Leave site= out."
            )
        if len(levels) < _FEW_SITES:
            warn(
                f"Column {column!r} names only {len(levels)} sites. The chart holds for each of "
                "them, but the typical site and the spread between sites are barely known, so "
                "scores at a new site need controls.",
                DataWarning,
            )
        if small := [level for level, n in zip(levels, counts, strict=True) if n < _FEW_ROWS]:
            warn(
                f"{column} {listing(small)} {'has' if len(small) == 1 else 'have'} fewer than "
                f"{_FEW_ROWS} rows. The effects of such a site are barely known: read its scores "
                "with their intervals.",
                DataWarning,
            )
        return cls(column, levels)

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """The names of the fitted sites' parameters, by block."""
        return {block: tuple(f"{block}[{each}]" for each in self.levels) for block in SITE_SCALES}

    @property
    def added_shape(self) -> dict[str, tuple[int]]:
        """The shape of one draw of the added sites' block, if there is one."""
        return {ADDED: (len(self.added) * len(SiteDistribution._fields),)} if self.added else {}

    @property
    def penalties(self) -> dict[str, Penalty]:
        """The normal distribution of each block's effects, whose SD is estimated."""
        count = len(self.levels)
        rows, nodes = np.eye(count), np.ones((count, 1))
        return {block: Penalty(rows, nodes, scale) for block, scale in SITE_SCALES.items()}

    def codes(self, table: pd.DataFrame) -> Ints:
        """Return each row's place among the fitted and then the added sites; −1 if it has none."""
        if self.column not in table:
            return np.full(len(table), -1)
        given = read_categories(table[self.column])
        known = {label(level): at for at, level in enumerate((*self.levels, *self.added))}
        return np.array([*(known.get(label(each), -1) for each in given.categories), -1])[
            given.codes
        ]

    def outside(self, codes: Ints) -> Ints:
        """Return `Design.outside_site`, given the rows' `codes`."""
        count = len(self.levels)
        return np.where(codes < 0, 0, np.where(codes < count, -1, codes - count + 1))

    def curves(self, codes: Ints) -> dict[str, Curve]:
        """Return the shift and the log scale as curves, which are zero outside the fitted sites."""
        count = len(self.levels)
        columns = Columns.indicators(np.where(codes < count, codes, -1), count)
        free = np.full(count, -np.inf)
        return {name: Curve(columns, free, "identity", (p,)) for name, p in self.penalties.items()}

    def warn_if_unknown(self, table: pd.DataFrame) -> None:
        """Warn of rows whose site is missing, or is not one that the fit knows."""
        unknown = self.codes(table) < 0
        if not unknown.any():
            return
        cause = f"The rows have no column {self.column!r}"
        if self.column in table:
            names = read_categories(table[self.column][unknown]).categories.tolist()
            cause = f"{unknown.sum():,} of {len(table):,} rows have no {self.column}"
            cause += f" that the fit knows ({listing(names)})" if names else ""
        warn(
            f"{cause}. Their results are for a site of which nothing is known, so they spread more "
            "than any one site's. with_sites(controls) adds a site.",
            DataWarning,
        )
