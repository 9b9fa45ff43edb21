"""The shapes with a turn, against brute force over the turn's place and against rejection."""

import numpy as np
import pandas as pd
import pytest
from extended_cases import growth
from scipy.optimize import minimize

import bayes_srgca as sg
from bayes_srgca.core.turns import from_steps
from bayes_srgca.engines.bayes import nuts
from bayes_srgca.engines.ml.curvature import approximate_draws
from bayes_srgca.errors import recording
from bayes_srgca.model import problem_of
from bayes_srgca.splines.bases import Knots
from bayes_srgca.splines.shapes import TURN_SHAPES, MeanBasis, SigmaBasis

pytestmark = pytest.mark.filterwarnings("ignore::bayes_srgca.FitWarning")
TIMES = np.linspace(0, 10, 201)
KNOTS = Knots(2, (1.0, 1.5, 4.0, 8.0), (0.0, 10.0))
TRUTHS = {
    "sigmoid": lambda t, turn: 10 / (1 + np.exp(turn - t)),
    "unimodal": lambda t, turn: 10 * np.exp(-(((t - turn) / 4) ** 2)),
}


def have_shape(curves, shape):
    """Which of `curves` (draws, even times) never fall and then rise; in the slope if sigmoid."""
    tolerance = 1e-9 * np.abs(curves).max(axis=1, keepdims=True)
    steps = np.diff(curves, 2 if shape == "sigmoid" else 1)
    dips = np.logical_or.accumulate(steps < -tolerance, axis=1) & (steps > tolerance)
    return ~dips.any(axis=1) & ((np.diff(curves) > -tolerance).all(axis=1) | (shape != "sigmoid"))


def table(shape, count, noise=0.5, turns=(5.0,), seed=0):
    rng = np.random.default_rng(seed)
    t, arm = np.r_[0, 10, rng.uniform(0, 10, count - 2)], np.arange(count) % len(turns)
    y = TRUTHS[shape](t, np.array(turns)[arm]) + noise * rng.normal(size=count)
    return pd.DataFrame({"t": t, "arm": arm, "y": y})


def curves(fit, block="beta", draws=None, **columns):
    design = fit.state.spec.rows(pd.DataFrame({"t": TIMES} | columns)).design
    return design.curves[block]((draws or fit.state.draws).blocks[block])


@pytest.mark.parametrize("shape", TURN_SHAPES)
@pytest.mark.parametrize("kind", [MeanBasis, SigmaBasis])
def test_any_steps_give_the_shape_and_a_split_gives_them_back(shape, kind):
    basis, rng = kind(shape, KNOTS), np.random.default_rng(0)
    (turn,), columns = [basis.turn] if kind is MeanBasis else basis.turns, basis(TIMES)
    size, found = columns.shape[1], set()
    for steps in rng.exponential(size=(300, size)) ** 3:
        steps[-1] *= rng.choice([-1, 1]) if turn.from_zero else 1
        coefficients = from_steps(np, [turn], steps, size)
        assert have_shape((columns @ coefficients)[None], shape).all()
        back = np.isclose(turn.to_steps @ coefficients[turn.places], steps[turn.places])
        found.add(np.flatnonzero(back.all(axis=1))[0])
    assert len(found) == len(turn.to_steps)
    assert np.ptp(np.linalg.slogdet(turn.to_steps)[1]) < 1e-9


