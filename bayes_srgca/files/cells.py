"""The cells of a file, before a header is found or a column has a type."""

import unicodedata
from dataclasses import dataclass

# Only a workbook has cells that are known to be numbers.
Cell = str | int | float

_INVISIBLE = "\x00\u200b\u200e\u200f\u2060\ufeff"


class Padded(str):
    """A workbook's whole number, as a format such as ``000`` shows it."""


@dataclass(frozen=True)
class Grid:
    """The rows of a file that are not empty.

    Attributes
    ----------
    rows : list of lists of cells
    lines : list of int
        Where each row starts in the file, counted from 1.
    separator : str or None
        None for a workbook.
    """

    rows: list[list[Cell]]
    lines: list[int]
    separator: str | None

    @property
    def unit(self) -> str:
        """What the user's editor calls a position in the file."""
        return "row" if self.separator is None else "line"


def tidy(cell: Cell) -> Cell:
    """Trim a text, and compose its accents so that texts which look equal are equal."""
    if not isinstance(cell, str):
        return cell
    if cell.isascii() and "\x00" not in cell:
        return cell.strip()
    return unicodedata.normalize("NFC", cell.strip().strip(_INVISIBLE).strip())
