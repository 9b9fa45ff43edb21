"""CPU time and peak memory of IRLS, from 10,000 to 1,000,000 simulated rows.

    python benchmarks/scaling.py

The data are the paper's clustered design with a linear σ, at five visits a subject. "fit" is all of
model.fit("irls"), with its log-likelihood and checks; "refit" is one bootstrap replicate. Each size
has its own process, and the sizes take turns, as a machine's speed drifts. Needs Linux or macOS.
"""

import multiprocessing
import resource
import sys
import time
import tomllib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayes_srgca as sg

SETTINGS = Path(__file__).parents[1] / "models" / "study"
SUBJECTS = (2_000, 20_000, 200_000)
REFITS, ROUNDS = 5, 7
MOST_RATIO, MOST_GB = 12, 2


@cache
def prepared(index: str, subjects: int) -> dict[str, Callable[[], object]]:
    """Check the fit of one size, and return the work to time."""
    threadpool_limits(1)
    setting = tomllib.loads((SETTINGS / f"{index}_g1_n100.toml").read_text(encoding="utf-8"))
    data = sg.study.simulate({index: setting | {"subjects": subjects}})
    model = sg.GrowthModel(setting["formula"], data, setting["sigma"])
    estimate = model.fit("irls")
    if not estimate.converged:
        raise RuntimeError("IRLS did not converge.")
    np.testing.assert_allclose(estimate.draws.beta[0], 1, atol=0.07)
    return {
        "build": lambda: sg.GrowthModel(setting["formula"], data, setting["sigma"]),
        "fit": lambda: model.fit("irls"),
        "refit": lambda: estimate.bootstrap(REFITS, 1, progress=False),
    }


def measure(index: str, subjects: int, name: str) -> tuple[float, float]:
    """Return the mean CPU time of as many runs as make up the largest table, and the peak GB.

    So each size is timed for about as long. The best of many short runs would slip between a
    machine's slow spells, which a long run cannot.
    """
    work, repeats = prepared(index, subjects)[name], SUBJECTS[-1] // subjects
    # This loads the compiled code. It also fetches memory that a virtual machine has handed back to
    # its host while the process waited, which can take ten times as long as any other memory.
    work()
    start = time.process_time()
    for _ in range(repeats):
        work()
    seconds = (time.process_time() - start) / repeats / (REFITS if name == "refit" else 1)
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main() -> None:
    rows, context = [], multiprocessing.get_context("spawn")
    for index in ("marginal", "conditional"):
        with ExitStack() as stack:
            pools = {n: stack.enter_context(ProcessPoolExecutor(1, context)) for n in SUBJECTS}
            for turn, name, subjects in product(range(ROUNDS), ("build", "fit", "refit"), SUBJECTS):
                found = pools[subjects].submit(measure, index, subjects, name).result()
                rows.append((turn, index, 5 * subjects, name, *found))
    runs = pd.DataFrame(rows, columns=["round", "index", "rows", "work", "seconds", "peak"])
    times, sizes = (
        runs.pivot_table("seconds", ["round", "index", "rows"], "work"),
        ["index", "rows"],
    )
    times["build and fit"] = times.pop("build") + times["fit"]
    table = times.groupby(sizes).median().assign(**{"peak GB": runs.groupby(sizes)["peak"].max()})
    ratios = (times / times.groupby(["round", "index"]).shift()).dropna().groupby(sizes).median()
    print("Seconds:", table.round(4).to_string(), sep="\n")
    print("\nOver the time of a tenth of the rows:", ratios.round(1).to_string(), sep="\n")
    if ratios.max(axis=None) > MOST_RATIO or table["peak GB"].max() > MOST_GB:
        sys.exit(f"The limits are {MOST_RATIO} times the time, and {MOST_GB} GB.")


if __name__ == "__main__":
    main()
