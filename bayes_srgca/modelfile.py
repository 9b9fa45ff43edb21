"""Model files: a model, its data and the settings of its fits, in TOML."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca import datasets
from bayes_srgca._types import Floats
from bayes_srgca.core.families import CURVES
from bayes_srgca.design.censoring import is_binary
from bayes_srgca.design.columns import get_column, label, read_categories
from bayes_srgca.design.extent import read_ages
from bayes_srgca.design.flagged import censoring_shown
from bayes_srgca.design.options import OPTION_NAMES, StudyOptions
from bayes_srgca.design.response import Response
from bayes_srgca.engines.bayes.priors import Priors
from bayes_srgca.errors import (
    DataWarning,
    InputError,
    check_choice,
    check_count,
    check_level,
    check_seed,
    check_text,
    listing,
    private,
    warn,
)
from bayes_srgca.files.options import OPTIONS
from bayes_srgca.files.settings import MAX_SETTINGS_BYTES, read_sections
from bayes_srgca.files.source import as_path, read_bytes
from bayes_srgca.files.table import read_numbered
from bayes_srgca.fits.estimate import MAX_REPLICATES
from bayes_srgca.formula.parse import parse_formula
from bayes_srgca.model import GrowthModel
from bayes_srgca.plots import YSCALES
from bayes_srgca.results.probs import Probs, read_probs

#: The key ``version``. In 1, a flag of 1 meant "above" and −1 "below", and neither "or equal".
VERSION = 2
#: How ``srgca chart`` begins its files. Version 1 had no such key, and is known by these words.
MODEL_HEADING = b"# Chosen by srgca chart"
# A stored format: a key may be added, but never renamed, removed or given another meaning.
_KEYS = {
    "": (
        "version",
        "formula",
        "sigma",
        "family",
        *CURVES,
        "correlation",
        "time",
        "outliers",
        "seed",
        *OPTION_NAMES,
    ),
    "data": ("file", "dataset", "exclude", *OPTIONS),
    "priors": ("beta", "theta", "random_sd"),
    "sampling": ("draws", "tune", "chains", "target_accept"),
    "bootstrap": ("n", "method"),
    "chart": ("probs", "level", "ages", "xlabel", "ylabel", "yscale"),
}


def read_model(
    path: str | os.PathLike[str], data: str | os.PathLike[str] | None = None
) -> GrowthModel:
    """Build the model that a TOML model file describes.

    The file's ``seed``, ``[sampling]``, ``[bootstrap]`` and ``[chart]`` are for the command
    ``srgca fit``; they are no part of the model.

    Parameters
    ----------
    path : str or path
    data : str or path, optional
        A data file to use in place of the one that the model file names. The model file's
        ``exclude`` and its options for reading still apply.

    Returns
    -------
    GrowthModel

    Raises
    ------
    InputError
        If a file cannot be read, a key is unknown, or the model does not suit the data.
    """
    file = read_model_file(path)
    return file.model(file.table(file.source(data), {}))


@dataclass(frozen=True)
class ModelFile:
    """The checked content of a model file. The dicts hold only the keys that the file sets."""

    path: Path
    version: int | None  # None for a file that was written by hand and does not say
    arguments: dict[str, Any]  # of GrowthModel
    named_source: Path | str | None  # a file, or the name of a data set
    options: dict[str, Any]  # of read_table
    exclude: dict[str, list[Any]]
    seed: int
    sampling: dict[str, Any]  # arguments of GrowthModel.sample
    method: str | None  # None is the one that applies to the model
    replicates: int
    probs: Probs = "who"
    level: float = 0.95
    ages: Floats | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    yscale: str = "auto"

    @property
    def look(self) -> dict[str, Any]:
        """The arguments that every plot of centiles takes."""
        return {name: getattr(self, name) for name in ("probs", "level", "yscale", "ylabel")}

    def source(self, data: str | os.PathLike[str] | None) -> Path | str:
        """Return the file `data`, or else the file or the data set that the model file names."""
        if data is not None:
            return as_path(data)
        if self.named_source is None:
            raise InputError(
                f'{self.path} names no data. Add file = "NAME.csv" under [data], or give a data '
                "file along with the model file."
            )
        return self.named_source

    def table(self, source: Path | str, options: Mapping[str, Any]) -> pd.DataFrame:
        """Read every row of `source`. `options` take precedence over the model file's."""
        if isinstance(source, str):
            return getattr(datasets, source)()
        return read_numbered(source, **{**self.options, **options})

    def model(self, table: pd.DataFrame) -> GrowthModel:
        """Build the model on the rows of `table` that the file does not exclude."""
        kept = np.ones(len(table), dtype=bool)
        for name, values in self.exclude.items():
            try:
                column = read_categories(get_column(table, name)).rename_categories(label)
            except InputError as error:
                raise InputError(f"Cannot apply exclude in {self.path}. {error}") from None
            kept &= ~column.isin([label(value) for value in values])
            if absent := [value for value in values if label(value) not in column.categories]:
                shown = private(listing(absent)) or "by value"
                warn(
                    f"The model file excludes {name} {shown}, but no row has that "
                    'value. An id with leading zeros needs quotes, as in "007".',
                    DataWarning,
                )
        return GrowthModel(data=table[kept], **self.arguments | self._flag_reading(table[kept]))

    def _flag_reading(self, table: pd.DataFrame) -> dict[str, Any]:
        """Return the ``censoring`` with which a file of version 1 keeps its meaning.

        A file of unknown version gets it only where the rows show that it is right.
        """
        given = {key: self.arguments[key] for key in OPTION_NAMES if key in self.arguments}
        if self.version == VERSION or "censored" not in given or {"censoring", "limit"} & {*given}:
            return {}
        column, options = parse_formula(self.arguments["formula"]).response, StudyOptions(**given)
        response = replace(Response(column, options.censored, **options.scale), censoring="right")
        binary = is_binary(get_column(table, response.flags))
        rows = pd.DataFrame(response.read(table)).dropna()
        values, flags = rows[column].to_numpy(), response.flags_of(rows)
        above, measured = values[flags.side > 0], values[flags.side == 0]
        unclear = binary and above.min(initial=np.inf) < measured.max(initial=-np.inf)
        if self.version is None:
            strict = censoring_shown(values, flags, response) in ("<", ">")
            return {"censoring": ">"} if strict or (binary and not unclear) else {}
        if unclear:
            warn(
                f"In {self.path}, as when it was written, 1 in {response.flags!r} means above a "
                'limit. Add censoring = "right" to confirm that, or "left" if it means below.',
                DataWarning,
            )
        return {"censoring": ">"}


