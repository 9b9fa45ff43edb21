"""What wild values do to a chart, and what the search for them does to a clean table.

    python benchmarks/wild_values.py slips [--runs 5]
    python benchmarks/wild_values.py clean [--runs 100]
    python benchmarks/wild_values.py time --against CHECKOUT

All tables are simulated. An error is the worst over nine ages and the 3rd, 50th and 97th centiles
of ``auto_model(...).fit()``, in true SDs. `slips` gives its excess over that of a fit with the bad
rows deleted; `clean` gives the change that leaving rows out makes to a table with no bad row.
`time` sets the CPU time of that call, on clean tables, against its time in another checkout.
"""

import argparse
import contextlib
import io
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import bayes_srgca as sg

PROBS = [0.03, 0.5, 0.97]
LIMIT = 0.25
TIMED_ROWS = [100, 600, 5000]


class Truth(NamedTuple):
    """A measure: its ages, and its value at an age and a normal score."""

    ages: tuple[float, float]
    value: Callable[[Any, Any], Any]


TRUTHS = {
    "height": Truth((0, 18), lambda a, z: 75 + 45 * np.log1p(a / 2.5) + (2.5 + a / 4) * z),
    "weight": Truth(
        (0, 18), lambda a, z: (4 + 5 * a**0.5 + a**2 / 9) * np.exp((0.11 + a / 400) * z)
    ),
    "analyte": Truth((20, 80), lambda a, z: np.exp(2.3 + 0.008 * a + 0.4 * z)),
}
#: The measure, the column that is spoilt, and how.
SLIPS: dict[str, tuple[str, str, Callable[[Any], Any]]] = {
    "height coded 0": ("height", "y", lambda v: 0 * v),
    "height coded 999": ("height", "y", lambda v: 0 * v + 999),
    "height coded 99": ("height", "y", lambda v: 0 * v + 99),
    "height in metres": ("height", "y", lambda v: v / 100),
    "height in inches": ("height", "y", lambda v: v / 2.54),
    "height without its first digit": ("height", "y", lambda v: np.where(v > 100, v % 100, v % 10)),
    "weight in pounds": ("weight", "y", lambda v: v * 2.2046),
    "weight in grams": ("weight", "y", lambda v: v * 1000),
    "weight coded 0": ("weight", "y", lambda v: 0 * v),
    "analyte times 10": ("analyte", "y", lambda v: v * 10),
    "analyte over 10": ("analyte", "y", lambda v: v / 10),
    "analyte coded 0": ("analyte", "y", lambda v: 0 * v),
    "analyte coded -9": ("analyte", "y", lambda v: 0 * v - 9),
    "child's age coded 0": ("height", "age", lambda v: 0 * v),
    "child's age coded 99": ("height", "age", lambda v: 0 * v + 99),
    "child's age in months": ("height", "age", lambda v: v * 12),
    "adult's age coded 0": ("analyte", "age", lambda v: 0 * v),
    "adult's age coded 999": ("analyte", "age", lambda v: 0 * v + 999),
}
#: Rows, the share of them that is bad, and the further columns.
TABLES: list[tuple[int, float, dict[str, str]]] = [
    *[(rows, share, {}) for rows in (50, 300, 5000) for share in (0.02, 0.15)],
    (400, 0.08, {"by": "sex"}),
    (300, 0.05, {"subject": "id"}),
]
SEX_SHIFT, VISITS = 0.7, 5


def simulate(truth: Truth, rows: int, roles: dict[str, str], rng: Any) -> pd.DataFrame:
    """Return a clean table, with five yearly visits of each subject if it has subjects."""
    (low, high), z, columns = truth.ages, rng.standard_normal(rows), {}
    age = rng.uniform(low, high, rows)
    if "subject" in roles:
        ids = columns["id"] = np.arange(rows) // VISITS
        age = rng.uniform(low, high - VISITS + 1, rows)[ids] + np.arange(rows) % VISITS
        z = 0.95 * rng.standard_normal(rows)[ids] + np.sqrt(1 - 0.95**2) * z
    if "by" in roles:
        columns["sex"] = np.arange(rows) % 2
        z = z + SEX_SHIFT * columns["sex"]
    return pd.DataFrame({"age": age, "y": truth.value(age, z), **columns})


def auto(data: pd.DataFrame, **arguments: Any) -> sg.GrowthModel:
    with contextlib.redirect_stdout(io.StringIO()):
        return sg.auto_model(data, "y", "age", **arguments)


def centiles(model: sg.GrowthModel, truth: Truth) -> pd.DataFrame:
    ages = np.interp(np.linspace(0.03, 0.97, 9), [0, 1], truth.ages)
    return model.fit().quantiles({"age": ages, "sex": 0}, PROBS)


