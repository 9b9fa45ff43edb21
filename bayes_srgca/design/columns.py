"""Read a frame's columns as numbers or as categories: the one place that knows pandas' types."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Bools, Floats, Ints
from bayes_srgca.design.hints import layout_hint, number_hint, special_hint
from bayes_srgca.design.spelling import in_ascii, is_missing, marks_that_read, plain
from bayes_srgca.errors import DataWarning, InputError, private, suggest, warn

#: A category's value, in the types that JSON keeps.
Level = str | int | float | bool

#: Far more levels than any model takes, even if most are in rows that are not fitted.
MAX_LEVELS = 20_000
_MOST_CODES = 12
#: ``pandas.read_sas`` gives 16⁻⁶⁵ for a zero in a transport file. A CSV file may keep few digits.
_SAS_ZERO, _SAS_SLACK = 16.0**-65, 1e-80


def as_frame(data: Any, role: str = "data") -> pd.DataFrame:
    """Return `data` as a pandas frame. The result may be the caller's own: never change it."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        try:
            frame = pd.DataFrame(dict(data), index=[0] if scalars else None)
        except ValueError as error:
            raise InputError(f"{role} does not make a table: {error}.") from None
        return frame if scalars else _with_whole_ids(frame, data)
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return _with_whole_ids(frame, data)
    raise InputError(
        f"{role} must be a pandas or Polars frame or a dict of columns, not "
        f"{type(data).__name__}. To read a file, use sg.read_table."
    )


def _with_whole_ids(frame: pd.DataFrame, source: Any) -> pd.DataFrame:
    """Restore long integers, which pandas rounds to floats in a column with a missing value."""
    for name, column in frame.items():
        if not _has_lost_digits(column):
            continue
        if hasattr(original := source[name], "__len__") and not isinstance(original, pd.Series):
            values = original.to_pylist() if hasattr(original, "to_pylist") else list(original)
            values = [None if pd.isna(value) else value for value in values]
            if all(isinstance(value, numbers.Integral | None) for value in values):
                frame[name] = pd.array(values)
    return frame


def _has_lost_digits(column: pd.Series) -> bool:
    """Tell whether a column of floats reaches where neighbouring whole numbers are one float."""
    if column.dtype.kind != "f":
        return False
    exact = 2.0 ** (24 if column.dtype.itemsize == 4 else 53)
    return bool((np.abs(column.to_numpy(dtype=float, na_value=np.nan)) >= exact).any())


def column_names(frame: pd.DataFrame) -> list[str]:
    """Return the names as a formula spells them; an accent has two Unicode spellings."""
    return [unicodedata.normalize("NFC", str(name)) for name in frame.columns]


def has_column(frame: pd.DataFrame, name: str | None) -> bool:
    """Tell whether `get_column` finds `name`."""
    names = column_names(frame)
    return name is not None and (name in names or {*name.split(":")} <= {*names})


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the one column called `name`. If there is none, ``a:b`` combines two."""
    names = column_names(frame)
    if names.count(name) > 1:
        raise InputError(f"The table has {names.count(name)} columns called {name!r}. Rename one.")
    if name in names:
        return frame.iloc[:, names.index(name)].rename(name)
    if ":" in name and {*name.split(":")} & {*names}:
        return _combined([get_column(frame, part) for part in name.split(":")]).rename(name)
    if name in frame.index.names:
        hint = "It is in the index: call reset_index() first."
    else:
        hint = f"{suggest(name, names, 'Its columns are')} {layout_hint(frame, names)}".strip()
    raise InputError(f"The table has no column {name!r}. {hint}")


def _combined(columns: list[pd.Series]) -> pd.Series:
    """Join the labels of each row by colons; a row that lacks one is missing."""

    def escaped(value: object) -> str:
        return re.sub(r"([:\\])", r"\\\1", label(value))

    first, *rest = (
        pd.Series(read_categories(each).rename_categories(escaped)).astype("string")
        for each in columns
    )
    return first.str.cat(rest, sep=":").set_axis(columns[0].index)


def row_name(index: pd.Index, position: int) -> str:
    """Name a row for a message."""
    name = f"{index.name or 'row'} {index[position]}"
    return name if index.is_unique else f"{name} (position {position})"


def read_numbers(column: pd.Series) -> Floats:
    """Return a column as finite floats, with NaN where a value is missing."""
    if column.dtype.kind in "biuf" and not isinstance(column.dtype, pd.CategoricalDtype):
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8:
            codes, distinct = pd.factorize(values)
            typed = distinct.astype(f"f{column.dtype.itemsize}").astype(str).astype(float)
            typed = np.where(distinct == distinct.round(), distinct, typed)
            values = np.append(typed, np.nan)[codes]
        bad = np.isinf(values)
    else:
        values, bad = _parse_numbers(column)
    if bad.any():
        position = int(bad.argmax())
        value = column.iloc[position]
        more = f" ({bad.sum():,} such rows in all)" if bad.sum() > 1 else ""
        hint = number_hint(value)
        if isinstance(column.dtype, pd.CategoricalDtype):
            hint += f" For the numbers behind a file's value labels, give codes=[{column.name!r}]."
        raise InputError(
            f"Column {column.name!r} must hold finite numbers, but "
            f"{row_name(column.index, position)} has {str(value)!r}{more}. {hint}"
        )
    values[np.abs(values - _SAS_ZERO) < _SAS_SLACK] = 0.0
    return values


def plain_number(value: Any) -> float:
    """Return the number that was typed: 0.3 in single precision is 0.3, and SAS's zero is zero."""
    number = float(str(value)) if isinstance(value, np.floating) else float(value)
    return 0.0 if abs(number - _SAS_ZERO) < _SAS_SLACK else number


