"""Scores, quantiles, checks and charts of a published table."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lms_cases import children, lms, measurement, table
from numpy.testing import assert_allclose
from scipy import stats

import bayes_srgca as sg

GAMLSS = json.loads((Path(__file__).parents[1] / "reference" / "gamlss_families.json").read_text())
REFERENCE = sg.read_lms(table(), "y")


@pytest.mark.parametrize("family", ["BCCG", "BCT", "BCPE"])
def test_gamlss_families_match_gamlss(family):
    frame, known = pd.DataFrame(GAMLSS["table"]), pd.DataFrame(GAMLSS[family])
    if family == "BCCG":
        reference = sg.read_lms(frame.drop(columns="tau"), "y", breaks=[])
    else:
        reference = sg.read_lms(frame, "y", family=f"{family}o", breaks=[])
    assert_allclose(reference.zscores(known[["age", "y"]])["z"], known["z"], atol=1e-8)
    for prob, own in known.groupby("prob"):
        assert_allclose(reference.quantiles(own[["age"]], prob)["estimate"], own["quantile"], 1e-7)
    ages = {"age": [6.2 - 1e-4, 6.2 + 1e-4]}
    slope = np.diff(reference.quantiles(ages, 0.5)["estimate"]) / 2e-4
    assert_allclose(reference.velocity({"age": 6.2})["estimate"], slope, 1e-5)


def test_parameters_go_straight_between_rows_also_through_an_l_of_zero():
    rows = {"age": [0, 10], "L": [-1, 1], "M": [10, 20], "S": [0.1, 0.2]}
    scores = sg.read_lms(rows, "y").zscores({"age": [2.5, 5], "y": 14})
    assert_allclose(scores["z"], [((14 / 12.5) ** -0.5 - 1) / -0.0625, np.log(14 / 15) / 0.15])
    assert_allclose(scores["centile"], 100 * stats.norm.cdf(scores["z"]))
    assert scores[["z_se", "z_lower", "centile_upper"]].isna().all(axis=None)


def test_many_rows_keep_their_order_and_index():
    rows = children(140_000).set_axis(np.arange(140_000)[::-1])
    scores = REFERENCE.zscores(rows, progress=False)
    assert scores.index.equals(rows.index)
    assert_allclose(scores["z"], rows["true"], atol=1e-9)
    assert len(REFERENCE.zscores(rows.head(0))) == len(REFERENCE.quantiles(rows.head(0))) == 0


def test_whos_rule_beyond_three():
    at = {z: measurement(z, *lms(2, 440)) for z in (-3, -2, 2, 2.9, 3)}
    y = [at[-3] - 0.5 * (at[-2] - at[-3]), at[2.9], at[3] + 1.5 * (at[3] - at[2])]
    restricted, row = sg.read_lms(table(), "y", restrict=True), {"sex": 2, "age": 440}
    assert_allclose(restricted.zscores(row | {"y": y})["z"], [-3.5, 2.9, 4.5])
    assert_allclose(restricted.quantiles(row, stats.norm.cdf([-3.5, 2.9, 4.5]))["estimate"], y)
    assert REFERENCE.zscores(row | {"y": y})["z"].iloc[2] < 4.4


def test_whos_rule_holds_for_weight_by_length_and_lengths_are_not_rounded():
    lengths = np.arange(450, 1101) / 10
    rows = {"sex": 1, "length": lengths, "l": -0.35, "m": lengths / 7, "s": 0.08, "lorh": "L"}
    at = {z: measurement(z, -0.35, 70.05 / 7, 0.08) for z in (-3, -2)}
    child = {"sex": 1, "length": 70.05, "kg": at[-3] - (at[-2] - at[-3])}
    assert_allclose(sg.read_lms(rows, "kg", restrict=True).zscores(child)["z"], -4)


def test_rows_that_get_no_score():
    rows = {"sex": [1, 1, 1, 1, None, 1], "age": [-1, 0, 1826, 1826.1, 0, None]}
    with pytest.warns(sg.DataWarning, match=r"in 2 of 6 rows.*from 0 to 1826") as caught:
        z = REFERENCE.zscores(rows | {"y": [3, 3, 18, 18, 3, 3]})["z"]
    assert len(caught) == 1 and z.notna().tolist() == [False, True, True, False, False, False]
    with pytest.warns(sg.DataWarning, match="'y' is not positive in 2 of 3"):
        assert REFERENCE.zscores({"sex": 1, "age": 0, "y": [0, -99, None]})["z"].isna().all()


def test_a_quantile_beyond_the_range_of_box_cox_is_empty():
    reference = sg.read_lms({"age": [0, 1], "L": -2.8, "M": 16.6, "S": 0.12}, "y")
    with pytest.warns(sg.DataWarning, match="1 of 2 quantiles do not exist"):
        curves = reference.quantiles({"age": 0}, [0.97, 0.9999])
    assert curves["estimate"].isna().tolist() == [False, True]


def test_a_table_adapts_to_other_names_units_and_codes():
    rows = children()
    ours = {"g": rows["sex"].map({1: "m", 2: "f"}), "t": rows["age"] / 7, "kg": rows["y"]}
    adapted = REFERENCE.adapt(response="kg", time="t", per=7, group="g", codes={1: "m", "2": "f"})
    assert_allclose(adapted.zscores(ours)["z"], rows["true"], atol=1e-9)
    slope = (lms(2, 44)[1] - lms(2, 22)[1]) / 22
    assert_allclose(adapted.velocity({"G": "f", "T": [22 / 7, 6]})["estimate"], 7 * slope)
    girls = rows.query("sex == 2").drop(columns="sex")
    assert_allclose(REFERENCE.adapt(only=2).zscores(girls)["z"], girls["true"], atol=1e-9)
    assert "t, 0 to 260.857" in repr(adapted) and "g: m, f" in adapted._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: REFERENCE.zscores({"sex": "M", "age": 1, "y": 3}), "'M' in row 0.*are 1, 2"),
        (lambda: REFERENCE.zscores({"sex": 1, "days": 1, "y": 3}), "no column 'age'.*adapt"),
        (lambda: REFERENCE.zscores(children(), history=children()), "history"),
        (lambda: REFERENCE.quantiles(level=95), "level"),
        (lambda: REFERENCE.adapt(per=0), "per must be"),
        (lambda: REFERENCE.adapt(response_per="lb"), "response_per must be"),
        (lambda: REFERENCE.adapt(codes={1: 2}), "same code"),
        (lambda: REFERENCE.adapt(only="male"), "are 1, 2"),
        (lambda: REFERENCE.adapt(time="y"), "different names"),
        (lambda: sg.datasets.cdc("wieght"), "Did you mean 'weight'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(sg.InputError, match=message):
        call()


def test_calibration_counts_shares_within_binomial_ranges():
    rows = children(2000)
    found = REFERENCE.calibration(rows, [0.1, 0.5], groups=[900])
    young = rows.query("age < 900")["true"]
    assert found["rows"].tolist()[::2] == [len(young), 2000 - len(young), 2000]
    assert_allclose(found["share"][0], (young < stats.norm.ppf(0.1)).mean())
    ends = found[["expected_lower", "expected_upper"]].iloc[-1]
    assert_allclose(ends, 0.5 + np.array([-1.96, 1.96]) * np.sqrt(0.25 / 2000), atol=5e-4)
    assert REFERENCE.calibration(children(2000, shift=0.5), 0.5)["outside"].all()
    repeated = pd.concat([rows.assign(id=rows.index)] * 4)
    wide = REFERENCE.calibration(repeated, 0.5, subject="id")
    assert_allclose(wide[ends.index].iloc[-1], ends)


def test_the_chart_draws_the_tables_centiles_and_the_data():
    rows = children().rename(columns=str.upper)
    ax = REFERENCE.plot_quantiles(probs=0.5, data=rows).axes[1]
    girls = table().query("sex == 2")[["age", "m"]].to_numpy()
    drawn = [line.get_xydata() for line in ax.lines] + [c.get_offsets() for c in ax.collections]
    assert any(each.shape == girls.shape and np.allclose(each, girls) for each in drawn)
    assert (rows["SEX"] == 2).sum() in map(len, drawn)


@pytest.mark.slow
def test_scoring_imports_no_sampler():
    code = (
        "import sys, bayes_srgca as sg;"
        "sg.datasets.cdc('weight').zscores({'Sex': 1, 'Agemos': 30, 'weight': 13});"
        "print({'pymc', 'pytensor', 'arviz', 'matplotlib'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "set()"
