"""Simulated tables as studies collect them: with limits, steps, sites, covariates and a design."""

from pathlib import Path

import numpy as np
import pandas as pd

AUTO = "s(t, 'free', df='auto')"


def public(name):
    return pd.read_csv(Path(__file__).parent / f"data/{name}.csv.gz")


def collected(rows=400, sites=6, seed=0):
    """Return a table with a column for each option, whose `y` is 10 + 2t + 3h and an error."""
    rng = np.random.default_rng(seed)
    t, site = rng.uniform(0, 4, rows), np.arange(rows) % sites
    h = t / 2 + rng.normal(0, 0.2, rows)
    shift, scale = rng.normal(0, 0.5, sites), np.exp(rng.normal(0, 0.15, sites))
    y = 10 + 2 * t + 3 * h + (1 + t / 4) * (shift[site] + scale[site] * rng.normal(size=rows))
    cluster = rng.integers(30, size=rows)
    table = {"t": t, "h": h, "y": y, "site": [f"s{each}" for each in site]}
    table |= {"w": rng.uniform(1, 3, rows), "psu": cluster % 3, "stratum": cluster // 3}
    table |= {"lab": np.maximum(y, 13), "flag": -1 * (y < 13), "score": y.round().clip(10, 24)}
    return pd.DataFrame(table)
