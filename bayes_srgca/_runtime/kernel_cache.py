"""A cache of machine code that is never stale or damaged. It uses Numba's private names.

Numba's own cache watches only a kernel's file, so a change in a function or a constant from
another file leaves the kernel stale, and it trusts what it reads. Here a file is used only if its
checksum fits both its bytes and all the code that the kernel reaches. Otherwise it is replaced.
"""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.ccallback import CFunc
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature
from numba.extending import is_jitted
from numba.misc.appdirs import AppDirs

from bayes_srgca._runtime.atomic import try_writing

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# A file that cannot be used, or a private method that a new Numba has changed.
_FAILURES = (OSError, AttributeError, TypeError)


def cached_kernel(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Do as ``numba.njit``, with this cache."""
    return _with_cache(numba.njit(**options)(function), function, options)


def cached_callback(
    function: Callable[..., Any], signature: Any, options: Mapping[str, Any]
) -> Any:
    """Do as ``numba.cfunc``, with this cache."""
    callback = CFunc(function, normalize_signature(signature), {}, dict(options))
    _with_cache(callback, function, options).compile()
    return callback


def _with_cache(compiled: Any, function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    if not isinstance(compiled._cache, NullCache):
        raise TypeError("Numba keeps its cache in another form.")
    compiled._cache = _Cache(function, options)  # Numba has no public way to choose a cache
    return compiled


class _Codec(CompileResultCacheImpl):
    """Numba's conversion of machine code to bytes and back."""

    def __init__(self) -> None:
        """Leave out Numba's search for a folder, which fails if none is writable."""


class _Cache(NullCache):
    """One file for each kernel, signature and machine. What cannot be loaded is compiled."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self._function, self._options, self._codec = function, options, _Codec()

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self._folders[0]:
            with suppress(*_FAILURES):
                context.refresh()
                stored = (folder / self._file_name(signature, context.codegen())).read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == self._checksum(payload):
                    return self._codec.rebuild(context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A file that is cut short, or that two processes write at once, fails its checksum.
        with suppress(*_FAILURES):
            # Code with a dynamic global holds an address, which is valid only in this process.
            if (folder := self._folders[1]) and not compiled.library.has_dynamic_globals:
                payload = dumps(self._codec.reduce(compiled))
                path = folder / self._file_name(signature, compiled.codegen)
                path.write_bytes(self._checksum(payload) + payload)

    @cached_property
    def _folders(self) -> tuple[list[Path], Path | None]:
        return _cache_folders(Path(inspect.getfile(self._function)))

    def _file_name(self, signature: Any, codegen: Any) -> str:
        key = repr((signature, codegen.magic_tuple(), sys.implementation.cache_tag)).encode()
        name = f"{self._function.__module__.rpartition('.')[2]}.{self._function.__name__}"
        return f"{name}.{hashlib.sha256(key).hexdigest()[:16]}.nbc"

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._fingerprint + payload).digest()

    @cached_property
    def _fingerprint(self) -> bytes:
        config = numba.config
        settings = config.BOUNDSCHECK, config.OPT, config.LOOP_VECTORIZE, config.SLP_VECTORIZE
        parts = numba.__version__, np.__version__, settings, self._options, self._function
        return "\n".join(_describe(parts, {}, set())).encode()


def _describe(value: Any, names: dict[str, Any], seen: set[Any]) -> Iterator[str]:
    """Spell out `value` and all that it refers to among the global `names`, with no line number."""
    if is_jitted(value):
        yield from _describe(value.targetoptions, names, seen)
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
    elif isinstance(value, Mapping):
        yield from _describe(tuple(sorted(value.items())), names, seen)
    elif isinstance(value, set | frozenset):  # their order changes from run to run
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, np.ndarray):
        yield repr((value.shape, value.dtype, value.tobytes()))
    else:  # a number, a module, or a class such as a named tuple's
        yield repr((getattr(value, "__name__", value), getattr(value, "_fields", None)))


def _cache_folders(source: Path) -> tuple[list[Path], Path | None]:
    """Return the folders to read for the kernels of a source file, and the one to write, if any.

    In order: ``NUMBA_CACHE_DIR``, ``__pycache__`` and the user's cache, up to the first that is
    writable. Unlike Numba, this reads those that are not, as in an image that was built warm.
    """
    parent = source.absolute().parent
    name = f"{parent.name}_{hashlib.sha256(os.fsencode(parent)).hexdigest()[:16]}"
    folders = [Path(numba.config.CACHE_DIR, name)] if numba.config.CACHE_DIR else []
    folders += [parent / "__pycache__", Path(AppDirs("numba", False).user_cache_dir, name)]
    for at, folder in enumerate(folders):
        if _is_writable(folder):
            return folders[: at + 1], folder
    return folders, None


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try_writing(folder)
    except OSError:
        return False
    return True
