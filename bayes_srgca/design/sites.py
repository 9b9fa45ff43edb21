"""The sites' part of a specification."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.core.algebra import standard_axes
from bayes_srgca.core.columns import Columns
from bayes_srgca.core.curves import Curve, Penalty, Predictor, Term
from bayes_srgca.core.sites import ADDED, CURVE_SCALES, SITE_SCALES, added_width
from bayes_srgca.design.columns import Level, places_among, read_categories
from bayes_srgca.errors import DataWarning, InputError, listing, warn

#: Each round of a fit factorises a dense matrix with two rows for each site.
MAX_SITES = 500
#: With fewer sites, their spread is mostly the prior's; with fewer rows, a site's effects are.
_FEW_SITES, _FEW_ROWS = 5, 5


@dataclass(frozen=True)
class AgeBasis:
    """A trend and up to three bends: a cubic spline of `column`, level beyond the outer `knots`.

    `mix` makes its columns orthogonal over the fitted rows, with a mean of 0 and an SD of 1.
    """

    column: str
    knots: tuple[float, ...]
    mix: tuple[tuple[float, ...], ...]

    @classmethod
    def fitted_to(cls, column: str, table: pd.DataFrame, sites: int) -> "AgeBasis | None":
        """Return as many columns as the ages and the limit on parameters allow; None if none."""
        ages = table[column].to_numpy()
        count = min(4, len(np.unique(ages)) - 1, 2 * MAX_SITES // sites - 2)
        if count < 1:
            return None
        knots = float(ages.min()), float(ages.mean()), float(ages.max())
        axes = standard_axes(_powers(ages, knots)[:, : count + 1], np.full(count + 1, False))
        axes = axes * np.sign(np.diagonal(axes))  # so that the trend rises
        return cls(column, knots, tuple(map(tuple, axes[:, 1:].tolist())))

    def __call__(self, table: pd.DataFrame) -> Floats:
        powers = _powers(table[self.column].to_numpy(), self.knots)
        return powers[:, : len(self.mix)] @ np.array(self.mix)


def _powers(ages: Floats, knots: tuple[float, ...]) -> Floats:
    low, middle, high = knots
    x = (np.clip(ages, low, high) - middle) / (high - low)
    return np.c_[np.vander(x, 4, increasing=True), np.maximum(x, 0.0) ** 3]


@dataclass(frozen=True)
class SiteTerm:
    """The `column` of sites, its fitted `levels`, and those that `with_sites` has `added`.

    With a `basis`, each site's shift is a curve along age.
    """

    column: str
    levels: tuple[Level, ...]
    added: tuple[Level, ...] = ()
    basis: AgeBasis | None = None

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

    def with_curves(self, time: str | None, table: pd.DataFrame) -> "SiteTerm":
        """Return the term with a curve along `time` for each site."""
        if basis := time and AgeBasis.fitted_to(time, table, len(self.levels)):
            return replace(self, basis=basis)
        raise InputError(
            f"site_curves=True needs a column of age that varies, and at most {2 * MAX_SITES // 3} "
            f"sites; there are {len(self.levels)}."
        )

    @property
    def width(self) -> int:
        """The number of coefficients of a site's curve, beside its mean shift."""
        return len(self.basis.mix) - 1 if self.basis else 0

    def columns(self, table: pd.DataFrame) -> Floats:
        """Return `Design.site_basis`."""
        return self.basis(table) if self.basis else np.empty((len(table), 0))

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """The names of the fitted sites' parameters, by block."""
        curve = ["site_trend", "site_bend1", "site_bend2", "site_bend3"][: self.width]
        parts = {"site_shift": ["site_shift", *curve], "site_scale": ["site_scale"]}
        return {
            block: tuple(f"{name}[{each}]" for name in names for each in self.levels)
            for block, names in parts.items()
        }

    @property
    def added_shape(self) -> dict[str, tuple[int]]:
        """The shape of one draw of the added sites' block, if there is one."""
        return {ADDED: (len(self.added) * added_width(self.width),)} if self.added else {}

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        """Each block's effects, which are normal with an SD that is estimated for each term."""

        def effects(label: str, scale: float, parts: int = 1) -> Term:
            size = parts * len(self.levels)
            return Term.free(size, Penalty(np.eye(size), np.ones((size, 1)), scale), label)

        shift = [effects("shift", SITE_SCALES["site_shift"])]
        shift += [effects("trend", CURVE_SCALES["trend"])] if self.width else []
        shift += [effects("bends", CURVE_SCALES["bends"], self.width - 1)] if self.width > 1 else []
        scale = [effects("scale", SITE_SCALES["site_scale"])]
        return {"site_shift": Predictor(shift), "site_scale": Predictor(scale)}

    def codes(self, table: pd.DataFrame) -> Ints:
        """Return each row's place among the fitted and then the added sites; −1 if it has none."""
        if self.column not in table:
            return np.full(len(table), -1)
        return places_among((*self.levels, *self.added), table[self.column])

    def outside(self, codes: Ints) -> Ints:
        """Return `Design.outside_site`, given the rows' `codes`."""
        count = len(self.levels)
        return np.where(codes < 0, 0, np.where(codes < count, -1, codes - count + 1))

    def curves(self, table: pd.DataFrame) -> dict[str, Curve]:
        """Return the shift and the log scale as curves, which are zero outside the fitted sites."""
        count, codes, parts = len(self.levels), self.codes(table), 1 + self.width
        own = Columns.indicators(np.where(codes < count, codes, -1), count)
        values = own.values * np.c_[np.ones(len(table)), self.columns(table)]
        places = (codes.clip(0, count - 1)[:, None] + count * np.arange(parts)).astype(np.int32)
        columns = {"site_shift": Columns(values, places, np.eye(parts * count)), "site_scale": own}
        return {name: Curve(columns[name], terms) for name, terms in self.predictors.items()}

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
