"""Reference limits from rows that include the ill: against refineR, and against a known truth.

    python benchmarks/contaminated.py PEERS [ribench] [ages] [near] [births] [liver]

--rows and --replicates size the simulations, which are the parts "ages" and "near".
PEERS is the folder of the peers' data, with ribench.csv, ribench.py, births_boys.csv and liver.csv.
"""

import argparse
import contextlib
import io
import runpy
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_srgca as sg

PROBS, Z = [0.025, 0.975], np.array([-1.959964, 1.959964])
AGES = np.array([25.0, 40.0, 55.0, 70.0])
#: The ill's scores on the healthy's scale, given a generator and their number.
FORMS = {
    "none": None,
    "normal": lambda rng, n: rng.normal(3.5, 1.0, n),
    "wide": lambda rng, n: rng.normal(3.5, 1.8, n),
    "gamma": lambda rng, n: 1.5 + rng.gamma(2.0, 1.0, n),
    "t": lambda rng, n: 4.0 + rng.standard_t(4, n),
    "uniform": lambda rng, n: rng.uniform(2.0, 7.0, n),
    "both sides": lambda rng, n: rng.normal(np.where(rng.random(n) < 0.35, -3.2, 3.5), 1.0),
}


def model(*given: Any, **options: Any) -> sg.GrowthModel:
    with contextlib.redirect_stdout(io.StringIO()):
        return sg.auto_model(*given, **options)


def ribench(asked: argparse.Namespace) -> None:
    """Errors in SDs, each at most 5, and seconds. refineR's were recorded on the same sets."""
    sets, tools = (
        pd.read_csv(asked.peers / "ribench.csv"),
        runpy.run_path(str(asked.peers / "ribench.py")),
    )
    for at, row in sets.iterrows():
        y, start = tools["draw"](row), time.process_time()
        fit = model({"y": y}, "y", contaminated=True).fit()
        limits = fit.quantiles(probs=PROBS)["estimate"]
        sets.loc[at, "seconds"] = time.process_time() - start
        sets.loc[at, "error"] = tools["error"](row, *limits)
        sets.loc[at, "doubted"] = float(cannot_tell(fit))
    sets[["error", "refiner_error"]] = sets[["error", "refiner_error"]].clip(upper=5)
    shown = ["error", "refiner_error", "seconds", "refiner_seconds"]
    parts = {"up to 30% ill": sets[sets["fractionPathol"] <= 0.3], "all": sets}
    print(pd.DataFrame({name: part[shown].mean() for name, part in parts.items()}).T.round(3))
    worst = sets.nlargest(8, "error")
    print(worst[["Analyte", "N", "fractionPathol", *shown[:3], "doubted"]].round(2))


def cannot_tell(fit: Any) -> bool:
    return any("cannot tell" in each for each in fit.warnings)


def healthy(age: Any, z: np.ndarray, power: int) -> np.ndarray:
    """The value of a score. The median and the spread both rise with age."""
    median, spread = (
        50 + 0.4 * age + 6 * np.sin(age / 15),
        (0.26 - 0.14 * power) * (0.8 + age / 200),
    )
    ratio = np.exp(spread * z) if power == 0 else np.maximum(1 + spread * z, 0.01)
    return median * ratio


def simulated(rng: np.random.Generator, rows: int, ill: Any, power: int) -> pd.DataFrame:
    """The share of the ill rises from 5% at age 18 to 30% at 80."""
    age, z = rng.uniform(18, 80, rows), rng.standard_normal(rows)
    if ill is not None:
        z = np.where(rng.random(rows) < np.interp(age, [18, 80], [0.05, 0.3]), ill(rng, rows), z)
    return pd.DataFrame({"age": age, "y": healthy(age, z, power)})


