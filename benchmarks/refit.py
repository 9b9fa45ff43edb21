"""One whole bootstrap refit against one fit by lme4 or nlme, in CPU time on one core.

    python benchmarks/refit.py

The data are the paper's clustered design: 100 subjects × 5 visits, σ of the conditional mean with
df 5. A refit simulates a response and runs IRLS to convergence; lmer fits a constant σ once.
Needs R with lme4 and nlme.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayes_srgca as sg

HERE = Path(__file__).parent
SETTINGS = ("conditional_g1_n100", "conditional_g2_n100")
FORMULA = "y ~ x1 + x2 + (1 | id)"
SIGMA = "s(conditional_mean, 'increasing', df=5, degree=1)"
DATASETS, REFITS = 10, 500
MOST_SHARE = 0.1


def refit_seconds(data: pd.DataFrame) -> float:
    estimate = sg.GrowthModel(FORMULA, data, SIGMA).fit("irls")
    estimate.bootstrap(2, seed=0)  # loads the compiled code
    start = time.process_time()
    estimate.bootstrap(REFITS, seed=1, n_jobs=1, progress=False)
    return (time.process_time() - start) / REFITS


def fit_in_r(sets: list[pd.DataFrame]) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        data, results = Path(folder, "data.csv"), Path(folder, "results.csv")
        pd.concat(sets, keys=range(len(sets)), names=["dataset", "row"]).to_csv(data)
        subprocess.run(["Rscript", HERE / "refit.R", data, results], check=True)
        return pd.read_csv(results)


def main() -> None:
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R, with lme4 and nlme.")
    rows = {}
    for name in SETTINGS:
        file = HERE.parent / "models" / "study" / f"{name}.toml"
        sets = [sg.study.simulate(file, dataset) for dataset in range(DATASETS)]
        theirs = fit_in_r(sets)
        constant = [sg.GrowthModel(FORMULA, data).fit("irls").loglik for data in sets]
        np.testing.assert_allclose(constant, theirs["loglik"], rtol=0, atol=1e-5)
        with threadpool_limits(1):
            ours = np.mean([refit_seconds(data) for data in sets])
        lmer, nlme = theirs["lmer"].mean(), theirs["nlme"].mean()
        rows[name] = {"refit ms": 1e3 * ours, "lmer ms": 1e3 * lmer, "nlme ms": 1e3 * nlme}
        rows[name] |= {"lmer / refit": lmer / ours, "nlme / refit": nlme / ours}
    table = pd.DataFrame(rows).T
    print(f"Means over {DATASETS} data sets; constant-σ log-likelihoods match lmer's to 1e-5.")
    print(table.round(2).to_string())
    if (table["lmer / refit"] < 1 / MOST_SHARE).any():
        sys.exit("A refit takes more than a tenth of lmer's time.")


if __name__ == "__main__":
    main()
