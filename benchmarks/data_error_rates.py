"""How often a misplaced decimal point is named, and how often clean data are taken for one.

Run as ``python benchmarks/data_error_rates.py``. Nothing is fitted.
"""

import numpy as np
import pandas as pd

import bayes_srgca as sg
from bayes_srgca.checks.wild import wild_values
from bayes_srgca.design.specification import Specification
from bayes_srgca.errors import recording
from bayes_srgca.model import problem_of

RNG = np.random.default_rng(1)
CLEAN = {
    "normal": lambda x: 30 + 8 * np.sqrt(x) + (1 + x / 10) * RNG.standard_normal(len(x)),
    "t, 3 df": lambda x: 30 + 8 * np.sqrt(x) + (1 + x / 10) * RNG.standard_t(3, len(x)),
    "t, 2 df": lambda x: 30 + 8 * np.sqrt(x) + (1 + x / 10) * RNG.standard_t(2, len(x)),
    "log-normal, log SD 1": lambda x: (5 + x) * RNG.lognormal(0, 1, len(x)),
}


def messages(spec: Specification, data: pd.DataFrame) -> str:
    """Return what a fit would say of wild values."""
    return " ".join(wild_values(spec, spec.rows(data, response=True, grouped=True)))


def main() -> None:
    """Print the false alarms on simulated tables, and the errors found in the bundled ones."""
    spec = problem_of(sg.GrowthModel("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 3, 2, 5]})).spec
    for name, make in CLEAN.items():
        alarms = 0
        for k, rows in enumerate([30, 300, 3000] * 100):
            x = RNG.uniform(0, 10, rows) if k % 2 else RNG.lognormal(0, 0.7, rows)
            alarms += bool(messages(spec, pd.DataFrame({"x": x, "y": make(x)})))
        print(f"{name}: {alarms} of 300 clean tables get a warning")

    tables = {f"{y} ~ age": sg.datasets.dutch_boys() for y in ("wgt", "hgt", "bmi", "hc")}
    tables["weight ~ Time + Diet"] = sg.datasets.chickweight()
    for formula, table in tables.items():
        with recording(quiet=True):
            problem = problem_of(sg.GrowthModel(formula, table))
        for factor in (10, 0.1):
            found = 0
            for row in RNG.choice(problem.data.index, 50, replace=False):
                data = problem.data.copy()
                data.loc[row, problem.spec.response.column] *= factor
                found += f"row {row} (" in messages(problem.spec, data)
            print(f"{formula}: {found} of 50 values times {factor} are named")


if __name__ == "__main__":
    main()
