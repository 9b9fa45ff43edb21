"""`by=` with many levels."""

import numpy as np
import pandas as pd
import pytest

import bayes_srgca as sg
from bayes_srgca.design import columns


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
