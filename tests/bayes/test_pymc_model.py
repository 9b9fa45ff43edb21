"""The PyMC model has the density that nutpie samples, and the library's likelihood."""

import itertools

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from bayes_cases import PYTHON, Inside, derivative, pancreas_model
from growth_cases import chick_model, chicks, simulate
from pytensor.graph import FunctionGraph, rewrite_graph

import bayes_srgca as sg
from bayes_srgca.core.parameters import Draws
from bayes_srgca.engines.bayes.compat import pm
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.engines.ml.sandwich import is_adjusted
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


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_the_sampled_density_is_that_of_the_pymc_model(name):
    model = model_of(name)
    inside, graph, design = Inside(model), model.to_pymc(), model._problem.design
    position = np.random.default_rng(1).normal(0, 0.5, inside.size)
    value, gradient = inside(position)
    variables = inside.variables(position)
    sizes = [len(graph.coords[graph.named_vars_to_dims[rv.name][0]]) for rv in graph.free_RVs]

    outputs = [graph.logp(), graph.logp([graph["y"]])]
    outputs += graph.replace_rvs_by_values([graph[each] for each in variables])
    function = pytensor.function(graph.value_vars, outputs, mode=PYTHON)
    logp, loglik, *values = function(*np.split(position, np.cumsum(sizes)[:-1]))
    assert value == pytest.approx(logp, abs=1e-8)
    for ours, pymc in zip(variables.values(), values, strict=True):
        np.testing.assert_allclose(ours, pymc, rtol=1e-8, atol=1e-10)
    numeric = derivative(lambda at: inside(at)[0], position, 1e-5)
    np.testing.assert_allclose(gradient, numeric, rtol=1e-5, atol=1e-5)

    if "latent" not in name and not is_adjusted(design):
        blocks = {"random_cov": np.empty((0, 0))} | variables
        draw = Draws.of({name: values[None] for name, values in blocks.items()})
        exact = subject_logliks(process_design(design), draw)[0].sum()
        # Stand-ins are held at the mode, and this is about a standard error from it.
        assert loglik == pytest.approx(exact, abs=0.3 if "held" in name else 1e-8)


@pytest.mark.parametrize("name", ["plain", "car1"])
def test_pymcs_gradient_goes_through_the_kernels(name):
    model = model_of(name)
    inside, graph = Inside(model), model.to_pymc()
    rng, sizes = np.random.default_rng(1), [rv.type.shape[0] for rv in graph.free_RVs]
    point = [rng.normal(0, 0.5, size) for size in sizes]
    slopes = pt.grad(graph.logp(), graph.value_vars)
    found = pytensor.function(graph.value_vars, slopes, mode=PYTHON)(*point)
    np.testing.assert_allclose(np.hstack(found), inside(np.hstack(point))[1], atol=1e-7)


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
