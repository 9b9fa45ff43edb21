"""What the command says. Standard output carries only tables."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import pandas as pd

from bayes_srgca.errors import DataWarning, FitWarning, InputError, printable
from bayes_srgca.files.writing import csv_text


@dataclass
class Log:
    """The warnings of a run, each with the step in which it first came."""

    warnings: dict[str, str] = field(default_factory=dict)
    step: str = ""
    quiet: bool = False

    def say(self, text: str) -> None:
        """Print, unless this is one of many runs."""
        if not self.quiet:
            say(text)

    def begin(self, step: str, activity: str) -> None:
        """Announce a step."""
        self.step = step
        self.say(f"{activity} ...")

    def show(self, message: Warning | str, *_: object, **__: object) -> None:
        """Stand in for `warnings.showwarning`: a line of source means nothing at a prompt."""
        if str(message) not in self.warnings:
            self.warnings[str(message)] = self.step
            self.say(f"Warning: {message}")


@contextmanager
def reporting_warnings(quiet: bool = False) -> Iterator[Log]:
    """Print each warning once, as plain text, and keep it."""
    log = Log(quiet=quiet)
    with warnings.catch_warnings():
        # No setting of PYTHONWARNINGS may keep these out of a report.
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = log.show
        yield log


def say(text: str) -> None:
    """Print to standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def print_table(table: pd.DataFrame) -> None:
    """Print CSV in UTF-8, whatever the terminal's code page."""
    try:
        sys.stdout.buffer.write(csv_text(table).encode())
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write the table: {error.strerror}.") from error
