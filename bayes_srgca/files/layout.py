"""Find the header and the body of a table among a file's cells."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache

from bayes_srgca.errors import InputError, listing
from bayes_srgca.files.cells import Cell, Grid, tidy
from bayes_srgca.files.header import Top
from bayes_srgca.files.names import MAX_LEVELS, numbered_repeats, stacked_names
from bayes_srgca.files.words import kind, outline, size

# Enough rows to see the range and the labels of each column.
_SAMPLE_ROWS = 1000
# A first field that counts 1, 2, 3 ... for more rows than this is no id that does so by chance.
_MIN_COUNTED_ROWS = 20
# A number fits a column if it lies within its range, widened by this share on each side.
_RANGE_MARGIN = 0.1


@dataclass(frozen=True)
class Table:
    """Named columns of cells, with the line of the file that each row came from."""

    columns: dict[str, tuple[Cell, ...]]
    lines: list[int]


def find_table(grid: Grid, header: int | None, missing: Collection[Cell]) -> Table:
    """Drop titles, row numbers and unnamed empty columns, and check that the rest is a table.

    `header` is the line of the names, if the user gives it.
    """
    if not grid.rows:
        raise InputError("It is empty.")
    if header is not None:
        if header not in grid.lines:
            raise InputError(f"header is {header}, but that {grid.unit} is empty or skipped.")
        grid = _rows_from(grid, max(grid.lines.index(header) - MAX_LEVELS, 0))
    top = Top(grid, missing)
    at = top.header() if header is None else grid.lines.index(header)
    where = f"{grid.unit} {grid.lines[at]}"
    above = [_texts(row) for row in reversed(grid.rows[max(at - MAX_LEVELS, 0) : at])]
    names, first = stacked_names(_texts(grid.rows[at]), above), at + 1
    if first < len(grid.rows) - 1 and _names_the_index(_texts(grid.rows[first]), names):
        names = [name or str(cell) for name, cell in zip(names, top.rows[first], strict=False)]
        first += 1
    if first < len(grid.rows) and set("".join(_texts(grid.rows[first]))) <= set("-–—=_: "):
        first += 1  # a rule under the names
    top.check_below(at, first)
    body = _without_repeats(_rows_from(grid, first), grid.rows[:first], _texts(grid.rows[at]))
    if not body.rows:
        raise InputError(f"It has column names on {where}, but no rows below them.")
    if _has_row_names(names, body):
        names.insert(0, "")
    _drop_footnotes(body, len(names))
    _check_widths(names, body, where)
    return Table(_name_columns(names, body.rows), body.lines)


def _rows_from(grid: Grid, first: int) -> Grid:
    return Grid(grid.rows[first:], grid.lines[first:], grid.separator)


def _texts(row: list[Cell]) -> list[str]:
    return [" ".join(str(tidy(cell)).split("\n")) for cell in row]  # a name may wrap in its cell


def _names_the_index(row: list[str], names: list[str]) -> bool:
    """Recognise the row that pandas writes under stacked names, for the names of its index."""
    filled = [at for at, cell in enumerate(row) if cell]
    return all(at < len(names) and not names[at] and kind(row[at]) == "word" for at in filled)


def _without_repeats(body: Grid, heading: list[list[Cell]], names: list[str]) -> Grid:
    """Drop the header and its titles where they come again, on a new page or in a joined file."""

    def folded(row: list[Cell]) -> list[str]:
        return [text.casefold() for text in _texts(row) if text]

    order = [name.casefold() for name in names]
    header = list(filter(None, order))
    known = {tuple(folded(row)) for row in heading}
    starts = {"", *header, *(row[0] for row in known if row)}
    kept, places = Grid([], [], body.separator), None
    for line, row in zip(body.lines, body.rows, strict=True):
        if str(tidy(row[0])).replace("\n", " ").casefold() in starts:
            cells = folded(row)
            if sorted(cells) == sorted(header) and (cells == header or _can_sort(order, row)):
                _check_subtitle(kept, len(header), line)
                found = [text.casefold() for text in _texts(row)]
                places = None if cells == header else [found.index(name) for name in order]
                continue
            if tuple(cells) in known:
                continue
        if places and len(row) <= len(places):
            row = [row[at] if at < len(row) else "" for at in places]
        kept.rows.append(row)
        kept.lines.append(line)
    return kept


def _can_sort(order: list[str], row: list[Cell]) -> bool:
    """Tell whether `row` has the names of `order`, each once, and they are no measurements."""
    distinct = len(set(order)) == len(order) == len(row)
    return distinct and any(kind(name) == "word" for name in order)


def _check_subtitle(kept: Grid, width: int, header: int) -> None:
    """Refuse a new title over a repeated header: it may be all that tells boys from girls."""
    cells = list(filter(None, _texts(kept.rows[-1]))) if kept.rows else []
    if len(cells) == 1 < width and kind(cells[0]) == "word":
        raise InputError(
            f"The header comes again on {kept.unit} {header}, under {cells[0]!r}, so there "
            "seem to be several tables. If that tells them apart, put it in a column of its "
            f"own. If not, leave it out with the option skip=[{kept.lines[-1]}]."
        )


def _has_row_names(names: list[str], body: Grid) -> bool:
    """Recognise R's write.table, whose header has no field for the row names."""
    if any(len(row) != len(names) + 1 for row in body.rows):
        return False
    if not any(tidy(row[-1]) for row in body.rows):  # only a separator at the end of each row
        return False
    firsts = [tidy(row[0]) for row in body.rows]
    if body.separator == ",":  # an unquoted decimal comma also adds a field, so ask for more
        return (
            firsts == [str(number + 1) for number in range(len(firsts))]
            and len(firsts) > _MIN_COUNTED_ROWS
        )
    return len(set(firsts)) == len(firsts)


