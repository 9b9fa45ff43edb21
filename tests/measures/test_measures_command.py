"""``srgca chart`` and ``srgca score`` on many simulated measures."""

import io
import re
import shutil
from contextlib import redirect_stderr
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest

from bayes_srgca.cli import main, measures

pytestmark = pytest.mark.slow
ODD = "=m/../<b>$x$"


def srgca(*arguments):
    with redirect_stderr(io.StringIO()) as said:
        return main(list(map(str, arguments))), said.getvalue()


def chart(folder, out, *flags):
    columns = ["--y", "m*", "--y", ODD, "--x", "age", "--quick", "--n-jobs", "1"]
    if "--n-jobs" in flags:
        columns = columns[:-2]
    return srgca("chart", folder / "panel.csv", *columns, "--out", out, *flags)


def scores(folder, out):
    assert srgca("score", out / "fit.nc", folder / "panel.csv", "--out", out / "z.csv")[0] == 0
    return pd.read_csv(out / "z.csv")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("measures"), np.random.default_rng(1)
    age = rng.integers(1, 9, 40)
    table = pd.DataFrame({"age": age, "m1": rng.normal(50 + age), ODD: rng.normal(50 - age)})
    table.loc[0, "m1"] = np.nan
    table.assign(memo=[f"Ann{k}" for k in range(40)]).to_csv(folder / "panel.csv", index=False)
    status, said = chart(folder, folder / "out", "--seed", 5)
    assert status == 0, said
    return folder, said


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run[0], tmp_path / "copy")


def test_the_overview_links_each_report_and_names_the_failure(run):
    out, said = run[0] / "out", run[1]
    page = (out / "report.html").read_text("utf-8")
    links = [out / unquote(link) for link in re.findall(r'href="([^"]+)"', page)]
    assert [link.parent.parent for link in links] == [out, out] and page.count("<img") == 2
    assert "Reference chart: m1 by age" in (report := links[0].read_text("utf-8"))
    assert "Dropped 1 of 40" in report and "Dropped" not in said
    assert "<b>$x$" not in page and "&lt;b&gt;$x$" in page
    assert "'memo': Charting failed" in said and "<b>memo</b> could not be charted" in page
    listed = pd.read_csv(out / "measures.csv")
    assert listed["measure"].tolist() == ["m1", f"'{ODD}", "memo"]
    assert listed["rows"].tolist()[:2] == [39, 40]
    assert not any(b"Ann1" in path.read_bytes() for path in out.rglob("*.*") if path.is_file())


def test_the_scores_are_those_of_a_single_chart(copy):
    flags = ["--y", "m1", "--x", "age", "--quick", "--seed", 5, "--out", copy / "one"]
    assert srgca("chart", copy / "panel.csv", *flags)[0] == 0
    scores(copy, copy / "out")  # a second run may replace these
    wide = scores(copy, copy / "out")
    np.testing.assert_array_equal(wide["m1_z"], scores(copy, copy / "one")["z"])
    assert f"'{ODD}_centile" in wide and wide["n_scored"].tolist() == [1] + [2] * 39


def test_a_stopped_run_resumes_with_its_seed_on_any_number_of_workers(copy, monkeypatch):
    expected, write = scores(copy, copy / "out"), measures.write_folder

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(measures, "write_folder", write_and_stop)
        assert chart(copy, copy / "new", "--seed", 5)[0] == 130
    (done,) = (copy / "new").glob("*/fit.nc")
    written = done.stat().st_mtime_ns
    status, said = chart(copy, copy / "new", "--n-jobs", 2)
    assert status == 0 and "1 are done already" in said and done.stat().st_mtime_ns == written
    pd.testing.assert_frame_equal(scores(copy, copy / "new"), expected, check_exact=True)


@pytest.mark.parametrize(
    ("change", "done"), [("none", 2), ("value", 1), ("file", 1), ("--level", 0), ("--seed", 0)]
)
def test_only_what_changed_is_charted_again(copy, monkeypatch, change, done):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(measures, "for_each", stop)
    if change == "value":
        text = (copy / "panel.csv").read_text()
        (copy / "panel.csv").write_text(text.replace(",,", ",55,"))
    if change == "file":
        next((copy / "out").glob("m1-*/lms.csv")).unlink()
    flags = {"--level": ["--level", 0.9], "--seed": ["--seed", 6]}.get(change, [])
    assert f"{done} are done already" in chart(copy, copy / "out", *flags)[1]


def test_a_users_file_is_not_replaced(copy):
    (copy / "out" / "measures.csv").write_text("mine")
    status, said = chart(copy, copy / "out")
    assert status == 1 and "would replace measures.csv" in said
    assert (copy / "out" / "measures.csv").read_text() == "mine"
