"""The flags that say how a study recorded and sampled its rows."""

import argparse

from bayes_srgca.design.censoring import CENSORING
from bayes_srgca.design.options import OPTION_NAMES, StudyOptions

_COLUMNS = {
    "censored": "flags for values below or above a limit; cells such as <0.15 need none",
    "weights": "a survey's sampling weights",
    "cluster": "primary sampling units, schools or pens",
    "strata": "a survey's strata",
    "site": "centres, scanners or farms",
}


def add_study_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each of `StudyOptions`."""
    flags = parser.add_argument_group("how the rows were recorded and sampled")
    flags.add_argument(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LEAST", "GREATEST"),
        help="the possible values, such as 0 680; an open end is none",
    )
    flags.add_argument(
        "--step", type=float, metavar="NUMBER", help="the unit of a score, such as 1"
    )
    flags.add_argument(
        "--censoring", choices=CENSORING, help="the side that a flag of 1 or True stands for"
    )
    flags.add_argument(
        "--limit",
        type=_limit,
        metavar="NUMBER|COLUMN",
        help="the limit of the flagged rows, whatever their cells hold",
    )
    flags.add_argument(
        "--contaminated",
        action="store_true",
        help="the rows include the ill, who are to be kept out of the centiles",
    )
    for name, purpose in _COLUMNS.items():
        flags.add_argument(f"--{name}", metavar="COLUMN", help=purpose)
    flags.add_argument(
        "--site-curves",
        action=argparse.BooleanOptionalAction,
        help="whether a site's shift changes with age (default: where the data show it)",
    )


def study_options(parsed: argparse.Namespace) -> StudyOptions:
    """Return the options that were given."""
    return StudyOptions(**{name: getattr(parsed, name) for name in OPTION_NAMES})


def _limit(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a number or none, not {text!r}") from None
