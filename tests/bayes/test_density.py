"""The sampler's log-density, against NumPy and SciPy."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from bayes_cases import density
from frequentist_cases import dense_loglik
from growth_cases import simulate
from scipy import stats

import bayes_srgca as sg
from bayes_srgca.engines.bayes.graph import sigma_of_mean
from bayes_srgca.engines.bayes.inputs import sigma_inputs
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import SHAPES, SigmaBasis

PYTHON = pytensor.compile.Mode(linker="py", optimizer=None)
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
    data = {name: pt.as_tensor(each) for name, each in sigma_inputs(basis, level).items()}
    sigma = sigma_of_mean(mean, theta, data, basis.pieces.coef.shape[1])
    outputs = [sigma, *pt.grad((weights * sigma).sum(), [mean, theta])]
    found = pytensor.function([mean, theta], outputs, mode=PYTHON)(points, values)

    columns = basis(points, level)
    slopes = (basis.pieces(points, derivative=1) * values.reshape(2, -1)[level]).sum(axis=1)
    slopes[(points < -1) | (points > 4)] = 0
    expected = [columns @ values, weights * slopes, weights @ columns]
    for ours, numpy in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, numpy, atol=1e-11)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("random", "index"),
    [
        ("", "t"),
        ("+ (0 + t | id)", "marginal_mean"),
        ("+ (1 | id)", "conditional_mean"),
        slow("+ (t | id)", "conditional_mean"),
        slow("+ (t + bend | id)", "t"),
    ],
)
def test_the_density_is_the_models_in_the_samplers_coordinates(random, index):
    data = simulate("t", 6, seed=1).eval("bend = (t - 1) ** 2")
    formula = f"y ~ s(t, 'increasing', df=2, degree=0) {random}"
    model = sg.GrowthModel(formula, data, f"s({index}, 'increasing', df=3)", PRIORS)
    compiled, design = density(model), model._problem.design
    names = [n for n in ("beta", "theta", "random_cov", "effects") if n in compiled.shapes]

    def natural(position):
        """β, θ, the SDs, the correlations and the latent effects, as one vector."""
        parts = compiled.variables(position[None, None], names)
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

    def derivative(function, position):
        steps = 1e-6 * np.eye(compiled.size)
        return np.array([function(position + h) - function(position - h) for h in steps]) / 2e-6

    differences = []
    for position in np.random.default_rng(1).normal(size=(4, compiled.size)):
        value, gradient = compiled(position)
        numeric = derivative(lambda at: compiled(at)[0], position)
        np.testing.assert_allclose(gradient, numeric, rtol=1e-5, atol=1e-5)
        jacobian = np.linalg.slogdet(derivative(lambda at: natural(at)[0], position))[1]
        differences.append(value - log_posterior(*natural(position)[1]) - jacobian)
    assert np.ptp(differences) < 1e-5
