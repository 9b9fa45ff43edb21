"""The wild rows of a table: leaving them out, and the words for them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.design.columns import label, row_name, without_unused_levels
from bayes_srgca.design.response import Response
from bayes_srgca.errors import DataWarning, InputError, private, warn
from bayes_srgca.wild.search import Columns, search

OUTLIERS = ("exclude", "keep")
#: A message names so many rows, to stay readable.
_NAMED = 5


class Broad(NamedTuple):
    """A Cauchy density that is as wide as the sound values, and the `share` of rows that it has."""

    share: float
    centre: float
    scale: float

    @classmethod
    def around(cls, values: Floats, share: float) -> "Broad":
        """Put it at the median of the sound `values`, with the range of their middle 98%."""
        low, centre, high = np.quantile(values, [0.01, 0.5, 0.99])
        return cls(share, float(centre), float(high - low or np.ptp(values) or 1.0))

    def mixed_with(self, log_density: Floats, low: Floats, high: Floats) -> Floats:
        """Add it to the chart's `log_density` of values, or log probability of intervals."""
        if not self.share:
            return log_density
        a, b = ((end - self.centre) / self.scale for end in (low, high))
        own = np.where(a == b, 1 / (1 + a * a) / self.scale, np.arctan(b) - np.arctan(a)) / np.pi
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.logaddexp(np.log1p(-self.share) + log_density, np.log(self.share * own))


class Exclusion(NamedTuple):
    """What ``outliers="exclude"`` left out of a fit.

    Attributes
    ----------
    count : int
    broad : Broad
        The density of the wild responses, with their share of the rows.
    rows : DataFrame or None
        Their used columns, and last the reason. None in a fit that was saved without its rows.
    """

    count: int  # type: ignore[assignment]
    broad: Broad
    rows: pd.DataFrame | None

    @property
    def record(self) -> dict[str, Any]:
        """All but the rows, as JSON."""
        return {"count": self.count, "broad": list(self.broad)}

    @classmethod
    def of(cls, record: dict[str, Any], rows: pd.DataFrame | None) -> "Exclusion":
        """Read a `record`."""
        return cls(record["count"], Broad(*record["broad"]), rows)


def roles_of(
    response: Response,
    time: str | None,
    predictors: tuple[Sequence[str], Sequence[str]],
    subject: str | None,
    site: str | None,
    contaminated: bool = False,
) -> Columns:
    """Put the numeric and the categorical `predictors` in an order that no formula changes."""
    numeric, categorical = map(set, predictors)
    numbers = sorted(numeric - categorical, key=lambda name: (name != time, name))
    labels = sorted(categorical)
    return Columns(response.column, response.flags, numbers, labels, subject, site, contaminated)


def exclude_wild(table: pd.DataFrame, columns: Columns) -> tuple[pd.DataFrame, Exclusion]:
    """Return the complete rows of `table` that are not wild, and warn of the others."""
    reasons, of_response = search(table, columns)
    wild = reasons != ""
    kept = without_unused_levels(table[~wild], columns.flags)
    if columns.site and kept[columns.site].nunique() < 2 <= table[columns.site].nunique():
        raise InputError(
            f"The sites in {columns.site!r} are too far apart for one chart: {reasons[wild][0]}. "
            "Check their units. If they are right, give outliers='keep'."
        )
    if wild.any():
        warn(
            f"Left {wild.sum():,} of {len(table):,} rows out of the fit as wild: "
            f"{_named(table, reasons, columns)}. The model's `excluded` lists them, and "
            "outliers='keep' fits them.",
            DataWarning,
        )
    broad = Broad.around(kept[columns.response].to_numpy(), float(of_response.mean()))
    return kept, Exclusion(int(wild.sum()), broad, with_reasons(table[wild], reasons[wild]))


def wild_values(table: pd.DataFrame, columns: Columns) -> list[str]:
    """Return a message if a fit keeps wild rows."""
    reasons = search(table, columns)[0]
    if not (count := int((reasons != "").sum())):
        return []
    return [
        f"{count:,} of {len(table):,} rows {'looks' if count == 1 else 'look'} wild: "
        f"{_named(table, reasons, columns)}. Nothing was dropped, and one such row can move every "
        "centile. outliers='exclude' leaves them out."
    ]


def excluded_rows(exclusion: Exclusion | None, data: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of the rows left out of `data`; none, if the model keeps every row."""
    if exclusion is None or exclusion.rows is None:
        return with_reasons(data[:0], [])
    return exclusion.rows.copy()


def with_reasons(rows: pd.DataFrame, reasons: Iterable[str]) -> pd.DataFrame:
    """Add the column ``reason``; a user's column of that name keeps it, and ours gets a ``_``."""
    name = "reason"
    while name in rows:
        name += "_"
    return rows.assign(**{name: pd.Series(list(reasons), rows.index, dtype=object).to_numpy()})


def named_rows(index: pd.Index, places: Ints, fact: Callable[[int], str]) -> str:
    """Name the first few `places`, each with its `fact`."""
    names = ", ".join(f"{row_name(index, at)} ({fact(at)})" for at in places[:_NAMED])
    return names + (f" and {len(places) - _NAMED:,} more" if len(places) > _NAMED else "")


def values_of(table: pd.DataFrame, at: int, names: Sequence[str]) -> str:
    """Return words such as ``"height 0, age 3.2"``."""
    values = (table[name].iloc[at] for name in names)
    shown = (f"{each:g}" if isinstance(each, float) else label(each) for each in values)
    return ", ".join(f"{name} {each}" for name, each in zip(names, shown, strict=True))


def _named(table: pd.DataFrame, reasons: np.ndarray, columns: Columns) -> str:
    places = np.flatnonzero(reasons != "")
    # One row of each kind of reason comes first, so that a common code hides no other.
    kinds = pd.Series(reasons[places]).str.partition(";")[0]
    places = places[np.argsort(kinds.duplicated().to_numpy(), kind="stable")]

    def fact(at: int) -> str:
        blamed = [name for name in columns.numeric[1:] if reasons[at].startswith(f"{name} ")]
        values = values_of(table, at, [columns.response, *columns.numeric[:1], *blamed])
        return private(f"{values}: ") + reasons[at]

    return named_rows(table.index, places, fact)
