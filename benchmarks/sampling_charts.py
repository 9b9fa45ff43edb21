"""Convergence and time of sample(), with its defaults, on auto_model's chart of a table.

    python benchmarks/sampling_charts.py FILE.csv Y X [--shape free] [--by B] [--subject S]

The time is taken after a short run has loaded the kernels.
"""

import argparse
import sys
import time

import bayes_srgca as sg
from bayes_srgca.errors import recording


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("file", "y", "x", "--by", "--subject"):
        parser.add_argument(name)
    parser.add_argument("--shape", default="free")
    given = vars(parser.parse_args())
    model = sg.auto_model(sg.read_table(given.pop("file")), **given)
    with recording(quiet=True):  # a chain this short warns
        model.sample(draws=10, tune=10, chains=1, seed=1)
    start, cpu = time.perf_counter(), time.process_time()
    posterior = model.sample(seed=1)
    print(f"{time.perf_counter() - start:.1f} s, {time.process_time() - cpu:.1f} CPU s")
    print(posterior.diagnostics)
    if not posterior.converged:
        sys.exit("The chains did not converge.")


if __name__ == "__main__":
    main()
