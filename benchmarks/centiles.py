"""auto_model against gamlss's BCT on rows that neither has seen.

    python benchmarks/centiles.py FOLDER
    python benchmarks/centiles.py --refit abdom.csv:increasing dbbmi.csv ...

A folder holds the nine tables that docs/benchmarks.md names. Each file has the columns x, y and
fold, and a shape may follow a colon. gamlss's held-out log densities are read from the column BCTo.
With --refit, or without that column, R fits them anew, and CPU times on one core are compared too.
"""

import argparse
import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_srgca as sg

HERE = Path(__file__).parent
TABLES = ["abdom:increasing", "GAGurine:decreasing", "dbbmi", "dbhead:increasing", "testosterone"]
TABLES += ["weight", "fev1", "ventricle", "ppvt"]


def auto(rows: pd.DataFrame, x: str = "x", y: str = "y", **arguments: Any) -> sg.GrowthModel:
    with contextlib.redirect_stdout(io.StringIO()):
        return sg.auto_model(rows, y, x, **arguments)


def held_out(rows: pd.DataFrame, **arguments: Any) -> pd.DataFrame:
    """Return each row's log density under the other folds' estimate and approximate posterior."""
    found = pd.DataFrame(np.nan, rows.index, ["estimate", "posterior", "seconds"])
    for fold, held in rows.groupby("fold"):
        start = time.process_time()
        model = auto(rows[rows["fold"] != fold], **arguments)
        fit = model.fit("ml")
        found.loc[held.index, "seconds"] = time.process_time() - start
        assert fit.converged
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(beyond the fitted|never seen)", sg.DataWarning)
            found.loc[held.index, "estimate"] = fit.log_density(held)
            found.loc[held.index, "posterior"] = model.approximate(seed=1).log_density(held)
    return found


def gamlss(rows: pd.DataFrame) -> pd.DataFrame:
    if not shutil.which("Rscript"):
        sys.exit("Refitting needs R, with gamlss.")
    with tempfile.TemporaryDirectory() as folder:
        data, results = Path(folder, "data.csv"), Path(folder, "results.csv")
        rows[["x", "y", "fold"]].to_csv(data, index=False)
        subprocess.run(["Rscript", HERE / "centiles.R", data, results], check=True)
        return pd.read_csv(results)


def summary(gains: pd.DataFrame) -> dict[str, float]:
    found = {"rows": len(gains)}
    for name in ("estimate", "posterior"):
        found |= {name: gains[name].mean(), f"{name} se": gains[name].sem()}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", metavar="FOLDER | FILE[:SHAPE]")
    parser.add_argument("--refit", action="store_true")
    arguments = parser.parse_args()
    tables = [each.partition(":")[::2] for each in arguments.tables]
    if (folder := Path(arguments.tables[0])).is_dir():
        tables = [(f"{folder / n}.csv", s) for n, _, s in (each.partition(":") for each in TABLES)]
    auto(pd.read_csv(tables[0][0])[:300]).fit("ml")  # loads the compiled code
    results, gains = {}, []
    for path, shape in tables:
        rows = pd.read_csv(path)
        ours, times = held_out(rows, shape=shape or "free"), {}
        if arguments.refit or "BCTo" not in rows:
            peer = gamlss(rows)
            rows["BCTo"], theirs = peer["density"], peer["seconds"].mean()
            times = {"gamlss s": theirs, "time ratio": ours["seconds"].mean() / theirs}
        gains.append(1000 * ours[["estimate", "posterior"]].sub(rows["BCTo"], axis=0))
        results[Path(path).stem] = summary(gains[-1]) | times
    results["all rows"] = overall = summary(pd.concat(gains))
    table = pd.DataFrame(results).T
    print("Our held-out log density less gamlss's, in thousandths a row")
    print(table.round(2).to_string())
    behind = table["estimate"] < -np.maximum(2 * table["estimate se"], 2)
    if behind.any() or overall["estimate"] < 2 * overall["estimate se"]:
        sys.exit("We are behind on a table, or not two standard errors ahead over all rows.")


if __name__ == "__main__":
    main()
