import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
from frequentist_cases import chick_design, dense_covariance, growth_design, with_sigma
from numpy.testing import assert_allclose, assert_array_equal

from bayes_srgca.engines import bootstrap
from bayes_srgca.engines.bootstrap import STATUS, run_bootstrap
from bayes_srgca.engines.irls.rounds import fit_irls
from bayes_srgca.engines.ml.fit import fit_ml

SCRIPT = """
import multiprocessing, sys
import joblib
from frequentist_cases import growth_design, with_sigma
from bayes_srgca.engines.bootstrap import run_bootstrap
from bayes_srgca.engines.irls.rounds import fit_irls

sys.stderr.isatty = lambda: True  # only a terminal gets a bar
multiprocessing.set_start_method(sys.argv[3], force=True)
design = with_sigma(growth_design(0, random_sd=0.15), "conditional")
with joblib.parallel_config(backend=sys.argv[1]):
    draws, _ = run_bootstrap(design, fit_irls(design), fit_irls, int(sys.argv[2]), 1, 2, True)
print(draws.beta.sum().hex())
"""


@pytest.fixture(scope="module")
def design():
    return with_sigma(growth_design(0, random_sd=0.15), "conditional")


def run(design, n=250, seed=1, n_jobs=1, refit=fit_irls):
    return run_bootstrap(design, fit_irls(design), refit, n, seed, n_jobs, False)


def start_script(folder, backend, n, method="spawn"):
    (folder / "unguarded.py").write_text(SCRIPT)
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    }
    command = [sys.executable, folder / "unguarded.py", backend, str(n), method]
    return psutil.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def test_standard_errors_match_generalised_least_squares():
    design, n = growth_design(1, effects=2, subjects=150, rise=0), 1500
    fit = fit_irls(design)
    draws, _ = run(design, n)
    covariance = dense_covariance(design, fit.random_cov, fit.theta[0])
    se = np.sqrt(np.diag(np.linalg.inv(design.x.T @ np.linalg.solve(covariance, design.x))))
    assert_allclose(draws.beta.std(axis=0), se, rtol=4 / np.sqrt(2 * n))
    assert (np.abs(draws.beta.mean(axis=0) - fit.beta) < 4 * se / np.sqrt(n)).all()
    assert_allclose(draws.random_cov.mean(axis=0), fit.random_cov, atol=0.01)


def test_a_replicate_depends_only_on_the_seed_and_its_number(design, monkeypatch):
    draws, status = run(design)
    assert len(np.unique(draws.beta[:, 0])) == 250
    assert_array_equal(run(design, n=40)[0].theta, draws.theta[:40])
    assert not np.isin(run(design, seed=2)[0].beta, draws.beta).any()
    monkeypatch.setattr(bootstrap, "_ROWS_PER_BATCH", 2000)
    threaded, threaded_status = run(design, n_jobs=3)
    assert_array_equal(threaded.beta, draws.beta)
    assert_array_equal(threaded.random_cov, draws.random_cov)
    assert_array_equal(threaded_status, status)


def test_the_prepared_refit_is_the_ordinary_fit_to_a_fiftieth_of_a_standard_error(design):
    prepared, _ = run(design, 100)
    ordinary, _ = run(design, 100, refit=lambda each: fit_irls(each))
    for part in ("beta", "theta", "random_cov"):
        found, expected = getattr(prepared, part), getattr(ordinary, part)
        assert (np.abs(found - expected) < 0.02 * expected.std(axis=0)).all()


@pytest.mark.parametrize(
    ("index", "df", "shape"),
    [("marginal", 9, "increasing"), ("conditional", 12, "increasing"), ("conditional", 9, "free")],
)
def test_sigma_stays_on_the_scale_of_the_data_where_refits_fall_short_of_it(index, df, shape):
    chicks = with_sigma(chick_design(), index, df, shape)
    draws, _ = run(chicks, 200)
    assert draws.theta.max() < 2 * chicks.y.max()


