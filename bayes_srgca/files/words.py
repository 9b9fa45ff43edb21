"""Words that show what a cell is for. They are used only where the values do not decide."""

import re

from bayes_srgca.design.spelling import (
    DATE,
    in_ascii,
    is_missing,
    is_number,
    marks_that_read,
    plain,
    split_limit,
)
from bayes_srgca.files.cells import Cell

_ID = re.compile(
    r"(?:\w*[ ._-])?(?:id|no|nr|code|number|name|tag)\.?|(?:sub|subj|pat|p|study)id|seqn|mrn"
    r"|(?:subject|subj|patient|participant|child|infant|baby|animal|chick|litter)(?:id)?",
    re.IGNORECASE,
)
_MEASURE = re.compile(
    r"(?:age|time|visit|day|week|month|year|sex|weight|wt|height|ht|length|bmi|ga|x|y)"
    r"(?:_[a-z]+| ?[(\[].*)?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|(?:in )?(?:[kmµ]?g|[cm]?m|lbs?|oz|in|%|d|wks?|mo|yrs?|days|weeks|months|years"
    r"|grams|kg/m\^?[2²])\.?",
    re.IGNORECASE,
)
_NO_VALUE = re.compile(
    r"[-–—?*/.]+|[a-z]\. ?[a-z]\.?|n[/ ]?[dmr]|missing|unknown|none|not \w+", re.IGNORECASE
)
_LIMIT_WORDS = re.compile(
    r"[<>≤≥].*|n\.?d\.?|.*\b(?:[lu]?lo[dq]|b[dq]l|bl[od]?q|(?:un|non-?)?detect\w*)\b.*",
    re.IGNORECASE,
)
#: What a formula shows when it fails, in Excel's commonest languages and in LibreOffice.
FORMULA_ERROR = re.compile(r"#[¡¿]?[A-ZА-ЯÄÖÜÉÚ][A-ZА-ЯÄÖÜÉÚ/0_.]+[!?]|#NV|#N/[BD]|Err:\d{3}")


def names_an_id(name: Cell) -> bool:
    """Tell whether a column's name is a usual one for an id."""
    return bool(_ID.fullmatch(str(name)) or re.search(r"[a-z]I[Dd]$", str(name)))


def names_a_measure(name: Cell) -> bool:
    """Tell whether a column's name is a usual one for what is recorded at a visit."""
    return bool(_MEASURE.fullmatch(str(name)))


def is_unit(cell: Cell) -> bool:
    """Tell whether a cell is a unit of measurement."""
    return bool(_UNIT.fullmatch(str(cell)))


def names_a_limit(text: str) -> bool:
    """Tell whether a value's label says that it is censored, as ``<0.15`` and ``below LOD`` do."""
    return bool(_LIMIT_WORDS.fullmatch(in_ascii(text.strip())))


def unsigned(text: str) -> str:
    """Return a tidy cell in ASCII, without the sign of a censored value such as ``<0.15``."""
    text = in_ascii(text)
    return limit[1] if text[:1] in "<>≤≥" and (limit := split_limit(text)) else text


def kind(cell: Cell) -> str:
    """Class a tidy cell as ``"number"``, ``"date"``, ``"word"``, or ``""`` for no value.

    A censored value is a number.
    """
    if not isinstance(cell, str) or is_number(unsigned(cell)):
        return "number"
    text = str(cell)
    if is_missing(text) or _NO_VALUE.fullmatch(text) or FORMULA_ERROR.fullmatch(text):
        return ""
    return "date" if DATE.fullmatch(text) else "word"


def size(number: Cell) -> float:
    """Return a number's value, before the decimal mark is settled: the point is preferred."""
    if not isinstance(number, str):
        return number
    text = unsigned(number)
    return float(plain(text, marks_that_read([text])[0]))


def outline(label: Cell) -> str:
    """Return the pattern that ids of one series share: A01 and B12 both give a0."""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d_]+", "a", str(label)))


def has_digit(cell: Cell) -> bool:
    """Tell whether a cell holds a digit, as most ids do and few names."""
    return any(map(str.isdigit, str(cell)))
