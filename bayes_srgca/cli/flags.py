"""How a flag is declared, and the flags that several commands share."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from bayes_srgca.design.censoring import CENSORING
from bayes_srgca.design.options import OPTION_NAMES, StudyOptions
from bayes_srgca.files.dates import ORDERS, UNITS
from bayes_srgca.files.options import OPTIONS
from bayes_srgca.files.source import as_path
from bayes_srgca.modelfile import read_chart

FORMATS = "a table: CSV, text, Excel, SPSS, Stata, SAS transport or Parquet"
#: The type of a value, by the word that stands for it in a flag's usage. Any other is text.
_TYPES = {"N": int, "LINE": int, "NUMBER": float, "FILE": as_path, "DIR": as_path}


class Once(argparse.Action):
    """Store a flag's one value, and refuse a second where argparse would keep the last."""

    given = False

    def __call__(self, _: Any, parsed: argparse.Namespace, value: Any, flag: Any = None) -> None:
        if self.given:
            first = getattr(parsed, self.dest)
            raise argparse.ArgumentError(self, f"given twice, as {first} and {value}. Give it once")
        self.given = True
        setattr(parsed, self.dest, value)


class Pairs(argparse.Action):
    """Gather each NAME=VALUE into a dict."""

    def __call__(self, _: Any, parsed: argparse.Namespace, text: Any, flag: Any = None) -> None:
        (name, _, value), pairs = text.partition("="), getattr(parsed, self.dest) or {}
        if not name or not value:
            raise argparse.ArgumentError(self, f"write it as {self.metavar}, not {text!r}")
        if name in pairs:
            raise argparse.ArgumentError(self, f"{name} is given twice. Give it once")
        setattr(parsed, self.dest, pairs | {name: value})


def flag_adder(parser: argparse.ArgumentParser, group: str = "") -> Callable[..., None]:
    """Return a function that adds a flag from its usage, its help and any further settings.

    A usage is ``--quick``, ``--seed N`` or ``--age-from BIRTH VISIT``. With ``...`` at its end, the
    flag may be repeated.
    """
    flags = parser.add_argument_group(group) if group else parser

    def add(usage: str, purpose: str, **settings: Any) -> None:
        name, *values = usage.removesuffix(" ...").split()
        implied: dict[str, Any] = {} if settings else {"action": "store_true"}
        if len(values) == 1:
            implied = {"metavar": values[0], "type": _TYPES.get(values[0], str)}
        elif values:
            implied = {"metavar": tuple(values), "nargs": len(values)}
        if usage.endswith("..."):
            implied["action"] = Pairs if "=" in usage else "append"
            purpose += "; may be repeated"
        flags.add_argument(name, help=purpose, **implied | settings)

    return add


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_table`."""
    add = flag_adder(parser, "reading a data file (most files need none of these)")
    add("--sheet NAME", "the sheet of a workbook")
    add("--encoding NAME", "a code page, such as cp1252")
    add("--separator CHARACTER", "what stands between fields")
    add("--decimal MARK", "a point or a comma")
    add("--header LINE", "the line of the column names")
    add("--skip LINE ...", "a line to leave out")
    add("--missing CODE ...", "a code for a missing value, such as -99", type=_number_or_text)
    add("--codes COLUMN ...", "a column that keeps its numbers in place of value labels")
    add("--wide NAME=PATTERN ...", "a column per visit: 'weight=day{age}' for day0, day2, ...")
    add("--gestational COLUMN ...", "a column of weeks+days, to convert to days")
    add("--age-from BIRTH VISIT", "two columns of dates, from which to add the column age")
    add("--age-unit", "the unit of that age (default: days)", choices=UNITS)
    add("--date-order", "the order of day, month and year", choices=ORDERS)


def reading_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `read_table` that were given."""
    return {name: value for name in OPTIONS if (value := getattr(parsed, name)) is not None}


def add_study_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each of `StudyOptions`."""
    add = flag_adder(parser, "how the rows were recorded and sampled")
    add("--bounds LEAST GREATEST", "the possible values; an open end is none", type=_bound)
    add("--step NUMBER", "the unit of a score, such as 1")
    add("--censored COLUMN", "flags for values beyond a limit; cells such as <0.15 need none")
    add("--censoring", "the side that a flag of 1 or True stands for", choices=CENSORING)
    add("--limit NUMBER|COLUMN", "the limit of the flagged rows", type=_number_or_text)
    add("--contaminated", "the rows include the ill, who are to be kept out of the centiles")
    add("--weights COLUMN", "a survey's sampling weights")
    add("--cluster COLUMN", "primary sampling units, schools or pens")
    add("--strata COLUMN", "a survey's strata")
    add("--site COLUMN", "centres, scanners or farms")
    add(
        "--site-curves",
        "whether a site's shift changes with age (default: where the data show it)",
        action=argparse.BooleanOptionalAction,
    )


def study_options(parsed: argparse.Namespace) -> StudyOptions:
    """Return how the flags say that the rows were recorded and sampled."""
    return StudyOptions(**{name: getattr(parsed, name) for name in OPTION_NAMES})


def add_result_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say where the results go, and what they hold."""
    add = flag_adder(parser)
    add("--out DIR", "the folder for the results", required=True)
    add("--quick", "short chains and no bootstrap: for a first look or a large table")
    add("--include-data", "keep the fitted rows, with their ids, in fit.nc and bootstrap.nc")
    add("--probs P", "such as 0.025 0.5 0.975; or who, cdc or uk90", nargs="+")
    add("--level NUMBER", "the probability of the centiles' bands (default: 0.95)")
    add("--ages AGE", "of the tables; or FIRST:LAST:STEP, as in 22:42:1", nargs="+")


def chart_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Return the keys of ``[chart]`` that those flags set."""
    given: dict[str, Any] = {} if parsed.level is None else {"level": parsed.level}
    for name in ("probs", "ages"):
        if words := getattr(parsed, name):
            try:
                given[name] = [float(each) for word in words for each in word.split(",")]
            except ValueError:
                given[name] = " ".join(words)
    read_chart(given)
    return given


def _number_or_text(text: str) -> str | float:
    """Read -99 as a number, so that it also matches -99.0."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a number or none, not {text!r}") from None
