import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from collected_cases import collected
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_srgca as sg
from bayes_srgca._runtime.threads import one_blas_thread
from bayes_srgca.engines.ml.objective import Objective


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_blas_has_one_thread_only_for_the_length_of_a_call(monkeypatch):
    seen, information = set(), Objective.information

    def watched(*given):
        seen.update(blas_threads())
        return information(*given)

    monkeypatch.setattr(Objective, "information", watched)
    with threadpool_limits(2, "blas"):
        model = sg.GrowthModel("y ~ t", collected(60), "t")
        model.fit().bootstrap(4, seed=1, n_jobs=2, progress=False)
        model.approximate(10)
        with pytest.raises(sg.InputError):
            model.fit("irls")
        assert (seen, blas_threads()) == ({1}, {2})


@pytest.mark.parametrize("ending", [(0, 1), (1, 0)])
def test_calls_that_overlap_leave_blas_as_it_was(ending):
    begun, stops = threading.Semaphore(0), [threading.Event(), threading.Event()]

    @one_blas_thread
    def work(stop):
        begun.release()
        stop.wait(30)

    def set_threads(count):  # in a thread that ends, so that it keeps no hold on the limit
        with ThreadPoolExecutor(1) as once:
            once.submit(threadpool_limits, count, "blas").result()

    before = max(blas_threads())
    set_threads(2)
    try:
        with ThreadPoolExecutor(2) as pool:
            calls = []
            for stop in stops:
                calls.append(pool.submit(work, stop))
                begun.acquire()
            during = blas_threads()
            for at in ending:
                stops[at].set()
                calls[at].result()
            assert (during, blas_threads()) == ({1}, {2})
            with threadpool_limits(1, "blas"):  # the user's own limits work again
                assert blas_threads() == {1}
    finally:
        set_threads(before)
