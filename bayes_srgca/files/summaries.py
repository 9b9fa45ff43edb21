"""Know a row of means or sums by its values. It would count as one more subject."""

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
_MOST_ROWS = 8
_SAMPLE_ROWS = 200
# A row is refused if a measurement would agree so well with a chance below these. The first is
# for a label unlike the others, the second for one more name among names, the third for the rest.
_ODD, _NEW, _PLAIN = 0.4, 0.01, 1e-5


def check_summary_rows(table: Table, frame: pd.DataFrame) -> None:
    """Refuse rows that sum up others. `frame` is `table` with its columns typed."""
    rows = _Rows(table, frame)
    searches = (rows.subtotals, rows.at_the_end, rows.of_groups, rows.by_word, rows.at_the_top)
    sure = next(filter(None, (search() for search in searches)), [])
    if not (found := sure or rows.unlabelled()):
        return
    unit, lines = str(frame.index.name), [table.lines[at] for at in found]
    shown = ", ".join(str(tidy(cells[found[0]])) for cells in table.columns.values())[:80]
    message = (
        f"{unit.capitalize()} {lines[0]} ({shown}) seems to sum up other rows, as a total or a "
        f"mean does. Leave such rows out with the option skip={lines}. If it is a measurement, "
        "move it to the middle of the table."
    )
    if sure:
        raise InputError(message)
    warn(message, DataWarning)


