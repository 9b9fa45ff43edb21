"""The options of `read_table`, as flags."""

import argparse
from collections.abc import Callable
from typing import Any

from bayes_srgca.files.table import OPTIONS


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option."""
    flags = parser.add_argument_group("reading a data file (needed only if an error asks for one)")
    flags.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    flags.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1252")
    flags.add_argument("--separator", metavar="CHARACTER", help="what stands between fields")
    flags.add_argument("--decimal", metavar="MARK", help="a point or a comma")
    lists: list[tuple[str, Callable[[str], object], str, str]] = [
        ("--skip", int, "LINE", "a line to leave out"),
        ("--missing", _code, "CODE", "a code for a missing value, such as -99"),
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
