"""Find which of a published table's columns are its parameters, time and group, and its unit."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats, Ints
from bayes_srgca.design.columns import column_names, get_column, read_numbers
from bayes_srgca.errors import InputError, check_choice, listing, suggest
from bayes_srgca.lms.boxcox import FAMILIES, WITH_TAU

_ROLES = {"l": "L", "lambda": "L", "nu": "L", "m": "M", "mu": "M", "s": "S", "sigma": "S"}
_ROLES |= {"tau": "tau"}
_TIME = r"age.*|(.*[\W_])?(age|time|ga|(day|week|month|year)s?)([\W_].*)?"
_GROUP = r"(sex|gender)([\W_].*)?"
_SEXES = r"(male|female|boy|girl)s?|(wo)?men"
_POSTURE = r"lor?h|position|posture"
# Printed centiles and SD lines, such as P97, SD3neg or 50th.
_DERIVED = r"(p|c|pub|diff|sd|centile)[ _.]?[-+]?[\d.]*(neg)?|[-+]?[\d.]+ ?(sd|th|rd|st|%)?|z_error"
# A column with more values than this holds measurements or notes.
_MAX_GROUPS = 100
# Two groups on different ages change in most rows, and a note in a few.
_MIN_ALTERNATION = 0.5

_SPELLINGS = {
    "days": "days?",
    "weeks": "weeks?|wks?",
    "months": "months?|mos?",
    "years": "years?|yrs?",
}
# Two years of days. Tables by week or by month do not have so many rows.
_MIN_DAILY_SPAN = 730


class Layout(NamedTuple):
    """The names of a table's columns. `posture` tells lying length from standing height."""

    family: str
    parameters: list[str]
    time: str
    group: str | None
    posture: str | None


def find_column(frame: pd.DataFrame, name: str) -> str:
    """Return `name` as the frame spells it, if only its case differs; otherwise as it is."""
    names = column_names(frame)
    alike = [each for each in names if each.strip().casefold() == name.strip().casefold()]
    return alike[0] if name not in names and len(alike) == 1 else name


def stack_groups(frame: pd.DataFrame, group: str | None) -> pd.DataFrame:
    """Put the sexes one below the other, if they stand side by side as ``Male_L`` or ``L.boys``."""
    names = column_names(frame)
    blocks: dict[str, dict[str, str]] = {}
    for name in names:
        words = re.split(r"[ _.]+", name.strip(), maxsplit=1)
        if sexes := _matching(_SEXES, words) if len(words) == 2 else []:
            blocks.setdefault(sexes[0], {})[name] = words[1 - words.index(sexes[0])]
    if not blocks or any(map(_parameter_word, names)) or _matching(_GROUP, names):
        return frame
    frame, parts = frame.set_axis(names, axis=1), []
    for sex, renames in blocks.items():
        others = [name for other, block in blocks.items() if other != sex for name in block]
        part = frame.drop(columns=others).rename(columns=renames)
        parts.append(part.assign(**{group or "sex": sex}))
    return pd.concat(parts)


def find_parameters(
    frame: pd.DataFrame, columns: Mapping[str, str], family: str | None
) -> tuple[str, list[str]]:
    """Return the family, and the columns of L, M, S and perhaps tau."""
    found: dict[str, list[str]] = {role: [] for role in _ROLES.values()}
    gamlss = False
    for name in column_names(frame):
        if word := _parameter_word(name):
            found[_ROLES[word]].append(name)
    for word, name in columns.items():
        check_choice("A key of columns", str(word).lower(), _ROLES)
        found[_ROLES[word.lower()]] = [str(get_column(frame, find_column(frame, str(name))).name)]
        gamlss |= word.lower() == "nu"
    for role, names in found.items():
        if len(names) > 1:
            raise InputError(
                f"Each of {listing(names)} could be {role}. Name one, as in "
                f"columns={{{role!r}: {names[0]!r}}}."
            )
    if lacking := [role for role in "LMS" if not found[role]]:
        raise InputError(
            f"It has no column for {', '.join(lacking)}; its columns are "
            f"{listing(column_names(frame), most=12)}. A table needs L, M and S, or gamlss's mu, "
            f"sigma and nu. Name others as in columns={{{lacking[0]!r}: 'its name'}}."
        )
    gamlss |= _parameter_word(found["L"][0]) == "nu"
    family = _family(frame, family, gamlss, bool(found["tau"]))
    return family, [name for names in found.values() for name in names]


def _parameter_word(name: str) -> str | None:
    """Return the parameter that a heading such as ``l``, ``M (kg)`` or ``Power (L)`` names."""
    parts = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]])?", name.strip(), re.DOTALL)
    assert parts is not None
    # In brackets, a small letter is a unit, as in "Height (m)".
    words = [parts[1].lower(), *([parts[2].lower()] if parts[2] in ("L", "M", "S") else [])]
    return next((word for word in words if word in _ROLES), None)


