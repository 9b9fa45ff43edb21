"""A published LMS table: its tables, which are laid out as those of a fit, and its chart."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_srgca._types import Floats
from bayes_srgca.checks.groups import bins
from bayes_srgca.design.columns import (
    Level,
    as_frame,
    get_column,
    label,
    read_categories,
    read_numbers,
    row_name,
)
from bayes_srgca.errors import (
    DataWarning,
    InputError,
    check_level,
    check_positive,
    check_text,
    listing,
    warn,
)
from bayes_srgca.lms.curve import LmsCurve
from bayes_srgca.lms.layout import find_column
from bayes_srgca.lms.plausibility import warn_of_times
from bayes_srgca.lms.published import Places, Published
from bayes_srgca.plots import Look
from bayes_srgca.results.bands import unbanded
from bayes_srgca.results.blocks import check_table_size
from bayes_srgca.results.display import Display, Displayed
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.tidy import band_table, score_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The step of a numerical derivative, as a share of the table's span.
_DERIVATIVE_STEP = 1e-6


class LmsTable(Displayed, Published):
    """A published reference, from `read_lms`, with the tables and the chart of a fit.

    The parameters go straight from row to row, and never across a break. A table with a row for
    each day of two years or more is read at the nearest day, as by WHO's software. A time outside
    the table gets an empty result, with a warning. A table does not say how well it is known, so
    standard errors and bands are empty, whatever `level` is.
    """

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
        names = {"response": response, "time": time, "group": group}
        given: dict[str, Any] = {role: name for role, name in names.items() if name is not None}
        for role, name in given.items():
            check_text(role, name, "the name of a column")
        if not isinstance(codes, Mapping | None):
            raise InputError(f"codes must be a dict such as {{1: 'male'}}, not {codes!r}.")
        if self.group is None and (group or codes or only is not None):
            raise InputError(f"{self.name} has no groups. To label it, read {{code: path}}.")
        per = check_positive("per", per, "12 months a year")
        response_per = check_positive("response_per", response_per, "0.001 kg a gram")
        new = {self._code(old): code for old, code in (codes or {}).items()}
        levels = [new.get(code, code) for code in self.curves]
        if len(set(map(label, levels))) < len(levels):
            raise InputError(f"codes would give two groups the same code: {listing(levels)}.")
        curves = (curve.in_units_of(per, response_per) for curve in self.curves.values())
        table = replace(
            self, curves=dict(zip(levels, curves, strict=True)), per=self.per * per, **given
        )
        used = [name for name in (table.response, table.time, table.group) if name]
        if len(set(used)) < len(used):
            raise InputError(f"The response, time and group need different names: {listing(used)}.")
        if only is None:
            return table
        curve, name = table.curves[table._code(only)], f"{table.name}, {table.group} {label(only)}"
        return replace(table, name=name, group=None, curves={None: curve})

    def zscores(
        self, new: Any, history: Any = None, level: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """Return `new` with ``z`` and ``centile`` (0 to 100), laid out as by a fit.

        `new` needs the time, the response and the group. A table says nothing of how a subject's
        visits are related, so a `history` is refused.
        """
        check_level(level)
        if history is not None:
            raise InputError(
                "An LMS table does not say how a subject's visits are related, so it cannot score "
                "given a history. Leave it out, or use a fit."
            )
        frame = as_frame(new, "new")
        return score_table(frame, unbanded(self.checked_scores(frame, progress)[1]))

    def quantiles(self, new: Any = None, probs: Probs = "who", level: float = 0.95) -> pd.DataFrame:
        """Return a row per input row and ``prob``; by default, for the table's rows.

        A quantile beyond the range of the Box-Cox transform is empty, with a warning.
        """
        check_level(level)
        shares = read_probs(probs)
        frame, _, values = self._read(new, len(shares))
        curves = np.column_stack([self.distribution.quantiles(z, values) for z in ndtri(shares)])
        self.warn_if_superseded(ndtri(shares), "centile curves")
        lacking = np.isnan(curves) & ~np.isnan(values[0])[:, None]
        if lacking.any():
            row, share = np.argwhere(lacking)[0]
            warn(
                f"{lacking.sum():,} of {lacking.size:,} quantiles do not exist, and are empty: no "
                f"positive, finite measurement lies that far out (first: {shares[share]:g} in "
                f"{row_name(frame.index, row)}).",
                DataWarning,
            )
        return band_table(frame, unbanded(curves), prob=shares)

    def velocity(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the slope of the median. At a row of the table it is that of the step after it."""
        check_level(level)
        frame, places, values = self._read(new, 1)
        slopes = self.parameters(places, LmsCurve.slope_at)
        if self.distribution.family == "LMS":
            return band_table(frame, unbanded(slopes[1]))
        # Truncation moves the median off M.
        span = max(np.ptp(curve.times) for curve in self.curves.values())
        step = _DERIVATIVE_STEP * (span or 1.0)
        low, high = (self.distribution.quantiles(0.0, values + h * slopes) for h in (-step, step))
        return band_table(frame, unbanded((high - low) / (2 * step)))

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
        from scipy.stats import binom

        check_level(level)
        frame, shares = as_frame(new, "new"), read_probs(probs)
        places, z = self.checked_scores(frame)
        ids = np.arange(len(z))
        if subject is not None:
            ids = read_categories(get_column(frame, subject)).codes
        kept = ~np.isnan(z) & (ids >= 0)
        if not kept.any():
            raise InputError(f"new has no complete row within {self.name}.")
        if not kept.all():
            warn(f"Left out {(~kept).sum():,} rows with no score or no subject.", DataWarning)
        z, ids, tail = z[kept], ids[kept], (1 - level) / 2
        parts = []
        for name, rows in (bins(places.times[kept], self.time, groups) | {"all": ...}).items():
            scores, visits = np.sort(z[rows]), np.bincount(ids[rows])
            # If a subject's visits all fell on one side, they would count as this many rows.
            count = round(len(scores) ** 2 / float(visits @ visits))
            lower, upper = binom.ppf([[tail], [1 - tail]], count, shares) / count
            share = np.searchsorted(scores, ndtri(shares)) / len(scores)
            columns = {"group": name, "rows": len(scores), "prob": shares, "share": share}
            columns |= {"expected_lower": lower, "expected_upper": upper}
            parts.append(pd.DataFrame(columns | {"outside": (share < lower) | (share > upper)}))
        return pd.concat(parts, ignore_index=True)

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
        from bayes_srgca.plots.chart import plot_published

        check_level(level)
        table, data = self, None if isinstance(data, bool) else data
        if data is not None:
            data = as_frame(data, "data")
            table = self.spelt_as(data)
            y = read_numbers(table.column(data, table.response))
            table.warn_if_implausible(data.index, table.locate(data), y)
        if new is not None:
            new = as_frame(new, "new")
            new = new.rename(
                columns={find_column(new, n): n for n in (table.time, table.group) if n}
            )
        return plot_published(table, new, data, Look(level, xlabel, ylabel, probs, yscale))

    def _code(self, code: Level) -> Level | None:
        for known in self.curves:
            if label(known) == label(code):
                return known
        raise InputError(f"The codes of {self.name} are {listing(self.curves)}, not {code!r}.")

    def _read(self, new: Any, per_row: int) -> tuple[pd.DataFrame, Places, Floats]:
        frame = self.grid() if new is None else as_frame(new, "new")
        check_table_size(len(frame) * per_row)
        places = self.locate(frame)
        values = self.parameters(places)
        if new is not None:
            warn_of_times(self, places.times[places.complete])
            self._warn_if_outside(frame, places, np.isnan(values[0]))
        return frame, places, values

    def _display(self) -> Display:
        low, high = self.span
        facts = {"response": self.response, "time": f"{self.time}, {low:g} to {high:g}"}
        if self.group:
            facts["group"] = f"{self.group}: {', '.join(map(label, self.curves))}"
        if self.breaks:
            facts["breaks"] = ", ".join(f"{at:g}" for at in self.breaks)
        rule = ", restricted beyond ±3" if self.distribution.restrict else ""
        facts["family"] = self.distribution.family + rule
        return Display(f"LmsTable ({self.name})", facts, ())
