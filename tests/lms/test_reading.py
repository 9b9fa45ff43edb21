"""Tables in the layouts in which WHO, CDC and gamlss give them."""

from contextlib import nullcontext
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from lms_cases import children, table
from numpy.testing import assert_allclose

import bayes_srgca as sg


def agrees(reference, rows=None):
    rows = children() if rows is None else rows
    assert_allclose(reference.zscores(rows)["z"], rows["true"], atol=1e-9)


def medians(reference, ages):
    return reference.quantiles({"age": ages}, 0.5)["estimate"].to_numpy()


def lengths(ages, start, **others):
    ages = np.array(ages, dtype=float)
    return pd.DataFrame({"age": ages, "L": 1, "M": start + 0.03 * ages, "S": 0.035} | others)


@pytest.mark.parametrize("separator", [",", "\t", ";", " "])
def test_text_files(tmp_path, separator):
    table().to_csv(tmp_path / "t.txt", sep=separator, index=False, lineterminator="\r\n")
    agrees(sg.read_lms(tmp_path / "t.txt", response="y"))


@pytest.mark.parametrize(
    "names",
    [
        ["Sex", "Agemos", "L", "M", "S"],
        ["GENDER", "Age (days)", "Power (L)", "Median (M)", "Variation (S)"],
        ["boy", "x", "Lambda", "Mu", "Sigma"],
        ["kind", "Height (m)", "L", "M (kg)", "S"],
    ],
)
def test_columns_are_found_whatever_they_are_called(names):
    frame = table().set_axis(names, axis=1).assign(SD3neg=table()["m"] / 2, P97=table()["m"] * 2)
    agrees(sg.read_lms(frame, "y"), children().rename(columns={"sex": names[0], "age": names[1]}))


def test_the_order_of_rows_and_a_repeated_header_do_not_matter(tmp_path):
    agrees(sg.read_lms(table().sample(frac=1, random_state=1), "y"))
    agrees(sg.read_lms(pd.concat([table(), table().head(5)]), "y"))
    text = "".join(own.to_csv(index=False) for _, own in table().groupby("sex"))
    (tmp_path / "t.csv").write_text(text)
    agrees(sg.read_lms(tmp_path / "t.csv", "y"))
    agrees(sg.read_lms(pd.read_csv(tmp_path / "t.csv"), "y"))


def test_a_file_for_each_sex(tmp_path):
    boys, girls = (own.drop(columns="sex") for _, own in table().groupby("sex"))
    boys.to_csv(tmp_path / "boys.txt", sep="\t", index=False)
    girls.to_excel(tmp_path / "girls.xlsx", index=False)
    files = {1: tmp_path / "boys.txt", 2: tmp_path / "girls.xlsx"}
    agrees(sg.read_lms(files, "y"))
    agrees(sg.read_lms(files, "y", group="g"), children().rename(columns={"sex": "g"}))
    with pytest.raises(sg.InputError, match=r"two curves.*label them"):
        sg.read_lms(list(files.values()), "y")
    with pytest.warns(sg.DataWarning, match="differ in 'sex'"):
        sg.read_lms(files[1], "y").zscores(children())


def test_the_sexes_side_by_side(tmp_path):
    wide = table().pivot(index="age", columns="sex").sort_index(axis=1, level="sex")
    rows = children().assign(sex=lambda rows: rows["sex"].map({1: "Boys", 2: "Girls"}))
    (tmp_path / "t.csv").write_text(
        "age,Boys,,,Girls,,\n,L,M,S,L,M,S\n" + wide.to_csv(header=False)
    )
    agrees(sg.read_lms(tmp_path / "t.csv", "y"), rows)
    names = [f"{name}.{sex}" for sex in ("Boys", "Girls") for name in "LMS"]
    agrees(sg.read_lms(wide.set_axis(names, axis=1).reset_index(), "y"), rows)


