"""``srgca score``."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from plot_cases import censored_fit, site_fit, visits

import bayes_srgca as sg
from bayes_srgca.cli import main

NEW = pd.DataFrame(
    {"Chick": ["007", "7", "007"], "Diet": [1, 2, 1], "Time": [4, 6, 10], "weight": [65.5, 70, 60]}
)
TEXT = (
    "Week 1\nChick;Diet;Time;weight;pen;note\n007;1;4;65,5;1.10;=A1\n7;2,0;6;70;;\n007;1;10;60;2;\n"
)


@pytest.fixture(scope="module")
def fit():
    model = sg.GrowthModel("log(weight) ~ Diet * Time + (Time | Chick)", chicks())
    return model.fit().bootstrap(20, seed=1)


def chicks():
    return sg.datasets.chickweight().astype({"Diet": "category"})


@pytest.fixture
def score(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc", include_data=False)

    def score(text, *flags):
        (tmp_path / "new.csv").write_text(text, encoding="utf-8")
        return main(["score", "fit.nc", "new.csv", *flags]), *capsys.readouterr()

    return score


def test_scores_are_the_librarys_and_other_columns_keep_their_spelling(fit, score):
    status, printed, said = score(TEXT)
    table, expected = pd.read_csv(io.StringIO(printed), dtype=str), fit.zscores(NEW)
    assert (status, said) == (0, "")
    assert table["Chick"].tolist() == ["007", "7", "007"]
    assert table.loc[0, ["weight", "pen", "note"]].tolist() == ["65.5", "1.10", "'=A1"]
    scores = list(expected.columns[4:])
    np.testing.assert_allclose(table[scores].astype(float), expected[scores], rtol=1e-13)


def test_a_history_tells_007_from_7(fit, score):
    _, printed, _ = score(TEXT, "--history", "new.csv")
    z = pd.read_csv(io.StringIO(printed))["z"]
    np.testing.assert_allclose(z, fit.zscores(NEW, NEW)["z"])
    assert np.isclose(z, fit.zscores(NEW)["z"]).tolist() == [True, True, False]


@pytest.mark.parametrize("name", ["scores.csv", "new/scores.xlsx"])
def test_scores_go_to_a_file(fit, score, name):
    assert score(TEXT, "--out", name)[:2] == (0, "")
    table = sg.read_table(name)
    assert table["Chick"].tolist() == ["007", "7", "007"]
    np.testing.assert_allclose(table["centile"], fit.zscores(NEW)["centile"])


@pytest.mark.parametrize("name", ["scores.csv", "scores.xlsx"])
def test_scores_replace_only_scores(score, tmp_path, name):
    assert score(TEXT, "--out", name)[0] == 0
    assert score(TEXT.replace("70", "71"), "--out", name)[0] == 0
    table = sg.read_table(name)
    assert 71 in table["weight"].tolist()
    save = pd.DataFrame.to_csv if name.endswith("csv") else pd.DataFrame.to_excel
    for own in (table.assign(remark="call the parents"), table[["Chick", "z", "centile"]], None):
        (tmp_path / name).write_bytes(b"\xff notes") if own is None else save(own, name)
        before = (tmp_path / name).read_bytes()
        status, _, said = score(TEXT, "--out", name)
        assert status == 1 and "is there already" in said
        assert (tmp_path / name).read_bytes() == before


def test_a_level_that_was_text_is_not_read_as_a_number(score):
    data = chicks().assign(Diet=lambda d: d["Diet"].map({1: "1.1", 2: "1.10", 3: "a", 4: "b"}))
    fit = sg.GrowthModel("log(weight) ~ Diet + Time", data).fit()
    fit.save("fit.nc")
    _, printed, _ = score("Diet,Time,weight\n1.10,4,60\n")
    expected = fit.zscores({"Diet": "1.10", "Time": 4, "weight": 60})["z"]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed))["z"], expected)


def test_reading_flags_and_rows_without_a_score(score):
    text = "Diet:Time:weight\n-:weeks:g\n1:1+3:1,234\n1:1+0:-99,0\n"
    flags = ["--separator", ":", "--skip", "2", "--decimal", ",", "--missing", "-99"]
    status, printed, said = score(text, *flags, "--gestational", "Time")
    table = pd.read_csv(io.StringIO(printed))
    assert (status, table.loc[0, "Time"], table.loc[0, "weight"]) == (0, 10, 1.234)
    assert table["z"].isna().tolist() == [False, True]
    assert "Warning: 1 of 2 rows" in said and "line 4" in said


@pytest.mark.parametrize(
    ("text", "out", "message"),
    [
        (TEXT.replace("70", "70 g"), "scores.csv", "line 4 has '70 g'"),
        (TEXT.replace("2,0", "9"), "scores.csv", "Diet"),
        (TEXT.replace("weight", "Weight"), "scores.csv", "Did you mean 'Weight'"),
        (TEXT, "new.csv", "is an input"),
        (TEXT, "fit.nc", "is an input"),
        (TEXT, ".", "is a folder"),
    ],
)
def test_an_input_error_is_one_line_and_destroys_nothing(score, tmp_path, text, out, message):
    (tmp_path / "scores.csv").write_text(earlier := "centile_lower,centile_upper")
    status, printed, said = score(text, "--out", out)
    assert (status, printed, said.count("\n")) == (1, "", 1)
    assert said.startswith("Error: ") and message in said
    assert (tmp_path / "scores.csv").read_text() == earlier
    assert (tmp_path / "new.csv").read_text() == text


def test_a_cut_off_fit_is_an_input_error(score, tmp_path):
    (tmp_path / "fit.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:3000])
    status, _, said = score(TEXT)
    assert (status, "fit.nc" in said) == (1, True)


@pytest.mark.slow
def test_the_module_runs_and_scoring_imports_no_sampler(score):
    _, expected, _ = score(TEXT)
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "bayes_srgca",
        "score",
        "fit.nc",
        "new.csv",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.stdout == expected
    assert "pandas" in imported and not imported & {"pymc", "pytensor", "arviz", "matplotlib"}


def test_censored_cells_are_scored_at_their_limit(score):
    censored_fit().save("fit.nc")
    status, printed, said = score("age;y\n1,5;< 2,5\n6;4,25\n")
    table = pd.read_csv(io.StringIO(printed))
    assert (status, table["censored"].tolist()) == (0, ["left", "none"]), said
    expected = censored_fit().zscores({"age": [1.5, 6], "y": [2.5, 4.25]})["z"]
    np.testing.assert_allclose(table["z"], expected)


def test_controls_add_their_site(score):
    site_fit().save("fit.nc", include_data=False)
    rows = visits(2).query("site == 5 and 0.5 < age < 11.5").assign(site=17)
    controls, new = rows[5:], rows[:5]
    controls.to_csv("controls.csv", sep=";", decimal=",")
    status, printed, said = score(new.to_csv(index=False), "--controls", "controls.csv")
    assert (status, said) == (0, "")
    z = pd.read_csv(io.StringIO(printed))["z"]
    np.testing.assert_allclose(z, site_fit().with_sites(controls).zscores(new)["z"])
    _, printed, said = score(new.to_csv(index=False))
    assert "nothing is known" in said and (pd.read_csv(io.StringIO(printed))["z"] > z).all()
    _, _, said = score(TEXT, "--controls", "controls.csv", "--out", "controls.csv")
    assert "is an input" in said


def test_controls_are_refused_without_sites(score, capsys):
    status, _, said = score(TEXT, "--controls", "new.csv")
    assert (status, "no sites" in said) == (1, True)
    assert main(["score", "cdc:weight", "new.csv", "--controls", "new.csv"]) == 1
    assert "An LMS table has none" in capsys.readouterr().err
