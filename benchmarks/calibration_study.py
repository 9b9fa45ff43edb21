"""The posterior's part of the simulation study: the nine settings with n = 100, and four checks.

    python benchmarks/calibration_study.py FILE.sqlite [SEED]

It resumes from FILE. IRLS runs on the same data sets, without a bootstrap, for its RMSE.
"""

import sys
from pathlib import Path

import pandas as pd

import bayes_srgca as sg

MODELS = Path(__file__).parents[1] / "models"


def main(out: str, seed: int) -> None:
    independent = sorted(MODELS.glob("study/independent_*_n100.toml"))
    clustered = sorted(set(MODELS.glob("study/*_n100.toml")) - set(independent))
    for settings, chains in [(independent, 2), (clustered, 1), (MODELS / "study_checks", 1)]:
        table = sg.study.run(
            settings,
            out,
            datasets=200,
            methods=["irls", "posterior"],
            refits=0,
            draws=1000,
            tune=200,
            chains=chains,
            seed=seed,
            n_jobs=1,
        )
    print(overview(table).round(1).to_string())


def overview(table: pd.DataFrame) -> pd.DataFrame:
    """Return the posterior's coverage, and its RMSE as a share of IRLS's, in percent."""
    measures = ["coverage", "rmse"]
    wide = 100 * table.pivot(index="setting", columns=["method", "quantity"], values=measures)
    beta, rmse = ["Intercept", "x1", "x2"], wide["rmse"].astype(float)
    parts = {
        "coverage": wide["coverage"]["posterior"][[*beta, "quantile 0.05", "quantile 0.95"]],
        "RMSE": 100 * rmse["posterior"][beta] / rmse["irls"][beta],
    }
    return pd.concat(parts, axis=1).astype(float)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 1)
