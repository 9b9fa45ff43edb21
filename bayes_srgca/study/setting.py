"""A setting: how data sets are made, and the model that is fitted to them."""

import itertools
import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca._types import Floats
from bayes_srgca.core.families import CURVES
from bayes_srgca.design.response import Response
from bayes_srgca.engines.bayes.priors import Priors
from bayes_srgca.errors import InputError, check_count, check_text
from bayes_srgca.files.settings import MAX_SETTINGS_BYTES, read_sections
from bayes_srgca.files.source import as_path, read_bytes
from bayes_srgca.formula.correlation_call import parse_correlation
from bayes_srgca.formula.parse import parse_formula
from bayes_srgca.study import entries
from bayes_srgca.study.columns import Column, read_column
from bayes_srgca.study.truth import MEANS, Truth, read_truth

#: The quantile curves that are judged.
PROBS = (0.05, 0.95)
MAX_ROWS = 10_000_000
MAX_GRID = 1000

_KEYS = ("formula", "subjects", "columns", "truth", "sigma", "visits", "priors")
_MODEL_KEYS = ("family", *CURVES, "correlation")


@dataclass(frozen=True)
class Setting:
    """The checked content of a setting file; `options` are further arguments of the model."""

    formula: str
    sigma: str
    priors: Priors
    response: Response
    subject: str | None
    subjects: int
    visits: int
    columns: dict[str, Column]
    truth: Truth
    options: dict[str, Any]

    @property
    def identity(self) -> str:
        """The text by which a study's file knows the setting. Its form must never change."""
        scales = [
            f"{name}={scale!r}"
            for name, scale in asdict(self.priors).items()
            if name in ("beta", "theta", "random_sd") or scale is not None
        ]
        response = self.response
        shift = f", shift={response.shift!r}" if response.shift else ""
        options = "".join(f", {name}={text!r}" for name, text in self.options.items())
        return (
            f"Setting(formula={self.formula!r}, sigma={self.sigma!r}, "
            f"priors=Priors({', '.join(scales)}), response=Response(column={response.column!r}, "
            f"transform={response.transform!r}{shift}), subject={self.subject!r}, "
            f"subjects={self.subjects}, visits={self.visits}, columns={self.columns!r}, "
            f"truth={self.truth!r}{options})"
        )

    def stream(self, seed: int, dataset: int, use: str) -> np.random.SeedSequence:
        """Return the random numbers for one `use` in one data set.

        The fitted model plays no part, so settings that differ only in it share their data.
        """
        draws = [(each.kind, each.values, each.per_subject) for each in self.columns.values()]
        truth = (self.truth.mean.text, self.truth.sigma.text, self.truth.random_sd)
        key = zlib.crc32(repr((self.subjects, self.visits, draws, truth, use)).encode())
        return np.random.SeedSequence(seed, spawn_key=(key, dataset))

    def simulate(self, seed: int, dataset: int) -> pd.DataFrame:
        """Return one of the setting's data sets."""
        rng = np.random.default_rng(self.stream(seed, dataset, "data"))
        drawn = {
            name: column.draw(self.subjects, self.visits, rng)
            for name, column in self.columns.items()
        }
        subject = np.repeat(np.arange(self.subjects), self.visits)
        y = self.response.inverse(self.truth.draw(pd.DataFrame(drawn), subject, rng))
        ids = {self.subject: subject + 1} if self.subject else {}
        return pd.DataFrame(ids | drawn | {self.response.column: y})

    @cached_property
    def grid(self) -> pd.DataFrame:
        """The rows at which curves are judged: every combination of the columns' grids."""
        rows = itertools.product(*(column.grid for column in self.columns.values()))
        return pd.DataFrame(rows, columns=list(self.columns))

    @cached_property
    def curves(self) -> dict[str, Floats]:
        """The true curves on the grid."""
        curves = {"mean": self.truth.mean_at(self.grid), "sigma": self.truth.sigma_at(self.grid)}
        return curves | {f"quantile {p}": self.truth.quantile_at(self.grid, p) for p in PROBS}


def read_settings(source: Any) -> dict[str, Setting]:
    """Read a file, a folder of files, a list of either, or a dict of files' contents by name."""
    if isinstance(source, Mapping):
        contents = dict(entries.table("settings", source))
    else:
        contents = {}
        for path in map(as_path, source if isinstance(source, list | tuple) else [source]):
            for file in sorted(path.glob("*.toml")) if path.is_dir() else [path]:
                if file.stem in contents:
                    raise InputError(f"Two settings are called {file.stem!r}. Rename one file.")
                contents[file.stem] = _read_file(file)
    if not contents:
        raise InputError(f"There is no setting in {source!r}. Name a .toml file, or their folder.")
    settings = {}
    for name, content in contents.items():
        try:
            settings[name] = _read_setting(content)
        except InputError as error:
            raise InputError(f"In the setting {name!r}: {error}") from None
    return settings


def _read_file(path: Path) -> dict[str, Any]:
    try:
        return read_sections(read_bytes(path, MAX_SETTINGS_BYTES), {"": _KEYS + _MODEL_KEYS})[""]
    except InputError as error:
        raise InputError(f"Cannot use the setting {str(path)!r}. {error}") from None


def _read_setting(content: object) -> Setting:
    given = entries.table("the setting", content, _KEYS + _MODEL_KEYS, needed=_KEYS[:4])
    parsed = parse_formula(check_text("formula", given["formula"]))
    options = {key: check_text(key, given[key]) for key in _MODEL_KEYS if key in given}
    subject = parsed.subject
    if subject is None and "correlation" in options:
        subject = parse_correlation(options["correlation"]).subject
    subjects = check_count("subjects", given["subjects"], 2, MAX_ROWS)
    visits = check_count("visits", given.get("visits", 1), 1, MAX_ROWS // subjects)
    columns = {
        name: read_column(name, entry, visits)
        for name, entry in entries.table("columns", given["columns"]).items()
    }
    for name in {*MEANS, "Intercept", parsed.response, subject}.intersection(columns):
        raise InputError(f"{name!r} has a meaning of its own, so it cannot be among the columns.")
    points = math.prod(len(column.grid) for column in columns.values())
    if not columns or points > MAX_GRID:
        raise InputError(
            f"{len(columns)} columns make a grid of {points:,} rows. A setting needs a column, and "
            f"at most {MAX_GRID:,} rows: give those of less interest one value, as in grid = [0]."
        )
    scales = [each.name for each in fields(Priors)]
    setting = Setting(
        given["formula"],
        check_text("sigma", given.get("sigma", "1")),
        Priors(**entries.table("priors", given.get("priors", {}), scales)),
        Response(parsed.response, transform=parsed.transform, shift=parsed.shift),
        subject,
        subjects,
        visits,
        columns,
        read_truth(given["truth"], columns),
        options,
    )
    _ = setting.curves  # a truth that cannot be evaluated is refused here, and workers get a copy
    return setting
