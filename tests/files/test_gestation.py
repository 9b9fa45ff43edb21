import numpy as np
import pandas as pd
import pytest

from bayes_srgca.errors import InputError
from bayes_srgca.files import gestational_days, read_table


@pytest.mark.parametrize(
    "age", ["32+4", "32w4d", " 32 + 4 ", "32W 4D", "32 weeks, 4 days", "32 4/7", "32⁺⁴", "32+4 wks"]
)
def test_spellings(age):
    assert gestational_days(age) == 228


@pytest.mark.parametrize("age", ["32+7", "32", 32, 32.4, "32.4", "324d", "32+", "term"])
def test_ambiguous_or_impossible_ages_are_refused(age):
    with pytest.raises(InputError, match="not a gestational age"):
        gestational_days(age)


def test_a_series_keeps_its_index_and_its_gaps():
    ages = pd.Series(["32w", None, "9+6"], index=[5, 5, 2], name="ga", dtype="string")
    expected = pd.Series([224, np.nan, 69], index=ages.index, name="ga")
    pd.testing.assert_series_equal(gestational_days(ages), expected)
    assert gestational_days(["40+0", "20+1"]).tolist() == [280, 141]


def test_a_file_is_converted_on_request_and_a_bad_age_is_named_by_line(tmp_path):
    path = tmp_path / "scans.csv"
    path.write_text("ga,length\n32+4,30\n20w1d,18\n21+9,19\n")
    assert read_table(path, gestational=["ga"], skip=[4])["ga"].tolist() == [228, 141]
    with pytest.raises(InputError, match=r"'21\+9' in column 'ga' on line 4"):
        read_table(path, gestational=["ga"])
    with pytest.raises(InputError, match="Did you mean 'ga'"):
        read_table(path, gestational=["GA"])
