"""Choosing among models with a family, learnt smoothness or a correlation."""

import numpy as np
import pytest
from check_cases import box_cox, cohort_model, learnt_model, serial_cohort, serial_model
from scipy.stats import multivariate_normal

import bayes_srgca as sg
from bayes_srgca.errors import recording


def test_a_learnt_curve_competes_with_fixed_ones_in_its_own_family():
    model = learnt_model(box_cox(0), family="lms")
    found = sg.select(model, df=[3, "auto"], degree=1, progress=False)
    table = found.table.set_index(found.table["df"].isna())
    assert "df='auto'" in table.at[True, "formula"]
    assert "df=3" in table.at[False, "formula"]
    assert 0 < table.at[True, "n_parameters"] % 1 < 1
    assert found.best.family == "lms"
    with pytest.raises(sg.InputError, match="start from a model that has df='auto'"):
        sg.select(serial_model(serial_cohort(0)), df="auto")


def test_the_default_search_keeps_the_learnt_model_and_a_correlation():
    model = learnt_model(serial_cohort(0, 25))
    table = sg.select(model, sigma_index=["1", "age"], progress=False).table
    assert table["bic"].min() <= model.fit().bic + 1e-6
    model = serial_model(serial_cohort(0))
    found = sg.select(model, sigma_index=["1", "mean"], progress=False)
    assert found.best.correlation == model.correlation
    assert found.table["sigma_index"].tolist() == ["mean", "1"]


@pytest.mark.slow
def test_subjects_with_a_correlation_alone_are_left_out_whole():
    data = serial_cohort(0).sample(frac=1, random_state=0)
    models = {"serial": serial_model(data), "intercept": cohort_model(data)}
    posteriors = {name: model.approximate(500, seed=1) for name, model in models.items()}
    with recording(quiet=True):  # a high Pareto k is not the point here
        ranking = sg.compare_models(posteriors, progress=False)
        parts = sg.compare_models({"serial": posteriors["serial"]}, by_subject=True)
    assert ranking.index[0] == "serial"
    assert ranking.at["intercept", "elpd_diff"] < -3 * ranking.at["intercept", "se_diff"]

    truth = []
    for _, rows in data.groupby("id"):
        age = rows["age"].to_numpy()
        cov = np.outer(1 + 0.2 * age, 1 + 0.2 * age) * np.exp(-np.abs(age[:, None] - age) / 4)
        truth.append(multivariate_normal(20 + 6 * age - 0.25 * age**2, cov).logpdf(rows["size"]))
    assert np.corrcoef(parts["elpd"], truth)[0, 1] > 0.9
    # Estimating ten parameters costs about five, with an SD of about two.
    assert parts["elpd"].sum() == pytest.approx(sum(truth) - 5, abs=8)


@pytest.mark.slow
def test_families_are_ranked_and_an_approximate_posterior_is_refitted():
    data = box_cox(0, 800)
    posteriors = {
        family: learnt_model(data, family=family).approximate(400, seed=1)
        for family in ("normal", "lms")
    }
    ranking = sg.compare_models(posteriors, refit=True, progress=False)
    assert ranking.index[0] == "lms"
    assert ranking["high_k"].tolist() == [[], []]
    assert ranking.at["lms", "elpd"] == pytest.approx(
        -learnt_model(data, family="lms").fit().aic / 2, abs=4
    )
