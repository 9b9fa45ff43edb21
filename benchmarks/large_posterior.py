"""Time and peak memory of the conditional model's posterior, for 500 and 5,000 simulated subjects.

    python benchmarks/large_posterior.py [--draws 1000] [--tune 1000] [--chains 4]

Each size runs in a new process, with 10 visits a subject. Needs Linux or macOS.
"""

import argparse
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


def model_of(subjects: int) -> sg.GrowthModel:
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


def measure(subjects: int, settings: dict[str, int]) -> dict[str, float]:
    with warnings.catch_warnings():  # a chain this short warns; it only loads the kernels
        warnings.simplefilter("ignore", sg.FitWarning)
        model_of(20).sample(draws=10, tune=10, chains=1, seed=1, progress=False)
    model = model_of(subjects)
    start, cpu = time.perf_counter(), time.process_time()
    posterior = model.sample(**settings, seed=1, progress=False)
    times = {"seconds": time.perf_counter() - start, "CPU seconds": time.process_time() - cpu}

    t, at = np.array([0.1, 0.5, 0.9]), np.array([13.0, 20.0, 27.0])
    curves = pd.concat([posterior.mean({"t": t}), posterior.sigma(at)])
    worst = ((curves["estimate"] - np.r_[true_mean(t), 0.05 * at]) / curves["se"]).abs().max()
    if worst > 4:
        raise RuntimeError(f"The mean or σ is {worst:.1f} posterior SDs from the truth.")
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return times | {"peak GB": peak} | posterior.diagnostics


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"draws": 1000, "tune": 1000, "chains": 4}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    settings, rows = vars(parser.parse_args()), {}
    for subjects in (500, 5000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows[subjects] = pool.submit(measure, subjects, settings).result()
    print(pd.DataFrame(rows).T.rename_axis("subjects").round(3).to_string())
    print(f"Ten times the subjects: {rows[5000]['seconds'] / rows[500]['seconds']:.1f} × the time.")
    if rows[5000]["peak GB"] >= 4:
        sys.exit("The peak memory is not under 4 GB.")


if __name__ == "__main__":
    main()
