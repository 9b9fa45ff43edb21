"""The Numba decorators.

Machine code is cached by `kernel_cache`. If a new Numba lacks the private names that this needs,
each process compiles for itself: Numba's own cache could be stale.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
_ARITHMETIC = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_OPTIONS = _ARITHMETIC | {"no_cfunc_wrapper": True}
# What an import or a call raises once Numba has moved or changed a private name.
_CHANGED_INTERFACE = (ImportError, AttributeError, TypeError)


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and cache the machine code where a folder is writable."""
    options = _OPTIONS | {"nogil": True, "_nrt": True}
    with suppress(*_CHANGED_INTERFACE):
        from bayes_srgca._runtime.kernel_cache import cached_kernel

        return cast(_Function, cached_kernel(function, options))
    return cast(_Function, numba.njit(**options)(function))


def subroutine(function: _Function) -> _Function:
    """Compile `function` only as part of the kernels that call it; it may not make an array.

    It has no entry from Python and no cache, which take long to compile, and counts no references
    to arrays, which takes longer than evaluating σ.
    """
    return cast(_Function, register_jitable(_nrt=False, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Compile a `subroutine` that never stays a call, as suits the body of a hot loop."""
    return cast(_Function, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))


def pasted(function: _Function) -> _Function:
    """Compile `function` as part of its caller's own code.

    Each level of calls optimises all the levels below it anew. So this suits a step that has one
    caller and calls much itself.
    """
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def c_function(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator like ``numba.cfunc``, with the cache of `kernel`; it compiles at once."""

    def build(function: Callable[..., Any]) -> Any:
        with suppress(*_CHANGED_INTERFACE):
            from bayes_srgca._runtime.kernel_cache import cached_callback

            return cached_callback(function, signature, _ARITHMETIC)
        return numba.cfunc(signature, **_ARITHMETIC)(function)

    return build
