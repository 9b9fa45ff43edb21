"""How often check() fails an ML fit, on simulated data with and without a fault.

python benchmarks/check_rates.py [DATA_SETS]
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import bayes_srgca as sg

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from check_cases import cohort, cohort_model, cross_section, cross_section_model

CASES = {
    "right model, 44 rows": lambda seed: cross_section_model(cross_section(seed, 44)),
    "right model, 400 rows": lambda seed: cross_section_model(cross_section(seed)),
    "right model, 80 × 5, σ of age": lambda seed: cohort_model(cohort(seed)),
    "right model, 80 × 5, σ of the conditional mean": lambda seed: cohort_model(
        cohort(seed, index="conditional_mean"), "conditional_mean"
    ),
    "gamma errors, 400 rows": lambda seed: cross_section_model(cross_section(seed, errors="right")),
    "t errors, 400 rows": lambda seed: cross_section_model(cross_section(seed, errors="heavy")),
    "constant σ, 400 rows": lambda seed: cross_section_model(cross_section(seed), sigma="1"),
    "gamma errors, 80 × 5": lambda seed: cohort_model(cohort(seed, errors="right")),
    "no random slope, 80 × 5": lambda seed: cohort_model(cohort(seed, slope_sd=0.7)),
}


def main(count: int) -> None:
    """Print, for each case, the data sets that fail any check, and each check's failures."""
    for name, make in CASES.items():
        failures: Counter[str] = Counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sg.FitWarning)
            for seed in range(count):
                table = make(seed).fit("ml").check(seed)
                failures.update(["any"] * (not table["passed"].all()))
                failures.update(table.index[~table["passed"]])
        print(f"{name}: {dict(failures)} of {count}; {len(caught)} warnings", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
