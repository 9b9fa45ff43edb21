"""``srgca score`` with an LMS table in place of a saved fit."""

import io

import pandas as pd
import pytest
from growth_cases import truth
from lms_cases import children, table
from numpy.testing import assert_allclose

import bayes_srgca as sg
from bayes_srgca.cli import main


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table().to_csv("table.txt", sep="\t", index=False)

    def run(rows, reference, flags=""):
        rows.to_csv("new.csv", index=False)
        status = main(["score", reference, "new.csv", *flags.split()])
        printed, said = capsys.readouterr()
        return (pd.read_csv(io.StringIO(printed), dtype={"id": str}) if not status else None), said

    return run


def test_rows_in_the_tables_own_terms(score):
    rows = children().assign(id="007").rename(columns={"sex": "Sex"})
    scores, said = score(rows, "table.txt", "--response y")
    assert not said and (scores["id"] == "007").all()
    assert_allclose(scores["z"], rows["true"], atol=1e-9)


def test_flags_adapt_the_table_and_restrict_it(score):
    rows = children(shift=1.5)
    expected = sg.read_lms(table(), "y", restrict=True).zscores(rows)["z"]
    assert (expected - rows["true"]).max() > 0.01
    ours = pd.DataFrame({"g": rows["sex"].map({1: "m", 2: "f"}), "t": rows["age"] / 7})
    flags = "--response y --restrict --time t --per 7 --group g --code 1=m --code 2=f"
    assert_allclose(score(ours.assign(y=rows["y"]), "table.txt", flags)[0]["z"], expected)


def test_a_flag_converts_the_measurements(score):
    rows = children()
    scores, said = score(rows.eval("y = 1000 * y"), "table.txt", "--response y --response-per 1e-3")
    assert not said
    assert_allclose(scores["z"], rows["true"], atol=1e-9)


def test_a_shipped_table_and_a_row_outside_it(score):
    rows = pd.DataFrame({"Agemos": [24, 12], "weight": 12.6707633})
    scores, said = score(rows, "cdc:weight", "--only 1")
    assert_allclose(scores["z"], [0, float("nan")], atol=1e-9)
    assert "line 3" in said and "24 to 240" in said


@pytest.mark.parametrize(
    ("reference", "flags", "message"),
    [
        ("table.txt", "", "--response weight"),
        ("table.txt", "--response y --history new.csv", "history"),
        ("table.txt", "--response y --out table.txt", "is an input"),
        ("new.csv", "--response y", "no column for L, M, S"),
        ("cdc:weight", "--restrict", "neither"),
        ("saved", "--restrict", "--restrict is for an LMS table"),
        ("saved", "--response-per 2", "--response-per is for an LMS table"),
    ],
)
def test_input_errors(score, reference, flags, message):
    if reference == "saved":
        truth("none").save("saved")
    scores, said = score(children(), reference, flags)
    assert scores is None and message in said
