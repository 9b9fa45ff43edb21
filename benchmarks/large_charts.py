"""What many rows, sites, weights and visits cost, in CPU time on one core and in peak memory.

    python benchmarks/large_charts.py

Each size runs in a process of its own, on simulated data, and checks its answer against the truth.
The two sizes take turns, as a machine's speed drifts, and the medians of the rounds are given.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import signal, stats
from threadpoolctl import threadpool_limits

import bayes_srgca as sg

AUTO = "s(t, 'free', df='auto')"
RANGE = 5.0
ROUNDS = 5


def table(rows: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 18, rows)
    return {"t": t, "y": (10 + 8 * np.sqrt(t + 0.3)) * rng.gamma(40, size=rows) / 40}


def model(data: dict[str, np.ndarray], **options: str) -> sg.GrowthModel:
    formula = "y ~ s(t, 'increasing', df='auto')"
    return sg.GrowthModel(formula, data, AUTO, family="flexible", skew=AUTO, tails=AUTO, **options)


def chart(rows: int, sites: int = 0) -> None:
    """Approximate the posterior of a flexible chart with four estimated curves."""
    data, options = table(rows), {"site": "site"} if sites else {}
    if sites:
        data["site"], rng = np.arange(rows) % sites, np.random.default_rng(1)
        median = 10 + 8 * np.sqrt(data["t"] + 0.3)
        z = stats.norm.ppf(stats.gamma.cdf(40 * data["y"] / median, 40))
        shift, scale = rng.normal(0, [[0.4], [0.1]], (2, sites))[:, data["site"]]
        data["y"] = median * stats.gamma.ppf(stats.norm.cdf(shift + np.exp(scale) * z), 40) / 40
        data["y"] = data["y"].clip(max=4 * median)
    found = model(data, **options).approximate(seed=1).quantiles({"t": [9.0]})
    truth = (10 + 8 * np.sqrt(9.3)) * stats.gamma.ppf(found["prob"], 40) / 40
    assert (np.abs(found["estimate"] - truth) < 0.002 * truth + 5 * found["se"]).all()


def estimate(rows: int, clusters: int = 0) -> None:
    """Fit that chart by ML thirty times, with any survey design."""
    design = {"weights": "w", "cluster": "psu", "strata": "stratum"} if clusters else {}
    psu = np.arange(rows) % max(clusters, 1)
    columns = {"w": 1.0 + np.arange(rows) % 7, "psu": psu, "stratum": psu // 2}
    built = model(table(rows) | columns, **design)
    assert all(built.fit("ml").converged for _ in range(30))


def serial(subjects: int, visits: int) -> None:
    """Fit CAR(1) errors with a nugget, and score every visit given the earlier ones."""
    rng, phi = np.random.default_rng(0), np.exp(-1 / RANGE)
    noise = rng.standard_normal((subjects, visits)) * np.r_[1, [np.sqrt(1 - phi**2)] * (visits - 1)]
    errors = signal.lfilter([1], [1, -phi], noise) + 0.5 * rng.standard_normal(noise.shape)
    t = np.tile(np.arange(visits), subjects)
    data = pd.DataFrame({"id": np.arange(subjects).repeat(visits), "t": t})
    data["y"] = 50 + 0.1 * t + errors.ravel()
    fit = sg.GrowthModel("y ~ t", data, correlation="car1(t | id, nugget=True)").fit()
    z = fit.zscores(data, data, progress=False)["z"]
    assert fit.converged and abs(z.corr(z.shift())) < 5 / np.sqrt(len(z))


#: A piece of work at two sizes, and the most that the second may take over the first.
CASES = [
    (chart, (100_000,), (1_000_000,), 12),
    (chart, (100_000,), (100_000, 200), 5),
    (estimate, (15_000,), (15_000, 150), 1.5),
    (serial, (1, 2000), (1, 20_000), 13),
    (serial, (10_000, 5), (100_000, 5), 13),
]


def measure(work: Callable[..., None], size: tuple[int, ...]) -> tuple[float, float]:
    """Return the seconds, and the peak memory in GB."""
    with threadpool_limits(1):
        work(*((200, 8) if work is serial else (1000,)))  # loads the compiled code
        start = time.process_time()
        work(*size)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    return time.process_time() - start, peak


def main() -> None:
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for work, *sizes, limit in CASES:
            runs = [[pool.apply(measure, (work, size)) for size in sizes] for _ in range(ROUNDS)]
            (base, seconds), (_, peak) = np.transpose(runs)
            ratios = np.percentile(seconds / base, [50, 0, 100])
            rows.append((work.__name__, *sizes, np.median(seconds), *ratios, limit, peak.max()))
    names = ["work", "first", "second", "seconds", "ratio", "least", "most", "limit", "peak GB"]
    found = pd.DataFrame(rows, columns=names)
    print(found.round(2).to_string(index=False))
    if (found["ratio"] > found["limit"]).any() or found["peak GB"].max() > 1.5:
        sys.exit("A ratio is past its limit, or a run takes over 1.5 GB.")


if __name__ == "__main__":
    main()
