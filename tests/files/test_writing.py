import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bayes_srgca.files import read_table
from bayes_srgca.files.writing import csv_bytes, csv_text, workbook_bytes

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1+1", "\t=1+1", "a;=1+1", "a\n=1+1"]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_no_cell_of_a_csv_file_starts_a_formula(separator, dtype):
    text = csv_text(pd.DataFrame({"y": 1.5, "=B2": pd.Series(FORMULAS, dtype=dtype)}))
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]
    assert pd.read_csv(io.StringIO(text))["'=B2"].str.replace("'", "").tolist() == FORMULAS


def test_negative_numbers_and_plain_text_are_left_alone():
    table = pd.DataFrame({"z": [-1.5, np.nan], "note": ["-2,5", "a-b=c"]})
    assert csv_text(table) == 'z,note\n-1.5,"-2,5"\n,a-b=c\n'


def test_a_workbook_holds_text_as_text_and_numbers_as_numbers(tmp_path):
    table = pd.DataFrame({"=A2": ["=1+1", "007", "1.10", "12.5", None], "z": -0.5})
    (tmp_path / "t.xlsx").write_bytes(workbook_bytes(table))
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    assert [cell.value for cell in cells] == ["=A2", "=1+1", "007", "1.10", 12.5, None]
    assert "f" not in {cell.data_type for cell in cells}


@pytest.mark.parametrize(("name", "as_bytes"), [("t.csv", csv_bytes), ("t.XLSX", workbook_bytes)])
def test_a_written_table_reads_back(tmp_path, name, as_bytes):
    table = pd.DataFrame({"id": ["007", "7"], "site": ["Köln", 'a, "b"'], "z": [-1e-7, np.nan]})
    (tmp_path / name).write_bytes(as_bytes(table))
    pd.testing.assert_frame_equal(read_table(tmp_path / name), table)


def test_only_text_that_needs_it_gets_a_byte_order_mark():
    for word, start in [("Bonn", b"site"), ("Köln", b"\xef\xbb\xbfsite")]:
        assert csv_bytes(pd.DataFrame({"site": [word]})).startswith(start)
