"""The PyMC model has the density that NUTS samples, and the library's likelihood."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from bayes_cases import PYTHON, Inside, derivative, pancreas_model
from growth_cases import chick_model, chicks, simulate
from pytensor.graph import FunctionGraph, rewrite_graph
from scipy.special import logit

import bayes_srgca as sg
from bayes_srgca.core.parameters import Draws
from bayes_srgca.engines.bayes.compat import pm
from bayes_srgca.engines.bayes.definition import adjusted
from bayes_srgca.engines.bayes.graph import has_normal_rows
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.engines.ml.stages import process_design

CURVE, AUTO = "y ~ s(t, 'increasing concave', df=3, degree=0)", "s(t, 'free', df='auto')"
OF_MEAN = "s(marginal_mean, 'increasing', df=2)"
CASES = {
    "plain": (CURVE, "s(t, 'increasing', df=3)", {}),
    "five effects": ("y ~ t + (t + a + b + c | id)", OF_MEAN, {}),
    "latent": (f"{CURVE} + (t | id)", "s(conditional_mean, 'increasing', df=2)", {}),
    "lms": ("y ~ t + (1 | id)", OF_MEAN, {"family": "lms", "skew": "t"}),
    "flexible": (
        "y ~ s(t, 'concave', df='auto')",
        AUTO,
        {"family": "flexible", "skew": AUTO, "tails": "s(t, 'increasing', df=2)"},
    ),
    "car1": ("y ~ t", "1", {"correlation": "car1(t | id)"}),
    "matern": (
        "y ~ t + (t | id)",
        OF_MEAN,
        {"family": "flexible", "correlation": "matern(t | id, nugget=True, clock=True)"},
    ),
    "latent flexible car1": (
        "y ~ t + (1 | id)",
        "s(conditional_mean, 'increasing', df='auto')",
        {"family": "flexible", "correlation": "car1(t | id, nugget=True)"},
    ),
    "staged": ("y ~ t + (1 | id)", AUTO, {"correlation": "car1(t | id, nugget=True, staged=True)"}),
    "joint": ("y ~ t", AUTO, {"correlation": "car1(t | id, nugget=True, lasting=True)"}),
    "smooth process": (
        "y ~ t",
        "1",
        {"correlation": "matern52(t | id, nugget=True, clock=True, lasting=True)"},
    ),
    "monotone": ("y ~ s(t, 'increasing', df='auto')", "s(t, 'convex', df=3)", {}),
    "held intervals": (
        "score ~ t",
        "1",
        {"step": 1, "bounds": (10, None), "family": "flexible", "correlation": "car1(t | id)"},
    ),
    "censored": ("y ~ t", "t + a", {"censored": "flag", "family": "flexible"}),
    "censored latent": ("y ~ t + (1 | id)", "1", {"censored": "flag"}),
    "rounded": ("log(score) ~ t", "1", {"step": 1, "bounds": (10, None)}),
    "sites": ("y ~ t + (1 | id)", "t", {"site": "site", "family": "lms"}),
    "survey": ("y ~ t", "1", {"weights": "w", "site": "site"}),
}
QUICK = ("plain", "latent", "lms")


def model_of(name):
    formula, sigma, options = CASES[name]
    data = simulate("t", 20, seed=1).eval("y = y + 10").sample(frac=1, random_state=1)
    data = data.assign(id=data["id"] // 2, t=data["t"] + data["id"] % 2 / 10)
    data[["a", "b", "c"]] = np.random.default_rng(1).normal(size=(len(data), 3))
    order = np.arange(len(data))
    data = data.assign(flag=order % 3 - 1, site=order % 5, w=1 + order % 4)
    data["score"] = data["y"].round().clip(10)
    return sg.GrowthModel(formula, data, sigma, time="t", **options)


def pymc_point(inside, graph, position):
    """Return PyMC's unconstrained vector for the parameters at the sampler's `position`."""
    plan, found = inside.plan, inside.variables(position)
    values = {name: found[name] for name in ("scaled_sd", "lkj_beta") if name in found}
    values |= {name: each for name, each in found.items() if name.endswith(("log_scale", "spurt"))}
    for name, curve in plan.curves.items():
        prior, whole = curve.coefficients.prior, found[name]
        excess = whole - np.where(prior.free, 0, prior.lower)
        values |= {name: excess, f"{name}_orthogonal": prior.rows @ (whole - prior.centre)}
        values |= {f"{name}_free": whole[prior.free], f"{name}_level": excess[prior.levels]}
        positive = np.setdiff1d(np.flatnonzero(~prior.free), prior.levels)
        values[f"{name}_positive"] = excess[positive]
    if rough := plan.roughness:
        nodes = np.split(found["roughness"], np.cumsum(rough.counts)[:-1])
        values |= {f"roughness_gap_{k}": each - each.mean() for k, each in enumerate(nodes)}
        levels = np.exp([each.mean() for each in nodes]) / (0.1 * rough.factors)
        values["roughness_level"] = levels ** (1 / rough.widths)
    latent = position[plan.size :].reshape(-1, plan.design.n_subjects)[::-1]
    values |= {f"latent_{k}": each for k, each in enumerate(latent)}
    return [
        unconstrained(type(graph.rvs_to_transforms[rv]), values[rv.name]) for rv in graph.free_RVs
    ]


def unconstrained(transform, value):
    if transform.__name__ == "ZeroSumTransform":
        return value[:-1] - value[-1] / (np.sqrt(len(value)) + 1)
    known = {"LogTransform": np.log, "LogOddsTransform": logit}
    return known.get(transform.__name__, np.array)(value)


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_the_sampled_density_is_that_of_the_pymc_model(name):
    model = model_of(name)
    graph, design = model.to_pymc(), model._problem.design
    inside = Inside(model, latent=has_normal_rows(design))
    position = np.random.default_rng(1).normal(0, 0.5, inside.size)
    value, gradient = inside(position)
    variables = inside.variables(position)

    outputs = [graph.logp(), graph.logp([graph["y"]])]
    outputs += graph.replace_rvs_by_values([graph[each] for each in variables])
    function = pytensor.function(graph.value_vars, outputs, mode=PYTHON)
    logp, loglik, *values = function(*pymc_point(inside, graph, position))
    slopes = derivative(lambda at: np.hstack(pymc_point(inside, graph, at)), position, 1e-5)
    assert value == pytest.approx(logp + np.linalg.slogdet(slopes)[1], abs=1e-4)
    for (each, ours), pymc in zip(variables.items(), values, strict=True):
        floor = np.maximum(design.theta_lower, 0) if each == "theta" else 0
        np.testing.assert_allclose(ours, pymc + floor, rtol=1e-7, atol=1e-9)
    numeric = derivative(lambda at: inside(at)[0], position, 1e-5)
    np.testing.assert_allclose(gradient, numeric, rtol=1e-5, atol=1e-5)

    if "effects" not in variables and not (design.staged or design.observations.survey):
        blocks = {"random_cov": np.empty((0, 0))} | variables
        blocks |= adjusted(SimpleNamespace(xp=np), inside.plan, variables)
        draw = Draws.of({name: values[None] for name, values in blocks.items()})
        exact = subject_logliks(process_design(design), draw)[0].sum()
        # Stand-ins are held at the mode, and this is about a standard error from it.
        assert loglik == pytest.approx(exact, abs=0.3 if "held" in name else 1e-7)


def test_the_sampler_integrates_out_the_effects_that_pymc_has_as_variables():
    model = model_of("five effects")
    latent, integrated = Inside(model, latent=True), Inside(model)
    position = np.random.default_rng(1).normal(0, 0.5, integrated.size)
    # The density is normal in the effects, so Laplace's formula is exact.
    zeros = np.zeros(latent.size - integrated.size)

    def slope(effects):
        return latent(np.r_[position, effects])[1][len(position) :]

    curvature = -derivative(slope, zeros, 1.0)
    top = latent(np.r_[position, np.linalg.solve(curvature, slope(zeros))])[0]
    integral = top - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    assert integrated(position)[0] == pytest.approx(integral, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "car1"])
def test_pymcs_gradient_goes_through_the_kernels(name):
    graph = (model := model_of(name)).to_pymc()
    inside = Inside(model)
    point = pymc_point(inside, graph, np.random.default_rng(1).normal(0, 0.5, inside.size))
    outputs = [logp := graph.logp(), *pt.grad(logp, graph.value_vars)]
    function = pytensor.function(graph.value_vars, outputs, mode=PYTHON)
    cuts = np.cumsum([len(each) for each in point])[:-1]
    numeric = derivative(lambda at: function(*np.split(at, cuts))[0], np.hstack(point), 1e-5)
    np.testing.assert_allclose(np.hstack(function(*point)[1:]), numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("index", ["conditional_mean", "marginal_mean"])
def test_the_papers_model_is_made_of_stock_distributions(index):
    sigma, priors = f"s({index}, 'increasing', df=9)", sg.Priors(beta=100, theta=20, random_sd=10)
    graph = sg.GrowthModel(chick_model().formula, chicks(), sigma, priors).to_pymc()
    kinds = {rv.name: type(rv.owner.op).__name__ for rv in graph.basic_RVs}
    assert kinds == dict.fromkeys(["beta_positive", "theta", "scaled_sd"], "HalfNormalRV") | (
        dict.fromkeys(["beta_free", "latent_0", "y"], "NormalRV")
    )
    assert not graph.potentials
    assert "theta ~ HalfNormal(0, 20)" in graph.str_repr()


@pytest.mark.parametrize(
    "name", ["pancreas", *(pytest.param(name, marks=pytest.mark.slow) for name in CASES)]
)
def test_pytensor_comes_to_an_end_of_simplifying_the_graph(name, monkeypatch):
    logp = (pancreas_model() if name == "pancreas" else model_of(name)).to_pymc().logp()
    replace, count = FunctionGraph.replace, itertools.count()
    most = 30 * len(FunctionGraph(outputs=[logp]).apply_nodes)

    def counted(*given, **options):
        if next(count) > most:
            pytest.fail("The rewrites go round in a circle.")
        return replace(*given, **options)

    monkeypatch.setattr(FunctionGraph, "replace", counted)
    rewrite_graph(logp, include=("canonicalize", "stabilize"))  # as PyMC does before a gradient
    assert next(count) > 0


def test_the_pymc_model_has_named_dims():
    model = chick_model().to_pymc()
    dims = model.named_vars_to_dims
    assert [tuple(dims[name]) for name in ("beta", "theta", "y", "effects")] == [
        ("coefficient",),
        ("basis",),
        ("row",),
        ("subject", "effect"),
    ]
    assert model.coords["coefficient"] == tuple(chick_model().fit().summary().index[:16])
    assert len(model.coords["subject"]) == 49


def test_rows_have_the_order_and_the_labels_of_the_table():
    data = chicks().sample(frac=1, random_state=1).rename(index="visit {}".format)
    graph = chick_model(data).to_pymc()
    assert graph.coords["row"] == tuple(data.index)
    np.testing.assert_array_equal(graph["response"].get_value(), data["weight"])
    on_diet = graph["x"].get_value()[:, graph.coords["coefficient"].index("Diet[2]")]
    np.testing.assert_array_equal(on_diet, data["Diet"] == 2)
    subjects = np.array(graph.coords["subject"])[graph["subject_of_row"].get_value()]
    assert subjects.tolist() == data["Chick"].astype(str).tolist()


def test_pymc_draws_responses_with_the_models_covariance():
    data = simulate("t", 8, seed=1).sample(frac=1, random_state=1)
    graph = sg.GrowthModel("y ~ t + (1 | id)", data, correlation="car1(t | id)").to_pymc()
    fixed = {"beta": [1.0, 2.0], "theta": [0.8], "scaled_sd": [0.6], "range": [0.0]}
    graph = pm.do(graph, {name: np.array(value) for name, value in fixed.items()})
    count, t, ids = 1000, data["t"].to_numpy(), data["id"].to_numpy()
    errors = pm.draw(graph["y"], count, 1, mode=PYTHON) - (1 + 2 * t)
    cov = (ids == ids[:, None]) * (0.36 + 0.64 * np.exp(-np.abs(t - t[:, None])))
    distance = (errors.T @ errors / count - cov) / np.sqrt((1 + cov**2) / count)
    assert np.abs(distance).max() < 5
