"""The paper's settings, its published tables, and a small setting of our own."""

from pathlib import Path

import pandas as pd

SETTINGS = Path(__file__).parents[1] / "models" / "study"


def published():
    """Return the paper's tables under the names and units of `summarize`."""
    paper = pd.read_csv(Path(__file__).parent / "reference" / "simulation_tables.csv")
    names = {"beta0": "Intercept", "beta1": "x1", "beta2": "x2", "sigma_b": "sd(Intercept|id)"}
    table = {
        "setting": paper["design"] + "_" + paper["g"] + "_n" + paper["n"].astype(str),
        "method": paper["method"].replace({"proposed": "irls", "lme": "nlme"}),
        "quantity": paper["parameter"].map(names),
        "bias": paper["bias_x100"] / 100,
        "se": paper["se_x100"] / 100,
        "estimated_se": paper["mean_estimated_se_x100"] / 100,
        "normal_coverage": paper["coverage_percent"] / 100,
    }
    return pd.DataFrame(table).set_index(["setting", "method", "quantity"])


def line(**changes):
    """Return a straight line at fixed times with normal errors, where theory has the answers."""
    return {
        "formula": "y ~ t",
        "subjects": 4,
        "visits": 5,
        "columns": {"t": {"schedule": [-2, -1, 0, 1, 2]}},
        "truth": {"mean": "3 + 2 * t", "sigma": 0.5},
    } | changes
