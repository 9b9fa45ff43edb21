"""How often check() fails an ML fit, on simulated data with and without a fault.

Run as ``python benchmarks/check_rates.py FILE [WORDS]``, for the cases whose names hold WORDS. Each
data set adds a line to FILE, so a run that is stopped can go on. ``--report`` only reads FILE.
"""

import argparse
import json
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_srgca as sg

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from check_cases import (
    DESIGN,
    LASTING,
    LEARNT,
    box_cox,
    censored,
    classes,
    cohort,
    cohort_model,
    cross_section,
    cross_section_model,
    flexible_model,
    johnson,
    lasting_cohort,
    learnt_model,
    local_fault,
    many_sites,
    scores,
    serial_cohort,
    serial_model,
    survey,
)

FLAGGED = {"censored": "flag"}
CONDITIONAL = "conditional_mean"
CAR1, MATERN = "car1(age | id)", "matern(age | id, nugget=True)"


def smooth(seed: int) -> pd.DataFrame:
    """Return a cohort with Matérn errors and a nugget."""
    return serial_cohort(seed, smooth=True, nugget=0.02)


def two_sexes(seed: int) -> pd.DataFrame:
    """Return 1,000 rows whose median also depends on sex and on the mother's height."""
    data, rng = cross_section(seed, 1000), np.random.default_rng([seed, 1])
    male, mother = rng.random(len(data)) < 0.5, rng.normal(165, 6, len(data))
    size = data["size"] + 0.3 * male * data["age"] + 0.1 * (mother - 165)
    return data.assign(size=size, sex=np.where(male, "m", "f"), mother=mother)


def covariate_model(data: pd.DataFrame) -> sg.GrowthModel:
    """Return the model of `two_sexes`."""
    formula = "size ~ sex + s(age, 'free', df='auto', by=sex) + s(mother, 'free', df='auto')"
    return sg.GrowthModel(formula, data, LEARNT)


#: By name: the number of data sets, and the model of the data set with a given seed.
SOUND = {
    "44 rows": (100, lambda s: cross_section_model(cross_section(s, 44))),
    "400 rows": (100, lambda s: cross_section_model(cross_section(s))),
    "6,000 rows": (30, lambda s: cross_section_model(cross_section(s, 6000))),
    "lms": (60, lambda s: learnt_model(box_cox(s), family="lms")),
    "flexible": (60, lambda s: flexible_model(johnson(s))),
    "flexible, 7,000 rows": (20, lambda s: flexible_model(johnson(s, 7000))),
    "sexes and a covariate": (30, lambda s: covariate_model(two_sexes(s))),
    "random intercept": (60, lambda s: cohort_model(cohort(s))),
    "conditional σ": (20, lambda s: cohort_model(cohort(s, index=CONDITIONAL), CONDITIONAL)),
    "CAR(1)": (60, lambda s: serial_model(serial_cohort(s))),
    "Matérn": (60, lambda s: learnt_model(smooth(s), correlation=MATERN)),
    "lasting": (30, lambda s: learnt_model(lasting_cohort(s), correlation=LASTING)),
    "lasting, 900 × 8": (10, lambda s: learnt_model(lasting_cohort(s, 900), correlation=LASTING)),
    "censored": (100, lambda s: learnt_model(censored(cross_section(s)), **FLAGGED)),
    "censored visits": (20, lambda s: cohort_model(censored(cohort(s)), **FLAGGED)),
    "scores": (100, lambda s: learnt_model(scores(s), bounds=(0, 12), step=1)),
    "12 sites": (100, lambda s: learnt_model(many_sites(s), site="site")),
    "survey, 30 clusters": (100, lambda s: learnt_model(survey(s, 30), **DESIGN)),
    "survey, 150 clusters": (20, lambda s: learnt_model(survey(s, 150), **DESIGN)),
    "classes": (60, lambda s: learnt_model(classes(s), cluster="room")),
}
FAULTY = {
    "local shift of 0.3": (20, lambda s: cross_section_model(local_fault(s, shift=0.3))),
    "local shift of 0.5": (20, lambda s: cross_section_model(local_fault(s, shift=0.5))),
    "local shift of 0.8": (20, lambda s: cross_section_model(local_fault(s, shift=0.8))),
    "local shift of 0.8, flexible": (20, lambda s: flexible_model(local_fault(s, shift=0.8))),
    "local upper half, wide": (20, lambda s: cross_section_model(local_fault(s, stretch=2))),
    "local upper half, narrow": (20, lambda s: cross_section_model(local_fault(s, stretch=0.5))),
    "gamma": (10, lambda s: cross_section_model(cross_section(s, errors="right"))),
    "t": (10, lambda s: cross_section_model(cross_section(s, errors="heavy"))),
    "constant σ": (10, lambda s: cross_section_model(cross_section(s), sigma="1")),
    "gamma, censored": (
        10,
        lambda s: learnt_model(censored(cross_section(s, errors="right")), **FLAGGED),
    ),
    "gamma, survey": (10, lambda s: learnt_model(survey(s, 30, errors="right"), **DESIGN)),
    "site": (10, lambda s: learnt_model(many_sites(s, drift=3), site="site")),
    "no random slope": (10, lambda s: cohort_model(cohort(s, slope_sd=0.7))),
    "CAR(1) for Matérn": (10, lambda s: serial_model(smooth(s), CAR1)),
}
CASES = {f"sound: {name}": case for name, case in SOUND.items()}
CASES |= {f"fault: {name}": case for name, case in FAULTY.items()}


def read(file: Path) -> list[dict]:
    """Return the results so far."""
    return list(map(json.loads, file.read_text().splitlines())) if file.exists() else []


def measure(file: Path, words: str) -> None:
    """Check the data sets that `file` lacks, taking the cases in turn."""
    done = {(each["case"], each["seed"]) for each in read(file)}
    jobs = [
        (seed / count, name, seed)
        for name, (count, _) in CASES.items()
        for seed in range(count)
        if words in name and (name, seed) not in done
    ]
    for _, name, seed in sorted(jobs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = CASES[name][1](seed).fit("ml").check(seed)
        result = {
            "case": name,
            "seed": seed,
            "failed": table.loc[~table["passed"], "verdict"].to_dict(),
            "p_values": table["p_value"].to_dict(),
            "warnings": [str(each.message) for each in caught],
        }
        with file.open("a") as stream:
            print(json.dumps(result), file=stream)


def report(file: Path) -> None:
    """Print, for each case and for all sound ones, the data sets that fail, and on which checks."""
    results = read(file)
    for name in [*CASES, "sound"]:
        found = [each for each in results if name in (each["case"], each["case"].split(":")[0])]
        failed, warned = (sum(bool(each[key]) for each in found) for key in ("failed", "warnings"))
        checks = Counter(check for each in found for check in each["failed"])
        print(f"{name}: {failed} of {len(found)} fail {dict(checks)}; {warned} get a warning")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("words", nargs="?", default="")
    parser.add_argument("--report", action="store_true")
    given = parser.parse_args()
    if not given.report:
        measure(given.file, given.words)
    report(given.file)
