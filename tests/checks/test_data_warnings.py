"""Errors in a table that would give a wrong chart with no word, and clean tables that get none."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from check_cases import (
    DESIGN,
    censored,
    cohort,
    cohort_model,
    cross_section,
    cross_section_model,
    flexible_model,
    scores,
    survey,
)
from scipy.stats import binomtest

import bayes_srgca as sg
from bayes_srgca.checks.ties import coarse_response, repeated_rows
from bayes_srgca.design.build import Formulas, draft
from bayes_srgca.design.exclusion import wild_values
from bayes_srgca.design.options import StudyOptions
from bayes_srgca.errors import recording

DATA = Path(__file__).parents[1] / "data"
WAYS = {
    "irls": lambda model: model.fit(),
    "ml": lambda model: model.fit("ml"),
    "approximate": lambda model: model.approximate(50, seed=1),
    "sample": lambda model: model.sample(50, 100, 1, seed=1, cores=1, progress=False),
}


def labelled(data):
    return data.rename(index=lambda row: f"p{row}")


def data_warnings(formula, data, **options):
    """The messages, without the cost of a fit."""
    with recording(quiet=True):
        spec, table, *_ = draft(
            Formulas(formula, "1", "normal", {}, None), data, None, StudyOptions(**options)
        )
    ties = coarse_response(spec, table) or repeated_rows(spec, table)
    return wild_values(table, spec.roles) + ties


def warned(make):
    with recording(quiet=True) as messages:
        result = make()
    return result, " ".join(messages)


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_fitting_reports_data_errors_and_keeps_the_rows(way, tmp_path):
    data = labelled(cross_section(1, 200))
    data.loc["p17", "size"] *= 10
    data.loc["p40", "age"] = 140.0
    data = pd.concat([data, data[100:130].rename(index=str.upper)])
    fit, text = warned(lambda: WAYS[way](sg.GrowthModel("size ~ age", data)))
    for words in ("row p17 (size", "age 140: age lies apart", "30 of 230 rows are duplicates"):
        assert text.count(words) == 1
        assert words in " ".join(fit.warnings)
    assert len(fit.residuals()) == len(data)

    fit.save(tmp_path / "fit.nc", include_data=False)
    shared, text = warned(lambda: sg.load(tmp_path / "fit.nc"))
    assert "p17" not in " ".join([text, *shared.warnings])


def test_a_bootstrap_keeps_the_warning_without_repeating_it():
    data = labelled(cross_section(1, 200))
    data.loc["p17", "size"] /= 10
    with pytest.warns(sg.DataWarning, match="p17"):
        fit = sg.GrowthModel("size ~ age", data).fit()
    assert " ".join(fit.bootstrap(20, seed=1, progress=False).warnings).count("p17") == 1


@pytest.mark.parametrize("response", ["wgt", "log(wgt)", "hc", "bmi"])
@pytest.mark.parametrize("factor", [10, 0.1, 1000])
def test_a_misplaced_decimal_point_is_found_at_any_age(response, factor):
    column = response.removeprefix("log(").removesuffix(")")
    boys = sg.datasets.dutch_boys().dropna(subset=column).sort_values("age")
    for row in boys.index[[0, 100, 400, -1]]:
        data = boys.copy()
        data.loc[row, column] *= factor
        (message,) = data_warnings(f"{response} ~ age", data)
        assert f"row {row} ({column} " in message


def test_wild_values_do_not_hide_each_other():
    data = cross_section(1)
    data.loc[:7, "size"] = 999
    (message,) = data_warnings("size ~ age", data)
    assert message.startswith("8 of 400 rows")
    assert "and 3 more" in message


def test_a_row_is_named_by_its_place_in_the_users_order():
    data = cohort(1).sample(frac=1, random_state=0).set_axis([7] * 400)
    data.iloc[33, data.columns.get_loc("size")] = -999
    assert "row 7 (position 33) (size -999" in data_warnings("size ~ age + (1 | id)", data)[0]


def test_a_wild_covariate_is_found_and_a_rare_indicator_or_group_is_not():
    rng = np.random.default_rng(0)
    data = cross_section(1).assign(mother=rng.normal(165, 6, 400), twin=0, breed="small")
    data.loc[:2, "twin"] = 1
    data.loc[3:6, ["breed", "size"]] = "large", 500.0
    formula = "size ~ age + mother + twin + breed"
    assert not data_warnings(formula, data)
    data.loc[50, "mother"] = 1.65
    assert "mother 1.65: mother lies apart" in data_warnings(formula, data)[0]


@pytest.mark.parametrize(("column", "value"), [("size", 300.0), ("age", 60.0)])
def test_a_flexible_fit_cannot_hide_a_wild_value_from_check(column, value):
    data = labelled(cross_section(1, 300))
    data.loc["p17", column] = value
    fit, text = warned(flexible_model(data).fit)
    assert "p17" in text
    assert "p17" in fit.check().query("not passed").loc["outliers", "verdict"]


@pytest.fixture(scope="module")
def lost_from_heavy_tails():
    rng, found = np.random.default_rng(0), []
    for rows in [30, 300, 2000] * 8:
        age = rng.lognormal(0, 0.5, rows)
        for size in (
            40 + 3 * age + rng.standard_t(2, rows),
            40 + 3 * age + (1 + age) * rng.standard_t(4, rows),
            (5 + age) * rng.lognormal(0, 1, rows),
        ):
            with recording(quiet=True):
                model = sg.GrowthModel("size ~ age", {"age": age, "size": size}, outliers="exclude")
            found.append((len(model.excluded), rows))
    return np.transpose(found)


@pytest.mark.slow
def test_heavy_tails_lose_few_rows(lost_from_heavy_tails):
    lost, rows = lost_from_heavy_tails.sum(axis=1)
    assert binomtest(lost, rows, 0.001, alternative="greater").pvalue > 0.005


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="the farthest values of a t with 2 df look like typos")
def test_heavy_tails_are_rarely_taken_for_data_errors(lost_from_heavy_tails):
    alarms = lost_from_heavy_tails[0] > 0
    assert binomtest(alarms.sum(), len(alarms), 0.005, alternative="greater").pvalue > 0.005


def test_real_tables_are_quiet_but_for_a_toddlers_head_at_two_months():
    for column in ("wgt", "hgt", "bmi"):
        assert not data_warnings(f"{column} ~ age", sg.datasets.dutch_boys())
    (message,) = data_warnings("hc ~ age", sg.datasets.dutch_boys())
    assert message.startswith("1 of 702 rows looks wild: row 40 (hc 49.2, age 0.153")
    tables = {
        "weight ~ Time + Diet + (1 | Chick)": sg.datasets.chickweight(),
        "weight ~ Time": sg.datasets.chickweight(),
        "distance ~ age": pd.read_csv(DATA / "orthodont.csv"),
        "follicles ~ Time + (1 | Mare)": pd.read_csv(DATA / "ovary.csv"),
        "weight ~ Time + (1 | Plot)": pd.read_csv(DATA / "soybean.csv"),
    }
    assert not any(data_warnings(formula, data) for formula, data in tables.items())


def test_one_repeated_visit_is_counted_but_replicate_measurements_are_not():
    data = cohort(1)
    with pytest.warns(sg.DataWarning, match="1 of 401 rows are duplicates.*row 400 repeats row 8"):
        cohort_model(pd.concat([data, data[8:9]], ignore_index=True)).fit("ml")
    again = data.assign(size=data["size"] + np.random.default_rng(0).normal(0, 1, 400))
    assert not data_warnings("size ~ age + (1 | id)", pd.concat([data, again]).round())


@pytest.mark.parametrize("digits", [(0, 0), (0, 1), (1, 0), (2, 1)])
def test_chance_ties_are_not_duplicates_but_a_doubled_table_is(digits):
    data = cross_section(1, 3000)
    data["size"] *= 2
    data = data.round(dict(zip(data, digits, strict=True)))
    assert data.duplicated().any()
    assert not data_warnings("size ~ age", data)
    assert "are duplicates" in data_warnings("size ~ age", pd.concat([data, data]))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: data.round({"size": -1}), "only 5 distinct values"),
        (lambda data: data.assign(size=(data["size"] / 4).round()), "coarsely rounded"),
        (lambda data: data.assign(size=data["size"].clip(upper=52)), "heaped at a limit"),
        (lambda data: data[:30], "30 rows are too few"),
        (lambda data: data.query("age < 5 or age > 9.95"), "sparse at one end"),
    ],
)
def test_a_table_that_cannot_carry_a_flexible_chart_is_reported(change, words):
    data = change(cross_section(1, 600))
    assert words in warned(flexible_model(data).fit)[1]


def test_a_heap_at_a_limit_names_the_argument_that_then_silences_it():
    data = censored(cross_section(1, 600), 0.05)
    (message,) = data_warnings("size ~ age", data)
    assert f"30 rows have its least value, {data['size'].min():g}" in message
    assert "censored=" in message
    assert not data_warnings("size ~ age", data, censored="flag")
    assert not data_warnings("size ~ age", data, bounds=(data["size"].min(), None))

    data = cross_section(1, 600).round({"size": 0}).clip(upper=53)
    assert "bounds=(None, 53), with step=1" in data_warnings("size ~ age", data)[0]
    assert "bounds=(None, 53)." in data_warnings("size ~ age", data, step=1)[0]
    assert not data_warnings("size ~ age", data, bounds=(None, 53), step=1)


def test_rounding_names_its_step_and_is_quiet_once_that_is_given():
    data = cross_section(1, 600).round({"age": 0, "size": -1})
    assert "Give step=10." in data_warnings("size ~ age", data)[0]
    assert not data_warnings("size ~ age", data, step=10)
    assert not data_warnings(
        "size ~ age", scores(1, 3000).round({"age": 0}), bounds=(0, 12), step=1
    )


def test_duplicates_are_found_beside_flags_and_weights():
    data = censored(survey(1)).round({"age": 1}).reset_index(drop=True)
    options = DESIGN | {"censored": "flag"}
    assert data.duplicated().any()
    assert not data_warnings("size ~ age", data, **options)
    again = data.query("flag == 0")[:40]
    (message,) = data_warnings("size ~ age", pd.concat([data, again], ignore_index=True), **options)
    assert message.startswith(f"40 of {len(data) + 40:,} rows")
    assert f"row {len(data)} repeats row {again.index[0]}." in message


def test_limits_are_not_taken_for_a_bend_against_the_shape():
    data = censored(cross_section(0))
    text = warned(lambda: cross_section_model(data, censored="flag").fit("ml"))[1]
    assert "against the shape" not in text
    assert "passes through them exactly" not in text


@pytest.mark.parametrize(
    "formula", ["size ~ sex + age + (1 | id)", "size ~ C(sex) * age + (1 | id)"]
)
def test_ids_that_restart_in_each_sex_are_refused_with_a_cure_that_works(formula):
    data = pd.concat([cohort(1, 20).assign(sex="f"), cohort(2, 20).assign(sex="m")])
    with pytest.raises(sg.InputError, match="20 of 20 subjects have more than one sex") as caught:
        sg.GrowthModel(formula, data)
    cure = "data['id'] = data['sex'].astype(str) + ' ' + data['id'].astype(str)"
    assert cure in str(caught.value)
    data["id"] = data["sex"].astype(str) + " " + data["id"].astype(str)
    assert not warned(lambda: sg.GrowthModel(formula, data))[1]


def test_a_level_is_reported_only_if_nearly_all_subjects_keep_it():
    data, formula = cohort(1), "size ~ diet + age + (1 | id)"
    crossover = data.assign(diet=np.where(data["age"] > 4, "a", "b"))
    assert not warned(lambda: sg.GrowthModel(formula, crossover))[1]
    data["diet"] = np.where((data["id"] < 40) & (data.index != 7), "a", "b")
    assert "1 of 80 subjects" in warned(lambda: sg.GrowthModel(formula, data))[1]


def test_bounds_settle_how_far_a_centile_may_go():
    data = cross_section(1)
    data["size"] = data["age"] * np.random.default_rng(0).gamma(9, size=400)
    assert "leaves the sign" in warned(cross_section_model(data, sigma="1").fit)[1]
    for lowest in (0, -50):
        model = cross_section_model(data, sigma="1", bounds=(lowest, None))
        table, text = warned(lambda model=model: model.fit("ml").quantiles())
        assert "leaves the sign" not in text
        assert lowest <= table["estimate"].min() <= 0


def test_heaped_ages_and_fine_rounding_give_a_sound_chart_quietly():
    rng = np.random.default_rng(0)
    age = np.r_[np.zeros(400), rng.choice([1, 2, 5, 10], 600)]
    size = np.round(20 + 3 * age + 2 * rng.standard_normal(len(age)))
    fit = flexible_model(pd.DataFrame({"age": age, "size": size})).fit()
    found = fit.quantiles({"age": [0, 1, 2, 5, 10]}, probs=[0.03, 0.97])
    truth = 20 + 3 * found["age"] + 2 * 1.881 * np.sign(found["prob"] - 0.5)
    assert (found["estimate"] - truth).abs().max() < 1  # three SEs of a quantile of 150 rows


@pytest.mark.parametrize("way", WAYS)
def test_a_negative_weight_is_reported_with_a_remedy_that_works(way):
    boys = sg.datasets.dutch_boys().dropna(subset="wgt")
    text = warned(lambda: WAYS[way](sg.GrowthModel("wgt ~ s(age, 'increasing')", boys)))[1]
    assert "no value of 'wgt' is negative" in text
    assert "Model log(wgt), or use family='lms'" in text
    if way == "ml":
        sigma = "s(marginal_mean, 'increasing')"
        assert sigma in text
        for y, options in (("log(wgt)", {}), ("wgt", {"family": "lms", "sigma": sigma})):
            model = sg.GrowthModel(f"{y} ~ s(age, 'increasing')", boys, **options)
            assert model.fit().quantiles()["estimate"].min() > 0


def test_the_sign_is_watched_for_negative_values_and_zeros_too():
    data = cross_section(1)
    data["size"] = (data["age"] * np.random.default_rng(0).gamma(9, size=400)).round()
    with pytest.warns(sg.FitWarning, match=r"3% centile reaches -.*sqrt\(size\)"):
        cross_section_model(data, sigma="1").fit()
    with pytest.warns(sg.FitWarning, match="AIC and BIC are empty"):
        rooted = cross_section_model(data, "sqrt(size)", "1").fit()
    assert rooted.quantiles()["estimate"].min() >= 0
    with pytest.warns(sg.FitWarning, match=r"is positive, but the 97% centile reaches \d"):
        sg.GrowthModel("size ~ age", data.assign(size=-data["size"])).fit()
    assert not cross_section_model(data.assign(size=data["size"] - 5), sigma="1").fit().warnings


def test_a_far_centile_that_leaves_the_sign_is_reported_when_it_is_asked_for():
    data = cross_section(1, 200)
    fit = cross_section_model(data.assign(size=data["size"] - 12), sigma="1").fit()
    assert fit.quantiles()["estimate"].min() > 0
    with pytest.warns(sg.FitWarning, match="leaves the sign"):
        fit.quantiles(probs=[1e-6])
