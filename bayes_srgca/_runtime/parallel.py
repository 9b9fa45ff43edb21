"""Run tasks on any of joblib's backends, and yield their results along the way."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import joblib

_Result = TypeVar("_Result")

# A backend that returns only lists gets this many tasks a worker at a time. With more, a kill loses
# more work; with fewer, workers wait longer for the slowest task.
_TASKS_PER_WORKER = 8


def run_tasks(
    tasks: Sequence[Callable[[], _Result]], n_jobs: int | None, ordered: bool = True
) -> Iterator[_Result]:
    """Yield each task's result; in the order in which they end, unless `ordered`.

    Tasks take no arguments, which Dask would scatter, and lose with the worker that held them.
    """
    backend, configured = joblib.parallel.get_active_backend()
    if getattr(backend, "supports_return_generator", False):
        kind = "generator" if ordered else "generator_unordered"
        yield from joblib.Parallel(n_jobs, return_as=kind)(joblib.delayed(task)() for task in tasks)
        return
    size = _TASKS_PER_WORKER * joblib.effective_n_jobs(n_jobs or configured or 1)
    with joblib.Parallel(n_jobs) as parallel:
        for first in range(0, len(tasks), size):
            yield from parallel(joblib.delayed(task)() for task in tasks[first : first + size])
