"""CPU time and peak memory of IRLS, from 10,000 to 1,000,000 simulated rows.

    python benchmarks/scaling.py

The data are the paper's clustered design with a linear σ, at five visits a subject. "fit" is all of
model.fit("irls"), with its log-likelihood and checks; "refit" is one bootstrap replicate. Each size
runs in a new process. Needs Linux or macOS.
"""

import multiprocessing
import resource
import sys
import time
import tomllib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayes_srgca as sg

SETTINGS = Path(__file__).parents[1] / "models" / "study"
SUBJECTS = (2_000, 20_000, 200_000)
REFITS = 5
MOST_RATIO, MOST_GB = 12, 2


def seconds(work: Callable[[], object], repeats: int) -> float:
    """Return the least CPU time of some runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def measure(index: str, subjects: int) -> dict[str, float]:
    setting = tomllib.loads((SETTINGS / f"{index}_g1_n100.toml").read_text(encoding="utf-8"))
    data = sg.study.simulate({index: setting | {"subjects": subjects}})

    def build() -> sg.GrowthModel:
        return sg.GrowthModel(setting["formula"], data, setting["sigma"])

    with threadpool_limits(1):
        model = build()
        estimate = model.fit("irls")
        if not estimate.converged:
            raise RuntimeError("IRLS did not converge.")
        np.testing.assert_allclose(estimate.draws.beta[0], 1, atol=0.07)
        repeats = 2 if subjects == SUBJECTS[-1] else 9
        row = {
            "build s": seconds(build, repeats),
            "fit s": seconds(lambda: model.fit("irls"), repeats),
            "refit s": seconds(lambda: estimate.bootstrap(REFITS, 1, progress=False), repeats)
            / REFITS,
        }
    unit = 1 if sys.platform == "darwin" else 1024
    return row | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def main() -> None:
    rows = {}
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for index in ("marginal", "conditional"):
            for subjects in SUBJECTS:
                rows[index, 5 * subjects] = pool.submit(measure, index, subjects).result()
    table = pd.DataFrame(rows).T.rename_axis(["index", "rows"])
    table["build and fit s"] = table["build s"] + table["fit s"]
    times = table[["fit s", "build and fit s", "refit s"]]
    ratios = (
        (times / times.groupby("index").shift()).dropna().rename(columns=lambda name: name[:-2])
    )
    print(table.round(4).to_string(), "\n\nTime against a tenth of the rows:")
    print(ratios.round(1).to_string())
    if ratios.max(axis=None) > MOST_RATIO or table["peak GB"].max() > MOST_GB:
        sys.exit(f"The limits are {MOST_RATIO} times the time, and {MOST_GB} GB.")


if __name__ == "__main__":
    main()
