"""Read the files of SPSS, Stata and SAS, whose columns have types, formats and value labels."""

import io
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import label
from bayes_srgca.errors import DataWarning, InputError, listing, suggest, warn
from bayes_srgca.files.cells import Cell, tidy
from bayes_srgca.files.encoding import respellings
from bayes_srgca.files.options import ReadOptions
from bayes_srgca.files.source import MAX_CELLS, check_size, import_extra, refusing_damage
from bayes_srgca.files.stored_dates import SAS, SPSS, STATA, as_dates
from bayes_srgca.files.typed import numbered, without_codes
from bayes_srgca.files.words import names_a_limit

_XPORT_START = b"HEADER RECORD*******LIB"
# Before version 13 of Stata, a file starts with the format's number, the order of bytes, and a 1.
_OLD_STATA = tuple(bytes([number, order, 1]) for number in range(104, 116) for order in (1, 2))
#: By how a file starts: its name, pyreadstat's function for it, and its dates.
_FORMATS = {
    (b"$FL2", b"$FL3"): ("SPSS data file", "read_sav", SPSS),
    (b"<stata_dta>", *_OLD_STATA): ("Stata data file", "read_dta", STATA),
    (_XPORT_START,): ("SAS transport file", "read_xport", SAS),
}
PROGRAM_STARTS = tuple(start for starts in _FORMATS for start in starts)
# Stata before version 14 and SAS transport do not state how their text is encoded.
_NO_ENCODING = (*_OLD_STATA, b"<stata_dta><header><release>117", _XPORT_START)
# Latin-1 keeps every byte. pyreadstat knows few of Python's names for an encoding, and drops a last
# letter that it cannot decode.
_BYTEWISE = "ISO-8859-1"

_RECORD_BYTES = 80  # of a transport file
_XPORT_HEADER_BYTES = 1000  # for each column, at most
# A data set starts with two header records. The third has "SAS", padded to 8 bytes, and its name.
_DATA_SET = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_NAME_OFFSET, _NAME_BYTES = 2 * _RECORD_BYTES + 8, {b"ER": 8, b"V8": 32}


def read_program_file(content: bytes, options: ReadOptions, file: str) -> pd.DataFrame:
    """Return the table. Value labels replace their codes, but in the columns of ``codes``."""
    kind, function, calendar = next(f for at, f in _FORMATS.items() if content.startswith(at))
    reader = getattr(import_extra("pyreadstat", kind), function)
    content = _one_data_set(content, options.sheet)
    stated = not (options.encoding or content.startswith(_NO_ENCODING))
    with refusing_damage(kind):
        try:
            frame, meta, undropped = _read_rows(reader, content, None if stated else _BYTEWISE)
        except UnicodeDecodeError:  # the stated encoding is wrong
            stated, (frame, meta, undropped) = False, _read_rows(reader, content, _BYTEWISE)
    stored, labels = meta.readstat_variable_types, meta.variable_value_labels
    # Stata's long texts have no width, and pyreadstat always reads them as UTF-8.
    texts = [n for n in frame if stored[n] == "string" and meta.variable_storage_width[n]]
    words = [*frame, *(value for name in texts for value in frame[name].unique())]
    words += [part for each in labels.values() for pair in each.items() for part in pair]
    spellings = {} if stated else respellings(words, options.encoding, file)

    def respelt(value: Any) -> Any:
        return spellings.get(value, value)

    columns = {}
    for name, column in numbered(frame).items():
        column = column.map(respelt) if spellings and name in texts else column
        column = _plain_type(column.rename(respelt(name)), stored[name])
        column = as_dates(column, meta.original_variable_types.get(name), calendar, options.missing)
        if labels.get(name) and column.name not in options.codes:
            own = {respelt(code): respelt(text) for code, text in labels[name].items()}
            column = _labelled(column, own, undropped.get(name), options.missing)
        columns[column.name] = column
    return pd.DataFrame(columns)


def _one_data_set(content: bytes, name: str | None) -> bytes:
    """Keep one data set of a transport file, as pyreadstat reads any further ones as rows."""
    starts = [found for found in _DATA_SET.finditer(content) if not found.start() % _RECORD_BYTES]
    if len(starts) < 2 or not content.startswith(_XPORT_START):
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


