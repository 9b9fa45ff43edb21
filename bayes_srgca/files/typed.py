"""Read the formats whose columns have types of their own: SPSS, Stata, SAS and Parquet."""

import io
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import as_frame, label
from bayes_srgca.errors import DataWarning, InputError, listing, suggest, warn
from bayes_srgca.files.cells import Cell, tidy
from bayes_srgca.files.source import (
    MAX_BYTES,
    MAX_CELLS,
    MAX_COLUMNS,
    check_cells,
    import_extra,
    refusing_damage,
)

# A file's first bytes, what it then is, and pyreadstat's function for it.
_PACKAGES = {
    (b"$FL2", b"$FL3"): ("SPSS data file", "read_sav"),
    # Before version 13 of Stata: the format's number, the order of bytes, and a 1.
    (b"<stata_dta>", *(bytes([n, order, 1]) for n in range(104, 116) for order in (1, 2))): (
        "Stata data file",
        "read_dta",
    ),
    (b"HEADER RECORD*******LIB",): ("SAS transport file", "read_xport"),
}
_XPORT_HEADER_BYTES = 1000  # for each column, at most


def read_typed(
    path: Path,
    content: bytes,
    encoding: str | None,
    missing: Collection[Cell],
    codes: Collection[str],
) -> pd.DataFrame | None:
    """Return the table with rows numbered from 1, or None if the file has no such format.

    Value labels replace their codes, except in the columns `codes`.
    """
    if content.startswith(b"PAR1") and b"\0" in content:
        with refusing_damage("Parquet file"):
            frame, meta = _read_parquet(content), None
    elif found := [each for starts, each in _PACKAGES.items() if content.startswith(starts)]:
        frame, meta = _read_package(path, content, encoding, *found[0])
    else:
        return None
    if frame.empty:
        raise InputError("It is empty.")
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    for name in codes:
        if name not in frame:
            raise InputError(f"It has no column {name!r} for codes. {suggest(name, frame)}")
    if meta is None:
        return without_codes(frame, missing)
    for name in frame:
        frame[name] = _plain_type(frame[name], meta.readstat_variable_types[name])
    frame = without_codes(frame, missing)
    for name, labels in meta.variable_value_labels.items():
        if name in frame and name not in codes:
            frame[name] = _labelled(frame[name], labels)
    return without_codes(frame, missing)  # a label may be listed too


def without_codes(frame: pd.DataFrame, missing: Collection[Cell]) -> pd.DataFrame:
    """Return a copy of `frame` in which the user's codes for a missing value are missing."""
    frame = frame.copy()
    for at in range(frame.shape[1] if missing else 0):
        column = frame.iloc[:, at]
        if (
            column.dtype.kind in "bmM"
            or not (found := column.isin([*missing, *map(str, missing)])).any()
        ):
            continue
        if column.dtype.kind in "iu" and column.abs().max() >= 2**53:
            column = column.convert_dtypes()  # or long ids would become floats
        column = column.mask(found)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
        frame.isetitem(at, column)
    return frame


def _check_size(rows: int, columns: int, unpacked: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"It has more than the limit of {MAX_COLUMNS:,} columns.")
    check_cells(rows * columns)
    if unpacked > MAX_BYTES:
        raise InputError(
            f"It unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB. Remove the columns that "
            "the model does not use."
        )


def _read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    meta = pq.read_metadata(io.BytesIO(content))
    _check_size(meta.num_rows, meta.num_columns, 0)
    groups = [meta.row_group(at) for at in range(meta.num_row_groups)]
    chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
    check_cells(sum(chunk.num_values for chunk in chunks))  # a cell may hold a list
    _check_size(0, 0, sum(chunk.total_uncompressed_size for chunk in chunks))
    columns = [meta.schema.column(at) for at in range(meta.num_columns)]
    fixed = sum(max(column.length, 0) for column in columns) * meta.num_rows
    _check_size(0, 0, fixed)
    # A text that is stored once may stand in every row, so measure it before it is repeated.
    texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
    packed = pq.ParquetFile(io.BytesIO(content), read_dictionary=texts)
    for name in texts:
        for chunk in packed.read([name], use_threads=False).column(0).chunks:
            while pa.types.is_nested(chunk.type):
                chunk = chunk.field(0) if pa.types.is_struct(chunk.type) else chunk.values
            if pa.types.is_dictionary(chunk.type):
                lengths = pc.binary_length(chunk.dictionary).take(chunk.indices)
                _check_size(0, 0, fixed := fixed + (pc.sum(lengths).as_py() or 0))
    frame = as_frame(pq.ParquetFile(io.BytesIO(content)).read(use_threads=False))
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame


def _read_package(
    path: Path, content: bytes, encoding: str | None, kind: str, function: str
) -> tuple[pd.DataFrame, Any]:
    read = getattr(import_extra("pyreadstat", kind), function)

    def read_as(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        meta = read(str(path), metadataonly=True, encoding=encoding)[1]
        columns, row_bytes = meta.number_columns, sum(meta.variable_storage_width.values())
        rows = meta.number_rows or 0
        if function == "read_xport":  # states no count, but its rows have one length
            if len(content) % 80:
                raise EOFError("it does not end with a whole record of 80 bytes")
            rows = (len(content) - _XPORT_HEADER_BYTES * (columns + 1)) // max(row_bytes, 1)
        _check_size(rows, columns, rows * row_bytes if content.startswith(b"$FL3") else 0)
        # Where the count is not stated, one row too many shows that the limit is passed.
        most = 0 if rows > 0 or function == "read_xport" else MAX_CELLS // max(columns, 1) + 1
        frame, meta = read(
            str(path), encoding=encoding, row_limit=most, dates_as_pandas_datetime=True
        )
        check_cells(frame.size)
        return frame, meta

    with refusing_damage(kind):
        try:
            return read_as(encoding and encoding.upper())
        except UnicodeDecodeError:
            if encoding:
                raise
        frame, meta = read_as("WINDOWS-1252")
    warn(
        f"The text in {path.name} is not UTF-8, and is read as cp1252 (Western Europe, the "
        'Americas). Confirm this with the option encoding="cp1252", or give another code page.',
        DataWarning,
    )
    return frame, meta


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


def _labelled(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Replace codes by their labels, unless only a few values of a measurement have one."""
    present = sorted(column.dropna().unique())
    named = [value for value in present if str(labels.get(value, "")).strip()]
    bare = [value for value in present if value not in labels]
    if column.dtype.kind in "iuf" and len(named) <= len(bare):
        if outside := [each for each in named if not bare[0] <= each <= bare[-1] and each != 0]:
            numbers = ", ".join(map(label, outside))
            warn(
                f"Column {column.name!r} is read as numbers, though {numbers} is labelled "
                f"{listing(labels[each] for each in outside)}. If that is no measurement, give "
                f"the option missing=[{numbers}]. If it is one, give codes=[{column.name!r}].",
                DataWarning,
            )
        return column
    if not named:
        return column
    texts = [str(tidy(labels.get(value, ""))) or label(value) for value in present]
    if len(set(texts)) < len(texts):  # two codes with one label stay apart
        texts = [f"{text} ({label(value)})" for text, value in zip(texts, present, strict=True)]
    return column.astype(pd.CategoricalDtype(present)).cat.rename_categories(texts)
