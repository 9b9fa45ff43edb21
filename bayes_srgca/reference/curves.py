"""The tables that describe the reference population."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Floats
from bayes_srgca.core.parameters import Draws
from bayes_srgca.design.columns import as_frame, get_column, read_numbers
from bayes_srgca.design.specification import Rows
from bayes_srgca.errors import DataWarning, InputError, warn
from bayes_srgca.reference.bands import COLUMNS, Bands
from bayes_srgca.reference.blocks import check_table_size, row_blocks, run_blocks
from bayes_srgca.reference.distribution import Reference
from bayes_srgca.reference.parameters import named_draws
from bayes_srgca.reference.probs import Probs, read_probs
from bayes_srgca.reference.state import State
from bayes_srgca.reference.tidy import band_table, spread_out

_SIGMA_POINTS = 101
_KEPT_CURVES, _KEPT_VALUES = 100, 100_000


class Curves:
    """Tables of the population, from any draws of (β, θ, B).

    A table has the input's columns, then ``estimate``, ``se``, ``lower`` and ``upper``, in the
    order of the input's rows. A row with a missing predictor stays, with empty results.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._spec = state.spec
        self._known_curves: dict[tuple[bytes, float, float], Floats] = {}

    @property
    def draws(self) -> Draws:
        """Arrays ``beta``, ``theta`` and ``random_cov``, with the draws along the first axis."""
        return self._state.draws

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per parameter: β, θ, then the random effects' SDs and correlations.

        Parameters
        ----------
        level : float
            The probability of the equal-tailed interval, here and in every other table.
        """
        named = named_draws(self._spec, self._state.stacked)
        return pd.DataFrame(self._bands(level)(named.to_numpy()), named.columns, list(COLUMNS))

    def mean(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the population curve x·β, in the response's units.

        For a log or square-root response this is the curve transformed back: the middle of the
        population, which lies below the arithmetic mean.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the model's predictors. By default, a grid over each group's data.
        level : float
        """
        frame, rows = self._read(new)
        x, beta, bands = rows.design.x, self._state.stacked.beta, self._bands(level)
        inverse = self._spec.response.inverse
        values = self._by_block(frame, rows, lambda part: bands(inverse(beta @ x[part].T)), "Mean")
        return band_table(frame, values)

    def velocity(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the slope of `mean` in time: response units per unit of time.

        At a knot where the slope jumps, it is the slope after the knot.
        """
        if self._spec.time is None:
            raise InputError("The model has no numeric predictor, so its curve has no slope.")
        frame, rows = self._read(new)
        x, slope = rows.design.x, self._spec.fixed.slope(rows.table, self._spec.time)
        beta, bands = self._state.stacked.beta, self._bands(level)

        def work(part: slice) -> Floats:
            stretch = self._spec.response.inverse_slope(beta @ x[part].T)
            return bands(stretch * (beta @ slope[part].T))

        return band_table(frame, self._by_block(frame, rows, work, "Velocity"))

    def sigma(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the error SD, on the model's scale: of log(y) for a log response.

        Parameters
        ----------
        at : float or sequence of float, optional
            Values of σ's index; by default a grid over its boundary. If σ has ``by=``, the table
            has a row for each value and level.
        level : float
        """
        term, bands = self._spec.sigma, self._bands(level)
        name = term.label or "index"
        low, high = term.basis.knots.boundary
        if at is None:
            at = np.linspace(low, high, _SIGMA_POINTS) if term.label else [0.0]
        if np.ndim(at) == 2 or isinstance(at, dict):
            at = get_column(as_frame(at, "at"), name)
        values = read_numbers(pd.Series(np.atleast_1d(at), name="at"))
        check_table_size(len(values) * term.basis.levels)
        if term.label and ((values < low) | (values > high)).any():
            warn(
                f"Some values lie outside σ's boundary, {low:g} to {high:g}. σ is taken to be "
                "constant beyond it.",
                DataWarning,
            )
        theta = self._state.stacked.theta.reshape(len(self._state.stacked), term.basis.levels, -1)

        def work(part: slice) -> Floats:
            return bands(np.einsum("dlk,nk->dnl", theta, term.basis.pieces(values[part])))

        blocks = row_blocks(max(len(values), 1), theta.shape[0] * theta.shape[1])
        inner = {term.by.column: pd.Series(term.by.levels)} if term.by else {}
        return band_table(pd.DataFrame({name: values}), run_blocks(work, blocks, "σ"), **inner)

    def quantiles(self, new: Any = None, probs: Probs = "who", level: float = 0.95) -> pd.DataFrame:
        """Return reference quantiles: the values below which shares of new subjects fall.

        ``estimate`` is the quantile curve (for a posterior, its median over the draws).
        ``lower`` and ``upper`` are the band that shows how well that curve is known; they are
        not a range for subjects.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the model's predictors. By default, a grid over each group's data.
        probs : str or sequence of float
            Probabilities, or ``"who"``, ``"cdc"`` or ``"uk90"``.
        level : float

        Returns
        -------
        DataFrame
            A row per input row and ``prob``, in the response's units.
        """
        shares, bands = read_probs(probs), self._bands(level)
        frame, rows = self._read(new, len(shares))
        # A table, a chart and a comparison ask for the same curves, and each takes many integrals.
        digest = _digest(frame, rows)
        known = {share: self._known_curves.get((digest, share, level)) for share in shares}
        found = {share: curve for share, curve in known.items() if curve is not None}
        wanted = np.array([share for share in known if share not in found])

        def work(part: slice) -> Floats:
            reference = Reference(rows.design.take_rows(part), self._state.stacked)
            values = self._spec.response.inverse(reference.quantiles(ndtri(wanted)))
            return bands(values, "lower median")

        if len(wanted):
            values = self._by_block(frame, rows, work, "Quantiles", (len(wanted),))
            for share, curve in zip(wanted, values.swapaxes(0, 1), strict=True):
                found[share] = curve
                if values.size <= _KEPT_VALUES and len(self._known_curves) < _KEPT_CURVES:
                    self._known_curves[digest, share, level] = curve
        return band_table(frame, np.stack([found[share] for share in shares], 1), prob=shares)

    def predictive(self, new: Any = None, probs: Probs = "who") -> pd.DataFrame:
        """Return quantiles for a new subject, with the parameters' uncertainty averaged in.

        Two of them bound a predictive interval. They hold the uncertainty already, so ``se``,
        ``lower`` and ``upper`` are empty. The arguments are those of `quantiles`.
        """
        shares = read_probs(probs)
        frame, rows = self._read(new, len(shares))

        def work(part: slice) -> Floats:
            values = Reference(rows.design.take_rows(part), self.draws).predictive(ndtri(shares))
            out = np.full((*values.shape, 4), np.nan)
            out[..., 0] = self._spec.response.inverse(values)
            return out

        values = self._by_block(frame, rows, work, "Predictive quantiles", (len(shares),))
        return band_table(frame, values, prob=shares)

    def _bands(self, level: float) -> Bands:
        state = self._state
        return Bands(level, state.point is not None, state.info.get("interval") == "normal")

    def _read(
        self, new: Any, per_row: int = 1, response: bool = False, grouped: bool = False
    ) -> tuple[pd.DataFrame, Rows]:
        """Return the user's rows, or the grid, and their arrays."""
        frame = self._spec.grid() if new is None else as_frame(new, "new")
        check_table_size(len(frame) * per_row)
        rows = self._spec.rows(frame, response, grouped)
        self._spec.extent.warn_if_beyond(rows.table)
        return frame, rows

    def _by_block(
        self,
        frame: pd.DataFrame,
        rows: Rows,
        work: Callable[[slice], Floats],
        label: str,
        shape: tuple[int, ...] = (),
        progress: bool = True,
    ) -> Floats:
        """Run `work` on the complete rows; the result has shape (len(frame), *shape, 4)."""
        blocks = row_blocks(len(rows.positions), len(self._state.stacked) * int(np.prod(shape)))
        values = run_blocks(work, blocks, label, progress) if blocks else np.empty((0, *shape, 4))
        return spread_out(values, rows.positions, len(frame))


def _digest(frame: pd.DataFrame, rows: Rows) -> bytes:
    """Identify the rows by all that a reference quantile depends on."""
    design, digest = rows.design, hashlib.sha256(str(len(frame)).encode())
    for values in (rows.positions, design.x, design.z, design.column, design.level):
        digest.update(values.tobytes())
    return digest.digest()
