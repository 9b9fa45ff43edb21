"""How the learnt chart and the correlation scale, in CPU time on one core and in peak memory.

    python benchmarks/large_charts.py

Each size runs in a process of its own, on simulated data, and checks its answer against the truth.
"""

import multiprocessing
import resource
import sys
import time

import numpy as np
import pandas as pd
from scipy import signal, stats
from threadpoolctl import threadpool_limits

import bayes_srgca as sg

AUTO = "s(t, 'free', df='auto')"
RANGE = 5.0


def chart(rows: int) -> None:
    """Approximate the posterior of a flexible chart with four learnt curves."""
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 18, rows)
    data = {"t": t, "y": (10 + 8 * np.sqrt(t + 0.3)) * rng.gamma(40, size=rows) / 40}
    formula = "y ~ s(t, 'increasing', df='auto')"
    model = sg.GrowthModel(formula, data, AUTO, family="flexible", skew=AUTO, tails=AUTO)
    found = model.approximate(seed=1).quantiles({"t": [9.0]})
    truth = (10 + 8 * np.sqrt(9.3)) * stats.gamma.ppf(found["prob"], 40) / 40
    assert (np.abs(found["estimate"] - truth) < 0.002 * truth + 5 * found["se"]).all()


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


def measure(name: str, size: tuple[int, ...]) -> dict[str, object]:
    work = {"chart": chart, "serial": serial}[name]
    with threadpool_limits(1):
        work(*{"chart": (1000,), "serial": (200, 8)}[name])  # loads the compiled code
        start = time.process_time()
        work(*size)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"case": name, "size": size, "seconds": time.process_time() - start, "peak GB": peak}


def main() -> None:
    cases = [("chart", (100_000,)), ("chart", (1_000_000,))]
    cases += [("serial", size) for size in ((1, 2000), (1, 20_000), (10_000, 5), (100_000, 5))]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        table = pd.DataFrame(pool.starmap(measure, cases, chunksize=1))
    table["over a tenth"] = (table["seconds"] / table["seconds"].shift())[1::2]
    print(table.round(2).to_string(index=False))
    if table["over a tenth"].max() > 13 or table["peak GB"].max() > 2:
        sys.exit("The cost is not linear in the rows, or takes over 2 GB.")


if __name__ == "__main__":
    main()