def limits_in_sds(fit: Any, power: int) -> pd.DataFrame:
    """Return how far each limit, and the ends of its band, lie from the truth."""
    table, grid = fit.quantiles({"age": AGES}, PROBS), np.linspace(-6, 8, 1401)
    return pd.DataFrame(
        [
            np.interp([row.estimate, row.lower, row.upper], healthy(row.age, grid, power), grid) - z
            for row, z in zip(table.itertuples(), np.tile(Z, len(AGES)), strict=True)
        ],
        columns=["error", "lower", "upper"],
    )


def scored(rows: pd.DataFrame, power: int, seed: int, plain: bool = False) -> dict[str, float]:
    fit = model(rows, "y", "age", contaminated=True).approximate(500, seed=seed)
    gaps = limits_in_sds(fit, power)
    missed = (gaps["lower"] > 0) | (gaps["upper"] < 0)
    found = {"error": gaps["error"].abs().mean(), "worst": gaps["error"].abs().max()}
    found |= {"covered": 1 - missed.mean(), "width": (gaps["upper"] - gaps["lower"]).mean()}
    found["doubted"] = cannot_tell(fit)
    found["wrong, and silent"] = (missed & (gaps["error"].abs() > 0.5)).any() and not found[
        "doubted"
    ]
    if plain:
        others = limits_in_sds(model(rows, "y", "age").fit(), power)
        found["from plain"] = (gaps["error"] - others["error"]).abs().mean()
    return found


def study(forms: dict, replicates: int, rows: int) -> None:
    """Half of the tables have log-normal healthy values, and half normal ones."""
    found = []
    for at, (name, ill) in enumerate(forms.items()):
        for seed in range(replicates):
            table = simulated(np.random.default_rng([at, seed]), rows, ill, seed % 2)
            found.append({"ill": name} | scored(table, seed % 2, seed, plain=ill is None))
    table = pd.DataFrame(found).set_index("ill").astype(float)
    print(table.groupby("ill", sort=False).mean().round(2).to_string())
    covered = table["covered"]
    print(f"Covered {covered.mean():.3f}, with a standard error of {covered.sem():.3f}.")


def ages(asked: argparse.Namespace) -> None:
    study(FORMS, asked.replicates, asked.rows)


def near(asked: argparse.Namespace) -> None:
    """The ill lie so near the healthy that the fit should be in doubt."""
    shifts = (1.0, 1.5, 2.0, 2.5)
    forms = {f"{d} SDs up": lambda rng, n, d=d: rng.normal(d, 1, n) for d in shifts}
    study(forms, asked.replicates, asked.rows)


def births(asked: argparse.Namespace) -> None:
    rows, weeks = pd.read_csv(asked.peers / "births_boys.csv"), {"weeks": np.arange(24, 41)}
    fits = {
        name: model(rows, "grams", "weeks", contaminated=name != "plain").fit()
        for name in ("contaminated", "plain")
    }
    centiles = {name: fit.quantiles(weeks, [0.97])["estimate"] for name, fit in fits.items()}
    print(pd.DataFrame(weeks | centiles).round().to_string(index=False))


def liver(asked: argparse.Namespace) -> None:
    """The limits from all rows, beside the sample quantiles of the healthy alone."""
    rows, found = pd.read_csv(asked.peers / "liver.csv"), {}
    sexes = {"Sex": ["f", "m"]}
    for name in rows.columns[3:]:
        limits = {
            label: model(rows, name, by="Sex", contaminated=label != "plain")
            .fit()
            .quantiles(sexes, PROBS)
            .set_index(["Sex", "prob"])["estimate"]
            for label in ("contaminated", "plain")
        }
        own = rows[rows["Category"] == "reference"].groupby("Sex")[name].quantile(PROBS)
        found[name] = pd.DataFrame(limits).assign(healthy=own.to_numpy()).unstack()
    print(pd.concat(found).round(1).to_string())


if __name__ == "__main__":
    parts = {each.__name__: each for each in (ribench, ages, near, births, liver)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--rows", type=int, default=2000)
    parsed = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in parsed.parts:
        parts[part](parsed)
