"""Read a TOML file as editors save it, and check its keys."""

import re
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

from bayes_srgca.errors import InputError, suggest
from bayes_srgca.files.encoding import decode

MAX_SETTINGS_BYTES = 1_000_000
# tomllib's time grows with the square of the number of parts in a dotted key.
_LONG_KEY = re.compile(r"^[^=#\n.]*(?:\.[^=#\n.]*){100}", re.MULTILINE)
_HINTS = {
    r"[“”‘’„]": "Replace the curly quotation marks with straight ones.",
    r"\u00a0": "Replace the no-break space with a plain one.",
    r"\\": "Write a Windows path with forward slashes, or inside single quotes.",
    r"^[^=]*(<-|:)": "A setting is written as name = value.",
    r"=\s*[+-]?\d+,\d": "The decimal mark is a point.",
    r"=\s*\[?\s*[^\s\d\"'\[{]": "Text needs quotation marks, and a list square brackets.",
}


def read_sections(content: bytes, keys: Mapping[str, Collection[str]]) -> dict[str, dict[str, Any]]:
    """Return each section of a TOML file, whether it is there or not.

    `keys` lists what each section may hold. The section ``""`` is the top of the file.
    """
    # A wrong code page does no silent harm: outside comments and the axes' titles, every text has
    # to match a column, a value or a file.
    settings = _parse(decode(content))
    sections = {name: settings.pop(name, {}) for name in keys if name} | {"": settings}
    for section, values in sections.items():
        if not isinstance(values, dict):
            raise InputError(
                f"{section} must be a section: write [{section}] on a line of its own, and its "
                f"keys below it ({', '.join(keys[section])})."
            )
        for key in values:
            if key not in keys[section]:
                raise InputError(_unknown_key(key, section, keys))
    return sections


def _parse(text: str) -> dict[str, Any]:
    if _LONG_KEY.search(text):
        raise InputError("It is not a TOML file of settings: a key has over 100 dots.")
    try:
        settings = tomllib.loads(text)
    except RecursionError:
        raise InputError("Its brackets are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+), column \d+\)$", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        line = line.strip(" \t")[:200]
        hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, line)), "")
        raise InputError(f"It is not valid TOML: {error}, in {line!r}. {hint}".strip()) from None
    values: list[Any] = [settings]
    for value in values:
        if isinstance(value, dict | list):
            values += value.values() if isinstance(value, dict) else value
        elif isinstance(value, int) and value.bit_length() > 63:  # tomllib lets these pass
            raise InputError("It has a whole number beyond TOML's 64 bits. Put an id in quotes.")
    return settings


def _unknown_key(key: str, section: str, keys: Mapping[str, Collection[str]]) -> str:
    def place(name: str) -> str:
        return f"under [{name}]" if name else "at the top, above the first section"

    for home, names in keys.items():
        if key in names:
            return f"The key {key!r} belongs {place(home)}, not {place(section)}."
    known = [*keys[section], *([] if section else filter(None, keys))]
    where = f" under [{section}]" if section else ""
    return f"The key {key!r}{where} is unknown. {suggest(key, known)}"
