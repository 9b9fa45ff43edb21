"""A group in which nothing was detected."""

import numpy as np
import pytest

import bayes_srgca as sg


@pytest.mark.filterwarnings("ignore::bayes_srgca.FitWarning")
def test_it_is_named_and_its_centiles_stay_under_the_limit():
    rng, sex = np.random.default_rng(1), np.repeat(["F", "M"], 60)
    y = np.exp(rng.normal(np.where(sex == "F", -4, 0.7), 0.5))
    rows = {"sex": sex, "y": np.maximum(y, 0.4), "flag": -1 * (y < 0.4)}
    with pytest.warns(sg.DataWarning, match="Where 'sex' is 'F', every row is censored"):
        model = sg.GrowthModel("log(y) ~ sex", rows, censored="flag", limit=0.4)
    fit = model.approximate(seed=1)
    assert fit.quantiles({"sex": "F"}, [0.9])["upper"].item() <= 0.4
    assert fit.zscores({"sex": "F", "y": 3.0, "flag": 0})["z_lower"].item() > 3
