import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bayes_cases import Inside
from extended_cases import holding, known, visits
from scipy import integrate, stats

import bayes_srgca as sg
from bayes_srgca.core.dual import Dual
from bayes_srgca.core.families import FAMILIES, Family
from bayes_srgca.core.families.flexible import tail_weight
from bayes_srgca.core.parameters import Draws

BCCG = json.loads((Path(__file__).parents[1] / "reference/bccg_fit.json").read_text())
# Every family is tried at these values of the curves that it has, in SDs of their weak priors.
VALUES = (-2.0, -1e-9, 0.0, 0.4, 1.2)
CASES = [
    (name, *(dict(zip(family.shapes, point, strict=True)).get(k, 0.0) for k in ("skew", "tails")))
    for name, family in FAMILIES.items()
    for point in product(
        *([s.centre + s.scale * v for v in VALUES] for s in family.shapes.values())
    )
]


class Stretched(Family):
    """Fixed heavy tails, with no curve."""

    name = "stretched"

    def score(self, xp, r, cv, shapes):
        return xp.arcsinh(r), -xp.log1p(r * r) / 2

    def inverse(self, xp, u, cv, shapes):
        return xp.sinh(u)


def test_a_family_with_no_curve_is_not_taken_for_the_normal(monkeypatch):
    monkeypatch.setitem(FAMILIES, "stretched", Stretched())
    y = stats.johnsonsu.rvs(0, 1, 5, 2, size=300, random_state=0)
    model = sg.GrowthModel("y ~ 1", {"y": y}, family="stretched")
    _, _, median, scale = stats.johnsonsu.fit(y, fa=0, fb=1)
    np.testing.assert_allclose(model.fit().summary()["estimate"], [median, scale], rtol=1e-3)
    inside, position = Inside(model), np.array([0.3, -0.2])
    drawn = inside.variables(position)
    terms = stats.johnsonsu.logpdf(y, 0, 1, drawn["beta"], drawn["theta"])
    assert model.loglik(drawn["beta"], drawn["theta"]) == pytest.approx(terms.sum())
    assert drawn["theta"] == pytest.approx(scale, rel=0.1)


@pytest.mark.parametrize(("name", "skew", "tails"), CASES)
def test_the_density_has_its_mass(name, skew, tails):
    shapes, median, sd = {"skew": skew, "tails": tails}, 10.0, 2.0

    def density(v):
        y, stretch = (np.exp(v), np.exp(v)) if FAMILIES[name].positive else (np.sinh(v), np.cosh(v))
        residual, log_slope = FAMILIES[name].warp(np, y, median, sd, shapes)
        return stats.norm.pdf(residual, scale=sd) * np.exp(log_slope) * stretch

    mass = integrate.simpson(density(v := np.linspace(-25, 25, 200_001)), x=v)
    expected = stats.norm.cdf(median / (sd * abs(skew))) if name == "lms" and skew else 1
    assert mass == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("name", "skew", "tails"), CASES)
def test_the_warp_fixes_the_median_and_inverts(name, skew, tails):
    family, shapes = FAMILIES[name], {"skew": skew, "tails": tails}
    y = np.array([3.0, 9.0, 10.0, 10.001, 14.0, 30.0])
    residual, log_slope = family.warp(np, Dual(y, {"y": 1.0}), 10.0, 2.0, shapes)
    assert residual.value[2] == 0 and log_slope.value[2] == pytest.approx(0, abs=1e-15)
    np.testing.assert_allclose(np.log(residual.slopes["y"]), log_slope.value, atol=1e-6)
    np.testing.assert_allclose(family.unwarp(np, residual.value, 10.0, 2.0, shapes), y, 1e-10)


def test_heavy_tails_without_skew_are_johnsons():
    k, y = np.sqrt(tail_weight(np, 3.0)), np.linspace(-20, 40, 13)
    residual, _ = FAMILIES["flexible"].warp(np, y, 10.0, 2.0, {"skew": 0.0, "tails": 3.0})
    expected = stats.johnsonsu.cdf(y, 0, 1 / k, loc=10, scale=2 / k)
    np.testing.assert_allclose(stats.norm.cdf(residual / 2), expected, 1e-12)


