"""The tables that answer an experiment, as users call them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_srgca.results.contrasts import contrast_table, draws_array
from bayes_srgca.results.probs import Probs
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.traits import trait_table

if TYPE_CHECKING:
    import xarray as xr


class Contrasts:
    """The methods of `Fit` that compare its groups."""

    _tables: Tables

    def contrast(
        self,
        column: str,
        new: Any = None,
        baseline: Any = None,
        prob: float = 0.5,
        ratio: bool = False,
        velocity: bool = False,
        simultaneous: bool = False,
        level: float = 0.95,
        *,
        average: bool = False,
    ) -> pd.DataFrame:
        """Return each level's curve less the baseline's, in the response's units.

        The bands of an approximation or a bootstrap are widened by Student's t, for the number of
        subjects less that of groups.

        Parameters
        ----------
        column : str
            A categorical or two-valued predictor, such as the treatment.
        new : DataFrame or dict, optional
            Rows with the numeric predictors. They are repeated for each level of `column`, and of
            any other group that they lack. By default, a grid over the time that both sides share.
        baseline : optional
            A level of `column`; by default the first.
        prob : float
            The centile that is compared; by default the median.
        ratio : bool
            Whether to divide by the baseline instead.
        velocity : bool
            Whether to compare the curves' slopes in time.
        simultaneous : bool
            If True, `level` is the probability that the band holds at all rows of the table at
            once. Use it to ask whether groups differ at any time.
        level : float
        average : bool
            If True, the curves are first averaged, with equal weights, over the other groups that
            `new` lacks. In a factorial design that gives the main effect.

        Returns
        -------
        DataFrame
            `new` with `column`, ``baseline``, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        options = prob, ratio, velocity, simultaneous, level, average
        return contrast_table(self._tables.state, column, new, baseline, *options)

    def traits(
        self,
        between: tuple[float, float] | None = None,
        reach: float | Sequence[float] | None = None,
        contrast: str | None = None,
        level: float = 0.95,
        *,
        baseline: Any = None,
        average: bool = False,
    ) -> pd.DataFrame:
        """Sum up each group's `mean` curve in a few numbers, with their intervals.

        They are the ``gain``, the ``area`` under the curve, the ``relative_rate`` (the gain in the
        log per unit of time), the ``peak_rate`` with its ``peak_age``, and the ``time_to`` a value.

        Parameters
        ----------
        between : (float, float), optional
            The stretch of time. By default, that over which every group was seen.
        reach : float or sequence of float, optional
            Values of the response. ``time_to`` is the time, on the model's axis, at which the curve
            first reaches each.
        contrast : str, optional
            A column. The rows are then differences from its baseline, as in `contrast`.
        level : float
        baseline, average : optional
            As in `contrast`.

        Returns
        -------
        DataFrame
            A row per group, ``trait`` and ``target``, with ``estimate``, ``se``, ``lower`` and
            ``upper``. ``reached`` is the share of the draws that reach the target, or their peak,
            inside `between`. If too few reach a target, an end of the interval is infinite, and
            then the estimate is empty.
        """
        return trait_table(self._tables.state, between, reach, contrast, baseline, level, average)

    def curve_draws(
        self, new: Any = None, probs: Probs = (0.5,), *, velocity: bool = False
    ) -> "xr.DataArray":
        """Return the draws behind `quantiles`, or their slopes, to derive anything else from.

        Returns
        -------
        DataArray
            Its dimensions are ``draw``, ``row`` and ``prob``, and the columns of `new` are
            coordinates along ``row``. A bootstrap's draws are its replicates; an estimate has one.
        """
        return draws_array(self._tables.state, new, probs, velocity)
