"""``srgca fit``, on simulated data whose names are HTML, mathtext and spreadsheet formulas."""

import base64
import contextlib
import csv
import io
import os
import select
import shutil
import signal
import subprocess
import sys
from contextlib import redirect_stderr
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_srgca as sg
from bayes_srgca.cli import main
from bayes_srgca.cli.output import CHECKSUMS, write_folder

ROOT = Path(__file__).parents[2]
RESPONSE, GROUPS = "<i>length $x_$", ["<script>alert(1)</script>", "=1+1"]
MODEL = f"""
formula = "`{RESPONSE}` ~ site + s(days, 'increasing concave', df=2, degree=0)"
sigma = "s(days, 'increasing', df=1, degree=0)"
seed = 4321
[data]
exclude = {{ id = ["007"] }}
[sampling]
draws = 60
tune = 200
chains = 2
[bootstrap]
n = 50
[chart]
probs = [0.1, 0.5, 0.9]
"""
FILES = {"report.html", "chart.png", "chart.pdf", "fit.nc", "bootstrap.nc"}
FILES |= {"summary.csv", "quantiles.csv", "comparison.csv", "lms.csv", CHECKSUMS}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))

    def handle_data(self, data):
        self.text += f"{data}\n"


def srgca(*arguments):
    with redirect_stderr(io.StringIO()) as said:
        return main(list(map(str, arguments))), said.getvalue()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    scans = sg.datasets.simulated_pancreas(60).rename(columns={"length": RESPONSE})
    scans = scans.assign(site=GROUPS * 30, id=["007", *range(1, 60)])
    scans.loc[5, RESPONSE] = -99
    scans.to_csv(folder / "scans.csv", sep=";", decimal=",", encoding="utf-16")
    (folder / "model.toml").write_text(MODEL, encoding="utf-8-sig")
    return [folder / "model.toml", "--data", folder / "scans.csv", "--missing", "-99"]


@pytest.fixture(scope="module")
def run(inputs, tmp_path_factory):
    out = tmp_path_factory.mktemp("run") / "new" / "folder"
    status, said = srgca("fit", *inputs, "--out", out)
    assert status == 0, said
    return out, said


@pytest.fixture
def earlier(tmp_path):
    out = tmp_path / "out"
    write_folder(out, dict.fromkeys(FILES - {CHECKSUMS}, b"earlier"))
    return out


@pytest.mark.slow
def test_the_tables_are_those_of_the_saved_fits(run):
    out, _ = run
    assert set(contents(out)) == FILES
    with pytest.warns(sg.FitWarning, match="When this fit was made"):
        posterior = sg.load(out / "fit.nc")
    bootstrap, probs = sg.load(out / "bootstrap.nc"), [0.1, 0.5, 0.9]
    assert (len(posterior.draws), len(bootstrap.status)) == (120, 50)
    assert posterior.data is None and bootstrap.data is None
    summary, quantiles = pd.read_csv(out / "summary.csv"), pd.read_csv(out / "quantiles.csv")
    np.testing.assert_allclose(summary.iloc[:, 1:], posterior.summary(), rtol=1e-13)
    expected = posterior.quantiles(probs=probs).drop(columns="site")
    pd.testing.assert_frame_equal(
        quantiles.drop(columns="site").astype(float), expected, rtol=1e-13
    )
    compared = pd.read_csv(out / "comparison.csv").query("quantity == 'quantile'")
    first, second = (f.quantiles(f.state.spec.grid(), probs) for f in (posterior, bootstrap))
    np.testing.assert_allclose(compared["estimate_first"], first["estimate"])
    np.testing.assert_allclose(compared["lower_second"], second["lower"])


@pytest.mark.slow
def test_the_report_holds_the_warnings_the_seed_and_the_versions(run):
    out, said = run
    text = Page(out / "report.html").text
    warnings = [line.partition("Warning: ")[2] for line in said.splitlines() if "Warning: " in line]
    assert any("Dropped 1 of 59" in each for each in warnings)
    assert any("bulk ESS" in each for each in warnings)
    rows = "58 of 60 rows are used (the model file excludes some values of id)"
    for part in [*warnings, rows, "Seed\n4321", f"bayes_srgca {sg.__version__}"]:
        assert part in text
    assert "(the model file excludes id '007')" in said and "'007'" not in text


