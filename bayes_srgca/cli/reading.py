"""The options of `read_table`, as flags."""

import argparse
from collections.abc import Callable
from typing import Any

from bayes_srgca.cli.flags import Pairs
from bayes_srgca.files.dates import ORDERS, UNITS
from bayes_srgca.files.options import OPTIONS


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option."""
    flags = parser.add_argument_group("reading a data file (most files need none of these)")
    flags.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    flags.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1252")
    flags.add_argument("--separator", metavar="CHARACTER", help="what stands between fields")
    flags.add_argument("--decimal", metavar="MARK", help="a point or a comma")
    flags.add_argument("--header", type=int, metavar="LINE", help="the line of the column names")
    flags.add_argument(
        "--wide",
        action=Pairs,
        metavar="NAME=PATTERN",
        help="for a column per visit: 'weight=day{age}' turns day0, day2, ... into rows with an "
        "age and a weight; may be repeated",
    )
    flags.add_argument(
        "--age-from",
        nargs=2,
        metavar=("BIRTH", "VISIT"),
        help="two columns of dates, from which to add the column age",
    )
    flags.add_argument("--age-unit", choices=UNITS, help="the unit of that age (default: days)")
    flags.add_argument("--date-order", choices=ORDERS, help="the order of day, month and year")
    lists: list[tuple[str, Callable[[str], object], str, str]] = [
        ("--skip", int, "LINE", "a line to leave out"),
        ("--missing", _code, "CODE", "a code for a missing value, such as -99"),
        ("--codes", str, "COLUMN", "a column that keeps its numbers in place of value labels"),
        ("--gestational", str, "COLUMN", "a column of weeks+days, to convert to days"),
    ]
    for name, kind, metavar, purpose in lists:
        flags.add_argument(
            name, action="append", type=kind, metavar=metavar, help=f"{purpose}; may be repeated"
        )


def reading_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Return the options that were given."""
    return {name: value for name in OPTIONS if (value := getattr(parsed, name)) is not None}


def _code(text: str) -> str | float:
    """Read -99 as a number, so that it also matches -99.0."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
