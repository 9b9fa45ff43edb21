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

from bayes_srgca import datasets
from bayes_srgca.design.columns import read_numbers
from bayes_srgca.errors import DataWarning, InputError
from bayes_srgca.files import read_table, source, typed


def write_xls(table, path):
    book = xlwt.Workbook()
    book.add_sheet("about").write(0, 0, "Weights in kg")
    sheet = book.add_sheet("data")
    for at, row in enumerate([list(table), *table.astype(object).to_numpy().tolist()]):
        for place, value in enumerate(row):
            if not pd.isna(value):
                sheet.write(at, place, value)
    book.save(path)


WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "old dta": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
    "xpt 8": pyreadstat.write_xport,
    "parquet": lambda table, path: table.to_parquet(path),
    "xls": write_xls,
}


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
    monkeypatch.setattr(typed, "MAX_COLUMNS", 3)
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
