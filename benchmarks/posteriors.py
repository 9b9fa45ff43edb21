"""Whether the default sample() converges on ordinary tables, and how near approximate() comes.

    python benchmarks/posteriors.py FOLDER DIR [--rounds 4]

FOLDER holds the public tables. Each round takes a new subset of each, and a new seed. Every run is
kept in DIR, so the study resumes, and the table covers all that DIR holds. Times are CPU seconds.
"""

import argparse
import contextlib
import io
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_srgca as sg
from bayes_srgca.errors import recording

LIVER = {"x": "Age", "by": "Sex"}
VISITS = {"by": "grp", "subject": "id"}
#: A file, its rows or else subjects, and the arguments of auto_model.
TABLES: dict[str, tuple[str, int, dict[str, Any]]] = {
    **{y: ("liver", 456, {"y": y, **LIVER}) for y in ("ALB", "ALT", "AST", "BIL", "CREA", "GGT")},
    "abdom": ("abdom", 100, {"shape": "increasing"}),
    "GAG": ("GAGurine", 314, {"shape": "decreasing"}),
    "BMI, 50": ("dbbmi", 50, {}),
    "BMI, 500": ("dbbmi", 500, {}),
    "head": ("dbhead", 150, {"shape": "increasing concave"}),
    "testosterone": ("testosterone", 300, {}),
    "weight": ("weight", 200, {"shape": "increasing"}),
    "FEV1": ("fev1", 100, {}),
    "FEV1 by height": ("fev1_male", 150, {"covariates": ["height"]}),
    "ventricle": ("ventricle", 80, {}),
    "vocabulary": ("ppvt", 250, {}),
    "CRP": ("crp", 200, {"censored": "censored"}),
    "words": ("words", 120, {"bounds": (0, 680), "step": 1}),
    "thickness": ("sites_lh_thickness", 300, {"x": "age", "site": "site"}),
    "pulse": ("nhanes_measures", 150, {"y": "Pulse", "x": "Age", "by": "Gender"}),
    "pigs": ("growth_dietox", 24, VISITS),
    "trees": ("growth_sitka", 40, VISITS),
    "Oxford boys": ("growth_oxboys", 26, {"subject": "id", "shape": "increasing"}),
    "soybean": ("growth_soybean", 24, VISITS),
}


def model_of(folder: Path, name: str, seed: int) -> sg.GrowthModel:
    file, size, arguments = TABLES[name]
    rows, rng = pd.read_csv(folder / f"{file}.csv"), np.random.default_rng(seed)
    rows = rows[rows["Category"] == "reference"] if file == "liver" else rows
    units = rows["id"] if "subject" in arguments else rows.index.to_series()
    rows = rows[units.isin(rng.choice(units.unique(), size, replace=False))]
    with contextlib.redirect_stdout(io.StringIO()):
        return sg.auto_model(rows, **{"y": "y", "x": "x"} | arguments)


def timed(work: Callable[..., sg.Posterior], **options: Any) -> tuple[sg.Posterior, float]:
    start = time.process_time()
    return work(**options), time.process_time() - start


def one_run(model: sg.GrowthModel, seed: int) -> dict[str, Any]:
    exact, slow = timed(model.sample, seed=seed, cores=1, progress=False)
    quick, fast = timed(model.approximate, seed=seed + 1000)
    # Of the default grid, about 20 rows from its first to its last.
    grid = exact.mean().drop(columns=["estimate", "se", "lower", "upper"])
    grid = grid.iloc[np.linspace(0, len(grid) - 1, 20).astype(int)]
    ends = [each.quantiles(grid, [0.03, 0.97])[["lower", "upper"]] for each in (exact, quick)]
    gaps = (ends[1] - ends[0]).abs().div(ends[0]["upper"] - ends[0]["lower"], axis=0)
    found = {"converged": exact.converged, "near": (gaps.fillna(0) <= 0.25).to_numpy().mean()}
    found |= {"corrected": quick.converged, "sample": slow, "approximate": fast}
    return found | exact.diagnostics


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("--rounds", type=int, default=4)
    given = parser.parse_args()
    given.results.mkdir(parents=True, exist_ok=True)
    with recording(quiet=True):
        for seed in range(given.rounds):
            for name in TABLES:
                if not (file := given.results / f"{name} {seed}.json").exists():
                    model = model_of(given.folder, name, seed)
                    model.sample(4, 10, 1, seed, progress=False)  # loads the kernels
                    file.write_text(json.dumps({"table": name, **one_run(model, seed)}))
    runs = pd.DataFrame(json.loads(each.read_text()) for each in given.results.glob("*.json"))
    runs["ratio"] = runs["approximate"] / runs["sample"]
    print(runs.groupby("table").mean().round(3).to_string())
    print(f"\n{(~runs['converged']).sum()} of {len(runs)} runs of sample() did not converge.")
    print(f"{runs['near'].mean():.1%} of approximate()'s ends are within a quarter of the band.")
    print(f"It warned in {(~runs['corrected']).sum()} runs. Its time over that of sample():")
    print(runs["ratio"].describe().round(2).to_string())


if __name__ == "__main__":
    main()
