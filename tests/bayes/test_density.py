"""The sampler's log-density, against NumPy and SciPy."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from bayes_cases import PYTHON, Inside, derivative
from frequentist_cases import dense_loglik
from growth_cases import simulate
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.engines.bayes import symbolic
from bayes_srgca.engines.bayes.definition import sigma_of_mean
from bayes_srgca.engines.bayes.tape import namespace
from bayes_srgca.engines.bayes.tape.program import Program, Tape
from bayes_srgca.engines.bayes.tape.traced import Traced
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import SHAPES, SigmaBasis

PRIORS = sg.Priors(beta=20, theta=2, random_sd=3)


@pytest.mark.parametrize("degree", [0, 1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_sigma_and_its_gradient_match_numpy(shape, degree):
    rng = np.random.default_rng(degree)
    basis = SigmaBasis(shape, Knots(degree, (1.0, 2.5), (-1.0, 4.0)), levels=2)
    points = np.r_[-50, -1.001, -1, 1, 2.5, 4, 4.001, 1e6, rng.uniform(-1, 4, 20)]
    level, weights = rng.integers(2, size=len(points)), rng.normal(size=len(points))
    values = rng.exponential(size=basis.size)

    mean, theta = pt.dvector(), pt.dvector()
    sigma = sigma_of_mean(symbolic, mean, theta, basis, level)
    outputs = [sigma, *pt.grad((weights * sigma).sum(), [mean, theta])]
    found = pytensor.function([mean, theta], outputs, mode=PYTHON)(points, values)

    columns = basis(points, level)
    slopes = (basis.pieces(points, derivative=1) * values.reshape(2, -1)[level]).sum(axis=1)
    slopes[(points < -1) | (points > 4)] = 0
    expected = [columns @ values, weights * slopes, weights @ columns]
    for ours, numpy in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, numpy, atol=1e-11)

    both = np.r_[points, values]
    at = Traced(Tape(len(both)), 0, both.shape)
    total = weights @ sigma_of_mean(namespace, at[: len(points)], at[len(points) :], basis, level)
    value, gradient = Program(at.tape, total.start).gradient(both)
    np.testing.assert_allclose(
        np.r_[value, gradient], np.r_[weights @ expected[0], *expected[1:]], atol=1e-11
    )


@pytest.mark.parametrize(
    ("random", "index"),
    [
        ("", "t"),
        ("+ (0 + t | id)", "marginal_mean"),
        ("+ (1 | id)", "conditional_mean"),
        ("+ (t | id)", "conditional_mean"),
        ("+ (t + bend | id)", "t"),
    ],
)
def test_the_density_is_the_models_in_the_samplers_coordinates(random, index):
    data = simulate("t", 6, seed=1).eval("bend = (t - 1) ** 2")
    formula = f"y ~ s(t, 'increasing', df=2, degree=0) {random}"
    model = sg.GrowthModel(formula, data, f"s({index}, 'increasing', df=3)", PRIORS)
    inside, design = Inside(model), model._problem.design
    names = [n for n in ("beta", "theta", "random_cov", "effects") if n in inside.density.dims]

    def natural(position):
        """β, θ, the SDs, the correlations and the latent effects, as one vector."""
        parts = {n: v[None, None] for n, v in inside.variables(position).items() if n in names}
        cov = parts.get("random_cov", np.empty((1, 1, 0, 0)))[0, 0]
        sd = np.sqrt(np.diag(cov))
        corr = cov / np.outer(sd, sd)
        effects = parts["effects"][0, 0] if "effects" in parts else np.empty(0)
        values = (parts["beta"][0, 0], parts["theta"][0, 0], sd, corr, effects)
        return np.r_[*values[:3], corr[np.tril_indices(len(sd), -1)], effects.ravel()], values

    def log_posterior(beta, theta, sd, corr, effects):
        cov, mean = corr * np.outer(sd, sd), design.x @ beta
        total = stats.norm.logpdf(beta, scale=20).sum() + stats.norm.logpdf(sd, scale=3).sum()
        total += stats.norm.logpdf(theta - design.theta_lower, scale=2).sum()
        total += np.linalg.slogdet(corr)[1]  # LKJ(2)
        if not effects.size:
            sigma = design.sigma(design.index_values(mean, mean)) @ theta
            return total + dense_loglik(design, beta, cov, sigma)
        own = mean + (design.z * effects[design.subject]).sum(axis=1)
        total += stats.multivariate_normal(cov=cov).logpdf(effects).sum()
        return total + stats.norm.logpdf(design.y, own, design.sigma(own) @ theta).sum()

    differences = []
    for position in np.random.default_rng(1).normal(size=(4, inside.size)):
        value, gradient = inside(position)
        numeric = derivative(lambda at: inside(at)[0], position)
        np.testing.assert_allclose(gradient, numeric, rtol=1e-5, atol=1e-5)
        jacobian = np.linalg.slogdet(derivative(lambda at: natural(at)[0], position))[1]
        differences.append(value - log_posterior(*natural(position)[1]) - jacobian)
    assert np.ptp(differences) < 1e-5
