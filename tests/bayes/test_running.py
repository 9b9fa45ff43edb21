"""Sampling in the places where people run it. Each test starts a new interpreter."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from bayes_cases import (
    PANCREAS_MEAN,
    PANCREAS_SIGMA,
    pancreas_model,
    pancreas_posterior,
    parameters,
)

import bayes_srgca as sg

MODEL = f"""
import bayes_srgca as sg
model = sg.GrowthModel({PANCREAS_MEAN!r}, sg.datasets.simulated_pancreas(), {PANCREAS_SIGMA!r})
"""
RESULT = "print(model.sample(seed=1).summary()['estimate'].iloc[0])"


def start(folder, code, **env):
    script = folder / "script.py"
    script.write_text(code, encoding="utf-8")
    return subprocess.Popen(
        [sys.executable, "-W", "error::UserWarning", script],
        cwd=folder,
        env=os.environ | env,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def printed(process):
    out, errors = process.communicate(timeout=900)
    assert process.returncode == 0, errors
    return out.splitlines()


def assert_usual(text):
    usual = pancreas_posterior().summary().iloc[0]
    assert float(text) == pytest.approx(usual["estimate"], abs=0.2 * usual["se"])


@pytest.mark.slow
def test_two_fits_at_once_in_threads():
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(lambda seed: pancreas_model().sample(seed=seed), [1, 2]))
    np.testing.assert_array_equal(parameters(fits[0]), parameters(pancreas_posterior()))
    assert_usual(fits[1].summary()["estimate"].iloc[0])


@pytest.mark.slow
def test_sampling_imports_neither_pymc_nor_arviz_and_writes_no_bar_to_a_log(tmp_path):
    code = f"""
import sys
{MODEL}
{RESULT}
print({{"arviz", "nutpie", "pymc", "pytensor"}} & set(sys.modules))
"""
    out, errors = start(tmp_path, code).communicate(timeout=900)
    assert "Sampling" not in errors
    result, imported = out.splitlines()
    assert_usual(result)
    assert imported == "set()"


@pytest.mark.slow
def test_a_script_with_no_guard_under_spawn_with_no_compiler_and_a_read_only_install(tmp_path):
    package = tmp_path / "bayes_srgca"
    shutil.copytree(Path(sg.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    folders = [package, *(each for each in package.rglob("*") if each.is_dir())]
    for folder in folders:
        (folder / "__pycache__").touch()  # as a file it blocks caching for root too
        folder.chmod(0o555)
    before = sorted(package.rglob("*"))
    code = f"""
import multiprocessing, shutil
multiprocessing.set_start_method("spawn")
assert not any(map(shutil.which, ["g++", "gcc", "clang++"]))
{MODEL}
print(sg.__file__)
{RESULT}
{RESULT.replace("seed=1", "seed=1, sampler='pymc'")}
"""
    try:
        process = start(tmp_path, code, PATH="", XDG_CACHE_HOME=str(tmp_path / "cache"))
        where, builtin, pymc = printed(process)
    finally:
        for folder in folders:
            folder.chmod(0o755)
    assert Path(where).parent.samefile(package)
    assert sorted(package.rglob("*")) == before
    assert_usual(builtin)
    assert_usual(pymc)


@pytest.mark.slow
def test_two_fits_at_once_in_spawned_processes(tmp_path):
    code = f"""
import multiprocessing
{MODEL}
if __name__ == "__main__":
    from functools import partial
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for fit in pool.map(partial(sg.GrowthModel.sample, seed=1), [model, model], 1):
            print(fit.summary()["estimate"].iloc[0])
"""
    first, second = printed(start(tmp_path, code))
    assert first == second
    assert_usual(first)


@pytest.mark.slow
def test_a_notebook(tmp_path):
    nbformat, nbclient = (pytest.importorskip(name) for name in ("nbformat", "nbclient"))
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(MODEL + RESULT)])
    nbclient.NotebookClient(notebook, timeout=900).execute(cwd=tmp_path)
    streams = notebook.cells[0].outputs
    assert not any("Warning" in each.text for each in streams)
    assert_usual("".join(each.text for each in streams if each.name == "stdout"))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT to a process group")
@pytest.mark.parametrize("sampler", ["builtin", "nutpie", "pymc"])
def test_ctrl_c_stops_sampling_and_leaves_nothing_running(tmp_path, sampler):
    code = f"""
import sys, time
sys.stderr.isatty = lambda: True
{MODEL}
try:
    model.sample(draws=200_000, seed=1, sampler={sampler!r})
except KeyboardInterrupt:
    before = time.process_time()
    time.sleep(1)
    print("idle" if time.process_time() - before < 0.2 else "busy")
"""
    with start(tmp_path, code) as process:
        try:
            seen = ""
            while "Sampling" not in seen:  # the progress bar
                character = process.stderr.read(1)
                assert character, seen
                seen += character
            os.killpg(process.pid, signal.SIGINT)
            assert printed(process) == ["idle"]
        finally:
            process.kill()
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


@pytest.mark.slow
def test_importing_pymc_leaves_alone_the_file_that_arviz_shares_between_processes(tmp_path):
    # Two processes that write this file at once can fail. As a folder, it fails any that does.
    (tmp_path / "cache" / "arviz" / "daily_warning.tmp").mkdir(parents=True)
    code = f"{MODEL}\nprint(type(model.to_pymc()).__name__)"
    assert printed(start(tmp_path, code, XDG_CACHE_HOME=str(tmp_path / "cache"))) == ["Model"]
