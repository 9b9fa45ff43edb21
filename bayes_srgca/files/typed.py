"""Read the formats whose columns have stored types: SPSS, Stata, SAS and Parquet."""

import io
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import MAXYEAR, MINYEAR
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import as_frame, get_column, label
from bayes_srgca.errors import DataWarning, InputError, listing, warn
from bayes_srgca.files.cells import Cell, tidy
from bayes_srgca.files.encoding import respellings
from bayes_srgca.files.names import numbered_repeats
from bayes_srgca.files.options import ReadOptions
from bayes_srgca.files.source import MAX_CELLS, check_size, import_extra, refusing_damage
from bayes_srgca.files.stored_dates import SAS, SPSS, STATA, Calendar, as_dates
from bayes_srgca.files.transport import RECORD_BYTES, one_data_set
from bayes_srgca.files.words import names_a_limit


class _Format(NamedTuple):
    """A statistics program's file: its name, pyreadstat's function for it, and its dates."""

    kind: str
    function: str
    calendar: Calendar


class _ColumnMetadata(NamedTuple):
    """What such a file says of a column: its stored type and width, format and value labels.

    If a label names a limit, `undropped` holds the values with those that are declared missing.
    """

    stored: str
    width: int
    display: str | None
    labels: Mapping[Any, str]
    undropped: pd.Series | None


_XPORT = _Format("SAS transport file", "read_xport", SAS)
# Before version 13 of Stata, a file starts with the format's number, the order of bytes, and a 1.
_OLD_STATA = tuple(bytes([number, order, 1]) for number in range(104, 116) for order in (1, 2))
_FORMATS = {
    (b"$FL2", b"$FL3"): _Format("SPSS data file", "read_sav", SPSS),
    (b"<stata_dta>", *_OLD_STATA): _Format("Stata data file", "read_dta", STATA),
    (b"HEADER RECORD*******LIB",): _XPORT,
}
# Stata before version 14 and SAS transport do not state how their text is encoded.
_NO_ENCODING = (*_OLD_STATA, b"<stata_dta><header><release>117", b"HEADER RECORD")
_XPORT_HEADER_BYTES = 1000  # for each column, at most


def read_typed(path: Path, content: bytes, options: ReadOptions) -> pd.DataFrame | None:
    """Return the table with rows numbered from 1, or None if the file has no such format.

    Value labels replace their codes, except in the columns of the option `codes`.
    """
    found = next((each for starts, each in _FORMATS.items() if content.startswith(starts)), None)
    variables: list[_ColumnMetadata] = []
    if content.startswith(b"PAR1") and b"\0" in content:
        with refusing_damage("Parquet file"):
            frame = _trimmed(_read_parquet(content))
    elif found is not None:
        frame, variables = _read_program_file(path, content, options, found)
    else:
        return None
    if frame.empty:
        raise InputError("It is empty.")
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    for name in options.codes:
        get_column(frame, name)
    if found is None:
        return without_codes(frame, options.missing)
    for name, variable in zip(frame, variables, strict=True):
        column = _plain_type(frame[name], variable.stored)
        frame[name] = as_dates(column, variable.display, found.calendar, options.missing)
    frame = without_codes(frame, options.missing)
    for name, variable in zip(frame, variables, strict=True):
        if variable.labels and name not in options.codes:
            frame[name] = _labelled(frame[name], variable, options.missing)
    return without_codes(frame, options.missing)  # a label may be listed too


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


def _read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    meta = pq.read_metadata(io.BytesIO(content))
    check_size(meta.num_rows * meta.num_columns, meta.num_columns)
    groups = [meta.row_group(at) for at in range(meta.num_row_groups)]
    chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
    check_size(sum(chunk.num_values for chunk in chunks))  # a cell may hold a list
    check_size(unpacked=sum(chunk.total_uncompressed_size for chunk in chunks))
    columns = [meta.schema.column(at) for at in range(meta.num_columns)]
    fixed = sum(max(column.length, 0) for column in columns) * meta.num_rows
    check_size(unpacked=fixed)
    # A text that is stored once may stand in every row, so measure it before it is repeated.
    texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
    packed = pq.ParquetFile(io.BytesIO(content), read_dictionary=texts)
    for name in texts:
        for chunk in packed.read([name], use_threads=False).column(0).chunks:
            while pa.types.is_nested(chunk.type):
                chunk = chunk.field(0) if pa.types.is_struct(chunk.type) else chunk.values
            if pa.types.is_dictionary(chunk.type):
                lengths = pc.binary_length(chunk.dictionary).take(chunk.indices)
                fixed += pc.sum(lengths).as_py() or 0
                check_size(unpacked=fixed)
    table = pq.ParquetFile(io.BytesIO(content)).read(use_threads=False)
    for at, field in enumerate(table.schema):
        if pa.types.is_date(field.type):
            years = pc.min_max(pc.year(table[at])).as_py().values()
            # Python's dates end with the year 9999, and timestamps do not.
            if any(year is not None and not MINYEAR <= year <= MAXYEAR for year in years):
                table = table.set_column(at, field.name, table[at].cast(pa.timestamp("ms")))
    frame = as_frame(table)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame


