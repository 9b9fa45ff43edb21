"""The command replaces only its own files, shares no row, and takes no flag twice."""

import hashlib
import io
import os
import shutil
import signal
import subprocess
import sys
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np
import pytest

import bayes_srgca as sg
from bayes_srgca.cli import main
from bayes_srgca.cli.output import CHECKSUMS, write_folder
from bayes_srgca.modelfile import MODEL_HEADING

SETTING = Path(__file__).parents[2] / "models/study/independent_g1_n100.toml"
CHART = ["chart", "simulated_pancreas", "--y", "length", "--x", "days", "--quick"]
FIRST, SECOND = {"lms.csv": b"1", "summary.csv": b"1"}, {"lms.csv": b"2", "summary.csv": b"2"}


def srgca(*arguments):
    with redirect_stderr(io.StringIO()) as said:
        return main(list(map(str, arguments))), said.getvalue()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != CHECKSUMS}


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (CHART, "summary.csv"),
        (CHART, "lms.csv"),
        (CHART, "report.html"),
        (CHART, "model.toml"),
        (["fit", SETTING.parents[1] / "chicks.toml"], "bootstrap.nc"),
        (["study", SETTING], "summary.csv"),
    ],
)
def test_a_users_file_is_refused_before_any_work(tmp_path, command, name):
    (tmp_path / name).write_bytes(b"mine")
    status, said = srgca(*command, "--out", tmp_path)
    assert status == 1 and f"would replace {name} in" in said and "Posterior" not in said
    assert contents(tmp_path) == {name: b"mine"}


def test_an_earlier_run_is_replaced_unless_it_was_edited(tmp_path):
    write_folder(tmp_path, FIRST | {"norms.csv": b"1"})
    write_folder(tmp_path, SECOND)
    write_folder(tmp_path, {"norms.csv": b"2"})
    assert contents(tmp_path) == SECOND | {"norms.csv": b"2"}
    lines = [f"{hashlib.sha256(b'2').hexdigest()}  {name}" for name in sorted(contents(tmp_path))]
    assert (tmp_path / CHECKSUMS).read_text().splitlines() == lines
    (tmp_path / "lms.csv").write_bytes(b"mine")
    with pytest.raises(sg.InputError, match=r"would replace lms\.csv in"):
        write_folder(tmp_path, FIRST)
    assert contents(tmp_path) == SECOND | {"norms.csv": b"2", "lms.csv": b"mine"}


def test_an_edited_model_is_set_aside(tmp_path):
    write_folder(tmp_path, {"model.toml": MODEL_HEADING})
    (tmp_path / "model.toml").write_bytes(edited := MODEL_HEADING + b"\nseed = 1")
    write_folder(tmp_path, {"model.toml": MODEL_HEADING})
    assert contents(tmp_path) == {"model.toml": MODEL_HEADING, "model.1.toml": edited}


def test_a_folder_with_no_checksums_is_left_alone(tmp_path):
    for name, content in FIRST.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(sg.InputError, match=r"would replace summary\.csv in"):
        write_folder(tmp_path, {"summary.csv": b"2"})
    assert contents(tmp_path) == FIRST


def test_a_full_disk_leaves_the_earlier_run(tmp_path, monkeypatch):
    write_folder(tmp_path, FIRST)
    write = shutil.copyfileobj

    def filling(content, file):
        if Path(file.name).name.startswith("summary"):
            raise OSError(28, "No space")
        return write(content, file)

    monkeypatch.setattr(shutil, "copyfileobj", filling)
    with pytest.raises(sg.InputError, match="No space"):
        write_folder(tmp_path, SECOND)
    assert contents(tmp_path) == FIRST


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="the signals are those of POSIX")
@pytest.mark.parametrize("stop", ["SIGTERM", "SIGKILL"])
def test_a_run_that_is_stopped_among_its_renames_hides_nothing(tmp_path, stop):
    write_folder(tmp_path, FIRST)
    script = f"""
import signal, sys
from pathlib import Path
from bayes_srgca.cli.output import write_folder
rename = Path.replace
def stopping(path, target):
    if target.name == "lms.csv":
        signal.raise_signal(signal.{stop})
    return rename(path, target)
Path.replace = stopping
write_folder(Path(sys.argv[1]), {SECOND})
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path])
    assert done.returncode == -getattr(signal, stop)
    if stop == "SIGTERM":
        assert contents(tmp_path) == SECOND
    else:
        assert {name.rpartition(".")[2] for name in contents(tmp_path)} == {"csv", "partial"}
        assert not list(tmp_path.glob(".*"))
        write_folder(tmp_path, FIRST)
        assert contents(tmp_path).items() > FIRST.items()


@pytest.mark.slow
@pytest.mark.parametrize("include_data", [False, True])
def test_rows_and_ids_are_kept_only_on_request(tmp_path, include_data):
    rows = sg.datasets.chickweight().assign(Chick=lambda d: "PATIENT-" + d["Chick"].astype(str))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "model.toml").write_text(
        'formula = "log(weight) ~ Time + (Time | Chick)"\nseed = 1\n'
        '[data]\nfile = "rows.csv"\nexclude = { Chick = ["PATIENT-24"] }\n'
        "[sampling]\ndraws = 50\ntune = 150\nchains = 2\n[bootstrap]\nn = 10\n"
    )
    flags = ["--quick", "--include-data"] * include_data
    status, said = srgca("fit", tmp_path / "model.toml", "--out", tmp_path / "out", *flags)
    assert status == 0, said
    holding = {name for name, each in contents(tmp_path / "out").items() if b"PATIENT" in each}
    assert holding == ({"fit.nc"} if include_data else set())
    with sg.errors.recording(quiet=True):
        fit = sg.load(tmp_path / "out/fit.nc")
    assert (fit.data is not None) == include_data
    assert not {49, 566} & {size for node in fit.trace.subtree for size in node.sizes.values()}
    fitted = rows[rows["Chick"] != "PATIENT-24"]
    np.testing.assert_allclose(fit.with_data(fitted).zscores()["z"], fit.zscores(fitted)["z"])


@pytest.mark.parametrize(
    "command",
    [
        "chart a --y b --x c --out d --subject id --subject child",
        "chart a --y b --x c --out d --x e",
        "chart a --y b --x c --out d --shape free --shape increasing",
        "chart a --y b --x c --out d --bounds 0 1 --bounds 0 2",
        "fit a --out b --out=c",
        "fit a --out b --wide y=a{age} --wide y=b{age}",
        "score a b --sheet c --sheet d",
        "score a b --code 1=male --code 1=M",
        "study a --out b --methods ml --methods irls",
        "study a --out b --datasets 2 --datasets 3",
    ],
)
def test_a_flag_that_takes_one_value_is_refused_twice(command, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert "given twice" in capsys.readouterr().err
