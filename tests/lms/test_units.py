"""Implausible scores, other units than a table's, and tables with a row for each day."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lms_cases import children, lms, measurement, table
from numpy.testing import assert_allclose

import bayes_srgca as sg

DAILY = sg.read_lms(table(step=1), "y")
INFANTS = sg.datasets.cdc("infant_weight").adapt(only=1)
# The boys' medians in CDC's wtageinf.csv.
MONTHS = np.array([0, 1.5, 3.5, 6.5, 12.5, 24.5, 35.5])
KG = np.array(
    [3.530203168, 4.879525083, 6.391391982, 8.162951035, 10.45885399, 12.74154396, 14.25779618]
)
POUND = 0.45359237


def doubts(reference, rows):
    with pytest.warns(sg.DataWarning) as caught:
        reference.zscores(rows)
    return " ".join(str(each.message) for each in caught)


def factors(message):
    return [float(each) for each in re.findall(r"with per=([\d.]*\d)", message)]


def test_starving_children_keep_their_scores_and_get_no_advice():
    days, z = np.array([180, 200, 250, 300, 365, 400]), np.linspace(-3.7, -3.3, 6)
    rows = {"sex": 1, "age": days, "y": measurement(z, *lms(1, days))}
    assert_allclose(DAILY.zscores(rows)["z"], z)


def test_newborns_and_small_or_large_children_get_no_warning():
    for rows in (children(3000).query("age < 60"), children(shift=-2), children(shift=1.5)):
        rows = rows.query("true > -5")
        assert_allclose(DAILY.zscores(rows)["z"], rows["true"], atol=1e-9)


@pytest.mark.parametrize("count", [1, 3, 7])
@pytest.mark.parametrize("kg", [POUND, 0.001, 1000])
def test_another_unit_of_weight_is_noticed_in_any_number_of_rows_and_converted(count, kg):
    rows = {"Agemos": MONTHS[:count], "weight": KG[:count] / kg}
    message = doubts(INFANTS, rows)
    assert f"implausible for wtageinf.csv, Sex 1 in {count} of {count} rows" in message
    assert f"'weight' is {KG[0] / kg:g}" in message and "those rows 3.53" in message
    assert "from 0 to 36 months" in message and not factors(message)
    converted = INFANTS.adapt(response_per=kg)
    assert_allclose(converted.zscores(rows)["z"], 0, atol=1e-4)
    assert_allclose(converted.quantiles(rows, 0.5)["estimate"], rows["weight"], rtol=1e-5)
    assert_allclose(converted.velocity(rows)["estimate"] * kg, INFANTS.velocity(rows)["estimate"])


def test_one_implausible_row_among_many_is_named():
    rows = children(5000)
    rows.loc[4321, "y"] *= 10
    assert re.search(r"in 1 of 5,000 rows \(first: [\d.]+ in row 4321", doubts(DAILY, rows))


@pytest.mark.parametrize(
    ("measure", "file", "limits"),
    [
        ("weight", "wtage", (-5, 8)),
        ("height", "statage", (-5, 4)),
        ("bmi_extended", "bmiagerev", (-4, 8)),
        ("infant_length", "lenageinf", (-5, 4)),
        ("infant_head", "hcageinf", (-5, 5)),
    ],
)
def test_cdcs_limits_differ_by_measure(measure, file, limits):
    row = pd.read_csv(Path(sg.datasets.__file__).with_name("cdc2000") / f"{file}.csv").iloc[30]
    power, median, variation, age = row[["L", "M", "S", "Agemos"]].astype(float)
    reference = sg.datasets.cdc(measure, "y").adapt(only=1)
    for limit in limits:
        at_two = median * (1 + power * variation * 2 * np.sign(limit)) ** (1 / power)
        y = median + (at_two - median) / 2 * (abs(limit) + np.array([-0.02, 0.02]))
        assert re.search(r"in 1 of 2 rows .* in row 1,", doubts(reference, {"Agemos": age, "y": y}))


def test_a_wild_measurement_is_noticed_where_the_formula_bounds_its_score():
    assert "and z is -3.6" in doubts(INFANTS, {"Agemos": 0, "weight": 0.35})
    rows = {"Sex": 2, "Agemos": 200.5, "weight": 55_000}
    assert "and z is 3.4" in doubts(sg.datasets.cdc("weight"), rows)


def test_schoolchildren_in_pounds_are_noticed_though_no_score_is_implausible():
    reference, rows = sg.datasets.cdc("weight"), {"Sex": 2, "Agemos": np.arange(120, 200, 10)}
    rows["weight"] = reference.quantiles(rows, 0.5)["estimate"].to_numpy() / POUND
    message = doubts(reference, rows)
    assert "typically 2.2 times" in message and "implausible" not in message


@pytest.mark.parametrize("name", ["age", "age_weeks", "days"])
@pytest.mark.parametrize("given", [1, 30.4375])
def test_the_factor_for_days_follows_the_tables_unit_whatever_the_column_is_called(name, given):
    rows = {name: MONTHS * 30.4375, "weight": KG}
    (per,) = factors(doubts(INFANTS.adapt(time=name, per=given), rows))
    assert per == 0.0328542
    assert_allclose(INFANTS.adapt(time=name, per=per).zscores(rows)["z"], 0, atol=1e-4)


def test_the_factor_for_years_that_lie_below_the_table():
    reference = sg.datasets.cdc("height", "hgt").adapt(time="age", only=1)
    assert factors(doubts(reference, sg.datasets.dutch_boys())) == [12]


@pytest.mark.parametrize(
    ("months", "kg"),
    [
        (np.array([1.5, 2.5, 3.5]) * 30.4375, [4.9, 5.7, 6.4]),
        ([60, 120, 180, 240], [18, 32, 56, 70]),
        (MONTHS / 12, KG),
    ],
    ids=["days or weeks", "older children", "years, or pounds"],
)
def test_no_factor_is_given_that_the_ages_do_not_settle(months, kg):
    message = doubts(INFANTS, {"Agemos": months, "weight": kg})
    assert "from 0 to 36 months" in message and not factors(message)


@pytest.mark.parametrize("heading", ["age", "month"])
def test_subjects_older_than_the_table_are_not_taken_for_another_unit(heading):
    flat = sg.read_lms({heading: [0, 60], "L": 1, "M": 16, "S": 0.1}, "y")
    with pytest.warns(sg.DataWarning, match="outside") as caught:
        flat.zscores({heading: np.arange(400), "y": np.resize([15, 16, 18], 400)})
    assert len(caught) == 1


def test_no_factor_is_given_for_a_table_that_does_not_show_its_unit():
    months = sg.read_lms(table().eval("age = age / 30.4375"), "y")
    message = doubts(months, children())
    assert "'age' is 0 to 1826, and the table runs from 0 to 59.9918." in message
    assert not factors(message)


@pytest.mark.parametrize("count", [5, 300])
@pytest.mark.parametrize("days", [30.4375, 365.25])
def test_ages_in_a_larger_unit_are_noticed(count, days):
    rows = children(count)
    assert "from 0 to 1826 days" in doubts(DAILY, rows.assign(age=rows["age"] / days))
    with pytest.warns(sg.DataWarning, match="from 0 to 1826 days. In a larger unit"):
        DAILY.quantiles({"sex": 1, "age": np.linspace(0, 1826 / days, count)})


def test_ages_in_a_larger_unit_are_noticed_for_a_measure_that_hardly_grows():
    flat = sg.read_lms({"day": [0, 100, 1826], "L": 1, "M": [13.5, 16, 16], "S": 0.09}, "y")
    rows = {"day": np.linspace(0.3, 5, 40), "y": np.resize([15, 16, 17], 40)}
    message = doubts(flat, rows)
    assert "at the start of the table" in message and "implausible" not in message


@pytest.mark.parametrize(
    ("per", "ages"), [(365.25, [2, 5]), (30.4375, [24, 60]), (1, [730.5, 1826.25])]
)
def test_a_daily_table_is_read_at_the_nearest_day(per, ages):
    days = np.arange(1827)
    medians = 60 + 0.03 * days - 0.7 * (days > 730)
    rows = {"age": days, "l": 1, "m": medians, "s": 0.035, "loh": np.where(days > 730, "H", "L")}
    reference = sg.read_lms(pd.DataFrame(rows), "y").adapt(per=per)
    new = {"age": [*ages, 730.49 / per, 0.4 / per], "y": medians[[731, 1826, 730, 0]]}
    assert_allclose(reference.zscores(new)["z"], 0, atol=1e-9)
    assert_allclose(reference.quantiles(new, 0.5)["estimate"], new["y"])
    with pytest.warns(sg.DataWarning, match="outside the table in 2 of 2"):
        assert reference.zscores({"age": np.array([-0.2, 1826.5]) / per, "y": 90})["z"].isna().all()


@pytest.mark.parametrize(("heading", "last"), [("day", 21), ("month", 960), ("mm", 1100)])
def test_other_tables_of_whole_numbers_are_interpolated(heading, last):
    times = np.arange(last + 1)
    reference = sg.read_lms({heading: times, "L": 1, "M": 40 + times, "S": 0.1}, "y")
    assert_allclose(reference.quantiles({heading: 10.4}, 0.5)["estimate"], 50.4)
