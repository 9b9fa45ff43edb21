"""SPSS, Stata, SAS transport, Parquet and xls files."""

import datetime
import struct
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt
from file_cases import WRITERS

from bayes_srgca import datasets
from bayes_srgca.design.columns import read_numbers
from bayes_srgca.errors import DataWarning, InputError
from bayes_srgca.files import read_table, source


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("load", [datasets.dutch_boys, datasets.chickweight])
def test_a_real_table_comes_back(path, form, load):
    WRITERS[form](load(), path)
    pd.testing.assert_frame_equal(read_table(path), load(), rtol=1e-14)


@pytest.mark.parametrize("form", WRITERS)
def test_the_options_hold(path, form):
    WRITERS[form](pd.DataFrame({"id": ["007", "7"], "d0": [3.5, -99], "d3": [6.5, 5.5]}), path)
    frame = read_table(path, missing=[-99], wide={"y": "d{t}"})
    assert frame.to_dict("list") == {
        "id": ["007", "007", "7"],
        "t": [0, 3, 3],
        "y": [3.5, 6.5, 5.5],
    }


def test_spss_labels_and_declared_missing_codes(path):
    table = pd.DataFrame({"sex": [2, 1, 9, 1], "y": [3.5, 999, -2, 4], "site": ["a", "x", "", "b"]})
    pyreadstat.write_sav(
        table,
        path,
        variable_value_labels={"sex": {1: "male", 2: "female", 9: "?"}, "y": {999: "refused"}},
        missing_ranges={"sex": [9], "y": [999, {"lo": -9, "hi": -1}], "site": ["x"]},
    )
    frame = read_table(path)
    assert list(frame["sex"].cat.categories) == ["male", "female"]
    assert frame["sex"].cat.codes.tolist() == [1, 0, -1, 0]
    np.testing.assert_array_equal(frame["y"], [3.5, np.nan, np.nan, 4])
    assert frame["site"].isna().tolist() == [False, True, True, False]
    with pytest.raises(InputError, match=r"codes=\['sex'\]"):
        read_numbers(frame["sex"])
    np.testing.assert_array_equal(read_table(path, codes=["sex"])["sex"], [2, 1, np.nan, 1])


def test_stata_labels_lettered_missing_values_and_short_floats(path):
    table = pd.DataFrame({"sex": [1, 2, 1], "y": [3.5, "a", 4.5]})
    pyreadstat.write_dta(
        table,
        path,
        variable_value_labels={"sex": {1: "boy", 2: "girl"}, "y": {"a": "refused"}},
        missing_user_values={"y": ["a"]},
    )
    assert read_table(path)["sex"].tolist() == ["boy", "girl", "boy"]
    np.testing.assert_array_equal(read_table(path)["y"], [3.5, np.nan, 4.5])
    WRITERS["dta"](pd.DataFrame({"y": np.float32([3.45, 0.1])}), path)
    assert read_table(path)["y"].tolist() == [3.45, 0.1]


def test_a_labelled_code_among_measurements_gets_a_warning(path):
    table = pd.DataFrame({"age": [0, 1, 2, 3], "y": [3.5, 4.5, 999, 6]})
    labels = {"age": {0: "birth"}, "y": {999: "refused"}}
    pyreadstat.write_sav(table, path, variable_value_labels=labels)
    with pytest.warns(DataWarning, match=r"'y'.*'refused'.*missing=\[999\]"):
        pd.testing.assert_frame_equal(read_table(path), table)
    np.testing.assert_array_equal(read_table(path, missing=[999])["y"], [3.5, 4.5, np.nan, 6])


def test_two_codes_with_one_label_stay_apart(path):
    labels = {"site": {1: "Halle", 2: "Halle"}}
    pyreadstat.write_sav(pd.DataFrame({"site": [1, 2]}), path, variable_value_labels=labels)
    assert read_table(path)["site"].tolist() == ["Halle (1)", "Halle (2)"]


