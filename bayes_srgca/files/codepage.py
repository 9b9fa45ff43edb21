"""Read text that is not Unicode as Western Excel saves it, and say when that choice matters."""

import re
from collections.abc import Collection, Iterable

from bayes_srgca.design.spelling import is_number
from bayes_srgca.errors import DataWarning, InputError, warn
from bayes_srgca.files.cells import tidy
from bayes_srgca.files.layout import Table
from bayes_srgca.files.source import decode, marked_encoding, readings, unify_lines

# cp1252 leaves five bytes undefined. They keep their Latin-1 values, so that none is lost.
_WESTERN = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
_BYTES = {ord(character): byte for byte, character in _WESTERN.items()}
# Western words have no four accented letters in a row, and no control characters.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[\x80-\x9f]")
_SHOWN = 40  # characters of a value, in a message


def decode_table(content: bytes, encoding: str | None) -> tuple[str, set[str]]:
    """Return a table's text, and the characters in it that rest on a guess at the code page."""
    if encoding or marked_encoding(content):
        return decode(content, encoding), set()
    try:
        return unify_lines(content.decode()), set()
    except UnicodeDecodeError:
        lines, guessed = [], set[str]()
    for line in content.splitlines(keepends=True):  # joined files may differ in their encoding
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(as_western(line.decode("latin-1")))
            guessed.update(lines[-1])
    return unify_lines("".join(lines)), {each for each in guessed if not each.isascii()}


def as_western(raw: str) -> str:
    """Turn text that was read byte for byte, as Latin-1, into cp1252."""
    return raw.translate(_WESTERN)


def decode_texts(raw: Collection[str], encoding: str | None, file: str) -> dict[str, str]:
    """Return the true spelling of texts that were read as Latin-1, by default UTF-8 or cp1252."""
    decoded = {}
    for text in raw:
        try:
            decoded[text] = text.encode("latin-1").decode(encoding or "utf-8")
        except UnicodeDecodeError:
            shown = readings(text[:_SHOWN].encode("latin-1"))
            if encoding:
                raise InputError(
                    f"It is not {encoding} text. A value reads {shown}. Give the right one as the "
                    "option encoding."
                ) from None
            _warn_of_guess(file, "It", shown)
            return {each: as_western(each) for each in raw}
    return decoded


def _warn_of_guess(file: str, place: str, shown: str) -> None:
    warn(
        f"{file} is not UTF-8, and is read as cp1252. {place} has {shown}. Confirm the "
        'choice with the option encoding="cp1252", or give another.',
        DataWarning,
    )


def check_guess(table: Table, guessed: set[str], file: str) -> None:
    """Warn if the guess changes a name or a label, and refuse what is clearly not Western."""
    words = dict(_guessed_words(table, guessed)) if guessed else {}
    if not words:
        return
    odd = [word for word in words if _NOT_WESTERN.search(word)]
    word = (odd or list(words))[0]
    shown = readings(word[:_SHOWN].translate(_BYTES).encode("latin-1", "replace"))
    if odd:
        raise InputError(
            f"{words[word]} is not UTF-8 text, and a file does not say which code page it has. "
            f"A value there reads {shown}. Save the file as UTF-8, or give the right one as an "
            'option, such as encoding="cp1251".'
        )
    _warn_of_guess(file, words[word], shown)


def _guessed_words(table: Table, guessed: set[str]) -> Iterable[tuple[str, str]]:
    for name, cells in table.columns.items():
        if not guessed.isdisjoint(name):
            yield name, "The header"
        first_lines = dict(zip(reversed(cells), reversed(table.lines), strict=True))
        for cell, line in first_lines.items():
            if not str(cell).isascii():
                text = str(tidy(cell))
                if not guessed.isdisjoint(text) and not is_number(text):
                    yield text, f"Line {line}"
