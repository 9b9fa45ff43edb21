import numpy as np
import pandas as pd
import pytest
from collected_cases import AUTO, collected, public
from extended_cases import known, visits
from scipy import integrate, special, stats

import bayes_srgca as sg
from bayes_srgca.core.families import FAMILIES


def test_censored_values_match_survreg():
    # survival 3.8-12: a lognormal survreg of Surv(y, censored == 0, type = "left") ~ x + I(x^2)
    fit = sg.GrowthModel("log(y) ~ x + I(x**2)", public("crp"), censored="censored").fit()
    assert fit.loglik == pytest.approx(-7878.817247, abs=1e-3)
    expected = [-1.775235, 0.0898000, -0.000762799, 1.507991]
    np.testing.assert_allclose(fit.summary()["estimate"], expected, rtol=1e-3)
    assert fit.log_density().sum() == pytest.approx(fit.loglik, abs=1e-6)


def test_scores_match_survreg():
    # survival 3.8-12: a gaussian survreg on x of y ± 0.5, open at 0 and 680
    fit = sg.GrowthModel("y ~ x", public("words"), bounds=(0, 680), step=1).fit()
    assert fit.loglik == pytest.approx(-9089.32952, abs=1e-3)
    np.testing.assert_allclose(fit.summary()["estimate"], [-449.1381, 31.01938, 151.5916], 1e-3)


@pytest.mark.parametrize("response", ["score", "log(score)", "sqrt(score)", "logit(score)"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_scores_probabilities_sum_to_one(family, response):
    if FAMILIES[family].positive and "logit" in response:
        return pytest.skip("A logit is not positive.")
    options = {"family": family, "bounds": (10, 24), "step": 1}
    fit = sg.GrowthModel(f"{response} ~ t", collected(), **options).fit()
    rows = {"t": 1.0, "score": np.arange(10, 25)}
    shares = np.exp(fit.log_density(rows))
    assert shares.sum() == pytest.approx(1, abs=1e-9)
    norms = fit.norm_table({"t": [1.0]})
    np.testing.assert_allclose(norms["centile"], 100 * (shares.cumsum() - shares / 2), atol=1e-6)


def test_a_censored_model_with_a_random_intercept_matches_brute_force():
    data = visits(18)
    side = np.select([data["y"] < 12, data["y"] > 17], [-1, 1])
    data = data.assign(y=data["y"].clip(12, 17), flag=side)
    model = sg.GrowthModel("y ~ t + (1 | id)", data, censored="flag")

    def density(b, rows):
        error = stats.norm(10 + 2 * rows["t"].to_numpy() + b, 0.8)
        y, flag = rows["y"].to_numpy(), rows["flag"].to_numpy()
        terms = np.select([flag < 0, flag > 0], [error.cdf(y), error.sf(y)], error.pdf(y))
        return terms.prod(axis=1) * stats.norm.pdf(b[:, 0], scale=1.3)

    b = np.linspace(-12, 12, 4001)
    parts = [integrate.simpson(density(b[:, None], rows), x=b) for _, rows in data.groupby("id")]
    assert model.loglik([10, 2], [0.8], 1.3**2) == pytest.approx(np.log(parts).sum(), abs=1e-4)


@pytest.mark.parametrize(("terms", "points"), [("t", 301), ("t + u", 81)])
def test_a_censored_model_with_several_effects_matches_brute_force(terms, points):
    data = visits(18).eval("u = sin(3 * t)")
    data = data.assign(y=data["y"].clip(12, 17), flag=1 * (data["y"] > 17) - (data["y"] < 12))
    model = sg.GrowthModel(f"y ~ t + ({terms} | id)", data, censored="flag")
    count = 2 + ("u" in terms)
    root = np.array([[1.3, 0, 0], [-0.2, 0.4, 0], [0.1, 0.1, 0.5]])[:count, :count]
    axis, step = np.linspace(-7, 7, points, retstep=True)
    u, expected = np.stack(np.meshgrid(*[axis] * count), axis=-1).reshape(-1, count), 0.0
    for _, rows in data.groupby("id"):
        z = np.c_[np.ones(len(rows)), rows[["t", "u"]]][:, :count]
        e = (rows["y"].to_numpy() - 10 - 2 * z[:, 1] - u @ (z @ root).T) / 0.8
        flag = rows["flag"].to_numpy()
        terms = np.where(flag, special.ndtr(-flag * e), stats.norm.pdf(e) / 0.8)
        expected += np.log(terms.prod(axis=1) @ stats.norm.pdf(u).prod(axis=1) * step**count)
    assert model.loglik([10, 2], [0.8], root @ root.T) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("below", "above"), [("<0.15", ">200"), ("< 0,15", "> 200"), ("≤0.15", "≥200")]
)
def test_cells_with_a_sign_are_read_as_flags(below, above):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 4, 200)
    y = np.exp(t + rng.normal(0, 2, 200)).round(3)
    side = np.select([y < 0.15, y > 200], [-1, 1])
    cells = np.where(side < 0, below, np.where(side > 0, above, y.astype(object)))
    count = f"Read {np.abs(side).sum()} of 200 values of 'y' as censored"
    with pytest.warns(sg.DataWarning, match=count):
        written = sg.GrowthModel("log(y) ~ t", {"t": t, "y": cells}).fit()
    for flags in (side, np.array(["left", "none", "right"])[side + 1]):
        table = {"t": t, "y": y.clip(0.15, 200), "flag": flags}
        flagged = sg.GrowthModel("log(y) ~ t", table, censored="flag").fit()
        assert flagged.loglik == pytest.approx(written.loglik, abs=1e-9)


