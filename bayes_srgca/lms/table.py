"""A published LMS table, as users call it. `Published` does the work."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import Level, as_frame, label, read_numbers
from bayes_srgca.errors import DataWarning, InputError, warn
from bayes_srgca.lms import matching
from bayes_srgca.lms.calibration import published_calibration
from bayes_srgca.lms.layout import find_column
from bayes_srgca.lms.published import Published
from bayes_srgca.lms.reading import Options, read_published
from bayes_srgca.plots import Look
from bayes_srgca.results.bands import COLUMNS, Bands
from bayes_srgca.results.display import Display
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.tidy import band_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The step of a numerical derivative, in standard errors.
_SE_STEP = 0.1


def read_lms(
    source: Any,
    response: str,
    *,
    time: str | None = None,
    group: str | None = None,
    columns: Mapping[str, str] | None = None,
    family: str | None = None,
    restrict: bool = False,
    breaks: Sequence[float] | None = None,
) -> "LmsTable":
    """Read a published growth reference: a table of L, M and S, or one from gamlss.

    The parameters, the time and the group are found in any letter case. The time and the group
    keep the table's names, unit and codes; `LmsTable.adapt` changes them.

    Parameters
    ----------
    source : path, DataFrame, list or dict
        A CSV, text or xlsx file, or a frame; for a file that needs options, pass what `read_table`
        returns. A list joins tables, such as length to two years and height from then on. A dict
        labels tables of one group each: ``{"male": path, "female": [path, path]}``.
    response : str
        The name of the measurements' column in the rows that will be scored.
    time, group : str, optional
        The table's columns, where several could be meant. For a dict, `group` names the column
        that holds its labels, by default ``"sex"``.
    columns : dict, optional
        The parameters' columns, where they have other names: ``{"L": "power", "M": "median"}``.
    family : {"LMS", "BCCG", "BCT", "BCPE"}, optional
        Needed for a table with ``tau``. By default, L, M and S follow Cole's formula, and mu, sigma
        and nu gamlss's BCCG, which also truncates the normal to positive measurements.
    restrict : bool
        Apply WHO's rule: beyond ±3, each further unit of z is as long as that from 2 to 3. WHO
        uses it for weight, weight-for-length and -height, BMI, arm circumference and skinfolds.
    breaks : sequence of float, optional
        Times at which the curves start anew. Not needed for the joint of two tables, a time that
        stands twice, or a change in WHO's column ``loh``. Unless it is given, a sudden jump in M
        is a break too, with a warning.

    Returns
    -------
    LmsTable
    """
    for role, name in {"time": time, "group": group, "family": family}.items():
        if not isinstance(name, str | None):
            raise InputError(f"{role} must be a name, not {name!r}.")
    if not isinstance(response, str):
        raise InputError(f"response must name the measurements' column, not {response!r}.")
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must be a dict such as {{'M': 'median'}}, not {columns!r}.")
    if not isinstance(restrict, bool | np.bool_):
        raise InputError(f"restrict must be True or False, not {restrict!r}.")
    if breaks is not None:
        breaks = read_numbers(pd.Series(np.ravel(breaks), name="breaks")).tolist()
    options = Options(time, group, columns or {}, family)
    table = read_published(source, response, options, bool(restrict), breaks)
    return LmsTable(matching.renamed(table, response=response))


class LmsTable:
    """A published reference, from `read_lms`, with the tables and the chart of a fit.

    The parameters go straight from row to row, and never across a break. A table with a row for
    each day of two years or more is read at the nearest day, as by WHO's software. A time outside
    the table gets an empty result, with a warning. A table does not say how well it is known, so
    standard errors and bands are empty, whatever `level` is.
    """

    def __init__(self, published: Published) -> None:
        self._published = published

    def adapt(
        self,
        *,
        response: str | None = None,
        time: str | None = None,
        per: float = 1.0,
        response_per: float = 1.0,
        group: str | None = None,
        codes: Mapping[Level, Level] | None = None,
        only: Level | None = None,
    ) -> "LmsTable":
        """Return the same reference in the names, the units and the codes of your rows.

        Parameters
        ----------
        response, time, group : str, optional
            Your columns' names.
        per : float
            How many of the table's units of time make one of yours: 12 for a table in months and
            rows in years.
        response_per : float
            The same for the measurement: for a table in kg, 0.001 for rows in grams and 0.45359237
            for rows in pounds. Quantiles and velocities are then in your unit too.
        codes : dict, optional
            Your code for each of the table's: ``{1: "male", 2: "female"}``.
        only : optional
            The code of the one group to keep, for rows or a fit with no such column.
        """
        table = matching.renamed(self._published, response=response, time=time, group=group)
        table = matching.rescaled(table, per, response_per)
        if codes is not None:
            table = matching.recoded(table, codes)
        return LmsTable(table if only is None else matching.one_group(table, only))

    def zscores(
        self, new: Any, history: Any = None, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """Return `new` with ``z`` and ``centile`` (0 to 100), laid out as by a fit.

        `new` needs the time, the response and the group. A table says nothing of how a subject's
        visits are related, so a `history` is refused.
        """
        _check_level(level)
        if history is not None:
            raise InputError(
                "An LMS table does not say how a subject's visits are related, so it cannot score "
                "given a history. Leave it out, or use a fit."
            )
        return self._published.zscores(new, progress)

    def quantiles(self, new: Any = None, probs: Probs = "who", level: float = 0.95) -> pd.DataFrame:
        """Return a row per input row and ``prob``; by default, for the table's rows.

        A quantile beyond the range of the Box-Cox transform is empty, with a warning.
        """
        _check_level(level)
        return self._published.quantiles(new, probs)

    def velocity(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the slope of the median. At a row of the table it is that of the step after it."""
        _check_level(level)
        return self._published.velocity(new)

    def calibration(
        self,
        new: Any,
        probs: Probs = "who",
        level: float = 0.95,
        *,
        groups: int | Sequence[float] | None = None,
        subject: str | None = None,
    ) -> pd.DataFrame:
        """Return the share of measurements below each quantile by age group, as a fit does.

        The expected range is binomial, and takes the rows to be independent. For repeated visits,
        name the `subject` column: the range is then as wide as if each subject kept its centile.
        """
        _check_level(level)
        return published_calibration(self._published, new, probs, groups, level, subject)

    def plot_quantiles(
        self,
        new: Any = None,
        probs: Probs = "who",
        level: float = 0.95,
        *,
        data: Any = None,
        yscale: str = "auto",
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> "Figure":
        """Draw each group's quantile curves, with the measurements in the frame `data` on them."""
        from bayes_srgca.plots.published import plot_published

        _check_level(level)
        table, data = self._published, None if isinstance(data, bool) else data
        if data is not None:
            data = as_frame(data, "data")
            table = matching.spelt_as(table, data)
            y = read_numbers(table.column(data, table.response))
            table.warn_if_implausible(data.index, table.locate(data), y)
        if new is not None:
            new = as_frame(new, "new")
            new = new.rename(
                columns={find_column(new, n): n for n in (table.time, table.group) if n}
            )
        return plot_published(table, new, data, Look(level, xlabel, ylabel, probs, yscale))

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        table = self._published
        low, high = table.span
        facts = {
            "response": table.response,
            "time": f"{table.time}, {low:g} to {high:g}",
        }
        if table.group:
            facts["group"] = f"{table.group}: {', '.join(map(label, table.curves))}"
        if table.breaks:
            facts["breaks"] = ", ".join(f"{at:g}" for at in table.breaks)
        rule = ", restricted beyond ±3" if table.distribution.restrict else ""
        return Display(
            f"LmsTable ({table.name})", facts | {"family": table.distribution.family + rule}, ()
        )


def published_of(reference: object) -> Published:
    """Return the part of a table that checks and plots take, for use within the package."""
    if not isinstance(reference, LmsTable):
        raise InputError(
            f"reference must come from sg.read_lms or sg.datasets.cdc, not be a "
            f"{type(reference).__name__}."
        )
    return reference._published


class AgainstPublished(Tables):
    """The method of `Fit` that scores it against a published reference."""

    def against(
        self, reference: LmsTable, new: Any = None, probs: Probs = "who", level: float = 0.95
    ) -> pd.DataFrame:
        """Return `quantiles`, with their bands, as z-scores of a published reference.

        Where the two agree, the median is 0 and the 97th centile 1.88. The reference needs the
        fit's names, unit and codes: see `LmsTable.adapt`. By default, the rows are those of the
        fit's grid that lie within the reference.
        """
        shares, table = read_probs(probs), matching.beside_fit(published_of(reference), self, new)
        frame = self.spec.grid() if new is None else as_frame(new, "new")
        places = table.locate(frame)
        outside = np.isnan(table.parameters(places)[0]) & places.complete
        if new is None:
            frame = frame[~outside].reset_index(drop=True)
        elif outside.any():
            warn(
                f"{outside.sum():,} of {len(frame):,} rows lie outside {table.name}, and are "
                "empty.",
                DataWarning,
            )
        estimate, se, lower, upper = (
            self.quantiles(frame, shares, level)[list(COLUMNS)].to_numpy().T
        )
        places = table.locate(frame).take(np.arange(len(frame)).repeat(len(shares)))
        # A z-score rises with the measurement, so a band's ends carry over. Its SE is by the delta
        # method, with a central difference.
        step = _SE_STEP * se
        z, below, above, z_lower, z_upper = (
            table.scores(places, each)
            for each in (estimate, estimate - step, estimate + step, lower, upper)
        )
        table.warn_if_superseded(z, "scores")
        values = np.column_stack([z, (above - below) / (2 * _SE_STEP), z_lower, z_upper])
        return band_table(frame, values.reshape(len(frame), len(shares), 4), prob=shares)


def _check_level(level: float) -> None:
    Bands(level, point_first=True)