class _Rows:
    """A table's numbers and labels."""

    def __init__(self, table: Table, frame: pd.DataFrame) -> None:
        self._count = len(frame)
        self._cells = list(table.columns.values())
        numeric = [dtype.kind in "iuf" for dtype in frame.dtypes]
        self._numbers = [
            frame.iloc[:, at].to_numpy(dtype=float) for at, each in enumerate(numeric) if each
        ]
        self._labels = [self._cells[at] for at, each in enumerate(numeric) if not at or not each]

    def at_the_end(self) -> list[int]:
        for first in range(max(2, self._count - _MOST_ROWS), self._count):
            above, rest = slice(0, first), range(first, self._count)
            limits = (self._limit(at, above) for at in rest)
            if (limit := next(limits)) < _ODD and first < 3:  # 1, 2, 3 is a sum too
                continue
            chance = self._chance(first, above, False)
            if chance >= limit == _ODD and (extra := self._chance(first, above, True)) < 1:
                # A count or a minimum proves less, unless a mean follows.
                follows = any(self._chance(at, above, False) < _NEW for at in rest[1:])
                chance = extra if follows or extra < _NEW else chance
            if chance < limit and all(
                each > _PLAIN or self._chance(at, above, True) < _NEW
                for at, each in zip(rest[1:], limits, strict=True)
            ):
                return list(rest)
        return []

    def of_groups(self) -> list[int]:
        """Find last rows with odd labels that each sum up one group, such as one sex."""
        for first in range(max(4, self._count - _MOST_ROWS), self._count):
            rest = range(first, self._count)
            if any(self._limit(at, slice(0, first)) < _ODD for at in rest):
                continue
            for cells in self._cells:
                if not 1 < len(levels := set(cells[:first])) <= _MOST_ROWS:
                    continue
                column = np.array(cells, dtype=object)
                groups = [(column == level) & (np.arange(self._count) < first) for level in levels]
                chances = [min(self._chance(at, rows, False) for rows in groups) for at in rest]
                if max(chances) < _ODD and np.prod(np.multiply(chances, len(groups))) < _NEW:
                    return list(rest)
        return []

    def unlabelled(self) -> list[int]:
        """Find a last row that only a chance of about one in a hundred speaks against."""
        last = self._count - 1
        if last < 3 or len(self._numbers) < 2:
            return []
        for statistic in (np.mean, np.sum):
            exact = (
                np.isfinite(column).all() and np.isclose(column[-1], statistic(column[:-1]), 1e-3)
                for column in self._numbers
            )
            if all(exact) and self._chance(last, slice(0, last), False) < _NEW:
                return [last]
        return []

    def at_the_top(self) -> list[int]:
        below = slice(1, self._count)
        if self._count < 4 or self._limit(0, below) < _ODD:
            return []
        return [0] if self._chance(0, below, False) < _NEW else []

    def subtotals(self) -> list[int]:
        """Find a row under each group, all with one label, and perhaps a grand total after."""
        labels = self._cells[0]
        for last in range(max(self._count - 2, 0), self._count):
            marks = [at for at, label in enumerate(labels) if label == labels[last]]
            groups = [(at, slice(before + 1, at)) for before, at in pairwise([-1, *marks])]
            groups = [(at, rows) for at, rows in groups if at < last or at - rows.start > 1]
            if len(groups) < 2 or any(at - rows.start < 2 for at, rows in groups):
                continue
            chance = 1.0
            for at, rows in groups:
                if (each := self._chance(at, rows, False)) == 1:
                    break
                chance *= each
            else:
                if chance < _NEW**2:
                    return sorted({*marks, self._count - 1})
        return []

    def by_word(self) -> list[int]:
        """Find a summary of some of the rows, which no arithmetic would show."""
        found = []
        for at in range(max(self._count - 5, 0), self._count):
            cells = next((cells for cells in self._cells if tidy(cells[at]) != ""), None)
            if cells and str(tidy(cells[at])).casefold().rstrip(":") in _SUMMARY_WORDS:
                found += [at] if cells.count(cells[at]) == 1 else []
        return found

    def _limit(self, at: int, others: slice) -> float:
        """Return the chance below which a row is refused, given its labels."""
        limit = _PLAIN
        for cells in self._labels:
            label = tidy(cells[at])
            start = max(others.start, others.stop - _SAMPLE_ROWS)
            sample = [tidy(cell) for cell in cells[start : others.stop]]
            if label == "":
                limit = limit if "" in sample else _ODD
            elif kind(label) == "number":
                continue
            elif (
                label in sample
                or cells[at] in (cells[at - 1], *cells[at + 1 : at + 2])
                or (has_digit(label) and outline(label) in map(outline, sample))
            ):
                if cells is self._cells[0]:
                    return _PLAIN
            elif kind(label) == "word":
                longest = max(len(str(cell)) for cell in sample)
                names = len(set(sample)) == len(sample) and not all(map(has_digit, sample))
                limit = max(limit, _NEW if names and len(str(label)) <= 2 * longest else _ODD)
        return limit

    def _chance(self, at: int, others: slice | Bools, any_statistic: bool) -> float:
        """Return about how often a measurement would match statistics of `others` so closely."""
        columns = [column for column in self._numbers if np.isfinite(column[at])]
        chance, unmatched = 1.0, 0
        for column in columns:
            each = _chance(float(column[at]), column[others], any_statistic)
            # Some columns may hold something else, such as an id or a count.
            unmatched += each is None
            if 3 * unmatched > len(columns):
                return 1.0
            chance *= 4 * len(columns) if each is None else each
        return min(1.0, chance)


def _chance(value: float, others: Floats, any_statistic: bool) -> float | None:
    """Return the chance of so close a match with a statistic of `others`; None for no match."""
    others = others[np.abs(others) < 1e150]
    if len(others) < 2:
        return 1.0
    digits = -int(Decimal(f"{value:.10g}").normalize().as_tuple().exponent)
    step = 10.0 ** -max(digits, 0)
    if not any(abs(value - each) <= 0.501 * step for each in _statistics(others, any_statistic)):
        return None
    scale = max(2.5 * others.std(ddof=1), abs(value - others.mean()), step)
    return float(max(step / scale, np.mean(np.abs(others - value) <= 0.501 * step)))


def _statistics(values: Floats, any_statistic: bool) -> Iterator[float]:
    spread = values.std(ddof=1)
    yield from (values.mean(), values.sum(), np.median(values), spread)
    if any_statistic:
        yield from (len(values), values.min(), values.max())
        yield from (values.std(), spread**2, spread / np.sqrt(len(values)))
