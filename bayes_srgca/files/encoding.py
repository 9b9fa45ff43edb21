"""From bytes to text, for every kind of file."""

import codecs
import re
from collections.abc import Iterable

from charset_normalizer import from_bytes

from bayes_srgca.errors import DataWarning, InputError, private, warn

_UNICODE = ["utf_8", "utf_16", "utf_32"]
_UNMARKED = [*_UNICODE, "utf_16_le", "utf_16_be"]
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
# Nearly any bytes are valid cp1252. But its words have no four accented letters in a row, nor the
# pairs of UTF-8, which would make two labels of one where files of both kinds were joined.
_NOT_WESTERN = re.compile(rb"[\xc0-\xff]{4}|[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x89][\x80-\xbf]")
_ACCENTED = re.compile(rb"[\x80-\x9f\xa1-\xff]")  # a no-break space is the same in most code pages
_SHOWN = 20  # bytes to either side of a place, in a message


def decode(content: bytes, encoding: str | None = None, file: str | None = None) -> str:
    """Return text with ``\\n`` line ends, without a byte-order mark or DOS's end-of-file mark.

    If the `file` is named, a guess at its code page gives a warning.
    """
    text = content.decode(_find_encoding(content, encoding, file, numbered=True))
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def respellings(values: Iterable[object], encoding: str | None, file: str) -> dict[object, str]:
    """Return the true spelling of each text that a library has read byte for byte, as Latin-1."""
    raw = {
        text: text.encode("latin-1")
        for text in values
        if isinstance(text, str) and not text.isascii()
    }
    found = _find_encoding(b"\n".join([*raw.values(), b""]), encoding, file, numbered=False)
    return {text: content.decode(found) for text, content in raw.items()}


def _find_encoding(content: bytes, given: str | None, file: str | None, numbered: bool) -> str:
    """Return the encoding that a byte-order mark states, or the `given` one, or a Unicode one.

    Other text is read as cp1252.
    """
    marked = content.startswith(_MARKS)
    if marked or not given:
        # The library's measure of disorder is made for prose, and refuses sound tables.
        choices = _UNICODE if marked else _UNMARKED
        for match in from_bytes(content, threshold=float("inf"), cp_isolation=choices):
            if "\n" in str(match) or b"\n" not in content:  # most bytes are some UTF-16
                return match.encoding
    if marked:
        raise InputError("It starts as Unicode text, but is damaged. Save it again as UTF-8.")
    if not given and (odd := _NOT_WESTERN.search(content)):
        raise _refusal(given, content, odd.start(), numbered)
    try:
        content.decode(given or "cp1252")
    except UnicodeDecodeError as error:
        raise _refusal(given, content, error.start, numbered) from None
    if file and not given and (first := _ACCENTED.search(content)):
        where, readings = _value_at(content, first.start(), numbered)
        warn(
            f"{file} is not UTF-8, and is read as cp1252.{private(f' {where} has {readings}.')} "
            'Confirm the choice with the option encoding="cp1252", or give another.',
            DataWarning,
        )
    return given or "cp1252"


def _refusal(given: str | None, content: bytes, at: int, numbered: bool) -> InputError:
    where, readings = _value_at(content, at, numbered)
    expected = given or "UTF-8 or cp1252"
    return InputError(
        f"It is not {expected} text throughout. {where} has {readings}. Save the file, and any "
        'that were joined to make it, as UTF-8; or give an option such as encoding="cp1251".'
    )


def _value_at(content: bytes, at: int, numbered: bool) -> tuple[str, str]:
    """Name a place, and show its value in the commonest code pages for the user to choose from."""
    before, after = content[max(at - _SHOWN, 0) : at], content[at : at + _SHOWN]
    word = re.split(rb'[\x00-\x1f,;"]', before)[-1] + re.split(rb'[\x00-\x1f,;"]', after)[0]
    western, central, cyrillic = (word.decode(f"cp{n}", "replace") for n in (1252, 1250, 1251))
    return f"Line {len(content[: at + 1].splitlines())}" if numbered else "It", (
        f"{western!r} in cp1252 (Western Europe, the Americas), {central!r} in cp1250 and "
        f"{cyrillic!r} in cp1251; East Asia has gbk, cp932 and cp949"
    )