def _read_rows(read: Any, content: bytes, encoding: str | None) -> tuple[pd.DataFrame, Any, Any]:
    """Return the rows, with dates still numbers, and pyreadstat's metadata.

    Last come the columns in which a label names a limit, with their declared missing values.
    """
    meta = read(io.BytesIO(content), metadataonly=True, encoding=encoding)[1]
    columns, row_bytes = meta.number_columns, sum(meta.variable_storage_width.values())
    rows, transport = meta.number_rows or 0, content.startswith(_XPORT_START)
    if transport:  # states no count, but its rows have one length
        if len(content) % _RECORD_BYTES:
            raise EOFError(f"it does not end with a whole record of {_RECORD_BYTES} bytes")
        rows = (len(content) - _XPORT_HEADER_BYTES * (columns + 1)) // max(row_bytes, 1)
    check_size(rows * columns, columns, rows * row_bytes if content.startswith(b"$FL3") else 0)
    # Where the count is not stated, one row too many shows that the limit is passed.
    most = 0 if rows > 0 or transport else MAX_CELLS // max(columns, 1) + 1
    settings = {"encoding": encoding, "row_limit": most, "disable_datetime_conversion": True}
    frame, meta = read(io.BytesIO(content), **settings)
    check_size(frame.size)
    labels, undropped = meta.variable_value_labels, {}
    if limited := [n for n in frame if any(map(names_a_limit, labels.get(n, {}).values()))]:
        undropped = read(io.BytesIO(content), usecols=limited, user_missing=True, **settings)[0]
    return frame, meta, undropped


def _plain_type(column: pd.Series, stored: str) -> pd.Series:
    """Give a column the values and the type that it would have in a text file."""
    if stored == "string":
        return column.map(lambda text: tidy(text) or np.nan, na_action="ignore")
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "empty"):
        column = column.astype(float)
    if column.dtype.kind != "f":
        return column
    if stored == "float":  # Stata's default: 3.45 is stored as 3.4500000477
        short = column.to_numpy(np.float32).astype(str).astype(float)
        column = column.where(column % 1 == 0, short)
    whole = ((column % 1 == 0) & (column.abs() < 2**53)).all()
    return column.astype(np.int64) if whole else column


def _labelled(
    column: pd.Series,
    labels: dict[Any, str],
    undropped: pd.Series | None,
    missing: Collection[Cell],
) -> pd.Series:
    """Replace codes by their labels, unless only a few values of a measurement have one."""
    column = without_codes(column.to_frame(), missing)[column.name]
    present = sorted(column.dropna().unique())
    named = [value for value in present if str(labels.get(value, "")).strip()]
    bare = [value for value in present if value not in labels]
    if column.dtype.kind in "iuf" and len(named) <= len(bare):
        named = [value for value in named if not names_a_limit(labels[value])]
        if outside := [each for each in named if not bare[0] <= each <= bare[-1] and each != 0]:
            numbers = ", ".join(map(label, outside))
            warn(
                f"Column {column.name!r} is read as numbers, though {numbers} is labelled "
                f"{listing(labels[each] for each in outside)}. If that is no measurement, give "
                f"the option missing=[{numbers}]. If it is one, give codes=[{column.name!r}].",
                DataWarning,
            )
        limits = {c: tidy(t) for c, t in labels.items() if names_a_limit(t) and c not in missing}
        return column if undropped is None else _with_limits(column, undropped.map(limits))
    if not named:
        return column
    texts = [str(tidy(labels.get(value, ""))) or label(value) for value in present]
    if len(set(texts)) < len(texts):  # two codes with one label stay apart
        texts = [f"{text} ({label(value)})" for text, value in zip(texts, present, strict=True)]
    return column.astype(pd.CategoricalDtype(present)).cat.rename_categories(texts)


def _with_limits(column: pd.Series, shown: pd.Series) -> pd.Series:
    """Put a label such as ``<0.15`` or ``<LOD`` in the place of its code, even a missing one."""
    if (shown := shown.set_axis(column.index)).isna().all():
        return column
    # As text, not as categories: a model then takes it as it takes such cells in a CSV file.
    texts = column.map(label, na_action="ignore").astype(object)
    return texts.mask(shown.notna(), shown).infer_objects()
