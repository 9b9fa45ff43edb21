import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from study_cases import SETTINGS, line, published

import bayes_srgca as sg
from bayes_srgca.study.methods import MethodResult
from bayes_srgca.study.summary import performance

KEYS = ["setting", "method", "quantity"]
SMALL = ["independent_g2_n100", "conditional_g3_n100"]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    out = tmp_path_factory.mktemp("study") / "study.sqlite"
    files = [SETTINGS / f"{name}.toml" for name in SMALL]
    sg.study.run(files, out, datasets=60, methods=["naive", "irls"], refits=40)
    return out


@pytest.mark.slow
def test_a_small_study_agrees_with_the_paper(small):
    ours = sg.study.summarize(small).set_index(KEYS)
    ours, paper = ours.align(published(), join="inner", axis=0)
    assert len(ours) == 14
    for measure in ("bias", "se"):
        assert ((ours[measure] - paper[measure]).abs() < 4 * ours[f"{measure}_mcse"]).all()
    beta = paper["estimated_se"].notna()
    assert_allclose(ours["estimated_se"][beta], paper["estimated_se"][beta], rtol=0.12)
    gap = (ours["normal_coverage"] - paper["normal_coverage"])[beta]
    assert gap.abs().max() < 4 * np.sqrt(0.9 * 0.1 / 60)


@pytest.mark.slow
def test_curves_are_the_averages_of_their_points(small):
    table = sg.study.summarize(small).set_index(KEYS)
    points = sg.study.summarize(small, points=True)
    measures = ["bias", "se", "rmse", "coverage"]
    assert_allclose(points.groupby(KEYS, sort=False)[measures].mean(), table[measures])
    assert_allclose(points["estimate"] - points["truth"], points["bias"], atol=1e-12)


@pytest.mark.slow
def test_the_figure_shows_the_truth_and_the_mean_estimate(small):
    points = sg.study.summarize(small, points=True)
    figure = sg.study.plot_sigma(points)
    assert [axes.get_title("left") for axes in figure.axes] == sorted(SMALL)
    (mu, truth), (_, estimate) = (each.get_data() for each in figure.axes[1].lines)
    assert_allclose(truth, 0.02 * (mu**3 + 1.2))
    assert_allclose(estimate, truth, rtol=0.25, atol=0.03)
    assert np.ptp(sg.study.plot_sigma(points, "naive").axes[1].lines[1].get_ydata()) < 1e-12
    with pytest.raises(sg.InputError, match="points=True"):
        sg.study.plot_sigma(sg.study.summarize(small))
    with pytest.raises(sg.InputError, match="method cannot be 'ml'"):
        sg.study.plot_sigma(points, "ml")


def test_monte_carlo_errors_match_the_spread_of_repeated_studies():
    rng, repeats = np.random.default_rng(0), 300
    targets = pd.DataFrame({"quantity": np.repeat(np.arange(repeats), 2), "truth": 1.0})
    # Each quantity is a study of its own: a curve of two correlated, skewed, biased points.
    estimate = rng.gamma(6, 0.2, (200, repeats)).repeat(2, axis=1)
    estimate += rng.normal(0, 0.2, estimate.shape)
    se = rng.uniform(0.2, 0.6, estimate.shape)
    values = np.stack([estimate, se, estimate - se, estimate + se], axis=-1)
    table = performance(targets, [MethodResult(each) for each in values], points=False)
    pointwise = {
        "bias": estimate.mean(axis=0) - 1,
        "se": estimate.std(axis=0, ddof=1),
        "estimated_se": se.mean(axis=0),
        "rmse": np.sqrt(((estimate - 1) ** 2).mean(axis=0)),
        "coverage": (np.abs(estimate - 1) <= se).mean(axis=0),
        "normal_coverage": (np.abs(estimate - 1) <= 1.959964 * se).mean(axis=0),
    }
    for name, expected in pointwise.items():
        assert_allclose(table[name], expected.reshape(-1, 2).mean(axis=1))
        spread = table[name].std()
        assert table[f"{name}_mcse"].mean() == pytest.approx(spread, rel=4 / np.sqrt(2 * repeats))


