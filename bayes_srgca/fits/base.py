"""What a posterior, an estimate and a bootstrap have in common."""

import os
from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from bayes_srgca._runtime.atomic import replacing
from bayes_srgca._runtime.threads import one_blas_thread
from bayes_srgca.checks.calibration import Calibration
from bayes_srgca.checks.verdicts import check
from bayes_srgca.core.parameters import Draws
from bayes_srgca.files.source import as_path
from bayes_srgca.fits.display import model_facts
from bayes_srgca.fits.plotting import Plotting
from bayes_srgca.lms.matching import AgainstPublished
from bayes_srgca.results.display import Display, Displayed
from bayes_srgca.results.lms_export import LmsExport
from bayes_srgca.results.parts import Parts
from bayes_srgca.results.peaks import Peaks
from bayes_srgca.results.sites import site_table, with_sites
from bayes_srgca.results.traits import Traits


class Fit(Displayed, Plotting, Calibration, AgainstPublished, LmsExport, Parts, Peaks, Traits):
    """Draws of the parameters, with every table, check and plot that follows from them.

    A table has the input's columns, then ``estimate``, ``se``, ``lower`` and ``upper``, in the
    order of the input's rows. A row with a missing value stays, with empty results.

    A plot is a Matplotlib figure that pyplot does not hold. It shows as the last line of a
    notebook cell; elsewhere, call its ``savefig`` or ``show``.
    """

    @property
    def draws(self) -> Draws:
        """Arrays ``beta``, ``theta`` and ``random_cov``, with the draws along the first axis."""
        return self.state.draws

    @property
    def data(self) -> pd.DataFrame | None:
        """The used columns of the fitted rows; None if the fit was saved without them."""
        data = self.state.data
        return None if data is None else data.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What building and fitting the model warned of."""
        state = self.state
        return state.data_warnings + state.warnings

    @property
    def excluded(self) -> pd.DataFrame:
        """The used columns of the rows that were left out as wild, with the ``reason``."""
        return self.state.excluded

    @one_blas_thread
    def check(
        self, seed: int | None = 0, *, groups: int | Sequence[float] | None = None
    ) -> pd.DataFrame:
        """Compare the fit with its data, and say in plain words what is wrong.

        The data are ranked among data sets simulated from the fit, subject by subject. A check
        fails if a departure is both significant and large enough to matter. A censored or rounded
        row gets a randomised score, and a survey's weights and clusters are allowed for.

        Parameters
        ----------
        seed : int or None
            For the simulations. It is fixed, so that the verdicts do not change between calls.
        groups : int or sequence of float, optional
            The age groups of the Q statistics, as in `calibration`. By default ten, or more if
            the curves have many degrees of freedom.

        Returns
        -------
        DataFrame
            ``passed``, ``p_value`` and ``verdict`` for the checks ``mean``, ``sigma``,
            ``skewness``, ``tails``, ``centiles`` and ``outliers``; with repeated visits, also for
            ``spread`` and ``correlation``; with sites, for ``sites``; with a median that is
            held to a shape, for ``shape``; with a second mode, for ``modes``. Its attribute
            ``failed_ages`` has a row for each stretch of time that fails, with the chart's groups,
            ``start``, ``end`` and ``verdict``. Its attribute ``q_statistics``, which prints below
            it, has Royston and Wright's normal deviates for each age group, and their ``Q``,
            ``df`` and ``p_value``.
        """
        return check(self.state, seed, groups)

    def site_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row per site: its ``rows``, its ``shift`` and ``scale``, and their intervals.

        A site's z-scores against the typical site have the mean ``shift`` and the SD ``scale``.
        ``added`` marks the sites from `with_sites`.
        """
        return site_table(self.state, level)

    def save(self, path: str | os.PathLike[str], include_data: bool = False) -> None:
        """Write one netCDF file, whole or not at all, that `load` opens.

        Parameters
        ----------
        path : str or Path
        include_data : bool
            If True, the file also holds the fitted rows and the subjects' ids. Without them it
            gives quantiles, and z-scores and forecasts for new rows; `with_data` gives the rest.
        """
        from bayes_srgca.fits.storage import state_bytes

        content = state_bytes(self.state, include_data)
        with replacing(as_path(path)) as scratch:
            scratch.write_bytes(content)

    def with_data(self, data: Any) -> Self:
        """Return a loaded fit with its rows again, for checks, residuals and the bootstrap.

        Parameters
        ----------
        data : DataFrame or dict
            The table that was fitted, or the model's ``data``, in any order of rows.

        Raises
        ------
        InputError
            If these are not the fitted rows, by the checksum that the file holds.
        """
        return type(self)(self.state.with_data(data))

    def with_sites(self, controls: Any) -> Self:
        """Return a fit that also knows the sites of some controls. The curves stay as they are.

        It needs no fitted row. Scores at an added site allow for how little its controls tell.

        Parameters
        ----------
        controls : DataFrame or dict
            Rows from the reference population, with the predictors, the response and the site.
        """
        return type(self)(with_sites(self.state, controls))

    def _display(self) -> Display:
        info = self.state.info
        title, facts = self._describe()
        facts = model_facts(self.state.spec, info) | facts
        table = self.summary().dropna(axis=1, how="all").rename_axis(None)
        return Display(title, facts, self.warnings, table)

    def _describe(self) -> tuple[str, dict[str, str]]:
        """Return the title, and the facts of this kind of result."""
        raise NotImplementedError


def facts_of(fit: Fit) -> dict[str, str]:
    """Return the facts of a result's kind, as it prints them, for use within the package."""
    return fit._describe()[1]
