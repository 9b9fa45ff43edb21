import sqlite3
import subprocess
import sys
from contextlib import closing

import joblib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from study_cases import line

import bayes_srgca as sg
from bayes_srgca.study import methods, runner
from bayes_srgca.study.case import Case
from bayes_srgca.study.methods import MethodResult
from bayes_srgca.study.setting import read_settings
from bayes_srgca.study.store import opened

SETTINGS = {"line": line()}
OPTIONS = {"datasets": 6, "methods": ["naive", "irls"], "refits": 5}


def run(out, settings=SETTINGS, **changes):
    return sg.study.run(settings, out, **OPTIONS | changes)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return run(tmp_path_factory.mktemp("study") / "whole")


def test_a_study_grows_by_only_the_missing_fits(tmp_path, expected, monkeypatch):
    first = run(tmp_path / "s", datasets=4, methods="irls")
    made, fit = [], runner._fit
    monkeypatch.setattr(runner, "_fit", lambda *a: made.append((a[4], *a[5])) or fit(*a))
    assert_frame_equal(run(tmp_path / "s"), expected, check_exact=True)
    assert made == [(k, "naive") for k in range(4)] + [(k, "naive", "irls") for k in (4, 5)]
    again = sg.study.summarize(tmp_path / "s", datasets=4).query("method == 'irls'")
    assert_frame_equal(again.reset_index(drop=True), first)


def test_the_first_releases_approximate_fits_are_not_pooled_with_short_chains(tmp_path):
    ((name, setting),) = read_settings(SETTINGS).items()
    with opened(tmp_path / "s", create=True) as store:
        plan = {"setting": setting.identity, "seed": 1, "draws": 1000}
        store.begin(name, "approximate", plan, Case(setting, 1, 0).targets())
        store.add(name, 0, {"approximate": MethodResult(np.empty((0, 4)), "failed")})
    with pytest.raises(sg.InputError, match=r"approximate results.*chains"):
        sg.study.run(SETTINGS, tmp_path / "s", methods=["approximate"], seed=1)


def test_files_are_summarised_together(tmp_path, expected):
    for method in ("irls", "naive"):
        run(tmp_path / method, methods=method)
    assert_frame_equal(sg.study.summarize([tmp_path / "irls", tmp_path / "naive"]), expected)
    with pytest.raises(sg.InputError, match="Two of the files hold irls"):
        sg.study.summarize([tmp_path / "irls"] * 2)


def test_threads_give_the_same_result_and_another_seed_does_not(tmp_path, expected):
    with joblib.parallel_config(backend="threading"):
        assert_frame_equal(run(tmp_path / "a", n_jobs=3), expected, check_exact=True)
    assert (run(tmp_path / "b", seed=2)["bias"] != expected["bias"]).all()


def test_a_backend_that_returns_lists_saves_them_along_the_way(tmp_path, monkeypatch):
    fit = runner._fit
    with joblib.parallel_config(backend="multiprocessing", n_jobs=1):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(runner, "_fit", lambda *a: fit(*a) if a[4] < 11 else 1 / 0)
            run(tmp_path / "s", datasets=12)
        assert 0 < sg.study.summarize(tmp_path / "s")["datasets"].max() < 12
        table = run(tmp_path / "s", datasets=12)
    assert_frame_equal(table, run(tmp_path / "whole", datasets=12), check_exact=True)


@pytest.mark.slow
def test_a_study_and_a_search_in_the_processes_of_multiprocessing(tmp_path, expected):
    code = f"""
import joblib, bayes_srgca as sg
if __name__ == "__main__":
    model = sg.GrowthModel("length ~ s(days, 'increasing')", sg.datasets.simulated_pancreas())
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        sg.study.run({SETTINGS}, "study", **{OPTIONS})
        table = sg.select(model, df=[4, 5]).table
    assert table.equals(sg.select(model, df=[4, 5]).table)
"""
    (tmp_path / "script.py").write_text(code)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=300)
    assert_frame_equal(sg.study.summarize(tmp_path / "study"), expected, check_exact=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 2}, r"seed \(1, not 2\)"),
        ({"refits": 6}, r"refits \(5, not 6\)"),
        ({"settings": {"line": line(subjects=5)}}, "their setting"),
    ],
)
def test_results_made_another_way_are_not_mixed_in(tmp_path, changes, message):
    before = run(tmp_path / "s", datasets=2)
    with pytest.raises(sg.InputError, match=message):
        run(tmp_path / "s", **changes)
    assert_frame_equal(sg.study.summarize(tmp_path / "s"), before)


