"""Do a task for each measure, so that one that fails costs none of the others."""

import pickle
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from os import SEEK_END
from tempfile import SpooledTemporaryFile
from typing import Any, Generic, TypeVar

from bayes_srgca._runtime.parallel import run_tasks
from bayes_srgca._runtime.progress import tracked
from bayes_srgca.errors import FitWarning, InputError, Message, listing, recording, warn

_Value = TypeVar("_Value")

_BYTES_IN_MEMORY = 2**25


def for_each(
    tasks: Mapping[str, Callable[[], _Value]],
    doing: str,
    failed: dict[str, str],
    n_jobs: int | None = 1,
    progress: bool = True,
) -> Iterator[tuple[str, _Value]]:
    """Yield each name and result as its task ends, or else put the cause into `failed`.

    The tasks' warnings come last, with their measures' names. A worker's own would be lost.
    """
    attempts = [partial(_attempt, name, task) for name, task in tasks.items()]
    # joblib reads n_jobs=1 as "one at a time", which a configured backend may still send away.
    results = (each() for each in attempts) if n_jobs == 1 else run_tasks(attempts, n_jobs, False)
    heard: dict[str, list[Message]] = {}
    for name, value, cause, heard[name] in tracked(results, len(tasks), doing, progress):
        if cause is None:
            yield name, value
        else:
            failed[name] = cause
            heard[name].append(Message.of(f"{doing} failed. {cause}", FitWarning))
    sources: dict[Message, list[str]] = {}
    for name in tasks:
        for message in dict.fromkeys(heard[name]):
            sources.setdefault(message, []).append(name)
    for message, names in sources.items():
        warn(f"{listing(names)}: {message}", message.category)


def require_any(done: object, failed: Mapping[str, str]) -> None:
    """Refuse a result that has no measure."""
    if not done:
        name = min(failed)
        raise InputError(f"That failed for every measure. For {name!r}: {failed[name]}")


def _attempt(name: str, task: Callable[[], Any]) -> tuple[str, Any, str | None, list[Any]]:
    with recording(quiet=True) as messages:
        try:
            return name, task(), None, messages
        except InputError as error:
            return name, None, str(error), messages
        except Exception as error:
            return name, None, f"{type(error).__name__}: {error}", messages


class Shelf(Mapping[str, _Value], Generic[_Value]):
    """Values by name. Once they are large they lie in a nameless temporary file, not in memory."""

    def __init__(self, pairs: Iterable[tuple[str, _Value]]) -> None:
        self._file, self._lock = SpooledTemporaryFile(_BYTES_IN_MEMORY), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._starts = {}
        for name, value in pairs:
            self._starts[name] = self._file.seek(0, SEEK_END)
            pickle.dump(value, self._file)

    def __getitem__(self, name: str) -> _Value:
        with self._lock:
            self._file.seek(self._starts[name])
            return pickle.load(self._file)

    def __iter__(self) -> Iterator[str]:
        return iter(self._starts)

    def __len__(self) -> int:
        return len(self._starts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Shelf, (list(self.items()),)