def test_arguments_settle_what_is_ambiguous():
    frame = table().assign(months=table()["age"] / 30, M=1.0)
    with pytest.raises(sg.InputError, match="'m', 'M' could be M"):
        sg.read_lms(frame, "y")
    with pytest.raises(sg.InputError, match="'age', 'months' could be the time"):
        sg.read_lms(frame, "y", columns={"M": "m"})
    agrees(sg.read_lms(frame, "y", columns={"M": "m"}, time="AGE"))


@pytest.mark.parametrize(
    "source",
    [
        pd.concat([lengths(range(725, 731), 66, loh="L"), lengths(range(731, 737), 65, loh="H")]),
        pd.concat([lengths(range(725, 732), 66), lengths(range(731, 737), 65)]),
        [lengths(range(731, 737), 65), lengths(range(725, 731), 66)],
        [lengths(range(725, 732), 66), lengths(range(731, 737), 65)],
    ],
    ids=["marked", "a time twice", "two tables", "two tables that meet"],
)
def test_nothing_is_interpolated_across_a_break(source):
    reference, ages = sg.read_lms(source, "y"), np.array([729.5, 730, 730.9, 731, 731.5])
    assert_allclose(medians(reference, ages), np.where(ages < 731, 66, 65) + 0.03 * ages)
    assert_allclose(reference.velocity({"age": ages})["estimate"], 0.03)
    own = reference.quantiles(probs=0.5)
    assert_allclose(own["estimate"], np.where(own["age"] < 731, 66, 65) + 0.03 * own["age"])
    years = reference.adapt(per=365.25)
    assert_allclose(medians(years, [731 * (1 / 365.25) - 1e-15]), 65 + 0.03 * 731)


@pytest.mark.parametrize("options", [{}, {"time": "age", "columns": {"M": "M"}}])
@pytest.mark.parametrize("columns", [["note", "chart"], ["chart"]])
def test_notes_beside_one_curve_are_no_groups(options, columns):
    # Laid out as UK-WHO: preterm, WHO's length, WHO's height, and the first chart again.
    parts = [
        lengths([-9, -6, -3, 0, 3], 50, note="week", chart="UK"),
        lengths(
            [3, 6, 9, 12, 24], 51, note=["week", "month", "week", "month", "month"], chart="WHO"
        ),
        lengths([24, 30, 36, 48], 52, note="month", chart="WHO"),
        lengths([48, 54, 60, 72], 53, note=None, chart="UK"),
    ]
    reference = sg.read_lms(pd.concat(parts)[["age", *columns, *"LMS"]], "y", **options)
    ages = np.array([2, 3, 23, 24, 47, 48])
    assert_allclose(medians(reference, ages), np.array([50, 51, 51, 52, 52, 53]) + 0.03 * ages)


@pytest.mark.parametrize("first", [0, 1])
def test_two_groups_whose_ages_alternate_stay_apart(first):
    both = pd.concat([lengths(range(0, 20, 2), 50, boy=1), lengths(range(1, 20, 2), 40, boy=0)])
    rows = pd.concat([both, lengths([10] * first, 40, boy=0)]).sort_values("age")
    found = sg.read_lms(rows, "y").quantiles({"age": 5, "boy": [1, 0]}, 0.5)
    assert_allclose(found["estimate"], [50.15, 40.15])


@pytest.mark.parametrize("months", [range(61), range(24, 241)])
@pytest.mark.parametrize("labelled", [False, True])
def test_tables_in_two_units_are_not_blamed_on_the_sexes(months, labelled):
    tables = [lengths(range(731), 50), lengths(months, 50)]
    with pytest.raises(sg.InputError, match="same unit") as caught:
        sg.read_lms({"male": tables} if labelled else tables, "y")
    assert "0 to 730" in str(caught.value) and f"{months[0]} to {months[-1]}" in str(caught.value)
    assert "female" not in str(caught.value)


def test_an_unmarked_jump_is_a_break_with_a_warning():
    frame = pd.concat([lengths(range(725, 731), 66), lengths(range(731, 737), 65)])
    with pytest.warns(sg.DataWarning, match=r"jumps at age 731.*breaks=\[731"):
        found = sg.read_lms(frame, "y")
    told, smooth = (sg.read_lms(frame, "y", breaks=each) for each in ([731], []))
    values = [medians(each, [730.5])[0] - 0.03 * 730.5 for each in (found, told, smooth)]
    assert_allclose(values, [66, 66, 65.5])


