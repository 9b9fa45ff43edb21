"""Many simulated measures: the time on two cores, the memory of 200, and a run that is killed.

    python benchmarks/measures.py speed     # needs two idle cores
    python benchmarks/measures.py memory
    python benchmarks/measures.py resume

Each side is a new process, so its times include imports and the start of its workers.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

FEW = 12
ROWS = {"speed": 4000, "memory": 200, "resume": 40}


def simulate(path: Path, measures: int, rows: int) -> None:
    """Write a table whose measures differ in curve, spread, skew and missing rows."""
    rng = np.random.default_rng(1)
    age, sex = rng.uniform(2, 80, rows).round(1), rng.choice(["f", "m"], rows)
    columns = {"age": age, "sex": sex}
    for k in range(measures):
        middle = 3 + rng.normal(0, 0.3) * np.log(age) + 0.1 * (sex == "m")
        noise = rng.uniform(0.05, 0.4) * (1 + age / 160) * rng.normal(size=rows)
        values = np.exp(middle + noise) if k % 2 else 10 * (middle + noise) + 50
        columns[f"m{k:03}"] = np.where(rng.random(rows) < 0.1, np.nan, values)
    pd.DataFrame(columns).to_csv(path, index=False)


def side(kind: str, file: str) -> None:
    """Fit every measure, save the reference, and write the first rows' scores."""
    if kind == "loop" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    import bayes_srgca as sg

    warnings.simplefilter("ignore")
    table, saved, scores = pd.read_csv(file), f"{file}.nc", {}
    if kind == "loop":
        for name in table.columns[2:]:
            fit = sg.auto_model(table, name, "age", by="sex").approximate(seed=1)
            fit.save(saved)
            scores[f"{name}_z"] = fit.zscores(table[:40])["z"]
    else:
        fits = sg.auto_models(table, "m*", "age", by="sex", n_jobs=int(kind)).approximate(seed=1)
        assert not fits.failed, fits.failed
        fits.save(saved)
        scores = fits.zscores(table[:40]).filter(regex="_z$")
    pd.DataFrame(scores).to_csv(f"{file}.{kind}", index=False)


def watch(*arguments: object, kill_at: tuple[Path, int] | None = None) -> tuple[float, float]:
    """Run Python; return its seconds and peak MB. Kill it once a folder has so many measures."""
    start, peak = time.perf_counter(), 0
    child = psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    while child.poll() is None:
        peak = max(peak, child.memory_info().rss)
        if kill_at and len(list(kill_at[0].glob("*/overview.json"))) >= kill_at[1]:
            child.kill()
        time.sleep(0.1)
    assert kill_at or not child.returncode
    return time.perf_counter() - start, peak / 1e6


def speed(few: Path, _: Path, __: int) -> None:
    """Time a loop on one core against `auto_models` on two."""
    simulate(warm := few.with_name("warm.csv"), 2, 500)
    watch(__file__, "--side", "loop", warm)  # the kernels may need compiling
    loop, both = (watch(__file__, "--side", kind, few)[0] for kind in ("loop", 2))
    gap = (pd.read_csv(f"{few}.loop") - pd.read_csv(f"{few}.2")).abs().max().max()
    assert gap < 1e-6, gap
    print(f"loop {loop:.1f} s, two cores {both:.1f} s: ratio {both / loop:.2f}; z within {gap:.1g}")


def memory(few: Path, many: Path, count: int) -> None:
    """Compare the peaks of `auto_models` in one process."""
    small, large = (watch(__file__, "--side", 1, file)[1] for file in (few, many))
    print(f"{FEW} measures {small:.0f} MB, {count} measures {large:.0f} MB: {large / small:.2f}")


def resume(few: Path, many: Path, count: int) -> None:
    """Kill the command halfway, run it again, and hold twelve measures against a whole run."""
    table = pd.read_csv(many, dtype=str)
    # Half of these are done before the kill, and half after it.
    table.iloc[:, [*range(2 + FEW // 2), *range(-FEW // 2, 0)]].to_csv(few, index=False)

    def chart(file: Path) -> list[object]:
        flags = ["--y", "m*", "--x", "age", "--quick", "--n-jobs", 1, "--out", file.with_suffix("")]
        return ["-m", "bayes_srgca", "chart", file, *flags]

    small = watch(*chart(few), "--seed", 1)[1]
    first = watch(*chart(many), "--seed", 1, kill_at=(many.with_suffix(""), count // 2))[1]
    large = max(first, watch(*chart(many))[1])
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
    parsed = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        few, many = Path(folder, "few.csv"), Path(folder, "many.csv")
        simulate(few, FEW, parsed.rows or ROWS[parsed.what])
        simulate(many, parsed.measures, parsed.rows or ROWS[parsed.what])
        run = {"speed": speed, "memory": memory, "resume": resume}[parsed.what]
        return run(few, many, parsed.measures)


if __name__ == "__main__":
    main()
