"""`by=` with many levels."""

import numpy as np
import pandas as pd
import pytest

import bayes_srgca as sg
from bayes_srgca.design import columns
from bayes_srgca.design.build import Formulas, draft
from bayes_srgca.design.options import StudyOptions


@pytest.mark.parametrize(
    "build",
    [
        lambda data: sg.auto_model(data, "y", "t", by="id"),
        lambda data: sg.auto_model(data, "y", "t", covariates=["id"]),
        lambda data: sg.auto_model(data, "y", "t", site="id"),
        lambda data: sg.GrowthModel("y ~ t + id", data),
        lambda data: sg.GrowthModel("y ~ t", data, "s(t, 'free', by=id)"),
    ],
)
def test_a_column_of_ids_is_refused_before_its_values_are_read(build, monkeypatch):
    t, read, in_ascii = np.arange(30_000.0), [], columns.in_ascii
    monkeypatch.setattr(columns, "in_ascii", lambda text: read.append(text) or in_ascii(text))
    with pytest.raises(sg.InputError, match="'id' has 30,000 levels"):
        build(pd.DataFrame({"t": t, "y": t % 7, "id": [f"p{each:g}" for each in t]}))
    assert len(read) < 1000


def groups(count, rows):
    """Simulated heights, whose level differs by group; `z` is each row's true score."""
    rng, group = np.random.default_rng(0), np.arange(count).repeat(rows)
    t, z = rng.uniform(0, 18, len(group)), rng.normal(size=len(group))
    median = (50 + 45 * np.log1p(t / 1.5)) * rng.normal(1, 0.05, count)[group]
    return pd.DataFrame({"t": t, "g": group, "y": median + (2 + t / 4) * z, "z": z})


@pytest.mark.slow
def test_each_of_many_groups_gets_its_own_chart():
    data = groups(24, 80)
    error = sg.auto_model(data, "y", "t", by="g").fit("ml").zscores()["z"] - data["z"]
    # About eight effective parameters for 80 rows give 0.32. One chart for all would give 0.9.
    assert np.sqrt(np.mean(error**2)) < 0.4


def test_a_hundred_groups_are_taken_and_far_more_refused():
    curve = "s(t, 'free', df='auto', by=g)"
    formulas = Formulas(
        f"y ~ C(g) + {curve}", curve, "flexible", {"skew": curve, "tails": "1"}, None
    )
    assert draft(formulas, groups(100, 10), None, StudyOptions()).spec.fixed.width == 100 * 24
    with pytest.raises(sg.InputError, match="'g' has 120 levels"):
        draft(formulas, groups(120, 10), None, StudyOptions())