def worst_error(model: sg.GrowthModel, truth: Truth) -> float:
    table = centiles(model, truth)
    age, z = table["age"], stats.norm.ppf(table["prob"])
    sd = truth.value(age, z + 0.5) - truth.value(age, z - 0.5)
    return float(((table["estimate"] - truth.value(age, z)) / sd).abs().max())


def slips(runs: int, only: str) -> None:
    found = []
    for number, (name, (measure, column, spoil)) in enumerate(SLIPS.items()):
        for at, (rows, share, roles) in enumerate(TABLES if only in name else []):
            for run in range(runs):
                rng, truth = np.random.default_rng([number, at, run]), TRUTHS[measure]
                data = simulate(truth, rows, roles, rng)
                bad = rng.choice(rows, round(share * rows), replace=False)
                data.loc[bad, column] = spoil(data.loc[bad, column])
                out = sg.GrowthModel(formula(roles), data, outliers="exclude").excluded.index
                missed, sound = len(set(bad) - set(out)), len(set(out) - set(bad))
                excess = 0.0  # the same rows give the same fit
                if missed or sound:
                    deleted = auto(data.drop(bad), outliers="keep", **roles)
                    excess = worst_error(auto(data, **roles), truth) - worst_error(deleted, truth)
                found.append((name, rows, share, len(bad), missed, sound, excess))
                if excess > LIMIT:
                    print(*found[-1], *roles, run, flush=True)
    table = pd.DataFrame(
        found, columns=["slip", "rows", "share", "bad", "missed", "sound", "excess"]
    )
    table = table.assign(tables=1, over=table["excess"] > LIMIT)
    sums = dict.fromkeys(["tables", "bad", "missed", "sound", "over"], "sum")
    for key in ("slip", ["rows", "share"], lambda _: "all"):
        print(table.groupby(key, sort=False).agg(sums | {"excess": "max"}).round(2))


def formula(roles: dict[str, str]) -> str:
    return "y ~ age" + " + C(sex)" * ("by" in roles) + " + (1 | id)" * ("subject" in roles)


def clean(runs: int) -> None:
    truth, found = TRUTHS["height"], []
    for degrees in (np.inf, 4):
        for rows in (50, 300, 5000):
            for run in range(runs):
                rng = np.random.default_rng([rows, run])
                age = rng.uniform(*truth.ages, rows)
                z = stats.t.ppf(rng.random(rows), degrees) / stats.t.std(degrees)
                data = pd.DataFrame({"age": age, "y": truth.value(age, z)})
                count = len(sg.GrowthModel("y ~ age", data, outliers="exclude").excluded)
                moved = np.zeros(len(PROBS))
                if count:
                    left, kept = (
                        centiles(auto(data, outliers=k), truth) for k in ("exclude", "keep")
                    )
                    sd = truth.value(left["age"], 1) - truth.value(left["age"], 0)
                    moved = (
                        ((left["estimate"] - kept["estimate"]) / sd).groupby(left["prob"]).mean()
                    )
                found.append((degrees, rows, count > 0, count / rows, *np.array(moved)[[0, 2]]))
    names = ["t's df", "rows", "tables that lose a row", "rows lost", "3rd moves", "97th moves"]
    print(pd.DataFrame(found, columns=names).groupby(names[:2]).mean().round(5).to_string())


def seconds(runs: int) -> list[float]:
    found = []
    for rows in TIMED_ROWS:
        data = simulate(TRUTHS["weight"], rows, {}, np.random.default_rng(rows))
        times = []
        for _ in range(runs + 1):
            start = time.process_time()
            auto(data).fit()
            times.append(time.process_time() - start)
        found.append(float(np.median(times[1:])))
    return found


def compare_times(runs: int, other: Path) -> None:
    def measured(checkout: Path) -> Any:
        command = [sys.executable, __file__, "time", "--runs", str(runs)]
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        return np.array(subprocess.check_output(command, env=environment).split(), float)

    rounds = [(measured(Path(__file__).parents[1]), measured(other)) for _ in range(3)]
    ours, theirs = np.median(rounds, axis=0)
    print(pd.DataFrame({"seconds": ours, "ratio": ours / theirs}, TIMED_ROWS).round(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["slips", "clean", "time"])
    parser.add_argument("--against", type=Path, help="a checkout to compare times with")
    parser.add_argument("--runs", type=int)
    parser.add_argument("--only", default="", help="a part of the names of the slips to run")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.study == "slips":
        slips(given.runs or 5, given.only)
    elif given.study == "clean":
        clean(given.runs or 100)
    elif given.against:
        compare_times(given.runs or 5, given.against)
    else:
        print(*seconds(given.runs or 5))


if __name__ == "__main__":
    main()
