"""Keep BLAS on one thread while the package works.

Its matrices have about a hundred columns, where more threads only wait for each other. They also
compete with the threads of the chains and the bootstrap, and with other processes.
"""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

_Given = ParamSpec("_Given")
_Result = TypeVar("_Result")

# The limit holds for the whole process, and threadpoolctl lets only the thread that set it lift it.
# So one call holds it at a time, and a call in another thread that outlasts that one goes without.
_HELD = threading.Lock()


def one_blas_thread(function: Callable[_Given, _Result]) -> Callable[_Given, _Result]:
    """Limit BLAS for the length of each call of `function`."""

    @wraps(function)
    def limited(*args: _Given.args, **kwargs: _Given.kwargs) -> _Result:
        if not _HELD.acquire(blocking=False):
            return function(*args, **kwargs)
        try:
            with _controller().limit(limits=1, user_api="blas"):
                return function(*args, **kwargs)
        finally:
            _HELD.release()

    return limited


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
