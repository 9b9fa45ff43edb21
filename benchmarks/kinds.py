"""The CPU time of each kind of model, over that in another checkout.

    python benchmarks/kinds.py CHECKOUT [--rounds 2]

The kinds and their simulated rows are those of tests/engines/test_snapshots.py. The two checkouts
take turns, each in a process of its own, and the least time of the rounds counts. Their medians
must agree before times are compared.
"""

import argparse
import os
import pickle
import runpy
import subprocess
import sys
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import bayes_srgca as sg

ROOT, LIMIT = Path(__file__).parents[1], 1.25
SAMPLED = ("column", "conditional", "flexible", "process")


def measure() -> None:
    """Read the kinds and the rows, and write the times of the checkout that was imported."""
    warnings.simplefilter("ignore")
    (kinds, rows), found = pickle.load(sys.stdin.buffer), {}
    for kind, (formula, arguments) in kinds.items():
        model = partial(sg.GrowthModel, formula, rows, **arguments)
        fit = model().fit("ml")
        work = {
            "fit": lambda model=model: model().fit("ml"),
            "bootstrap": partial(fit.bootstrap, 5, seed=1, progress=False),
            "scores": partial(fit.zscores, pd.concat([rows] * 20)),
        }
        fit.zscores(rows)  # the first call of each loads its kernels
        if kind in SAMPLED:
            model().sample(4, 10, 1, 1, progress=False)
            work["sample"] = partial(model().sample, seed=1, cores=1, progress=False)
        for name, call in work.items():
            repeats = 1 if name == "sample" else 5  # the others take milliseconds
            found[kind, name] = min(timeit.repeat(call, "", time.process_time, repeats, number=1))
        found[kind, "median"] = fit.quantiles({"t": [2.0], "sex": 0}, [0.5])["estimate"].item()
    pickle.dump(found, sys.stdout.buffer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--rounds", type=int, default=2)
    given, cases = parser.parse_args(), runpy.run_path(f"{ROOT}/tests/engines/test_snapshots.py")
    task = pickle.dumps((cases["KINDS"], cases["simulated"]()))

    def measured(checkout: Path) -> pd.Series:
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        output = subprocess.check_output([sys.executable, __file__], input=task, env=environment)
        return pd.Series(pickle.loads(output))

    rounds = [(measured(ROOT), measured(given.checkout)) for _ in range(given.rounds)]
    ours, theirs = (pd.concat(side, axis=1).min(axis=1) for side in zip(*rounds, strict=True))
    ratios = (ours / theirs).unstack()
    if ((ratios.pop("median") - 1).abs() > 0.01).any():
        sys.exit("The medians of the two checkouts differ by over 1%.")
    print(ours.unstack()[ratios.columns].round(3), ratios.round(2), sep="\n\n")
    if (ratios > LIMIT).any(axis=None):
        sys.exit(f"A ratio is over {LIMIT}.")


if __name__ == "__main__":
    main() if sys.argv[1:] else measure()
