"""Time and peak memory of the posterior, for ten times the simulated subjects or groups.

    python benchmarks/large_posterior.py subjects [--sizes 500 5000] [--draws 1000]
    python benchmarks/large_posterior.py groups [--sizes 3 30]

A subject has 10 visits, under the conditional model. A group has 100 rows, under auto_model. Each
size runs in a new process. Needs Linux or macOS.
"""

import argparse
import contextlib
import io
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import bayes_srgca as sg

VISITS = 10


def true_mean(t: np.ndarray) -> np.ndarray:
    return 10 + 30 * t - 10 * t**2


def with_subjects(subjects: int) -> sg.GrowthModel:
    rng = np.random.default_rng(1)
    t = rng.uniform(size=(subjects, VISITS))
    own = true_mean(t) + rng.normal(0, 1.5, (subjects, 1))
    data = {
        "id": np.arange(subjects).repeat(VISITS),
        "t": t.ravel(),
        "y": rng.normal(own, 0.05 * own).ravel(),
    }
    return sg.GrowthModel(
        "y ~ s(t, 'increasing', df=4, degree=1) + (1 | id)",
        data,
        sigma="s(conditional_mean, 'increasing', df=4, degree=1)",
    )


def with_groups(groups: int) -> sg.GrowthModel:
    rng = np.random.default_rng(1)
    t, group = rng.uniform(size=100 * groups), np.arange(groups).repeat(100)
    y = rng.normal(true_mean(t) + np.sin(group) * (1 + t), 0.05 * true_mean(t))
    rows = {"t": t, "y": y, "group": group.astype(str)}
    with contextlib.redirect_stdout(io.StringIO()):
        return sg.auto_model(rows, "y", "t", by="group", scale="identity")


KINDS = {"subjects": (with_subjects, 20, [500, 5000]), "groups": (with_groups, 2, [3, 30])}


def measure(kind: str, size: int, draws: int) -> dict[str, float]:
    model_of, least, _ = KINDS[kind]
    warnings.simplefilter("ignore", sg.FitWarning)  # the table has the diagnostics
    model_of(least).sample(draws=10, tune=10, chains=1, seed=1, progress=False)  # loads the kernels
    model = model_of(size)
    start, cpu = time.perf_counter(), time.process_time()
    posterior = model.sample(draws, seed=1, progress=False)
    times = {"seconds": time.perf_counter() - start, "CPU seconds": time.process_time() - cpu}

    t, at = np.array([0.1, 0.5, 0.9]), np.array([13.0, 20.0, 27.0])
    curves, truth = posterior.mean({"t": t, "group": "0"}), true_mean(t)
    if kind == "subjects":
        curves, truth = pd.concat([curves, posterior.sigma(at)]), np.r_[truth, 0.05 * at]
    worst = ((curves["estimate"] - truth) / curves["se"]).abs().max()
    if worst > 4:
        raise RuntimeError(f"The mean or σ is {worst:.1f} posterior SDs from the truth.")
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    thinning = posterior.trace["posterior"].attrs["thinning"]
    return times | {"peak GB": peak, "thinning": thinning} | posterior.diagnostics


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("--sizes", type=int, nargs=2)
    parser.add_argument("--draws", type=int, default=1000)
    given, rows = parser.parse_args(), {}
    for size in given.sizes or KINDS[given.kind][2]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows[size] = pool.submit(measure, given.kind, size, given.draws).result()
        print(size, given.kind, {name: round(each, 3) for name, each in rows[size].items()})
    (few, small), (many, large) = rows.items()
    ratio = large["CPU seconds"] / small["CPU seconds"]
    print(f"{many / few:g} times the {given.kind} take {ratio:.1f} times the CPU time.")
    if large["peak GB"] >= 4 or ratio > 1.5 * many / few:
        sys.exit("The peak memory is not under 4 GB, or the time grows too fast.")


if __name__ == "__main__":
    main()
