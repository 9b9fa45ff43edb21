"""A fit beside a published reference."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import as_frame
from bayes_srgca.errors import DataWarning, InputError, listing, warn
from bayes_srgca.lms.table import LmsTable
from bayes_srgca.results.bands import COLUMNS
from bayes_srgca.results.probs import Probs, read_probs
from bayes_srgca.results.tables import Tables
from bayes_srgca.results.tidy import band_table

# The step of a numerical derivative, in standard errors.
_SE_STEP = 0.1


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
        shares, table = read_probs(probs), beside_fit(reference, self, new)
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


def beside_fit(reference: LmsTable, fit: Tables, new: Any) -> LmsTable:
    """Return the table in the names of the fit, once it is known to apply to the fit's rows."""
    if not isinstance(reference, LmsTable):
        raise InputError(
            f"reference must come from sg.read_lms or sg.datasets.cdc, not be a "
            f"{type(reference).__name__}."
        )
    frame = fit.spec.grid() if new is None else as_frame(new, "new")
    table = replace(reference.spelt_as(frame), response=fit.spec.response.column)
    if table.time != fit.spec.time:
        raise InputError(
            f"The fit runs along {fit.spec.time!r}, and {table.name} along {table.time!r}. Pass "
            f"reference.adapt(time={fit.spec.time!r}, per=...), with the number of the table's "
            "units in one of the fit's."
        )
    if table.group and table.group not in frame:
        raise InputError(
            f"{table.name} has a curve for each {table.group!r}, and the fit has no such column. "
            "Pass reference.adapt(group=...) with the fit's name for it, or adapt(only=...) with "
            f"one of {listing(table.curves)}."
        )
    places, rows = table.locate(frame), fit.spec.rows(frame, typical=True)
    # The population curve stands in for measurements, which a shared fit does not hold.
    middle = fit.spec.response.inverse(rows.design.x @ fit.state.stacked.beta.mean(axis=0))
    table.warn_if_implausible(frame.index[rows.positions], places.take(rows.positions), middle)
    if np.isnan(table.parameters(places)[0]).all():
        raise InputError(
            f"None of the rows lies within {table.name}, which runs "
            f"{table.describe_span(*table.span)}. If the units differ, pass "
            "reference.adapt(per=...)."
        )
    return table
