"""How text spells a number or a missing value, for files and for frames alike."""

import re
from collections.abc import Collection

import numpy as np

from bayes_srgca._types import Floats

#: What is missing in any column of a file.
MISSING = frozenset({"", "NA", ".", "n/a", "N/A", "#N/A", "#NULL!", "<NA>", "NaN"})
# Among words these may be meant: Nan is a name, and null a genotype.
_MISSING_AMONG_NUMBERS = {"n.a.", "null", *map(str.lower, MISSING)}
# The typographic minus, other scripts' digits, and the spaces and apostrophe that group digits.
_ASCII = str.maketrans("−．－\u00a0\u202f\u2009’＜＞≦≧⩽⩾", "-.-   '<>≤≥≤≥") | {
    zero + digit: ord("0") + digit for zero in (0x660, 0x6F0, 0x966, 0xFF10) for digit in range(10)
}
OTHER_MARK = {".": ",", ",": "."}

_CLOCK = r"(?:[T ,]+\d\d?:\d\d.*)?"
_MONTH = r"[^\W\d_]{3,10}\.?"
#: The outline of a date, with or without a time of day.
DATE = re.compile(
    rf"(?:\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}|\d\d?[-/. ]*{_MONTH}[-/, ]*\d\d(?:\d\d)?"
    rf"|{_MONTH} \d\d?,? \d{{4}}){_CLOCK}"
)


def _number_pattern(mark: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{OTHER_MARK[mark]} ']\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d{{1,3}})?"
    return re.compile(rf"[+-]?(?:{digits}|inf|infinity)", re.ASCII | re.IGNORECASE)


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_LIMIT = re.compile(r"([<>]=?|[≤≥])\s*(.+)")


def is_missing(cell: object) -> bool:
    """Tell whether a trimmed cell is a missing value in a column of numbers."""
    return str(cell).lower() in _MISSING_AMONG_NUMBERS


def is_number(cell: object) -> bool:
    """Tell whether a trimmed cell is a number, with either decimal mark."""
    return not isinstance(cell, str) or bool(marks_that_read([in_ascii(cell)]))


def split_limit(text: str) -> tuple[str, str] | None:
    """Return the sign and the number of a trimmed ASCII cell such as ``< 0,15``; else None."""
    match = _LIMIT.fullmatch(text)
    return (match[1], match[2]) if match and marks_that_read([match[2]]) else None


def in_ascii(text: str) -> str:
    """Respell the signs, digits and spaces of a number in ASCII."""
    return text if text.isascii() else text.translate(_ASCII)


def marks_that_read(texts: Collection[str]) -> str:
    """Return the decimal marks under which all of the ASCII `texts` are numbers."""
    return "".join(mark for mark, number in _NUMBER.items() if all(map(number.fullmatch, texts)))


def plain(text: str, mark: str) -> str:
    """Respell an ASCII number with the decimal mark `mark` as Python writes it."""
    return text.replace(OTHER_MARK[mark], "").replace(" ", "").replace("'", "").replace(",", ".")


def as_floats(given: object) -> Floats:
    """Return a user's argument as an array of floats, or as one NaN if it is anything else."""
    try:
        return np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        return np.array([np.nan])
