"""What a posterior, an estimate and a bootstrap have in common."""

import os
from typing import Any, Self

import pandas as pd

from bayes_srgca._runtime.atomic import replacing
from bayes_srgca.files.source import as_path
from bayes_srgca.fits.contrasts import Contrasts
from bayes_srgca.fits.display import model_facts
from bayes_srgca.fits.inspection import Inspection
from bayes_srgca.fits.plotting import Plotting
from bayes_srgca.fits.tabulation import Tabulation
from bayes_srgca.results.display import Display
from bayes_srgca.results.sites import with_sites
from bayes_srgca.results.state import State
from bayes_srgca.results.tables import Tables


class Fit(Tabulation, Contrasts, Inspection, Plotting):
    """Draws of the parameters, with every table, check and plot that follows from them.

    A table has the input's columns, then ``estimate``, ``se``, ``lower`` and ``upper``, in the
    order of the input's rows. A row with a missing value stays, with empty results.

    A plot is a Matplotlib figure that pyplot does not hold. It shows as the last line of a
    notebook cell; elsewhere, call its ``savefig`` or ``show``.
    """

    def __init__(self, state: State) -> None:
        self._state, self._tables = state, Tables(state)

    @property
    def excluded(self) -> pd.DataFrame:
        """The used columns of the rows that were left out as wild, with the ``reason``."""
        return self._state.excluded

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

        content = state_bytes(self._state, include_data)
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
        return type(self)(self._state.with_data(data))

    def with_sites(self, controls: Any) -> Self:
        """Return a fit that also knows the sites of some controls. The curves stay as they are.

        It needs no fitted row. Scores at an added site allow for how little its controls tell.

        Parameters
        ----------
        controls : DataFrame or dict
            Rows from the reference population, with the predictors, the response and the site.
        """
        return type(self)(with_sites(self._state, controls))

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        info = self._state.info
        title, facts = self._describe()
        facts = model_facts(self._state.spec, info) | facts
        table = self.summary().dropna(axis=1, how="all").rename_axis(None)
        return Display(title, facts, self.warnings, table)

    def _describe(self) -> tuple[str, dict[str, str]]:
        """Return the title, and the facts of this kind of result."""
        raise NotImplementedError


def state_of(fit: Fit) -> State:
    """Return all that a result holds. Like the next two, this is for use within the package."""
    return fit._state


def tables_of(fit: Fit) -> Tables:
    """Return the part of a result that checks and plots take."""
    return fit._tables


def facts_of(fit: Fit) -> dict[str, str]:
    """Return the facts of a result's kind, as it prints them."""
    return fit._describe()[1]