def _drop_footnotes(body: Grid, width: int) -> None:
    """Drop the last rows of a sheet if each holds a sentence and nothing else."""
    sample = body.rows[:_SAMPLE_ROWS]
    while len(body.rows) > 1 and len(body.rows[-1]) >= width > 1:
        cells = [(at, text) for at, text in enumerate(_texts(body.rows[-1])) if text]
        if len(cells) != 1 or " " not in cells[0][1]:
            return
        at, text = cells[0]
        others = [row for row in sample if at < len(row) and sum(map(bool, _texts(row))) > 1]
        if not others or not _is_prose(text, [tidy(row[at]) for row in others]):
            return
        del body.rows[-1], body.lines[-1]


def _is_prose(cell: Cell, column: list[Cell]) -> bool:
    """Tell whether a cell is words, where the column has numbers or labels without spaces."""
    if kind(cell) != "word":
        return False
    words = [str(other) for other in column if kind(other) == "word"]
    if not words:
        return any(map(kind, column))
    return " " in str(cell) and not any(" " in word for word in words)


def _check_widths(names: list[str], body: Grid, header: str) -> None:
    """Refuse rows whose values may have shifted into other columns, and pad the others."""
    least = max((at for at, name in enumerate(names) if name), default=0) + 1
    most = max(len(names), Counter(map(len, body.rows)).most_common(1)[0][0])
    columns: list[_Values] = []
    shifted = cache(lambda at, cell, alone: _is_shifted(tidy(cell), at, alone, columns))
    for line, row in zip(body.lines, body.rows, strict=True):
        if len(row) == len(names):
            continue
        if len(row) < least and not columns:
            whole = [other for other in body.rows if len(other) >= least][:_SAMPLE_ROWS]
            columns = [_Values([tidy(other[at]) for other in whole]) for at in range(least)]
        short = len(row) < least and any(
            shifted(at, cell, len(row) == 1) for at, cell in enumerate(row)
        )
        if short or len(row) > most or any(map(tidy, row[len(names) :])):
            mend = "an empty value needs its" if short else "quote a value that holds the"
            raise InputError(
                f"Line {line} has {len(row)} field(s), {listing(row, most=6)[:200]}, but the "
                f"header on {header} has {len(names)}, split at {body.separator!r}. Mend the line "
                f"({mend} separator), leave it out with the option skip=[{line}], or give the "
                "option separator."
            )
    # Only now, or padded rows would count as whole ones above.
    for row in body.rows:
        if len(row) != len(names):
            row[:] = (row + [""] * len(names))[: len(names)]


class _Values:
    """What a column holds in the rows that have every field."""

    def __init__(self, cells: list[Cell]) -> None:
        self.cells = set(cells)
        self.kinds = set(map(kind, self.cells)) - {""}
        self.spaced = any(" " in str(cell) for cell in self.cells)
        self.outlines = set(map(outline, self.cells))
        numbers = [size(cell) for cell in self.cells if kind(cell) == "number"]
        margin = (max(numbers) - min(numbers)) * _RANGE_MARGIN if numbers else 0
        self.range = (min(numbers) - margin, max(numbers) + margin) if numbers else (1, 0)

    def admits(self, cell: Cell) -> bool:
        """Tell whether a number is in the column's range, or a word among its labels."""
        if kind(cell) == "number":
            return self.range[0] <= size(cell) <= self.range[1]
        return cell in self.cells


def _is_shifted(cell: Cell, at: int, alone: bool, columns: list[_Values]) -> bool:
    """Tell whether a short row's cell is part of a note, or belongs in a later column."""
    found, column = kind(cell), columns[at]
    if not found or not column.kinds or column.admits(cell):
        return False
    if found not in column.kinds:
        return True
    if at:
        return columns[at + 1].admits(cell)
    if " " in str(cell) and not column.spaced:
        return True
    return alone and found == "word" and outline(cell) not in column.outlines


def _name_columns(names: list[str], rows: list[list[Cell]]) -> dict[str, tuple[Cell, ...]]:
    kept: list[tuple[str, tuple[Cell, ...]]] = []
    for at, (name, cells) in enumerate(zip(names, zip(*rows, strict=True), strict=True)):
        if not name:
            if all(tidy(cell) == "" for cell in cells) or (not kept and _counts_rows(cells)):
                continue
            name = f"column_{at + 1}"
        kept.append((name, cells))
    distinct = numbered_repeats([name for name, _ in kept])
    return {name: cells for name, (_, cells) in zip(distinct, kept, strict=True)}


def _counts_rows(cells: tuple[Cell, ...]) -> bool:
    """Tell the row numbers of R and pandas from ids, which seldom start at 0 or 1 unnamed."""
    labels = {str(tidy(cell)) for cell in cells}
    return len(labels) == len(cells) and all(map(str.isdigit, labels)) and bool(labels & {"0", "1"})
