"""An invented growth reference, in days from 0 to 1826, and its z-scores by the bare formula."""

import numpy as np
import pandas as pd


def lms(sex, days):
    years = np.asarray(days) / 365.25
    median = 3.5 + 4.5 * (1 - np.exp(-3 * years)) + 2 * years - 0.4 * (np.asarray(sex) - 1)
    return 0.3 - 0.15 * years, median, 0.14 - 0.004 * years


def table(step=22):
    days = np.arange(0, 1827, step)
    sex, age = np.repeat([1, 2], len(days)), np.tile(days, 2)
    return pd.DataFrame({"sex": sex, "age": age} | dict(zip("lms", lms(sex, age), strict=True)))


def measurement(z, power, median, variation):
    return median * (1 + power * variation * z) ** (1 / power)


def children(count=300, seed=1, shift=0.0):
    """Simulate children on days that are rows of `table`; `true` is their z-score."""
    rng = np.random.default_rng(seed)
    sex, age = rng.integers(1, 3, count), 22 * rng.integers(0, 84, count)
    z = rng.normal(shift, 1, count)
    return pd.DataFrame({"sex": sex, "age": age, "y": measurement(z, *lms(sex, age)), "true": z})
