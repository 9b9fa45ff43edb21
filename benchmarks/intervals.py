"""How often the bootstrap's 95% intervals of IRLS cover, in the paper's simulated settings.

    python benchmarks/intervals.py [DATASETS]

With the default of 100 data sets a setting, this takes about six minutes of CPU.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_srgca as sg
from bayes_srgca.errors import recording
from bayes_srgca.study.setting import Setting, read_settings

SEED, REFITS = 2024, 200
KINDS = ("percentile", "normal", "conservative")
LEAST_COVERAGE = 0.9


def judge(setting: Setting, dataset: int) -> list[dict[str, object]]:
    """Return each interval's coverage and width, averaged along the setting's grid."""
    with recording(quiet=True):
        model = sg.GrowthModel(setting.formula, setting.simulate(SEED, dataset), setting.sigma)
        bootstrap = model.fit("irls").bootstrap(REFITS, dataset, progress=False)
        rows, mean = [], setting.curves["mean"]
        for kind in KINDS:
            fit = bootstrap.with_interval(kind)
            tables = {
                "σ": (fit.sigma(mean), setting.curves["sigma"]),
                "mean": (fit.mean(setting.grid), mean),
            }
            for sd in setting.truth.random_sd.values():
                tables["sd"] = fit.summary().filter(like="sd(", axis=0), sd
            for quantity, (table, truth) in tables.items():
                covered = np.mean((table["lower"] <= truth) & (truth <= table["upper"]))
                width = np.mean(table["upper"] - table["lower"])
                rows.append(
                    {"quantity": quantity, "kind": kind, "covered": covered, "width": width}
                )
    return rows


def main() -> None:
    datasets = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    settings = read_settings(Path(__file__).parents[1] / "models" / "study")
    results = pd.DataFrame(
        row | {"setting": name}
        for name, setting in settings.items()
        for dataset in range(datasets)
        for row in judge(setting, dataset)
    )
    table = results.groupby(["quantity", "kind", "setting"]).agg(
        coverage=("covered", "mean"), error=("covered", "sem"), width=("width", "mean")
    )
    table["width"] /= (
        table["width"]
        .xs("percentile", level="kind")
        .reindex(table.index.droplevel("kind"))
        .to_numpy()
    )
    groups = table.groupby(["quantity", "kind"])
    print(
        f"{datasets} data sets a setting, {REFITS} refits; widths as multiples of the percentile's"
    )
    print("Means over the settings:", groups.mean().drop(columns="error").round(3), sep="\n")
    worst = table.loc[groups["coverage"].idxmin()]
    print("The worst setting, with its Monte Carlo error:", worst.round(3).to_string(), sep="\n")
    if worst["coverage"].xs("conservative", level="kind").min() < LEAST_COVERAGE:
        sys.exit(f"The conservative interval covers under {LEAST_COVERAGE:.0%} in some setting.")


if __name__ == "__main__":
    main()
