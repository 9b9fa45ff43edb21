"""Tables in xlsx workbooks."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest

from bayes_srgca import datasets
from bayes_srgca.errors import InputError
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
    book = workbook(notes=[["Read me"]], weights=ROWS)
    book.save(path)
    with pytest.raises(InputError, match="several sheets: 'notes', 'weights'"):
        read_table(path)
    with pytest.raises(InputError, match="Did you mean 'weights'"):
        read_table(path, sheet="weight")
    pd.testing.assert_frame_equal(read_table(path, sheet="weights"), CLEAN)
    book["notes"].sheet_state = "hidden"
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
