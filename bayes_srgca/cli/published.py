"""The flags with which an LMS table stands in for a saved fit."""

import argparse
from pathlib import Path

from bayes_srgca.cli.flags import Pairs
from bayes_srgca.datasets import cdc
from bayes_srgca.errors import InputError
from bayes_srgca.lms.reading import read_lms
from bayes_srgca.lms.table import LmsTable

_FLAGS = ("response", "restrict", "family", "time", "per", "response_per", "group", "code", "only")
_SHIPPED = "cdc:"


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `read_lms` and of `LmsTable.adapt`."""
    flags = parser.add_argument_group("scoring against an LMS table")
    flags.add_argument("--response", metavar="COLUMN", help="FILE's column of measurements")
    flags.add_argument(
        "--restrict", action="store_const", const=True, help="apply WHO's rule beyond z = ±3"
    )
    flags.add_argument("--family", metavar="NAME", help="BCT or BCPE, for a table with tau")
    flags.add_argument("--time", metavar="COLUMN", help="FILE's ages, if the table's name differs")
    flags.add_argument(
        "--per",
        type=float,
        metavar="NUMBER",
        help="the table's units of time in one of FILE's: 12 for a table in months and years",
    )
    flags.add_argument(
        "--response-per",
        type=float,
        metavar="NUMBER",
        help="the table's units of measurement in one of FILE's: 0.001 for a table in kg and grams",
    )
    flags.add_argument("--group", metavar="COLUMN", help="FILE's groups, if the name differs")
    flags.add_argument(
        "--code",
        action=Pairs,
        metavar="THEIRS=YOURS",
        help="FILE's code for one of the table's, such as 1=male; may be repeated",
    )
    flags.add_argument("--only", metavar="CODE", help="the table's group for every row of FILE")


def open_table(path: Path, parsed: argparse.Namespace) -> LmsTable | None:
    """Return the table that `path` names, or None if it is a saved fit."""
    given = [f"--{name}".replace("_", "-") for name in _FLAGS if getattr(parsed, name) is not None]
    if _is_fit(path):
        if given:
            raise InputError(f"{given[0]} is for an LMS table, and {path} is a saved fit.")
        return None
    if str(path).startswith(_SHIPPED):
        if parsed.restrict or parsed.family:
            raise InputError("CDC's tables take neither --restrict nor --family.")
        table = cdc(str(path).removeprefix(_SHIPPED), parsed.response)
    elif parsed.response is None:
        raise InputError(
            f"{path} is not a saved fit. If it is an LMS table, name the column of measurements "
            "to score, as in --response weight."
        )
    else:
        table = read_lms(
            path, parsed.response, family=parsed.family, restrict=bool(parsed.restrict)
        )
    return table.adapt(
        time=parsed.time,
        per=1.0 if parsed.per is None else parsed.per,
        response_per=1.0 if parsed.response_per is None else parsed.response_per,
        group=parsed.group,
        codes=parsed.code,
        only=parsed.only,
    )


def _is_fit(path: Path) -> bool:
    if path.suffix.lower() == ".nc":
        return True
    try:
        # Only a plain file is opened here: a pipe can be read once.
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(4) == b"\x89HDF"
    except OSError:
        return False
