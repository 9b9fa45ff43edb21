"""The test of the centiles in sliding windows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from check_cases import (
    censored,
    cross_section,
    cross_section_model,
    grown,
    learnt_model,
    local_fault,
    serial_cohort,
    serial_model,
    with_data,
)
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.checks.centiles import failed_ages, scan_centiles
from bayes_srgca.checks.windows import ALL_GROUPS, Windows

VERDICT = r"([\d,]+) of ([\d,]+) lies? (above|below) the (\d+)\w\w centile"


@pytest.fixture(scope="module")
def two_sexes():
    """Only the girls have the fault."""
    boys, girls = local_fault(1, 3000), local_fault(2, 3000, shift=1.5)
    data = pd.concat([boys.assign(sex="m"), girls.assign(sex="f")], ignore_index=True)
    formula = "size ~ sex + s(age, 'increasing', df=4)"
    return sg.GrowthModel(formula, data, "s(age, 'increasing', df=3)").fit()


def test_a_fault_in_a_thirtieth_of_the_ages_is_placed():
    checks = cross_section_model(local_fault(1, shift=0.8)).fit().check()
    assert not checks.at["centiles", "passed"]
    found = checks.failed_ages.query("verdict.str.contains('centile:')", engine="python")
    assert list(found.columns) == ["start", "end", "verdict"]
    assert found["start"].between(5.8, 6.2).all()
    assert found["end"].between(6.1, 6.5).all()
    assert found["verdict"].iloc[0] in checks.at["centiles", "verdict"]


def test_a_verdict_names_the_group_and_counts_its_rows(two_sexes):
    ((sex, start, end, verdict),) = failed_ages(two_sexes.state).to_numpy()
    assert sex == "f"
    assert verdict.startswith(f"For sex f, age between {start:.3g} and {end:.3g}, ")
    count, rows, side, centile = re.search(VERDICT, verdict).groups()
    scored = two_sexes.zscores().query("sex == 'f' and @start <= age <= @end")["centile"]
    beyond = scored > int(centile) if side == "above" else scored < int(centile)
    assert (int(count), int(rows)) == (beyond.sum(), len(scored))


def test_windows_hold_the_rows_between_their_ends(two_sexes):
    state = two_sexes.state
    table = state.rows.table.round({"age": 1})
    windows, weight = Windows.of(state.spec, table), table["size"].to_numpy()
    totals, age = windows.totals(0, 1, weight)[:, 0], table["age"].to_numpy()
    for at in range(0, len(totals), 17):
        _, group, start, end = windows[at]
        rows = (age >= start) & (age <= end) & ((windows.group == group) | (group == ALL_GROUPS))
        assert totals[at] == pytest.approx(weight[rows].sum())


def test_too_few_rows_beyond_a_centile_fail_too():
    rng = np.random.default_rng(1)
    age, z = rng.uniform(0, 10, 6000), rng.standard_normal(6000)
    z = np.where((age > 4) & (age < 5) & (z > 1), 1 - z % 0.1, z)
    (verdict,) = failed_ages(cross_section_model(grown(age, z)).fit().state)["verdict"]
    assert re.search(r"age between [34]\S* and [45]\S*, \d of \d{3} lies? above the 90th", verdict)


def test_a_stiff_skew_fails_at_puberty():
    """As testosterone does: each boy's level leaps at his own age, so the skew turns over."""
    rng = np.random.default_rng(1)
    age = 6 + 74 * rng.random(7200) ** 2
    level = 1 + 5 * stats.logistic.cdf(age - rng.normal(12.3, 1.0, len(age)), scale=0.4)
    data = pd.DataFrame({"age": age, "size": np.exp(level + rng.normal(0, 0.4, len(age)))})
    learnt = "s(age, 'free', df='auto')"
    fit = sg.GrowthModel(f"log(size) ~ {learnt}", data, learnt, family="flexible").fit()
    worst = failed_ages(fit.state).iloc[0]
    assert 9 < worst["start"] < worst["end"] < 17


