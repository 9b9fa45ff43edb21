"""Checks of models with a family, estimated smoothness or a correlation, and the Q statistics."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from check_cases import (
    LEARNT,
    box_cox,
    chick_fit,
    cohort_model,
    cross_section,
    cross_section_model,
    flexible_model,
    johnson,
    learnt_model,
    serial_cohort,
    serial_model,
)
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.checks.q_statistics import MOMENTS
from bayes_srgca.checks.replicates import replicate
from bayes_srgca.cli import main

ROOT = Path(__file__).parents[2]
GAMLSS = json.loads((ROOT / "tests/reference/q_statistics.json").read_text())


def failures(fit):
    table = fit.check()
    return table.loc[~table["passed"], "verdict"].to_dict()


def test_q_statistics_match_gamlss():
    data = pd.DataFrame({name: GAMLSS[name] for name in ("age", "y")})
    table = sg.GrowthModel("y ~ age", data).fit("ml").check(groups=GAMLSS["cuts"]).q_statistics
    expected = np.array(GAMLSS["normal"])
    np.testing.assert_allclose(table[list(MOMENTS)], expected[:, :4], atol=1e-5)
    assert table["rows"][:-2].tolist() == expected[:-2, 4].tolist()


def test_q_statistics_match_gamlss_for_box_cox():
    data = pd.DataFrame({name: GAMLSS[name] for name in ("age", "y")})
    # gamlss's constant S is a σ in proportion to the median; ours is a line in it.
    sigma = "s(marginal_mean, 'free', df=1, degree=0)"
    fit = sg.GrowthModel("y ~ age", data, sigma, family="lms").fit()
    table, expected = fit.check(groups=GAMLSS["cuts"]).q_statistics, np.array(GAMLSS["box_cox"])
    np.testing.assert_allclose(table[list(MOMENTS)][:6], expected[:6, :4], atol=0.3)
    np.testing.assert_allclose(table.loc["df", list(MOMENTS)], expected[7, :4] - [0, 0.5, 0, 0])


def test_q_statistics_are_shown_by_age_within_each_group():
    data = cross_section(1, 600, "right").assign(sex=["f", "m"] * 300)
    checks = sg.GrowthModel(f"size ~ sex + {LEARNT}", data, LEARNT).fit().check()
    table = checks.q_statistics
    assert list(checks.columns) == ["passed", "p_value", "verdict"]
    assert table.index.str.startswith("sex m, age").sum() == 10
    assert 4 < 20 - table.at["df", "mean"] < 12  # sex and a bend take four, and the basis has 25
    assert table.at["p_value", "skewness"] < 1e-6
    assert all(table.index[0] in shown for shown in (repr(checks), checks._repr_html_()))


@pytest.mark.slow
def test_q_statistics_allow_for_repeated_visits():
    table = serial_model(serial_cohort(1)).fit().check().q_statistics
    assert table.loc["df"].isna().all()
    assert (table.loc["p_value", list(MOMENTS)] > 0.005).all()
    data = serial_cohort(1, 150)
    data["size"] = np.exp((data["size"] - 6 * data["age"] + 0.25 * data["age"] ** 2) / 8)
    model = sg.GrowthModel("size ~ age", data, correlation="car1(age | id)")
    skewed = model.fit().check().q_statistics
    assert skewed.at["p_value", "skewness"] < 0.01


def test_a_small_table_has_no_q_for_its_shape():
    table = sg.GrowthModel("size ~ age", cross_section(1, 12)).fit().check().q_statistics
    assert table[["skewness", "kurtosis"]].isna().all(axis=None)


@pytest.mark.slow
def test_each_remedy_is_named_while_the_model_lacks_it_and_then_works():
    skewed = cross_section(1, 1500, "right")
    assert "family='flexible'" in failures(cross_section_model(skewed).fit())["skewness"]
    assert "skewness" not in failures(flexible_model(skewed).fit())

    heavy = johnson(1, 3000)
    assert "family='flexible'" in failures(learnt_model(heavy, family="lms").fit())["tails"]
    assert not failures(learnt_model(heavy, family="flexible").fit())

    turning = pd.concat([skewed.query("age < 5"), cross_section(2, 1500, "left").query("age > 5")])
    verdict = failures(learnt_model(turning, family="flexible").fit())["skewness"]
    assert f'skew="{LEARNT}"' in verdict
    assert "family=" not in verdict

    stiff = failures(sg.GrowthModel("size ~ age", cross_section(1)).fit())
    assert "df='auto'" in stiff["mean"]
    assert "df='auto'" in stiff["sigma"]


@pytest.mark.slow
def test_a_correlation_is_advised_and_then_refined():
    data = serial_cohort(1, smooth=True, nugget=0.02)
    assert 'correlation="car1(age | id' in failures(cohort_model(data).fit("ml"))["correlation"]
    checks = serial_model(data).fit().check()
    assert "matern()" in checks.at["correlation", "verdict"]
    assert "correlation" in checks.forecast_only
    assert not failures(serial_model(data, "matern(age | id, nugget=True)").fit())


def test_residuals_are_freed_of_the_correlation():
    data = serial_cohort(1)
    fit = serial_model(data).fit()
    found = replicate(fit.state, 0)
    z, ages = found.z[0].reshape(-1, 8), data["age"].to_numpy().reshape(-1, 8)
    phi = np.exp(-np.diff(ages) / fit.summary()["estimate"].filter(like="range").item())
    steps = (z[:, 1:] - phi * z[:, :-1]) / np.sqrt(1 - phi**2)
    np.testing.assert_allclose(found.residuals[0], np.c_[z[:, 0], steps].ravel(), atol=1e-8)


RIGHT = {
    "lms": lambda seed: learnt_model(box_cox(seed), family="lms"),
    "flexible": lambda seed: flexible_model(johnson(seed)),
    "car1": lambda seed: serial_model(serial_cohort(seed)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", RIGHT)
def test_a_right_model_rarely_fails(kind):
    alarms = sum(bool(failures(RIGHT[kind](seed).fit())) for seed in range(20))
    assert stats.binomtest(alarms, 20, 0.05, alternative="greater").pvalue > 0.005


@pytest.mark.parametrize("kind", RIGHT)
def test_an_approximate_posterior_is_checked_calibrated_and_compared(kind):
    model = RIGHT[kind](0)
    posterior = model.approximate(300, seed=1)
    assert not failures(posterior)
    assert posterior.calibration()["outside"].sum() <= 5  # of 35 cells, each with a chance under 5%
    other = RIGHT[kind](1).data
    other = other[other["age"].between(*model.data["age"].agg(["min", "max"]))]
    shifted = posterior.calibration(other.assign(size=1.1 * other["size"]), probs=[0.5])
    assert shifted.set_index("group").at["all", "outside"]
    table = sg.compare(posterior, model.fit())
    assert not table["disagree"].any()
    assert table["where"].str.contains("skew|range").any()


def test_the_dutch_boys_pass_but_for_one_head(capsys):
    boys = sg.datasets.dutch_boys().dropna(subset=["bmi", "hc"])
    assert not failures(sg.auto_model(boys, "bmi", "age").fit())
    with pytest.warns(sg.DataWarning, match="row 40"):
        found = failures(sg.auto_model(boys, "hc", "age", outliers="keep").fit())
    assert list(found) == ["outliers"]
    assert "(age 0.153, hc 49.2)" in found["outliers"]
    with pytest.warns(sg.DataWarning, match="Left 1 of 684 rows out.* row 40 "):
        assert not failures(sg.auto_model(boys, "hc", "age").fit())


@pytest.mark.slow
def test_the_serial_chick_model_passes_where_the_papers_fails():
    fit = sg.read_model(ROOT / "models/chicks_serial.toml").fit()
    assert not failures(fit)
    assert "correlation" in failures(chick_fit("conditional"))
    assert fit.loglik > chick_fit("conditional").loglik + 400


def test_a_table_too_small_to_check_is_refused_before_any_fit(tmp_path, capsys):
    cross_section(1, 9).to_csv(tmp_path / "few.csv", index=False)
    (tmp_path / "m.toml").write_text("formula = 'size ~ age'\n[data]\nfile = 'few.csv'")
    assert main(["fit", str(tmp_path / "m.toml"), "--out", str(tmp_path / "out")]) == 1
    said = capsys.readouterr().err
    assert "10 rows or more" in said and "Sampling" not in said
