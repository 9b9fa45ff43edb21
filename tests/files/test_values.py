"""Ids, decimal marks, code pages and missing values."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bayes_srgca as sg
from bayes_srgca.design.columns import as_frame, read_categories, read_numbers
from bayes_srgca.design.spelling import MISSING
from bayes_srgca.files.encoding import decode

LONG = [123456789012345678, 123456789012345679, None]


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("well", ["1E2", "3"]),
        ("well", ["12e1", "2E3"]),
        ("id", ["1.10", "2.1"]),
        ("id", ["1E-2", "+3"]),
    ],
)
def test_an_id_keeps_its_spelling(read, name, ids):
    assert read("{},y\n{},1\n{},2\n".format(name, *ids))[name].tolist() == ids


def test_the_exponents_that_programs_write_are_numbers(read):
    frame = read("id,y\n1e+05,1e-04\n7,2\n")
    assert frame.to_dict("list") == {"id": [100000, 7], "y": [0.0001, 2]}


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, dict])
def test_long_ids_beside_a_missing_one_stay_apart(make):
    assert list(read_categories(as_frame(make({"id": LONG}))["id"]).categories) == LONG[:2]


def test_ids_that_floats_have_merged_get_a_warning():
    with pytest.warns(sg.DataWarning, match="may have merged"):
        read_categories(pd.Series(LONG, name="id"))


@pytest.mark.parametrize(
    ("text", "decimal"),
    [
        ("id;ga;g\n1;39.4;3.450\n2;27.1;980\n", ","),
        ("id;ga;g\n1;39,4;3,450\n2;27,1;980\n", "."),
        ("id\tga\tg\n1\t39.4\t3.450\n2\t27.1\t980\n", ","),
        ("id,ga,g\n1,39.4,3.450\n2,27.1,980\n", ","),
    ],
)
def test_another_column_does_not_settle_what_the_column_itself_denies(read, text, decimal):
    with pytest.raises(sg.InputError, match=r"'g' has '3.450' on line 2.*decimal="):
        read(text)
    frame = read(text, decimal=decimal)
    assert (frame["ga"].tolist(), frame["g"].tolist()) == ([39.4, 27.1], [3450, 980])


@pytest.mark.parametrize("separator", "\t |,")
def test_three_decimals(read, separator):
    text = "id,y,z\n1,2.125,88\n2,3.504,99\n3,4,70\n".replace(",", separator)
    assert read(text)["y"].tolist() == [2.125, 3.504, 4]


@pytest.mark.parametrize(
    ("text", "word"),
    [("id;Größe;Alter\n1;50,5;0\n", "Größe"), ("id;site\n1;Nîmes\n2;Œuf €\n", "Nîmes")],
)
def test_western_excel_is_read_with_a_warning_about_names_and_labels(read, text, word):
    with pytest.warns(sg.DataWarning, match="(?=.*encoding=).*cp1252") as caught:
        pd.testing.assert_frame_equal(read(text.encode("cp1252")), read(text))
    assert len(caught) == 1
    assert word in read(text.encode("cp1252"), encoding="cp1252").to_csv()


def test_a_no_break_space_gets_no_warning_of_its_code_page(read):
    assert read("id;y\u00a0\n1;1\u00a0250\n".encode("cp1252"))["y"].tolist() == [1250]


def test_joined_files_of_two_encodings_are_refused(read):
    with pytest.raises(sg.InputError, match=r"Line 2 has 'KÃ¶ln'.*joined"):
        read("y,site\n1,Köln\n".encode() + "2,Köln\n".encode("cp1252"))


@pytest.mark.parametrize("word", ["−1.5", "≥5", "男", "Œuf€", "µg/l", "kg/m²", "Łódź", "😀"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("rows", [1, 2, 400])
def test_unicode_is_never_taken_for_a_code_page(word, encoding, rows):
    text = f"id;y;site\n0;95.5;{word}\n" + "1;44.7;a\n" * (rows - 1)
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize(
    "text", [*sorted(MISSING), "null", "n.a.", "−1.5", "１２", "1 250.5", "1e-3"]
)
def test_files_and_frames_agree_on_a_cell(read, text):
    in_frame = read_numbers(pd.Series([text, "2.5"]))
    np.testing.assert_array_equal(read(f"id,y\na,{text}\nb,2.5\n")["y"], in_frame)
    assert np.isnan(in_frame[0]) != any(map(str.isdigit, text))


@pytest.mark.parametrize("word", ["n.d.", "#DIV/0!"])
def test_the_error_about_a_word_among_numbers_names_the_option_that_mends_it(word):
    scans = sg.datasets.simulated_pancreas().astype(object)
    scans.loc[3, "length"] = word
    with pytest.raises(sg.InputError, match=rf"missing=\['{word}'\]"):
        sg.GrowthModel("length ~ days", scans)
    with pytest.warns(sg.DataWarning, match="Dropped 1 of 44"):
        sg.GrowthModel("length ~ days", sg.read_table(scans, missing=[word]))
