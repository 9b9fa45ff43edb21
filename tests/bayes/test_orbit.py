"""The default sampler, on densities whose answers are known."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from bayes_srgca.engines.bayes import nuts, orbit
from bayes_srgca.engines.bayes.chains import rhat_and_ess
from bayes_srgca.engines.bayes.nuts import Settings, run_chains
from bayes_srgca.engines.bayes.tape.program import Program, Tape
from bayes_srgca.engines.bayes.tape.traced import Traced


class Known:
    """What the sampler needs of a density."""

    latent_size = 0

    def __init__(self, log_density, size):
        self.size, self.at = size, Traced(Tape(size), 0, (size,))
        self.total = log_density(self.at)

    def programs(self):
        return Program(self.at.tape, self.total.start), Program(self.at.tape, 0, self.size)

    def variables(self, flat):
        return {"x": flat}


def run(log_density, size, draws, target=0.85):
    variables, found, _ = run_chains(Known(log_density, size), Settings(draws, 250, 4, 1, target))
    return variables["x"], found


def assert_quantiles(draws, distribution, probs=(0.01, 0.1, 0.5, 0.9, 0.99)):
    """The share below each quantile is right, within 4 SEs of 40 batches' means."""
    for prob in probs:
        shares = (draws < distribution.ppf(prob)).reshape(40, -1).mean(axis=1)
        assert abs(shares.mean() - prob) < 4 * stats.sem(shares)


def funnel_density(x):  # the SD of the rest spans a factor of 1,000
    return -(x[0] * x[0]) / 18 - 2 * x[0] - (x[1:] * x[1:]).sum() * np.exp(-x[0]) / 2


@cache
def funnel():
    return run(funnel_density, 5, 25_000)


@pytest.mark.slow
def test_exact_draws_of_a_funnel_stay_exact():
    """So however slowly a chain reaches the mouth, it has no bias there."""
    rng, ends = np.random.default_rng(0), []
    chain = nuts._Chain(Known(funnel_density, 5), rng, 10)
    for start in rng.normal(0, 3, 20_000):
        chain._state[orbit.POSITION] = [start, *rng.normal(0, np.exp(start / 2), 4)]
        chain.use(nuts._Metric(np.zeros(5), np.ones(5), np.eye(5)))
        ends.append((start, chain.move(20, 0.4)[0][-1, orbit.POSITION, 0]))
    assert np.corrcoef(np.transpose(ends))[0, 1] < 0.6
    assert_quantiles(np.array(ends)[:, 1], stats.norm(0, 3))


@pytest.mark.slow
def test_the_neck_of_a_funnel_is_sampled():
    x, found = funnel()
    assert_quantiles(x[..., 0], stats.norm(0, 3), (0.01, 0.1, 0.5, 0.9))
    assert_quantiles(x[..., 1] * np.exp(-x[..., 0] / 2), stats.norm())
    assert found["diverging"].mean() < 1e-3


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="chains seldom enter the widest 1%, and stay long")
def test_the_mouth_of_a_funnel_is_sampled():
    assert_quantiles(funnel()[0][..., 0], stats.norm(0, 3), [0.99])


@pytest.mark.parametrize("target", [0.5, 0.85])
def test_a_steep_side_biases_nothing_however_long_the_steps(target):
    x, found = run(lambda x: (x - np.exp(x)).sum(), 3, 20_000, target)
    assert_quantiles(x[..., 0], stats.loggamma(1))
    assert not found["diverging"].any()


def test_a_correlated_normal_far_from_the_start_is_learnt():
    root = np.linalg.cholesky(0.95 ** abs(np.arange(20)[:, None] - np.arange(20))) * 0.1
    x, found = run(lambda x: -((np.linalg.inv(root) @ (x - 3)) ** 2).sum() / 2, 20, 2000)
    assert_quantiles(x[..., 7], stats.norm(3, 0.1))
    assert rhat_and_ess(x[..., 7])[1] > x[..., 7].size / 4
    assert found["n_steps"].mean() < 8


def test_the_steps_do_not_shrink_with_the_number_of_normal_coordinates():
    few, many = (run(lambda x: -(x * x).sum() / 2, size, 50)[1] for size in (10, 3000))
    assert many["n_steps"].mean() < 1.5 * few["n_steps"].mean()


def test_a_wall_is_reported_as_divergences():
    _, found = run(lambda x: (0.01 * np.log(x + 1.5) - x * x / 2).sum(), 2, 500)
    assert found["diverging"].mean() > 0.02