def test_a_gap_and_an_empty_row_have_no_values():
    apart = sg.read_lms([lengths([0, 1, 2], 50), lengths([5, 6], 50)], "y")
    with pytest.warns(sg.DataWarning, match="1 of 6 rows lack a parameter"):
        holed = sg.read_lms(lengths([0, 1, 2, 3, 5, 6], 50, L=[1, 1, 1, np.nan, 1, 1]), "y")
    for reference in (apart, holed):
        with pytest.warns(sg.DataWarning, match="2 of 4 rows.*with a gap there"):
            assert_allclose(medians(reference, [2, 2.1, 4.9, 5]), [50.06, np.nan, np.nan, 50.15])


def slip(column, value):
    frame = table().astype(object)
    frame.loc[3, column] = value
    return frame


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (table().drop(columns="s"), {}, "no column for S"),
        (table().head(0), {}, "no rows"),
        (slip("m", -1), {}, "'m' must be positive, but is -1 in row 3"),
        (slip("l", "0.3x"), {}, "row 3 has '0.3x'"),
        (slip("age", "2 mo"), {}, "row 3 has '2 mo'"),
        (slip("age", None), {}, "'age' is empty in row 3"),
        (slip("sex", None), {}, "'sex' is empty in row 3"),
        (table().drop(columns="sex"), {}, "two curves"),
        (table().sort_values("age").drop(columns="sex"), {}, "age 0 stands again"),
        (pd.concat([table().assign(town=1), table().assign(town=2, m=5)]), {}, "two curves"),
        (table().assign(tau=5), {}, "family='BCT' or family='BCPE'"),
        (table(), {"family": "BCT"}, "needs a column tau"),
        (table(), {"family": "GA"}, "family cannot be"),
        (table(), {"time": "years"}, "no column 'years'"),
        (table(), {"columns": {"K": "l"}}, "key of columns"),
        (table(), {"restrict": "yes"}, "True or False"),
        ({"male": table()}, {}, "holds several groups"),
        ([table(), table().rename(columns={"age": "month"})], {}, "do not make one table"),
        ([], {}, "empty list"),
        (3, {}, "not int"),
        ("absent.csv", {}, "no such file"),
    ],
)
def test_a_table_that_cannot_be_used(source, options, message):
    with pytest.raises(sg.InputError, match=message):
        sg.read_lms(source, "y", **options)


def test_an_s_in_percent_is_noticed():
    with pytest.warns(sg.DataWarning, match="coefficient of variation"):
        sg.read_lms(table().assign(s=12), "y")


@pytest.mark.parametrize(
    ("measure", "file"),
    [
        ("weight", "wtage.csv"),
        ("height", "statage.csv"),
        ("bmi", "bmiagerev.csv"),
        ("infant_weight", "wtageinf.csv"),
        ("infant_length", "lenageinf.csv"),
        ("infant_head", "hcageinf.csv"),
    ],
)
def test_cdc_gives_its_printed_centiles(measure, file):
    with (resources.files(sg.datasets) / "cdc2000" / file).open("rb") as opened:
        printed = pd.read_csv(opened).apply(pd.to_numeric, errors="coerce").dropna(subset="M")
    centiles = printed.filter(regex=r"^P\d+$")
    probs = [int(name[1:]) / 100 for name in centiles]
    reference = sg.datasets.cdc(measure)
    with pytest.warns(sg.DataWarning, match="bmi_extended") if measure == "bmi" else nullcontext():
        ours = reference.quantiles(printed[["Sex", "Agemos"]], probs)["estimate"]
    assert_allclose(ours, centiles.to_numpy().ravel(), rtol=0, atol=1e-4)
    rows = printed.rename(columns={"P90": measure.removeprefix("infant_")})
    assert_allclose(reference.zscores(rows)["centile"], 90, atol=1e-3)
