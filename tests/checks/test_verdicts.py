from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from check_cases import (
    chick_fit,
    cohort,
    cohort_model,
    cross_section,
    cross_section_model,
    flexible_model,
)
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.checks import remedies, replicates, statistics
from bayes_srgca.model import problem_of


def failures(fit):
    table = fit.check()
    return table.loc[~table["passed"], "verdict"].to_dict()


def test_l_moment_ratios_match_scipy():
    samples = np.random.default_rng(0).gamma(2, size=(3, 25))
    expected = stats.lmoment(samples, order=[3, 4], axis=1)
    np.testing.assert_allclose(statistics.l_skewness(samples), expected[0])
    np.testing.assert_allclose(statistics.l_kurtosis(samples), expected[1])


def test_the_p_value_of_many_cells_is_uniform():
    rng = np.random.default_rng(0)

    def p_value():
        values = rng.standard_normal((6, 100)) + rng.standard_normal(100)
        found = [statistics.Cell("", np.arange(0), each) for each in values]
        return statistics.most_unusual(found, 0.0, 0.05)[0]

    assert stats.kstest([p_value() for _ in range(500)], "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda seed: cross_section_model(cross_section(seed, 150)), 20),
        pytest.param(lambda seed: cohort_model(cohort(seed)), 20, marks=pytest.mark.slow),
        pytest.param(
            lambda seed: cohort_model(cohort(seed, index="conditional_mean"), "conditional_mean"),
            10,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_right_model_rarely_fails(make, count):
    alarms = sum(bool(failures(make(seed).fit("ml"))) for seed in range(count))
    assert stats.binomtest(alarms, count, 0.05, alternative="greater").pvalue > 0.005


@pytest.mark.parametrize(
    ("errors", "name", "words"),
    [
        ("right", "skewness", "skewed to the right"),
        ("left", "skewness", "skewed to the left"),
        ("heavy", "tails", "heavier tails"),
        ("light", "tails", "lighter tails"),
    ],
)
def test_the_shape_of_the_errors_is_named(errors, name, words):
    verdict = failures(cross_section_model(cross_section(1, 1500, errors)).fit())[name]
    assert words in verdict
    assert "outer centiles are wrong" in verdict
    assert "would help" not in verdict


def test_a_log_is_advised_where_it_helps_and_only_there():
    data = cross_section(1, 1000)
    noise = np.random.default_rng(2).standard_normal(len(data))
    lognormal = data.assign(size=(20 + 4 * data["age"]) * np.exp(0.3 * noise))
    assert "log(size) would help" in failures(cross_section_model(lognormal).fit())["skewness"]
    assert "skewness" not in failures(cross_section_model(lognormal, "log(size)", "1").fit())

    normal = data.assign(size=(20 + 4 * data["age"]) * (1 + 0.2 * noise))
    verdict = failures(cross_section_model(normal, "log(size)", "1").fit())["skewness"]
    assert "Modelling size would help" in verdict

    negative = lognormal.assign(size=lognormal["size"] - 30)
    assert "needs positive" in failures(cross_section_model(negative).fit())["skewness"]


def test_a_left_skew_is_never_told_to_try_a_log():
    data = cross_section(1, 1000, "left")
    for shift in (0, -30):
        fit = cross_section_model(data.assign(size=data["size"] + shift)).fit()
        assert "log" not in failures(fit)["skewness"]
    plain = problem_of(flexible_model(data)).spec
    assert "a log" in remedies.for_skewness(plain, right=True)
    assert "log" not in remedies.for_skewness(plain, right=False)
    logged = replace(plain, response=replace(plain.response, transform="log"))
    assert "log" not in remedies.for_skewness(logged, right=True)
    assert "size in the place of log(size)" in remedies.for_skewness(logged, right=False)


def test_bounds_are_advised_only_where_one_is_missing():
    for bounds, advised in (((0, None), True), ((0, 100), False)):
        spec = problem_of(cross_section_model(cross_section(1, 50), bounds=bounds)).spec
        assert ("bounds=" in remedies.for_tails(spec, heavier=False)) == advised


def test_a_constant_sigma_fails_on_the_chicks():
    found = failures(chick_fit(None))
    assert "σ is too large for Time 0 to 2" in found["sigma"]
    assert "too far apart" in found["spread"]


def test_verdicts_are_shown_whole():
    table = cross_section_model(cross_section(0, 200)).fit().check()
    for shown in (repr(table), table._repr_html_()):
        assert "No sign that the mean curve misses the data." in shown
    table.loc["mean", "verdict"] = "word " * 40 + "end"
    assert "end" in repr(table)
    assert "word end" in table._repr_html_()


def test_a_mean_that_is_too_stiff_fails():
    model = sg.GrowthModel("size ~ age", cross_section(1), "s(age, 'increasing', df=3)")
    assert "mean" in failures(model.fit())


def test_a_missing_random_slope_shows_as_correlation():
    fit = cohort_model(cohort(1, slope_sd=0.7)).fit("ml")
    assert "(age | id)" in failures(fit)["correlation"]


def test_an_outlier_is_named():
    data = cross_section(1).rename(index=lambda row: f"p{row}")
    data.loc["p17", "size"] += 25
    with pytest.warns(sg.DataWarning, match="looks wild"):
        assert "p17" in failures(cross_section_model(data).fit())["outliers"]


@pytest.mark.slow
def test_a_clear_but_small_departure_passes():
    values = np.random.default_rng(0).normal(0, 0.001, 500)
    values[0] = 0.02
    found = [statistics.Cell("", np.arange(0), values)]
    assert statistics.most_unusual(found, 0.1, 0.01) == (1 / 500, None)
    assert statistics.most_unusual(found, 0.01, 0.01)[1] is found[0]


def test_a_sample_holds_whole_subjects_and_outliers_are_sought_in_all_rows(monkeypatch):
    monkeypatch.setattr(replicates, "MAX_ROWS", 50)
    data = cohort(1)
    kept = replicates.replicate(cohort_model(data).fit("ml").state, 0).table
    assert kept.groupby("id", observed=True).size().tolist() == [5] * 10
    data.loc[data.index.difference(kept.index)[0], "size"] += 30
    with pytest.warns(sg.DataWarning, match="looks wild"):
        assert "outliers" in failures(cohort_model(data).fit("ml"))


def test_the_table_depends_on_the_seed_but_not_on_units():
    data = cross_section(3, 150)
    fit = cross_section_model(data).fit()
    table = fit.check()
    names = ["mean", "sigma", "skewness", "tails", "centiles", "shape", "outliers"]
    assert list(table.index) == names
    pd.testing.assert_frame_equal(table, fit.check())
    assert not table["p_value"].equals(fit.check(seed=1)["p_value"])
    scaled = cross_section_model(data * [365, 1e-3]).fit().check()
    np.testing.assert_allclose(scaled["p_value"], table["p_value"], atol=0.01)


def test_a_model_with_no_time_is_checked():
    data = cross_section(1, 100).assign(sex=["f", "m"] * 50)
    assert len(sg.GrowthModel("size ~ sex", data).fit().check()) == 5


def test_too_few_rows_are_refused():
    with pytest.raises(sg.InputError, match="10 rows or more"):
        sg.GrowthModel("size ~ age", cross_section(1, 7)).fit().check()


def test_the_stalled_chick_is_flagged_from_its_history():
    chick = sg.datasets.chickweight().query("Chick == 24")
    z = chick_fit("conditional").zscores(chick, history=chick).set_index("Time")["z"]
    assert (z.loc[:6].abs() < 1).all()
    assert z.loc[8] < -2
    assert (z.loc[12:] < -3).all()
