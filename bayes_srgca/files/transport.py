"""Take one data set from a SAS transport file. pyreadstat reads any further ones as rows."""

import re

from bayes_srgca.errors import InputError, listing, suggest

RECORD_BYTES = 80
# A data set starts with two header records. The third has "SAS", padded to 8 bytes, and its name.
_START = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_NAME_OFFSET = 2 * RECORD_BYTES + 8
_NAME_BYTES = {b"ER": 8, b"V8": 32}


def one_data_set(content: bytes, name: str | None) -> bytes:
    """Return a transport file that holds only the data set `name`, or the only one there is."""
    starts = [found for found in _START.finditer(content) if not found.start() % RECORD_BYTES]
    if len(starts) < 2:
        return content
    fields = [(found.start() + _NAME_OFFSET, _NAME_BYTES[found[1]]) for found in starts]
    names = [content[at : at + length].decode("latin-1").strip() for at, length in fields]
    if name is None:
        raise InputError(
            f"It has several data sets: {listing(names)}. Choose one with an option, such as "
            f'sheet="{names[0]}".'
        )
    if name not in names:
        raise InputError(f"It has no data set {name!r}. {suggest(name, names)}")
    edges, at = [*(found.start() for found in starts), len(content)], names.index(name)
    return content[: edges[0]] + content[edges[at] : edges[at + 1]]
