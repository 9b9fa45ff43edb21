"""Dates in place of an age, and a column for each visit: from Python, a model file and flags."""

import argparse
import ast
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayes_srgca as sg
from bayes_srgca.cli.flags import add_reading_flags, reading_options
from bayes_srgca.files.table import read_numbered

CHICKS = sg.datasets.chickweight()[["Chick", "Diet", "Time", "weight"]]
WIDE = CHICKS.pivot(index=["Chick", "Diet"], columns="Time", values="weight")
BORN = pd.Timestamp("2019-12-20") + pd.to_timedelta(CHICKS["Chick"] * 3, unit="D")
DATED = CHICKS.assign(born=BORN, seen=BORN + pd.to_timedelta(CHICKS["Time"], unit="D"))
PAIR = ["born", "seen"]


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y%m%d", "%d-%b-%y", "%d%b%Y",
        "%B %d, %Y", "%Y/%m/%d %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%dT%H:%M:%S+01:00",
    ],
)  # fmt: skip
def test_ages_from_dates_in_any_style(read, style):
    frame = read(DATED.to_csv(index=False, date_format=style), age_from=PAIR)
    assert frame["age"].tolist() == CHICKS["Time"].tolist()


@pytest.mark.parametrize("make", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize(("unit", "days"), [("weeks", 7), ("months", 30.4375), ("years", 365.25)])
def test_ages_of_a_frame_in_memory(make, unit, days):
    frame = sg.read_table(make(DATED), age_from=PAIR, age_unit=unit)
    np.testing.assert_allclose(frame["age"], CHICKS["Time"] / days)
    assert "age" not in DATED


@pytest.mark.parametrize(("order", "age"), [("dmy", 29), ("mdy", 1)])
def test_day_and_month_that_cannot_be_told_apart_are_asked_for(read, order, age):
    text = "born,seen,y\n01/02/2020,01/03/2020,4\n"
    with pytest.raises(sg.InputError, match=f"line 2.*01 February.*02 January.*order=.{order}"):
        read(text, age_from=PAIR)
    assert read(text, age_from=PAIR, date_order=order)["age"].tolist() == [age]


@pytest.mark.parametrize("seen", ["31/02/2020", "03/25/2020", "2020", "soon"])
def test_what_is_no_date_is_named(read, seen):
    with pytest.raises(sg.InputError, match=f"'{seen}' on line 3, which is no date"):
        read(f"born,seen\n25/01/2020,26/01/2020\n25/01/2020,{seen}\n", age_from=PAIR)


def test_dates_that_lost_their_format_in_excel(read):
    assert read("born,seen\n2020-01-01,43840\n", age_from=PAIR)["age"].tolist() == [9]


@pytest.mark.parametrize(
    ("born", "seen", "days"),
    [
        ("2024-03-01", "2024-03-11T09:00+13:00", 10),
        ("2024-03-01", "2024-03-11 23:30-08:00", 10),
        ("2024-03-01 23:10", "2024-03-01", 0),
        ("2024-03-01 23:10", "45353", 1),
        ("2024-03-01T00:00+01:00", "2024-04-01T00:00+02:00", 31),
        ("2024-03-01 18:00", "2024-03-02 06:00", 0.5),
        ("2024-03-01 18:00", "2024-03-02T06:00+13:00", 0.5),
        ("2024-03-01T18:00Z", "2024-03-02T06:00+06:00", 0.25),
        ("2024-03-01T18:00-03:30", "2024-03-02 03:30 UTC", 0.25),
    ],
)
def test_times_of_day_count_only_where_both_dates_have_one(read, born, seen, days):
    frame = read(f"born,seen\n{born},{seen}\n2024-01-01 06:00,2024-01-01 09:00\n", age_from=PAIR)
    assert frame["age"].tolist() == [days, 0.125]


def test_a_frames_dates_beside_its_timestamps():
    seen = pd.to_datetime(["2024-03-11T09:00+13:00", None])
    frame = pd.DataFrame({"born": pd.to_datetime(["2024-03-01"] * 2), "seen": seen})
    np.testing.assert_array_equal(sg.read_table(frame, age_from=PAIR)["age"], [10, np.nan])


def test_a_visit_before_birth_gets_a_warning(read):
    with pytest.warns(sg.DataWarning, match="negative .first: line 2"):
        read("born,seen\n2020-02-01,2020-01-01\n", age_from=PAIR)


def test_an_age_that_is_there_is_kept(read):
    with pytest.warns(sg.DataWarning, match="'age_days'"):
        frame = read("born,seen,age\n2020-01-01,2020-01-08,1\n", age_from=PAIR)
    assert frame.loc[0, ["age", "age_days"]].tolist() == [1, 7]


def test_dates_that_a_spreadsheet_half_converted_get_a_warning(read):
    seen = ["2020-02-03", "2020-04-05", "2020-06-07", "13/03/2020", "24/05/2020", "25/07/2020"]
    with pytest.warns(sg.DataWarning, match="swapped day and month"):
        read("born,seen\n" + "".join(f"2020-01-01,{each}\n" for each in seen), age_from=PAIR)


@pytest.mark.parametrize(
    "pattern", ["{Time}", "day{Time}", "weight_{Time}", "{Time} d", "w ({Time})"]
)
def test_a_column_per_visit_gives_the_long_table(read, pattern):
    wide = WIDE.rename(columns=lambda time: pattern.format(Time=time))
    option = {"weight": pattern}
    for long in (read(wide.to_csv(), wide=option), sg.read_table(wide, wide=option)):
        pd.testing.assert_frame_equal(long, CHICKS.astype({"weight": float}))


def test_several_measures_and_repeated_names(read):
    frame = read(
        "id,age,wt,age,wt\n7,0,3.5,3,6.1\n8,1,3.2,,\n", wide={"age": "age_{n}", "wt": "wt_{n}"}
    )
    assert frame.to_numpy().tolist() == [[7, 1, 0, 3.5], [7, 2, 3, 6.1], [8, 1, 1, 3.2]]


@pytest.mark.parametrize(
    ("text", "wide"),
    [
        ("id,born,2020-01-08,2020-02-01\na,2020-01-01,3.5,4.5\n", {"y": "{seen}"}),
        (
            "id,born,d1,y1,d2,y2\na,2020-01-01,2020-01-08,3.5,2020-02-01,4.5\n",
            {"seen": "d{n}", "y": "y{n}"},
        ),
    ],
)
def test_a_column_per_visit_with_dates(read, text, wide):
    frame = read(text, wide=wide, age_from=PAIR)
    assert frame[["age", "y"]].to_numpy().tolist() == [[7, 3.5], [31, 4.5]]


def test_rows_without_an_id_become_subjects(read):
    frame = read("sex,d0,d3\nm,3.5,6\nm,3.2,5\n", wide={"y": "d{t}"})
    assert frame["subject"].tolist() == [1, 1, 2, 2]


def test_a_visit_that_fits_no_pattern_gets_a_warning(read):
    with pytest.warns(sg.DataWarning, match="'wt_birth'"):
        read("id,wt_birth,wt_3,wt_6\na,3.5,6,8\n", wide={"wt": "wt_{age}"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wide": "day"}, "wide must give"),
        ({"wide": {"y": "day"}}, "wide must give"),
        ({"wide": {"y": "week{t}"}}, "no column is named"),
        ({"wide": {"id": "day{t}"}}, "'id' already"),
        ({"age_from": ["id"]}, "two columns"),
        ({"age_from": ["id", "dya0"]}, "Did you mean 'day0'"),
        ({"age_unit": "years"}, "need age_from"),
    ],
)
def test_a_bad_option_is_explained(read, options, message):
    with pytest.raises(sg.InputError, match=message):
        read("id,day0,day2\na,1,2\n", **options)


@pytest.mark.parametrize(
    ("table", "option", "formula"),
    [
        (WIDE.add_prefix("day").reset_index(), "wide", "value ~ time"),
        (DATED.drop(columns="Time"), "age_from", "weight ~ age"),
    ],
)
def test_the_advice_of_a_model_works(table, option, formula):
    with pytest.raises(sg.InputError) as caught:
        sg.GrowthModel(formula, table)
    value = ast.literal_eval(re.search(rf"{option}=(.*?[\]}}]),", str(caught.value))[1])
    model = sg.GrowthModel(formula, sg.read_table(table, **{option: value}))
    assert sorted(model.data.sum()) == sorted(CHICKS[["Time", "weight"]].sum())


@pytest.mark.parametrize(
    ("table", "keys", "flags"),
    [
        (WIDE.add_prefix("day"), "wide = { weight = 'day{age}' }", "--wide weight=day{age}"),
        (
            DATED.drop(columns="Time"),
            "age_from = ['born', 'seen']\nage_unit = 'days'\ndate_order = 'dmy'\nheader = 1",
            "--age-from born seen --age-unit days --date-order dmy --header 1",
        ),
    ],
)
def test_model_files_and_flags(tmp_path, table, keys, flags):
    table.to_csv(tmp_path / "t.csv", date_format="%d/%m/%Y")
    (tmp_path / "m.toml").write_text(f"formula = 'weight ~ age'\n[data]\nfile = 't.csv'\n{keys}")
    parser = argparse.ArgumentParser()
    add_reading_flags(parser)
    options = reading_options(parser.parse_args(flags.split()))
    scored = read_numbered(tmp_path / "t.csv", typed=["age", "weight"], **options)
    for frame in (sg.read_model(tmp_path / "m.toml").data, scored):
        np.testing.assert_array_equal(frame[["age", "weight"]], CHICKS[["Time", "weight"]])
