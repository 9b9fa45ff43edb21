"""Delimited text, as Excel, R and SPSS save it."""

import codecs

import numpy as np
import pandas as pd
import pytest

from bayes_srgca import datasets
from bayes_srgca.errors import DataWarning, InputError
from bayes_srgca.files import read_table, source, table

CLEAN = pd.DataFrame(
    {
        "id": ["007", "7", "A 1", "007"],
        "Größe": [50.5, np.nan, 1234.25, 61.0],
        "day": [0, 2, 4, 6],
        "site": ["Köln", "Nîmes", np.nan, "Köln"],
    }
)
TEXT = "id,Größe,day,site\n007,50.5,0,Köln\n7,,2,Nîmes\nA 1,1234.25,4,\n007,61,6,Köln\n"
GERMAN = TEXT.replace(",", ";").replace(".", ",")


def each_line(change, text=TEXT):
    return "".join(change(at, line) + "\n" for at, line in enumerate(text.splitlines()))


def each_cell(change, separator=","):
    return each_line(lambda _, line: separator.join(map(change, line.split(","))))


FORMS = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "Excel's Unicode text": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "UTF-16 without a mark": TEXT.encode("utf-16-le"),
    "UTF-32": TEXT.encode("utf-32"),
    "decomposed accents": TEXT.replace("ö", "o\u0308"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "end-of-file mark": TEXT + "\x1a",
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "semicolons": TEXT.replace(",", ";"),
    "semicolons and decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": each_cell(lambda cell: f'"{cell.replace(".", ",")}"'),
    "thousands after a point": GERMAN.replace("1234", "1.234"),
    "thousands after a comma": TEXT.replace("1234.25", '"1,234.25"'),
    "thousands after a space": GERMAN.replace("1234", "1\u202f234"),
    "exponent": TEXT.replace("1234.25", "1.23425E+03"),
    "Excel's separator hint": "sep=;\n" + GERMAN,
    "title": "Growth study\n" + TEXT,
    "title with a comma": "Growth study, 2024\n\n" + TEXT,
    "title with a number": "Wave,2,2024\n" + TEXT,
    "padded titles": "Growth study;;;\nExported:;2024-05-01;;\n;;;\n" + GERMAN,
    "empty rows": each_line(lambda _, line: f"\n,,,\n{line}\n  "),
    "empty columns": each_line(lambda _, line: f",{line},,"),
    "separator after each value": each_line(lambda at, line: line + "," * bool(at)),
    "R's write.csv": each_line(lambda at, line: f'"{at or ""}",{line}'),
    "R's write.table": each_line(
        lambda at, line: f'"{at}" {line}' if at else line,
        each_cell(lambda cell: f'"{cell}"' if cell else "NA", " "),
    ),
    "pandas' index": each_line(lambda at, line: f"{at - 1 if at else ''},{line}"),
    "spaces": each_cell(lambda cell: f"  {cell} "),
    "no-break spaces": each_cell(lambda cell: f"\u00a0{cell}\u00a0"),
    "space before quotes": each_cell(lambda cell: f' "{cell}"'),
    **{
        f"missing as {code!r}": each_cell(lambda cell, code=code: cell or code)
        for code in ["NA", ".", "n/a", "N/A", "#N/A", "#NULL!", " ", "NaN"]
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_saved_form_gives_the_same_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), CLEAN)


@pytest.mark.parametrize("load", [datasets.chickweight, datasets.dutch_boys])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "na_rep": "."}])
def test_real_tables_come_back(read, load, style):
    pd.testing.assert_frame_equal(read(load().to_csv(**style)), load())


@pytest.mark.parametrize(("page", "word"), [("cp1251", "Пермь")])
def test_a_code_page_that_is_not_western_is_asked_for(read, page, word):
    content = f"day,site\n1,a\n2,{word}\n".encode(page)
    with pytest.raises(InputError, match=f"Line 3 .*'{word}' in {page}.*encoding="):
        read(content)
    assert read(content, encoding=page)["site"].tolist() == ["a", word]


def test_a_short_western_file_is_read(read):
    with pytest.warns(DataWarning, match="read as cp1252"):
        assert read("unit,w\nµg,2.5\n".encode("cp1252"))["unit"].tolist() == ["µg"]


def test_a_byte_order_mark_overrides_the_encoding(read):
    pd.testing.assert_frame_equal(read(TEXT.encode("utf-8-sig"), encoding="cp1252"), CLEAN)


@pytest.mark.parametrize(
    "ids", [["007", "7"], ["1.1", "1.10"], ["9007199254740993", "9007199254740992"], ["1E2", "100"]]
)
def test_ids_that_are_equal_as_numbers_stay_apart(read, ids):
    assert read("id,y\n{},1\n{},2\n".format(*ids))["id"].tolist() == ids


