from functools import cache

import numpy as np
import pandas as pd
import pytest
from collected_cases import AUTO, collected, public

import bayes_srgca as sg
from bayes_srgca.engines.bayes.density import Density
from bayes_srgca.engines.bayes.plan import make_plan
from bayes_srgca.errors import recording
from bayes_srgca.model import problem_of

DESIGN = {"weights": "w", "cluster": "psu", "strata": "stratum"}
# survey 4.5: svyglm(log(bmi) ~ age + sex), with ids = ~psu, strata = ~stratum and nest = TRUE
COEFFICIENTS, ERRORS = [2.652072, 0.0307909, -0.00873898], [0.00456229, 0.000435592, 0.00412708]


@cache
def children():
    design = DESIGN | {"weights": "wt"}
    return sg.GrowthModel("log(bmi) ~ age + sex", public("survey_children"), **design)


def chart(data, **design):
    return sg.GrowthModel(f"y ~ {AUTO}", data, AUTO, family="flexible", **design)


def test_the_estimate_matches_svyglm():
    np.testing.assert_allclose(children().fit().draws.beta[0], COEFFICIENTS, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "draw",
    [
        pytest.param(lambda model: model.approximate(seed=1), id="approximate"),
        pytest.param(
            lambda model: model.sample(seed=1, progress=False), id="sample", marks=pytest.mark.slow
        ),
        pytest.param(
            lambda model: model.fit().bootstrap(600, seed=1, progress=False),
            id="bootstrap",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_standard_errors_match_svyglm(draw):
    np.testing.assert_allclose(draw(children()).draws.beta.std(axis=0), ERRORS, rtol=0.1)


@pytest.mark.slow
def test_the_scale_of_the_weights_means_nothing():
    """Chains would part at the first rounding error, so their densities are compared."""
    found = []
    for factor in (1, 12345.6):
        problem = problem_of(chart(collected().eval(f"w = w * {factor}"), **DESIGN))
        density = Density(make_plan(problem.design, problem.pilot, sg.Priors()))
        at, (posterior, variables) = np.cos(np.arange(density.size)), density.programs()
        found.append(np.r_[posterior.gradient(at)[1], variables.results(at)])
    np.testing.assert_allclose(*found, rtol=1e-5, atol=1e-5)


def test_equal_weights_give_the_unweighted_estimate():
    data = collected().assign(w=7.0)
    weighted, plain = chart(data, weights="w").fit(), chart(data).fit()
    pd.testing.assert_frame_equal(weighted.quantiles(), plain.quantiles(), rtol=1e-6)


@pytest.mark.slow
def test_clusters_of_copies_tell_no_more_than_their_originals():
    data = collected(150).assign(pen=lambda rows: rows.index)
    once = sg.GrowthModel("y ~ t", data, cluster="pen")
    copied = pd.concat([data.eval(f"y = y + {k}e-9") for k in range(4)], ignore_index=True)
    models = once, sg.GrowthModel("y ~ t", copied, cluster="pen")
    first, second = (each.approximate(40_000, 1).summary()["se"] for each in models)
    np.testing.assert_allclose(second, first, rtol=0.03)


def test_a_row_of_weight_zero_is_left_out_but_its_cluster_counts():
    data = collected()
    out = (data["stratum"] == 0) & (data["psu"] == 0)
    zeroed = sg.GrowthModel("y ~ t", data.assign(w=data["w"] * ~out), **DESIGN).fit()
    dropped = sg.GrowthModel("y ~ t", data[~out], **DESIGN).fit()
    np.testing.assert_allclose(zeroed.draws.beta, dropped.draws.beta)
    assert len(zeroed.data) == len(dropped.data)
    assert "30 clusters" in repr(zeroed) and "29 clusters" in repr(dropped)


def subgroup(clusters, seed=0):
    """Return 10 strata of three clusters, of which only the `clusters` have weight."""
    rng, psu = np.random.default_rng(seed), np.arange(30).repeat(20)
    t = rng.uniform(0, 4, 600)
    y = 10 + t + rng.normal(0, 0.7, 30)[psu] + rng.normal(size=600)
    rows = {"y": y, "t": t, "psu": psu % 3, "stratum": psu // 3, "w": 1 * np.isin(psu, clusters)}
    return pd.DataFrame(rows)


# survey 4.5: degf(svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE))
@pytest.mark.parametrize(
    ("clusters", "df"), [(range(30), 20), (range(4), 2), (range(6), 4), ([0, 1, 3, 6, 7, 8, 29], 3)]
)
@pytest.mark.parametrize("missing", [False, True])
def test_a_subgroups_degrees_of_freedom_match_degf(clusters, df, missing):
    data = subgroup(clusters)
    data = data.assign(y=data["y"].where(data["w"] > 0), w=1) if missing else data
    with recording(quiet=True) as messages:
        model = sg.GrowthModel("y ~ t", data, **DESIGN)
    assert problem_of(model).design.observations.survey.df == df
    assert (f"only {df} degrees of freedom" in " ".join(messages)) == (df < 12)


@pytest.mark.parametrize("clusters", [[0], [0, 3, 6]])
def test_a_subgroup_with_no_degree_of_freedom_is_refused(clusters):
    with pytest.raises(sg.InputError, match="fitted lie in one cluster in each stratum"):
        sg.GrowthModel("y ~ t", subgroup(clusters), **DESIGN)


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [2, 3, 6])
def test_a_subgroups_bands_cover(clusters):
    covered = 0
    with recording(quiet=True):
        for seed in range(100):
            model = sg.GrowthModel("y ~ t", subgroup(range(clusters), seed), **DESIGN)
            band = model.approximate(400, seed=1).mean({"t": 2.0}).iloc[0]
            covered += band["lower"] < 12 < band["upper"]
    assert covered >= 88  # 95%, less three standard errors


def test_a_bootstrap_of_few_clusters_is_refused():
    with recording(quiet=True), pytest.raises(sg.InputError, match=r"4 degrees.*approximate\(\)"):
        sg.GrowthModel("y ~ t", subgroup(range(6)), **DESIGN).fit().bootstrap(20)


def test_a_level_in_few_clusters_is_reported_and_one_in_a_single_cluster_refused():
    data = subgroup(range(30))
    with pytest.warns(sg.DataWarning, match="region True lies in only 3 clusters"):
        sg.GrowthModel("y ~ t + C(region)", data.eval("region = stratum == 0"), **DESIGN)
    with pytest.raises(sg.InputError, match="region True lies in one cluster"):
        sg.GrowthModel("y ~ t + C(region)", data.eval("region = index < 20"), **DESIGN)


def test_the_summary_gives_kishs_effective_size():
    w = collected()["w"]
    shown = repr(sg.GrowthModel("y ~ t", collected(), weights="w").fit())
    assert f"{w.sum() ** 2 / (w @ w):.0f}" in shown


@pytest.mark.parametrize(
    ("weight", "formula", "message"),
    [
        (-1, "y ~ t", "is -1 in row 7"),
        (np.nan, "y ~ t", "is empty in row 7"),
        (2, "y ~ t + (1 | id)", "varies within id 3.* row 7"),
    ],
)
def test_a_bad_weight_names_its_row(weight, formula, message):
    data = collected(40).assign(w=1.0, id=lambda rows: rows.index // 2)
    data.loc[7, "w"] = weight
    with pytest.raises(sg.InputError, match=message):
        sg.GrowthModel(formula, data, weights="w")


def test_a_lone_cluster_and_few_clusters_are_warned_of():
    data = collected()
    with pytest.warns(sg.DataWarning, match="stratum '0' has a single cluster"):
        sg.GrowthModel("y ~ t", data.query("stratum > 0 or psu == 0"), **DESIGN)
    with pytest.warns(sg.DataWarning, match="only 2 degrees of freedom"):
        sg.GrowthModel("y ~ t", data, cluster="psu")


def test_leave_one_out_is_refused():
    fit = sg.GrowthModel("y ~ t", collected(), **DESIGN).approximate(100, seed=1)
    with pytest.raises(sg.InputError, match="survey"):
        sg.compare_models({"a": fit, "b": fit})
