"""Simulated studies with limits, covariates, sites and weights, and readers of figures."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayes_srgca as sg

LIMIT = 2.0


def visits(seed=1, subjects=60):
    """Four visits each. The log of `y` rises with age and height, and each site shifts it."""
    rng = np.random.default_rng(seed)
    who = np.arange(subjects).repeat(4)
    age = np.tile([0.0, 3, 6, 9], subjects) + rng.uniform(0, 3, len(who))
    taller, site = rng.normal(0, 5, subjects)[who], who % 6
    log = 0.3 + 0.15 * age + 0.02 * taller + 0.15 * (site - 2.5)
    log += rng.normal(0, 0.2, subjects)[who] + rng.normal(0, 0.2, len(who))
    columns = {"id": who, "age": age, "sex": np.where(who % 4 < 2, "f", "m"), "site": site}
    columns |= {"height": 80 + 6 * age + taller, "wt": 1.0 + who % 5, "psu": who % 30}
    return pd.DataFrame(columns | {"stratum": who % 3, "y": np.exp(log)}).round(3)


def with_limit(table):
    return table.assign(y=np.where(table["y"] < LIMIT, f"<{LIMIT:g}", table["y"].astype(str)))


@cache
def censored_fit():
    with pytest.warns(sg.DataWarning, match="censored"):
        model = sg.GrowthModel("log(y) ~ age", with_limit(visits()), correlation="car1(age | id)")
    return model.fit()


@cache
def covariate_model():
    return sg.GrowthModel("log(y) ~ sex + age + height", visits(), "sex + height", time="age")


@cache
def site_fit():
    model = sg.GrowthModel("log(y) ~ age + (1 | id)", visits(), site="site")
    return model.approximate(100, seed=1)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def titles(figure):
    return [ax.get_title("left").replace("\n", ", ") for ax in figure.axes]


def curves(ax, styles=("-", "--")):
    return [
        each for each in ax.lines if each.get_linestyle() in styles and each.get_marker() == "None"
    ]


def marks(ax, marker="o"):
    """Return the points of the first line with this marker."""
    return next(line for line in ax.lines if line.get_marker() == marker).get_xydata()
