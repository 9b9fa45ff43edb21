"""Keep BLAS on one thread while the package works.

Its matrices have about a hundred columns, where more threads only wait for each other. They also
compete with the threads of the chains and the bootstrap, and with other processes.
"""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

_Given = ParamSpec("_Given")
_Result = TypeVar("_Result")

_LOCK = threading.Lock()
# The limit holds for the whole process, so the first call to enter sets it, and the last lifts it.
_active: list[Any] = []


def one_blas_thread(function: Callable[_Given, _Result]) -> Callable[_Given, _Result]:
    """Limit BLAS for the length of each call of `function`."""

    @wraps(function)
    def limited(*args: _Given.args, **kwargs: _Given.kwargs) -> _Result:
        with _LOCK:
            _active.append(None if _active else _controller().limit(limits=1, user_api="blas"))
        try:
            return function(*args, **kwargs)
        finally:
            with _LOCK:
                if limiter := _active.pop():
                    limiter.restore_original_limits()

    return limited


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
