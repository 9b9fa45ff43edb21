"""The time of a full posterior against one gamlss fit, of the bootstrap, and of the command.

    python benchmarks/chart_speed.py FOLDER

The folder holds dbbmi.csv and weight.csv. Times are wall times, so the machine must be idle.
Needs R with gamlss.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from centiles import auto

GAMLSS = """suppressPackageStartupMessages(library(gamlss))
d <- read.csv(commandArgs(TRUE)[1]); d$u <- d$x^0.25
cat(system.time(gamlss(y ~ pb(u), ~pb(u), ~pb(u), ~pb(u), family = BCTo, data = d, n.cyc = 50,
                       trace = FALSE))[["elapsed"]])"""
REFITS = """import sys, timeit, pandas, bayes_srgca
fit = bayes_srgca.auto_model(pandas.read_csv(sys.argv[1]), "y", "x").fit()
fit.bootstrap(2, seed=1, progress=False)  # loads the compiled code
print(timeit.timeit(lambda: fit.bootstrap(60, seed=1, progress=False), number=1))"""
FIRST_CALL = """import sys, timeit, pandas, bayes_srgca
model = bayes_srgca.auto_model(pandas.read_csv(sys.argv[1]), "y", "x")
fits, seed = [], int(sys.argv[2])
print(timeit.timeit(lambda: fits.append(model.sample(seed=seed, progress=False)), number=1))
assert fits[0].converged"""
RUNS = 5  # of each comparison. Its sides take turns, since a shared machine's speed drifts.
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
FREE = {name: value for name, value in os.environ.items() if name not in THREADS}
Row = tuple[str, float, float, float]


def timed(work: Callable[..., Any], *given: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*given, **options)
    return time.perf_counter() - start, result


def output(*command: Any, env: dict[str, str] = FREE) -> str:
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


def sampling(path: Path, runs: int) -> list[Row]:
    """Time gamlss, and sample() as the first call in a new process; take medians."""
    times = []
    for seed in range(runs):
        peer = float(output("Rscript", "-e", GAMLSS.replace(",\n", ",").replace("\n", ";"), path))
        ours = float(output(sys.executable, "-c", FIRST_CALL, path, str(seed)).split()[-1])
        print(path.stem, f"gamlss {peer:.1f} s, sample() {ours:.1f} s")
        times.append((ours, ours / peer))
    ours, ratio = pd.DataFrame(times).median()
    return [(f"{path.stem}: sample(), over gamlss", ours, ratio, 1)]


def refits(path: Path) -> list[Row]:
    def seconds(env: dict[str, str]) -> float:
        return float(output(sys.executable, "-c", REFITS, path, env=env).split()[-1])

    times = []
    for _ in range(RUNS):
        single, free = seconds(FREE | dict.fromkeys(THREADS, "1")), seconds(FREE)
        others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
        try:
            busy = seconds(FREE)
        finally:
            for each in others:
                each.kill()
        print(f"60 refits: one thread {single:.1f} s, unset {free:.1f} s, busy {busy:.1f} s")
        times.append((free, free / single, busy, busy / single))
    free, free_ratio, busy, busy_ratio = pd.DataFrame(times).median()
    return [
        ("60 refits, over those with one BLAS thread", free, free_ratio, 1.25),
        ("the same with both cores busy", busy, busy_ratio, 2.5),
    ]


def command(path: Path) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "rows.csv")
        pd.read_csv(path).sample(1500, random_state=0).to_csv(table, index=False)
        chart = [sys.executable, "-m", "bayes_srgca", "chart", table, "--y", "y", "--x", "x"]
        output(*chart, "--quick", "--out", Path(folder, "first"))  # fills the caches
        times = []
        for run in range(RUNS):
            quick, _ = timed(output, *chart, "--quick", "--out", Path(folder, f"quick{run}"))
            full, _ = timed(output, *chart, "--out", Path(folder, f"full{run}"))
            print(f"srgca chart {full:.1f} s, with --quick {quick:.1f} s")
            times.append((full, full / quick))
    full, ratio = pd.DataFrame(times).median()
    return [("srgca chart on 1,500 rows, over --quick", full, ratio, 2.5)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    bmi, weight = (parser.parse_args().folder / f"{name}.csv" for name in ("dbbmi", "weight"))
    auto(pd.read_csv(bmi)[::10]).sample(seed=1, progress=False)  # loads the compiled code
    rows = [*sampling(bmi, RUNS), *sampling(weight, RUNS), *refits(bmi), *command(bmi)]
    table = pd.DataFrame(rows, columns=["work", "seconds", "ratio", "limit"])
    print(table.round(2).to_string(index=False))
    if (table["ratio"] > table["limit"]).any():
        sys.exit("A ratio is past its limit.")


if __name__ == "__main__":
    main()