def test_a_measurement_typed_in_two_ways_is_a_number(read):
    assert read("id,y\na,3.5\nb,3.50\nc,4.0\n")["y"].tolist() == [3.5, 3.5, 4.0]


def test_words_that_only_look_missing_stay(read):
    frame = read("name,genotype,y\nNan,null,nan\nBo,None,2\n")
    assert frame[["name", "genotype"]].to_numpy().tolist() == [["Nan", "null"], ["Bo", "None"]]
    np.testing.assert_array_equal(frame["y"], [np.nan, 2])


def test_missing_codes(read):
    frame = read("y,site\n-99,a\n-99.0,?\n2.5,b\n", missing=[-99, "?"])
    assert frame.isna().to_numpy().tolist() == [[True, False], [True, True], [False, False]]


def test_true_and_false(read):
    assert read("y,twin\n1,TRUE\n2,false\n")["twin"].tolist() == [True, False]


def test_a_stray_unit_is_the_only_value_left_that_is_no_number(read):
    assert read("a;y\n1;1,5\n2;2,5\n3;12 kg\n")["y"].tolist() == ["1.5", "2.5", "12 kg"]


def test_unnamed_ids_are_kept(read):
    assert read(",y,t\n101,1,1\n102,2,1\n")["column_1"].tolist() == [101, 102]


def test_a_column_per_visit_keeps_its_header(read):
    assert list(read("id,0,2,4\n1,42,51,59\n2,40,49,58\n")) == ["id", "0", "2", "4"]


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_an_ambiguous_number_needs_the_decimal_mark(read, decimal, value):
    text = "day;y\n1;950\n2;1,234\n"
    with pytest.raises(InputError, match=r"'y' has '1,234' on line 3.*decimal="):
        read(text)
    assert read(text, decimal=decimal)["y"].tolist() == [950, value]


def test_another_column_settles_the_decimal_mark(read):
    assert read("age;y\n0,5;3,125\n1,5;4,250\n")["y"].tolist() == [3.125, 4.25]


def test_a_separator_can_be_given(read):
    pd.testing.assert_frame_equal(read(TEXT.replace(",", ":"), separator=":"), CLEAN)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("id,y\nname,kg\na,1\nb,2\n", 2),
        ("id,y\na,1\nb,2\nTotal,3\n", 4),
        ("id,y\na,1\nb,2\nEnd of report\n", 4),
        ("id,y\na,1\nc,2,5\nb,2\n", 3),
    ],
    ids=["units", "total", "footer", "unquoted decimal comma"],
)
def test_a_line_that_is_no_data_is_named_and_can_be_skipped(read, text, line):
    with pytest.raises(InputError, match=rf"skip=\[{line}\]"):
        read(text)
    assert read(text, skip=[line]).to_dict("list") == {"id": ["a", "b"], "y": [1, 2]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "It is empty"),
        ("id,y\n", "no rows below"),
        ("1,2\n3,4\n", "Column names are needed"),
        ('id,y\n"a,1\nb,2\nc",3\n', "quotation mark on line 2"),
        ("day,y\n1,2,5\n2,3,5\n", "Line 2 has 3 field"),
        (TEXT.encode("utf-16")[:-1], "Unicode text, but is damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "xls"),
        (b"$FL2@(#) SPSS", "SPSS data file"),
        (b"\x89HDF\r\n", "saved fit"),
        (b"\x01\x02\x03", "neither text nor"),
    ],
)
def test_what_cannot_be_a_table_is_refused(read, content, message):
    with pytest.raises(InputError, match=rf"table\.csv\. .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("encoding", "klingon"),
        ("encoding", "hex"),
        ("separator", ";;"),
        ("decimal", ";"),
        ("skip", 1),
        ("skip", [0]),
        ("missing", "NA"),
        ("missing", [None]),
        ("sheet", 1),
        ("gestational", "day"),
    ],
)
def test_a_bad_option_is_named(read, option, value):
    with pytest.raises(InputError, match=option):
        read(TEXT, **{option: value})


def test_what_is_no_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="cannot be opened"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="not a DataFrame"):
        read_table(CLEAN)


def test_a_file_over_the_limit_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 250 MB"):
        read_table(tmp_path / "big.csv")


def test_too_many_columns_or_cells_are_refused(read, monkeypatch):
    with pytest.raises(InputError, match="limit of 2,000 columns"):
        read("a," * source.MAX_COLUMNS + "a\n")
    monkeypatch.setattr(source, "MAX_CELLS", 19)
    with pytest.raises(InputError, match="limit of 19 cells"):
        read(TEXT)


def test_numbered_rows_point_into_the_file_and_untyped_columns_keep_their_spelling(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("Title\nid;dose;y\n1.10;1,234;2,5\n\n2;;3\n")
    frame = table.read_numbered(path, typed=["y"])
    assert (frame.index.name, frame.index.tolist()) == ("line", [3, 5])
    assert frame.loc[3].tolist() == ["1.10", "1,234", 2.5]