@pytest.mark.parametrize("case", BCCG["cases"], ids=lambda case: str(case["skew"]))
def test_lms_is_gamlss_bccg_but_for_its_truncation(case):
    data = pd.DataFrame({"x": BCCG["x"], "y": BCCG["y"]})
    model = sg.GrowthModel("y ~ x", data, family="lms", skew="x")
    mass = np.array(case["mass"])
    loglik = model.loglik(BCCG["beta"], BCCG["theta"], skew=case["skew"])
    assert loglik == pytest.approx(np.sum(case["log_density"] + np.log(mass)), abs=1e-9)
    blocks = np.array([BCCG["beta"]]), np.array([[BCCG["theta"]]]), np.empty((1, 0, 0))
    z = holding(model, Draws(*blocks, {"skew": np.array([case["skew"]], float)})).zscores()["z"]
    lost_below = (1 - mass) * (case["skew"][0] + case["skew"][1] * data["x"] > 0)
    np.testing.assert_allclose(stats.norm.cdf(z), case["cdf"] * mass + lost_below, atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("index", ["t", "marginal_mean", "conditional_mean"])
@pytest.mark.parametrize("df", [3, "'auto'"])
def test_scores_and_quantiles_invert_each_other(family, index, df):
    sigma = f"s({index}, 'increasing', df={df})"
    _, fit = known("log(y) ~ t + (1 | id)", visits().eval("y = exp(y)"), sigma, family=family)
    table = fit.quantiles({"t": [0.5, 3.5]}, [0.004, 0.3, 0.5, 0.97])
    z = fit.zscores(table[["t"]].assign(y=table["estimate"]))["z"]
    np.testing.assert_allclose(z, stats.norm.ppf(table["prob"]), atol=2e-4)
    predictive = fit.predictive({"t": [0.5, 3.5]}, [0.004, 0.3, 0.5, 0.97])
    np.testing.assert_allclose(np.log(predictive["estimate"] / table["estimate"]), 0, atol=1e-3)


@pytest.mark.parametrize("family", ["lms", "flexible"])
def test_simulated_subjects_fall_below_the_quantiles_as_often_as_stated(family):
    _, fit = known("y ~ t + (1 | id)", family=family, skew="t")
    count, probs = 20_000, np.array([0.03, 0.5, 0.97])
    y = fit.simulate({"t": [3.0] * count}, seed=1)["y"].to_numpy()
    shares = (y[:, None] < fit.quantiles({"t": [3.0]}, probs)["estimate"].to_numpy()).mean(axis=0)
    assert (np.abs(shares - probs) < 4 * np.sqrt(probs * (1 - probs) / count)).all()


def test_a_centile_beyond_box_coxs_range_is_empty_and_says_so():
    model, fit = known(family="lms")
    draw = Draws(
        fit.draws.beta, np.array([[3.0]]), fit.draws.random_cov, {"skew": np.array([[-2.0]])}
    )
    with pytest.warns(sg.FitWarning, match="1 of 3 results.* do not exist"):
        values = holding(model, draw).quantiles({"t": [1.0]}, [0.001, 0.5, 0.999])["estimate"]
    assert values.isna().tolist() == [False, False, True]


def test_lms_has_no_likelihood_for_a_median_below_zero():
    with pytest.warns(sg.FitWarning, match="needs a median above zero"):
        assert np.isnan(known(family="lms")[0].loglik([-1, 2], [1], skew=[1]))


def test_lms_names_a_value_that_is_not_positive():
    data = visits()
    data.loc[7, "y"] = 0
    with pytest.raises(sg.InputError, match=r"row 7 has 0 .*family='flexible'"):
        sg.GrowthModel("y ~ t", data, family="lms")
    with pytest.warns(sg.DataWarning, match="cannot give the value 0 of 'y' in row 7"):
        z = known(family="lms")[1].zscores(data)["z"]
    assert z.index[z.isna()].tolist() == [7]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "bct"}, "family cannot be 'bct'"),
        ({"skew": "t"}, "family='normal' has no skew"),
        ({"family": "lms", "tails": "t"}, "use family='flexible'"),
        ({"family": "lms", "skew": "y ~ t"}, "no response"),
        ({"family": "lms", "skew": "y"}, "cannot also be a predictor"),
        ({"family": "lms", "skew": "t + I(2 * t)"}, "collinear"),
        ({"sigma": "s(t, 'free', df='automatic')"}, "Did you mean 'auto'"),
    ],
)
def test_a_refusal_names_its_cause(options, message):
    with pytest.raises(sg.InputError, match=message):
        sg.GrowthModel("y ~ t", visits(), **options)
