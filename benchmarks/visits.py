"""auto_model on groups of subjects that are followed over time.

    python benchmarks/visits.py dropout [RUNS]
    python benchmarks/visits.py rates [RUNS]
    python benchmarks/visits.py plateaus [RUNS]
    python benchmarks/visits.py experiments DIR

The first three are simulations. DIR holds the tables growth_NAME.csv, whose sources are in
docs/benchmarks.md. They have y, x, id, grp and fold; the rows marked target are forecast from those
marked hist. births_boys.csv has grams by whole weeks.
"""

import contextlib
import io
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_srgca as sg

#: The RMSE of nlme 3.1-170's lme, with grp * ns(x, 3), a random slope and CAR(1).
LME = {"dietox": 6.061, "chickweight": 51.26, "sitka": 0.212, "oxboys": 1.911, "soybean": 2.892}
SIZES = (40, 100, 200)

#: Given a generator and a number of subjects, a study returns every visit's value, and which of
#: those were seen; both are (subjects, visits).
Study = Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]]


def quiet_model(rows: pd.DataFrame, by: str | None = None, shape: str = "free") -> sg.GrowthModel:
    with contextlib.redirect_stdout(io.StringIO()):
        return sg.auto_model(rows, "y", "x", by=by, subject="id", shape=shape)


def until(leaves: np.ndarray) -> np.ndarray:
    """Return the visits up to and including a subject's first in `leaves`."""
    return np.cumsum(leaves, axis=1) - leaves == 0


def tumours(rng: np.random.Generator, n: int) -> np.ndarray:
    rate = rng.normal(0.44, 0.1, (n, 1))
    return 100 * np.exp(
        rng.normal(0, 0.3, (n, 1)) + rate * np.arange(8) + rng.normal(0, 0.1, (n, 8))
    )


def weights(rng: np.random.Generator, n: int) -> np.ndarray:
    """Simulate a logistic curve, with a size, a rate and a random walk of each subject's own."""
    x = np.arange(10)
    own = rng.normal(0, 2.5, (n, 1)) + rng.normal(0, 0.6, (n, 1)) * x
    walk = rng.normal(0, 1, (n, 10)).cumsum(axis=1)
    return 15 + 90 / (1 + np.exp((5 - x) / 2.5)) + own + walk + rng.normal(0, 0.7, (n, 10))


