"""The saved fit: one netCDF file, of numbers and JSON only. docs/format.md describes it."""

import json
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from bayes_srgca.core.parameters import Draws
from bayes_srgca.design.exclusion import Exclusion, with_reasons
from bayes_srgca.design.migration import migrated
from bayes_srgca.design.record import Json, from_record, to_record
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import InputError, check_choice
from bayes_srgca.files.source import as_path
from bayes_srgca.results.state import State, rows_checksum

FORMAT = "bayes_srgca fit"
FORMAT_VERSION = 4

_KINDS = ("posterior", "prior", "estimate", "bootstrap")
_DIMS = {
    "beta": ("draw", "coefficient"),
    "theta": ("draw", "basis"),
    "random_cov": ("draw", "effect", "other_effect"),
}
_SHARED_GROUPS = ("posterior", "prior", "sample_stats")
_PRIVATE_DIMS = ("subject", "row")


def state_bytes(state: State, include_data: bool) -> bytes:
    """Return the content of the file."""
    state = state if include_data else _without_data(state)
    record = {
        "kind": state.kind,
        "specification": to_record(state.spec),
        "info": state.info,
        "warnings": state.warnings,
        "data_warnings": state.data_warnings,
    }
    groups = {"draws": _draws_group(state.draws)}
    if state.point is not None:
        groups["point"] = _draws_group(state.point)
    if state.data is not None:
        groups["data"], record["data"] = _data_group(state.data)
    if state.exclusion is not None:
        record["exclusion"] = state.exclusion.record
        if state.exclusion.count and state.exclusion.rows is not None:
            rows = state.exclusion.rows.astype({state.exclusion.rows.columns[-1]: "category"})
            groups["excluded"], record["excluded"] = _data_group(rows)
    if state.trace is not None:
        groups |= {f"trace{node.path}": node.to_dataset() for node in state.trace.subtree}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=_attributes(record)), **groups})
    # Checksums turn a damaged byte into an error instead of a wrong number.
    encoding = {
        node.path: {
            name: {"fletcher32": True}
            for name, each in node.data_vars.items()
            if each.size and each.ndim and each.dtype.kind in "fiu"
        }
        for node in tree.subtree
    }
    return bytes(tree.to_netcdf(engine="h5netcdf", encoding=encoding))


def write_measures(
    path: Path | IO[bytes],
    names: Sequence[str],
    contents: Iterable[bytes],
    failed: Mapping[str, str],
) -> None:
    """Write a file that holds each measure's saved fit whole. Only one is in memory at a time."""
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(_attributes({"kind": "measures", "measures": names, "failed": failed}))
        for at, content in enumerate(contents):
            file.dimensions[f"byte_{at}"] = len(content)
            values = np.frombuffer(content, np.uint8)
            file.create_variable(f"fit_{at}", (f"byte_{at}",), data=values, fletcher32=True)


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[tuple[Json, Iterator[State]]]:
    """Yield a file's record, and its one fit or its measures'. Damage is named as such."""
    file = as_path(path)
    if not file.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="access", cache=False) as tree:
            record = _record(tree)
            yield record, _states(tree, record)
    except InputError as error:
        raise InputError(f"Cannot open {file.name}. {error}") from None
    except PermissionError as error:
        raise InputError(f"Cannot open {file.name}: {error.strerror}.") from None
    except (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"Cannot open {file.name}: it is cut off, damaged, or not a saved fit ({error}). "
            "Copy or save it again."
        ) from error


def _states(tree: xr.DataTree, record: Json) -> Iterator[State]:
    if record["kind"] != "measures":
        yield _state(tree.load(), record)
        return
    for at in range(len(record["measures"])):
        content = BytesIO(tree[f"fit_{at}"].to_numpy().tobytes())
        with xr.open_datatree(content, engine="h5netcdf", phony_dims="access") as member:
            yield _state(member.load(), _record(member))


def _attributes(record: Json) -> Json:
    text = json.dumps(record)
    attributes = {"format": FORMAT, "format_version": FORMAT_VERSION}
    return attributes | {"record": text, "record_crc32": _checksum(text)}


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def _record(tree: xr.DataTree) -> Json:
    attributes = tree.attrs
    if attributes.get("format") != FORMAT:
        raise InputError("It is a netCDF file, but not a fit saved by bayes_srgca.")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"It has format version {attributes['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade bayes_srgca."
        )
    if _checksum(attributes["record"]) != attributes["record_crc32"]:
        raise ValueError("its record fails its checksum")
    return json.loads(attributes["record"])


