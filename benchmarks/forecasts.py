"""auto_model's forecasts and peaks for held-out children, beside the peers' recorded ones.

    python benchmarks/forecasts.py berkeley.csv

The file has id, sex, age, y and fold, and brokenstick's forecast, score and log density of each
visit given the child's earlier ones (peer, peer_z, peer_logdens). Beside it, berkeley_adult.csv has
SITAR's forecasts of height at 18, and berkeley_peaks.csv its ages at peak velocity.
docs/benchmarks.md names their sources. Three simulations and the chicks follow.
"""

import contextlib
import io
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayes_srgca as sg

AGES = [0, 1, 3, 7, 11, 14, 18]
PUBERTY = (8.5, 17.5)
COHORTS, CHILDREN = 8, 150
SITAR_COHORTS, SITAR_CHILDREN = 6, 100


def quiet_model(rows: pd.DataFrame, by: str | None = None) -> sg.GrowthModel:
    with contextlib.redirect_stdout(io.StringIO()):
        return sg.auto_model(rows, "y", "age", by=by, subject="id")


def rms(errors: pd.Series) -> float:
    return float(np.sqrt(np.mean(errors**2)))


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
        "RMSE": rms(rows["y"] - rows[forecast]),
        "log density": rows[logdens].mean(),
        "SD of scores": rows[z].std(),
        "lag-1 correlation": rows[z].corr(rows.groupby("id")[z].shift()),
        "% within 0.674": 100 * np.mean(rows[z].abs() < norm.ppf(0.75)),
        "% beyond 3": 100 * np.mean(rows[z].abs() > 3),
    }


def adult_heights(fit: sg.Estimate, rows: pd.DataFrame, cuts: list[float]) -> pd.DataFrame:
    """Forecast each child's height at 18 from its visits up to each of `cuts`."""
    parts = [fit.forecast(rows[rows["age"] <= cut], {"age": 18}).assign(cut=cut) for cut in cuts]
    found = pd.concat(parts).astype({"id": int})
    found = found.pivot(index=["id", "cut"], columns="prob", values="estimate")
    return found.set_axis(["low", "forecast", "high"], axis=1).reset_index()


def judge_visits(rows: pd.DataFrame) -> bool:
    later = rows[rows["visit"] > 0]
    ours = judge(later, "forecast", "z", "logdens")
    peer = judge(later, "peer", "peer_z", "peer_logdens")
    print(pd.DataFrame({"bayes_srgca": ours, "brokenstick": peer}).T.round(3).to_string())
    print(f"Plain z-scores have an SD of {(plain := rows['plain'].std()):.3f}. By age:")
    by_age = rows.groupby(pd.cut(rows["age"], AGES, include_lowest=True), observed=True)
    print(by_age["plain"].agg(["mean", "std"]).round(2).T.to_string())
    spread = abs(ours["SD of scores"] - 1) <= 0.07 and abs(ours["lag-1 correlation"]) <= 0.1
    shape = 47 <= ours["% within 0.674"] <= 53 and ours["% beyond 3"] <= 0.6
    return ours["RMSE"] <= 0.85 and spread and shape and 0.9 <= plain <= 1.1


def judge_adults(rows: pd.DataFrame) -> bool:
    def figures(part: pd.DataFrame) -> dict[str, float]:
        return {
            "RMSE": rms(part["y"] - part["forecast"]),
            "SITAR's": rms(part["y"] - part["peer"]),
            "% in the 90% interval": 100 * part["y"].between(part["low"], part["high"]).mean(),
        }

    found = {f"up to {cut}": figures(part) for cut, part in rows.groupby("cut")}
    found["all"] = total = figures(rows)
    print("Height at 18:", pd.DataFrame(found).T.round(2).to_string(), sep="\n")
    # A child's forecasts are not independent, so the standard error is over children.
    excess = (rows["y"] - rows["forecast"]) ** 2 - (rows["y"] - rows["peer"]) ** 2
    se = excess.groupby(rows["id"]).mean().sem() / (total["RMSE"] + total["SITAR's"])
    print(f"The difference between the two RMSEs has a standard error of {se:.2f}.")
    return total["RMSE"] <= 3.6 and 86 <= total["% in the 90% interval"] <= 94


def judge_peaks(rows: pd.DataFrame) -> bool:
    alike = rows["age"].corr(rows["age_sitar"])
    gap = (rows["age"] - rows["age_sitar"]).abs().median()
    print(f"Ages at peak velocity correlate {alike:.3f} with SITAR's; the median gap is {gap:.2f}.")
    print(rows[["at_edge", "bracketed"]].sum().to_string(), f"of {len(rows)}")
    return alike >= 0.85


def berkeley(path: Path) -> bool:
    table, visits, adults, peaks = pd.read_csv(path), [], [], []
    sitar_adults = pd.read_csv(path.with_name("berkeley_adult.csv"))
    sitar_peaks = pd.read_csv(path.with_name("berkeley_peaks.csv"))
    for fold, held in table.groupby("fold"):
        train = table[table["fold"] != fold]
        fit = sg.auto_model(train, "y", "age", by="sex", subject="id").fit()
        visits.append(next_visits(fit, held))
        adults.append(adult_heights(fit, held, sitar_adults["cut"].unique().tolist()))
        peaks.append(fit.peak_velocity(held, PUBERTY).astype({"id": int}))
    return all(
        [
            judge_visits(pd.concat(visits)),
            judge_adults(pd.concat(adults).merge(sitar_adults, on=["id", "cut"])),
            judge_peaks(pd.concat(peaks).merge(sitar_peaks, on="id", suffixes=("", "_sitar"))),
        ]
    )


