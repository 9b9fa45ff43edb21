"""The folders in which machine code is cached. They are the ones that Numba would choose."""

import hashlib
import os
import sys
from pathlib import Path

import numba

from bayes_srgca._runtime.atomic import try_writing


def cache_folders(source: Path) -> tuple[list[Path], Path | None]:
    """Return the folders to read for the kernels of a source file, and the one to write, if any.

    In order: ``NUMBA_CACHE_DIR``, ``__pycache__`` and the user's cache, up to the first that is
    writable. Unlike Numba, this reads those that are not, as in an image that was built warm.
    """
    parent = source.absolute().parent
    name = f"{parent.name}_{hashlib.sha256(os.fsencode(parent)).hexdigest()[:16]}"
    folders = [Path(numba.config.CACHE_DIR, name)] if numba.config.CACHE_DIR else []
    folders += [parent / "__pycache__", _user_cache() / "numba" / name]
    for at, folder in enumerate(folders):
        if _is_writable(folder):
            return folders[: at + 1], folder
    return folders, None


def _user_cache() -> Path:
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 (Path.home raises if there is none)
    if sys.platform == "darwin":
        return home / "Library" / "Caches"
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    return Path(os.environ.get(variable) or home / ".cache")


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try_writing(folder)
    except OSError:
        return False
    return True