def test_a_transport_file_in_a_windows_code_page(path):
    WRITERS["xpt"](pd.DataFrame({"site": ["Koln", "Bonn"], "y": [1, 2]}), path)
    path.write_bytes(path.read_bytes().replace(b"Koln", "Köln".encode("cp1252")))
    with pytest.warns(DataWarning, match="cp1252"):
        assert read_table(path)["site"].tolist() == ["Köln", "Bonn"]
    assert read_table(path, encoding="cp1252")["site"].tolist() == ["Köln", "Bonn"]


@pytest.mark.parametrize(
    "write", [pyreadstat.write_sav, pyreadstat.write_dta, pyreadstat.write_xport]
)
def test_stored_dates_give_ages(path, write):
    dates = {"born": [datetime.date(2020, 2, 1)] * 2, "seen": [datetime.date(2020, 3, 1), None]}
    write(pd.DataFrame(dates), path)
    np.testing.assert_array_equal(read_table(path, age_from=list(dates))["age"], [29, np.nan])


@pytest.mark.parametrize(
    ("write", "shown", "origin", "per_day"),
    [
        (pyreadstat.write_dta, "%tdDD/NN/CCYY", "1960-01-01", 1),
        (pyreadstat.write_dta, "%dD_m_Y", "1960-01-01", 1),
        (pyreadstat.write_dta, "%-td", "1960-01-01", 1),
        (pyreadstat.write_dta, "%tcDDmonCCYY_HH:MM", "1960-01-01", 86_400_000),
        (pyreadstat.write_sav, "EDATE10", "1582-10-14", 86_400),
        (pyreadstat.write_xport, "DATE11.", "1960-01-01", 1),
        (pyreadstat.write_xport, "yymmdd10.", "1960-01-01", 1),
        (pyreadstat.write_xport, "Datetime20.", "1960-01-01", 86_400),
        (pyreadstat.write_xport, "MONYY7.", "1960-01-01", 1),
        (pyreadstat.write_sav, "MOYR8", "1582-10-14", 86_400),
        (pyreadstat.write_xport, "WORDDATE18.", "1960-01-01", 1),
        (pyreadstat.write_xport, "DTDATE9.", "1960-01-01", 86_400),
    ],
)
def test_dates_in_any_display_format_and_one_out_of_range(path, write, shown, origin, per_day):
    days = (datetime.date(2020, 2, 1) - datetime.date.fromisoformat(origin)).days
    table = pd.DataFrame({"born": days, "seen": days + 29, "other": [days, 10**7]}) * float(per_day)
    write(table, path, variable_format=dict.fromkeys(table, shown))
    with pytest.warns(DataWarning, match="'other' has 1 value.* row 2"):
        frame = read_table(path, age_from=["born", "seen"])
    assert frame["age"].tolist() == [29, 29]
    assert frame["other"].tolist() == [pd.Timestamp("2020-02-01"), pd.NaT]
    assert read_table(path, missing=[10**7 * per_day, days * per_day])["born"].notna().all()