def test_a_censored_row_has_the_score_of_its_limit_and_the_probability_beyond_it():
    fit = sg.GrowthModel("lab ~ t", collected(), censored="flag").fit()
    intercept, slope, sd = fit.summary()["estimate"]
    rows = pd.DataFrame({"t": 1.0, "lab": [13, 13, 15], "flag": [-1, 0, 1]})
    z, scores = (rows["lab"] - intercept - slope) / sd, fit.zscores(rows)
    np.testing.assert_allclose(scores["z"], z)
    assert scores["censored"].tolist() == ["left", "none", "right"]
    expected = [stats.norm.logcdf(z[0]), stats.norm.logpdf(z[1]) - np.log(sd)]
    np.testing.assert_allclose(fit.log_density(rows), [*expected, stats.norm.logsf(z[2])])
    chart = fit.quantiles({"t": [0.5, 3.5]}, [0.03])
    assert chart["censored"].tolist() == ["left", "none"]


def test_every_table_keeps_within_the_bounds():
    data = collected().assign(id=lambda rows: rows.index // 4)
    model = sg.GrowthModel("score ~ t + (1 | id)", data, bounds=(10, 24), step=1)
    fit, new = model.approximate(100, seed=1), {"t": [0.1, 3.9]}
    tables = [fit.quantiles(new), fit.predictive(new), fit.forecast(data[:4], new, [0.01, 0.99])]
    values = pd.concat(tables)[["estimate", "lower", "upper"]].stack().dropna()
    assert (values.min(), values.max()) == (10, 24)
    assert set(fit.simulate(seed=1)["score"]) == set(range(10, 25))


def test_a_posteriors_log_density_is_the_log_of_the_mean():
    fit = sg.GrowthModel("y ~ t", collected(40)).approximate(50, seed=1)
    each = stats.norm.pdf(25.0, fit.draws.beta @ [1, 2], fit.draws.theta[:, 0])
    assert fit.log_density({"t": 2.0, "y": 25.0}).item() == pytest.approx(np.log(each.mean()))


def test_an_age_group_that_is_all_censored_leaves_the_fit_finite():
    data = collected(600).eval("flag = -1 * (y < 16)").eval("lab = y.clip(16)")
    assert (data["flag"][data["t"] < 0.7] == -1).all()
    fit = sg.GrowthModel(f"lab ~ {AUTO}", data, AUTO, family="flexible", censored="flag").fit()
    assert fit.converged
    medians = fit.quantiles({"t": [0.2, 3.0]}, [0.5])
    assert medians["censored"].tolist() == ["left", "none"]
    assert medians["estimate"].to_numpy() == pytest.approx([10.7, 20.5], abs=2.5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"score": 30}, {"bounds": (10, 24)}, r"bounds=\(10, 24\).* row 7"),
        ({"score": 12.5}, {"step": 1}, "step=1.* row 7"),
        ({"flag": 2}, {"censored": "flag"}, "'2' in row 7"),
        ({"score": "<LOD"}, {}, "row 7 has '<LOD'.*limit's number"),
        ({"score": "ND"}, {}, "row 7 has 'ND'.*limit's number"),
        ({}, {"censored": "all"}, "Every value of 'score' is censored.* row 0"),
        ({}, {"bounds": (24, 10)}, "lower one first"),
        ({}, {"step": 0}, "above zero"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    data = collected(40).assign(all=-1).astype({"score": object})
    for name, value in change.items():
        data.loc[7, name] = value
    with pytest.raises(sg.InputError, match=message):
        sg.GrowthModel("score ~ t", data, **options)


def test_the_papers_methods_refuse_intervals_by_name():
    with pytest.raises(sg.InputError, match=r"censored=.*fit\('ml'\)"):
        sg.GrowthModel("lab ~ t", collected(), censored="flag").fit("irls")
    with pytest.raises(sg.InputError, match=r"conditional_mean .* step="):
        known("y ~ t + (1 | id)", visits().round(), "s(conditional_mean, 'increasing')", step=1)


def test_ones_at_a_true_ceiling_pass_in_silence():
    data = collected().assign(
        flag=lambda rows: 1 * (rows["y"] > 21), y=lambda r: r["y"].clip(0, 21)
    )
    fit = sg.GrowthModel("y ~ t + h", data, "t", censored="flag", censoring="right").fit()
    assert fit.quantiles({"t": 3.0, "h": 1.5}, [0.5])["estimate"].item() == pytest.approx(
        20.5, 0.03
    )


def test_a_new_row_on_the_limit_with_no_flag_is_noticed():
    fit = sg.GrowthModel("lab ~ t", collected(), censored="flag").fit()
    with pytest.warns(sg.DataWarning, match="equal the fit's limit"):
        assert fit.zscores({"t": 1.0, "lab": 13})["censored"].item() == "none"
    assert fit.zscores({"t": 1.0, "lab": 13, "flag": -1})["censored"].item() == "left"


def test_a_censored_score_has_a_norm_table():
    data = collected().assign(lab=lambda rows: rows["lab"].round())
    table = sg.GrowthModel("lab ~ t", data, censored="flag", step=1).fit().norm_table({"t": 2.0})
    assert 13 in set(table["lab"]) and "flag" not in table
    assert table["centile"].is_monotonic_increasing
