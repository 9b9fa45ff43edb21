"""Tables in xlsx workbooks."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from bayes_srgca import datasets
from bayes_srgca.errors import DataWarning, InputError
from bayes_srgca.files import read_table

ROWS = [["id", "y"], ["a", 1.5], ["b", 2]]
CLEAN = pd.DataFrame(ROWS[1:], columns=ROWS[0])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.xlsx"


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["xl/worksheets/sheet1.xml"] = change(parts["xl/worksheets/sheet1.xml"])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def test_a_real_table_comes_back_from_anywhere_on_the_sheet(path):
    boys = datasets.dutch_boys()
    boys.to_excel(path, startrow=3, startcol=2, na_rep="#NULL!")
    pd.testing.assert_frame_equal(read_table(path), boys)


@pytest.mark.parametrize(
    "rows",
    [
        [["Growth study"], [], *ROWS],
        [[" id ", "y\u00a0"], ["a ", 1.5], [], [None, " "], [" b", 2]],
        [["id", "y"], ["a", "1.5"], ["b", 2]],
        [["id", "y"], ["a", "1,5"], ["b", 2]],
    ],
    ids=["title", "spaces and empty rows", "number as text", "decimal comma in text"],
)
def test_untidy_sheets(path, rows):
    workbook(data=rows, empty=[]).save(path)
    pd.testing.assert_frame_equal(read_table(path), CLEAN)


def test_ids_read_as_the_sheet_shows_them(path):
    book = workbook(data=[["id", "y"], ["007", 1], [7, 2], [8, 3]])
    book["data"]["A4"].number_format = "000"
    book.save(path)
    assert read_table(path)["id"].tolist() == ["007", "7", "008"]


def test_dates_do_not_become_numbers(path):
    workbook(data=[["visit", "y"], [datetime.date(2024, 2, 1), 1]]).save(path)
    assert read_table(path)["visit"].tolist() == ["2024-02-01"]


def test_one_of_several_sheets_must_be_chosen(path):
    book = workbook(pilot=ROWS[:2], weights=ROWS)
    book.save(path)
    with pytest.raises(InputError, match=r"several sheets: 'pilot', 'weights'.*=.weights"):
        read_table(path)
    with pytest.raises(InputError, match="Did you mean 'weights'"):
        read_table(path, sheet="weight")
    pd.testing.assert_frame_equal(read_table(path, sheet="weights"), CLEAN)
    book["pilot"].sheet_state = "hidden"
    book.save(path)
    pd.testing.assert_frame_equal(read_table(path), CLEAN)


def test_a_formula_gives_its_stored_result_and_is_never_taken_for_missing(path):
    workbook(data=[*ROWS[:2], ["b", "=1+1"]]).save(path)
    with pytest.raises(InputError, match="Cell B3 holds a formula"):
        read_table(path)
    rewrite(path, lambda xml: xml.replace(b"<v />", b"<v>2</v>").replace(b"<v></v>", b"<v>2</v>"))
    pd.testing.assert_frame_equal(read_table(path), CLEAN)


def test_a_wrongly_stated_size_loses_no_row(path):
    workbook(data=ROWS).save(path)
    rewrite(path, lambda xml: xml.replace(b"A1:B3", b"A1:A2"))
    pd.testing.assert_frame_equal(read_table(path), CLEAN)


def test_a_cut_off_workbook_and_another_archive_are_refused(path):
    workbook(data=ROWS).save(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.csv", "id,y\na,1\n")
    with pytest.raises(InputError, match="no xlsx workbook"):
        read_table(path)


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused(path):
    workbook(data=ROWS).save(path)
    rewrite(path, lambda xml: xml + b" " * 10_000_000)
    with pytest.raises(InputError, match="unpacks to more"):
        read_table(path)


@pytest.mark.parametrize(
    "other",
    [
        {"Sheet1": [["Read me"], ["Weights are in kg."]]},
        {"Sheet1": [["Growth study"], ["Author", "A. B."], ["Year", 2024], ["Site", "Köln"]]},
        {"Code book": [["code", "sex"], [1, "male"], [2, "female"], [9, "unknown"]]},
    ],
)
def test_a_sheet_of_notes_is_passed_over(path, other):
    for sheets in ({**other, "b": ROWS}, {"b": ROWS, **other}):
        workbook(**sheets).save(path)
        pd.testing.assert_frame_equal(read_table(path), CLEAN)


def with_formulas(path, results):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for at, row in enumerate([["id", "y"], ["a"], ["b"]]):
            sheet.write_row(at, 0, row)
        for at, result in enumerate(results, 1):
            sheet.write_formula(at, 1, "=1+1", None, result)


def test_the_placeholder_of_a_formula_is_not_its_result(path):
    with_formulas(path, [0, 0])
    with pytest.raises(InputError, match="Cell B2 holds a formula"):
        read_table(path)
    with_formulas(path, [0, 2])
    assert read_table(path)["y"].tolist() == [0, 2]


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#NAME?", "#VALUE!", "#BEZUG!"])
def test_a_failed_formula_is_missing_and_no_id(path, error):
    workbook(data=[*ROWS, [error, 3]]).save(path)
    with pytest.warns(DataWarning, match="'id' has 1 failed.* row 4.*missing="):
        frame = read_table(path)
    assert frame["id"].isna().tolist() == [False, False, True]
    pd.testing.assert_frame_equal(read_table(path, missing=[error]), frame)


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_a_merged_cell_holds_for_all_its_rows(path, engine):
    chicks = datasets.chickweight()[["Diet", "Chick", "Time", "weight"]].head(40)
    chicks.set_index(["Diet", "Chick", "Time"]).to_excel(path, engine=engine)
    pd.testing.assert_frame_equal(read_table(path), chicks)


def test_the_stacked_names_that_pandas_writes(path):
    names = pd.MultiIndex.from_product([["Male", "Female"], ["L", "M"]])
    table = pd.DataFrame(
        [[1, 3.5, 1, 3.25], [1, 4.5, 1, 4.25]], pd.Index([0, 1], name="age"), names
    )
    table.to_excel(path)
    expected = table.set_axis(list(map("_".join, names)), axis=1).reset_index()
    pd.testing.assert_frame_equal(read_table(path), expected)


def test_a_merged_title_stays_a_title(path):
    book = workbook(data=[["Weights"], *ROWS])
    book["data"].merge_cells("A1:B1")
    book.save(path)
    pd.testing.assert_frame_equal(read_table(path), CLEAN)


def test_an_escaped_line_end_is_no_part_of_a_label(path):
    table = pd.DataFrame({"id\r": ["a\r", "b"], "y": [1.5, 2]})
    table.to_excel(path, index=False, engine="xlsxwriter")
    pd.testing.assert_frame_equal(read_table(path), CLEAN)


@pytest.mark.parametrize("digits", ["00", "000", "0000"])
def test_a_format_with_zeros_leaves_measurements_numbers(path, digits):
    book = workbook(data=[["age", "id", "masse"], [3, 7, 5], [12, 8, 9.5]])
    for row in book["data"]["A2:C3"]:
        for cell in row:
            cell.number_format = digits
    book.save(path)
    ids = [each.zfill(len(digits)) for each in "78"]
    assert read_table(path).to_dict("list") == {"age": [3, 12], "id": ids, "masse": [5, 9.5]}
