"""Seeds, samplers, traces and the checks of convergence."""

import signal

import numpy as np
import pytest
import xarray as xr
from bayes_cases import (
    assert_same_means,
    chick_posterior,
    pancreas_model,
    pancreas_posterior,
    parameters,
)
from extended_cases import AUTO, growth
from growth_cases import chick_model
from tqdm import tqdm

import bayes_srgca as sg
from bayes_srgca.engines.bayes import convergence, nuts, sampling
from bayes_srgca.engines.bayes.compat import az, for_arviz, pm
from bayes_srgca.errors import recording

# PyTensor 2 hides these two from its users, by filters that pytest resets. They come from whichever
# test first compiles a node, and not once that is cached.
compiles_with_pytensor = pytest.mark.filterwarnings(
    "ignore:.*Cannot cache compiled function .numba_funcified_fgraph",
    r"ignore:.*np\.dot\(\) is faster on contiguous arrays",
)


def short(model, **settings):
    with pytest.warns(sg.FitWarning) as caught:
        posterior = model.sample(**{"draws": 40, "tune": 100, "chains": 2, "seed": 1} | settings)
    assert any("bulk ESS" in str(each.message) for each in caught)
    return posterior


def test_a_seed_fixes_the_draws_on_any_number_of_cores():
    first = parameters(short(pancreas_model()))
    for cores in (1, 3):
        np.testing.assert_array_equal(parameters(short(pancreas_model(), cores=cores)), first)
    assert not np.isin(parameters(short(pancreas_model(), seed=2)), first).any()
    assert not np.isin(first[0], first[1]).any()


@pytest.mark.parametrize(("pressed", "expected"), [(True, KeyboardInterrupt), (False, TypeError)])
def test_ctrl_c_is_not_mistaken_for_an_error_of_compiled_code(monkeypatch, pressed, expected):
    def failing_sample(**settings):
        try:
            if pressed:
                signal.raise_signal(signal.SIGINT)
        finally:
            raise TypeError("expected 1 argument, got 0")  # as Numba's wrapper does

    monkeypatch.setattr(pm, "sample", failing_sample)
    with pytest.raises(expected):
        pancreas_model().sample(sampler="pymc", progress=False)


def test_a_higher_target_takes_smaller_steps():
    low, high = (short(pancreas_model(), target_accept=each).trace for each in (0.7, 0.99))
    assert high["sample_stats"]["step_size"].mean() < low["sample_stats"]["step_size"].mean()


def test_the_progress_bar_counts_draws_unless_turned_off(monkeypatch, capsys):
    def bar_with_no_delay(total, label, shown):
        return tqdm(total=total, desc=label, disable=not shown)

    monkeypatch.setattr(nuts, "progress_bar", bar_with_no_delay)
    short(pancreas_model())
    assert "280/280" in capsys.readouterr().err
    short(pancreas_model(), progress=False)
    assert capsys.readouterr() == ("", "")


def test_arviz_takes_the_trace():
    posterior = chick_posterior()
    trace = posterior.trace
    assert isinstance(trace, xr.DataTree)
    assert trace["posterior"]["effects"].dims == ("chain", "draw", "subject", "effect")
    trace = for_arviz(trace)
    table = az.summary(trace, var_names=["beta", "random_sd"], round_to=6)
    ours = posterior.summary()["estimate"]
    assert table.loc["beta[Intercept]", "mean"] == pytest.approx(ours["Intercept"], abs=0.05)
    assert float(az.rhat(trace, var_names=["theta"])["theta"].max()) <= 1.01


def test_a_large_trace_leaves_out_the_latent_effects(monkeypatch):
    whole = short(chick_model())
    monkeypatch.setattr(sampling, "MAX_LATENT_VALUES", 100)
    lean = short(chick_model())
    assert "subject" not in lean.trace["posterior"].dims
    np.testing.assert_array_equal(parameters(lean), parameters(whole))


@compiles_with_pytensor
@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_the_other_samplers_find_the_same_posterior(sampler):
    with recording(quiet=True):  # their fixed steps may diverge
        posterior = pancreas_model().sample(seed=1, sampler=sampler, progress=False)
    assert posterior.trace["posterior"].attrs["inference_library"] == sampler
    assert_same_means(parameters(posterior), parameters(pancreas_posterior()))


@compiles_with_pytensor
@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_the_other_samplers_repeat_with_a_seed(sampler):
    first, second = (short(pancreas_model(), sampler=sampler) for _ in range(2))
    np.testing.assert_array_equal(parameters(first), parameters(second))


@pytest.mark.parametrize(
    "bad",
    [
        {"draws": 0},
        {"draws": 10.5},
        {"tune": -1},
        {"chains": 0},
        {"cores": 0},
        {"sampler": "stan"},
        {"target_accept": 1},
        {"target_accept": "0.9"},
        {"draws": 1_000_000, "chains": 1000},
    ],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(sg.InputError, match=next(iter(bad))):
        pancreas_model().sample(**bad)


def made_trace(beta, diverging=0):
    flags = np.arange(beta.size).reshape(beta.shape) < diverging
    posterior = xr.Dataset(
        {"beta": (("chain", "draw", "coefficient"), beta[..., None])}, {"coefficient": ["age"]}
    )
    statistics = xr.Dataset({"diverging": (("chain", "draw"), flags)})
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})


NOISE = np.random.default_rng(1).normal(size=(4, 1000))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_independent_draws_pass(scale):
    assert convergence.assess(made_trace(scale * NOISE))[1] == []


@pytest.mark.parametrize(
    ("trace", "words"),
    [
        (made_trace(NOISE, diverging=3), ["3 of 4,000 draws", "target_accept=0.99"]),
        (made_trace(NOISE + np.arange(4)[:, None]), ["chains disagree about age", "tune="]),
        (made_trace(NOISE[:1] + np.arange(1000) / 300), ["halves of the chain disagree"]),
        (made_trace(NOISE[:, :50]), ["draws of age are worth only", "Try draws="]),
        (made_trace(NOISE * [[1], [1], [1], [0]]), ["cannot be checked"]),
        (made_trace(NOISE[:, :2]), ["cannot be checked"]),
    ],
)
def test_each_failure_is_explained(trace, words):
    text = " ".join(convergence.assess(trace)[1])
    assert all(each in text for each in words)


def test_a_short_run_is_not_called_converged():
    assert not short(pancreas_model()).converged
    assert pancreas_posterior().converged


def test_chains_that_disagree_run_on_and_are_thinned(monkeypatch):
    def run(*verdicts):
        left = iter(verdicts)
        monkeypatch.setattr(convergence, "mixed", lambda *_: next(left))
        with recording(quiet=True):
            return pancreas_model().sample(401, chains=2, seed=1, progress=False)

    first, longer = run(True), run(False, True)
    assert [each.trace["posterior"].attrs["thinning"] for each in (first, longer)] == [1, 2]
    assert parameters(longer).shape == parameters(first).shape
    np.testing.assert_array_equal(parameters(longer)[:, :200], parameters(first)[:, 2::2])


def test_a_limit_on_the_tree_depth_is_reported_when_it_binds(monkeypatch):
    monkeypatch.setattr(sampling, "_MANY_COORDINATES", 0)
    for depth in (2, 7):
        monkeypatch.setattr(sampling, "_LARGE_DEPTH", depth)
        with recording(quiet=True) as messages:
            sg.GrowthModel(f"y ~ {AUTO}", growth(200), AUTO).sample(50, 100, 1, 1, progress=False)
        assert any(f"limit of {depth} on the tree depth" in m for m in messages) == (depth == 2)
