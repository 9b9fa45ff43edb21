"""Titles, stacked and repeated names, short rows, and rows that sum up others."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from bayes_srgca import datasets
from bayes_srgca.errors import DataWarning, InputError


def lines(text):
    return text.replace(" / ", "\n") + "\n"


def advised(caught, option):
    return {option: ast.literal_eval(re.search(rf"{option}=(\[.*?\]|\d+)", str(caught.value))[1])}


TABLES = [
    "id,0,3,6 / 1,3.5,6.1,7.9 / 2,3.2,5.8,7.3",
    "id,0,3,6 / a,3.5,6.1,7.9 / b,3.2,5.8,7.3",
    "Tier,0,3,6 / K1,42,51,59 / K2,40,49,58",
    "Tier,0,7,14 / Susi,42,51,59 / Berta,40,49,58",
    "id,age,y / 1,0,3.5",
    "id,age,y / 1,0,3.5 / 1,3,6.1 / 2,0,3.2",
    "Kind,Alter,Gewicht / a,0,3.5 / a,3,6.1 / b,0,3.2",
    "Kind,Geburt,Besuch,Gewicht / a,2020-01-01,2020-02-01,3.5 / b,2020-01-02,2020-03-01,6.1",
]
TITLES = [
    "Weights,kg,,",
    "Weights,kg",
    "Growth study, clinic A, 2024",
    "Growth study, clinic A, spring",
    "Growth study, clinic A, 2024, wave 2, final",
    "Growth study,,, / Site:,Köln,, / Year,2024,,",
    "Weight,in kg,",
]


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("title", TITLES)
def test_a_title_changes_nothing(read, title, table):
    clean = read(lines(table))
    assert ",".join(clean) == table.split(" / ")[0]
    pd.testing.assert_frame_equal(read(lines(f"{title} / {table}")), clean)


@pytest.mark.parametrize(
    "text",
    [
        "A,0,3.5 / A,3,6.1 / B,0,3.2",
        "A1,0,3.5 / B2,2,6.1 / C3,4,7.2",
        "Anna,2,12.5 / Ben,5,18 / Cara,7,23",
        "1,M,0,3.5 / 2,F,3,6.1 / 3,F,3,6.4",
        "1,2020-01-31,3.5 / 2,2020-02-28,6.1",
        "a,3.5,6.1,7.9 / b,3.2,5.8,7.3",
        "a,41,50,60 / b,42,51,59 / c,40,49,58",
        "1,0,n.d. / 2,3,6.1 / 3,3,6.4",
        "Weights / A,0,3.5 / A,3,6.1",
        "a,M,NA / b,M,3 / c,F,4",
    ],
)
def test_a_file_with_no_header_loses_no_row(read, text):
    with pytest.raises(InputError, match="Column names are needed"):
        read(lines(text))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0,3,6 / 3.5,6.1,7.9", ["0", "3", "6"]),
        ("Masse,Tag / Kind,Wert / a,1 / b,2", ["Kind", "Wert"]),
    ],
)
def test_a_header_in_doubt_can_be_given(read, text, names):
    with pytest.raises(InputError) as caught:
        read(lines(text))
    assert list(read(lines(text), **advised(caught, "header"))) == names


@pytest.mark.parametrize("units", [",months,kg", "-,(m),(kg)", "Child number,Age at visit,Mass"])
def test_the_advice_on_units_keeps_the_header(read, units):
    text = lines(f"Study / id,age,y / {units} / 1,0,3.5 / 2,3,6.1") * 2
    with pytest.raises(InputError) as caught:
        read(text)
    assert read(text, **advised(caught, "skip"))["y"].tolist() == [3.5, 6.1] * 2


@pytest.mark.parametrize(
    "second",
    [
        "id,age,y / 2,0,3.2 / 2,3,5.8",
        "\ufeffID, Age ,Y / 2,0,3.2 / id,age,y / 2,3,5.8",
        "Weights / id,age,y / 2,0,3.2 / 2,3,5.8",
        "y,id,age / 3.2,2,0 / 5.8,2,3",
    ],
)
def test_a_header_that_comes_again_is_dropped(read, second):
    frame = read(lines(f"Weights / id,age,y / 1,0,3.5 / 1,3,6.1 / {second}"))
    clean = {"id": [1, 1, 2, 2], "age": [0, 3, 0, 3], "y": [3.5, 6.1, 3.2, 5.8]}
    pd.testing.assert_frame_equal(frame, pd.DataFrame(clean))


def test_tables_under_titles_of_their_own_are_not_pooled(read):
    with pytest.raises(InputError, match="under 'Girls'"):
        read(lines("Boys, / age,y / 0,3.5 / 3,6.1 / Girls, / age,y / 0,3.2 / 3,5.8"))


SEXES = "Male_L,Male_M,Male_S,Female_L,Female_M,Female_S"


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("id,age,wt,age,wt", "id,age_1,wt_1,age_2,wt_2"),
        ("Study,2024 / id,age,wt,age,wt", "id,age_1,wt_1,age_2,wt_2"),
        ("y,y ,y_1", "y_1_,y_2,y_1"),
        ("Male,,,Female / L,M,S,L,M,S", SEXES),
        (",Male,,,Female, / L,M,S,L,M,S", SEXES),
        ("Male,Male,Male,Female,Female,Female / L,M,S,L,M,S", SEXES),
        ("Age,Male,,,Female,, / ,L,M,S,L,M,S", f"Age,{SEXES}"),
        ("Age,,Male,,,Female, / ,L,M,S,L,M,S", f"Age,{SEXES}"),
        ("Age,,Male,,,Female, / (years),L,M,S,L,M,S", f"(years),{SEXES}"),
        ("Age,,,Male,,,Female / (years),L,M,S,L,M,S", f"(years),{SEXES}"),
        ("Age,Male,,,Female,, / (years),L,M,S,L,M,S", f"(years),{SEXES}"),
        (",Male,,,Female,, / Age,nm,L,M,nf,L,M", "Age,nm,Male_L,Male_M,nf,Female_L,Female_M"),
        (",A,,B,,C, / Age,L,M,M,S,L,S", "Age,A_L,A_M,B_M,B_S,C_L,C_S"),
        ("Age (months),Male,,,Female,, / ,L,M,S,L,M,S", f"Age (months),{SEXES}"),
        ("Age,Male,Male,Male,Female,Female,Female / ,L,M,S,L,M,S", f"Age,{SEXES}"),
        ("Title / ,Male,,,Female,, / Age,L,M,S,L,M,S", f"Age,{SEXES}"),
        ("id,weight,, / ,0,3,6", "id,weight_0,weight_3,weight_6"),
        (",wt,,ht, / id,0,3,0,3", "id,wt_0,wt_3,ht_0,ht_3"),
        ("id,sex,weight, / ,,pre,post", "id,sex,pre,post"),
        (
            "A,,,,B,,, / u,,v,,u,,v, / L,M,L,M,L,M,L,M",
            "A_u_L,A_u_M,A_v_L,A_v_M,B_u_L,B_u_M,B_v_L,B_v_M",
        ),
    ],
)
def test_repeated_and_stacked_names(read, header, names):
    values = np.random.default_rng(0).integers(100, 999, (3, names.count(",") + 1)) / 10
    expected = pd.DataFrame(values, columns=names.split(","))
    frame = read(lines(header) + expected.to_csv(index=False, header=False))
    pd.testing.assert_frame_equal(frame, expected)


@pytest.mark.parametrize(
    "upper", ["Age,,Male,,Female,,", "Age,,Male,(n=50),,Female,(n=40)", "Age,Male,,Female,,Both,"]
)
def test_groups_of_columns_that_are_in_doubt_are_not_guessed(read, upper):
    values = "0,0.3,3.3,0.14,0.4,3.2,0.15 / 1,0.2,9.6,0.11,0.1,8.9,0.12"
    with pytest.warns(DataWarning, match="'Male'.* which columns"):
        frame = read(lines(f"{upper} / (years),L,M,S,L,M,S / {values}"))
    assert ",".join(frame) == "(years),L_1,M_1,S_1,L_2,M_2,S_2"


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "text",
    [
        "id,age,y / 1,0,3.5 / 1,6, / 2,0,3.2",
        "id,age,y / a,0, / a,3,6.1 / b,0,3.2 / c,,",
        "id,age,y,note / 1,0,3.5, / 1,3,6.1, / 2,0,3.2,ill / 2,3,5.8,",
        "id,age,y,note / 1,0,3.5, / 1,3,6.1,",
    ],
)
def test_a_row_may_leave_off_its_empty_last_fields(read, text, separator):
    short = re.sub(",+\n", "\n", lines(text)).replace(",", separator)
    pd.testing.assert_frame_equal(read(short), read(lines(text)))


@pytest.mark.parametrize("row", ["2,F,52", "2,3,61", "Source: clinic,2024", "```"])
def test_a_row_that_lost_a_field_in_its_middle_is_refused(read, row):
    with pytest.raises(InputError, match="Line 4 has"):
        read(lines(f"id,sex,age,y / 1,M,0,50 / 1,M,3,61 / {row} / 2,F,6,66"))


@pytest.mark.parametrize("word", ["n.d.", "k.A.", "-", "?", "absent"])
def test_a_word_in_the_first_row_is_no_unit(read, word):
    for text in (f"id,y / a,{word} / a,2 / b,3", f"id,age,y / 1,0,{word} / 1,3,2 / 2,0,3"):
        assert read(lines(text))["y"].tolist() == [word, "2", "3"]
        np.testing.assert_array_equal(read(lines(text), missing=[word])["y"], [np.nan, 2, 3])


@pytest.mark.parametrize("rule", ["-,-", "---,=="])
def test_a_rule_under_the_names_is_dropped(read, rule):
    assert read(lines(f"id,y / {rule} / 1,3.5")).to_dict("list") == {"id": [1], "y": [3.5]}


def test_a_footnote_in_a_sheet_is_dropped(read):
    text = lines("id,y / 1,3.5 / 2,6.1")
    pd.testing.assert_frame_equal(read(text + "Source: clinic A,\n"), read(text))


BODY = "id,age,y / 1,0,3.5 / 2,0.5,3.6 / 3,0.5,3.7"


@pytest.mark.parametrize(
    ("body", "rest"),
    [
        (BODY, "Mittelwert,0.33,3.6"),
        (BODY, "合計,1,10.8"),
        (BODY, ",,3.6"),
        (BODY, "Moyenne,0.33,3.6 / Écart type,0.29,0.1 / n,3,3"),
        (BODY, "n,3,3 / Media,0.333333333,3.6"),
        ("id,sex,y / 1,m,3.1 / 1,m,5.2 / 2,f,4.4 / 2,f,8.1", "Mittel m,,4.15 / Mittel f,,6.25"),
        ("id,a,b / 1,300,400 / 2,330,464", ",630,864"),
        ("name,age,y / Anna,0,3.5 / Ben,0.5,3.9 / Cara,0.5,4.7", "Snitt,0.33,4.03"),
        ("age,y,z / 1,300,41 / 2,330,46 / 4,380,53", "7,1010,140"),
        ("age,y,note / 1,300,a / 2,330,a / 4,380,b", ",336.7,gemiddelde"),
    ],
)
def test_rows_of_means_or_sums_are_known_by_their_values(read, body, rest):
    text = lines(f"{body} / {rest}")
    with pytest.raises(InputError, match="sum up") as caught:
        read(text)
    pd.testing.assert_frame_equal(read(text, **advised(caught, "skip")), read(lines(body)))


@pytest.mark.parametrize("statistic", ["mean", "sum", "median"])
@pytest.mark.parametrize("label", ["", "Ergebnis"])
def test_summaries_of_a_real_table(read, statistic, label):
    chicks = datasets.chickweight()[["Chick", "Time", "weight"]].head(60)

    def with_summary(rows):
        summary = ",".join([label, *map(str, rows.agg(statistic).round(1)[1:])])
        return f"{rows.to_csv(index=False, header=False)}{summary}\n"

    for groups in ([chicks], [rows for _, rows in chicks.groupby("Chick")]):
        text = "Chick,Time,weight\n" + "".join(map(with_summary, groups))
        with pytest.raises(InputError, match="sum up") as caught:
            read(text)
        pd.testing.assert_frame_equal(read(text, **advised(caught, "skip")), chicks)


def test_a_last_row_that_may_be_a_mean_gets_a_warning(read):
    with pytest.warns(DataWarning, match=r"skip=\[6\]"):
        assert len(read(lines("id,age,y / 1,0,3 / 1,2,5 / 2,0,4 / 2,2,8 / 1.5,1,5"))) == 5


def test_a_new_subject_that_repeats_the_smallest_values_is_no_summary(read):
    text = "id,site,age,y / A1,Bonn,0,3.5 / A1,Bonn,3,6 / B2,Bonn,1,4 / C3,New York,0,3.5"
    assert len(read(lines(text))) == 4


def test_measurements_are_not_taken_for_summaries(read):
    rng = np.random.default_rng(1)
    for _ in range(200):
        count = rng.integers(3, 12)
        ids = np.sort(rng.integers(1, 6, count))
        table = pd.DataFrame(
            {
                "id": ids if rng.random() < 0.5 else [f"s{each}" for each in ids],
                "age": rng.integers(0, 4, count),
                "y": rng.normal(3.5, 0.2, count).round(1),
            }
        )
        assert len(read(table.to_csv(index=False))) == count