def _state(tree: xr.DataTree, record: Json) -> State:
    check_choice("The kind of fit", record["kind"], _KINDS)
    spec = from_record(migrated(record["specification"], int(tree.attrs["format_version"])))
    return State(
        kind=record["kind"],
        spec=spec,
        draws=_draws(tree["draws"], spec),
        point=_draws(tree["point"], spec) if "point" in tree.children else None,
        data=_data(tree["data"], record["data"]) if "data" in record else None,
        info=record["info"],
        warnings=tuple(record["warnings"]),
        data_warnings=tuple(record["data_warnings"]),
        trace=tree.children["trace"].copy() if "trace" in tree.children else None,
        exclusion=_exclusion(tree, record) if "exclusion" in record else None,
    )


def _exclusion(tree: xr.DataTree, record: Json) -> Exclusion:
    if "excluded" not in record:
        return Exclusion.of(record["exclusion"], None)
    rows = _data(tree["excluded"], record["excluded"])
    return Exclusion.of(record["exclusion"], with_reasons(rows.iloc[:, :-1], rows.iloc[:, -1]))


def require_anonymous(spec: Specification) -> None:
    """Refuse a model that cannot be saved without its subjects' ids."""
    if spec.subject in spec.predictors[1]:
        raise InputError(
            f"The subjects in {spec.subject!r} are also levels of a predictor, so the fit cannot "
            "be saved without their ids. To save it with its rows and ids, give include_data=True, "
            "or --include-data to the command."
        )


def _without_data(state: State) -> State:
    require_anonymous(state.spec)
    info = state.info
    if state.data is not None:
        info = info | {"rows_checksum": rows_checksum(state.data)}
    trace = state.trace
    if trace is not None:
        kept = {name: trace[name].to_dataset() for name in _SHARED_GROUPS if name in trace.children}
        trace = xr.DataTree.from_dict(
            {name: each.drop_dims(_PRIVATE_DIMS, errors="ignore") for name, each in kept.items()}
        )
    exclusion = state.exclusion and state.exclusion._replace(rows=None)
    return replace(state, data=None, info=info, data_warnings=(), trace=trace, exclusion=exclusion)


def _draws_group(draws: Draws) -> xr.Dataset:
    return xr.Dataset(
        {
            name: (_DIMS.get(name, ("draw", f"{name}_term")), values)
            for name, values in draws.blocks.items()
            if values.size
        }
    )


def _draws(group: Any, spec: Specification) -> Draws:
    count, blocks = group.sizes["draw"], {}
    for name, block_shape in spec.block_shapes.items():
        shape = (count, *block_shape)
        values = np.array(group[name], dtype=float) if all(shape) else np.empty(shape)
        if values.shape != shape or not np.isfinite(values).all() or not count:
            raise InputError(f"Its draws of {name} do not match its model.")
        blocks[name] = values
    if spec.sigma.basis.link == "identity" and (blocks["theta"] < 0).any():
        raise InputError("Its draws of theta are negative.")
    return Draws.of(blocks)


def _data_group(data: pd.DataFrame) -> tuple[xr.Dataset, Json]:
    """Store columns by position, as netCDF does not take every name."""
    arrays, levels = {}, []
    for position, (_, column) in enumerate(data.items()):
        coded = isinstance(column.dtype, pd.CategoricalDtype)
        values = column.cat.codes.to_numpy(np.int64) if coded else column.to_numpy()
        arrays[f"column_{position}"] = ("row", values)
        levels.append(column.cat.categories.tolist() if coded else None)
    name = None if data.index.name is None else str(data.index.name)
    record: Json = {"columns": list(data.columns), "levels": levels, "index_name": name}
    if data.index.dtype == np.int64:
        arrays["index"] = ("row", data.index.to_numpy())
    else:
        record["index"] = [each if type(each) in (int, float) else str(each) for each in data.index]
    return xr.Dataset(arrays), record


def _data(group: Any, record: Json) -> pd.DataFrame:
    columns = {}
    for position, name in enumerate(record["columns"]):
        values, levels = group[f"column_{position}"].to_numpy(), record["levels"][position]
        columns[name] = values if levels is None else pd.Categorical.from_codes(values, levels)
    index = record["index"] if "index" in record else group["index"].to_numpy()
    return pd.DataFrame(columns, index=pd.Index(index, name=record["index_name"]))
