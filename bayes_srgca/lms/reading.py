"""From files and frames to a published reference."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.design.columns import (
    Level,
    as_frame,
    column_names,
    get_column,
    label,
    read_categories,
    read_numbers,
    row_name,
)
from bayes_srgca.errors import DataWarning, InputError, check_text, listing, warn
from bayes_srgca.files.source import as_path
from bayes_srgca.files.table import read_numbered
from bayes_srgca.lms.boxcox import BoxCox
from bayes_srgca.lms.curve import LmsCurve, Piece
from bayes_srgca.lms.layout import (
    Layout,
    are_breaks,
    find_column,
    find_layout,
    find_parameters,
    is_daily,
    named_unit,
    rising_runs,
    stack_groups,
)
from bayes_srgca.lms.table import LmsTable

_FRAME = "the table"
# An SD as large as the median is rare, and an S in percent always larger.
_MAX_VARIATION = 1.0


class Options(NamedTuple):
    """The arguments of `read_lms` that say how to read a table."""

    time: str | None
    group: str | None
    columns: Mapping[str, str]
    family: str | None


class _Part(NamedTuple):
    name: str
    layout: Layout
    pieces: list[tuple[Level | None, Piece]]


def read_lms(
    source: Any,
    response: str,
    *,
    time: str | None = None,
    group: str | None = None,
    columns: Mapping[str, str] | None = None,
    family: str | None = None,
    restrict: bool = False,
    breaks: Sequence[float] | None = None,
) -> LmsTable:
    """Read a published growth reference: a table of L, M and S, or one from gamlss.

    The parameters, the time and the group are found in any letter case. The time and the group
    keep the table's names, unit and codes; `LmsTable.adapt` changes them.

    Parameters
    ----------
    source : path, DataFrame, list or dict
        A CSV, text or xlsx file, or a frame; for a file that needs options, pass what `read_table`
        returns. A list joins tables, such as length to two years and height from then on. A dict
        labels tables of one group each: ``{"male": path, "female": [path, path]}``.
    response : str
        The name of the measurements' column in the rows that will be scored.
    time, group : str, optional
        The table's columns, where several could be meant. For a dict, `group` names the column
        that holds its labels, by default ``"sex"``.
    columns : dict, optional
        The parameters' columns, where they have other names: ``{"L": "power", "M": "median"}``.
    family : {"LMS", "BCCG", "BCT", "BCPE"}, optional
        Needed for a table with ``tau``. By default, L, M and S follow Cole's formula, and mu, sigma
        and nu gamlss's BCCG, which also truncates the normal to positive measurements.
    restrict : bool
        Apply WHO's rule: beyond ±3, each further unit of z is as long as that from 2 to 3. WHO
        uses it for weight, weight-for-length and -height, BMI, arm circumference and skinfolds.
    breaks : sequence of float, optional
        Times at which the curves start anew. Not needed for the joint of two tables, a time that
        stands twice, or a change in WHO's column ``loh``. Unless it is given, a sudden jump in M
        is a break too, with a warning.

    Returns
    -------
    LmsTable
    """
    check_text("response", response, "the name of the measurements' column")
    for role, name in {"time": time, "group": group, "family": family}.items():
        if name is not None:
            check_text(role, name, "a name")
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must be a dict such as {{'M': 'median'}}, not {columns!r}.")
    if not isinstance(restrict, bool | np.bool_):
        raise InputError(f"restrict must be True or False, not {restrict!r}.")
    if breaks is not None:
        breaks = read_numbers(pd.Series(np.ravel(breaks), name="breaks")).tolist()
    options = Options(time, group, columns or {}, family)
    # The pieces of every table are joined into a curve for each group.
    parts = [_read_part(each, code, options) for code, each in _sources(source)]
    if not parts:
        raise InputError("read_lms needs a file or a frame, and got an empty list.")
    first, name = parts[0], ", ".join(dict.fromkeys(part.name for part in parts))
    for part in parts[1:]:
        if _kind(part) != _kind(first):
            raise InputError(
                f"{first.name} and {part.name} do not make one table: they have {_kind(first)} "
                f"and {_kind(part)}. Read them apart, or pass frames with the same columns and "
                "the same unit of time."
            )
    family, _, time, group, _ = first.layout
    levels: dict[str, Level | None] = {}
    pieces: dict[str, list[Piece]] = {}
    for level, piece in (each for part in parts for each in part.pieces):
        levels.setdefault(label(level), level)
        pieces.setdefault(label(level), []).append(piece)
    if breaks is None:
        breaks = sorted({at for run in pieces.values() for piece in run for at in piece.jumps()})
        if breaks:
            warn(
                f"In {name}, M jumps at {time} {listing(breaks)}, which is taken as a break, such "
                f"as that from length to height. Give breaks={breaks} to confirm it, or breaks=[] "
                "to interpolate.",
                DataWarning,
            )
    curves = {}
    for key, unsorted in pieces.items():
        in_order = sorted(unsorted, key=lambda piece: piece.times[0])
        _check_apart(in_order, name + (f", for {group} {key}," if group else ""), time)
        curve = LmsCurve.join([cut for piece in in_order for cut in piece.split(breaks)])
        curves[levels[key]] = replace(curve, day=1.0) if is_daily(time, curve.times) else curve
    unit = "days" if any(curve.day for curve in curves.values()) else named_unit(time)
    table = LmsTable(name, response, time, group, curves, BoxCox(family, bool(restrict)), unit)
    return table.adapt(response=response)  # which checks the names


def _kind(part: _Part) -> str:
    family, _, time, group, _ = part.layout
    by = f" and {group.casefold()!r}" if group else ""
    return f"{family} by {time.casefold()!r}{by}"


def _sources(source: Any) -> Iterator[tuple[Level | None, Any]]:
    """Yield each table with its group's code, if the user gave it one."""

    def is_table(each: Any) -> bool:
        return isinstance(each, str | os.PathLike | pd.DataFrame) or hasattr(each, "to_pandas")

    def listed(each: Any) -> list[Any]:
        return list(each) if isinstance(each, list | tuple) else [each]

    if isinstance(source, Mapping) and all(
        is_table(each) for value in source.values() for each in listed(value)
    ):
        for code, value in source.items():
            yield from ((code, each) for each in listed(value))
    else:
        yield from ((None, each) for each in listed(source))


