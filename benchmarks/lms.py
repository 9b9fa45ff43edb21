"""Published references: known answers, and the time to score a million rows.

    python benchmarks/lms.py [--who FOLDER --answers FILE]

FOLDER holds WHO's weianthro.txt, lenanthro.txt, hcanthro.txt and bmianthro.txt; any other text
file or workbook in it is read too. FILE is a survey scored by WHO's igrowup, with the columns
sex, age_days and those of ANSWERS. Neither can be shipped: see docs/references.md.

The peer is the bare formula, with np.interp for L, M and S. Times are CPU times, the best of five.
"""

import argparse
import sys
import time
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_srgca as sg

ROWS = 1_000_000
#: Each file's measurement, WHO's z-score, and whether WHO restricts it.
ANSWERS = {
    "weianthro.txt": ("weight_kg", "z_weight", True),
    "lenanthro.txt": ("lenhei_cm", "z_lenhei", False),
    "hcanthro.txt": ("head_cm", "z_head", False),
    "bmianthro.txt": ("bmi", "z_bmi", True),
}
CDC = Path(str(resources.files("bayes_srgca.datasets"))) / "cdc2000"


def cdc_centiles() -> None:
    worst = 0.0
    for path in sorted(CDC.glob("*.csv")):
        printed = pd.read_csv(path).filter(regex=r"^P\d+$")
        printed = printed.apply(pd.to_numeric, errors="coerce").dropna()  # a header stands twice
        probs = [int(name[1:]) / 100 for name in printed]
        ours = sg.read_lms(path, "y").quantiles(probs=probs)["estimate"]
        worst = max(worst, np.abs(ours.to_numpy() - printed.to_numpy().ravel()).max())
    print(f"CDC's printed centiles: largest difference {worst:.1e}")


def who_answers(folder: Path, answers: Path) -> None:
    for path in sorted([*folder.glob("*.txt"), *folder.glob("*.xlsx")]):
        print(sg.read_lms(path, "y"))
    survey, gaps = sg.read_table(answers), []
    for name, (response, answer, restrict) in ANSWERS.items():
        table = sg.read_lms(folder / name, response, restrict=restrict).adapt(time="age_days")
        rows = survey.dropna(subset=answer)
        gaps.append((table.zscores(rows)["z"] - rows[answer]).abs().to_numpy())
    gap = np.concatenate(gaps)
    print(f"WHO's {len(gap)} answers: largest difference {gap.max():.5f}")


def best_time(work: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    times = []
    for _ in range(5):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return result, min(times)


def speed(path: Path, in_order: bool) -> None:
    file = sg.read_table(path).iloc[:, :5].set_axis(["sex", "age", "L", "M", "S"], axis=1)
    table, rng = sg.read_lms(file, "y"), np.random.default_rng(1)
    sex, age = rng.integers(1, 3, ROWS), rng.uniform(file["age"].min(), file["age"].max(), ROWS)
    age = age.round() if path.name == "weianthro.txt" else age  # WHO reads whole days
    age = np.sort(age) if in_order else age
    y = np.interp(age, *file.query("sex == 1")[["age", "M"]].to_numpy().T)
    y *= rng.uniform(0.8, 1.25, ROWS)  # none is implausible
    rows = pd.DataFrame({"sex": sex, "age": age, "y": y})
    curves = {code: own[["age", "L", "M", "S"]].to_numpy().T for code, own in file.groupby("sex")}

    def bare() -> np.ndarray:
        z = np.empty(ROWS)
        for code, (ages, *columns) in curves.items():
            own = np.flatnonzero(sex == code)
            at = age[own]
            power, median, variation = (np.interp(at, ages, each) for each in columns)
            z[own] = ((y[own] / median) ** power - 1) / (power * variation)
        return z

    expected, peer = best_time(bare)
    z, ours = best_time(lambda: table.zscores(rows, progress=False)["z"].to_numpy())
    np.testing.assert_allclose(z, expected, atol=1e-6)
    order = "sorted" if in_order else "random"
    print(f"{path.name}, {order} ages: {ours:.3f} s, NumPy {peer:.3f} s, ratio {ours / peer:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--who", type=Path, metavar="FOLDER")
    parser.add_argument("--answers", type=Path, metavar="FILE")
    parsed = parser.parse_args()
    if bool(parsed.who) != bool(parsed.answers):
        parser.error("--who and --answers go together")
    cdc_centiles()
    paths = [CDC / "wtage.csv"]
    if parsed.who:
        who_answers(parsed.who, parsed.answers)
        paths.append(parsed.who / "weianthro.txt")
    for each in paths:
        speed(each, in_order=False)
        speed(each, in_order=True)
    print(f"PyMC imported: {'pymc' in sys.modules}")