@pytest.mark.parametrize("shape", TURN_SHAPES)
@pytest.mark.parametrize("seed", range(4))
def test_ml_is_the_best_least_squares_over_all_places_of_the_turn(shape, seed):
    """The slope, or the bend, is straight between knots, so its signs at the knots decide."""
    rows, knots = table(shape, 60, noise=4.0, seed=seed), np.linspace(0, 10, 7)
    model = sg.GrowthModel(f"y ~ s(t, {shape!r}, knots={knots[1:-1].tolist()})", rows)
    fit, x, y = model.fit(), problem_of(model).design.x, problem_of(model).design.y
    pieces = fit.state.spec.fixed.factors[0].basis.pieces
    at_knots, best = pieces(knots, 2 if shape == "sigmoid" else 1), np.inf
    for rising in range(len(knots) + 1):
        signed = np.where(np.arange(len(knots))[:, None] < rising, at_knots, -at_knots)
        signed = np.vstack([signed, pieces([0, 10], 1)]) if shape == "sigmoid" else signed
        found = minimize(
            lambda beta: np.mean((y - x @ beta) ** 2),
            np.zeros(x.shape[1]),
            constraints={"type": "ineq", "fun": lambda beta, rows=signed: rows @ beta[1:]},
            options={"ftol": 1e-12, "maxiter": 500},
        )
        best = min(best, found.fun)
    assert fit.method == "ml"
    assert fit.converged
    assert np.mean((y - x @ fit.state.draws.beta[0]) ** 2) == pytest.approx(best, rel=1e-6)
    assert best > np.mean((y - x @ np.linalg.lstsq(x, y)[0]) ** 2) * (1 + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape", TURN_SHAPES)
def test_the_posterior_is_the_weaker_shapes_less_its_draws_with_no_such_turn(shape):
    rows, found = table(shape, 60, noise=3.0), []
    spline = f"df=5, degree={2 if shape == 'sigmoid' else 1}"
    for each, draws in (shape, 2000), (TURN_SHAPES[shape], 10_000):
        model = sg.GrowthModel(f"y ~ s(t, {each!r}, {spline})", rows, priors=sg.Priors(beta=10))
        found.append(model.sample(draws=draws, chains=2, seed=1, progress=False))
    pieces = found[0].state.spec.fixed.factors[0].basis
    own, weaker = (fit.state.draws.beta for fit in found)
    steps = np.diff(weaker[:, 1:] @ pieces.turn.sequence.T, prepend=0.0)
    kept = weaker[~(np.logical_or.accumulate(steps < 0, axis=1) & (steps > 0)).any(axis=1)]
    assert 1000 < len(kept) < 0.9 * len(weaker)
    assert have_shape(curves(found[0]), shape).all()
    # With 500 effective draws on each side, the SE of a difference of means is 0.06 SD.
    assert (np.abs(own.mean(axis=0) - kept.mean(axis=0)) < 0.2 * kept.std(axis=0)).all()
    np.testing.assert_allclose(own.std(axis=0), kept.std(axis=0), rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("shape", TURN_SHAPES)
def test_every_engine_keeps_the_shapes_and_gives_each_group_its_turn(shape, tmp_path):
    rows = table(shape, 300, turns=(3.5, 6.5))
    rows["y"] += np.random.default_rng(1).normal(0, TRUTHS[shape](rows["t"], 5.0) / 15)
    sigma = f"s(t, {shape!r}, df=4, by=arm)"
    model = sg.GrowthModel(f"y ~ C(arm) + s(t, {shape!r}, df=9, by=arm)", rows, sigma)
    estimate, posterior = model.fit(), model.approximate(200, seed=1)
    posterior.save(tmp_path / "fit.nc")
    fits = [estimate, estimate.bootstrap(10, seed=1, progress=False), sg.load(tmp_path / "fit.nc")]
    normal = approximate_draws(
        problem_of(model).design, estimate.state.draws, 20, np.random.default_rng(0)
    )
    prior = model.sample_prior(20, seed=1).state.draws
    for arm, turn in enumerate((3.5, 6.5)):
        for draws in [normal, prior, *(each.state.draws for each in fits)]:
            assert have_shape(curves(estimate, "beta", draws, arm=arm), shape).all()
            assert have_shape(curves(estimate, "theta", draws, arm=arm), shape).all()
        peaks = np.diff(curves(posterior, arm=arm), int(shape == "sigmoid")).argmax(axis=1)
        assert np.median(TIMES[peaks]) == pytest.approx(turn, abs=0.7)


@pytest.mark.slow
def test_a_run_of_the_pymc_model_agrees_with_sample():
    import pymc as pm

    rows, sigma = table("sigmoid", 60, noise=2.0), "s(t, 'unimodal', df=2)"
    model = sg.GrowthModel("y ~ s(t, 'sigmoid', df=5)", rows, sigma, priors=sg.Priors(beta=10))
    with model.to_pymc():
        run = pm.sample(chains=2, cores=1, random_seed=1, progressbar=False, nuts_sampler="nutpie")
    fits = model.from_pymc(run), model.sample(seed=1, progress=False)
    for block, shape in ("beta", "sigmoid"), ("theta", "unimodal"):
        theirs, ours = (curves(fit, block) for fit in fits)
        assert have_shape(theirs, shape).all()
        assert (np.abs(theirs.mean(axis=0) - ours.mean(axis=0)) < 0.25 * ours.std(axis=0)).all()


def test_irls_is_refused_by_name():
    model = sg.GrowthModel("y ~ s(t, 'sigmoid', df=5)", table("sigmoid", 50))
    with pytest.raises(sg.InputError, match="a shape with a turn"):
        model.fit("irls")


def test_the_shape_lowers_the_count_of_parameters():
    rows = table("sigmoid", 200, seed=2)
    own, weaker = (
        sg.GrowthModel(f"y ~ s(t, {each!r}, df='auto')", rows).fit()
        for each in ("sigmoid", "increasing")
    )
    assert own.loglik < weaker.loglik
    assert own.n_parameters < weaker.n_parameters - 0.1


@pytest.mark.parametrize("shape", TURN_SHAPES)
@pytest.mark.parametrize("twice", [False, True])
def test_data_that_turn_twice_are_noticed(shape, twice):
    rows = table(shape, 300)
    if twice:
        rows["y"] += TRUTHS[shape](6 * rows["t"], 4.0)
    with recording(quiet=True):
        fit = sg.GrowthModel(f"y ~ s(t, {shape!r})", rows).fit()
    assert fit.check().loc["shape", "passed"] != twice
    assert any(f"against the shape {shape!r}" in each for each in fit.warnings) == twice


@pytest.mark.parametrize("sign", [1, -1])
def test_a_spread_that_dips_runs_against_unimodal(sign):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 600)
    rows = {"t": t, "y": t + rng.normal(size=600) * np.exp(sign * ((t - 5) / 3.5) ** 2)}
    fit = sg.GrowthModel("y ~ t", rows, "s(t, 'unimodal')").fit()
    assert any("against the shape 'unimodal' of σ" in each for each in fit.warnings) == (sign > 0)


def test_auto_model_keeps_the_scale_on_which_a_curve_is_sigmoid():
    rows = table("sigmoid", 200, noise=0.0)
    rows["y"] *= np.exp(np.random.default_rng(0).normal(0, 0.3, 200))
    fit = sg.auto_model(rows, "y", "t", shape="sigmoid").fit()
    median = fit.quantiles({"t": TIMES}, [0.5])["estimate"].to_numpy()
    assert have_shape(median[None], "sigmoid").all()


@pytest.mark.parametrize("shape", TURN_SHAPES)
def test_a_straight_line_has_no_turn_to_place(shape):
    rows, line = table(shape, 60), f"s(t, {shape!r}, df=1, degree=0)"
    own, weaker = (
        sg.GrowthModel(f"y ~ {each}", rows, each).fit("ml")
        for each in (line, line.replace(shape, TURN_SHAPES[shape]))
    )
    assert own.loglik == pytest.approx(weaker.loglik)
    assert not problem_of(sg.GrowthModel(f"y ~ {line}", rows, line)).design.mean.turns


@pytest.mark.slow
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="a turn that is absent mixes slowly")
def test_a_sigmoid_of_concave_data_settles_without_longer_chains(monkeypatch):
    monkeypatch.setattr(nuts, "MAX_DOUBLINGS", 0)
    model = sg.GrowthModel("y ~ s(t, 'sigmoid')", growth(200), "s(t, 'sigmoid')", family="flexible")
    assert sum(model.approximate(400, seed=seed).converged for seed in range(4)) >= 3
