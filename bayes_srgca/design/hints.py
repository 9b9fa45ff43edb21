"""Advice for a column that is not there, and for a value that is no number."""

import datetime
import re
from collections import defaultdict

import pandas as pd

from bayes_srgca.design.spelling import DATE
from bayes_srgca.errors import listing

_BIRTH = re.compile(r"birth|born|dob|hatch|geb|naiss|nac|start", re.IGNORECASE)
_TIME_WORD = re.compile(r"(|[dwmtvx]|day|week|wk|month|mo|year|age|time|visit)s?", re.IGNORECASE)
_DATE_HINT = (
    "Dates are not ages: sg.read_table(table, age_from=['birth', 'visit']) adds a column 'age' "
    "from two columns of dates, as does age_from in a model file, or the flag --age-from."
)
_HINTS = {
    r"\d{1,2}\s*(\+\s*\d|w\s*(\d\s*d?)?)": (
        "For weeks and days, use sg.gestational_days(column), or the option gestational when "
        "reading the file."
    ),
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*": _DATE_HINT,
    r"-?\d+,\d+": "For decimal commas, read the file with sg.read_table.",
    r"[<>≤≥]=?\s*[\d.,]+": (
        "Only the response can be censored: correct or remove the row. If this is a value label, "
        "the option codes=[...] of sg.read_table gives the number behind it."
    ),
    r"[<>≤≥]=?\s*[a-z]+|n\.?d\.?|not detect\w*|undetect\w*|b[dq]l|bl[od]?q|[lu]?lo[dq]": (
        "If the response is beyond a limit there, write the limit's number, as in '<0.15'; or name "
        "a column of flags with censored=, and give limit=. Leaving such rows out would bias the "
        "centiles."
    ),
}


def number_hint(value: object) -> str:
    """Say what to do about a value that should be a number."""
    special = special_hint(value)
    advice = special or "Correct it, with no unit or other text, or leave the cell empty."
    # n.d. is "not detected" to some and "not determined" to others.
    if isinstance(value, str) and (not special or re.fullmatch(r"\s*n\.?d\.?\s*", value.lower())):
        advice += f" If it means no value, give sg.read_table the option missing=[{value[:40]!r}]."
    return advice


def special_hint(value: object) -> str:
    """Return advice for a measurement in another form, such as a date; else nothing."""
    if isinstance(value, datetime.timedelta):
        return "Turn durations into numbers, as in column / pd.Timedelta(days=1)."
    if isinstance(value, datetime.date | pd.Period):
        return _DATE_HINT
    for pattern, hint in _HINTS.items():
        if re.fullmatch(pattern, str(value).strip(), re.IGNORECASE):
            return hint
    return ""


def layout_hint(frame: pd.DataFrame, names: list[str]) -> str:
    """Return advice if a table has dates in place of an age, or a column for each visit."""
    return f"{_dates_hint(frame, names)} {_wide_hint(names)}".strip()


def _dates_hint(frame: pd.DataFrame, names: list[str]) -> str:
    firsts = [frame.iloc[:50, at].dropna().head(1).tolist() for at in range(len(names))]
    dates = [
        name
        for name, first in zip(names, firsts, strict=True)
        if first and (isinstance(first[0], datetime.date) or DATE.fullmatch(str(first[0])))
    ]
    if len(dates) < 2 or "age" in names:
        return ""
    pair = sorted(dates, key=lambda name: not _BIRTH.search(name))[:2]
    return (
        f"For a column 'age' from dates of birth and of visit, give sg.read_table the option "
        f"age_from={pair}, and age_unit if not in days."
    )


def _wide_hint(names: list[str]) -> str:
    groups = defaultdict(list)
    for name in names:
        if match := re.fullmatch(r"([^\d{}]*)\d+(?:[.,]\d+)?([^\d{}]*)", name):
            groups[match.groups()].append(name)
        elif DATE.fullmatch(name):
            groups["", ""].append(name)
    repeated = {around: members for around, members in groups.items() if len(members) > 1}
    if not repeated:
        return ""
    stems = {around: re.sub(r"^[\W_]+|[\W_]+$", "", around[0] or around[1]) for around in repeated}
    if len(repeated) == 1:
        stems = {
            key: "value" if _TIME_WORD.fullmatch(stem) else stem for key, stem in stems.items()
        }
    time = "visit" if "time" in (*names, *stems.values()) else "time"
    wide = {stem or "value": f"{start}{{{time}}}{end}" for (start, end), stem in stems.items()}
    visits = max(repeated.values(), key=len)
    return (
        f"If {listing(visits, most=3)} are a column per visit, give sg.read_table the option "
        f"wide={wide}, with the names that your formula uses in place of {listing([*wide, time])}."
    )
