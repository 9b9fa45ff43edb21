"""Each option works in every way of fitting, and survives a file."""

import numpy as np
import pandas as pd
import pytest
from collected_cases import collected

import bayes_srgca as sg

SURVEY = {"weights": "w", "cluster": "psu", "strata": "stratum"}
CASES = {
    "censored": ("lab ~ t + h", {"censored": "flag"}),
    "score": ("logit(score) ~ t + h", {"bounds": (10, 24), "step": 1, "family": "flexible"}),
    "survey": ("y ~ t + h", SURVEY | {"sigma": "t + h"}),
    "sites": ("y ~ t + h", {"site": "site", "sigma": "t", "family": "lms"}),
    "all": ("lab ~ t + h", SURVEY | {"censored": "flag", "site": "site"}),
    "subjects": ("lab ~ t + h + (1 | id)", {"censored": "flag", "site": "site"}),
    "visits": ("lab ~ t + h", {"censored": "flag", "sigma": "t", "correlation": "car1(t | id)"}),
}
NEW = {"t": [2.0, 3.0], "h": [1.0, 1.5]}


def model_of(name):
    data = collected(360).assign(id=lambda rows: rows.index // 3)
    if name in ("subjects", "visits"):
        y = data["y"] + np.random.default_rng(1).normal(size=120)[data["id"]]
        data = data.assign(lab=y.clip(13), flag=-1 * (y < 13))
    return sg.GrowthModel(CASES[name][0], data, **CASES[name][1])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_gives_the_same_tables(name, tmp_path):
    fit = model_of(name).approximate(40, seed=1)
    for include_data in (False, True):
        fit.save(tmp_path / "fit.nc", include_data)
        loaded = sg.load(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(loaded.quantiles(), fit.quantiles())
        pd.testing.assert_series_equal(loaded.log_density(fit.data), fit.log_density())
        loaded = loaded if include_data else loaded.with_data(fit.data)
        pd.testing.assert_frame_equal(loaded.zscores(), fit.zscores(), check_like=True)
        pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals(), check_like=True)
    assert repr(loaded) == repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_three_bands_agree(name):
    model = model_of(name)
    posterior = model.sample(seed=1, progress=False)
    assert posterior.converged
    exact = posterior.quantiles(NEW, [0.5, 0.9])
    others = [model.approximate(seed=1)]
    if name == "all":
        with pytest.raises(sg.InputError, match="both site= and a design"):
            model.fit().bootstrap()
    else:
        # With sites its SEs are 0.83 of the posterior's: 3.8 Monte Carlo errors inside the limit.
        others.append(model.fit().bootstrap(150, seed=1, progress=False))
    for other in others:
        found = other.quantiles(NEW, [0.5, 0.9])
        assert (np.abs(found["estimate"] - exact["estimate"]) < 0.6 * exact["se"]).all()
        np.testing.assert_allclose(found["se"], exact["se"], rtol=0.35)


@pytest.mark.parametrize("name", ["censored", "survey", "sites"])
def test_select_keeps_the_options(name):
    formula, options = CASES[name]
    curved = formula.replace("~ t", "~ s(t, 'increasing', df=3)")
    found = sg.select(sg.GrowthModel(curved, collected(), **options), df=[2, 3], progress=False)
    alone = sg.GrowthModel(found.best.formula, collected(), **options).fit()
    assert found.best.fit().loglik == pytest.approx(alone.loglik)


@pytest.mark.parametrize(
    ("name", "column", "least"), [("censored", "lab", 13), ("score", "score", 10)]
)
def test_arviz_gets_replicates_as_the_study_would_record_them(name, column, least):
    model = model_of(name)
    copies = model.approximate(40, seed=1).to_arviz(1)["posterior_predictive"][column].to_numpy()
    assert copies.min() == model.data[column].min() >= least
    assert (copies == copies.round()).all() == (name == "score")


def test_arviz_gets_no_unweighted_likelihood_of_a_survey():
    with pytest.warns(sg.FitWarning, match="no log_likelihood"):
        trace = model_of("survey").approximate(40, seed=1).to_arviz(1)
    assert hasattr(trace, "posterior_predictive") and not hasattr(trace, "log_likelihood")