def read_model_file(path: str | os.PathLike[str], content: bytes | None = None) -> ModelFile:
    """Read and check a model file, but not yet its data. `content` is that of one yet to write."""
    path = as_path(path)
    try:
        content = content or read_bytes(path, MAX_SETTINGS_BYTES)
        sections = read_sections(content, _KEYS)
        top, data, bootstrap = sections[""], sections["data"], sections["bootstrap"]
        if "formula" not in top:
            raise InputError('It has no formula. Add a line such as formula = "weight ~ age".')
        numbers = ("version", "seed", "bounds", "step", "limit", "contaminated", "site_curves")
        texts = {key: check_text(key, value) for key, value in top.items() if key not in numbers}
        _check_bounds(top.get("bounds"))
        recording = StudyOptions(**{key: top[key] for key in OPTION_NAMES if key in top}).given
        method = bootstrap.get("method")
        if method is not None:
            check_choice("method", method, ("irls", "ml"))
        return ModelFile(
            path=path,
            version=_version(top.get("version"), content),
            arguments={**texts, **recording, "priors": Priors(**sections["priors"])},
            named_source=_source(data, path.parent),
            options={key: data[key] for key in OPTIONS if key in data},
            exclude=_exclusions(data.get("exclude", {})),
            seed=check_seed(top.get("seed")),
            sampling=sections["sampling"],
            method=method,
            replicates=check_count("n", bootstrap.get("n", 1000), 2, MAX_REPLICATES),
            **read_chart(sections["chart"]),
        )
    except InputError as error:
        raise InputError(f"Cannot read the model file {path}. {error}") from None


def read_chart(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Check the keys of ``[chart]``, and return them as `ModelFile` holds them."""
    read_probs(keys.get("probs", "who"))
    check_level(keys.get("level", 0.95))
    for key in filter(keys.get, ("xlabel", "ylabel")):
        check_text(key, keys[key])
    check_choice("yscale", keys.get("yscale", "auto"), YSCALES)
    return {**keys, "ages": read_ages(keys["ages"])} if "ages" in keys else {**keys}


def _version(given: object, content: bytes) -> int | None:
    if given is not None:
        return check_count("version", given, 1, VERSION)
    # An editor may have saved it as UTF-16.
    return 1 if MODEL_HEADING in content.replace(b"\0", b"") else None


def _check_bounds(bounds: object) -> None:
    """Check TOML's spelling of the bounds, in which an open end is ``inf`` or ``-inf``."""
    ends = bounds if isinstance(bounds, list) else []
    if bounds is None or (len(ends) == 2 and all(type(end) in (int, float) for end in ends)):
        return
    raise InputError(
        f"bounds must be two numbers, as in bounds = [0, 680], not {bounds!r}. An open end is inf "
        "or -inf, as in bounds = [0, inf]."
    )


def _source(data: dict[str, Any], folder: Path) -> Path | str | None:
    if "dataset" in data:
        if "file" in data:
            raise InputError("[data] has both file and dataset. Keep one of them.")
        check_choice("dataset", data["dataset"], datasets.EXAMPLES)
        return data["dataset"]
    if "file" not in data:
        return None
    name = check_text("file", data["file"])
    if any(character < " " for character in name):  # as "data\new.csv" has
        raise InputError(
            f"In file = {name!r}, a backslash and a letter made a control character. Write the "
            "path with forward slashes, or inside single quotes."
        )
    return folder / as_path(name.replace("\\", "/"))


def _exclusions(exclude: object) -> dict[str, list[Any]]:
    if isinstance(exclude, dict):
        lists = {name: each if isinstance(each, list) else [each] for name, each in exclude.items()}
        if all(isinstance(value, str | int | float) for each in lists.values() for value in each):
            return lists
    raise InputError(
        "exclude must give columns and the values to leave out, as in exclude = { id = [24, 31] }, "
        f"not {exclude!r}."
    )
