"""The Numba decorators, and a cache of machine code that heals itself.

Numba's own cache watches only a kernel's file, so a change in a function or a constant from
another file leaves the kernel stale, and it trusts what it reads. Here a file is used only if its
checksum fits both its bytes and all the code that the kernel reaches. Otherwise it is replaced.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, ccallback, serialize, sigutils
from numba.extending import is_jitted, register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
_ARITHMETIC = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_OPTIONS = _ARITHMETIC | {"no_cfunc_wrapper": True}
_CHECKSUM = hashlib.sha256().digest_size


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and cache the machine code where a folder is writable."""
    return cast(
        _Function, _cached(numba.njit(nogil=True, _nrt=True, **_OPTIONS)(function), function)
    )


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
        parts = sigutils.normalize_signature(signature)
        callback = _cached(ccallback.CFunc(function, parts, {}, dict(_ARITHMETIC)), function)
        callback.compile()
        return callback

    return build


def _cached(compiled: Any, function: Callable[..., Any]) -> Any:
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written
        compiled._cache = _Cache(function)  # Numba has no public way to choose a cache
    return compiled


class _Cache(caching.NullCache):
    """One file for each kernel, signature and machine."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._codec = caching.CompileResultCacheImpl(function)

    @property
    def cache_path(self) -> str:
        return str(self._codec.locator.get_cache_path())

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_CHECKSUM], stored[_CHECKSUM:]
        if checksum != self._checksum(payload):
            return None
        return self._codec.rebuild(context, pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._codec.check_cachable(compiled):
            return
        payload = serialize.dumps(self._codec.reduce(compiled))
        # A file that is cut short, or that two processes write at once, fails its checksum.
        with suppress(OSError):
            self._codec.locator.ensure_cache_path()
            self._path(signature, compiled.codegen).write_bytes(self._checksum(payload) + payload)

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = repr((signature, codegen.magic_tuple(), sys.implementation.cache_tag)).encode()
        name = f"{self._function.__module__.rpartition('.')[2]}.{self._function.__name__}"
        return Path(self.cache_path, f"{name}.{hashlib.sha256(key).hexdigest()[:16]}.nbc")

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._fingerprint + payload).digest()

    @cached_property
    def _fingerprint(self) -> bytes:
        versions = numba.__version__, np.__version__, sorted(_OPTIONS), numba.config.BOUNDSCHECK
        return "\n".join([repr(versions), *_describe(self._function, {}, set())]).encode()


def _describe(value: Any, names: dict[str, Any], seen: set[Any]) -> Iterator[str]:
    """Spell out `value` and all that it refers to among the global `names`, with no line number."""
    if is_jitted(value):
        yield repr(sorted(value.targetoptions))
        value = value.py_func
    if isinstance(value, FunctionType):
        yield value.__qualname__
        if value not in seen:
            seen.add(value)
            cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
            yield from _describe(
                (value.__code__, value.__defaults__, cells), value.__globals__, seen
            )
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_names, value.co_argcount))
        used = tuple(names[name] for name in value.co_names if name in names)
        yield from _describe((value.co_consts, used), names, seen)
    elif isinstance(value, tuple):
        yield str(len(value))
        for each in value:
            yield from _describe(each, names, seen)
    elif isinstance(value, np.ndarray):
        yield repr((value.shape, value.dtype, value.tobytes()))
    else:  # a number, a module, or a class such as a named tuple's
        yield repr((getattr(value, "__name__", value), getattr(value, "_fields", None)))
