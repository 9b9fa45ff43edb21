"""CDC's BMI reference of 2022. The worked examples are from CDC's page on its data file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_srgca as sg

OLD, EXTENDED = sg.datasets.cdc("bmi"), sg.datasets.cdc("bmi_extended")


def test_cdcs_worked_examples():
    scores = EXTENDED.zscores({"Sex": [2, 1], "Agemos": [114.5, 50.5], "bmi": [21.2, 22.6]})
    assert_allclose(scores["z"][0], 1.4215, atol=5e-5)
    assert_allclose(scores["centile"][1], 99.7683, atol=5e-5)
    bmi = EXTENDED.quantiles({"Sex": 1, "Agemos": 92.5}, 0.987)["estimate"]
    assert_allclose(bmi, stats.norm.ppf(0.87) * 3.837343 + 19.7477, atol=1e-4)


def test_severe_obesity_keeps_rising_and_the_old_table_says_so():
    girl = {"Sex": 2, "Agemos": 200.5, "bmi": [70, 700]}
    with pytest.warns(sg.DataWarning, match="implausible"):
        z = EXTENDED.zscores(girl)["z"]
    assert round(z[0], 2) == 6.40 and 90 < z[1] < 110
    with pytest.warns(sg.DataWarning, match=r"1 of 2 scores .* cdc\('bmi_extended'\)"):
        assert round(OLD.zscores(girl | {"bmi": [70, 20]})["z"][0], 2) == 2.87


def test_the_formula_between_rows_and_in_other_units():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"Sex": rng.integers(1, 3, 500), "Agemos": rng.uniform(24, 240, 500)})
    years, excess = rows["Agemos"] / 12, rng.uniform(0, 3, 500)
    sigma = np.where(
        rows["Sex"] == 1,
        0.3728 + 0.5196 * years - 0.0091 * years**2,
        0.8334 + 0.3712 * years - 0.0011 * years**2,
    )
    bmi = OLD.quantiles(rows, 0.95)["estimate"] + excess * sigma
    ours = {"g": rows["Sex"].map({1: "m", 2: "f"}), "t": years, "bmi": bmi / 10}
    adapted = EXTENDED.adapt(time="t", per=12, response_per=10, group="g", codes={1: "m", 2: "f"})
    expected = stats.norm.ppf(0.9 + 0.1 * stats.norm.cdf(excess))
    assert_allclose(adapted.zscores(ours)["z"], expected, atol=1e-4)


def test_the_two_agree_in_silence_up_to_the_95th_centile():
    probs = [0.03, 0.5, 0.95]
    curves = OLD.quantiles(probs=probs)
    pd.testing.assert_frame_equal(EXTENDED.quantiles(probs=probs), curves)
    pd.testing.assert_frame_equal(EXTENDED.velocity(), OLD.velocity())
    rows = curves[["Sex", "Agemos"]].assign(bmi=curves["estimate"])
    for reference in (OLD, EXTENDED):
        assert_allclose(reference.zscores(rows)["centile"], 100 * curves["prob"])


def test_a_fits_centiles_against_the_old_table_get_the_warning():
    rng = np.random.default_rng(1)
    data = {"Agemos": rng.uniform(60, 120, 100), "bmi": rng.normal(18, 2, 100)}
    fit = sg.GrowthModel("bmi ~ Agemos", pd.DataFrame(data)).fit()
    with pytest.warns(sg.DataWarning, match="1 of 2 scores lie above the 95th"):
        fit.against(OLD.adapt(only=1), {"Agemos": 90}, [0.5, 0.97])
