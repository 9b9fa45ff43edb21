"""The shapes with a turn against the weaker shapes, on simulated tables.

    python benchmarks/turns.py STORE [RUNS]

Each truth gets RUNS tables of 150 independent rows. STORE is a folder; a run that is stopped goes
on from it.
"""

import json
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_srgca as sg

ROWS, NOISE, GRID = 150, 0.5, np.linspace(0.25, 9.75, 96)
#: Each truth, its shape and the weaker one. The lactation curve is Wood's, over ten months.
TRUTHS = {
    "logistic": (lambda t: 10 / (1 + np.exp(5 - t)), "sigmoid", "increasing"),
    "gompertz": (lambda t: 10 * np.exp(-np.exp(0.7 * (3 - t))), "sigmoid", "increasing"),
    "lactation": (lambda t: 5 * (t + 0.2) ** 0.25 * np.exp(-0.12 * t), "unimodal", "free"),
}


def analyse(truth: str, run: int) -> list[dict]:
    """Fit one table with both shapes, by ML and by the posterior."""
    (curve, *shapes), found = TRUTHS[truth], []
    rng = np.random.default_rng([run, list(TRUTHS).index(truth)])
    t, fine = rng.uniform(0, 10, ROWS), np.linspace(0, 10, 10_001)
    rows = pd.DataFrame({"t": t, "y": curve(t) + rng.normal(0, NOISE, ROWS)})
    peak = fine[np.gradient(curve(fine)).argmax()]
    for shape in shapes:
        model = sg.GrowthModel(f"y ~ s(t, {shape!r}, df='auto')", rows)
        for method, fit in ("ml", model.fit("ml")), ("posterior", model.approximate(1000, run)):
            median = fit.quantiles({"t": GRID}, [0.5])
            error = median["estimate"].to_numpy() - curve(GRID)
            row = {"curve": np.mean(error**2), "rate": np.mean(np.gradient(error, GRID) ** 2)}
            if method == "posterior":
                row["band"] = np.mean(
                    (median["lower"] <= curve(GRID)) & (curve(GRID) <= median["upper"])
                )
                row["doubted"] = float(bool(fit.warnings))
            if method == "posterior" and "sigmoid" in shapes:
                age = fit.traits().set_index("trait").loc["peak_age"]
                row["peak_age"] = float(age["lower"] <= peak <= age["upper"])
                row["peak_width"] = age["upper"] - age["lower"]
            found.append({"truth": truth, "method": method, "shape": shape, "run": run} | row)
    return found


def main(store: Path, runs: int) -> None:
    warnings.simplefilter("ignore")
    store.mkdir(exist_ok=True)
    for run, truth in product(range(runs), TRUTHS):
        if not (path := store / f"{truth}_{run}.json").exists():
            path.write_text(json.dumps(analyse(truth, run)))
    found = pd.DataFrame([row for p in store.glob("*.json") for row in json.loads(p.read_text())])
    means = found.drop(columns="run").groupby(["truth", "method", "shape"]).mean()
    means[["curve", "rate"]] **= 0.5
    print(f"{found['run'].nunique()} runs: RMSEs, and the coverage and width of 95% intervals")
    print(means.round(3).to_string(), "\nThe RMSE over the weaker shape's, with its SE", sep="\n")
    for (truth, method), rows in found.groupby(["truth", "method"]):
        for name in "curve", "rate":
            own, weaker = (
                rows.pivot(index="run", columns="shape", values=name)[s] for s in TRUTHS[truth][1:]
            )
            ratio = np.sqrt(own.mean() / weaker.mean())
            se = ratio / 2 * (own / own.mean() - weaker / weaker.mean()).sem()
            print(f"{truth:10}{method:10}{name:6}{ratio:.3f} ± {se:.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 100)
