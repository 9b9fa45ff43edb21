"""A file's bytes and text, and the limits on its size."""

import codecs
import importlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayes_srgca.errors import DataWarning, InputError

# A table within these limits fits in the memory of a laptop while it is read.
MAX_BYTES = 250_000_000
MAX_CELLS = 30_000_000
MAX_COLUMNS = 2_000

# UTF-32 comes first, as its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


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


def check_cells(count: int) -> None:
    """Refuse a table with too many cells."""
    if count > MAX_CELLS:
        raise InputError(
            f"It has more than the limit of {MAX_CELLS:,} cells. Remove the columns that the "
            "model does not use."
        )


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


def marked_encoding(content: bytes) -> str | None:
    """Return the encoding that the first bytes prove, if any."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside every ASCII character.
    even, odd = content[0:400:2], content[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None


def decode(content: bytes, encoding: str | None) -> str:
    """Return text with ``\\n`` line ends. A byte-order mark overrides `encoding`."""
    marked = marked_encoding(content)
    chosen = marked or encoding or "utf-8"
    try:
        text = content.decode(chosen)
    except UnicodeDecodeError as error:
        raise InputError(_undecodable(content, chosen, error.start, bool(marked))) from None
    except ValueError:  # a codec that is not for files, such as punycode
        raise _unknown_encoding(encoding) from None
    return unify_lines(text)


def check_encoding(encoding: str) -> None:
    """Refuse a name that is not one of Python's for a text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise _unknown_encoding(encoding) from None


def _unknown_encoding(encoding: str | None) -> InputError:
    return InputError(f"encoding cannot be {encoding!r}. Give a name such as 'utf-8' or 'cp1252'.")


def unify_lines(text: str) -> str:
    """Drop a byte-order mark and DOS's end-of-file mark, and end every line with ``\\n``."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _undecodable(content: bytes, encoding: str, start: int, marked: bool) -> str:
    wide = encoding.lower().replace("-", "").startswith(("utf16", "utf32"))
    before = content[:start].decode(encoding if wide else "latin-1", errors="replace")
    line = unify_lines(before).count("\n") + 1
    if marked:
        return f"It starts as {encoding} text, but line {line} is damaged. Save it again as UTF-8."
    word = (
        re.split(rb"[\x00-\x1f,;\"]", content[max(start - 20, 0) : start])[-1]
        + re.split(rb"[\x00-\x1f,;\"]", content[start : start + 20])[0]
    )
    return (
        f"Line {line} is not {encoding} text, and a file does not say which code page it has. "
        f"The value there reads {readings(word)}. Save the file as UTF-8, or give the right one as "
        'an option, such as encoding="cp1252".'
    )


def readings(word: bytes) -> str:
    """Show a word in the commonest code pages, for the user to choose from."""
    western, central, cyrillic = (
        word.decode(page, errors="replace") for page in ("cp1252", "cp1250", "cp1251")
    )
    return (
        f"{western!r} in cp1252 (Western Europe, the Americas), {central!r} in cp1250 and "
        f"{cyrillic!r} in cp1251; East Asia has gbk, cp932 and cp949"
    )
