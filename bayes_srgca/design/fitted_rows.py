"""Read the rows that a model is fitted to."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_srgca.design.censoring import holds_signs
from bayes_srgca.design.columns import (
    MAX_LEVELS,
    factorize,
    get_column,
    read_columns,
    row_name,
    without_unused_levels,
)
from bayes_srgca.design.flagged import check_flagged, check_grid, require_limits
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.design.response import Response
from bayes_srgca.design.survey import SurveyTerm
from bayes_srgca.errors import DataWarning, InputError, warn


def read_fitted(
    frame: pd.DataFrame,
    response: Response,
    numeric: Sequence[str],
    categorical: Sequence[str],
    subject: str | None,
    options: StudyOptions,
    groups: Sequence[str] = (),
) -> tuple[pd.DataFrame, SurveyTerm | None]:
    """Return the used columns of the rows that are complete and have weight, and any design."""
    for name in dict.fromkeys([*categorical, *filter(None, [options.site])]):
        _check_level_count(get_column(frame, name))
    units = [each for each in (options.site, options.strata, options.cluster) if each]
    weights = [options.weights] if options.weights else []
    table = read_columns(
        frame, [*numeric, *weights], [*filter(None, [subject]), *groups, *categorical, *units]
    )
    # Only new rows may do without the flags.
    flags = get_column(frame, options.censored) if options.censored else None
    if isinstance(options.limit, str) and flags is not None and not holds_signs(flags):
        get_column(frame, options.limit)
    wanted = table.notna().all(axis=1).to_numpy() & (table[weights] != 0).all(axis=1).to_numpy()
    table = table.assign(**response.read(frame))
    require_limits(table[wanted], response)
    kept, survey = _complete(table.drop(columns=list(set(weights) - set(numeric)))), None
    if options.survey:
        survey = SurveyTerm.fitted_to(options, table, kept, subject)
        kept = kept & (table[weights] > 0).all(axis=1).to_numpy()
    table = without_unused_levels(table.iloc[np.flatnonzero(kept)], response.flags)
    if flags is not None and not holds_signs(flags):
        check_flagged(frame.iloc[np.flatnonzero(kept)], table, response)
    if survey:
        survey.check_levels(table, categorical)
    return table, survey


def _check_level_count(column: pd.Series) -> None:
    """Refuse a column of measurements or ids before its values are read one by one."""
    if (count := len(factorize(column)[1])) > MAX_LEVELS:
        raise InputError(
            f"Column {column.name!r} has {count:,} levels: by=, site= and C() are for groups, not "
            "for measurements or ids."
        )


def _complete(table: pd.DataFrame) -> np.ndarray:
    missing = table.isna()
    dropped = missing.any(axis=1).to_numpy()
    counts = ", ".join(f"{name!r} in {count:,}" for name, count in missing.sum().items() if count)
    if dropped.all():
        cause = (
            f"values are missing from {counts} of {len(table):,} rows" if counts else "it is empty"
        )
        raise InputError(f"The table has no complete row: {cause}.")
    if dropped.any():
        warn(
            f"Dropped {dropped.sum():,} of {len(table):,} rows with missing values ({counts}).",
            DataWarning,
        )
    return ~dropped


def check_responses(table: pd.DataFrame, response: Response) -> None:
    """Refuse values that the model cannot give, once any wild rows have been left out."""
    side = response.observations(table).censored
    check_grid(table, response)
    if side.all():
        raise InputError(
            f"Every value of {response.column!r} is censored or on a bound, from "
            f"{row_name(table.index, 0)} on, so nothing shows how the values spread. In a column "
            "of flags, 0 marks a value that was measured."
        )
    if response.censored is None and response.flags in table:
        below, above = ((response.flags_of(table).side == each).sum() for each in (-1, 1))
        parts = [f"{n:,} {word} a limit" for n, word in ((below, "below"), (above, "above")) if n]
        warn(
            f"Read {below + above:,} of {len(table):,} values of {response.column!r} as censored: "
            f"{' and '.join(parts)}.",
            DataWarning,
        )
