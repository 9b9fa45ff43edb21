"""Simulated growth experiments: false alarms, power, and the coverage of traits.

    python benchmarks/trials.py STORE [RUNS]

Two arms are weighed weekly from week 0 to 9. Each setting gets RUNS trials, of which every third
has an effect. STORE is a folder; a run that is stopped goes on from it. If Rscript is on the path,
nlme's lme is fitted to the same trials.
"""

import json
import shutil
import subprocess
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import ttest_ind

import bayes_srgca as sg

SIZES, DESIGNS = (6, 12, 30), ("complete", "dropout", "litters")
WEEKS, LITTER, TARGET, SOLD = np.arange(10.0), 3, 60.0, 95.0
CURVE = "s(week, 'free', df='auto')"


def median(week: np.ndarray, effect: float) -> np.ndarray:
    """A logistic curve. The treatment adds up to 12%, mostly between weeks 3 and 7."""
    return (10 + 100 / (1 + np.exp((4.5 - week) / 1.4))) * (
        1 + 0.12 * effect / (1 + np.exp(5 - week))
    )


def true_traits(effect: float) -> np.ndarray:
    week = np.linspace(0, 9, 9001)
    y = median(week, effect)
    rate = np.gradient(y, week)
    relative, reached = np.log(y[-1] / y[0]) / 9, np.interp(TARGET, y, week)
    peak = rate.max(), week[rate.argmax()]
    return np.array([y[-1] - y[0], np.trapezoid(y, week), relative, *peak, reached])


def simulate(rng: np.random.Generator, size: int, design: str, effect: int) -> pd.DataFrame:
    """Each animal has a size, a rate and a random walk of its own, on the log scale.

    With dropout, it is sold after its first weight over 95. With litters, whole litters of three
    go to an arm, and share half of the variance of size and rate.
    """
    animal = np.arange(2 * size)
    own = rng.normal(size=(2 * size, 2))
    if design == "litters":
        own = (own + rng.normal(size=own.shape)[animal // LITTER]) / np.sqrt(2)
    walk, error = rng.normal(0, 0.02, (2, 2 * size, len(WEEKS)))
    logs = 0.08 * own[:, :1] + 0.008 * own[:, 1:] * WEEKS + walk.cumsum(axis=1) + error
    y = median(WEEKS, effect * (animal[:, None] >= size)) * np.exp(logs)
    over = (y > SOLD) & (design == "dropout")
    at, week = np.nonzero(over.cumsum(axis=1) == over)
    columns = {"animal": at, "litter": at // LITTER, "arm": at // size, "week": WEEKS[week]}
    return pd.DataFrame(columns | {"y": y[at, week]})


def analyse(rows: pd.DataFrame, design: str, effect: int, seed: int) -> dict[str, float]:
    model = sg.GrowthModel(
        f"log(y) ~ C(arm) * {CURVE}" + " + (week | litter)" * (design == "litters"),
        rows,
        sigma=CURVE,
        correlation="car1(week | animal, nugget=True)",
    )
    fit = model.approximate(1000, seed)
    band = fit.contrast("arm", {"week": np.linspace(0, 9, 37)}, simultaneous=True)
    found = {"band": ((band["lower"] > 0) | (band["upper"] < 0)).any()}
    last = (
        rows[rows["week"] == WEEKS[-1]]
        .groupby(["arm", "litter" if design == "litters" else "animal"])["y"]
        .mean()
    )
    arms = [np.log(last[last.index.get_level_values("arm") == arm]) for arm in (0, 1)]
    found["t-test"] = ttest_ind(*arms).pvalue < 0.05
    control, treated = true_traits(0), true_traits(effect)
    for name, table, truth in [
        ("group", fit.traits((0, 9), TARGET), np.append(control, treated)),
        ("contrast", fit.traits((0, 9), TARGET, "arm"), treated - control),
    ]:
        covered = (table["lower"] <= truth) & (truth <= table["upper"])
        found |= covered.groupby(table["trait"], sort=False).mean().add_prefix(f"{name} ").to_dict()
    return {name: float(value) for name, value in found.items()}


def main(store: Path, runs: int) -> None:
    warnings.simplefilter("ignore")
    store.mkdir(exist_ok=True)
    for run, size, design in product(range(runs), SIZES, DESIGNS):
        path, effect = store / f"{design}_{size}_{run}.json", int(run % 3 == 2)
        if not path.exists():
            rng = np.random.default_rng([run, size, DESIGNS.index(design)])
            rows = simulate(rng, size, design, effect)
            rows.to_csv(path.with_suffix(".csv"), index=False)
            setting = {"design": design, "size": size, "effect": effect}
            path.write_text(json.dumps(setting | analyse(rows, design, effect, run)))
    found = pd.DataFrame({p: json.loads(p.read_text()) for p in store.glob("*.json")}).T
    if shutil.which("Rscript"):
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), store], check=True)
        found["lme"] = [float(p.with_suffix(".lme").read_text()) for p in found.index]
    report(found.infer_objects())


def report(found: pd.DataFrame) -> None:
    tests = [name for name in ("band", "t-test", "lme") if name in found]
    for effect, trials in found.groupby("effect"):
        print(f"\n{'Power' if effect else 'False alarms'}, in percent of {len(trials)} trials")
        by_setting = trials.groupby(["design", "size"])[tests].mean()
        print((100 * by_setting).round(1), (100 * trials[tests].mean()).round(1), sep="\n")
    covered = found.filter(regex="^(group|contrast) ")
    parts = [covered.groupby(found[name]).mean() for name in ("design", "size", "effect")]
    print(f"\nCoverage of 95% intervals, in percent of {len(found)} trials")
    print((100 * pd.concat(parts).T.assign(all=covered.mean())).round(1).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 120)
