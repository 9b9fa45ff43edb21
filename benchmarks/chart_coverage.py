"""How often auto_model's 95% bands hold the true 3rd, 50th and 97th centiles, on simulated data.

    python benchmarks/chart_coverage.py DIR --method sample --rows 300 --datasets 40

Each fit is kept in DIR, so a run resumes, and the table covers all that DIR holds. The least of
nine noisy shares errs low. So `held out` picks the worst age on half of the data sets and takes its
share on the rest, which errs high. `half year` is the worst of 35 ages, among them the corners of
the spurt.
"""

import argparse
import contextlib
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayes_srgca as sg

AGES = np.array([0.5, 1, 2, 4, 6, 9, 12, 15, 17.5])
HALF_YEARS = np.arange(1, 36) / 2
PROBS = np.array([0.03, 0.5, 0.97])


def box_cox_t(age: np.ndarray, prob: np.ndarray) -> np.ndarray:
    """Like BMI: a peak in infancy, a dip, and a skew that grows."""
    median = 14 + 3 * age * np.exp(1 - age) + 0.3 * age + 1.5 * np.exp(-age / 4)
    cv, power = 0.08 + 0.003 * age, -0.3 - 0.06 * age
    lost = stats.t.sf(-1 / (power * cv), 10)
    return median * (1 + power * cv * stats.t.ppf(prob * (1 - lost), 10)) ** (1 / power)


def gamma(age: np.ndarray, prob: np.ndarray) -> np.ndarray:
    """Like weight: a spurt in infancy and another at 13."""
    mean = 4 + 7 * np.sqrt(age + 0.05) + 25 / (1 + np.exp(-(age - 13) / 1.5))
    shape = 60 - 2 * age
    return mean * stats.gamma.ppf(prob, shape) / shape


def normal(age: np.ndarray, prob: np.ndarray) -> np.ndarray:
    """Like head circumference, which levels off."""
    return 36 + 11 * (1 - np.exp(-age)) + 0.5 * age + (1.3 + 0.03 * age) * stats.norm.ppf(prob)


def sharp_skew(age: np.ndarray, prob: np.ndarray) -> np.ndarray:
    """Like a hormone, whose log is skewed to the right before puberty and to the left after it."""
    skew, z = 0.4 * np.tanh(12 - age) - 0.1, stats.norm.ppf(prob)
    sd = 0.3 + 0.25 * np.exp(-(((age - 12) / 2) ** 2))
    return np.exp(2 + 3 / (1 + np.exp(12 - age)) + sd * np.expm1(skew * z) / skew)


def spurt(age: np.ndarray, prob: np.ndarray) -> np.ndarray:
    """A line that gains three SDs more within about a year, around the age of 13."""
    return 100 + 3 * age + 12 / (1 + np.exp(4 * (13 - age))) + 4 * stats.norm.ppf(prob)


TRUTHS = {"Box-Cox t": (box_cox_t, "free"), "gamma": (gamma, "increasing")}
TRUTHS |= {"normal": (normal, "increasing"), "sharp skew": (sharp_skew, "free")}
TRUTHS |= {"spurt": (spurt, "free")}


def one_fit(truth: str, rows: int, method: str, dataset: int) -> pd.DataFrame:
    quantile, shape = TRUTHS[truth]
    rng = np.random.default_rng([list(TRUTHS).index(truth), rows, dataset])
    age = 18 * rng.random(rows) ** 1.5  # denser in infancy, as surveys are
    data = {"age": age, "y": quantile(age, rng.random(rows))}
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        # Every fit counts, also one that warns.
        warnings.simplefilter("ignore", sg.FitWarning)
        warnings.simplefilter("ignore", sg.DataWarning)
        model = sg.auto_model(data, "y", "age", shape=shape)
        if method == "sample":
            fit = model.sample(seed=dataset, progress=False)
        else:
            fit = model.approximate(seed=dataset)
        table = fit.quantiles({"age": HALF_YEARS}, PROBS)
    true = quantile(table["age"].to_numpy(), table["prob"].to_numpy())
    covered = (table["lower"] <= true) & (true <= table["upper"])
    labels = {"truth": truth, "rows": rows, "method": method, "dataset": dataset}
    return table.assign(true=true, covered=covered, **labels)


def summary(fits: pd.DataFrame) -> pd.Series:
    every = 100 * fits.pivot_table("covered", "dataset", "age")
    shares, rng = every[AGES], np.random.default_rng(0)
    by_fit, worst = shares.mean(axis=1), shares.mean().idxmin()
    halves = (np.array_split(rng.permutation(shares.to_numpy()), 2) for _ in range(200))
    held_out = np.mean([rest[:, half.mean(axis=0).argmin()].mean() for half, rest in halves])
    found = {"datasets": len(shares), "average": by_fit.mean(), "se": by_fit.sem()}
    found |= {"worst age": worst, "there": shares[worst].mean(), "its se": shares[worst].sem()}
    return pd.Series(found | {"held out": held_out, "half year": every.mean().min()})


def report(folder: Path) -> pd.DataFrame:
    table = pd.concat(map(pd.read_csv, folder.glob("*.csv")))
    return table.groupby(["method", "rows", "truth"]).apply(summary).round(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", choices=["sample", "approximate"], default="sample")
    parser.add_argument("--rows", type=int, nargs="+", default=[300, 3000])
    parser.add_argument("--datasets", type=int, default=40)
    parser.add_argument("--truths", choices=TRUTHS, nargs="+", default=list(TRUTHS))
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    for dataset in range(given.datasets):
        for rows in given.rows:
            for number, truth in enumerate(TRUTHS):
                file = given.folder / f"{given.method}_{rows}_{number}_{dataset}.csv"
                if truth in given.truths and not file.exists():
                    found = one_fit(truth, rows, given.method, dataset)
                    found.to_csv(file.with_suffix(".part"), index=False)
                    file.with_suffix(".part").replace(file)
    print(report(given.folder).to_string())


if __name__ == "__main__":
    main()
