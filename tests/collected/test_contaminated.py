"""A healthy reference from simulated rows that include the ill."""

import io
import tomllib
import warnings
from contextlib import redirect_stderr
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayes_srgca as sg
from bayes_srgca.checks.modes import second_mode
from bayes_srgca.cli import main
from bayes_srgca.core.families import MIXTURES

PROBS = [0.025, 0.975]
Z = stats.norm.ppf(PROBS)


def healthy(age, z):
    return 20 * np.exp(age / 100 + 0.25 * z)


def patients(rows=1500, share=0.2, shift=5.0, seed=0):
    """The ill are `shift` SDs up, and their share doubles from the youngest to the oldest."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 80, rows)
    ill = rng.random(rows) < share * (age + 40) / 90
    y = healthy(age, rng.standard_normal(rows) + shift * ill)
    return pd.DataFrame({"age": age, "y": y, "ill": ill, "sex": np.resize(["f", "m"], rows)})


def ageless(**options):
    rows = patients(**options)
    return rows.assign(y=rows["y"] / np.exp(rows["age"] / 100))


def errors(fit, age=0.0):
    """The distance of the two limits from the truth, in SDs."""
    limits = fit.quantiles({"age": [age]}, PROBS)["estimate"]
    return np.log(limits / healthy(age, Z)).to_numpy() / 0.25


@pytest.fixture(scope="module")
def fit():
    return sg.auto_model(patients(), "y", "age", contaminated=True).fit()


@pytest.fixture(scope="module")
def level():
    return sg.GrowthModel("log(y) ~ 1", ageless(rows=600), contaminated=True)


def some_rows(family):
    rng = np.random.default_rng(1)
    rows = {n: each.centre + 0.5 * each.scale * rng.normal() for n, each in family.shapes.items()}
    rows |= {"low_share": -2.0, "high_share": -1.0, "broad_share": -4.0, "skew": 0.12}
    return rows | {"median": 10.0, "total_sd": 1.5, "doubt_spread": 0.0, "doubt_skew": 0.0}


@pytest.mark.parametrize("family", MIXTURES.values(), ids=MIXTURES)
def test_an_interval_has_the_integral_of_the_density_and_the_simulator_draws_from_it(family):
    rows = some_rows(family)
    drawn = family.drawn(
        rows["total_sd"] * np.random.default_rng(2).standard_normal(40_000),
        np.random.default_rng(3),
        {name: np.full(40_000, value) for name, value in rows.items()},
    )
    edges, total = [-np.inf, 5.0, 8.0, 12.0, 16.0, np.inf], 0.0
    for low, high in pairwise(edges):
        ends = {"y": high if np.isinf(low) else low, "y_upper": low if np.isinf(high) else high}
        ends |= {"exact": 0.0, "open_below": np.isinf(low), "open_above": np.isinf(high)}
        mass = sum(family.terms(np, rows | ends))
        start = max(low, 0.0) if family.positive else low
        area = integrate.quad(lambda y: sum(family.terms(np, rows | {"y": y})), start, high)[0]
        assert mass == pytest.approx(area, abs=1e-4)
        share = np.mean((drawn > low) & (drawn <= high))
        assert abs(share - mass) < 4 * np.sqrt(mass / len(drawn))
        total += mass
    assert total == pytest.approx(1.0)


def test_the_main_part_is_box_cox_normal_on_either_scale():
    rows, y = some_rows(MIXTURES["lms"]), np.array([4.0, 10.0, 17.0])
    expected = special.boxcox(y / 10, 0.12 / 0.15) / 0.15
    assert_allclose(MIXTURES["lms"].warp(np, y, 10.0, 1.5, rows)[0] / 1.5, expected)
    assert_allclose(
        MIXTURES["normal"].warp(np, np.log(y / 10), 0.0, 0.15, rows)[0] / 0.15, expected
    )


@pytest.mark.parametrize("family", MIXTURES.values(), ids=MIXTURES)
def test_the_doubts_move_the_chart_and_not_the_density(family):
    rows = some_rows(family) | {"y": np.array([7.0, 13.0])}
    moved = rows | {"doubt_spread": 0.1, "doubt_skew": -0.05}
    assert_allclose(family.terms(np, moved), family.terms(np, rows))
    residual = family.warp(np, rows["y"], 10.0, 1.5, moved)[0]
    assert abs(residual[1]) < 0.95 * abs(family.warp(np, rows["y"], 10.0, 1.5, rows)[0][1])
    assert_allclose(family.unwarp(np, residual, 10.0, 1.5, moved), rows["y"])


def test_the_centiles_and_shares_follow_age_and_are_those_of_the_healthy(fit):
    assert fit.excluded.empty
    assert np.abs([errors(fit, age) for age in (30, 50, 70)]).max() < 0.3
    shares = fit.contamination({"age": [30, 70]}).pivot(index="age", columns="part")["estimate"]
    assert_allclose(shares["high"], [0.2 * 70 / 90, 0.2 * 110 / 90], atol=0.04)
    assert shares["low"].max() < 0.02


def test_scores_are_the_main_parts_and_say_who_belongs_to_it(fit):
    rows = patients(seed=1).query("21 < age < 79")
    scores = fit.zscores(rows)
    assert scores["z"][~rows["ill"]].std() == pytest.approx(1, abs=0.1)
    assert np.mean((scores["p_main"] < 0.5) == rows["ill"]) > 0.98
    limits = fit.quantiles({"age": [50]}, PROBS)["estimate"]
    lms = sg.read_lms(fit.lms_table(), "y").zscores({"age": [50, 50], "y": limits})
    assert_allclose(lms["z"], Z, atol=0.01)


def test_the_density_of_new_rows_is_that_of_all_parts(fit):
    rows = patients(seed=1).query("21 < age < 79")
    z, share = np.log(rows["y"] / healthy(rows["age"], 0)) / 0.25, (rows["age"] + 40) / 450
    true = ((1 - share) * stats.norm.pdf(z) + share * stats.norm.pdf(z, 5)) / (0.25 * rows["y"])
    assert (fit.log_density(rows) - np.log(true)).mean() == pytest.approx(0, abs=0.02)


def test_loglik_takes_the_parts_by_their_names(fit):
    model = sg.GrowthModel(fit.spec.formula, fit.data, fit.spec.sigma_formula, **fit.spec.arguments)
    named = fit.summary()["estimate"]
    found = model.loglik(named, named, skew=named, parts=named)
    assert found == pytest.approx(fit.log_density().sum())
    fewer = named.mask(named.index.str.startswith("high_share"), named - 1)
    assert model.loglik(named, named, skew=named, parts=fewer) < found - 10
    with pytest.raises(sg.InputError, match="needs parts="):
        model.loglik(named, named, skew=named)


@pytest.mark.slow
def test_the_checks_pass_on_the_whole_mixture(fit):
    assert fit.check()["passed"].all()
    assert not fit.calibration(probs=PROBS, groups=1)["outside"].any()


def test_a_saved_fit_keeps_its_parts_and_the_plot_shows_them(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.contamination(), fit.contamination())
    axes = loaded.with_data(patients()).plot_parts(2).axes
    assert len(axes) == 2
    x, count = axes[0].lines[0].get_data()
    assert x[count.argmax()] == pytest.approx(healthy(35, 0), rel=0.1)


def test_a_positive_response_on_its_own_scale_has_a_skewed_main_part():
    assert np.abs(errors(sg.GrowthModel("y ~ 1", ageless(), contaminated=True).fit())).max() < 0.3


@pytest.mark.slow
def test_a_limit_of_detection_rounding_and_a_code_leave_the_limits():
    rows = ageless(rows=3000)
    rows = rows.assign(y=rows["y"].round().clip(lower=14), below=1 * (rows["y"] < 13.5))
    rows.loc[:29, ["y", "below"]] = 9999, 0
    with pytest.warns(sg.DataWarning, match="Left 30 of"):
        model = sg.auto_model(
            rows, "y", by="sex", censored="below", censoring="<", step=1, contaminated=True
        )
    limits = model.fit().quantiles(probs=PROBS)["estimate"]
    assert_allclose(np.log(limits / healthy(0, np.tile(Z, 2))) / 0.25, 0, atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("share", "shift", "words"),
    [(0.0, 0.0, "Under 2%"), (0.3, 1.0, "Under 2%"), (0.3, 2.5, "overlaps"), (0.45, 6.0, "larger")],
)
def test_a_fit_says_what_it_cannot_tell(share, shift, words):
    model = sg.auto_model(ageless(rows=3000, share=share, shift=shift), "y", contaminated=True)
    with pytest.warns(sg.FitWarning, match="cannot tell") as caught:
        fit = model.fit()
    assert words in str(caught[0].message)
    if not share:
        assert np.abs(errors(fit)).max() < 0.15


@pytest.mark.slow
def test_a_fit_doubts_a_main_part_that_may_hold_the_mildly_ill():
    rng = np.random.default_rng(0)
    z = rng.normal(rng.choice([0.0, 1.8, 12.0], 3000, p=[0.72, 0.13, 0.15]))
    with pytest.warns(sg.FitWarning, match="long right tail"):
        sg.auto_model({"y": healthy(0, z)}, "y", contaminated=True).fit()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ age + (1 | id)", {}, "random effects or a correlation by 'id'"),
        ("y ~ age", {"correlation": "car1(age | id)"}, "random effects or a correlation"),
        ("y ~ age", {"site": "id"}, "site="),
        ("y ~ age", {"family": "flexible"}, "light tails"),
        ("y ~ age", {"tails": "age"}, "no tails curve"),
        ("y ~ age", {"contaminated": "yes"}, "True or False"),
    ],
)
def test_what_a_mixture_cannot_take_is_refused_by_name(formula, options, words):
    rows = patients(200).assign(id=np.arange(200) // 10)
    with pytest.raises(sg.InputError, match=words):
        sg.GrowthModel(formula, rows, **{"contaminated": True} | options)


def test_few_rows_and_a_plain_fit_are_refused():
    with pytest.raises(sg.InputError, match="100 rows or more"):
        sg.auto_model(patients(60), "y", contaminated=True)
    with pytest.raises(sg.InputError, match="contaminated=True"):
        sg.GrowthModel("y ~ age", patients(60, share=0)).fit("ml").contamination()


def modes(rows):
    with warnings.catch_warnings(action="ignore"):
        return second_mode(sg.GrowthModel("log(y) ~ age", rows).fit().state, 0)


def test_a_plain_fit_with_a_second_mode_names_the_option():
    with warnings.catch_warnings(action="ignore"):
        checks = sg.GrowthModel("log(y) ~ age", patients(600)).fit().check()
    assert not checks.loc["modes", "passed"]
    assert "contaminated=True" in checks.loc["modes", "verdict"]


@pytest.mark.slow
@pytest.mark.parametrize("law", [stats.norm, stats.uniform, stats.t(4), stats.expon])
def test_one_mode_is_not_taken_for_two_though_values_are_rounded_or_heaped(law):
    for seed in range(3):
        rows = patients(2000, seed=seed)
        y = healthy(rows["age"], law.rvs(size=2000, random_state=seed + 9))
        for values in (y, y.round().clip(lower=1), y.clip(lower=y.quantile(0.2))):
            assert modes(rows.assign(y=values)) is None


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["approximate", "bootstrap"])
def test_bands_hold_the_healthy_limits_and_the_share(level, engine):
    if engine == "bootstrap":
        fit = level.fit().bootstrap(40, seed=1, progress=False)
    else:
        fit = level.approximate(500, seed=1)
    limits, high = fit.quantiles(probs=PROBS), fit.contamination().iloc[1]
    assert (abs(limits["estimate"] - healthy(0, Z)) < 3 * limits["se"]).all()
    assert high["se"] == pytest.approx(np.sqrt(0.2 * 0.8 / 600), rel=0.4)
    assert abs(high["estimate"] - 0.2) < 3 * high["se"]


@pytest.mark.slow
def test_the_pymc_model_has_the_likelihood_of_the_estimate(level):
    fit, model = level.fit(), level.to_pymc()
    import pymc as pm

    given = {name: values[0] for name, values in fit.draws.blocks.items() if values.size}
    fixed = pm.do(model, given)
    found = fixed.compile_logp([fixed["y"]], jacobian=False)(fixed.initial_point())
    assert found - np.log(level.data["y"]).sum() == pytest.approx(fit.loglik)


@pytest.mark.slow
def test_the_command_takes_the_flag_and_its_model_file_keeps_it(tmp_path):
    ageless(rows=600).to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--y", "y", "--contaminated", "--quick", "--seed", "1", "--out", tmp_path / "out"]
    with redirect_stderr(io.StringIO()) as said:
        assert main(list(map(str, ["chart", tmp_path / "rows.csv", *flags]))) == 0, said.getvalue()
    assert tomllib.loads((tmp_path / "out/model.toml").read_text())["contaminated"] is True
    assert np.abs(errors(sg.load(tmp_path / "out/fit.nc"))).max() < 0.4
    assert np.abs(errors(sg.read_model(tmp_path / "out/model.toml").fit())).max() < 0.4
