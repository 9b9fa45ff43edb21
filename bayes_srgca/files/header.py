"""Find the row of column names among titles, notes and units."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from statistics import median

from bayes_srgca.errors import InputError, listing
from bayes_srgca.files.cells import Cell, Grid, tidy
from bayes_srgca.files.words import has_digit, is_unit, kind, names_a_measure, names_an_id, size

# Enough rows to get past any titles, and see what each column holds.
_SAMPLE_ROWS = 200
# Notes such as "Year,2024" may stand above the header. More such rows are the table itself.
_MAX_NOTES_WITH_NUMBERS = 4
# Where this share of the values has decimals, one row of round numbers stands out by itself.
_MIN_DECIMAL_SHARE = 0.7
# A row of visits' times shows as such only with this many numbers.
_MIN_VISITS = 3


class Top:
    """The first rows of a file, and what kind of value each column holds further down.

    Parameters
    ----------
    grid : Grid
    missing : collection
        The user's codes for a missing value.
    """

    def __init__(self, grid: Grid, missing: Collection[Cell]) -> None:
        self._grid = grid
        sample = grid.rows[:_SAMPLE_ROWS]
        width = max(map(len, sample))
        self.rows = [[*map(tidy, row), *[""] * (width - len(row))] for row in sample]
        codes = {code for code in missing if isinstance(code, str)}
        self._kinds = [["" if cell in codes else kind(cell) for cell in row] for row in self.rows]
        self._filled = [sum(cell != "" for cell in row) for row in self.rows]
        numbered = [at for at, kinds in enumerate(self._kinds) if "number" in kinds]
        later = numbered or list(range(len(sample)))
        later = later[len(later) // 2 :]
        self._usual_width = sorted(self._filled[at] for at in later)[len(later) // 2]
        #: For each column "number", "date", "word", or "" if it is empty.
        self.columns = [
            _commonest_kind([self._kinds[at][each] for at in later]) for each in range(width)
        ]

    def header(self) -> int:
        """Return the position of the row of names, or of the lowest if several are stacked."""
        candidates = self._candidates()
        if not candidates:
            return self._header_with_gaps()
        best = max(candidates, key=self._header_rank)
        return best + 1 if self._is_lower_half(best + 1) else best

    def check_below(self, header: int, first: int) -> None:
        """Refuse units or more names from row `first` on, which would turn numbers into text."""
        strays = []
        for at in range(first, len(self.rows) - 1):
            words = [
                cell
                for cell in self._words_over_numbers(at)
                if not re.match(r"[<>≤≥]|\d", str(cell))
            ]
            if self._has_values(at) or self._label_recurs(at) or not words:
                break
            if self.rows[at] != self.rows[header]:
                strays.append((at, words))
        if not strays:
            return
        unit, stray_rows = self._grid.unit, [self._grid.rows[at] for at, _ in strays]
        rest = zip(self._grid.lines[first:], self._grid.rows[first:], strict=True)
        lines = [line for line, row in rest if row in stray_rows]
        at, words = strays[0]
        advice = [
            f"If it holds units or notes, leave it out with the option skip={lines}.",
            f"If it holds the names, give header={lines[0]}.",
        ]
        if not self._are_units(at) and not self._has_usual_name(header):
            advice.reverse()
        codes = list(dict.fromkeys(words))[:8]
        likeliest = len(codes) == 1 and not self._are_units(at) and self._has_usual_name(header)
        advice.insert(0 if likeliest else 2, f"If that means no value, give missing={codes}.")
        raise InputError(
            f"The column names seem to be on {unit} {self._grid.lines[header]}, but {unit} "
            f"{lines[0]} has {listing(words)} where numbers follow. {' '.join(advice)}"
        )

    def _candidates(self) -> list[int]:
        """Return the rows that may hold the names, down to where the values surely start."""
        found: list[int] = []
        passed = 0
        for at, row in enumerate(self.rows):
            if not self._fills_width(at) or (
                str(row[0]).endswith(":") and not _all_end_in_colons(row)
            ):
                continue
            named = [each for each in found if not self._has_values(each)]
            if not self._has_values(at):
                if self._words_over_numbers(at) or not (found or self._label_recurs(at)):
                    found.append(at)
                    continue
            elif any(self._filled[each] >= self._usual_width for each in named):
                if _rising(self._numbers(at)) and any(map(names_an_id, row)):
                    found = [at] if self._names_visits(at) else found
            elif self._names_visits(at):
                found.append(at)
                continue
            passed += 1
            if passed > _MAX_NOTES_WITH_NUMBERS or (
                found and self._filled[at] >= self._usual_width
            ):
                break
        return found

    def _header_rank(self, at: int) -> tuple[float, ...]:
        """Return the signs that a row is the header, strongest first, to rank candidates by."""
        cells = [str(cell) for cell in self.rows[at] if cell != ""]
        return (
            not self._are_units(at),
            any(names_an_id(cell) for cell in cells if " " not in cell),
            self._has_usual_name(at),
            min(len(cells), max(sum(map(bool, self.columns)), self._usual_width)),
            not self._has_values(at),
            " " not in cells[0] or not self._words_over_numbers(at),
            -at,
        )

    def _header_with_gaps(self) -> int:
        """Return the row above the first values, where no row names nearly every column."""
        first = next(at for at in range(len(self.rows)) if self._fills_width(at))
        first = next((at for at in range(first, len(self.rows)) if self._has_values(at)), first)
        if first and self._is_lower_half(first):
            return first
        if first and self._filled[first - 1] > 1 and not self._has_values(first - 1):
            first -= 1
            if not self._label_recurs(first):
                return first
        line = self._grid.lines[first]
        raise InputError(
            f"Column names are needed, but {self._grid.unit} {line} holds "
            f"{listing(self.rows[first], most=4)}, like the rows below it. Add a header above the "
            f"values. If these are the names, say so with the option header={line}."
        )

    def _is_lower_half(self, at: int) -> bool:
        """Tell whether a row is the lower half of a header, under the names of groups."""
        if at >= len(self.rows) - 1 or self._has_values(at - 1) or self._are_units(at):
            return False
        upper, lower = self.rows[at - 1], self.rows[at]
        spread = [
            each
            for each in range(1, len(upper))
            if upper[each] in ("", upper[each - 1]) and lower[each] != ""
        ]
        if not self._has_values(at):
            return any(self.columns[each] == "number" for each in spread if self._kinds[at][each])
        unlabelled = lower[0] == "" != upper[0] and all(row[0] != "" for row in self.rows[at + 1 :])
        return bool(spread) and unlabelled and _rising(self._numbers(at))

    def _names_visits(self, at: int) -> bool:
        """Tell a header with numbers for names, such as ``id,0,3,6``, from a row of values."""
        row, kinds = self.rows[at], self._kinds[at]
        if "word" not in kinds or self._label_recurs(at):
            return False
        note = self._filled[at] == 2 < self._usual_width  # such as "Year,2024"
        if (self._has_usual_name(at) and not note) or len(set(self._words_over_numbers(at))) > 1:
            return True
        if not _rising(self._numbers(at)) or kinds.index("word") > kinds.index("number"):
            return False
        label = kinds.index("word")
        below = [other[label] for other in self.rows[at + 1 :] if other != row]
        if not has_digit(row[label]) and below and all(map(has_digit, below)):
            return True
        return self._unlike_values(at)

    def _unlike_values(self, at: int) -> bool:
        """Tell whether a row has three or more round numbers that do not belong to the columns."""
        numbers = self._numbers(at)
        if len(numbers) < _MIN_VISITS or any(2 * number % 1 for number in numbers):
            return False
        far, below = 0, []
        places = [each for each, found in enumerate(self._kinds[at]) if found == "number"]
        for each, number in zip(places, numbers, strict=True):
            later = zip(self.rows[at + 1 :], self._kinds[at + 1 :], strict=True)
            if values := [size(row[each]) for row, kinds in later if kinds[each] == "number"]:
                middle = median(values)
                # Far is beyond twice the column's range, and a quarter of its median for few rows.
                far += abs(number - middle) > 2 * (max(values) - min(values)) + abs(middle) / 4
                below += values
        fractions = sum(value % 1 > 0 for value in below) > _MIN_DECIMAL_SHARE * len(below)
        return far > (0 if fractions else len(numbers) / 2)

    def _fills_width(self, at: int) -> bool:
        """Tell whether a row is as wide as the table, but for the name of the row numbers."""
        return self._filled[at] >= max(self._usual_width - 1, min(self._usual_width, 2))

    def _numbers(self, at: int) -> list[float]:
        cells = zip(self.rows[at], self._kinds[at], strict=True)
        return [size(cell) for cell, found in cells if found == "number"]

    def _has_values(self, at: int) -> bool:
        pairs = zip(self._kinds[at], self.columns, strict=True)
        return any(found == "number" or found == usual == "date" for found, usual in pairs)

    def _words_over_numbers(self, at: int) -> list[Cell]:
        """Return the words that a row has where numbers or dates follow."""
        return [
            cell
            for cell, found, usual in zip(self.rows[at], self._kinds[at], self.columns, strict=True)
            if usual in ("number", "date") and found not in ("", "number", usual)
        ]

    def _label_recurs(self, at: int) -> bool:
        """Tell whether a row shares a label, such as an id or a sex, with a row of values."""
        row = self.rows[at]
        labels = [each for each, found in enumerate(self._kinds[at]) if found == "word"]
        return any(
            other[each] == row[each] and other != row and "number" in kinds
            for other, kinds in zip(self.rows[at + 1 :], self._kinds[at + 1 :], strict=True)
            for each in labels
            if self.columns[each] == "word"
        )

    def _has_usual_name(self, at: int) -> bool:
        return any(names_an_id(cell) or names_a_measure(cell) for cell in self.rows[at])

    def _are_units(self, at: int) -> bool:
        words = self._words_over_numbers(at)
        return sum(map(is_unit, words)) > len(words) / 2


def _commonest_kind(kinds: list[str]) -> str:
    counts = Counter(filter(None, kinds))
    return max(("number", "date", "word"), key=counts.__getitem__) if counts else ""


def _rising(numbers: list[float]) -> bool:
    """Tell whether numbers rise, once or in repeats of one run, as the times of visits do."""
    run = list(dict.fromkeys(numbers))
    repeats = len(run) > 1 and numbers == run * (len(numbers) // len(run))
    return repeats and all(left < right for left, right in pairwise(run))


def _all_end_in_colons(row: list[Cell]) -> bool:
    return all(str(cell).endswith(":") for cell in row if cell != "")
