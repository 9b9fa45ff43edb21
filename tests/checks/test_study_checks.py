"""Checks of fits with intervals, a survey's design, sites, or heavy steps between visits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from check_cases import (
    DESIGN,
    LASTING,
    censored,
    cohort,
    cohort_model,
    cross_section,
    cross_section_model,
    lasting_cohort,
    learnt_model,
    many_sites,
    scores,
    survey,
    with_data,
)
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.checks import statistics
from bayes_srgca.checks.centiles import scan_centiles
from bayes_srgca.checks.outliers import outliers
from bayes_srgca.checks.replicates import replicate


def failures(fit):
    table = fit.check()
    return table.loc[~table["passed"], "verdict"].to_dict()


@pytest.fixture(scope="module")
def limited():
    return learnt_model(censored(cross_section(0)), censored="flag").fit()


@pytest.fixture(scope="module")
def weighted():
    return learnt_model(survey(1), **DESIGN).fit()


def test_intervals_get_normal_scores_that_lie_within_them(limited):
    """The ages come from default_rng(0), and so must not the random scores at seed 0."""
    data, scored = replicate(limited.state, 0), limited.zscores()
    below, limit = (scored["flag"] == -1).to_numpy(), scored["z"].to_numpy()
    assert (data.z[0, below] < limit[below]).all()
    np.testing.assert_allclose(data.z[0, ~below], limit[~below])
    assert stats.kstest(data.z[1:50, below].ravel(), "norm").pvalue > 1e-3
    shares = stats.norm.cdf(data.z[0, below]) / stats.norm.cdf(limit[below])
    assert stats.pearsonr(shares, scored["age"][below]).pvalue > 1e-3


def test_calibration_and_q_statistics_allow_for_a_limit(limited):
    table = limited.calibration(probs=[0.1, 0.5, 0.9])
    errors = np.sqrt(table["prob"] * (1 - table["prob"]) / table["rows"])
    assert ((table["share"] - table["prob"]).abs() < 4 * errors).all()
    assert (limited.check().q_statistics.iloc[:-3, :4].abs() < 4).all(axis=None)


def test_a_skew_shows_above_a_limit():
    data = censored(cross_section(1, 1500, "right"))
    assert "to the right" in failures(learnt_model(data, censored="flag").fit())["skewness"]


def test_a_censored_row_is_an_outlier_only_if_its_whole_interval_is():
    data = cross_section(1).assign(flag=0)
    data.loc[5, ["size", "flag"]] = 500.0, -1
    assert "outliers" not in failures(cross_section_model(data, censored="flag").fit("ml"))
    data.loc[6, ["size", "flag"]] = 5.0, -1
    model = cross_section_model(data.assign(limit=data["size"]), censored="flag", limit="limit")
    assert "row 6 " in failures(model.fit("ml"))["outliers"]


@pytest.mark.parametrize(
    "statistic",
    [statistics.location, statistics.log_size, statistics.l_skewness, statistics.l_kurtosis],
)
def test_a_weight_counts_as_so_many_copies(statistic):
    values = np.random.default_rng(0).gamma(2, size=(2, 2000))
    copies = np.where(values[0] > 2, 1, 3)
    found = statistic(values, 7.0 * copies)
    # The ranks of copies differ from those of one weighted row by the order of one over the count.
    np.testing.assert_allclose(found, statistic(values.repeat(copies, axis=1)), atol=1e-3)
    np.testing.assert_allclose(statistic(values, np.full(2000, 7.0)), statistic(values))


def test_a_surveys_shares_are_weighted_and_their_range_is_the_designs(weighted):
    data, row = survey(1), weighted.calibration(probs=0.5).iloc[-1]
    below = weighted.zscores(data)["z"] < 0
    share = np.average(below, weights=data["wt"])
    assert row["share"] == pytest.approx(share)
    assert below.mean() < 0.4 < row["expected_lower"] < share < row["expected_upper"]
    # Taylor's linearisation, with two clusters in each of 20 strata
    totals = (data["wt"] * (below - share)).groupby([data["stratum"], data["psu"]]).sum()
    error = np.sqrt(2 * totals.groupby(level=0).var().sum()) / data["wt"].sum()
    width = row["expected_upper"] - row["expected_lower"]
    # The bootstrap's SE is known to 7%, and the simulated range to 5%.
    assert width == pytest.approx(2 * stats.t.ppf(0.975, 20) * error, rel=3 * 0.086)
    assert error > 1.4 * np.sqrt(0.25 / len(data))


def test_new_rows_bring_their_own_design_or_none(weighted):
    other = survey(2, clusters=20).query("0.1 < age < 9.9")
    other = other.assign(stratum=other["stratum"] + 100)
    below = weighted.zscores(other)["z"] < 0
    for rows, weights in ((other, other["wt"]), (other[["age", "size"]], None)):
        found = weighted.calibration(rows, probs=0.5)["share"].iloc[-1]
        assert found == pytest.approx(np.average(below, weights=weights))
    with pytest.raises(sg.InputError, match="lacks 'stratum'"):
        weighted.calibration(other.drop(columns="stratum"))


@pytest.mark.slow
def test_a_survey_is_checked_against_its_population(weighted):
    checks = weighted.check()
    assert checks["passed"].all()
    assert (checks.q_statistics.iloc[:-3, :4].abs() < 4).all(axis=None)
    unweighted = with_data(weighted, survey(1).assign(wt=1.0))
    assert "by weight" in scan_centiles(unweighted, 0)[1][0].verdict
    assert "skewness" in failures(learnt_model(survey(1, errors="right"), **DESIGN).fit())


def test_the_centiles_allow_for_clusters(weighted):
    """The curves are held, so nothing absorbs the clusters' mean, and each is of one age."""
    alarms = 0
    for seed in range(10):
        data = survey(seed)
        z = (data["size"] - 20 - 6 * data["age"] + 0.25 * data["age"] ** 2) / (
            1 + 0.2 * data["age"]
        )
        data = data.assign(age=0.2 + 0.48 * (data["stratum"] + data["psu"] / 2))
        curves = weighted.quantiles(data[["age"]], [0.5, stats.norm.cdf(1)])["estimate"].to_numpy()
        data = data.assign(size=curves[::2] + np.diff(curves)[::2] * z)
        alarms += bool(scan_centiles(with_data(weighted, data), seed)[1])
    assert alarms <= 1


