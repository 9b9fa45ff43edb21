"""Random tables come back unchanged, and damaged files raise nothing but InputError."""

import io
import random
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from damage import damaged

from bayes_srgca import datasets
from bayes_srgca.errors import InputError, recording
from bayes_srgca.files import read_table

WORDS = ["a", "B 2", "Köln", "x,y", "p;q", 'say "hi"', "007", "it's", "<5", "a|b"]


def random_table(rng):
    rows = rng.randint(2, 30)
    makers = [
        lambda: rng.randint(-50, 5000),
        lambda: rng.randint(-9999, 9999) / 10 + 0.01 * rng.choice([1, np.nan, 2, 3]),
        lambda: rng.choice(WORDS),
    ]
    columns = {"id": [f"s{rng.randrange(9)}" for _ in range(rows)], "y": np.arange(rows) + 0.5}
    for at in range(rng.randrange(5)):
        make = rng.choice(makers)
        columns[f"{rng.choice(WORDS)} {at}x"] = [make() for _ in range(rows)]
    return pd.DataFrame(columns).round(2)


@pytest.mark.slow
def test_random_tables_in_random_dialects_come_back(tmp_path):
    rng, path = random.Random(1), tmp_path / "table.csv"
    for _ in range(200):
        table = random_table(rng)
        text = rng.choice(["", "Title\n", "Title of the study\n\n"]) + table.to_csv(
            sep=rng.choice(",;\t"),
            decimal=rng.choice(".,"),
            na_rep=rng.choice(["", "NA", ".", "n/a"]),
            index=rng.random() < 0.5,
            lineterminator=rng.choice(["\n", "\r\n"]),
        )
        path.write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        pd.testing.assert_frame_equal(read_table(path), table, obj=text)


def damaged_text(rng):
    text = random_table(rng).head(5).to_csv(sep=rng.choice(",;\t "), decimal=rng.choice(".,"))
    return damaged(text.encode(rng.choice(["utf-8", "utf-8", "utf-16"])), rng)


def damaged_workbook(rng):
    whole, broken = io.BytesIO(), io.BytesIO()
    datasets.dutch_boys().head(4).to_excel(whole)
    if rng.random() < 0.2:
        return damaged(whole.getvalue(), rng)
    with zipfile.ZipFile(whole) as archive, zipfile.ZipFile(broken, "w") as copy:
        victim = rng.choice(archive.namelist() + ["xl/worksheets/sheet1.xml"] * 10)
        for name in archive.namelist():
            part = archive.read(name)
            copy.writestr(name, damaged(part, rng) if name == victim else part)
    return broken.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize(("make", "count"), [(damaged_text, 600), (damaged_workbook, 60)])
def test_a_damaged_file_is_read_or_refused(tmp_path, make, count):
    rng, path, read = random.Random(1), tmp_path / "table", 0
    for _ in range(count):
        path.write_bytes(make(rng))
        with suppress(InputError), recording(quiet=True):
            read += len(read_table(path)) > 0
    assert 0 < read < count