def _trimmed(frame: pd.DataFrame) -> pd.DataFrame:
    """Trim names and texts, as in a text file. An empty text is missing."""
    for at, (_, column) in enumerate(frame.items()):
        coded = isinstance(column.dtype, pd.CategoricalDtype)
        if pd.api.types.infer_dtype(column.cat.categories if coded else column) != "string":
            continue
        texts = column.cat.categories if coded else column.dropna().unique()
        trimmed = {text: tidy(text) or np.nan for text in texts}
        # Before version 3, pandas holds text as objects, with None for NaN.
        if column.dtype == object or any(text != short for text, short in trimmed.items()):
            dtype = column.dtype
            if coded:
                levels = pd.Series(list(trimmed.values())).dropna().unique()
                dtype = pd.CategoricalDtype(levels, dtype.ordered)
            frame.isetitem(at, column.astype(object).map(trimmed).astype(dtype))
    names = list(map(tidy, frame.columns))
    if names != list(frame.columns):
        frame.columns = numbered_repeats(list(map(str, names)))
    return frame


def _read_program_file(
    path: Path, content: bytes, options: ReadOptions, file_format: _Format
) -> tuple[pd.DataFrame, list[_ColumnMetadata]]:
    """Read an SPSS, Stata or SAS file, with its text decoded and its dates still numbers."""
    library = import_extra("pyreadstat", file_format.kind)
    if file_format is _XPORT:
        content = one_data_set(content, options.sheet)
    with refusing_damage(file_format.kind):
        if not options.encoding and not content.startswith(_NO_ENCODING):
            with suppress(UnicodeDecodeError):  # the stated encoding is wrong
                return _read_rows(library, content, file_format, None)
        # Latin-1 keeps every byte. pyreadstat knows few of Python's names for an encoding, and
        # drops a last letter that it cannot decode.
        frame, variables = _read_rows(library, content, file_format, "ISO-8859-1")
    return _decoded(frame, variables, options.encoding, path.name)


def _read_rows(
    library: Any, content: bytes, file_format: _Format, encoding: str | None
) -> tuple[pd.DataFrame, list[_ColumnMetadata]]:
    read = getattr(library, file_format.function)
    meta = read(io.BytesIO(content), metadataonly=True, encoding=encoding)[1]
    columns, row_bytes = meta.number_columns, sum(meta.variable_storage_width.values())
    rows = meta.number_rows or 0
    if file_format is _XPORT:  # states no count, but its rows have one length
        if len(content) % RECORD_BYTES:
            raise EOFError(f"it does not end with a whole record of {RECORD_BYTES} bytes")
        rows = (len(content) - _XPORT_HEADER_BYTES * (columns + 1)) // max(row_bytes, 1)
    check_size(rows * columns, columns, rows * row_bytes if content.startswith(b"$FL3") else 0)
    # Where the count is not stated, one row too many shows that the limit is passed.
    most = 0 if rows > 0 or file_format is _XPORT else MAX_CELLS // max(columns, 1) + 1
    settings = {"encoding": encoding, "row_limit": most, "disable_datetime_conversion": True}
    frame, meta = read(io.BytesIO(content), **settings)
    check_size(frame.size)
    labels = meta.variable_value_labels
    undropped: Any = {}
    if limited := [n for n in frame if any(map(names_a_limit, labels.get(n, {}).values()))]:
        undropped = read(io.BytesIO(content), usecols=limited, user_missing=True, **settings)[0]
    return frame, [
        _ColumnMetadata(
            meta.readstat_variable_types[name],
            meta.variable_storage_width[name],
            meta.original_variable_types.get(name),
            labels.get(name, {}),
            undropped.get(name),
        )
        for name in frame
    ]


def _decoded(
    frame: pd.DataFrame, variables: list[_ColumnMetadata], encoding: str | None, file: str
) -> tuple[pd.DataFrame, list[_ColumnMetadata]]:
    """Respell the names, texts and labels of a file that was read as Latin-1."""
    # Stata's long texts have no width, and pyreadstat always reads them as UTF-8.
    pairs = zip(frame, variables, strict=True)
    texts = [name for name, each in pairs if each.stored == "string" and each.width]
    found = [*frame, *(value for name in texts for value in frame[name].unique())]
    found += [part for each in variables for pair in each.labels.items() for part in pair]
    spellings = respellings(found, encoding, file)

    def respelt(value: Any) -> Any:
        return spellings.get(value, value)

    for name in texts if spellings else []:
        frame[name] = frame[name].map(respelt)
    return frame.rename(columns=spellings), [
        each._replace(labels={respelt(code): respelt(text) for code, text in each.labels.items()})
        for each in variables
    ]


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


def _with_limits(
    column: pd.Series, variable: _ColumnMetadata, missing: Collection[Cell]
) -> pd.Series:
    """Put a label such as ``<0.15`` or ``<LOD`` in the place of its code, even a missing one."""
    if variable.undropped is None:
        return column
    limits = {
        code: tidy(text)
        for code, text in variable.labels.items()
        if names_a_limit(text) and code not in missing
    }
    shown = variable.undropped.map(limits).set_axis(column.index)
    if shown.isna().all():
        return column
    # As text, not as categories: a model then takes it as it takes such cells in a CSV file.
    texts = column.map(label, na_action="ignore").astype(object)
    return texts.mask(shown.notna(), shown).infer_objects()


def _labelled(column: pd.Series, variable: _ColumnMetadata, missing: Collection[Cell]) -> pd.Series:
    """Replace codes by their labels, unless only a few values of a measurement have one."""
    labels, present = variable.labels, sorted(column.dropna().unique())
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
        return _with_limits(column, variable, missing)
    if not named:
        return column
    texts = [str(tidy(labels.get(value, ""))) or label(value) for value in present]
    if len(set(texts)) < len(texts):  # two codes with one label stay apart
        texts = [f"{text} ({label(value)})" for text, value in zip(texts, present, strict=True)]
    return column.astype(pd.CategoricalDtype(present)).cat.rename_categories(texts)
