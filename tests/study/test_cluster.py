"""Work on a real Dask cluster on the loopback interface, which loses a worker part-way."""

import os
import signal
import sys
from contextlib import contextmanager

import dask
import joblib
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from study_cases import SETTINGS

import bayes_srgca as sg

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal"),
]
SETTING = SETTINGS / "marginal_g1_n100.toml"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path_factory.mktemp("dask"),
    )
    # Fifteen seconds after a loss, Dask gives the worker up for good if it is absent just then:
    # because it is slow to restart, or because the next test has killed it again.
    patience = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patience, cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def model():
    sigma = "s(marginal_mean, 'increasing', df=3)"
    return sg.GrowthModel("y ~ x1 + x2 + (1 | id)", sg.study.simulate(SETTING), sigma)


@contextmanager
def losing_a_worker(client, marker):
    class Crash(WorkerPlugin):
        """The first worker to start a second task kills itself."""

        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing"
            if self.started >= 2 and not marker.exists():
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)

    def workers():
        client.wait_for_workers(2, timeout=120)
        return set(client.run(os.getpid).values())

    before = workers()
    client.register_plugin(Crash(), name="crash")
    with joblib.parallel_config(backend="dask"):
        yield
    assert len(before - workers()) == 1


@pytest.mark.slow
def test_a_study(client, tmp_path):
    options = {"datasets": 12, "refits": 10}
    with losing_a_worker(client, tmp_path / "killed"):
        table = sg.study.run(SETTING, tmp_path / "cluster", **options)
    assert_frame_equal(table, sg.study.run(SETTING, tmp_path / "here", **options), check_exact=True)


def test_a_bootstrap(client, model, tmp_path):
    estimate = model.fit()
    with losing_a_worker(client, tmp_path / "killed"):
        found = estimate.bootstrap(800, seed=1)
    assert_array_equal(found.draws.theta, estimate.bootstrap(800, seed=1).draws.theta)


def test_a_search(client, model, tmp_path):
    options = {"sigma_df": [2, 3, 4, 5], "sigma_degree": [0, 1]}
    with losing_a_worker(client, tmp_path / "killed"):
        found = sg.select(model, **options)
    assert_frame_equal(found.table, sg.select(model, **options).table)
