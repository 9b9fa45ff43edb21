"""auto_model's forecasts of held-out children, beside brokenstick's recorded ones.

    python benchmarks/forecasts.py berkeley.csv

The file has id, sex, age, y and fold, and the peer's forecast, score and log density of each visit
given the child's earlier ones (peer, peer_z, peer_logdens). docs/benchmarks.md names its source.
A simulation then measures how often 90% forecast intervals hold the next visit.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayes_srgca as sg

AGES = [0, 1, 3, 7, 11, 14, 18]
COHORTS, CHILDREN = 12, 150


def next_visits(fit: sg.Estimate, rows: pd.DataFrame) -> pd.DataFrame:
    """Forecast, score and give the density of each visit, given the child's earlier ones."""
    rows = rows.sort_values(["id", "age"])
    visit, step = rows.groupby("id").cumcount(), 1e-5
    found = rows.assign(z=fit.zscores(rows, rows)["z"], plain=fit.zscores(rows)["z"], visit=visit)
    slope = (fit.zscores(rows.assign(y=rows["y"] + step), rows)["z"] - found["z"]) / step
    found["logdens"] = norm.logpdf(found["z"]) + np.log(slope)
    for number in range(1, visit.max() + 1):
        new = rows[visit == number]
        median = fit.forecast(rows[visit < number], new.drop(columns="y"), [0.5])["estimate"]
        found.loc[new.index, "forecast"] = median.to_numpy()
    return found


def judge(rows: pd.DataFrame, forecast: str, z: str, logdens: str) -> dict[str, float]:
    return {
        "RMSE": np.sqrt(np.mean((rows["y"] - rows[forecast]) ** 2)),
        "log density": rows[logdens].mean(),
        "SD of scores": rows[z].std(),
        "lag-1 correlation": rows[z].corr(rows.groupby("id")[z].shift()),
    }


def held_out(table: pd.DataFrame) -> bool:
    parts = []
    for fold, held in table.groupby("fold"):
        train = table[table["fold"] != fold]
        model = sg.auto_model(train, "y", "age", by="sex", subject="id", shape="increasing")
        alone = sg.GrowthModel(
            model.formula,
            train,
            model.sigma,
            family=model.family,
            skew=model.skew,
            tails=model.tails,
        )
        found = next_visits(model.fit(), held)
        parts.append(found.assign(alone=alone.fit().zscores(held)["z"]))
    rows = pd.concat(parts)
    later = rows[rows["visit"] > 0]
    ours = judge(later, "forecast", "z", "logdens")
    peer = judge(later, "peer", "peer_z", "peer_logdens")
    print(pd.DataFrame({"bayes_srgca": ours, "brokenstick": peer}).T.round(3).to_string())
    print("Plain z-scores of held-out children, with the correlation and without (alone):")
    by_age = rows.groupby(pd.cut(rows["age"], AGES, include_lowest=True), observed=True)
    print(by_age[["plain", "alone"]].agg(["mean", "std"]).round(2).to_string())
    calibrated = abs(ours["SD of scores"] - 1) <= 0.07 and abs(ours["lag-1 correlation"]) <= 0.1
    return ours["RMSE"] <= 0.95 and calibrated


def cohort(rng: np.random.Generator, children: int) -> pd.DataFrame:
    """Simulate log-normal weights whose scores are a constant plus a smooth path plus noise."""
    age = np.arange(8) + rng.uniform(0, 0.8, (children, 8))
    lag = np.abs(age[:, :, None] - age[:, None]) / 2
    correlation = 0.3 + 0.65 * np.exp(-(lag**1.5)) + 0.05 * np.eye(8)  # none of our processes
    z = (np.linalg.cholesky(correlation) @ rng.standard_normal((children, 8, 1)))[..., 0]
    y = (4 + 6 * np.sqrt(age + 0.1)) * np.exp(0.12 * z)
    return pd.DataFrame({"id": np.arange(children).repeat(8), "age": age.ravel(), "y": y.ravel()})


def simulated() -> bool:
    shares = []
    for rng in np.random.default_rng(0).spawn(COHORTS):
        fit = sg.auto_model(cohort(rng, CHILDREN), "y", "age", subject="id").fit()
        new = cohort(rng, 2000)
        z = fit.zscores(new, new, progress=False)["z"][new["id"].duplicated()]
        shares.append(np.mean(z.abs() < norm.ppf(0.95)))
    share, se = np.mean(shares), np.std(shares, ddof=1) / np.sqrt(COHORTS)
    print(f"90% intervals hold {share:.1%} ± {se:.1%} of next visits, over {COHORTS} cohorts.")
    return 0.88 <= share <= 0.92


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".* is beyond the fitted range", sg.DataWarning)
    if not all([held_out(pd.read_csv(sys.argv[1])), simulated()]):
        sys.exit("The forecasts miss their targets.")