def removed(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    y = tumours(rng, n)
    return y, until(y > 1500)


def sold(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    y = weights(rng, n)
    return y, until(y > 84)


def died(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulate a declining score; a subject dies after its first under 55."""
    x = np.arange(7)
    y = rng.normal(85, 8, (n, 1)) - rng.normal(3.5, 1.6, (n, 1)) * x - 0.25 * x**2
    y += rng.normal(0, 2.5, y.shape)
    return y, until(y < 55)


def lost(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    y = weights(rng, n)
    return y, until(rng.random(y.shape) < 0.07)


def long_table(y: np.ndarray, x: np.ndarray | None = None) -> pd.DataFrame:
    subject, visit = np.indices(y.shape)
    x = 1.0 * visit if x is None else x
    return pd.DataFrame({"id": subject.ravel(), "x": x.ravel(), "y": y.ravel()})


STUDIES: tuple[Study, ...] = (removed, sold, died, lost)


@cache
def last_values(study: Study) -> np.ndarray:
    return study(np.random.default_rng(0), 400_000)[0][:, -1]


def dropout_run(study: Study, run: int) -> pd.DataFrame:
    last, probs = last_values(study), [0.5, 0.9]
    y, seen = study(np.random.default_rng([1, STUDIES.index(study), run]), SIZES[run % len(SIZES)])
    fit = quiet_model(long_table(y)[seen.ravel()]).approximate(400, seed=run)
    table, truth = fit.quantiles({"x": y.shape[1] - 1}, probs), np.quantile(last, probs)
    table["% covered"] = 100 * ((table["lower"] < truth) & (truth < table["upper"]))
    # Tumours are log-normal, and the others normal; errors are in SDs on that scale.
    scale = np.log if study is removed else np.asarray
    table["bias"] = (scale(table["estimate"]) - scale(truth)) / scale(last).std()
    table["% left"] = 100 * (1 - seen[:, -1].mean())
    return table.assign(study=study.__name__, subjects=len(y))


def dropout(runs: int = 30) -> bool:
    """Judge the 95% bands of the last visit's median and 90th centile."""
    found = [dropout_run(study, run) for study in STUDIES for run in range(runs)]
    rows, columns = pd.concat(found), ["% covered", "bias"]
    for by in ("subjects", "study"):
        summary = rows.groupby([by, "prob"], sort=False)[columns].agg(["mean", "sem"])
        print(summary.round(2).to_string())
    print(rows.groupby("study", sort=False)["% left"].mean().round().to_string())
    means = summary.xs("mean", axis=1, level=1)
    return bool((means["% covered"] >= 90).all() and (means["bias"].abs() < 0.15).all())


def rates(runs: int = 60) -> bool:
    """Judge the 95% bands of the median's rate, at the ends, the rounds between, and midway."""
    curves = {
        "heights": (26, 0.12, lambda x: 140 + 1.3 * x + 0.03 * x**2 + 0.3 * np.sin(x / 1.5)),
        "weights": (60, 0.0, lambda x: 15 + 90 / (1 + np.exp((4 - x) / 2))),
    }
    found, at = [], np.arange(0, 8.1, 0.5)
    for number, (name, (n, jitter, curve)) in enumerate(curves.items()):
        truth = (curve(at + 1e-5) - curve(at - 1e-5)) / 2e-5
        for run, rng in enumerate(np.random.default_rng([2, number]).spawn(runs)):
            x = np.arange(9) + jitter * rng.uniform(-1, 1, (n, 9))
            own = rng.normal(0, 7, (n, 1)) + rng.normal(0, 0.4, (n, 1)) * x
            own += rng.normal(0, 0.4, x.shape).cumsum(axis=1) + rng.normal(0, 0.4, x.shape)
            fit = quiet_model(long_table(curve(x) + own, x)).approximate(400, seed=run)
            table = fit.velocity({"x": at})
            table["% covered"] = 100 * ((table["lower"] < truth) & (truth < table["upper"]))
            where = np.where(at % 8 == 0, "ends", np.where(at % 1 == 0, "rounds", "midway"))
            found.append(table.assign(study=name, run=run, where=where))
    rows = pd.concat(found)
    for by in (["study", "where"], ["study"]):
        by_run = rows.groupby([*by, "run"])[["% covered", "se"]].mean()
        summary = by_run.groupby(by).agg(["mean", "sem"])
        print(summary.round(2).to_string())
    return bool(summary["% covered", "mean"].between(92, 98).all())


def plateaus(runs: int = 60) -> bool:
    """Judge the 95% band of an increasing median at its end, where it has been flat for long."""
    found = []
    for n in (8, 20, 60):
        for run, rng in enumerate(np.random.default_rng([3, n]).spawn(runs)):
            x = np.arange(9) + rng.uniform(-0.4, 0.4, (n, 9))
            own = rng.normal(0, 3, (n, 1)) + rng.normal(0, 0.8, x.shape).cumsum(axis=1)
            y = 80 - 30 * np.maximum(1 - x / 4, 0) ** 2 + own + rng.normal(0, 0.8, x.shape)
            fit = quiet_model(long_table(y, x), shape="increasing").approximate(400, seed=run)
            found.append(fit.quantiles({"x": 8}, [0.5]).assign(subjects=n))
    rows = pd.concat(found)
    rows["% covered"] = 100 * ((rows["lower"] < 80) & (rows["upper"] > 80))
    rows["bias in SEs"] = (rows["estimate"] - 80) / rows["se"]
    summary = rows.groupby("subjects")[["% covered", "bias in SEs"]].agg(["mean", "sem"])
    print(summary.round(2).to_string())
    return bool((summary["% covered", "mean"] + 2 * summary["% covered", "sem"] > 88).all())


def held_out(table: pd.DataFrame) -> dict[str, float]:
    """Forecast each fold's subjects from a fit to the others."""
    parts = []
    for fold, held in table.groupby("fold"):
        fit = quiet_model(table[table["fold"] != fold], "grp").approximate(400, seed=1)
        new = held[held["target"]]
        forecast = fit.forecast(held[held["hist"]], new.drop(columns="y"), [0.05, 0.5, 0.95])
        parts.append(np.c_[new["y"], forecast["estimate"].to_numpy().reshape(-1, 3)])
    y, low, median, high = np.vstack(parts).T
    inside = 100 * np.mean((low < y) & (y < high))
    return {"RMSE": np.sqrt(np.mean((y - median) ** 2)), "% inside": inside, "forecasts": len(y)}


def experiments(folder: Path) -> bool:
    tables = {name: pd.read_csv(folder / f"growth_{name}.csv") for name in LME}
    found = pd.DataFrame({name: held_out(table) for name, table in tables.items()}).T
    found["over lme's"] = ratio = found["RMSE"] / pd.Series(LME)
    mean, inside = (
        np.exp(np.log(ratio).mean()),
        np.average(found["% inside"], weights=found["forecasts"]),
    )
    print(found.round(3).to_string())
    print(f"The ratios' geometric mean is {mean:.3f}, and the 90% intervals hold {inside:.1f}%.")

    rate = quiet_model(tables["oxboys"]).approximate(seed=1).velocity({"x": [-1, 0, 1]})
    print("Oxboys' rate; gamm's SEs are 0.67, 0.48 and 0.67:", rate.round(2), sep="\n")

    trees = quiet_model(tables["sitka"], "grp").approximate(seed=1)
    days = {"x": [152, 258] * 2, "grp": ["control"] * 2 + ["ozone"] * 2}
    effect = (
        trees.draws.beta @ trees.state.spec.rows(pd.DataFrame(days)).design.x.T @ [1, -1, -1, 1]
    )
    print(f"Ozone's effect on Sitka's gain is {effect.mean():.3f} ± {effect.std():.3f}.")
    print("Welch's test of the trees' gains gives -0.235 ± 0.081.")

    births = pd.read_csv(folder / "births_boys.csv")
    with contextlib.redirect_stdout(io.StringIO()):
        chart = sg.auto_model(births, "grams", "weeks").approximate(seed=1)
    weeks = np.arange(births["weeks"].min(), births["weeks"].max() + 0.1, 0.5)
    bands = chart.quantiles({"weeks": weeks}, [0.03, 0.5, 0.97])
    width = (bands["upper"] - bands["lower"]).to_numpy().reshape(-1, 3)
    swell = (width[1::2] / np.maximum(width[:-1:2], width[2::2])).max()
    print(
        f"Between whole weeks, a birthweight band is up to {swell:.2f} times the wider beside it."
    )
    honest = (rate["se"] < [3, 0.8, 3]).all() and swell <= 1.3
    return bool(mean < 1 and ratio.max() <= 1.12 and inside >= 85 and honest)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sg.DataWarning)
    name, *given = sys.argv[1:]
    if name == "experiments":
        passed = experiments(Path(given[0]))
    else:
        passed = {"dropout": dropout, "rates": rates, "plateaus": plateaus}[name](*map(int, given))
    if not passed:
        sys.exit("The study misses its targets.")
