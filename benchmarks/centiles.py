"""auto_model against gamlss's BCT on rows that neither has seen, in CPU time on one core.

    python benchmarks/centiles.py abdom.csv:increasing GAGurine.csv:decreasing dbbmi.csv ...

Each file has the columns x, y and fold; a shape may follow a colon. docs/benchmarks.md names the
tables. With --sample, the posterior of each whole table is timed too, on two cores.
Needs R with gamlss.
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

import numpy as np
import pandas as pd
from scipy.stats import norm
from threadpoolctl import threadpool_limits

import bayes_srgca as sg

HERE = Path(__file__).parent


def auto(rows: pd.DataFrame, shape: str) -> sg.GrowthModel:
    with contextlib.redirect_stdout(io.StringIO()):
        return sg.auto_model(rows, "y", "x", shape=shape)


def log_density(fit: sg.Estimate, rows: pd.DataFrame) -> np.ndarray:
    """Differentiate the scores, so that only the public tables are judged."""
    step = 1e-6 * rows["y"].abs().clip(lower=1e-3 * rows["y"].std())
    low, high = (fit.zscores(rows.assign(y=rows["y"] + side * step))["z"] for side in (-1, 1))
    return norm.logpdf((low + high) / 2) + np.log((high - low) / (2 * step))


def ours(rows: pd.DataFrame, shape: str) -> pd.DataFrame:
    found = pd.DataFrame(np.nan, rows.index, ["density", "seconds"])
    for fold, held in rows.groupby("fold"):
        start = time.process_time()
        fit = auto(rows[rows["fold"] != fold], shape).fit("ml")
        found.loc[held.index, "seconds"] = time.process_time() - start
        assert fit.converged
        found.loc[held.index, "density"] = log_density(fit, held)
    return found


def theirs(rows: pd.DataFrame) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        data, results = Path(folder, "data.csv"), Path(folder, "results.csv")
        rows[["x", "y", "fold"]].to_csv(data, index=False)
        subprocess.run(["Rscript", HERE / "centiles.R", data, results], check=True)
        return pd.read_csv(results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", metavar="FILE[:SHAPE]")
    parser.add_argument("--sample", action="store_true")
    arguments = parser.parse_args()
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R, with gamlss.")
    warnings.filterwarnings("ignore", ".* is beyond the fitted range", sg.DataWarning)
    results, gains = {}, []
    for table in arguments.tables:
        path, _, shape = table.partition(":")
        rows, shape = pd.read_csv(path), shape or "free"
        peer = theirs(rows)
        with threadpool_limits(1):
            auto(rows[:300], shape).fit("ml")  # loads the compiled code
            own = ours(rows, shape)
        gains.append(1000 * (own["density"] - peer["density"]))
        seconds = own["seconds"].mean(), peer["seconds"].mean()
        result = {"rows": len(rows), "gain": gains[-1].mean(), "se": gains[-1].sem()}
        result |= {"ours s": seconds[0], "gamlss s": seconds[1], "ratio": seconds[0] / seconds[1]}
        if arguments.sample:
            model, start = auto(rows, shape), time.perf_counter()
            posterior = model.sample(seed=1, cores=2, progress=False)
            result["sample s"] = time.perf_counter() - start
            result |= {"over gamlss": result["sample s"] / seconds[1], **posterior.diagnostics}
        results[Path(path).stem] = result
    table, overall = pd.DataFrame(results).T, pd.concat(gains)
    print("gain: our held-out log density less gamlss's, in thousandths a row")
    print(table.round(3).to_string())
    print(f"All rows: {overall.mean():+.2f} ± {overall.sem():.2f}")
    if (table["gain"] < -np.maximum(2 * table["se"], 2).clip(upper=30)).any() or overall.sum() < 0:
        sys.exit("gamlss is ahead.")


if __name__ == "__main__":
    main()
