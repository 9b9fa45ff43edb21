"""A root of time, and logs of the response in other bases or with a shift."""

import numpy as np
import pytest
from check_cases import cross_section

import bayes_srgca as sg

AGES = {"age": [1.0, 5.0, 9.0]}
SCALES = {
    "log(size + 1)": (np.log1p, lambda y: 1 / (1 + y)),
    "log1p(size)": (np.log1p, lambda y: 1 / (1 + y)),
    "log10(size)": (np.log10, lambda y: 1 / (y * np.log(10))),
    "log2(size - 5)": (lambda y: np.log2(y - 5), lambda y: 1 / ((y - 5) * np.log(2))),
}


@pytest.mark.parametrize("response", SCALES)
def test_a_scale_equals_its_column_computed_by_hand(response, tmp_path):
    (forward, slope), data = SCALES[response], cross_section(1, 200)
    terms = "s(age, 'increasing', df=4)"
    by_hand = sg.GrowthModel(f"w ~ {terms}", data.assign(w=forward(data["size"]))).fit()
    fresh = sg.GrowthModel(f"{response} ~ {terms}", data).fit()
    fresh.save(tmp_path / "fit.nc", include_data=True)
    for fit in (fresh, sg.load(tmp_path / "fit.nc")):
        for table in ("quantiles", "mean"):
            ours, theirs = (getattr(each, table)(AGES)["estimate"] for each in (fit, by_hand))
            np.testing.assert_allclose(forward(ours), theirs)
        ours, theirs = (each.velocity(AGES)["estimate"] for each in (fit, by_hand))
        np.testing.assert_allclose(ours * slope(fit.mean(AGES)["estimate"]), theirs, rtol=1e-6)
        np.testing.assert_allclose(fit.zscores()["z"], by_hand.zscores()["z"], atol=1e-9)
        assert fit.loglik == pytest.approx(by_hand.loglik + np.log(slope(data["size"])).sum())


def test_a_zero_costs_its_own_row_under_a_log_and_nothing_under_a_shifted_one():
    data, new = cross_section(1, 200), AGES | {"size": [25.0, 0.0, 50.0]}
    fit = sg.GrowthModel("log(size) ~ age", data).fit()
    with pytest.warns(sg.DataWarning, match="value 0 of 'size' in row 1"):
        z = fit.zscores(new)["z"]
    assert z.isna().tolist() == [False, True, False]
    assert z[0] == pytest.approx(fit.zscores({"age": 1.0, "size": 25.0})["z"].item())
    assert sg.GrowthModel("log(size + 1) ~ age", data).fit().zscores(new)["z"].notna().all()


def test_the_infinite_slope_of_a_root_at_zero_is_left_empty():
    data = cross_section(1, 200)
    data.loc[0, ["age", "size"]] = 0.0, 20.0
    posterior = sg.GrowthModel("size ~ sqrt(age)", data).approximate(100, seed=1)
    with pytest.warns(sg.DataWarning, match="vertical at age 0"):
        table = posterior.velocity({"age": [0.0, 1e-4, 4.0]})
    assert table.loc[0, ["estimate", "se", "lower", "upper"]].isna().all()
    beta = posterior.summary()["estimate"].iloc[1]
    np.testing.assert_allclose(table["estimate"][1:], beta / (2 * np.sqrt([1e-4, 4.0])), rtol=0.01)
