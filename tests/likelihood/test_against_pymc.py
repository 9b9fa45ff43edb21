"""The PyMC model's own compiled log-density, integrated by SciPy, against `model.loglik`."""

import numpy as np
import pandas as pd
import pytest
from bayes_cases import PYTHON, Inside
from scipy.integrate import quad_vec, simpson

import bayes_srgca as sg
from bayes_srgca.core.parameters import Draws

# PyTensor 2 says this wherever pip has installed it.
pytestmark = pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS:UserWarning")

VISITS = (1, 1, 2, 3, 5, 8)


def build(effects, index, copies=1):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(len(VISITS)), VISITS)
    t = rng.uniform(0.2, 2, len(subject))
    b = rng.normal(0, [1.0, 0.7], (len(VISITS), 2))[subject]
    mean = 3 + b[:, 0] + (2 + b[:, 1]) * t
    data = pd.DataFrame({"id": subject, "t": t, "y": rng.normal(mean, 0.06 * mean)})
    data = pd.concat([data.assign(id=subject + len(VISITS) * k) for k in range(copies)])
    sigma = f"s({index}, 'increasing', df=4, knots='even', boundary=(2, 7.5))"
    return sg.GrowthModel(f"y ~ t + ({effects} | id)", data, sigma)


def compiled(graph, outputs, mode=None):
    return graph.compile_fn(outputs, inputs=graph.value_vars, mode=mode, on_unused_input="ignore")


def points_and_draws(graph, model):
    """Yield a point of the sampler's space and its parameters, for a mild and a steep σ."""
    rng, names = np.random.default_rng(1), ("beta", "theta", "random_cov")
    parameters = compiled(graph, graph.replace_rvs_by_values([graph[n] for n in names]), PYTHON)
    design, plan = model._problem.design, Inside(model).plan
    prior = plan.curves["beta"].coefficients.prior
    near = prior.rows @ (model._problem.pilot.beta - prior.centre)
    sizes = {graph.rvs_to_values[rv].name: rv.shape.eval(mode=PYTHON) for rv in graph.free_RVs}
    for theta in ([0.1, 0.1, 0.2, 0.1, 0.3], [0.05, 0.01, 0.01, 5.0, 0.01]):
        point = {name: rng.normal(0, 0.3, size) for name, size in sizes.items()}
        point |= {"theta_level_log__": np.log(theta[:1]), "theta_positive_log__": np.log(theta[1:])}
        point["beta_orthogonal"] = near
        point["scaled_sd_log__"] -= 0.5
        beta, excess, cov = (np.array(each)[None] for each in parameters(point))
        draw = Draws(beta, excess + design.theta_lower, cov)
        np.testing.assert_allclose(draw.theta[0], theta, atol=1e-3)
        yield point, draw


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["1", "t"])
def test_latent_effects_integrate_to_the_likelihood(effects):
    # Subjects are independent, so one call gives the integrand of every copy of each. A second
    # effect takes the values of `grid` over the copies.
    steps = np.linspace(-4.5, 4.5, 1201)
    grid = 3 * np.sinh(steps) if effects == "t" else np.zeros(1)
    model, copied = (build(effects, "conditional_mean", copies) for copies in (1, len(grid)))
    graph, starts = copied.to_pymc(), copied._problem.design.starts[:-1]
    latent = [each for each in graph.free_RVs if each.name.startswith("latent")]
    assert len(latent) == model._problem.design.n_effects
    logp = compiled(graph, graph.logp([graph["y"], *latent], sum=False))

    def integrand(u, point, claimed):
        places = np.full(len(starts), u), grid.repeat(len(VISITS))
        rows, *priors = logp(point | {v.name: at for v, at in zip(latent, places, strict=False)})
        values = np.exp(
            (np.add.reduceat(rows, starts) + sum(priors)).reshape(len(grid), -1) - claimed
        )
        if len(grid) == 1:
            return values[0]
        return simpson(values * 3 * np.cosh(steps)[:, None], x=steps, axis=0)

    for point, draw in points_and_draws(graph, copied):
        claimed = model._problem.subject_logliks(draw)[0][0]
        assert claimed.sum() == model.loglik(draw.beta[0], draw.theta[0], draw.random_cov[0])
        options = {"norm": "max", "points": range(-6, 7, 2), "args": (point, claimed)}
        ratio = quad_vec(integrand, -np.inf, np.inf, 1e-5, 0, **options)[0]
        assert np.abs(np.log(ratio)).max() < 1e-4
