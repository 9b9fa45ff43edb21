"""Find the header and the body of a table among a file's cells."""

from collections import Counter
from dataclasses import dataclass

from bayes_srgca.errors import InputError, listing
from bayes_srgca.files.cells import Cell, Grid, tidy
from bayes_srgca.files.values import is_missing, is_number

_SAMPLE_ROWS = 200
_MOST_TITLES = 10
_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average", "median", "sd"}


@dataclass(frozen=True)
class Table:
    """Named columns of cells, with the line of the file that each row came from."""

    columns: dict[str, tuple[Cell, ...]]
    lines: list[int]


def find_table(grid: Grid) -> Table:
    """Drop titles, row numbers and unnamed empty columns, and check that the rest is a table."""
    if not grid.rows:
        raise InputError("It is empty.")
    at = _header_position([[tidy(cell) for cell in row] for row in grid.rows[:_SAMPLE_ROWS]])
    names = [str(tidy(cell)) for cell in grid.rows[at]]
    body = Grid(grid.rows[at + 1 :], grid.lines[at + 1 :], grid.separator)
    where = f"{grid.unit} {grid.lines[at]}"
    if all(is_number(name) or is_missing(name) for name in names):
        raise InputError(
            f"Column names are needed, but {where} holds {listing(names, most=4)}. Add a header "
            "above the values."
        )
    if not body.rows:
        raise InputError(f"It has column names on {where}, but no rows below them.")
    if _has_row_names(names, body):
        names.insert(0, "")
    _check_widths(names, body, where)
    _check_second_header(body, where)
    _check_summary_rows(body)
    return Table(_name_columns(names, body.rows, where), body.lines)


def _header_position(rows: list[list[Cell]]) -> int:
    """Return the first row that spans most of the table; titles and notes above it do not."""
    filled = [sum(cell != "" for cell in row) for row in rows]
    typical = sorted(filled[len(rows) // 2 :])[(len(rows) - len(rows) // 2) // 2]
    # One name may be lacking, that of the row numbers.
    spanning = [at for at, count in enumerate(filled) if count >= max(typical - 1, min(typical, 2))]
    first = spanning[0]
    # Names alone, more of them than any row above has cells: the rest was "Growth study, 2024".
    fullest = max(spanning[:_MOST_TITLES], key=filled.__getitem__)
    names = [cell for cell in rows[fullest] if cell != ""]
    if filled[fullest] >= typical and not any(is_number(n) or is_missing(n) for n in names):
        first = fullest
        spanning = spanning[spanning.index(first) :]
    if any(map(is_number, rows[first])):
        # A data row, if names with gaps stand above it; else a header with a column per visit.
        above = first - 1
        if above >= 0 and filled[above] > 1 and not any(map(is_number, rows[above])):
            return above
    # Notes such as "Study:, A12" and names of groups of columns stand above a fuller header.
    best = first
    for at in spanning:
        if any(map(is_number, rows[at])) and not str(rows[at][0]).endswith(":"):
            return best
        if filled[at] > filled[best] or str(rows[best][0]).endswith(":"):
            best = at
    return first


def _has_row_names(names: list[str], body: Grid) -> bool:
    """Recognise R's write.table, whose header has no field for the row names."""
    if any(len(row) != len(names) + 1 for row in body.rows):
        return False
    if not any(tidy(row[-1]) for row in body.rows):  # only a separator at the end of each row
        return False
    firsts = [tidy(row[0]) for row in body.rows]
    if body.separator == ",":  # an unquoted decimal comma also adds a field, so ask for more
        return firsts == [str(number + 1) for number in range(len(firsts))] and len(firsts) > 20
    return len(set(firsts)) == len(firsts)


def _check_widths(names: list[str], body: Grid, header: str) -> None:
    """Refuse rows whose values may have slipped into other columns, and pad the others."""
    least = max(at for at, name in enumerate(names) if name) + 1
    most = max(len(names), Counter(map(len, body.rows)).most_common(1)[0][0])
    for line, row in zip(body.lines, body.rows, strict=True):
        if len(row) == len(names):
            continue
        if not least <= len(row) <= most or any(map(tidy, row[len(names) :])):
            raise InputError(
                f"Line {line} has {len(row)} field(s), {listing(row, most=6)[:200]}, but the "
                f"header on {header} has {len(names)}, split at {body.separator!r}. Mend the line "
                "(a value that holds the separator needs quotes), leave it out with the option "
                f"skip=[{line}], or give the option separator."
            )
        row[:] = (row + [""] * len(names))[: len(names)]


def _check_second_header(body: Grid, header: str) -> None:
    """Refuse a row of units or more names, which would turn every number column into text."""
    first, later = [tidy(cell) for cell in body.rows[0]], body.rows[1:_SAMPLE_ROWS]
    if not later or any(map(is_number, first)):
        return
    later = later[len(later) // 2 :]
    words = [
        cell
        for at, cell in enumerate(first)
        if not is_missing(cell) and sum(is_number(tidy(row[at])) for row in later) > len(later) / 2
    ]
    if words:
        line = body.lines[0]
        raise InputError(
            f"The column names seem to be on {header}, but {body.unit} {line} has {listing(words)} "
            "where numbers follow. A table needs one row of names: leave out titles and units "
            f"with an option such as skip=[{line}], which lists their {body.unit}s."
        )


def _check_summary_rows(body: Grid) -> None:
    """Refuse a total or mean under the table, which would count as one more subject."""
    for line, row in zip(body.lines[-5:], body.rows[-5:], strict=True):
        at, label = next((at, cell) for at, cell in enumerate(map(tidy, row)) if cell != "")
        if (
            str(label).casefold().rstrip(":") in _SUMMARY_WORDS
            and sum(other[at] == row[at] for other in body.rows) == 1
        ):
            raise InputError(
                f"{body.unit.capitalize()} {line} starts with {label!r}, so it seems to sum up the "
                f"table. Leave it out with the option skip=[{line}], or change the word if the "
                "row is a measurement."
            )


def _name_columns(
    names: list[str], rows: list[list[Cell]], header: str
) -> dict[str, tuple[Cell, ...]]:
    columns: dict[str, tuple[Cell, ...]] = {}
    for at, (name, cells) in enumerate(zip(names, zip(*rows, strict=True), strict=True)):
        if not name:
            if all(tidy(cell) == "" for cell in cells) or (not columns and _counts_rows(cells)):
                continue
            name = f"column_{at + 1}"
        name = " ".join(name.split("\n"))  # a name wrapped inside its cell
        if name in columns:
            raise InputError(f"Two columns are named {name!r} on {header}. Rename one of them.")
        columns[name] = cells
    return columns


def _counts_rows(cells: tuple[Cell, ...]) -> bool:
    """Tell the row numbers of R and pandas from ids, which seldom start at 0 or 1 unnamed."""
    labels = {str(tidy(cell)) for cell in cells}
    return len(labels) == len(cells) and all(map(str.isdigit, labels)) and bool(labels & {"0", "1"})
