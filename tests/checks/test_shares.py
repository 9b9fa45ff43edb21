import numpy as np
import pytest
from check_cases import cohort, cohort_model, cross_section, cross_section_model
from scipy import stats

import bayes_srgca as sg


@pytest.fixture(scope="module")
def fit():
    return cross_section_model(cross_section(1)).fit()


def test_shares_are_those_of_the_centiles(fit):
    table = fit.calibration(probs=[0.1, 0.5], groups=[5.0])
    scored = fit.zscores()
    parts = [scored[scored["age"] < 5], scored[scored["age"] >= 5], scored]
    expected = [(part["centile"] < limit).mean() for part in parts for limit in (10, 50)]
    np.testing.assert_allclose(table["share"], expected)
    assert table["rows"].tolist() == [len(part) for part in parts for _ in range(2)]
    assert table["group"].iloc[-1] == "all"


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_range_is_binomial_for_independent_rows(fit, level):
    table = fit.calibration(level=level)
    ends = stats.binom.interval(level, table["rows"], table["prob"])
    sd = np.sqrt(table["rows"] * table["prob"] * (1 - table["prob"]))
    for name, end in zip(("expected_lower", "expected_upper"), ends, strict=True):
        # The 2.5% point of 499 draws has a standard error of 0.12 SDs; counts are whole.
        assert (abs(table[name] * table["rows"] - end) <= 1 + 4 * 0.12 * sd).all()


def test_repeated_visits_widen_the_range():
    row = cohort_model(cohort(1)).fit("ml").calibration(probs=0.5).iloc[-1]
    independent = 2 * 1.96 * np.sqrt(0.25 / row["rows"])
    assert row["expected_upper"] - row["expected_lower"] > 1.25 * independent


def test_a_shared_reference_is_tried_on_other_subjects(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", include_data=False)
    shared, other = sg.load(tmp_path / "fit.nc"), cross_section(2).query("0.5 < age < 9.5")
    with pytest.raises(sg.InputError, match="with_data"):
        shared.calibration()
    row = shared.calibration(other.assign(size=other["size"] + 2), probs=0.5).iloc[-1]
    assert row["outside"]
    assert row["share"] < 0.3
    with pytest.warns(sg.DataWarning, match="Left out 1 rows"):
        table = shared.calibration(other.assign(size=other["size"].shift()))
    assert table["rows"].iloc[-1] == len(other) - 1


def test_equal_ages_stay_in_one_group():
    data = cross_section(1).assign(age=lambda d: (d["age"] // 2.5) * 2.5)
    table = sg.GrowthModel("size ~ age", data).fit().calibration(probs=0.5, groups=50)
    assert table["group"].tolist() == ["age 0", "age 2.5", "age 5", "age 7.5", "all"]


@pytest.mark.parametrize("groups", [0, 2.5, "age", ["a"], [[1, 2]], [np.nan]])
def test_bad_groups_are_refused(fit, groups):
    with pytest.raises(sg.InputError, match="groups"):
        fit.calibration(groups=groups)