@pytest.fixture(scope="module")
def children():
    """NHANES's children, and whether each lies above the 95th centile of their BMI chart."""
    data = pd.read_csv(Path(__file__).parents[1] / "data/survey_children.csv.gz")
    fit = sg.auto_model(data, "bmi", "age", by="sex", **DESIGN).fit()
    assert fit.converged
    return data.assign(above=fit.zscores(data)["centile"] > 95)


MISFIT = pytest.mark.xfail(strict=True, reason="The family's shape leaves 6.5% above: 2.9 SEs.")
# The groups in which NHANES reports obesity, and then groups of three years
AGES = [(2, 6), (6, 12), (12, 20), (2, 5), pytest.param(5, 8, marks=MISFIT)]
AGES += [(8, 11), (11, 14), (14, 17), (17, 20)]


@pytest.mark.slow
@pytest.mark.parametrize(("start", "end"), AGES)
def test_a_national_chart_has_5_percent_above_its_95th_centile(children, start, end):
    weight = children["wt"] * children["age"].between(start, end, "left")
    share = np.average(children["above"], weights=weight)
    # Taylor's linearisation for a domain, in which every cluster counts
    terms = weight * (children["above"] - share) / weight.sum()
    strata = terms.groupby([children["stratum"], children["psu"]]).sum().groupby(level=0)
    assert abs(share - 0.05) < 2 * np.sqrt((strata.size() * strata.var()).sum())


def test_a_site_whose_shift_changes_with_age_is_named():
    verdict = failures(learnt_model(many_sites(1, rows=150, drift=3), site="site").fit())["sites"]
    assert verdict.startswith("For site 0")
    checks = learnt_model(many_sites(1), site="site").fit().check()
    assert checks.at["sites", "passed"]


def test_sites_too_small_to_test_are_said_to_be():
    fit = learnt_model(many_sites(1, sites=20, rows=6), site="site").fit()
    assert "No site has enough rows" in fit.check().at["sites", "verdict"]


@pytest.mark.slow
def test_heavy_steps_are_not_taken_for_outliers():
    fit = learnt_model(lasting_cohort(1, 900), correlation=LASTING).fit()
    data, table = replicate(fit.state, 0), fit.state.rows.table
    z = data.z[1 + np.abs(data.z[1:]).max(axis=1).argsort()[-15]]  # 3% of data sets go further
    assert 2 * stats.norm.sf(np.abs(z).max()) * 2 * len(z) < statistics.ALPHA
    curves = fit.quantiles(table[["age"]], [0.5, stats.norm.cdf(1)])["estimate"].to_numpy()
    median, sd = curves[::2], np.diff(curves)[::2]
    assert outliers(with_data(fit, table.assign(size=median + sd * z)), data).passed
    z[100] = 10
    assert not outliers(with_data(fit, table.assign(size=median + sd * z)), data).passed


SOUND = {
    "censored": lambda seed: learnt_model(censored(cross_section(seed)), censored="flag"),
    "scores": lambda seed: learnt_model(scores(seed), bounds=(0, 12), step=1),
    "sites": lambda seed: learnt_model(many_sites(seed), site="site"),
    "survey": lambda seed: learnt_model(survey(seed, 30), **DESIGN),
    "lasting": lambda seed: learnt_model(lasting_cohort(seed), correlation=LASTING),
    "censored visits": lambda seed: cohort_model(censored(cohort(seed), 0.1), censored="flag"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOUND)
def test_a_sound_model_rarely_fails(kind):
    alarms = sum(bool(failures(SOUND[kind](seed).fit("ml"))) for seed in range(4))
    assert stats.binomtest(alarms, 4, 0.05, alternative="greater").pvalue > 0.005
