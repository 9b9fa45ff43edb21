"""A writer for each format whose columns have types of their own."""

import pandas as pd
import pyreadstat
import xlwt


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