def _parse_numbers(column: pd.Series) -> tuple[Floats, Bools]:
    """Return the numbers, and where a value is there but is no number."""
    codes, distinct = factorize(column)
    values = np.array([*map(_number, distinct), np.nan])[codes]
    bad = np.isinf(values)
    return np.where(bad, np.nan, values), bad


def _number(value: object) -> float:
    """Return a cell's number: NaN if it is missing, infinity if it is anything else."""
    if isinstance(value, bool | np.bool_):
        return float(value)
    text = in_ascii(str(value).strip())
    if is_missing(text):
        return np.nan
    # What a comma means can be told only from the whole file.
    return float(plain(text, ".")) if "," not in text and "." in marks_that_read([text]) else np.inf


def holds_categories(column: pd.Series) -> bool:
    """Decide whether a column that stands alone in a formula is categorical, or refuse to."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind in "biufcmM":
        return False
    distinct = factorize(column)[1]
    if not any(isinstance(value, str) for value in distinct):
        return False
    words = (math.isinf(_number(each)) and not special_hint(each) for each in distinct[:100])
    if len(distinct) > MAX_LEVELS and all(words):
        return True  # ids, which are refused without parsing them all
    way_out = f"If it holds categories, write C({column.name}) in the formula."
    values, bad = _parse_numbers(column)
    present = np.unique(values[~np.isnan(values)])
    if bad.any():
        times = special_hint(column.iloc[int(bad.argmax())])
        if not times and bad.sum() > np.isfinite(values).sum():
            return not all(re.fullmatch(r"\d[\d.]*\s+\w+\s*", str(value)) for value in distinct)
        try:
            read_numbers(column)
        except InputError as error:
            raise InputError(f"{error} {way_out}") from None
    if (present % 1).any():
        return False
    codes = len(present) <= _MOST_CODES
    if len(present) > 2:
        warn(
            f"Column {column.name!r} holds whole numbers stored as text, and is taken as "
            f"{'categories' if codes else 'numbers'}. Write C({column.name}) for categories, or "
            f"I({column.name}) for numbers.",
            DataWarning,
        )
    return codes


def label(value: object) -> str:
    """Return the text by which a category is matched: 1, 1.0 and "1" agree, "01" does not."""
    return str(_level(value))


def _level(value: object) -> Level:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", str(value))
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        number = plain_number(value)
        return int(number) if number.is_integer() else number
    return unicodedata.normalize("NFC", str(value))


def read_categories(column: pd.Series) -> pd.Categorical:
    """Return a column's categories, in its own order if it has one, and otherwise sorted."""
    coded = isinstance(column.dtype, pd.CategoricalDtype)
    if (column.dtype.categories.dtype if coded else column.dtype) == np.int64:
        return pd.Categorical(column, ordered=False).remove_unused_categories()
    if _has_lost_digits(column):
        warn(
            f"Column {column.name!r} holds labels as floating-point numbers too long to be exact, "
            "so different ones may have merged. Read the column as text.",
            DataWarning,
        )
    codes, distinct = factorize(column)
    values = list(map(_level, distinct))
    levels = {str(value): value for value in values if str(value).strip()}
    if coded:
        declared = dict.fromkeys(map(label, column.dtype.categories))
        names = [name for name in declared if name in levels]
    else:
        names = sorted(levels, key=_numbers_first)
    place = {name: position for position, name in enumerate(names)}
    recode = np.array([*(place.get(str(value), -1) for value in values), -1])
    return pd.Categorical.from_codes(recode[codes], [levels[name] for name in names])


def places_among(levels: Iterable[object], column: pd.Series) -> Ints:
    """Return the place of each row's value among `levels`; −1 if it is missing or none of them."""
    given, known = read_categories(column), {label(each): at for at, each in enumerate(levels)}
    return np.array([*(known.get(label(each), -1) for each in given.categories), -1])[given.codes]


def without_unused_levels(table: pd.DataFrame, flags: str) -> pd.DataFrame:
    """Return a copy whose categories, but for the `flags`, have only the levels of its rows."""
    names = table.select_dtypes("category").columns.drop(flags, errors="ignore")
    return table.assign(**{name: read_categories(table[name]) for name in names})


def _numbers_first(name: str) -> tuple[float, str]:
    number = _number(name)
    return number if math.isfinite(number) else math.inf, name


def warn_of_near_twins(name: str, levels: Iterable[Level]) -> None:
    """Warn where levels differ only in case or spaces."""
    seen: dict[str, Level] = {}
    for level in levels:
        twin = seen.setdefault("".join(str(level).split()).casefold(), level)
        if twin != level:
            pair = private(f"{twin!r} and {level!r}") or "two labels"
            warn(
                f"In column {name!r}, {pair} differ only in case or spaces, and "
                "count as different. If they are the same, correct the spelling.",
                DataWarning,
            )
            return


def factorize(column: pd.Series) -> tuple[Any, list[object]]:
    """Return each row's code, and the distinct values."""
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {column.name!r} must hold one plain value in each cell."
        ) from None
    return codes, list(distinct)


def read_columns(
    frame: pd.DataFrame, numeric: Sequence[str], categorical: Sequence[str]
) -> pd.DataFrame:
    """Return the named columns as floats and categoricals, in a new frame with the same index."""
    columns = {name: get_column(frame, name) for name in [*categorical, *numeric]}
    read = {
        name: read_numbers(column) if name in numeric else read_categories(column)
        for name, column in columns.items()
    }
    return pd.DataFrame(read, index=frame.index)