def test_singular_refits_are_marked(design):
    draws, status = run(design)
    singular = status == STATUS.index("singular")
    assert 0 < singular.sum() < len(status)
    assert_array_equal(singular, draws.random_cov[:, 0, 0] < 1e-14)


def test_failures_keep_their_place_and_status(design):
    outcomes = iter(["good", "raises", "stalls", "not finite", "good"])
    fit = replace(fit_irls(design), singular=False)

    def refit(_):
        outcome = next(outcomes)
        if outcome == "raises":
            raise np.linalg.LinAlgError
        theta = fit.theta * (np.nan if outcome == "not finite" else 1)
        return replace(fit, theta=theta, converged=outcome != "stalls")

    draws, status = run(design, 5, refit=refit)
    expected = ["converged", "failed", "not converged", "failed", "converged"]
    assert [STATUS[each] for each in status] == expected
    assert_array_equal(np.isnan(draws.beta).all(axis=1), [False, True, False, True, False])


def test_a_backend_that_the_user_chose_is_used(design):
    class Counting(joblib.parallel.ThreadingBackend):
        def configure(self, *args, **kwargs):
            used.append(True)
            return super().configure(*args, **kwargs)

    used = []
    with joblib.parallel_config(backend=Counting(), n_jobs=2):
        run(design, n_jobs=None)
    assert used


def test_a_configured_number_of_jobs_is_used(design):
    fit, meeting = fit_irls(design), threading.Barrier(2, timeout=20)

    def refit(_):
        meeting.wait()  # only two refits at once get past this
        return fit

    with joblib.parallel_config(n_jobs=2):
        assert len(run(design, 2, n_jobs=None, refit=refit)[0]) == 2


def test_further_blocks_are_kept(design):
    fit = replace(fit_irls(design), others={"extra": np.zeros(2)})
    extras = iter([[1.0, 2.0], [np.inf, 3.0], [4.0, 5.0]])
    draws, status = run_bootstrap(
        design,
        fit,
        lambda _: replace(fit, others={"extra": np.array(next(extras))}),
        3,
        1,
        1,
        False,
    )
    assert_array_equal(draws.others["extra"], [[1, 2], [np.nan, np.nan], [4, 5]])
    assert STATUS[status[1]] == "failed"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_the_multiprocessing_backend_gives_the_same_draws(design, tmp_path):
    script = start_script(tmp_path, "multiprocessing", 250, "fork")
    output, errors = script.communicate(timeout=300)
    assert output.decode().strip() == run(design)[0].beta.sum().hex(), errors


@pytest.mark.slow
def test_processes_give_the_same_draws_from_a_script_with_no_main_guard(design, tmp_path):
    expected = run(design)[0].beta.sum().hex()
    output, errors = start_script(tmp_path, "loky", 250).communicate(timeout=300)
    assert output.decode().strip() == expected, errors


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_the_bar_shows_and_an_interrupt_leaves_no_process(tmp_path, backend):
    with start_script(tmp_path, backend, 10_000_000) as process:
        try:
            shown = b""
            while b"bootstrap:" not in shown and process.poll() is None:
                shown += process.stderr.read1()
            children = process.children(recursive=True)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            if process.poll() is None:
                process.kill()
    assert len(children) >= 2 or backend == "threading"
    _, alive = psutil.wait_procs(children, timeout=10)
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in alive)


def test_ml_refits_start_warm_and_reach_the_maximum_of_a_cold_start(monkeypatch):
    design, starts = with_sigma(growth_design(1, subjects=60), "column"), []
    fit = fit_ml(design)
    cold, _ = run_bootstrap(design, fit, lambda each: fit_ml(each), 6, 1, 1, False)

    def recorded(each, start=None):
        starts.append(start)
        return fit_ml(each, start)

    monkeypatch.setattr(bootstrap, "fit_ml", recorded)
    warm, _ = run_bootstrap(design, fit, recorded, 6, 1, 1, False)
    assert [each is fit for each in starts] == [True] * 6
    assert_allclose(warm.beta, cold.beta, atol=1e-3)
    assert_allclose(warm.theta, cold.theta, atol=1e-3)
