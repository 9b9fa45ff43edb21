from dataclasses import replace

import numpy as np
import pytest
from designs import with_y
from extended_cases import known, simulated, visits

from bayes_srgca.core.simulate import simulate_response
from bayes_srgca.engines.likelihood import subject_logliks
from bayes_srgca.engines.ml.derivatives import Derivatives
from bayes_srgca.engines.ml.objective import Objective
from bayes_srgca.engines.ml.stages import process_design
from bayes_srgca.model import problem_of

PROCESS = "matern(t | id, nugget=True, clock=True)"


def case(formula, sigma, family, correlation, data=None):
    skew = "1" if family == "normal" else "t"
    model, fit = known(formula, data, sigma, family=family, skew=skew, correlation=correlation)
    y = simulated(model, fit.draws)["y"].to_numpy()[problem_of(model).rows.positions]
    return with_y(problem_of(model).design, y=y), fit.draws


@pytest.mark.parametrize("family", ["lms", "flexible"])
@pytest.mark.parametrize(
    ("effects", "sigma", "correlation"),
    [
        ("", "s(t, 'free', df='auto')", None),
        ("", "s(mean, 'free', df='auto')", "car1(t | id)"),
        (" + (t | id)", "s(marginal_mean, 'increasing', df=3)", PROCESS),
        (" + (1 | id)", "s(conditional_mean, 'increasing', df='auto')", None),
        (" + (1 | id)", "s(conditional_mean, 'increasing', df=3)", PROCESS),
    ],
)
def test_the_gradient_matches_differences_of_the_likelihood(family, effects, sigma, correlation):
    design, draw = case("y ~ t" + effects, sigma, family, correlation)
    curves = process_design(design).others  # whose steps are normal
    design = replace(design, others={n: replace(c, weak_prior=None) for n, c in curves.items()})
    objective = Objective(design)
    x, none = objective.pack(draw), np.empty((1, 0))
    weak_prior, own = design.curves["theta"].weak_prior, objective.places["theta"]

    def loglik(at):
        penalty = at[own] @ weak_prior.precision @ at[own] / 2 if weak_prior else 0
        return subject_logliks(design, objective.unpack(at[None], none))[0].sum() - penalty

    value, gradient = objective.evaluate(x)
    assert value == pytest.approx(loglik(x), abs=1e-6)
    for way in np.random.default_rng(0).normal(size=(4, len(x))):
        slope = (loglik(x + 1e-4 * way) - loglik(x - 1e-4 * way)) / 2e-4
        assert gradient @ way == pytest.approx(slope, abs=2e-4 * np.linalg.norm(gradient))


@pytest.mark.parametrize(
    ("effects", "family", "correlation"),
    [
        ("", "flexible", None),
        ("", "lms", "matern(t | id, nugget=True)"),
        (" + (1 | id)", "flexible", "car1(t | id)"),
    ],
)
def test_the_information_is_the_variance_of_the_gradient(effects, family, correlation):
    sigma = "s(marginal_mean, 'increasing', df=2)"
    design, draw = case("y ~ t" + effects, sigma, family, correlation, visits(6000))
    design = with_y(design, y=simulate_response(design, draw, np.random.default_rng(1)))
    derivatives = Derivatives(design, draw, draw.random_root()[0])
    gradients = derivatives.group_gradients(design.subject, design.n_subjects)
    information = derivatives.information()
    products = gradients[:, :, None] * gradients[:, None, :]
    se = products.std(axis=0) * np.sqrt(len(products))
    agree = np.abs(products.sum(axis=0) - information) < 4.5 * se
    assert agree.ravel()[: -1 if effects else None].all()  # R alone has a ridge
