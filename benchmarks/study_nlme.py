"""The paper's third method, nlme's lme with varPower, on the data sets of the clustered settings.

    python benchmarks/study_nlme.py DATASETS OUT.csv

Writes a table like that of sg.study.summarize. Needs R with nlme.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_srgca.study.methods import CRITICAL_Z, MethodResult
from bayes_srgca.study.setting import Setting, read_settings
from bayes_srgca.study.summary import performance

HERE = Path(__file__).parent
SEED = 1


def study(setting: Setting, datasets: int) -> pd.DataFrame:
    sets = {dataset: setting.simulate(SEED, dataset) for dataset in range(datasets)}
    with tempfile.TemporaryDirectory() as folder:
        data, results = Path(folder, "data.csv"), Path(folder, "results.csv")
        pd.concat(sets, names=["dataset", "row"]).to_csv(data)
        subprocess.run(["Rscript", HERE / "study_nlme.R", data, results], check=True)
        fits = pd.read_csv(results).to_numpy(float).reshape(datasets, 2, 4)
    outcomes = [
        MethodResult(np.c_[estimate, se, estimate - CRITICAL_Z * se, estimate + CRITICAL_Z * se])
        if np.isfinite(estimate).all()
        else MethodResult(np.empty((0, 4)), "lme stopped with an error")
        for estimate, se in fits
    ]
    targets = {
        "quantity": ["Intercept", "x1", "x2", "sd(Intercept|id)"],
        "truth": [1, 1, 1, setting.truth.random_sd["Intercept"]],
    }
    return performance(pd.DataFrame(targets), outcomes, points=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", type=int)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R, with nlme.")
    tables = {
        (name, "nlme"): study(setting, arguments.datasets)
        for name, setting in read_settings(HERE.parent / "models" / "study").items()
        if setting.subject
    }
    table = pd.concat(tables, names=["setting", "method", "row"]).droplevel("row")
    table.to_csv(arguments.out, float_format="%.4g")


if __name__ == "__main__":
    main()
