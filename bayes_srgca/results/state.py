"""What every result holds."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_srgca.core.parameters import Draws
from bayes_srgca.design.columns import as_frame, label
from bayes_srgca.design.exclusion import Exclusion, exclude_wild, excluded_rows
from bayes_srgca.design.flagged import with_numeric_flags
from bayes_srgca.design.specification import Rows, Specification
from bayes_srgca.errors import InputError, recording
from bayes_srgca.results.bands import Bands
from bayes_srgca.results.blocks import check_table_size

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class State:
    """The whole content of a posterior, an estimate or a bootstrap, and of its saved file.

    Attributes
    ----------
    kind : str
        ``"posterior"``, ``"prior"``, ``"estimate"`` or ``"bootstrap"``.
    spec : Specification
    draws : Draws
        The posterior's draws, the bootstrap's usable replicates, or the one estimate.
    point : Draws or None
        The estimate, where there is one apart from the draws' centre.
    data : DataFrame or None
        The used columns of the fitted rows; None in a fit that was saved without them.
    info : dict
        JSON values that depend on `kind`: settings, seeds, the convergence record.
    warnings : tuple of str
        What the fit warned of. These name no row and no subject.
    data_warnings : tuple of str
        What building the model warned of. These may quote the data, and go where they go.
    trace : xarray.DataTree or None
    exclusion : Exclusion or None
        What was left out as wild; None if the model keeps every row.
    """

    kind: str
    spec: Specification
    draws: Draws
    point: Draws | None
    data: pd.DataFrame | None
    info: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    data_warnings: tuple[str, ...] = ()
    trace: "xr.DataTree | None" = None
    exclusion: Exclusion | None = None

    @cached_property
    def stacked(self) -> Draws:
        """The draws that a table needs: the estimate first, if there is one, then the rest."""
        if self.point is None or self.kind == "estimate":
            return self.draws
        return Draws.join([self.point, self.draws])

    @cached_property
    def centre(self) -> Draws:
        """The estimate, or else the mean of the draws."""
        return self.point or self.draws.mean()

    def thinned(self, most: int) -> Draws:
        """Return the estimate, or else at most `most` evenly spaced draws."""
        return self.point or self.draws[:: -(-len(self.draws) // most)]

    def bands(self, level: float) -> Bands:
        """Return the rule that summarises a quantity's values under `stacked`."""
        return Bands(level, self.point is not None, self.info.get("interval", "percentile"))

    def read(self, new: Any, per_row: int = 1, **how: bool) -> tuple[pd.DataFrame, Rows]:
        """Return the user's rows, or the grid, and their arrays; see `Specification.rows`."""
        frame = self.spec.extent.table_rows() if new is None else as_frame(new, "new")
        check_table_size(len(frame) * per_row)
        rows = self.spec.rows(frame, lenient=True, **how)
        self.spec.extent.warn_if_beyond(rows.table)
        if self.spec.site and (rows.design.outside_site == 0).any():
            self.spec.site.warn_if_unknown(rows.table)
        return frame, rows

    @property
    def fitted_data(self) -> pd.DataFrame:
        """`data`, for the calls that cannot do without."""
        if self.data is None:
            raise InputError(
                "This needs the fitted rows, which a saved fit leaves out. Supply them with "
                "fit = fit.with_data(table), or save with include_data=True. Quantiles, z-scores "
                "and forecasts for rows that you pass need neither."
            )
        return self.data

    def with_data(self, data: Any) -> "State":
        """Return the state with the usable rows of `data`, which must be the fitted ones."""
        fitted = self.info.get("rows_checksum") if self.data is None else rows_checksum(self.data)
        if fitted is None:
            raise InputError(
                "Release 0.1 saved this fit without its rows, and with no checksum by which to "
                "know them. Fit the model again."
            )
        frame, exclusion = self._without_wild(as_frame(data))
        rows = self.spec.rows(frame, response=True, grouped=True, sampled=True)
        table, count = rows.table.iloc[np.argsort(rows.positions)].copy(), self.info["rows"]
        table = with_numeric_flags(table, self.spec.response)
        if len(table) != count:
            raise InputError(
                f"These are not the fitted rows: {len(table):,} are usable, and {count:,} were "
                "fitted. A model's .data holds its rows."
            )
        if rows_checksum(table) != fitted:
            raise InputError(
                f"These are not the fitted rows: there are {count:,}, as there were, but a value "
                f"differs in {' or '.join(map(repr, table))}."
            )
        for name in table.select_dtypes("category"):
            table[name] = table[name].cat.remove_unused_categories()
        return replace(self, data=table, exclusion=exclusion)

    def _without_wild(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Exclusion | None]:
        """Leave the wild rows out of `frame` again, if it has as many as were searched."""
        if not self.exclusion or not self.exclusion.count:
            return frame, self.exclusion
        rows = self.spec.rows(frame, grouped=True, sampled=True)
        table = rows.table.assign(**self.spec.response.read(frame.iloc[rows.positions]))
        table = table.iloc[np.argsort(rows.positions)].dropna()
        if len(table) != self.info["rows"] + self.exclusion.count:
            return frame, self.exclusion
        with recording(quiet=True):
            return exclude_wild(table, self.spec.roles)

    @property
    def excluded(self) -> pd.DataFrame:
        """The rows that were left out as wild, with their reasons."""
        if self.exclusion and self.exclusion.count and self.exclusion.rows is None:
            raise InputError(
                f"The {self.exclusion.count:,} rows that were left out are not in the saved fit. "
                "Supply the whole table with fit = fit.with_data(table)."
            )
        return excluded_rows(self.exclusion, pd.DataFrame() if self.data is None else self.data)

    @cached_property
    def rows(self) -> Rows:
        """The fitted rows as arrays, grouped by subject."""
        return self.spec.rows(self.fitted_data, response=True, grouped=True, sampled=True)


def rows_checksum(table: pd.DataFrame) -> str:
    """Return 32 bits by which to know a model's rows again. They are part of the saved format.

    The order of rows and columns does not count, nor the last digits, which a text file may change.
    """
    columns = []
    for name in sorted(table):
        column = table[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = [zlib.crc32(label(each).encode()) for each in column.cat.categories]
            columns.append(np.array([*levels, 0.0])[column.cat.codes])
        else:
            fraction, power = np.frexp(column.to_numpy(float) + 0.0)  # adding 0 makes −0 zero
            columns.append(np.ldexp(fraction.astype(np.float32).astype(float), power))
    values = np.nan_to_num(np.array(columns), nan=np.inf)  # a NaN has many bit patterns
    return f"{zlib.crc32(values[:, np.lexsort(values)].astype('<f8').tobytes()):08x}"


def point_estimate(state: State) -> Draws:
    """Return the one set of parameters that is checked: the estimate, or the posterior mean."""
    if state.kind == "prior":
        raise InputError("Draws from the prior are not a fit. Use sample() or fit() first.")
    return state.centre
