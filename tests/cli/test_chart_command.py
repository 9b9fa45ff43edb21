"""``srgca chart``, on simulated children."""

import io
import subprocess
import sys
import tomllib
from contextlib import redirect_stderr

import pandas as pd
import pytest
from lms_cases import children
from numpy.testing import assert_allclose

import bayes_srgca as sg
from bayes_srgca.cli import main
from bayes_srgca.cli.output import write_folder

QUICK = {"report.html", "chart.png", "chart.pdf", "fit.nc", "model.toml"}
QUICK |= {"summary.csv", "quantiles.csv", "lms.csv", "excluded.csv", "srgca.sha256"}
WEIGHT = 'weight "kg" \\ é'
COLUMNS = ["--y", WEIGHT, "--x", "age", "--by", "sex"]


def srgca(*arguments):
    with redirect_stderr(io.StringIO()) as said:
        return main(list(map(str, arguments))), said.getvalue()


def names(folder):
    return {path.name for path in folder.iterdir()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chart")
    rows = children(200).rename(columns={"y": WEIGHT})
    rows.loc[0, WEIGHT] = -99
    rows.to_csv(folder / "kids.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def run(folder):
    flags = ["--missing", "-99", "--shape", "increasing", "--xlabel", "Age (days)", "--quick"]
    command = [sys.executable, "-X", "importtime", "-m", "bayes_srgca", "chart", "kids.csv"]
    done = subprocess.run(
        [*command, *COLUMNS, *flags, "--out", "out"],
        cwd=folder,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return folder, done


@pytest.mark.slow
def test_a_quick_chart_says_what_it_chose_and_needs_no_sampler(run):
    folder, done = run
    assert names(folder / "out") == QUICK and not done.stdout
    settings = tomllib.loads((folder / "out" / "model.toml").read_text("utf-8"))
    assert "'increasing'" in settings["formula"] and settings["sigma"] in done.stderr
    assert settings["data"] == {"file": "../kids.csv", "missing": [-99]}
    assert settings["chart"] == {"xlabel": "Age (days)"}
    assert "199 of 200 rows" in done.stderr
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "matplotlib" in imported and not imported & {"pymc", "pytensor"}


@pytest.mark.slow
def test_the_model_file_repeats_the_run(run):
    folder, _ = run
    status, said = srgca("fit", folder / "out" / "model.toml", "--quick", "--out", folder / "again")
    assert status == 0, said
    for name in ("quantiles.csv", "lms.csv"):
        first, second = (pd.read_csv(folder / each / name) for each in ("out", "again"))
        pd.testing.assert_frame_equal(first, second, rtol=1e-6)


@pytest.mark.slow
def test_the_lms_table_has_the_fits_median(run):
    out = run[0] / "out"
    rows = children(20, seed=2).query("22 < age < 1800")[["sex", "age"]]
    medians = [
        each.quantiles(rows, 0.5)["estimate"]
        for each in (sg.read_lms(out / "lms.csv", "y"), sg.load(out / "fit.nc"))
    ]
    assert_allclose(*medians, rtol=1e-3)


@pytest.mark.slow
def test_an_edited_model_is_kept_and_files_of_another_run_are_named(run, tmp_path):
    edited = (run[0] / "out" / "model.toml").read_bytes() + b"# mine\n"
    (tmp_path / "model.toml").write_bytes(edited)
    write_folder(tmp_path, {"bootstrap.nc": b"earlier"})
    command = [
        "chart",
        "simulated_pancreas",
        "--y",
        "length",
        "--x",
        "days",
        "--quick",
        "--seed",
        7,
    ]
    for _ in range(2):
        status, said = srgca(*command, "--out", tmp_path)
        assert status == 0 and "An earlier run left bootstrap.nc" in said
        assert names(tmp_path) == QUICK | {"bootstrap.nc", "model.1.toml"}
    assert (tmp_path / "model.1.toml").read_bytes() == edited
    assert tomllib.loads((tmp_path / "model.toml").read_text("utf-8"))["seed"] == 7
    assert len(sg.read_model(tmp_path / "model.toml").data) == 44


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--subject", "Age"], "Did you mean 'age'"),
        (["--shape", "rising"], "rising"),
        (["--seed", "-1"], "seed must be"),
    ],
)
def test_an_input_error_writes_nothing(folder, tmp_path, flags, message):
    status, said = srgca("chart", folder / "kids.csv", *COLUMNS, *flags, "--out", tmp_path / "out")
    assert status == 1 and message in said and not names(tmp_path)
