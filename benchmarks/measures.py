"""Many simulated measures: the time on two cores, the memory of 200, and a run that is killed.

    python benchmarks/measures.py speed     # needs two idle cores
    python benchmarks/measures.py memory
    python benchmarks/measures.py resume

Each side is a new process. It first fits two small measures, which starts its workers and loads the
kernels; `speed` gives the ratio without that start and with it. `--table` takes a CSV file in place
of the simulated one, whose columns are a group, the age and the measures.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

FEW = 12
ROWS = {"speed": 4000, "memory": 200, "resume": 40}


def simulate(path: Path, measures: int, rows: int) -> None:
    """Write a table whose measures differ in curve, spread, skew and missing rows."""
    rng = np.random.default_rng(1)
    age, sex = rng.uniform(2, 80, rows).round(1), rng.choice(["f", "m"], rows)
    columns = {"sex": sex, "age": age}
    for k in range(measures):
        middle = 3 + rng.normal(0, 0.3) * np.log(age) + 0.1 * (sex == "m")
        noise = rng.uniform(0.05, 0.4) * (1 + age / 160) * rng.normal(size=rows)
        values = np.exp(middle + noise) if k % 2 else 10 * (middle + noise) + 50
        columns[f"m{k:03}"] = np.where(rng.random(rows) < 0.1, np.nan, values)
    pd.DataFrame(columns).to_csv(path, index=False)


def side(kind: str, file: str) -> None:
    """Fit every measure, and write the time and the first rows' scores."""
    if kind == "loop" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    import bayes_srgca as sg

    warnings.simplefilter("ignore")

    def fit(table: pd.DataFrame) -> Any:
        by, x, *names = table
        if kind == "loop":
            return {y: sg.auto_model(table, y, x, by).approximate(seed=1) for y in names}
        return sg.auto_models(table, names, x, by, n_jobs=int(kind)).approximate(seed=1)

    table, times = pd.read_csv(file), [time.perf_counter()]
    for part in (table.iloc[:300, :4], table):
        fits = fit(part)
        times.append(time.perf_counter())
    scores = {y: fits[y].zscores(table[:40])["z"] for y in table.columns[2:]}
    if kind != "loop":
        fits.save(f"{file}.nc")
    seconds = dict(zip(("start", "seconds"), np.diff(times), strict=True))
    pd.DataFrame(scores | seconds).to_csv(f"{file}.{kind}", index=False)


def watch(*arguments: object, kill_at: tuple[Path, int] | None = None) -> float:
    """Run Python; return its peak MB. Kill it once a folder has so many measures."""
    peak = 0
    child = psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    while child.poll() is None:
        peak = max(peak, child.memory_info().rss)
        if kill_at and len(list(kill_at[0].glob("*/overview.json"))) >= kill_at[1]:
            child.kill()
        time.sleep(0.1)
    assert kill_at or not child.returncode
    return peak / 1e6


def speed(few: Path, _: Path, __: int) -> None:
    """Time a loop on one core against `auto_models` on two."""
    for kind in (2, "loop"):  # if any kernel needs compiling, the workers pay for it
        watch(__file__, "--side", kind, few)
    first, second = (pd.read_csv(f"{few}.{kind}") for kind in ("loop", 2))
    loop, both = ((each.pop("seconds")[0], each.pop("start")[0]) for each in (first, second))
    gap = (first - second).abs().max().max()
    assert gap < 1e-6, gap
    print(f"Loop {loop[0]:.1f} s, two cores {both[0]:.1f} s: ratio {both[0] / loop[0]:.2f}")
    print(f"With starts of {loop[1]:.1f} and {both[1]:.1f} s: ratio {sum(both) / sum(loop):.2f}")


def memory(few: Path, many: Path, count: int) -> None:
    """Compare the peaks of `auto_models` in one process."""
    small, large = (watch(__file__, "--side", 1, file) for file in (few, many))
    print(f"{FEW} measures {small:.0f} MB, {count} measures {large:.0f} MB: {large / small:.2f}")


def resume(few: Path, many: Path, count: int) -> None:
    """Kill the command halfway, run it again, and hold twelve measures against a whole run."""
    table = pd.read_csv(many, dtype=str)
    # Half of these are done before the kill, and half after it.
    table.iloc[:, [*range(2 + FEW // 2), *range(-FEW // 2, 0)]].to_csv(few, index=False)

    def chart(file: Path) -> list[object]:
        flags = ["--y", "m*", "--x", "age", "--quick", "--n-jobs", 1, "--out", file.with_suffix("")]
        return ["-m", "bayes_srgca", "chart", file, *flags]

    small = watch(*chart(few), "--seed", 1)
    first = watch(*chart(many), "--seed", 1, kill_at=(many.with_suffix(""), count // 2))
    large = max(first, watch(*chart(many)))
    for file in (few, many):
        watch(
            "-m",
            "bayes_srgca",
            "score",
            file.with_suffix("") / "fit.nc",
            file,
            "--out",
            f"{file}.z",
        )
    whole, resumed = (pd.read_csv(f"{file}.z").filter(regex="_z$") for file in (few, many))
    assert resumed.shape[1] == count and resumed[list(whole)].equals(whole)
    print(f"The scores are equal. {FEW} measures {small:.0f} MB, {count} measures {large:.0f} MB")


def main() -> None:
    """Run the benchmark that is named."""
    if sys.argv[1:2] == ["--side"]:
        return side(*sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=ROWS)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--measures", type=int, default=200)
    parser.add_argument("--table", type=Path)
    parsed = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        few, many = Path(folder, "few.csv"), Path(folder, "many.csv")
        simulate(few, FEW, parsed.rows or ROWS[parsed.what])
        simulate(many, parsed.measures, parsed.rows or ROWS[parsed.what])
        if parsed.table:
            few.write_bytes(parsed.table.read_bytes())
        run = {"speed": speed, "memory": memory, "resume": resume}[parsed.what]
        return run(few, many, parsed.measures)


if __name__ == "__main__":
    main()
