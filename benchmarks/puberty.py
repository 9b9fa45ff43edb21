"""Held-out boys of 10 to 13 outside the 3rd and 97th centiles of testosterone, where 6% should be.

    python benchmarks/puberty.py testosterone_small.csv [--splits 20]

The file has sex, x, y, and a role of "train" or "test". About 50 such boys are fitted, and one
sample of so few can mislead any method. So the roles are also dealt anew, at random. The standard
error of the mean over those splits takes the file as given.
"""

import argparse
import contextlib
import io
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayes_srgca as sg
from bayes_srgca.errors import recording


def outside(rows: pd.DataFrame, fitted: np.ndarray) -> dict[str, float]:
    """Return the percentage of the fitted and the held-out boys outside, under each method."""
    with contextlib.redirect_stdout(io.StringIO()), recording(quiet=True):
        model = sg.auto_model(rows[fitted], "y", "x", by="sex")
        boys, found = ((rows["sex"] == "male") & rows["x"].between(10, 13)).to_numpy(), {}
        for name, fit in {"ML": model.fit(), "approximate": model.approximate(seed=1)}.items():
            beyond = fit.zscores(rows[boys])["z"].abs().to_numpy() > norm.ppf(0.97)
            found[f"{name}, fitted"] = 100 * beyond[fitted[boys]].mean()
            found[f"{name}, held out"] = 100 * beyond[~fitted[boys]].mean()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--splits", type=int, default=20)
    given = parser.parse_args()
    rows = pd.read_csv(given.file)
    fitted = (rows["role"] == "train").to_numpy()
    table = {"the file's split": outside(rows, fitted)}
    dealt = (np.random.default_rng(seed).permutation(fitted) for seed in range(given.splits))
    others = pd.DataFrame(outside(rows, each) for each in dealt)
    table |= others.agg(["mean", "sem", "min", "max"]).T.to_dict()
    print(pd.DataFrame(table).T.round(1).to_string())


if __name__ == "__main__":
    main()
