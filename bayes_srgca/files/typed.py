"""Tables whose columns have types already: Parquet files, and frames."""

import io
from collections.abc import Collection
from datetime import MAXYEAR, MINYEAR

import numpy as np
import pandas as pd

from bayes_srgca.design.columns import as_frame
from bayes_srgca.errors import InputError
from bayes_srgca.files.cells import Cell, tidy
from bayes_srgca.files.names import numbered_repeats
from bayes_srgca.files.source import check_size, refusing_damage


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Number a file's rows from 1, and refuse it if it has none."""
    if frame.empty:
        raise InputError("It is empty.")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def without_codes(frame: pd.DataFrame, missing: Collection[Cell]) -> pd.DataFrame:
    """Return a copy of `frame` in which the user's codes for a missing value are missing."""
    frame = frame.copy()
    for at in range(frame.shape[1] if missing else 0):
        column = frame.iloc[:, at]
        found = column.dtype.kind not in "bmM" and column.isin([*missing, *map(str, missing)])
        if not np.any(found):
            continue
        if column.dtype.kind in "iu" and column.abs().max() >= 2**53:
            column = column.convert_dtypes()  # or long ids would become floats
        column = column.mask(found)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
        frame.isetitem(at, column)
    return frame


@refusing_damage("Parquet file")
def read_parquet(content: bytes) -> pd.DataFrame:
    """Return the table, unless it would unpack beyond the limits."""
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
    return numbered(_trimmed(frame.reset_index(named) if named else frame))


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
