"""Detect a row of means or sums by its values. It would count as one more subject."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats
from bayes_srgca.errors import DataWarning, InputError, warn
from bayes_srgca.files.cells import tidy
from bayes_srgca.files.layout import Table
from bayes_srgca.files.words import has_digit, kind, outline

_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average", "median", "sd"}
# A block of summaries (n, mean, SD, median, range ...) seldom has more rows, or more groups.
_MAX_SUMMARY_ROWS = 8
# A label such as "Total" is sought only in so many last rows. Higher up, it may be a subject's.
_LAST_ROWS = 5
# Enough rows to see what a column's labels look like.
_SAMPLE_ROWS = 200
# A row is refused if the probability p that a measurement matches a statistic so closely is below
# a limit. The limit falls as the row's label looks more like those of the measurements.
_MAX_P_ODD_LABEL = 0.4
_MAX_P_NEW_NAME = 0.01  # one more name in a column of names
_MAX_P_USUAL_LABEL = 1e-5
# A match with p below this is evidence without any label.
_CLEAR_P = 0.01
# The relative error of a statistic that is printed with three digits.
_PRINTED_RTOL = 1e-3
# A printed value is within half a unit of its last digit, and a little for floating point.
_HALF_STEP = 0.501
# A normal density peaks at 1 / (√(2π)·SD).
_SQRT_2PI = 2.5
# The square of a larger value overflows.
_MAX_MAGNITUDE = 1e150


def check_summary_rows(table: Table, frame: pd.DataFrame) -> None:
    """Refuse rows that sum up others. `frame` is `table` with its columns typed."""
    rows = _SummarySearch(table, frame)
    searches = (rows.subtotals, rows.at_the_end, rows.of_groups, rows.by_word, rows.at_the_top)
    certain = next(filter(None, (search() for search in searches)), [])
    if not (found := certain or rows.unlabelled()):
        return
    unit, lines = str(frame.index.name), [table.lines[at] for at in found]
    shown = ", ".join(str(tidy(cells[found[0]])) for cells in table.columns.values())[:80]
    shown = f" ({shown})" if certain else ""  # a warning goes into the report, which holds no row
    message = (
        f"{unit.capitalize()} {lines[0]}{shown} seems to sum up other rows, as a total or a "
        f"mean does. Leave such rows out with the option skip={lines}. If it is a measurement, "
        "move it to the middle of the table."
    )
    if certain:
        raise InputError(message)
    warn(message, DataWarning)


class _SummarySearch:
    """A table's numbers and labels, with a method for each place that a summary can stand in."""

    def __init__(self, table: Table, frame: pd.DataFrame) -> None:
        self._count = len(frame)
        self._cells = list(table.columns.values())
        numeric = [dtype.kind in "iuf" for dtype in frame.dtypes]
        self._numbers = [
            frame.iloc[:, at].to_numpy(dtype=float) for at, each in enumerate(numeric) if each
        ]
        self._labels = [self._cells[at] for at, each in enumerate(numeric) if not at or not each]

    def at_the_end(self) -> list[int]:
        """Find last rows that each hold a statistic of all the rows above them."""
        for first in range(max(2, self._count - _MAX_SUMMARY_ROWS), self._count):
            above, rest = slice(0, first), range(first, self._count)
            limits = (self._max_p(at, above) for at in rest)
            if (limit := next(limits)) < _MAX_P_ODD_LABEL and first < 3:  # 1, 2, 3 is a sum too
                continue
            p = self._match_p(first, above, False)
            if p >= limit == _MAX_P_ODD_LABEL and (extra := self._match_p(first, above, True)) < 1:
                # A count or a minimum proves less, unless a mean follows.
                follows = any(self._match_p(at, above, False) < _CLEAR_P for at in rest[1:])
                p = extra if follows or extra < _CLEAR_P else p
            if p < limit and all(
                each > _MAX_P_USUAL_LABEL or self._match_p(at, above, True) < _CLEAR_P
                for at, each in zip(rest[1:], limits, strict=True)
            ):
                return list(rest)
        return []

    def of_groups(self) -> list[int]:
        """Find last rows with odd labels that each sum up one group, such as one sex."""
        for first in range(max(4, self._count - _MAX_SUMMARY_ROWS), self._count):
            rest = range(first, self._count)
            if any(self._max_p(at, slice(0, first)) < _MAX_P_ODD_LABEL for at in rest):
                continue
            for cells in self._cells:
                if not 1 < len(levels := set(cells[:first])) <= _MAX_SUMMARY_ROWS:
                    continue
                column = np.array(cells, dtype=object)
                groups = [(column == level) & (np.arange(self._count) < first) for level in levels]
                p_values = [min(self._match_p(at, rows, False) for rows in groups) for at in rest]
                if (
                    max(p_values) < _MAX_P_ODD_LABEL
                    and np.prod(np.multiply(p_values, len(groups))) < _CLEAR_P
                ):
                    return list(rest)
        return []

    def unlabelled(self) -> list[int]:
        """Find a last row with a usual label that is the mean or the sum in every column."""
        last = self._count - 1
        if last < 3 or len(self._numbers) < 2:
            return []
        for statistic in (np.mean, np.sum):
            exact = (
                np.isfinite(column).all()
                and np.isclose(column[-1], statistic(column[:-1]), _PRINTED_RTOL)
                for column in self._numbers
            )
            if all(exact) and self._match_p(last, slice(0, last), False) < _CLEAR_P:
                return [last]
        return []

    def at_the_top(self) -> list[int]:
        """Find a first row with an odd label that holds a statistic of the rest."""
        below = slice(1, self._count)
        if self._count < 4 or self._max_p(0, below) < _MAX_P_ODD_LABEL:
            return []
        return [0] if self._match_p(0, below, False) < _CLEAR_P else []

    def subtotals(self) -> list[int]:
        """Find a row under each group, all with one label, and perhaps a grand total after."""
        labels = self._cells[0]
        for last in range(max(self._count - 2, 0), self._count):
            marks = [at for at, label in enumerate(labels) if label == labels[last]]
            groups = [(at, slice(before + 1, at)) for before, at in pairwise([-1, *marks])]
            groups = [(at, rows) for at, rows in groups if at < last or at - rows.start > 1]
            if len(groups) < 2 or any(at - rows.start < 2 for at, rows in groups):
                continue
            p = 1.0
            for at, rows in groups:
                if (each := self._match_p(at, rows, False)) == 1:
                    break
                p *= each
            else:
                if p < _CLEAR_P**2:
                    return sorted({*marks, self._count - 1})
        return []

    def by_word(self) -> list[int]:
        """Find a summary of some of the rows, which no arithmetic would show."""
        found = []
        for at in range(max(self._count - _LAST_ROWS, 0), self._count):
            cells = next((cells for cells in self._cells if tidy(cells[at]) != ""), None)
            if cells and str(tidy(cells[at])).casefold().rstrip(":") in _SUMMARY_WORDS:
                found += [at] if cells.count(cells[at]) == 1 else []
        return found

    def _max_p(self, at: int, others: slice) -> float:
        """Return the p below which a row is refused, given its labels."""
        limit = _MAX_P_USUAL_LABEL
        for cells in self._labels:
            label = tidy(cells[at])
            start = max(others.start, others.stop - _SAMPLE_ROWS)
            sample = [tidy(cell) for cell in cells[start : others.stop]]
            if label == "":
                limit = limit if "" in sample else _MAX_P_ODD_LABEL
            elif kind(label) == "number":
                continue
            elif (
                label in sample
                or cells[at] in (cells[at - 1], *cells[at + 1 : at + 2])
                or (has_digit(label) and outline(label) in map(outline, sample))
            ):
                if cells is self._cells[0]:
                    return _MAX_P_USUAL_LABEL
            elif kind(label) == "word":
                longest = max(len(str(cell)) for cell in sample)
                names = len(set(sample)) == len(sample) and not all(map(has_digit, sample))
                limit = max(
                    limit,
                    _MAX_P_NEW_NAME
                    if names and len(str(label)) <= 2 * longest
                    else _MAX_P_ODD_LABEL,
                )
        return limit

    def _match_p(self, at: int, others: slice | Bools, any_statistic: bool) -> float:
        """Return roughly how probable so close a match with statistics of `others` is."""
        columns = [column for column in self._numbers if np.isfinite(column[at])]
        p, unmatched = 1.0, 0
        for column in columns:
            each = _match_p(float(column[at]), column[others], any_statistic)
            # Up to a third of the columns may hold something else, such as an id or a count. Each
            # raises p by the number of ways to choose it and one of four statistics.
            unmatched += each is None
            if 3 * unmatched > len(columns):
                return 1.0
            p *= 4 * len(columns) if each is None else each
        return min(1.0, p)


def _match_p(value: float, others: Floats, any_statistic: bool) -> float | None:
    """Return the probability of so close a match with a statistic; None if none matches."""
    others = others[np.abs(others) < _MAX_MAGNITUDE]
    if len(others) < 2:
        return 1.0
    digits = -int(Decimal(f"{value:.10g}").normalize().as_tuple().exponent)
    step = 10.0 ** -max(digits, 0)
    if not any(
        abs(value - each) <= _HALF_STEP * step for each in _statistics(others, any_statistic)
    ):
        return None
    scale = max(_SQRT_2PI * others.std(ddof=1), abs(value - others.mean()), step)
    return float(max(step / scale, np.mean(np.abs(others - value) <= _HALF_STEP * step)))


def _statistics(values: Floats, any_statistic: bool) -> Iterator[float]:
    spread = values.std(ddof=1)
    yield from (values.mean(), values.sum(), np.median(values), spread)
    if any_statistic:
        yield from (len(values), values.min(), values.max())
        yield from (values.std(), spread**2, spread / np.sqrt(len(values)))