def chicks() -> None:
    """Forecast each chick from a fit to the other four fifths."""
    table = sg.datasets.chickweight().rename(columns={"Chick": "id", "Time": "age", "weight": "y"})
    table = table.astype({"id": int, "y": float})
    folds = table.groupby(table["id"] % 5)
    rows = pd.concat(next_visits(quiet_model(table.drop(h.index)).fit(), h) for _, h in folds)
    found = pd.Series(judge(rows[rows["visit"] > 0], "forecast", "z", "logdens"))
    print("The chicks' next visits:", found.round(3).to_string(), sep="\n")


def cohort(rng: np.random.Generator, children: int, lasting: float) -> pd.DataFrame:
    """Simulate log-normal weights whose scores are a smooth path, noise and a `lasting` share."""
    age = np.arange(8) + rng.uniform(0, 0.8, (children, 8))
    lag = np.abs(age[:, :, None] - age[:, None]) / 2
    path = (0.95 - lasting) * np.exp(-(lag**1.5))  # none of our processes
    root = np.linalg.cholesky(lasting + path + 0.05 * np.eye(8))
    z = (root @ rng.standard_normal((children, 8, 1)))[..., 0]
    y = (4 + 6 * np.sqrt(age + 0.1)) * np.exp(0.12 * z)
    return pd.DataFrame({"id": np.arange(children).repeat(8), "age": age.ravel(), "y": y.ravel()})


def simulated(lasting: float) -> bool:
    found = []
    for rng in np.random.default_rng(0).spawn(COHORTS):
        model = quiet_model(cohort(rng, CHILDREN, lasting))
        rows = next_visits(model.fit(), cohort(rng, 1000, lasting)).query("visit > 0")
        figures = judge(rows, "forecast", "z", "logdens")
        figures["% in the 90% interval"] = 100 * np.mean(rows["z"].abs() < norm.ppf(0.95))
        found.append(figures | {"% chose lasting": 100 * ("lasting" in str(model.correlation))})
    summary = pd.DataFrame(found).agg(["mean", "sem"])
    print(f"Next visits, where {lasting:.0%} of the variance lasts:")
    print(summary.round(4).to_string())
    return 88 <= summary.loc["mean", "% in the 90% interval"] <= 92


def mean_height(age: np.ndarray) -> np.ndarray:
    """Return a Preece-Baines curve, in cm, with its spurt near 14."""
    return 175 - 2 * (175 - 163) / (np.exp(0.11 * (age - 14.4)) + np.exp(1.2 * (age - 14.4)))


def sitar_cohort(rng: np.random.Generator, children: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate half-yearly heights that differ in size, timing and intensity; give each peak."""
    sds, correlation = [6, 0.9, 0.12], [[1, 0.3, 0.4], [0.3, 1, -0.3], [0.4, -0.3, 1]]
    effects = rng.multivariate_normal(np.zeros(3), np.outer(sds, sds) * correlation, children)
    size, timing, intensity = effects.T[..., None]
    age, fine, centre = np.arange(8, 18.1, 0.5), np.arange(11, 17, 0.001), 13
    y = size + mean_height(centre + (age - centre - timing) * np.exp(intensity))
    y += rng.normal(0, 0.5, y.shape)
    velocity = np.gradient(mean_height(fine), fine)
    peak_age = centre + timing + (fine[velocity.argmax()] - centre) * np.exp(-intensity)
    peaks = {"age": peak_age.ravel(), "velocity": velocity.max() * np.exp(intensity.ravel())}
    ids = np.arange(children).repeat(len(age))
    rows = pd.DataFrame({"id": ids, "age": np.tile(age, children), "y": y.ravel()})
    return rows, pd.DataFrame(peaks)


def sitar_peaks() -> bool:
    found = []
    for rng in np.random.default_rng(1).spawn(SITAR_COHORTS):
        fit = quiet_model(sitar_cohort(rng, SITAR_CHILDREN)[0]).fit()
        rows, truth = sitar_cohort(rng, SITAR_CHILDREN)
        peaks = fit.peak_velocity(rows, PUBERTY, level=0.9)
        figures = {}
        for name, true in truth.items():
            low, high = peaks[f"{name}_lower"], peaks[f"{name}_upper"]
            figures[name, "bias"] = (peaks[name] - true).mean()
            figures[name, "RMSE"] = rms(peaks[name] - true)
            figures[name, "width"] = (high - low).median()
            figures[name, "% held"] = 100 * true.between(low, high).mean()
        found.append(pd.Series(figures))
    summary = pd.DataFrame(found).agg(["mean", "sem"])
    print("Peaks and their 90% intervals, under SITAR's model:")
    print(summary.round(2).to_string())
    return summary.loc["mean", ("age", "% held")] >= 85


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".* is beyond the fitted range", sg.DataWarning)
    passed = [berkeley(Path(sys.argv[1])), sitar_peaks(), simulated(0.3), simulated(0.0)]
    chicks()
    if not all(passed):
        sys.exit("The forecasts miss their targets.")