def test_a_date_out_of_range_in_parquet_or_xls_matters_only_if_it_is_used(path):
    def parquet():
        seen = pa.array([18262, 10**7], pa.date32())
        pq.write_table(pa.table({"born": ["2020-01-01"] * 2, "seen": seen, "y": [3.5, 4]}), path)

    def xls():
        book = xlwt.Workbook()
        sheet, date = book.add_sheet("data"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
        rows = [["born", "seen", "y"], [43831, 43831, 3.5], [43831, 10**7, 4]]
        for at, place in np.ndindex(3, 3):
            sheet.write(at, place, rows[at][place], date if place < 2 else xlwt.easyxf())
        book.save(path)

    for write in (parquet, xls):
        write()
        assert read_table(path)["y"].tolist() == [3.5, 4]
        with pytest.raises(InputError, match=r"'seen' has .* which is no date"):
            read_table(path, age_from=["born", "seen"])


def test_times_of_day_and_durations(path):
    table = pd.DataFrame({"at": [34_200.0, np.nan], "since": [90_000.0, 60.0]})
    pyreadstat.write_sav(table, path, variable_format={"at": "TIME8", "since": "DTIME11"})
    frame = read_table(path)
    assert frame["at"][0] == datetime.time(9, 30) and pd.isna(frame["at"][1])
    assert frame["since"].dt.total_seconds().tolist() == [90_000, 60]


def respell(path, word, encoding):
    """Put `word` in place of as many Qs as it has bytes."""
    encoded = word.encode(encoding)
    path.write_bytes(path.read_bytes().replace(b"Q" * len(encoded), encoded))


@pytest.mark.parametrize("form", ["old dta", "xpt"])
@pytest.mark.parametrize(("word", "western"), [("Łukasz", True), ("Źrebię", False)])
def test_a_file_that_states_no_code_page(path, form, word, western):
    WRITERS[form](pd.DataFrame({"name": ["QQQQQQ", "Ewa"], "y": [1, 2]}), path)
    respell(path, word, "cp1250")
    choices = f"cp1252.*'{word}' in cp1250"
    # cp1252 has no letter for the byte of Ź.
    expected = (pytest.warns, DataWarning) if western else (pytest.raises, InputError)
    with expected[0](expected[1], match=choices):
        assert read_table(path)["y"].tolist() == [1, 2]
    assert read_table(path, encoding="cp1250")["name"].tolist() == [word, "Ewa"]


@pytest.mark.parametrize("form", ["old dta", "dta", "xpt", "sav"])
@pytest.mark.parametrize("encoding", ["latin-1", "Latin_1", "mac_roman", "utf8"])
def test_any_of_pythons_names_for_an_encoding(path, form, encoding):
    WRITERS[form](pd.DataFrame({"name": ["Q" * len("José".encode(encoding)), None]}), path)
    respell(path, "José", encoding)
    assert read_table(path, encoding=encoding)["name"].dropna().tolist() == ["José"]
    with pytest.raises(InputError, match="encoding cannot be 'latin-99'"):
        read_table(path, encoding="latin-99")
    with pytest.raises(InputError, match="is not ascii text"):
        read_table(path, encoding="ascii")


@pytest.mark.parametrize(("stored", "given"), [("cp1250", "cp1250"), ("utf-8", None)])
def test_names_and_labels_of_an_old_stata_file_are_decoded(path, stored, given):
    blank = "Q" * len("Łódź".encode(stored))
    WRITERS["old dta"](pd.DataFrame({blank: pd.Categorical([blank, "Bonn"])}), path)
    respell(path, "Łódź", stored)
    assert read_table(path, encoding=given).to_dict("list") == {"Łódź": ["Łódź", "Bonn"]}


@pytest.mark.parametrize(("version", "encoding"), [(117, None), (118, None), (118, "utf-8")])
def test_long_texts_of_stata_are_decoded_once(path, version, encoding):
    table = pd.DataFrame({"note": ["Köln", "Bonn"]})
    table.to_stata(path, version=version, convert_strl=["note"], write_index=False)
    assert read_table(path, encoding=encoding)["note"].tolist() == ["Köln", "Bonn"]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_data_sets(path, version):
    tables = {"BOYS": pd.DataFrame({"y": [3.5, 4.5]}), "GIRLS": datasets.chickweight()}
    parts = []
    for name, table in tables.items():
        pyreadstat.write_xport(table, path, table_name=name, file_format_version=version)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][240:])  # the library's header has three records
    with pytest.raises(InputError, match="several data sets: 'BOYS', 'GIRLS'"):
        read_table(path)
    for name, table in tables.items():
        pd.testing.assert_frame_equal(read_table(path, sheet=name), table)
    with pytest.raises(InputError, match="Did you mean 'BOYS'"):
        read_table(path, sheet="BOY")


def excel_4(word, code_page=None):
    """Return a worksheet in BIFF4, with `word` and a number under two names."""

    def record(code, body):
        return struct.pack("<HH", code, len(body)) + body

    def text(row, column, value):
        return record(0x0204, struct.pack("<4H", row, column, 0, len(value)) + value)

    records = [
        record(0x0409, struct.pack("<3H", 0, 0x10, 0)),
        record(0x0042, struct.pack("<H", code_page)) if code_page else b"",
        record(0x041E, b"\0\0\x07General"),
        record(0x0443, bytes(12)),
        text(0, 0, b"name"),
        text(0, 1, b"y"),
        text(1, 0, word),
        record(0x0203, struct.pack("<3Hd", 1, 1, 0, 3.0)),
        record(0x000A, b""),
    ]
    return b"".join(records)