def _family(frame: pd.DataFrame, family: str | None, gamlss: bool, has_tau: bool) -> str:
    if family is None and (name := find_column(frame, "family")) in column_names(frame):
        stated = get_column(frame, name).dropna().unique()
        if len(stated) == 1 and str(stated[0]).upper().removesuffix("O") in FAMILIES:
            family = str(stated[0])
    if family is None:
        if has_tau:
            raise InputError(
                "It has a column tau, which means different things in gamlss's BCT and BCPE. "
                "Give family='BCT' or family='BCPE'."
            )
        return "BCCG" if gamlss else "LMS"
    # BCTo and its like differ only in the link with which they were fitted.
    family = str(family).upper().removesuffix("O")
    check_choice("family", family, FAMILIES)
    if has_tau != (family in WITH_TAU):
        raise InputError(
            f"It has a column tau, which {family} has not."
            if has_tau
            else f"{family} needs a column tau. Name it as in columns={{'tau': 'its name'}}."
        )
    return family


def find_layout(
    frame: pd.DataFrame, family: str, parameters: list[str], time: str | None, group: str | None
) -> Layout:
    """Add the time, the group and the posture to what `find_parameters` found."""
    time, group = (name and _given(frame, name) for name in (time, group))
    others = [
        name
        for name in column_names(frame)
        if name not in [*parameters, time, group] and not _matching(_DERIVED, [name])
    ]
    posture = next(iter(_matching(_POSTURE, others)), None)
    if group is None and (named := _matching(_GROUP, others)):
        group = _only(named, "group")
    others = [name for name in others if name not in (group, posture)]
    if time is None:
        numeric = [name for name in others if _holds_numbers(get_column(frame, name))]
        # An age with a typing error in it is still the time, and gets the message for that error.
        named = _matching(_TIME, numeric) or _matching(_TIME, others)
        time = _only(named or _most_varied(frame, numeric), "time")
    if group is None:
        group = _unnamed_group(frame, time, [name for name in others if name != time])
    return Layout(family, parameters, time, group, posture)


def _given(frame: pd.DataFrame, name: str) -> str:
    name, names = find_column(frame, name), column_names(frame)
    if name not in names:
        raise InputError(
            f"It has no column {name!r}. {suggest(name, names)} To score rows whose columns have "
            "other names than the table's, call adapt() on it."
        )
    return name


def _matching(pattern: str, names: list[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, name.strip(), re.IGNORECASE)]


def _only(names: list[str], role: str) -> str:
    if len(names) > 1:
        raise InputError(
            f"Each of {listing(names)} could be the {role}. If the curves depend on one alone, "
            f"name it in read_lms, as in {role}={names[0]!r}. A chart with covariates needs its "
            "saved fit."
        )
    if not names:
        raise InputError(f"It has no column that could be the {role}. Name one with {role}=.")
    return names[0]


def _holds_numbers(column: pd.Series) -> bool:
    try:
        read_numbers(column)
    except InputError:
        return False
    return True


def _most_varied(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """Return the columns that could be the time: a group's code has far fewer values."""
    counts = {name: get_column(frame, name).nunique() for name in names}
    return [name for name, count in counts.items() if 2 * count > max(counts.values())]


def _unnamed_group(frame: pd.DataFrame, time: str, names: list[str]) -> str | None:
    """Return the column that tells curves apart, whatever it is called."""
    times = pd.Series(read_numbers(get_column(frame, time)))
    runs = rising_runs(times.to_numpy())
    one_curve = times.is_unique or (times.is_monotonic_increasing and are_breaks(runs))
    found = []
    for name in names:
        codes = pd.factorize(get_column(frame, name).to_numpy())[0]
        spans = times.groupby(codes).agg(["min", "max"]).sort_values("min")
        overlap = (spans["min"].to_numpy()[1:] < spans["max"].to_numpy()[:-1]).any()
        if not overlap or len(spans) > min(_MAX_GROUPS, len(frame) // 2):
            continue
        # Beside one curve, a column is a note, such as a chart's name, unless two groups alternate.
        changes = np.diff(codes[np.argsort(times.to_numpy(), kind="stable")]) != 0
        if not one_curve or (len(spans) == 2 and changes.mean() > _MIN_ALTERNATION):
            found.append(name)
    return _only(found, "group") if found else None


def rising_runs(times: Floats) -> list[Ints]:
    """Return the positions in each stretch of rising times."""
    return np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) <= 0) + 1)


def are_breaks(runs: list[Ints]) -> bool:
    """Tell whether each run is a piece of curve. Repeated rows and groups in turn leave less.

    A piece has two rows, and one more between two breaks.
    """
    lengths = [len(run) for run in runs]
    return len(runs) == 1 or (min(lengths) >= 2 and all(each >= 3 for each in lengths[1:-1]))


def named_unit(heading: str) -> str | None:
    """Return the one unit of time in a heading such as ``Agemos``, ``Day`` or ``Age (years)``."""
    named = [
        unit
        for unit, spelling in _SPELLINGS.items()
        if re.search(rf"(^|[^a-z]|age|in)({spelling})($|[^a-z])", heading.lower())
    ]
    return named[0] if len(named) == 1 else None


def is_daily(heading: str, times: Floats) -> bool:
    """Tell whether a curve has a row for each day of age, as WHO's have."""
    unit = named_unit(heading)
    if unit != "days" and (unit is not None or "age" not in heading.lower()):
        return False
    consecutive = times[0] % 1 == 0 and np.isin(np.diff(times), (0, 1)).all()
    return bool(consecutive and np.ptp(times) >= _MIN_DAILY_SPAN)