def _read_part(source: Any, code: Level | None, options: Options) -> _Part:
    if isinstance(source, str | os.PathLike):
        name, frame = as_path(source).name, read_numbered(source)
    else:
        name, frame = _FRAME, as_frame(source, "An LMS table that is not a path")
    try:
        frame = frame if options.columns else stack_groups(frame, options.group)
        family, parameters = find_parameters(frame, options.columns, options.family)
        # pandas keeps a header that stands again above the second sex as a row.
        frame = frame[(get_column(frame, parameters[1]).astype(str) != parameters[1]).to_numpy()]
        if not len(frame):
            raise InputError("It has no rows.")
        group = options.group
        if code is not None and group and find_column(frame, group) not in column_names(frame):
            group = None
        layout = find_layout(frame, family, parameters, options.time, group)
        pieces = list(_pieces(frame, layout, name))
        if code is not None:
            if len({label(level) for level, _ in pieces}) > 1:
                raise InputError(
                    f"It is labelled {code!r}, but holds several groups in {layout.group!r}. Pass "
                    "it with no label; adapt(codes=...) gives its groups other codes."
                )
            layout = layout._replace(group=options.group or layout.group or "sex")
            pieces = [(code, piece) for _, piece in pieces]
    except InputError as error:
        raise InputError(f"Cannot use {name} as a reference. {error}") from None
    return _Part(name, layout, pieces)


def _pieces(frame: pd.DataFrame, layout: Layout, name: str) -> Iterator[tuple[Level | None, Piece]]:
    times, values = read_numbers(get_column(frame, layout.time)), _values(frame, layout, name)
    groups, postures = (
        read_categories(get_column(frame, each)) if each else pd.Categorical(np.zeros(len(frame)))
        for each in (layout.group, layout.posture)
    )
    for column, lacking in ((layout.time, np.isnan(times)), (layout.group, groups.codes < 0)):
        if lacking.any():
            raise InputError(
                f"{column!r} is empty in {row_name(frame.index, int(lacking.argmax()))}."
            )
    table = pd.DataFrame(values.T).assign(group=groups.codes, posture=postures.codes, time=times)
    levels = groups.categories.tolist()
    for (code, _), curve in table.drop_duplicates().groupby(["group", "posture"]):
        repeated = curve.index[curve["time"].duplicated()]
        rows = (curve if len(repeated) else curve.sort_values("time")).index.to_numpy()
        runs = rising_runs(times[rows])
        if not are_breaks(runs):
            raise InputError(
                f"{layout.time} {times[repeated[0]]:g} stands again, with other values, in "
                f"{row_name(frame.index, repeated[0])}. If a column tells curves apart, name it "
                "with group=; if several do, pass the rows of one group or measure."
            )
        for run in (rows[each] for each in runs):
            yield levels[code] if layout.group else None, Piece(times[run], values[:, run])


def _values(frame: pd.DataFrame, layout: Layout, name: str) -> Floats:
    """Return the parameters (parameters, rows), once they are known to make distributions."""
    values = np.array([read_numbers(get_column(frame, each)) for each in layout.parameters])
    for column, numbers in zip(layout.parameters[1:], values[1:], strict=True):
        if (numbers <= 0).any():
            at = int((numbers <= 0).argmax())
            raise InputError(
                f"{column!r} must be positive, but is {numbers[at]:g} in "
                f"{row_name(frame.index, at)}."
            )
    empty = np.isnan(values).any(axis=0)
    if empty.all():
        raise InputError(f"No row has all of {listing(layout.parameters)}.")
    if empty.any():
        warn(
            f"In {name}, {empty.sum():,} of {len(empty):,} rows lack a parameter (first: "
            f"{row_name(frame.index, int(empty.argmax()))}). There are no scores between the rows "
            "around them.",
            DataWarning,
        )
    if (typical := np.median(values[2, ~empty])) > _MAX_VARIATION:
        warn(
            f"In {name}, {layout.parameters[2]!r} is typically {typical:.3g}. It must be a "
            "coefficient of variation, such as 0.12: neither an SD nor a percentage.",
            DataWarning,
        )
    return np.where(empty, np.nan, values)


def _check_apart(pieces: list[Piece], name: str, time: str) -> None:
    for before, after in pairwise(pieces):
        if after.times[0] >= before.times[-1] and after.times[0] > before.times[0]:
            continue
        first, second = (
            f"from {each.times[0]:g} to {each.times[-1]:g}" for each in (before, after)
        )
        if first == second:
            raise InputError(
                f"There are two curves in {name} for {time} {first}. For a file of each sex, label "
                "them: {'male': path, 'female': path}. If a column tells the curves apart, name it "
                "with group=."
            )
        raise InputError(
            f"There are two curves in {name} that overlap: {time} runs {first} in one and {second} "
            "in the other. To join them, pass frames that have the same unit of time and do not "
            "overlap. To keep them apart, label them in a dict, or name their column with group=."
        )