@pytest.mark.slow
def test_a_fault_along_a_covariate_is_named_and_marks_no_age():
    rng = np.random.default_rng(1)
    data = cross_section(2, 4000).assign(mother=rng.uniform(150, 180, 4000))
    data["size"] += 2.5 * data["mother"].between(160, 161)
    formula = "size ~ mother + s(age, 'increasing', df=4)"
    state = sg.GrowthModel(formula, data, "s(age, 'increasing', df=3)").fit().state
    assert re.match("For mother between 160 and 16[12]", scan_centiles(state, 0)[1][0].verdict)
    assert failed_ages(state).empty


@pytest.mark.slow
def test_a_fault_of_all_groups_is_marked_in_each():
    data = local_fault(1, shift=1.0).assign(twin=np.arange(6000) % 2)
    formula = "size ~ twin + s(age, 'increasing', df=4)"
    fit = sg.GrowthModel(formula, data, "s(age, 'increasing', df=3)").fit()
    assert sorted(failed_ages(fit.state)["twin"]) == [0, 1]


def test_a_clear_but_small_departure_passes():
    fit = cross_section_model(cross_section(1)).fit()
    age = np.repeat([2.0, 5.0], 30_000)
    z = np.random.default_rng(1).standard_normal(len(age))
    truth = fit.quantiles({"age": [2.0, 5.0]}, [0.5, stats.norm.cdf(1)])["estimate"].to_numpy()
    median, sd = truth[::2].repeat(30_000), np.diff(truth)[::2].repeat(30_000)
    for shift, fails in ((0.1, False), (0.3, True)):
        data = pd.DataFrame({"age": age, "size": median + sd * (z + shift)})
        p_value, stretches = scan_centiles(with_data(fit, data), 0)
        assert p_value == 1 / 500
        assert bool(stretches) == fails


SOUND = {
    "rows": lambda: cross_section_model(cross_section(1, 300)),
    "censored": lambda: learnt_model(censored(cross_section(1, 300)), censored="flag"),
    "subjects": lambda: serial_model(serial_cohort(1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOUND)
def test_the_p_value_is_uniform_on_data_from_the_fit(kind):
    fit, count = SOUND[kind]().fit(), 60
    p_values = []
    for seed in range(count):
        data = fit.simulate(seed=seed)
        data = censored(data) if kind == "censored" else data
        p_values.append(scan_centiles(with_data(fit, data), seed)[0])
    for level in (0.1, 0.5):
        assert stats.binomtest(int(np.sum(np.array(p_values) <= level)), count, level).pvalue > 1e-3


def test_what_cannot_be_checked_has_no_failed_age(two_sexes, tmp_path):
    two_sexes.save(tmp_path / "fit.nc", include_data=False)
    found = failed_ages(sg.load(tmp_path / "fit.nc").state)
    assert found.empty
    assert list(found.columns) == ["sex", "start", "end", "verdict"]
    few = sg.GrowthModel("size ~ age", cross_section(1, 7)).fit()
    timeless = sg.GrowthModel("size ~ sex", cross_section(1, 100).assign(sex=["f", "m"] * 50)).fit()
    prior = replace(two_sexes.state, kind="prior")
    assert all(failed_ages(each).empty for each in (few.state, timeless.state, prior))


def test_the_ages_of_a_broader_check_are_listed_too():
    checks = cross_section_model(cross_section(1), sigma="1").fit().check()
    verdict = checks.at["sigma", "verdict"]
    ((start, end, _),) = checks.failed_ages.query("verdict == @verdict").to_numpy()
    assert f"age {start:.3g} to {end:.3g}" in verdict


def test_a_wrong_spread_is_counted_in_both_tails_together():
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 10, 2000)
    size = rng.normal(age, np.where((age > 4) & (age < 5), 2.0, 1.0))
    fit = sg.GrowthModel("size ~ age", {"age": age, "size": size}).fit()
    start, end, verdict = failed_ages(fit.state).iloc[0]
    centile = fit.zscores().query("@start <= age <= @end")["centile"]
    assert f"{(~centile.between(3, 97)).sum()} of {len(centile)} lie outside the 3rd and" in verdict
    assert 3.8 < start < end < 5.2
