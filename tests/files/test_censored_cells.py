"""Values below or above a limit reach the model from every format."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
import xlwt
from file_cases import WRITERS

import bayes_srgca as sg

AGES = np.arange(1.0, 13)
CELLS = ["<0.15", "0.4", "< 0.15", "1.25", "2", "≤5", "3.5", "0.9", "7.25", "12.5", "6", ">200"]
VALUES = [0.15, 0.4, 0.15, 1.25, 2, 5, 3.5, 0.9, 7.25, 12.5, 6, 200]
SIDES = [-1, 0, -1, 0, 0, -1, 0, 0, 0, 0, 0, 1]


def text_writer(separator, encoding="utf-8"):
    return lambda table, path: table.to_csv(path, sep=separator, index=False, encoding=encoding)


def write_xlsx(table, path):
    with path.open("wb") as file:
        table.to_excel(file, index=False, engine="openpyxl")


FORMATS = {name: writer for name, writer in WRITERS.items() if name != "old dta"}
FORMATS |= {"semicolons": text_writer(";"), "commas": text_writer(","), "xlsx": write_xlsx}
FORMATS |= {"tabs": text_writer("\t", "utf-16"), "spaces": text_writer(" ")}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def reaching_the_model(table):
    with pytest.warns(sg.DataWarning) as caught:
        data = sg.GrowthModel("log(crp) ~ age", table).data
    assert any("censored" in str(each.message) for each in caught)
    return data["crp"].tolist(), data["crp_censored"].tolist()


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("form", FORMATS)
def test_cells_with_a_sign(path, form, mark):
    FORMATS[form](pd.DataFrame({"age": AGES, "crp": [c.replace(".", mark) for c in CELLS]}), path)
    options = {"separator": " "} if (form, mark) == ("spaces", ",") else {}  # or commas split it
    assert reaching_the_model(sg.read_table(path, **options)) == (VALUES, SIDES)


@pytest.mark.parametrize(("word", "place"), [("<LOD", 0), ("ND", 0), ("ND", 5), ("n.d.", 11)])
@pytest.mark.parametrize("form", FORMATS)
def test_a_limit_without_its_number_is_refused(path, form, word, place):
    cells = [word if at == place else str(value) for at, value in enumerate(VALUES)]
    FORMATS[form](pd.DataFrame({"age": AGES, "crp": cells}), path)
    with pytest.raises(sg.InputError, match="write the limit's number"):
        sg.GrowthModel("crp ~ age", sg.read_table(path))


def test_a_censored_column_follows_the_files_decimal_mark_and_codes(read):
    text = "age;ng\n1,5;<0,150\n2,5;1,250\n3,5;-99,0\n4,5;> 2,000\n"
    assert read(text, missing=[-99])["ng"].fillna("").tolist() == ["<0.150", "1.250", "", "> 2.000"]
    grouped = "age;ng\n1;<1,000\n2;1,250\n3;2,500\n"
    with pytest.raises(sg.InputError, match="decimal="):
        read(grouped)
    assert read(grouped, decimal=".")["ng"].tolist() == ["<1000", "1250", "2500"]


def test_labels_with_a_sign_keep_their_spelling(read):
    table = read("age;income\n1;<1,000\n2;≥1,000\n3;<1,000\n")
    assert table["income"].tolist() == ["<1,000", "≥1,000", "<1,000"]


def test_a_first_row_of_censored_values_is_no_header(read):
    table = read("Assay 12\nid,crp,il6\na,<0.15,<2\nb,<0.15,<2\nc,0.4,3\nd,0.6,4\n")
    assert table["il6"].tolist() == ["<2", "<2", "3", "4"]


def test_a_column_for_each_visit(read):
    table = read("id;m1;m2\n1;<0,5;1,5\n2;0,75;2,5\n", wide={"crp": "m{age}"})
    assert list(map(str, table["crp"])) == ["<0.5", "1.5", "0.75", "2.5"]


@pytest.mark.parametrize("form", ["xlsx", "xls"])
def test_a_sign_that_a_number_format_shows(path, form):
    formats = {-1: '"<"0.00', 0: "[<1]0.00;0.0", 1: "\\>0"}
    book = xlwt.Workbook() if form == "xls" else xlsxwriter.Workbook(path)
    sheet = book.add_sheet("a") if form == "xls" else book.add_worksheet()
    sheet.write(0, 0, "age"), sheet.write(0, 1, "crp")
    for row, (age, value, side) in enumerate(zip(AGES, VALUES, SIDES, strict=True), 1):
        if form == "xls":
            style = xlwt.easyxf(num_format_str=formats[side])
        else:
            style = book.add_format({"num_format": formats[side]})
        sheet.write(row, 0, age), sheet.write(row, 1, value, style)
    book.save(path) if form == "xls" else book.close()
    assert reaching_the_model(sg.read_table(path)) == (VALUES, SIDES)


@pytest.mark.parametrize("form", ["sav", "sav, declared missing", "dta, extended missing"])
def test_a_value_label_that_names_a_limit(path, form):
    code = "a" if form.startswith("dta") else -9
    table = pd.DataFrame({"age": AGES, "crp": [code, *map(float, VALUES[1:])]})

    def write(text):
        labels = {"variable_value_labels": {"crp": {code: text}}}
        if form.startswith("dta"):
            pyreadstat.write_dta(table, path, missing_user_values={"crp": [code]}, **labels)
        else:
            ranges = {"crp": [code]} if "missing" in form else None
            pyreadstat.write_sav(table, path, missing_ranges=ranges, **labels)

    write("<0.15")
    assert reaching_the_model(sg.read_table(path)) == (VALUES, [-1] + [0] * 11)
    assert sg.read_table(path, codes=["crp"])["crp"].dtype == float
    write("<LOD")
    with pytest.raises(sg.InputError, match="write the limit's number"):
        sg.GrowthModel("crp ~ age", sg.read_table(path))
    assert sg.read_table(path, missing=["<LOD"])["crp"].isna().tolist() == [True] + [False] * 11


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
@pytest.mark.parametrize("top", [40, 23])
def test_a_label_that_names_a_limit_makes_no_categories_of_a_predictor(path, write, top):
    table = pd.DataFrame({"age": range(30), "bmi": [min(15 + 7 * n % 30, top) for n in range(30)]})
    table["y"] = 2 * table["bmi"] + table["age"] % 3
    write(table, path, variable_value_labels={"bmi": {top: f">={top}"}})
    with pytest.raises(sg.InputError, match=rf"'bmi' must hold finite.*>={top}.*codes="):
        sg.GrowthModel("y ~ age + bmi", sg.read_table(path))
    fit = sg.GrowthModel("y ~ age + bmi", sg.read_table(path, codes=["bmi"])).fit()
    assert fit.summary()["estimate"].iloc[2] == pytest.approx(2, abs=0.05)
