"""Wild rows of a fitted table, on simulated children: exactly the spoilt rows must go."""

import io
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

import bayes_srgca as sg
from bayes_srgca.cli import main
from bayes_srgca.errors import recording


def children(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    age, z = rng.uniform(0, 18, rows), rng.standard_normal(rows)
    height = 75 + 45 * np.log1p(age / 2.5) + (2.5 + age / 4) * z
    weight = (4 + 5 * age**0.5 + age**2 / 9) * np.exp(0.12 * z)
    return pd.DataFrame({"age": age, "height": height, "weight": weight})


def spoilt(data, column, change, count):
    data = data.copy()
    data.loc[data.index[:count], column] = change(data[column][:count])
    return data


def left_out(data, formula="height ~ age", **options):
    with recording(quiet=True):
        return list(sg.GrowthModel(formula, data, outliers="exclude", **options).excluded.index)


def auto(data, *columns, **options):
    with recording(quiet=True) as messages, redirect_stdout(io.StringIO()) as printed:
        return sg.auto_model(data, *columns, **options), messages, printed.getvalue()


@pytest.mark.parametrize(("rows", "count"), [(60, 1), (200, 12), (300, 45), (3000, 300)])
@pytest.mark.parametrize(
    ("response", "column", "change"),
    [
        ("height", "height", lambda v: 0 * v),
        ("height", "height", lambda v: 0 * v + 999),
        ("height", "height", lambda v: v / 100),
        ("height", "height", lambda v: v / 2.54),
        ("log(weight)", "weight", lambda v: 0 * v),
        ("log(weight)", "weight", lambda v: 0 * v - 9),
        ("weight", "weight", lambda v: v * 1000),
        ("height", "age", lambda v: 0 * v + 300),
    ],
)
def test_the_spoilt_rows_and_no_others_are_left_out(rows, count, response, column, change):
    data = spoilt(children(rows), column, change, count)
    assert left_out(data, f"{response} ~ age") == list(range(count))
    assert sorted(left_out(data[::-1], f"{response} ~ age")) == list(range(count))


def test_ages_coded_zero_are_left_out_and_newborns_are_not():
    assert left_out(spoilt(children(), "age", lambda v: 0 * v, 20)) == list(range(20))
    born = pd.DataFrame({"age": 0.0, "height": np.random.default_rng(1).normal(75, 2.5, 40)})
    assert not left_out(pd.concat([children(), born], ignore_index=True))


@pytest.mark.parametrize("code", [-4, 88])
def test_a_code_among_scores_goes_and_the_ceiling_stays(code):
    rng = np.random.default_rng(0)
    age = rng.uniform(55, 90, 900)
    data = pd.DataFrame({"age": age, "y": rng.normal(34 - age / 10, 2.5).round().clip(0, 30)})
    assert (data["y"] == 30).sum() > 50
    assert not left_out(data, "y ~ age")
    data = spoilt(data, "y", lambda v: 0 * v + code, 70)
    assert left_out(data, "y ~ age") == list(range(70))
    assert left_out(data, "y ~ age", bounds=(0, 30), step=1) == list(range(70))


def test_a_true_floor_and_a_long_tail_of_the_ill_stay():
    rng = np.random.default_rng(0)
    age, healthy = rng.uniform(20, 80, 1000), rng.lognormal(3, 0.3, 1000)
    assert not left_out(pd.DataFrame({"age": age, "y": healthy.clip(15)}), "y ~ age")
    ill = healthy * np.exp(rng.exponential(0.6, 1000) * (rng.random(1000) < 0.15))
    assert len(left_out(pd.DataFrame({"age": age, "y": ill}), "y ~ age")) <= 3


def early_and_late(age, rng):
    onset = rng.normal(12, 1.2, len(age))
    return 3 / (1 + np.exp(1.5 * (onset - age))) + rng.normal(0, 0.3, len(age))


def turning_skew(age, rng):
    skew = 0.4 * np.tanh(12 - age) - 0.1
    return 3 / (1 + np.exp(12 - age)) + 0.4 * np.expm1(skew * rng.normal(size=len(age))) / skew


TOO_FEW = pytest.mark.xfail(strict=True, reason="300 rows lose one in 1,000 of so long a tail")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_hormone", "rows"),
    [(early_and_late, 100), (turning_skew, 3000), pytest.param(turning_skew, 300, marks=TOO_FEW)],
)
def test_puberty_is_seldom_taken_for_a_slip(log_hormone, rows):
    """At most one sound row in 2,000 goes, which is a sixtieth of those beyond an outer centile."""
    rng, lost = np.random.default_rng(0), 0
    for _ in range(12_000 // rows):
        age = rng.uniform(0, 18, rows)
        data = pd.DataFrame({"age": age, "y": np.exp(log_hormone(age, rng))})
        lost += len(left_out(data, "y ~ age"))
    assert lost <= stats.poisson.ppf(0.95, 12_000 / 2000)


def test_values_just_above_a_crowded_floor_or_just_below_zero_stay():
    rng = np.random.default_rng(0)
    age, z = rng.uniform(1, 18, 900), rng.standard_normal(900)
    for y in (np.exp(-2 + 0.2 * age + 0.5 * z).clip(0.3), 0.5 * age + 0.3 * z - 0.3):
        assert not left_out(pd.DataFrame({"age": age, "y": y}), "y ~ age")


def test_the_thin_ends_of_whole_weeks_and_favourite_weights_stay():
    rng = np.random.default_rng(0)
    weeks = (41.5 - rng.gamma(2, 1.3, 20_000) + rng.normal(0, 0.8, 20_000)).round()
    grams = rng.normal(3500 - 25 * (41 - weeks).clip(0) ** 1.8, 450).clip(300)
    ounces = rng.random(len(weeks)) < 0.7
    grams = np.where(ounces, (grams / 28.35).round() * 28.35, grams).round()
    assert len(left_out(pd.DataFrame({"weeks": weeks, "y": grams}), "y ~ weeks")) <= 2


def test_true_zeros_at_a_baseline_stay():
    hours = np.tile([0, 1, 2, 4, 6, 8, 12, 24], 20)
    level = np.random.default_rng(0).lognormal(2 - hours / 20, 0.2) * (hours > 0)
    assert not left_out(pd.DataFrame({"hours": hours, "y": level}), "y ~ hours")


def test_a_subject_who_is_always_far_stays_and_one_wild_visit_goes():
    rng = np.random.default_rng(0)
    ids, age = np.divmod(np.arange(400), 5)
    z = np.r_[-6, rng.standard_normal(79)][ids] + 0.1 * rng.standard_normal(400)
    data = pd.DataFrame({"id": ids, "age": age, "height": 100 + 6 * age + 4 * z})
    assert not left_out(data, "height ~ age + (1 | id)")
    data.loc[52, "height"] += 10
    assert left_out(data, "height ~ age + (1 | id)") == [52]


def test_a_site_in_another_unit_is_left_out_by_name_and_two_such_sites_are_refused():
    data = children(800).assign(site=np.arange(800) // 100)
    data = spoilt(data, "weight", lambda v: v * 10, 100)
    with pytest.warns(sg.DataWarning, match="site 0 lies far from the other sites"):
        model = sg.GrowthModel("log(weight) ~ age", data, site="site", outliers="exclude")
    assert list(model.excluded.index) == list(range(100))
    with pytest.raises(sg.InputError, match="too far apart"):
        left_out(data[:200], "log(weight) ~ age", site="site")


@pytest.fixture(scope="module")
def dirty():
    return spoilt(spoilt(children(200), "height", lambda v: v / 100, 12), "age", lambda v: 99, 2)


@pytest.fixture(scope="module")
def fit(dirty):
    with recording(quiet=True):
        return auto(dirty, "height", "age")[0].fit()


def test_the_default_is_the_fit_without_the_rows_and_the_printed_call_repeats_it(dirty, fit):
    _, (message,), call = auto(dirty, "height", "age")
    assert message.startswith("Left 12 of 200 rows out")
    assert "row 2 (height" in message
    assert list(fit.excluded.index) == list(range(12))
    assert "100 times too small" in fit.excluded.loc[2, "reason"]
    with recording(quiet=True):
        printed = eval(call, {"sg": sg, "data": dirty}).fit()
    deleted = auto(dirty[12:], "height", "age", outliers="keep")[0].fit()
    for other in (printed, deleted):
        assert_frame_equal(fit.quantiles(), other.quantiles())
    assert (fit.zscores(fit.excluded[2:11])["z"] < -4).all()


def test_a_model_that_keeps_them_warns_of_the_same_rows(dirty):
    for model in (
        sg.GrowthModel("height ~ age", dirty),
        auto(dirty, "height", "age", outliers="keep")[0],
    ):
        assert len(model.data) == 200
        assert model.excluded.empty
        with recording(quiet=True) as messages:
            model.fit("ml")
        assert "12 of 200 rows look wild" in " ".join(messages)
    with pytest.raises(sg.InputError, match="outliers"):
        sg.GrowthModel("height ~ age", dirty, outliers="drop")


def test_the_log_density_has_a_broad_part_with_the_share_of_wild_responses(fit):
    heights = np.linspace(100, 200, 2001)
    density = np.exp(fit.log_density({"age": 10, "height": heights}))
    low, centre, high = np.quantile(children(200)["height"][12:], [0.01, 0.5, 0.99])
    broad, share = stats.cauchy(centre, high - low), 10 / 200
    outside = share * (broad.cdf(100) + broad.sf(200))
    assert integrate.simpson(density, x=heights) == pytest.approx(1 - outside, abs=1e-4)
    far = fit.log_density({"age": 10, "height": [1.4, 999]})
    assert_allclose(far, np.log(share) + broad.logpdf([1.4, 999]), rtol=1e-3)


def test_a_saved_fit_has_the_rows_only_if_asked_and_finds_them_again(dirty, fit, tmp_path):
    fit.save(tmp_path / "whole.nc", include_data=True)
    assert_frame_equal(sg.load(tmp_path / "whole.nc").excluded, fit.excluded)
    fit.save(tmp_path / "fit.nc")
    shared = sg.load(tmp_path / "fit.nc")
    with pytest.raises(sg.InputError, match="12 rows that were left out are not in the saved"):
        _ = shared.excluded
    assert_allclose(shared.log_density(dirty[2:11]), fit.log_density(dirty[2:11]))
    assert_frame_equal(shared.with_data(dirty).excluded, fit.excluded)
    assert len(shared.with_data(dirty[12:]).residuals()) == 188


def test_the_chart_crosses_each_row_within_its_frame(fit):
    ax = fit.plot_quantiles(checks=False).axes[0]
    (crosses,) = (line for line in ax.lines if line.get_marker() == "x")
    assert len(crosses.get_xdata()) == 12
    assert max(crosses.get_xdata()) == ax.get_xlim()[1] < 19
    assert min(crosses.get_ydata()) == ax.get_ylim()[0] > 50


@pytest.mark.slow
def test_the_command_lists_them_and_its_model_file_repeats_the_fit(dirty, tmp_path):
    dirty.to_csv(tmp_path / "kids.csv", index=False)
    flags = ["chart", str(tmp_path / "kids.csv"), "--y", "height", "--x", "age", "--quick"]
    with redirect_stderr(io.StringIO()):
        assert main([*flags, "--out", str(tmp_path / "out")]) == 0
        assert main([*flags, "--outliers", "keep", "--out", str(tmp_path / "kept")]) == 0
    assert pd.read_csv(tmp_path / "out/excluded.csv")["line"].tolist() == list(range(2, 14))
    assert "12 of 200 complete rows look wild" in (tmp_path / "out/report.html").read_text("utf-8")
    assert not (tmp_path / "kept/excluded.csv").exists()
    with recording(quiet=True):
        for name, rows in {"out": 188, "kept": 200}.items():
            assert len(sg.read_model(tmp_path / name / "model.toml").data) == rows