@pytest.mark.parametrize(
    "changes",
    [{"datasets": 1}, {"methods": ["mcmc"]}, {"methods": []}, {"refits": -1}, {"seed": None}],
)
def test_bad_arguments(tmp_path, changes):
    with pytest.raises(sg.InputError, match=next(iter(changes)).rstrip("s")):
        run(tmp_path / "s", **changes)


def test_other_files_are_refused_and_left_alone(tmp_path):
    (tmp_path / "notes").write_text("Not a study, but longer than a database's header. " * 9)
    with closing(sqlite3.connect(tmp_path / "other")) as other:
        other.execute("CREATE TABLE fits (a)")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path in (*before, tmp_path, tmp_path / "no" / "folder"):
        with pytest.raises(sg.InputError, match="Cannot"):
            run(path)
    with pytest.raises(sg.InputError, match="the file that a study wrote"):
        sg.study.summarize(tmp_path / "missing")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_data_sets_that_cannot_be_fitted_are_counted(tmp_path):
    columns = line()["columns"] | {"arm": {"bernoulli": 0.2, "per": "subject"}}
    rare = {"rare": line(formula="y ~ t + arm", columns=columns)}
    alike = sum(sg.study.simulate(rare, k)["arm"].nunique() == 1 for k in range(20))
    with pytest.warns(sg.FitWarning, match=f"no result for {alike} of 20 data sets.*'arm'"):
        table = run(tmp_path / "s", rare, datasets=20, methods="naive")
    assert (table[["failed", "datasets"]] == [alike, 20 - alike]).all(axis=None)


def test_fits_that_do_not_converge_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_srgca.engines.irls.rounds.MAX_ROUNDS", 1)
    table = run(tmp_path / "s", {"s": line(sigma="s(t, 'free', df=2)")}, methods="irls")
    assert (table[["unconverged", "lost_refits"]] == [6, 30]).all(axis=None)


def test_a_method_that_always_fails_has_empty_measures(tmp_path, monkeypatch):
    monkeypatch.setitem(methods.METHODS, "naive", lambda *_: np.linalg.inv([[0.0]]))
    with pytest.warns(sg.FitWarning, match="6 of 6 data sets.*Singular"):
        table = run(tmp_path / "s").set_index("method")
    assert table.loc["naive", ["bias", "coverage"]].isna().all(axis=None)
    assert table.loc["irls", "bias"].notna().all()


@pytest.mark.slow
def test_a_killed_study_resumes_in_other_processes_with_the_same_result(tmp_path):
    def start(**changes):
        call = f"sg.study.run({SETTINGS}, 'killed', **{OPTIONS | changes})"
        watched = "import sys\nsys.stderr.isatty = lambda: True"  # or no bar is shown
        (tmp_path / "unguarded.py").write_text(f"{watched}\nimport bayes_srgca as sg\n{call}")
        command = [sys.executable, "unguarded.py"]
        return subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE)

    with start(datasets=100_000) as process:
        shown = b""
        while shown.count(b"study:") < 2 and process.poll() is None:
            shown += process.stderr.read1()
        process.kill()
    datasets = sg.study.summarize(tmp_path / "killed")["datasets"].max() + 10
    assert datasets < 100_000
    with start(datasets=int(datasets), n_jobs=2) as process:
        errors = process.communicate(timeout=300)[1]
    assert process.returncode == 0, errors
    whole = run(tmp_path / "whole", datasets=datasets)
    assert_frame_equal(sg.study.summarize(tmp_path / "killed"), whole, check_exact=True)
