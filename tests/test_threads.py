import pytest
from collected_cases import collected
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_srgca as sg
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
