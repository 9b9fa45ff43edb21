import importlib
import sys

import numpy as np
import pytest

from bayes_srgca._runtime import jit

CALLEE = """
import numpy as np
from bayes_srgca._runtime.jit import {decorator}

STEP, TABLE = {step}, np.array([{entry}])

@{decorator}
def inner(x):
    return x {operator} STEP + TABLE[0]
{rest}
"""
CALLER = """
from bayes_srgca._runtime.jit import kernel
from jit_callee import inner

@kernel
def outer(x):
    return 2 * inner(x)
"""
FIRST = {"decorator": "subroutine", "step": 1.0, "entry": 0.0, "operator": "+", "rest": ""}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import the two modules anew; return outer(10) and whether it came from the cache."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "jit_caller.py").write_text(CALLER)

    def run(**changes):
        (tmp_path / "jit_callee.py").write_text(CALLEE.format(**FIRST | changes))
        importlib.invalidate_caches()
        outer = importlib.import_module("jit_caller").outer
        value = getattr(outer, "ctypes", outer)(10.0)
        del sys.modules["jit_caller"], sys.modules["jit_callee"]
        return value, bool(getattr(outer, "stats", outer).cache_hits)

    return run


@pytest.mark.parametrize("decorator", ["kernel", "subroutine"])
def test_a_change_in_what_a_kernel_calls_is_compiled(run, decorator):
    assert run(decorator=decorator) == (22, False)
    assert run(decorator=decorator) == (22, True)
    assert run(decorator=decorator, operator="-") == (18, False)
    assert run(decorator=decorator, operator="-", step=2.0) == (16, False)
    assert run(decorator=decorator, operator="-", step=2.0, entry=5.0) == (26, False)


@pytest.mark.parametrize("option", [{"error_model": "python"}, {"fastmath": {"contract"}}])
def test_another_value_of_an_option_is_compiled(run, monkeypatch, option):
    run()
    monkeypatch.setattr(jit, "_OPTIONS", jit._OPTIONS | option)
    assert [run(), run()] == [(22, False), (22, True)]


def test_an_unrelated_edit_compiles_nothing(run):
    run()
    assert run(rest="OTHER = 3") == (22, True)


def test_a_damaged_file_is_replaced(run, tmp_path):
    run()
    (path,) = tmp_path.rglob("*.nbc")
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for damaged in (whole[:0], whole[:500], whole ^ (np.arange(len(whole)) == 900)):
        path.write_bytes(damaged.tobytes())
        assert run() == (22, False)
        assert run() == (22, True)


def test_a_file_that_cannot_be_written_is_done_without(run, tmp_path):
    run()
    (path,) = tmp_path.rglob("*.nbc")
    path.unlink()
    path.mkdir()
    assert run() == (22, False)


@pytest.mark.skipif(sys.platform != "linux", reason="names the user's cache as Linux does")
def test_a_read_only_install_uses_the_users_cache_or_none(run, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # as a file it blocks caching for root too
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    assert [run(), run()] == [(22, False), (22, False)]
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert [run(), run()] == [(22, False), (22, True)]


def test_a_c_function_shares_the_cache(run, tmp_path):
    (tmp_path / "jit_caller.py").write_text(
        CALLER.replace("import kernel", "import c_function").replace(
            "@kernel", "@c_function('f8(f8)')"
        )
    )
    assert [run(), run(), run(step=2.0)] == [(22, False), (22, True), (24, False)]


@pytest.mark.skipif(sys.platform != "linux", reason="names the user's cache as Linux does")
@pytest.mark.parametrize("warmed", ["install", "home", "setting"])
def test_a_warm_cache_is_read_where_nothing_can_be_written(run, tmp_path, monkeypatch, warmed):
    def refuse(*_, **__):
        raise PermissionError  # root may write whatever the permissions are

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    if warmed == "home":
        (tmp_path / "__pycache__").touch()
    if warmed == "setting":
        monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "chosen"))
    run()
    monkeypatch.setattr("pathlib.Path.touch", refuse)
    assert [run(), run(step=2.0), run(step=2.0)] == [(22, True), (24, False), (24, False)]


def test_a_chosen_folder_takes_the_place_of_the_usual_one(run, tmp_path, monkeypatch):
    run()
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "chosen"))
    assert [run(), run()] == [(22, False), (22, True)]
    assert len(list((tmp_path / "chosen").rglob("*.nbc"))) == 1


@pytest.mark.parametrize("decorator", ["kernel", "c_function('f8(f8)')"])
def test_a_numba_without_the_private_names_still_compiles(run, tmp_path, monkeypatch, decorator):
    monkeypatch.delattr("numba.core.caching.CompileResultCacheImpl")
    for name in ("jit", "kernel_cache"):
        monkeypatch.delitem(sys.modules, f"bayes_srgca._runtime.{name}", raising=False)
        monkeypatch.delattr(f"bayes_srgca._runtime.{name}", raising=False)
    (tmp_path / "jit_caller.py").write_text(
        CALLER.replace("import kernel", "import c_function, kernel").replace(
            "@kernel", f"@{decorator}"
        )
    )
    assert [run(), run(), run(step=2.0)] == [(22, False), (22, False), (24, False)]