def test_an_excel_4_sheet(read):
    expected, word = {"name": ["Łukasz"], "y": [3]}, "Łukasz".encode("cp1250")
    assert read(excel_4(word, 1250)).to_dict("list") == expected
    assert read(excel_4(word), encoding="cp1250").to_dict("list") == expected
    with pytest.warns(DataWarning, match="'Łukasz' in cp1250"):
        assert read(excel_4(word))["y"].tolist() == [3]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_in_parquet_is_trimmed_as_in_csv(path, read, dtype):
    table = pd.DataFrame({" sex": pd.Series(["m ", "m", " f", " ", None], dtype=dtype), "y": 1.5})
    table.to_parquet(path)
    for frame in (read_table(path), read(table.to_csv(index=False))):
        assert frame["sex"].dropna().tolist() == ["m", "m", "f"]
    assert isinstance(read_table(path)["sex"].dtype, pd.CategoricalDtype) == (dtype == "category")


def test_parquet_keeps_long_ids_and_a_named_index(path):
    ids = [123456789012345678, 123456789012345679]
    pl.DataFrame({"id": [*ids, None]}).write_parquet(path)
    assert read_table(path)["id"].dropna().tolist() == ids
    table = pd.DataFrame({"id": [5, 9], "sex": pd.Categorical(["m", "f"], ["m", "f"])})
    table.set_index("id").to_parquet(path)
    pd.testing.assert_frame_equal(read_table(path), table)


def test_xls_merged_cells_dates_and_ids(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for at, name in enumerate(["id", "seen"]):
        sheet.write(0, at, name)
    sheet.write_merge(1, 2, 0, 0, 7, xlwt.easyxf(num_format_str="000"))
    for at in (1, 2):
        sheet.write(at, 1, datetime.date(2024, at, 3), xlwt.easyxf(num_format_str="DD/MM/YYYY"))
    book.save(path)
    assert read_table(path).to_numpy().tolist() == [["007", "2024-01-03"], ["007", "2024-02-03"]]


@pytest.mark.parametrize(("form", "module"), [("sav", "pyreadstat"), ("xls", "xlrd")])
def test_a_missing_extra_is_named(path, form, module, monkeypatch):
    WRITERS[form](datasets.simulated_pancreas(), path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install '\.\[formats\]'"):
        read_table(path)


@pytest.mark.parametrize("form", WRITERS)
def test_a_cut_off_file_is_refused(path, form):
    WRITERS[form](datasets.chickweight(), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 3])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize("form", WRITERS)
def test_the_limit_on_cells_holds(path, form, monkeypatch):
    WRITERS[form](datasets.chickweight(), path)
    monkeypatch.setattr(source, "MAX_CELLS", 2000)
    with pytest.raises(InputError, match="limit of 2,000 cells"):
        read_table(path)


@pytest.mark.parametrize("form", ["sav", "dta", "xpt", "parquet"])
def test_the_limit_on_columns_holds(path, form, monkeypatch):
    WRITERS[form](datasets.chickweight(), path)
    monkeypatch.setattr(source, "MAX_COLUMNS", 3)
    with pytest.raises(InputError, match="limit of 3 columns"):
        read_table(path)


def test_a_stated_size_is_refused_before_any_row_is_read(path):
    WRITERS["dta"](datasets.chickweight(), path)
    stated = [b"<N>" + struct.pack("<Q", rows) for rows in (578, 10**9)]
    path.write_bytes(path.read_bytes().replace(*stated))
    with pytest.raises(InputError, match="limit of 30,000,000 cells"):
        read_table(path)


def test_a_small_parquet_file_of_one_long_text_in_every_row_is_refused(path):
    column = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int8), ["x" * 100_000])
    pq.write_table(pa.table({"note": column}), path, store_schema=False)
    assert path.stat().st_size < 50_000
    with pytest.raises(InputError, match="unpacks to more"):
        read_table(path)