@pytest.mark.parametrize("method", ["irls", "ml"])
def test_a_study_measures_what_a_user_would_get(tmp_path, method):
    file = SETTINGS / "conditional_g1_n100.toml"
    sg.study.run(file, tmp_path / "s", datasets=2, methods=method, refits=0)
    points = sg.study.summarize(tmp_path / "s", points=True).set_index(["quantity", "point"])
    formula, sigma = "y ~ x1 + x2 + (1 | id)", "s(conditional_mean, 'increasing', df=5, degree=1)"
    found, new = [], {"x1": [1], "x2": [2.5]}
    for dataset in range(2):
        fit = sg.GrowthModel(formula, sg.study.simulate(file, dataset), sigma).fit(method)
        tables = [fit.summary().iloc[[2, -1]], fit.mean(new), fit.sigma(4.5)]
        found.append(pd.concat([*tables, fit.quantiles(new, [0.05, 0.95])])["estimate"].to_numpy())
    curves = ["mean", "sigma", "quantile 0.05", "quantile 0.95"]
    rows = [("x2", ""), ("sd(Intercept|id)", ""), *((name, "x1=1, x2=2.5") for name in curves)]
    assert_allclose(points.loc[rows, "estimate"], np.mean(found, axis=0), rtol=1e-6)
    assert points["coverage"].isna().all()


def test_a_design_with_splines_groups_and_a_random_slope(tmp_path):
    setting = {
        "formula": "log(w) ~ sex + s(age, 'increasing concave', df=3) + (age | id)",
        "sigma": "s(age, 'increasing', df=2, by=sex)",
        "subjects": 150,
        "visits": 5,
        "columns": {"sex": {"bernoulli": 0.5, "per": "subject"}, "age": {"uniform": [0, 2]}},
        "truth": {
            "mean": "1 + 0.1 * sex + log1p(age)",
            "sigma": "0.1 + 0.1 * age * sex",
            "random_sd": {"Intercept": 0.1},
        },
    }
    table = sg.study.run({"own": setting}, tmp_path / "s", datasets=4, methods="ml", ml_refits=3)
    assert table["quantity"].tolist()[:3] == ["sd(Intercept|id)", "sd(age|id)", "mean"]
    assert (table["rmse"] < 0.06).all()
    assert (table["estimated_se"] > 0).all()
    figure = sg.study.plot_sigma(sg.study.summarize(tmp_path / "s", points=True), "ml")
    assert [each.get_text() for each in figure.axes[0].texts] == ["sex[0]", "sex[1]"]


def test_beta_is_not_judged_where_the_formula_misses_the_true_mean(tmp_path):
    curved = line(truth={"mean": "t^2", "sigma": 0.5})
    table = sg.study.run({"curved": curved}, tmp_path / "s", datasets=2, methods="naive")
    assert table["quantity"].tolist() == ["mean", "sigma", "quantile 0.05", "quantile 0.95"]


@pytest.mark.slow
def test_posteriors_match_least_squares(tmp_path):
    settings = {"flat": line(subjects=40), "tight": line(subjects=40, priors={"beta": 0.05})}
    options = {"datasets": 6, "refits": 300, "draws": 1000, "tune": 300, "chains": 2}
    table = sg.study.run(settings, tmp_path / "s", methods=["irls", "posterior"], **options)
    slope = table[table["quantity"] == "t"].set_index(["setting", "method"])
    posterior, irls = slope.loc["flat", "posterior"], slope.loc["flat", "irls"]
    assert posterior["estimated_se"] == pytest.approx(0.5 / np.sqrt(400), rel=0.1)
    assert posterior["bias"] == pytest.approx(irls["bias"], abs=0.1 * irls["estimated_se"])
    assert slope.loc[("tight", "posterior"), "bias"] < -1
