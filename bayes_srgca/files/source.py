"""A file's bytes and text, and the limits on its size."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayes_srgca.errors import DataWarning, InputError

# A table within these limits fits in the memory of a laptop while it is read.
MAX_BYTES = 250_000_000
MAX_CELLS = 30_000_000
MAX_COLUMNS = 2_000


def as_path(path: object) -> Path:
    """Return `path` with ``~`` expanded, or raise an InputError if it is no path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path of a file is needed, not a {type(path).__name__}.")
    # Path.expanduser raises on an unknown user, and so on Excel's "~$name.xlsx".
    return Path(os.path.expanduser(path))  # noqa: PTH111


def read_bytes(path: Path, most: int) -> bytes:
    """Return a file's content, unless it has more than `most` bytes."""
    try:
        size = path.stat().st_size
        if size <= most:
            with path.open("rb") as file:
                content = file.read(most + 1)  # a pipe reports no size
            size = len(content)
    except FileNotFoundError:
        raise InputError(
            f"There is no such file. It was sought in {path.parent.absolute()}."
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"It cannot be opened: {getattr(error, 'strerror', error)}.") from None
    if size > most:
        raise InputError(f"It is larger than the limit of {most / 1e6:g} MB.")
    return content


def check_size(cells: int = 0, columns: int = 0, unpacked: int = 0) -> None:
    """Refuse a table with too many cells or columns, or that unpacks to too many bytes."""
    if columns > MAX_COLUMNS:
        excess = f"has more than the limit of {MAX_COLUMNS:,} columns"
    elif cells > MAX_CELLS:
        excess = f"has more than the limit of {MAX_CELLS:,} cells"
    elif unpacked > MAX_BYTES:
        excess = f"unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB"
    else:
        return
    raise InputError(f"It {excess}. Remove the columns that the model does not use.")


def import_extra(module: str, kind: str) -> Any:
    """Import the library that reads a `kind` of file, or name the extra that has it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This kind of file ({kind}) needs {module}, from the extra 'formats'. Run pip install "
            "'.[formats]' in the folder of bayes_srgca's source, or save the table as CSV or xlsx."
        ) from error


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Turn a library's failure to read a `kind` of file into an InputError."""
    try:
        yield
    except (InputError, MemoryError, DataWarning):
        raise
    except Exception as error:  # the libraries and their parsers share no class of error
        raise InputError(
            f"It is damaged, or no {kind} ({type(error).__name__}: {str(error)[:100]}). Save it "
            "again, or as CSV."
        ) from error
