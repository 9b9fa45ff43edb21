"""How often check() fails an ML fit, on simulated data with and without a fault.

Run as ``python benchmarks/check_rates.py [WORDS]``, for the cases whose names hold WORDS.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from check_cases import (
    DESIGN,
    LASTING,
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
OWN = "conditional_mean"
CAR1, MATERN = "car1(age | id)", "matern(age | id, nugget=True)"


def smooth(seed: int) -> pd.DataFrame:
    """Return a cohort with Matérn errors and a nugget."""
    return serial_cohort(seed, smooth=True, nugget=0.02)


CASES = [
    ("right, 44 rows", 100, lambda seed: cross_section_model(cross_section(seed, 44))),
    ("right, 400 rows", 100, lambda seed: cross_section_model(cross_section(seed))),
    ("right, 80 × 5, σ of age", 100, lambda seed: cohort_model(cohort(seed))),
    ("right, 80 × 5, conditional", 40, lambda seed: cohort_model(cohort(seed, index=OWN), OWN)),
    ("right, wider, lms", 60, lambda seed: learnt_model(box_cox(seed), family="lms")),
    ("right, wider, flexible", 60, lambda seed: flexible_model(johnson(seed))),
    ("right, wider, 7,000 rows", 30, lambda seed: flexible_model(johnson(seed, 7000))),
    ("right, wider, CAR(1)", 40, lambda seed: serial_model(serial_cohort(seed))),
    (
        "right, wider, Matérn, learnt",
        40,
        lambda seed: learnt_model(smooth(seed), correlation=MATERN),
    ),
    ("right, lasting", 40, lambda seed: learnt_model(lasting_cohort(seed), correlation=LASTING)),
    (
        "right, lasting, 900 × 8",
        20,
        lambda seed: learnt_model(lasting_cohort(seed, 900), correlation=LASTING),
    ),
    ("right, censored", 60, lambda seed: learnt_model(censored(cross_section(seed)), **FLAGGED)),
    ("right, censored, 80 × 5", 40, lambda seed: cohort_model(censored(cohort(seed)), **FLAGGED)),
    ("right, scores", 60, lambda seed: learnt_model(scores(seed), bounds=(0, 12), step=1)),
    ("right, 12 sites", 60, lambda seed: learnt_model(many_sites(seed), site="site")),
    ("right, survey, 30 clusters", 60, lambda seed: learnt_model(survey(seed, 30), **DESIGN)),
    ("right, survey, 150 clusters", 30, lambda seed: learnt_model(survey(seed, 150), **DESIGN)),
    ("right, classes", 60, lambda seed: learnt_model(classes(seed), cluster="room")),
    ("fault: local, 0.5", 20, lambda seed: cross_section_model(local_fault(seed, shift=0.5))),
    ("fault: local, 0.8", 20, lambda seed: cross_section_model(local_fault(seed, shift=0.8))),
    (
        "fault: local, upper half",
        20,
        lambda seed: cross_section_model(local_fault(seed, stretch=2)),
    ),
    (
        "fault: local, upper half, narrow",
        20,
        lambda seed: cross_section_model(local_fault(seed, stretch=0.5)),
    ),
    ("fault: site", 20, lambda seed: learnt_model(many_sites(seed, drift=3), site="site")),
    ("fault: survey", 20, lambda seed: learnt_model(survey(seed, 30, errors="right"), **DESIGN)),
    (
        "fault: censored",
        20,
        lambda seed: learnt_model(censored(cross_section(seed, errors="right")), **FLAGGED),
    ),
    ("fault: wider, CAR(1) for Matérn", 20, lambda seed: serial_model(smooth(seed), CAR1)),
    ("fault: gamma", 20, lambda seed: cross_section_model(cross_section(seed, errors="right"))),
    ("fault: t", 20, lambda seed: cross_section_model(cross_section(seed, errors="heavy"))),
    ("fault: constant σ", 20, lambda seed: cross_section_model(cross_section(seed), sigma="1")),
    ("fault: gamma, 80 × 5", 20, lambda seed: cohort_model(cohort(seed, errors="right"))),
    ("fault: no random slope", 20, lambda seed: cohort_model(cohort(seed, slope_sd=0.7))),
]


def main(words: str = "") -> None:
    """Print, for each case, the data sets that fail any check, and each check's failures."""
    for name, count, make in CASES:
        if words not in name:
            continue
        failures: Counter[str] = Counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for seed in range(count):
                table = make(seed).fit("ml").check(seed)
                failures.update(["any"] * (not table["passed"].all()))
                failures.update(table.index[~table["passed"]])
        print(f"{name}: {dict(failures)} of {count}; {len(caught)} warnings", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:2])
