"""How often auto_model's 95% bands hold the truth, on simulated censored, pooled and survey data.

    python benchmarks/study_coverage.py DIR --method approximate --datasets 60

Each fit is kept in DIR, so a run resumes, and the table covers all that DIR holds.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from centiles import auto
from scipy import stats

import bayes_srgca as sg

AGES, PROBS = np.array([1, 2, 4, 6, 9, 12, 15, 17]), np.array([0.03, 0.5, 0.97])
Fitter = Callable[..., sg.Posterior]
Figures = dict[str, float]


def coverage(fit: sg.Posterior, truth: Callable[..., Any], above: float = -np.inf) -> float:
    """Return the share of bands that hold the `truth`, a function of age and of the z-score."""
    table = fit.quantiles({"x": AGES}, PROBS)
    true = truth(table["x"].to_numpy(), stats.norm.ppf(table["prob"]))
    return 100 * ((table["lower"] <= true) & (true <= table["upper"]))[true > above].mean()


def censored(share: float, rise: float, rng: np.random.Generator, fitter: Fitter) -> Figures:
    """A skewed laboratory value whose log rises by `rise`, with a `share` below one limit."""

    def truth(age: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.exp(rise / (1 + np.exp((7 - age) / 2)) + (0.6 + age / 60) * np.expm1(z / 10) * 10)

    x = rng.uniform(0, 18, 1500)
    y = truth(x, rng.normal(size=len(x)))
    limit = np.quantile(y, share)
    rows = pd.DataFrame({"x": x, "y": np.maximum(y, limit), "flag": -1 * (y < limit)})
    figures = {"covered": coverage(fitter(rows, censored="flag"), truth, limit)}
    return figures | {"censored under 3": -100 * rows["flag"][x < 3].mean()}


def sites(count: int, rng: np.random.Generator, fitter: Fitter) -> Figures:
    """The SD grows fivefold with age. Sites differ by 0.5 SDs, and by 15% in their spread."""

    def truth(age: np.ndarray, z: np.ndarray) -> np.ndarray:
        return 50 + 25 * np.sqrt(age + 0.5) + (1 + 4 * age / 18) * z

    def draw(count: int, size: int, first: int) -> pd.DataFrame:
        site = np.arange(count).repeat(size)
        shift, scale = rng.normal(0, 0.5, count), np.exp(rng.normal(0, 0.15, count))
        x, z = rng.uniform(0, 18, len(site)), shift[site] + scale[site] * rng.normal(size=len(site))
        return pd.DataFrame({"site": first + site, "x": x, "y": truth(x, z)})

    fit, new = fitter(draw(count, 1600 // count, 0), site="site"), draw(20, 50, count)
    figures, place = {"covered": coverage(fit, truth)}, new.groupby("site").cumcount()
    for controls in (0, 5, 30):
        known = fit.with_sites(new[place < controls]) if controls else fit
        z = known.zscores(new[place >= 30], progress=False)["z"]
        figures[f"square of z, {controls} controls"] = np.mean(z**2)
    return figures


def survey(clusters: int, rng: np.random.Generator, fitter: Fitter) -> Figures:
    """Clusters hold 5% of the variance, and the heaviest subjects are four times as often taken."""

    def truth(age: np.ndarray, z: np.ndarray) -> np.ndarray:
        return (16 + 0.02 * age**2) * np.exp((0.09 + age / 200) * np.expm1(z / 5) * 5)

    psu = np.arange(clusters).repeat(4800 // clusters)
    z = np.sqrt(0.05) * rng.normal(size=clusters)[psu] + np.sqrt(0.95) * rng.normal(size=len(psu))
    x, chance = rng.uniform(0, 18, len(psu)), 0.25 + 0.75 * stats.norm.cdf(z - 0.5)
    rows = pd.DataFrame({"x": x, "y": truth(x, z), "w": 1 / chance})
    rows = rows.assign(stratum=psu // 3, psu=psu % 3)[rng.random(len(psu)) < chance]
    weighted = fitter(rows, weights="w", cluster="psu", strata="stratum")
    return {"covered": coverage(weighted, truth), "unweighted": coverage(fitter(rows), truth)}


CASES = {
    "10% censored": partial(censored, 0.1, 1.0),
    "40% censored": partial(censored, 0.4, 1.0),
    "youngest censored": partial(censored, 0.3, 5.0),
    "8 sites": partial(sites, 8),
    "40 sites": partial(sites, 40),
    "30 clusters": partial(survey, 30),
    "150 clusters": partial(survey, 150),
}


def posterior(method: str, seed: int, rows: pd.DataFrame, **options: Any) -> sg.Posterior:
    model = auto(rows, **options)
    if method == "sample":
        return model.sample(600, 200, chains=1, seed=seed, cores=1, progress=False)
    return model.approximate(600, seed=seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", choices=["sample", "approximate"], default="approximate")
    parser.add_argument("--datasets", type=int, default=60)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    # Every fit counts, also one that warns.
    warnings.simplefilter("ignore", sg.FitWarning)
    warnings.simplefilter("ignore", sg.DataWarning)
    for dataset in range(given.datasets):
        for number, (name, case) in enumerate(CASES.items()):
            file = given.folder / f"{given.method}_{number}_{dataset}.csv"
            if name in given.cases and not file.exists():
                rng = np.random.default_rng([number, dataset])
                found = pd.Series(case(rng, partial(posterior, given.method, dataset)))
                table = found.rename_axis("figure").reset_index(name="value")
                part = file.with_suffix(".part")
                table.assign(method=given.method, case=name).to_csv(part, index=False)
                part.replace(file)
    table = pd.concat(map(pd.read_csv, sorted(given.folder.glob("*.csv"))))
    values = table.groupby(["method", "case", "figure"], sort=False)["value"]
    print(values.agg(["mean", "sem", "size"]).round(3).to_string())


if __name__ == "__main__":
    main()
