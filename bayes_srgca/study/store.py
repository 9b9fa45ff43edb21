"""A study's file: an SQLite database, so that a kill loses only the fits under way."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import pandas as pd

from bayes_srgca.errors import InputError
from bayes_srgca.files.source import as_path
from bayes_srgca.study.methods import MethodResult

_APPLICATION = int.from_bytes(b"SRGC")
_SCHEMA = f"""
BEGIN IMMEDIATE;
PRAGMA application_id = {_APPLICATION};
CREATE TABLE IF NOT EXISTS plans (setting, method, plan, targets, PRIMARY KEY (setting, method));
CREATE TABLE IF NOT EXISTS fits (
    setting, method, dataset, numbers, problem, lost, PRIMARY KEY (setting, method, dataset)
);
COMMIT;
"""


class Store:
    """The outcomes of a study, by setting, method and data set."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._sql = connection

    def begin(self, setting: str, method: str, plan: dict[str, Any], targets: pd.DataFrame) -> None:
        """Record how outcomes are to be made; refuse if earlier ones were made another way."""
        key = (setting, method)
        query = "SELECT plan FROM plans WHERE setting = ? AND method = ?"
        if self.finished(*key):
            earlier = json.loads(self._sql.execute(query, key).fetchone()[0])
            for name in plan:
                if plan[name] != earlier.get(name):
                    change = f" ({earlier.get(name)}, not {plan[name]})" * (name != "setting")
                    raise InputError(
                        f"The study's file holds {method} results for {setting!r} that differ in "
                        f"their {name}{change}. Resume with the same, or name another file."
                    )
        row = (*key, json.dumps(plan), json.dumps(targets.to_dict("list")))
        with self._sql:
            self._sql.execute("INSERT OR REPLACE INTO plans VALUES (?, ?, ?, ?)", row)

    def finished(self, setting: str, method: str) -> set[int]:
        """Return the numbers of the data sets that have an outcome."""
        query = "SELECT dataset FROM fits WHERE setting = ? AND method = ?"
        return {dataset for (dataset,) in self._sql.execute(query, (setting, method))}

    def add(self, setting: str, dataset: int, outcomes: Mapping[str, MethodResult]) -> None:
        """Keep one data set's outcomes, by method."""
        rows = [
            (setting, method, dataset, values.astype("<f8").tobytes(), problem, lost)
            for method, (values, problem, lost) in outcomes.items()
        ]
        with self._sql:
            self._sql.executemany("INSERT OR REPLACE INTO fits VALUES (?, ?, ?, ?, ?, ?)", rows)

    def read(self, datasets: int) -> Iterator[tuple[str, str, pd.DataFrame, list[MethodResult]]]:
        """Yield each setting and method, with its targets and its outcomes below `datasets`."""
        query = (
            "SELECT numbers, problem, lost FROM fits "
            "WHERE setting = ? AND method = ? AND dataset < ? ORDER BY dataset"
        )
        plans = self._sql.execute("SELECT setting, method, targets FROM plans").fetchall()
        for setting, method, targets in plans:
            outcomes = [
                MethodResult(np.frombuffer(numbers, "<f8").reshape(-1, 4), problem, lost)
                for numbers, problem, lost in self._sql.execute(query, (setting, method, datasets))
            ]
            if outcomes:
                yield setting, method, pd.DataFrame(json.loads(targets)), outcomes


@contextmanager
def opened(file: object, create: bool) -> Iterator[Store]:
    """Open a study's file. Any other file is refused and left as it is."""
    path = as_path(file)
    if not (path.is_file() or (create and path.parent.is_dir() and not path.exists())):
        need = "a file in a folder that exists" if create else "the file that a study wrote"
        raise InputError(f"Cannot open {str(path)!r}. Name {need}, such as 'study.sqlite'.")
    try:
        with closing(sqlite3.connect(path.absolute(), timeout=60)) as connection:
            if create and not path.stat().st_size:
                connection.executescript(_SCHEMA)
            if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise sqlite3.DatabaseError("another program made it")
            yield Store(connection)
    except sqlite3.Error as error:
        raise InputError(f"Cannot use {str(path)!r} as a study's file: {error}.") from None