@pytest.mark.slow
def test_the_report_needs_no_other_file(run):
    tags = Page(run[0] / "report.html").tags
    images = [each["src"] for name, each in tags if name == "img"]
    assert len(images) == 4
    for source in images:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[:4] == b"\x89PNG"
    links = {each["href"] for _, each in tags if "href" in each}
    assert links == {f"#{each['id']}" for _, each in tags if "id" in each}


@pytest.mark.slow
def test_the_users_text_stays_text(run):
    page = Page(run[0] / "report.html")
    assert not {"script", "i"} & {name for name, _ in page.tags}
    assert f"Reference chart: {RESPONSE} by days" in page.text
    for name in ["summary.csv", "quantiles.csv", "comparison.csv"]:
        text = (run[0] / name).read_text(encoding="utf-8-sig")
        assert GROUPS[1] in text
        assert not any(cell[:1] == "=" for row in csv.reader(io.StringIO(text)) for cell in row)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sigma", "sigam", "Did you mean 'sigma'"),
        ("~ site", "~ sight", "no column 'sight'"),
        ("draws = 60", "draws = 'many'", "draws must be a whole number"),
        ("days", "site", "line 3"),
    ],
)
def test_an_input_error_is_one_message_and_destroys_nothing(inputs, earlier, old, new, message):
    model, before = earlier.parent / "model.toml", contents(earlier)
    model.write_text(MODEL.replace(old, new))
    status, said = srgca("fit", model, *inputs[1:], "--out", earlier)
    assert (status, said.count("Error: ")) == (1, 1)
    assert message in said.splitlines()[-1]
    assert contents(earlier) == before


def test_an_unusable_folder_is_refused_before_fitting(inputs, earlier, tmp_path):
    status, said = srgca("fit", *inputs, "--out", earlier / "chart.png")
    assert (status, "Cannot write" in said, "Sampling" in said) == (1, True, False)
    data = shutil.copy(inputs[2], tmp_path / "summary.csv")
    status, said = srgca("fit", inputs[0], "--data", data, "--out", tmp_path)
    assert (status, "is an input" in said) == (1, True)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_while_sampling(inputs, earlier):
    model, before = earlier.parent / "model.toml", contents(earlier)
    model.write_text(MODEL.replace("tune = 200", "tune = 1_000_000"))
    command = [sys.executable, "-m", "bayes_srgca", "fit", model, *inputs[1:], "--out", earlier]
    import termios

    screen, terminal = os.openpty()  # the progress bar goes only to a terminal
    termios.tcsetwinsize(terminal, (24, 80))
    with os.fdopen(screen, "rb", 0) as shown, subprocess.Popen(command, stderr=terminal) as process:
        os.close(terminal)
        said, sent = b"", False
        with contextlib.suppress(OSError):  # how Linux ends a terminal's output
            while select.select([shown], [], [], 300)[0] and (more := shown.read(4096)):
                said += more
                if b"%|" in said and not sent:
                    process.send_signal(signal.SIGINT)
                    sent = True
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(30)
        process.kill()
    assert process.returncode == 130
    assert said.rstrip().endswith(b"Interrupted.") and b"Traceback" not in said
    assert contents(earlier) == before


def test_a_study_is_run_and_resumed(tmp_path):
    setting = ROOT / "models/study/independent_g1_n100.toml"
    flags = ["--out", tmp_path / "study", "--methods", "naive", "irls", "--refits", 5]
    for count in (2, 3):
        status, said = srgca("study", setting, *flags, "--datasets", count)
        assert status == 0, said
    expected = sg.study.run(
        setting, tmp_path / "own.sqlite", datasets=3, methods=["naive", "irls"], refits=5
    )
    written = pd.read_csv(tmp_path / "study/summary.csv")
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)
    assert {"points.csv", "sigma_irls.png"} < set(contents(tmp_path / "study"))
