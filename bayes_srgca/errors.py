"""The package's errors and warnings, and the checks of simple arguments."""

import difflib
import inspect
import math
import numbers
import os
import secrets
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent) + os.sep
_RECORD: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("record", default=())
_SHARED = ContextVar("shared", default=False)
_SPELT_OUT = {"σ": "sigma", "θ": "theta", "β": "beta", "−": "-", "–": "-", "±": "+/-", "×": "x"}
_SPELT_OUT |= {"≤": "<=", "≥": ">=", "√": "sqrt ", "²": "^2", "·": "*"}


class InputError(ValueError):
    """A table, formula, file or argument cannot be used. The message names the cause."""


class DataWarning(UserWarning):
    """Something in the data changes what a result means: dropped rows, extrapolation."""


class FitWarning(UserWarning):
    """A fit may be wrong: it did not converge, or it fails a check."""


class Message(str):
    """A recorded warning, which knows its kind."""

    category: type[Warning]

    @classmethod
    def of(cls, text: str, category: type[Warning]) -> "Message":
        """Return `text` as a warning of that `category`."""
        message = cls(text)
        message.category = category
        return message


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    for messages, quiet in reversed(_RECORD.get()):
        messages.append(Message.of(message, category))
        if quiet:
            return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recording(quiet: bool = False) -> Iterator[list[str]]:
    """Yield a list that gets each message of `warn`, from this thread alone.

    If `quiet`, the messages go no further, and it is for the caller to report them.
    """
    messages: list[str] = []
    token = _RECORD.set((*_RECORD.get(), (messages, quiet)))
    try:
        yield messages
    finally:
        _RECORD.reset(token)


@contextmanager
def sharing_messages() -> Iterator[None]:
    """Mark the block's messages as bound for a report, which gets passed on; see `private`."""
    token = _SHARED.set(True)
    try:
        yield
    finally:
        _SHARED.reset(token)


def private(detail: str) -> str:
    """Return the part of a warning or a verdict that quotes an id or a row; in a report, none."""
    return "" if _SHARED.get() else detail


def printable(text: str) -> str:
    """Respell what standard output cannot encode, as σ when Windows redirects it to a file."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lacking = {ord(k): v for k, v in _SPELT_OUT.items() if not k.encode(encoding, "ignore")}
    return text.translate(lacking).encode(encoding, "backslashreplace").decode(encoding)


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote the first few values, for a message."""
    quoted = [repr(value) for value in values]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggest(name: object, known: Iterable[object], lead: str = "The choices are") -> str:
    """Return a sentence with the known name nearest to `name`, or else with the choices."""
    by_folded = {str(each).strip().casefold(): each for each in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"{lead} {listing(by_folded.values(), most=12)}."


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise an InputError unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(value, choices)}")


def check_count(name: str, value: object, least: int, most: int) -> int:
    """Return `value` as an int, or raise an InputError unless it is a whole number in range."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        count = int(value)
        if least <= count <= most:
            return count
    raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")


def check_text(name: str, value: object, kind: str = "text in quotation marks") -> str:
    """Return `value`, or raise an InputError unless it is some text."""
    if not (isinstance(value, str) and value):
        shown = repr(value) if isinstance(value, str | numbers.Real | None) else "such values"
        raise InputError(f"{name} must be {kind}, not {shown}.")
    return value


def check_positive(name: str, value: Any, example: object, below: float = math.inf) -> float:
    """Return `value` as a float, or raise an InputError unless it lies between 0 and `below`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < below:
        return float(value)
    span = "be a number above zero" if math.isinf(below) else f"lie between 0 and {below:g}"
    raise InputError(f"{name} must {span}, such as {example}; got {value!r}.")


def check_level(level: object) -> float:
    """Return the probability of an interval."""
    return check_positive("level", level, 0.95, below=1)


def check_seed(seed: object) -> int:
    """Return the user's seed, or a new one if there is none, so that it can be recorded."""
    return secrets.randbits(32) if seed is None else check_count("seed", seed, 0, 2**63 - 1)


def check_jobs(n_jobs: object) -> int | None:
    """Return joblib's `n_jobs`: None, a count, or a negative count back from every core."""
    if n_jobs is None:
        return None
    if (count := check_count("n_jobs", n_jobs, -10_000, 10_000)) == 0:
        raise InputError("n_jobs cannot be 0. Use 1 for one core, or -1 for all of them.")
    return count
